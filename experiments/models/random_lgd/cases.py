"""The chapter's data, portfolios and fitted laws."""

import json

import numpy as np
from scipy import special

import jaxcredit as jc
from experiments.cases import DATA

KNOWN = json.loads((DATA / "random_lgd.json").read_text())
YEARS = np.genfromtxt(DATA / "lgd_by_year.csv", delimiter=",", names=True)
LEVELS = [0.99, 0.999, 0.9999]
# The intercept and the law: from Table 4.2, and from section 4.5.3.
LAWS = {
    "glm": (0.3459, jc.BetaLGD(3.0276, -0.3213)),
    "glmm": (0.3319, jc.BetaLGD(3.324, -0.3307, random_intercept=0.2943)),
    "homogeneous": (0.37, jc.BetaLGD(3.16, -0.32)),
}


def case(name):
    """The book, with the mean LGD that the thesis's intercept implies, and the model."""
    book = jc.read_portfolio(DATA / f"huang_ch4{'_homogeneous' * (name == 'homogeneous')}.csv")
    if name == "const":
        return book, jc.Gaussian()
    intercept, law = LAWS[name]
    points, weights = np.polynomial.hermite_e.hermegauss(40)
    spread = np.hypot(law.slope, law.random_intercept or 0)
    mean = weights @ special.expit(intercept + spread * points) / weights.sum()
    return book.replace(lgd=mean), jc.Gaussian(lgd=law)


def forms(factor, groups):
    """The arguments of `fit_lgd` for the three forms."""
    return {
        "GLM": {},
        "JGLM": {"dispersion_covariates": factor},
        "GLMM": {"random_intercept": True} | ({} if groups is None else {"groups": groups}),
    }


def least_squares(ddof=1):
    """Table 4.1."""
    factors = jc.fit_vasicek(YEARS["pd"], ddof=ddof).factors
    settings = {"method": "least-squares", "volatility": YEARS["lgd_volatility"]}
    return {
        name: jc.fit_lgd(YEARS["mean_lgd"], factors, **settings, **more)
        for name, more in forms(factors, None).items()
    }


def synthetic_lgds(seed):
    """As in section 4.4.3: a beta LGD for each default, with its year's mean and volatility."""
    year = np.repeat(np.arange(len(YEARS)), YEARS["defaults"].astype(int))
    mean, spread = YEARS["mean_lgd"][year], YEARS["lgd_volatility"][year]
    dispersion = mean * (1 - mean) / spread**2 - 1
    lgd = np.random.default_rng(seed).beta(mean * dispersion, (1 - mean) * dispersion)
    return lgd, jc.fit_vasicek(YEARS["pd"]).factors[year], year
