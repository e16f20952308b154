"""A random LGD under factors that are not normal."""

import argparse

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import jaxcredit as jc
from jaxcredit.cli.settings import add_settings, chosen_settings
from tests.books import assert_close, assert_covers, lumpy
from tests.lgd_truth import conditional_cdf
from tests.models.test_factor_laws import Logistic, t_part

SLOW = pytest.mark.slow
BETA = jc.BetaLGD(3.0, -0.3)
SHARED = jc.BetaLGD(4.0, -0.5, link="probit", dispersion_slope=0.2, random_intercept=0.4)


def gamma_part(shape):
    return lambda v: stats.pearson3(-2 / (shape * v) ** 0.5, scale=v**0.5)


def conditional_pd(common, own, pd, rho, y):
    """At the normal scores y, which are evenly spaced; and their weights."""
    parts, weights = common(rho).ppf(special.ndtr(y)), stats.norm.pdf(y) * (y[1] - y[0])
    if own is common and common(1).dist.name == "pearson3":
        return own(1 - rho).cdf(common(1).ppf(pd) - parts), weights
    rest = own(1 - rho)
    threshold = optimize.brentq(lambda c: weights @ rest.cdf(c - parts) - pd, -500, 50, xtol=1e-13)
    return rest.cdf(threshold - parts), weights


def mean_given_default(common, own, pd, rho, lgd):
    """For `BETA`, by the trapezoid rule on a grid that is fine enough for a kink."""
    y = np.linspace(-8, 7, 30_001)
    p, weights = conditional_pd(common, own, pd, rho, y)
    a = optimize.brentq(lambda a: weights @ special.expit(a - 0.3 * y) - lgd, -20, 20)
    return (weights * p) @ special.expit(a - 0.3 * y) / (weights @ p)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_the_expected_loss_under_the_shifted_gamma(seed):
    random = np.random.default_rng(seed)
    shape, pd = 10 ** random.uniform(-0.5, 1.5), 10 ** random.uniform(-5, -0.3)
    rho, lgd = random.uniform(0.02, 0.9, 2)
    book, part = jc.Portfolio(ead=1.0, pd=pd, lgd=lgd, rho=rho), gamma_part(shape)
    found = jc.expected_loss(book, model=jc.ShiftedGamma(shape, lgd=BETA), method=jc.Exact())
    assert found.value == pytest.approx(pd * mean_given_default(part, part, pd, rho, lgd), rel=5e-5)


@SLOW
@pytest.mark.parametrize(("pd", "rho"), [(0.02, 0.3), (1e-5, 0.05), (0.001, 0.99), (0.9, 0.6)])
def test_the_expected_loss_under_the_double_t(pd, rho):
    book = jc.Portfolio(ead=1.0, pd=pd, lgd=0.4, rho=rho)
    found = jc.expected_loss(book, model=jc.DoubleT(3.5, 6.0, lgd=BETA), method=jc.Exact())
    truth = pd * mean_given_default(t_part(3.5), t_part(6.0), pd, rho, 0.4)
    assert found.value == pytest.approx(truth, rel=1e-5)


@SLOW
@pytest.mark.parametrize("law", [SHARED, jc.FryeLGD(0.2, 0.25), jc.LogitLGD(1.0, 0.4)])
def test_normal_laws_are_the_gaussian_copula(law):
    book = lumpy(sector=[0, 1] * 4, correlation=[[1, 0.4], [0.4, 1]])
    models = jc.FactorModel(None, lgd=law), jc.Gaussian(lgd=law)
    assert_close(*(jc.expected_loss(book, model=x, method=jc.Exact()).value for x in models), 1e-6)
    if law is SHARED:
        method = jc.MonteCarlo(20_000)
        assert_close(*(jc.stop_loss(book, 9.0, model=x, method=method).value for x in models), 1e-6)


def simulated_losses(common, own, law, draws=200_000):
    """Of 20 loans with a PD of 5%, a mean LGD of 0.4 and a rho of 0.3."""
    random, grid = np.random.default_rng(0), np.linspace(-7, 7, 5601)
    p, weights = conditional_pd(common, own, 0.05, 0.3, grid)
    node = random.choice(len(p), draws, p=weights / weights.sum())
    scenario = np.repeat(np.arange(draws), random.binomial(20, p[node]))
    # Each LGD is found by bisection on its distribution function.
    cdf, y = conditional_cdf(law, 0.4), grid[node][scenario]
    shared, u = random.standard_normal(draws)[scenario], random.random(len(scenario))
    lgd = np.full(len(u), 0.5)
    for step in 0.5 ** np.arange(2, 12):
        lgd += np.where(cdf(lgd, y, shared) < u, step, -step)
    return np.bincount(scenario, lgd, draws)


@SLOW
def test_the_tail_against_simulation():
    model, method = jc.DoubleT(4, 5, lgd=SHARED), jc.MonteCarlo(200_000)
    book = jc.Portfolio(ead=1.0, pd=0.05, lgd=0.4, rho=0.3, count=20)
    excess = np.maximum(simulated_losses(t_part(4), t_part(5), SHARED) - 2.5, 0)
    found = jc.stop_loss(book, 2.5, model=model, method=method)
    assert_covers(found, excess.mean(), rtol=0.03, floor=4 * stats.sem(excess) / excess.mean())


@SLOW
def test_derivatives_of_the_expected_loss():
    def value(x):
        book = jc.Portfolio(ead=1.0, pd=x[0], rho=x[1], lgd=x[2])
        model = jc.ShiftedGamma(x[3], lgd=jc.BetaLGD(3.0, x[4]))
        return jc.expected_loss(book, model=model, method=jc.Exact()).value

    point = np.array([0.02, 0.3, 0.4, 1.0, -0.3])
    steps = [(value(point + h) - value(point - h)) / 2e-4 for h in np.diag(1e-4 * point)]
    assert_close(jax.grad(value)(point) * point, steps, 1e-4)


def test_the_command_offers_it():
    add_settings(parser := argparse.ArgumentParser())
    lgd = ["--lgd", "beta", "--dispersion", "3", "--slope", "-0.3"]
    for flags, model in (
        ("shifted-gamma --shape 1", jc.ShiftedGamma(1.0, lgd=BETA)),
        ("double-t --common-df 4 --own-df inf", jc.DoubleT(4, None, lgd=BETA)),
    ):
        options = parser.parse_args(["--model", *flags.split(), *lgd])
        assert chosen_settings(options)["model"] == model


def test_bad_input():
    with pytest.raises(ValueError, match="a fixed LGD goes in the book"):
        jc.ShiftedGamma(1.0, lgd=0.4)
    with pytest.raises(ValueError, match="BetaLGD has no dispersion"):
        jc.expected_loss(lumpy(), model=jc.FactorModel(Logistic(), lgd=jc.BetaLGD()))
