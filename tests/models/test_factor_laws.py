"""Factors that are not normal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcredit as jc
from tests.books import LOOP, PD, assert_covers
from tests.pricing.test_tranches import INDEX, POINTS, TIMES

SLOW = pytest.mark.slow


class Logistic(jc.FactorLaw):
    scales = True

    def cdf(self, x, variance):
        return jax.nn.sigmoid(x * jnp.pi / jnp.sqrt(3 * variance))


def t_part(df):
    return lambda v: stats.t(df, scale=(v * (1 - 2 / df)) ** 0.5)


MODELS = {
    "double-t": (jc.DoubleT(3.5, 6.0), t_part(3.5), t_part(6.0)),
    "gamma": (
        jc.ShiftedGamma(2.0),
        *[lambda v: stats.pearson3(-2 / (2 * v) ** 0.5, scale=v**0.5)] * 2,
    ),
    "own": (
        jc.FactorModel(Logistic(), None),
        lambda v: stats.logistic(scale=(3 * v) ** 0.5 / np.pi),
        lambda v: stats.norm(scale=v**0.5),
    ),
}


def exact_tail(common, own, pd, rho, count, defaults):
    """By quadrature over the common part's normal score."""
    z = np.linspace(-8, 8, 4001)
    parts, weights = common(rho).ppf(stats.norm.cdf(z)), stats.norm.pdf(z) * 0.004
    threshold = optimize.brentq(lambda c: weights @ own(1 - rho).cdf(c - parts) - pd, -50, 5)
    return weights @ stats.binom.sf(defaults, count, own(1 - rho).cdf(threshold - parts))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("common", "own", "published"),
    [
        (None, 5, [1766, 420, 161, 6]),
        (5, None, [1444, 408, 171, 10]),
        (5, 5, [1713, 359, 136, 9]),
    ],
)
def test_the_double_t_spreads_of_hull_and_white_2004_table_7(common, own, published):
    book, settings = (
        jc.Portfolio(**INDEX, rho=0.3),
        {"model": jc.DoubleT(common, own), "method": jc.Exact()},
    )
    found = jc.tranche_spread(book, POINTS[:-1], POINTS[1:], TIMES, rate=0.05, **settings)
    assert (1e4 * found.value).tolist() == pytest.approx(published, rel=0.04, abs=1)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("double-t", jc.Exact()),
        ("gamma", jc.MonteCarlo(40_000)),
        pytest.param("gamma", jc.Exact(), marks=SLOW),
        pytest.param("own", LOOP, marks=SLOW),
        pytest.param("double-t", jc.TwoStep(), marks=SLOW),
        pytest.param("double-t", jc.Exact(jc.GenzMalik()), marks=SLOW),
    ],
)
def test_against_quadrature(name, method):
    model, *parts = MODELS[name]
    book = jc.Portfolio(ead=1.0, pd=0.02, rho=0.3, count=100)
    found = jc.tail_probability(book, 12.0, model=model, method=method)
    assert_covers(found, exact_tail(*parts, 0.02, 0.3, 100, 12), rtol=0.05, floor=1e-4)


@pytest.mark.parametrize("pd", [1e-7, 0.003, 0.5, 0.97])
def test_thresholds_keep_each_pd(pd):
    book = jc.Portfolio(ead=1.0, pd=pd, rho=0.6, count=100)
    found = jc.stop_loss(book, 1e-12, model=MODELS["double-t"][0], method=jc.Exact())
    assert found.value == pytest.approx(100 * pd, rel=1e-5)


@SLOW
@pytest.mark.parametrize(
    ("build", "at"), [(lambda df: jc.DoubleT(df, df + 1), 4.0), (jc.ShiftedGamma, 8.0)]
)
def test_derivatives(build, at):
    def value(x):
        book = jc.Portfolio(ead=1.0, pd=x[0], rho=x[1], count=100)
        return jc.stop_loss(book, 10.0, model=build(x[2]), method=jc.Exact()).value

    point = np.array([0.02, 0.3, at])
    for slope, step in zip(
        np.asarray(jax.grad(value)(point)) * point, np.diag(1e-3 * point), strict=True
    ):
        assert float(slope) == pytest.approx(
            float(value(point + step) - value(point - step)) / 2e-3, rel=2e-3
        )


def test_bad_input():
    class Broken(jc.FactorLaw):
        def cdf(self, x, variance):
            return jnp.clip(0.5 + x / jnp.sqrt(12 * variance), 0.0, 1.0)

    with pytest.raises(ValueError, match="keep the PDs"):
        jc.expected_loss(jc.Portfolio(ead=1.0, pd=PD, rho=0.2), model=jc.FactorModel(Broken()))
    with pytest.raises(ValueError, match="give rho"):
        jc.expected_loss(jc.Portfolio(ead=1.0, pd=0.01, loadings=0.3), model=jc.DoubleT(4, 4))
    with pytest.raises(ValueError, match="own_df is 2"):
        jc.DoubleT(4, 2)
    with pytest.raises(ValueError, match="instance of a FactorLaw"):
        jc.FactorModel(Logistic)
