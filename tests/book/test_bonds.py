"""`bond_values` against published values, a sum of cash flows, and finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcredit as jc

pytestmark = pytest.mark.filterwarnings("error")
# Gupton, Finger and Bhatia (1997), CreditMetrics, Table 2.3, in percent.
FORWARD = {
    "AAA": [3.60, 4.17, 4.73, 5.12],
    "AA": [3.65, 4.22, 4.78, 5.17],
    "A": [3.72, 4.32, 4.93, 5.32],
    "BBB": [4.10, 4.67, 5.25, 5.63],
    "BB": [5.55, 6.02, 6.78, 7.27],
    "B": [6.05, 7.02, 8.03, 8.52],
    "CCC": [15.05, 15.02, 14.03, 13.52],
}
CURVES = np.array(list(FORWARD.values())) / 100


def test_creditmetrics_values_by_rating():
    """Tables 1.2, 1.4 and 9.2. The printed BBB bond is up to 0.02 above what its curves give."""
    bbb, a, ccc = jc.bond_values([0.06, 0.05, 0.10], [5, 3, 2], CURVES)
    gap = [109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64] - 100 * bbb
    assert ((gap > 0.013) & (gap < 0.02)).all()
    published = [106.59, 106.49, 106.30, 105.64, 103.15, 101.39, 88.71]
    np.testing.assert_allclose(100 * a, published, rtol=0, atol=0.005)
    published = [1.162, 1.161, 1.161, 1.157, 1.142, 1.137, 1.056]
    np.testing.assert_allclose(ccc, published, rtol=0, atol=0.0011)


@settings(max_examples=25)
@given(st.integers(1, 120), st.sampled_from([1, 2, 4, 12]), st.sampled_from([0, 0.25, 1.0]))
def test_it_is_the_sum_of_the_cash_flows(months, frequency, horizon):
    tenors, rates = [0.5, 2, 10], [-0.005, 0.02, 0.04]
    flows = [(month, 0.07 / frequency) for month in range(months, 0, -12 // frequency)]
    truth = 0.0
    for month, amount in [*flows, (months, 1.0)]:
        wait = max(month / 12 - horizon, 0)
        truth += amount / (1 + np.interp(wait, tenors, rates)) ** wait
    settings = {"tenors": tenors, "frequency": [1, frequency], "horizon": horizon}
    found = jc.bond_values([0.01, 0.07], [9.5, months / 12], [rates], **settings)
    assert found[1, 0] == pytest.approx(truth, rel=1e-13)


def test_curves_may_have_names():
    truth = jc.bond_values(0.06, 5, CURVES, tenors=[1, 2, 3, 5])
    frame = pd.DataFrame(CURVES, list(FORWARD), ["1", "2", "3", "5"])
    assert truth.shape == (7,) and np.array_equal(jc.bond_values(0.06, 5, frame), truth)
    for curves in (dict(zip(FORWARD, CURVES, strict=True)), pd.DataFrame(CURVES)):
        assert np.array_equal(jc.bond_values(0.06, 5, curves), jc.bond_values(0.06, 5, CURVES))


def test_a_bond_beyond_the_curves_warns():
    with pytest.warns(UserWarning, match="curves end at 1"):
        assert jc.bond_values(0.04, 30, [[0.04]])[0] == pytest.approx(1.04)


@pytest.mark.slow
def test_derivatives():
    def total(coupon, maturity, curves):
        return (jc.bond_values(coupon, maturity, curves, frequency=2) ** 2).sum()

    point = [np.array([0.06, 0.02]), np.array([4.3, 0.6]), CURVES[5:]]
    with_gradients = jax.jit(jax.value_and_grad(total, (0, 1, 2)))
    value, gradients = with_gradients(*point)
    assert value == pytest.approx(total(*point), rel=1e-13)
    for place, gradient in enumerate(map(np.asarray, gradients)):
        for index in np.ndindex(gradient.shape):
            up, down = [x.copy() for x in point], [x.copy() for x in point]
            up[place][index] += 1e-6
            down[place][index] -= 1e-6
            assert gradient[index] == pytest.approx((total(*up) - total(*down)) / 2e-6, abs=1e-7)
    for place, bad in enumerate([100 * point[0], point[1] + 1, 100 * point[2]]):
        assert np.isnan(with_gradients(*point[:place], bad, *point[place + 1 :])[0])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"coupon": [0.05, 6]}, "coupon is 6 in bond 2"),
        ({"maturity": 2031}, "years from today"),
        ({"maturity": 0}, "above 0"),
        ({"coupon": [0.1] * 2, "maturity": [1] * 3}, "shapes"),
        ({"frequency": 0.5}, "coupons a year"),
        ({"curves": FORWARD}, "is 3.6 in row 'AAA'"),
        ({"curves": CURVES[0]}, "ratings by tenors"),
        ({"curves": dict(sorted(FORWARD.items()))}, "best to worst"),
        ({"curves": pd.DataFrame(FORWARD)}, "not tenors"),
        ({"tenors": [1, 2, 2, 3]}, "rising"),
        ({"horizon": -1}, "horizon is -1"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        jc.bond_values(**{"coupon": 0.05, "maturity": 3, "curves": CURVES} | changes)
