"""Published cases of migration and of default times."""

import numpy as np
import pytest
from scipy.stats import binom

import jaxcredit as jc

# CreditMetrics (Gupton, Finger and Bhatia, 1997): three rows of Table 1.8, and each bond's values
# from AAA to default in Tables 1.2, 1.4 and 9.2. No bond has one of the other ratings.
STATES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
MATRIX = np.eye(8)
MATRIX[[2, 3, 6]] = 0.01 * np.array(
    [
        [0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06],
        [0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18],
        [0.22, 0.00, 0.22, 1.30, 2.38, 11.24, 64.86, 19.79],
    ]
)
BBB = [109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64, 51.13]
A = [106.59, 106.49, 106.30, 105.64, 103.15, 101.39, 88.71, 51.13]
FIRMS = [
    [4.375, 4.368, 4.346, 4.302, 4.081, 3.924, 3.346, 2.125],
    [2.132, 2.130, 2.126, 2.113, 2.063, 2.028, 1.774, 1.023],
    [1.162, 1.161, 1.161, 1.157, 1.142, 1.137, 1.056, 0.551],
]


def bonds(face, rating, values, **more):
    values = np.array(values) / np.abs(face)[:, None]
    parts = {"rating": rating, "values": values[:, :-1], "lgd": 1 - values[:, -1]}
    moves = jc.Transitions(MATRIX, STATES)
    return jc.Portfolio(ead=face, transitions=moves, shorts=True, **parts, **more)


def assert_risk(book, std, var, es):
    """At 99% and 99.9%. These figures are exact sums over the printed values."""
    assert jc.standard_deviation(book).value == pytest.approx(std, rel=0.002)
    found = jc.risk_measures(book, [0.99, 0.999][: len(var)])
    np.testing.assert_allclose(found.var.value, var, rtol=1e-6)
    np.testing.assert_allclose(found.es.value, es, rtol=0.003)


@pytest.mark.slow
def test_creditmetrics_bonds():
    one = bonds([100.0], "BBB", [BBB], rho=0.3)
    assert 107.55 - jc.expected_loss(one).value == pytest.approx(107.09, abs=0.005)
    assert_risk(one, 2.99, [107.55 - 98.10], [19.6398])
    pair = bonds([100.0, 100.0], ["BBB", "A"], [BBB, A], rho=0.3)
    assert_risk(pair, 3.3740, [213.85 - 204.40, 56.42], [23.0856, 59.1222])
    unchanged = jc.tail_probability(pair, [-0.001, 0.001])
    error = float(unchanged.error.sum())
    assert -np.diff(unchanged.value) == pytest.approx(0.7969, abs=3 * error + 5e-5)
    assert_risk(pair.replace(ead=[100.0, -100.0]), 3.2455, [9.45, 56.42], [19.4400, 56.4204])


@pytest.mark.slow
def test_creditmetrics_three_firms():
    correlation = [[1, 0.3, 0.1], [0.3, 1, 0.2], [0.1, 0.2, 1]]
    # Each firm's own shock has the variance 0.6, and three factors make up the rest.
    loadings = np.linalg.cholesky(np.array(correlation) - 0.6 * np.eye(3))
    book = bonds([4.0, 2.0, 1.0], ["BBB", "A", "CCC"], FIRMS, loadings=loadings)
    assert 4.302 + 2.126 + 1.056 - jc.expected_loss(book).value == pytest.approx(7.38, abs=0.005)
    assert_risk(book, 0.24700, [0.726, 2.177], [1.1601, 2.4803])


@pytest.mark.slow
def test_ccruncher_samples():
    """Samples test03 to test05 of CCruncher 2.6.1, in two periods. The figures are exact ones."""
    levels, year = [0.95, 0.99, 0.999], {"ead": 1.0, "times": [0.5, 1]}
    independent = jc.Portfolio(**year, pd=0.1, rho=0.0, count=100)
    np.testing.assert_allclose(
        jc.value_at_risk(independent, levels).value, binom.ppf(levels, 100, 0.1)
    )
    sectors = {"sector": [0, 0, 0, 1, 1, 1], "correlation": [[1, 0.25], [0.25, 1]]}
    names = {"pd": [0.05, 0.1, 0.2] * 2, "count": [167, 166, 167, 167, 167, 166]}
    two = jc.Portfolio(**year, **sectors, **names, rho=np.repeat([0.4, 0.35], 3) ** 2)
    for book, model, var, es in (
        (
            independent.replace(count=1000, rho=0.04),
            jc.Gaussian(),
            [168, 206, 254],
            [191.006, 226.596, 272.503],
        ),
        (two, jc.StudentT(15), [252, 337, 444], [304.151, 384.011, 484.019]),
    ):
        found = jc.risk_measures(book, levels, model=model)
        np.testing.assert_allclose(found.var.value, var, atol=1.001)
        np.testing.assert_allclose(found.es.value, es, rtol=0.001)
    assert jc.expected_loss(two, model=jc.StudentT(15)).value == pytest.approx(116.6)


def test_the_ifrs_9_example():
    """That of IFRScommunity.com (2019): 100,000 repaid in five yearly amounts of 25,000."""
    years = np.arange(1, 6)
    loan = jc.Portfolio(
        ead=100_000,
        lgd=0.8,
        rho=0.2,
        times=years,
        pd_curve=[0.03, 0.06, 0.09, 0.13, 0.17],
        profile=np.array([100_000, 82_926, 64_500, 44_627, 23_164]) / 100_000,
        discount=1.0792644**-years,
    )
    assert jc.expected_loss(loan.until(1)).value == pytest.approx(2224, abs=0.5)
    assert jc.expected_loss(loan).value == pytest.approx(6722, abs=0.5)
