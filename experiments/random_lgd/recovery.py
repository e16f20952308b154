"""Whether the fits' 95% intervals cover: python -m experiments.random_lgd.recovery

The data are synthetic, with the thesis's 24 years and its numbers of defaults.
"""

import sys

import numpy as np
from scipy import special

import jaxcredit as jc
from experiments.random_lgd.cases import YEARS, forms

MEAN = {"intercept": 0.35, "factor": -0.32}
TRUTH = {
    "GLM": MEAN | {"dispersion": 3.0},
    "JGLM": MEAN | {"dispersion:intercept": 1.1, "dispersion:factor": 0.25},
    "GLMM": MEAN | {"dispersion": 3.0, "random_intercept": 0.3},
    "quasi-likelihood": MEAN | {"dispersion": 3.0},
    "counts": {"pd": 0.004, "rho": 0.12},
    "rates": {"pd": 0.004, "rho": 0.12},
}


def fit(form, seed):
    random, true = np.random.default_rng(seed), TRUTH[form]
    factor, effect = random.standard_normal((2, len(YEARS)))
    if "pd" in true:
        score = (special.ndtri(true["pd"]) - true["rho"] ** 0.5 * factor) / (1 - true["rho"]) ** 0.5
        if form == "rates":
            return jc.fit_vasicek(special.ndtr(score))
        return jc.fit_vasicek(defaults=random.binomial(800, special.ndtr(score)), obligors=800)
    year = np.repeat(np.arange(len(YEARS)), YEARS["defaults"].astype(int))
    y = factor[year]
    mean = special.expit(
        true["intercept"] + true["factor"] * y + true.get("random_intercept", 0) * effect[year]
    )
    spread = true.get("dispersion") or np.exp(
        true["dispersion:intercept"] + true["dispersion:factor"] * y
    )
    lgd = random.beta(mean * spread, (1 - mean) * spread)
    return jc.fit_lgd(lgd, y, **forms(y, year).get(form, {"method": form}))


def coverage(form, runs):
    """For each parameter: the part of the intervals that cover, and the bias in standard errors."""
    fits, found = [fit(form, seed) for seed in range(runs)], {}
    for name, true in TRUTH[form].items():
        ends = np.array([one.interval()[name] for one in fits])
        values = np.array([one.parameters[name] for one in fits])
        found[name] = (
            np.mean((ends[:, 0] <= true) & (true <= ends[:, 1])),
            (values.mean() - true) / values.std(),
        )
    return found


def main():
    missed = False
    for form in TRUTH:
        for name, (covered, bias) in coverage(form, 300).items():
            print(f"{form:18}{name:22}{covered:7.1%}{bias:+7.2f}", flush=True)
            missed |= not 0.9 <= covered <= 0.99
    return missed


if __name__ == "__main__":
    sys.exit(int(main()))
