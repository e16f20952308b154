"""Synthetic histories with known parameters. Each case fits one, from a random generator."""

import functools
import warnings

import numpy as np
from scipy import special

import jaxcredit as jc
from experiments.models.random_lgd.cases import YEARS, forms

# The 24 years of Huang (2009), with his numbers of defaults: 1,123 in all.
YEAR = np.repeat(np.arange(len(YEARS)), YEARS["defaults"].astype(int))
MEAN = {"intercept": 0.35, "factor": -0.32}
OBLIGORS = {"AA": 600, "A": 1500, "BBB": 1200, "BB": 600, "B": 400}
PDS = {"pd[A]": 0.0004, "pd[BBB]": 0.002, "pd[BB]": 0.01, "pd[B]": 0.05}


def yearly_pds(pd, rho, factor):
    return special.ndtr((special.ndtri(pd) - np.sqrt(rho) * factor) / np.sqrt(1 - rho))


def rates(random, true):
    return jc.fit_vasicek(yearly_pds(true["pd"], true["rho"], random.standard_normal(24)))


def rates_with_zeros(random, true, obligors, years):
    """Only the histories that have a year with no default."""
    while True:
        pds = yearly_pds(true["pd"], true["rho"], random.standard_normal(years))
        if (defaults := random.binomial(obligors, pds)).any() and not defaults.all():
            return jc.fit_vasicek(defaults / obligors)


def counts(random, true, years=24):
    while True:
        pds = yearly_pds(true["pd"], true["rho"], random.standard_normal(years))
        if (defaults := random.binomial(800, pds)).any():
            return jc.fit_vasicek(defaults=defaults, obligors=800)


def grades(random, true):
    factor, obligors = (
        random.standard_normal(24),
        {x: n for x, n in OBLIGORS.items() if f"pd[{x}]" in true},
    )
    defaults = {
        grade: random.binomial(
            count, yearly_pds(true[f"pd[{grade}]"], true.get(f"rho[{grade}]", 0.12), factor)
        )
        for grade, count in obligors.items()
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Grade 'AA' never defaults")
        return jc.fit_vasicek(defaults=defaults, obligors=obligors, rho_by_grade="rho" not in true)


def lgds(random, true, form):
    factor, effect = random.standard_normal((2, len(YEARS)))[:, YEAR]
    covariates = {"factor": factor}
    columns = {"intercept": 1.0, "factor": factor}
    if "collateral[none]" in true:
        kind = covariates["collateral"] = random.choice(["cash", "none", "property"], len(YEAR))
        columns |= {f"collateral[{x}]": kind == x for x in ("none", "property")}

    def predictor(prefix):
        return sum(true.get(prefix + name, 0.0) * x for name, x in columns.items())

    mean = special.expit(predictor("") + true.get("random_intercept", 0) * effect)
    zero, one = (
        share * special.expit(predictor(end)) * (end + "intercept" in true)
        for end, share in (("zero:", 1 - mean), ("one:", mean))
    )
    inner = (mean - one) / (1 - zero - one)
    dispersion = true.get("dispersion") or np.exp(predictor("dispersion:"))
    u, beta = random.random(len(YEAR)), random.beta(inner * dispersion, (1 - inner) * dispersion)
    lgd = np.select([u < zero, u > 1 - one], [0.0, 1.0], np.clip(beta, 1e-300, 1 - 1e-16))
    return jc.fit_lgd(lgd, covariates, **forms(factor, YEAR).get(form, {"method": form}))


def _lgds(form, **true):
    return functools.partial(lgds, form=form), MEAN | true


CATEGORIES = {"collateral[none]": 0.6, "collateral[property]": -0.4, "dispersion": 3.0}
MASSES = {"zero:intercept": -0.5, "zero:factor": 0.3, "one:intercept": -1.0, "one:factor": 0.0}
RHOS = {"rho[A]": 0.2, "rho[BBB]": 0.16, "rho[BB]": 0.12, "rho[B]": 0.08}
# By name: what simulates and fits, and the true parameters.
CASES = {
    "rates": (rates, {"pd": 0.004, "rho": 0.12}),
    "rates-with-zeros": (
        functools.partial(rates_with_zeros, obligors=800, years=24),
        {"pd": 0.004, "rho": 0.12},
    ),
    "short-rates-with-zeros": (
        functools.partial(rates_with_zeros, obligors=200, years=10),
        {"pd": 0.01, "rho": 0.12},
    ),
    "counts": (counts, {"pd": 0.004, "rho": 0.12}),
    "short-counts": (functools.partial(counts, years=10), {"pd": 0.004, "rho": 0.12}),
    "clustered-counts": (counts, {"pd": 0.02, "rho": 0.7}),
    "grades": (grades, {"pd[AA]": 0.00005} | PDS | {"rho": 0.12}),
    "rho-by-grade": (grades, PDS | RHOS),
    "GLM": _lgds("GLM", dispersion=3.0),
    "JGLM": _lgds("JGLM", **{"dispersion:intercept": 1.1, "dispersion:factor": 0.25}),
    "GLMM": _lgds("GLMM", dispersion=3.0, random_intercept=0.3),
    "quasi-likelihood": _lgds("quasi-likelihood", dispersion=3.0),
    "categories": _lgds("GLM", **CATEGORIES),
    "masses": _lgds("GLM", **CATEGORIES, **MASSES, **{"zero:collateral[none]": -1.0}),
    "GLMM-with-masses": _lgds("GLMM", dispersion=3.0, random_intercept=0.3, **MASSES),
}
