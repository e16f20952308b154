"""A beta LGD with masses at 0 and 1, against closed forms and convolution."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcredit as jc
from tests.books import assert_covers
from tests.lgd_truth import Curve
from tests.models.test_random_lgd import five_pools

SLOW = pytest.mark.slow
LOAN = jc.Portfolio(ead=100.0, pd=0.02, lgd=0.45, rho=0.2)
PLAIN = jc.BetaLGD(2.0, zero=0.3, one=0.3)
# Each pool has masses of its own, which follow the factor.
BY_ROW = jc.BetaLGD(
    4.0, -0.3, zero=[0.7, 0.1, 0.4, 0.0, 0.5], one=0.4, zero_slope=0.4, one_slope=-0.5
)


def test_one_loan_loses_everything():
    model = jc.Gaussian(lgd=PLAIN)
    # With equal shares, the law between has the loan's mean, and the chance 0.7.
    inner = 100 * stats.beta(0.9, 1.1).isf((0.5 - 0.135) / 0.7)
    assert_covers(jc.value_at_risk(LOAN, [0.99, 0.999], model=model), np.array([inner, 100.0]))
    assert_covers(jc.tail_probability(LOAN, 0.0, model=model), 0.02 * (1 - 0.3 * 0.55))


@pytest.mark.parametrize(
    "method",
    [
        jc.Auto(),
        pytest.param(jc.MonteCarlo(200_000), marks=SLOW),
        pytest.param(jc.TwoStep(30_000), marks=SLOW),
        pytest.param(jc.GeometricShortcut(30_000), marks=SLOW),
        pytest.param(jc.Saddlepoint(), marks=SLOW),
    ],
    ids=lambda method: type(method).__name__,
)
def test_against_convolution(method):
    book, model = five_pools(), jc.Gaussian(lgd=BY_ROW)
    law, floor = Curve(book, model, 400), 0.005 if isinstance(method, jc.Saddlepoint) else 5e-4
    found = jc.expected_shortfall(book, 0.99, model=model, method=method)
    assert_covers(found, law.es(0.99), rtol=0.02, floor=floor)
    assert jc.expected_loss(book, model=model).value == pytest.approx(law.mean, rel=1e-3)


@SLOW
@pytest.mark.parametrize(("method", "tolerance"), [(jc.Auto(), 0.02), (jc.TwoStep(), 0.06)])
def test_derivatives_in_the_masses(method, tolerance):
    book = five_pools()

    def shortfall(lgd):
        return jc.expected_shortfall(book, 0.99, model=jc.Gaussian(lgd=lgd), method=method).value

    slopes = jax.grad(shortfall)(BY_ROW)
    for name in ("zero", "one", "zero_slope", "one_slope"):
        at = getattr(BY_ROW, name)
        high, low = (
            Curve(book, jc.Gaussian(lgd=dataclasses.replace(BY_ROW, **{name: at * x})), 200)
            for x in (1.01, 0.99)
        )
        known = (high.es(0.99) - low.es(0.99)) / 0.02
        assert np.sum(getattr(slopes, name) * at) == pytest.approx(known, rel=tolerance), name


@SLOW
def test_a_short_row_under_masses():
    book = jc.Portfolio(ead=[100.0, -40.0], pd=[0.02, 0.5], lgd=0.45, rho=0.0, shorts=True)
    x = np.linspace(0, 1, 2001)
    mass = 0.7 * np.diff(stats.beta(0.9, 1.1).cdf(x))
    x, mass = np.r_[0, (x[1:] + x[:-1]) / 2, 1], np.r_[0.165, mass, 0.135]
    hedged = mass @ np.maximum(100 * x[:, None] - 40 * x[None] - 60, 0) @ mass
    known = 0.01 * (hedged + mass @ np.maximum(100 * x - 60, 0))
    assert_covers(jc.stop_loss(book, 60.0, model=jc.Gaussian(lgd=PLAIN)), known)


def test_a_loan_keeps_its_mean_and_its_lgd_std():
    book = jc.Portfolio(ead=1.0, pd=1.0, lgd=0.3, lgd_std=0.36, rho=0.2)
    lgd = jc.BetaLGD(slope=-0.4, zero=0.3, one=0.3, one_slope=-1.0, random_intercept=0.3)
    losses = jc.sample_scenarios(book, model=jc.Gaussian(lgd=lgd)).losses
    assert (losses.mean(), losses.std()) == pytest.approx((0.3, 0.36), abs=0.003)
    assert np.mean(losses == 0) == pytest.approx(0.3 * 0.7, abs=0.004)
    with pytest.raises(ValueError, match="and any masses cause"):
        jc.sample_scenarios(book.replace(lgd_std=0.2), model=jc.Gaussian(lgd=lgd))


@pytest.mark.parametrize(
    ("masses", "obligor", "words"),
    [
        ({"zero": 30}, None, "zero is 30"),
        ({"one": [0.1, -0.1]}, None, "one is -0.1"),
        ({"one_slope": 0.3}, None, "give one too"),
        ({"zero": [0.1, 0.2, 0.3]}, None, "each of the 2 rows"),
        ({"zero": [0.1, 0.2]}, ["Acme", "Acme"], "same obligor"),
    ],
)
def test_bad_masses(masses, obligor, words):
    book = jc.Portfolio(ead=[1.0, 2.0], pd=0.02, lgd=0.4, rho=0.2, obligor=obligor)
    with pytest.raises(ValueError, match=words):
        jc.expected_loss(book, model=jc.Gaussian(lgd=jc.BetaLGD(3.0, **masses)))
