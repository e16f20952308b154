"""The exact loss law of two pools under each model, in NumPy and SciPy.

Each model is a quadrature rule over its factors: the weights, and both pools' PDs at each node.
"""

import numpy as np
from scipy import optimize, special, stats

from tests.truth import Law

# Nodes so close that the large pool's law, which has one atom at each, is good to 0.2%.
STEP = 0.002
# The most defaults in a Poisson pool. With a mean below 10, more have no mass that matters.
MOST_DEFAULTS = 300


def normal_rule(step=STEP, reach=8):
    z = np.arange(-reach, reach, step)
    return z, stats.norm.pdf(z) / stats.norm.pdf(z).sum()


def copula(book, df=None):
    """Also returns the common factor at each node."""
    pd, rho = np.asarray(book.pd), np.asarray(book.rho)
    if df is None:
        (z, weights), thresholds = normal_rule(), special.ndtri(pd)
    else:
        (z, first), (scores, second) = normal_rule(0.02), normal_rule(0.25, 6)
        scale = np.sqrt(stats.chi2.ppf(special.ndtr(scores), df) / df)
        thresholds = np.tile(scale, len(z))[:, None] * stats.t.ppf(pd, df)
        z, weights = np.repeat(z, len(scale)), np.outer(first, second).ravel()
    return weights, special.ndtr((thresholds - np.outer(z, rho**0.5)) / (1 - rho) ** 0.5), z


def gamma_mixture(book, variance):
    """CreditRisk+: the default rates, which may exceed 1."""
    z, weights = normal_rule()
    factor = stats.gamma.isf(special.ndtr(z), 1 / variance, scale=variance)
    return weights, np.asarray(book.pd) * (1 + np.outer(factor - 1, book.loadings[:, 0]))


def shifted_gamma(book, shape):
    def part(variance):
        return stats.pearson3(-2 / np.sqrt(shape * variance), scale=np.sqrt(variance))

    z, weights = normal_rule()

    def given(pd, rho):
        common, own = part(rho).ppf(special.ndtr(z)), part(1 - rho)
        threshold = optimize.brentq(lambda c: weights @ own.cdf(c - common) - pd, -50, 5)
        return own.cdf(threshold - common)

    rows = zip(book.pd.tolist(), book.rho.tolist(), strict=True)
    return weights, np.transpose([given(*row) for row in rows])


def mean_lgd(book, slope, factor):
    """A beta LGD's mean at each value of the factor, under the logit link."""
    z, weights = normal_rule()

    def intercept(mean):
        return optimize.brentq(lambda a: weights @ special.expit(a + slope * z) - mean, -9, 9)

    return special.expit([intercept(mean) for mean in book.lgd.tolist()] + slope * factor[:, None])


def _law(mass, by_row):
    order = np.argsort(by_row.sum(1), kind="stable")
    return Law(by_row.sum(1)[order], mass[order], by_row[order])


def large_pool_law(book, weights, p, lgd):
    """Given the factors, the loss is its mean."""
    return _law(weights, p * lgd * book.count * np.asarray(book.ead))


def exact_law(book, weights, p, poisson=False):
    """Every pair of numbers of defaults."""
    first, second = (
        stats.poisson.pmf(np.arange(MOST_DEFAULTS), count * chance[:, None])
        if poisson
        else stats.binom.pmf(np.arange(count + 1), count, chance[:, None].clip(1e-200, 1))
        for count, chance in zip(book.count, p.T, strict=True)
    )
    mass = (weights[:, None] * first).T @ second
    defaults = np.indices(mass.shape).reshape(2, -1).T
    return _law(mass.ravel(), defaults * np.asarray(book.ead * book.lgd))
