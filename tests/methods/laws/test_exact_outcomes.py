"""Exact on books with shorts, rating migration and default times."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcredit as jc
from experiments.cases import OUTCOMES, outcome_book
from tests.books import assert_covers
from tests.marks import DEAR, dear
from tests.methods.laws.outcome_truth import (
    MATRIX,
    MOVES,
    by_fft,
    chances_at,
    enumerated,
    small_book,
)

pytestmark = pytest.mark.slow
EXACT = jc.Exact()
KINDS = ["hedged", dear("bonds"), dear("term")]
LEVELS = st.sampled_from([0.001, 0.5, 0.99, 0.99999])


def assert_within(found, truth, scale, rtol=1e-4):
    """As `assert_covers`, for a figure that may be 0."""
    assert found.ok and np.all(found.error <= rtol * scale), found
    assert np.all(abs(found.value - truth) <= 5 * found.error + 1e-7 * scale), (found, truth)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8)
@given(st.integers(0, 2**32), LEVELS)
def test_small_books_on_a_lattice(kind, seed, level):
    law = enumerated(book := small_book(kind, seed, on_lattice=True))
    var = law.var(level)
    for measure, truth in (
        (jc.value_at_risk, var),
        (jc.expected_shortfall, law.es(level)),
        (jc.es_contributions, law.es_contributions(level)),
        (jc.var_contributions, law.contributions_at(var)),
    ):
        assert_within(measure(book, level, method=EXACT), truth, np.ptp(law.loss))
    lowest, largest = law.loss[[0, -1]]
    for x in (lowest, lowest + 0.003, -1e-6, 0.0, var, largest - 0.003, largest):
        for inclusive in (False, True):
            found = jc.tail_probability(book, x, inclusive=inclusive, method=EXACT)
            assert found.value == pytest.approx(law.tail(x, inclusive), rel=1e-6, abs=1e-13)
    assert_within(jc.stop_loss(book, var - 0.1, method=EXACT), law.stop_loss(var - 0.1), 1.0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:rounding")
@pytest.mark.parametrize(("seed", "level"), [(0, 0.999), (1, 0.5), (2, 0.001), (3, 0.99)])
def test_rounding_off_the_lattice_is_in_the_error(kind, seed, level):
    law = enumerated(book := small_book(kind, seed, on_lattice=False))
    scale = np.ptp(law.loss)
    assert_within(jc.value_at_risk(book, level, method=EXACT), law.var(level), scale, 1e-3)
    assert_within(jc.expected_shortfall(book, level, method=EXACT), law.es(level), scale)
    # No credit event is an atom at 0, which rounding must not cut in two.
    for inclusive in (False, True):
        found = jc.tail_probability(book, 0.0, inclusive=inclusive, method=EXACT)
        assert_within(found, law.tail(0.0, inclusive), 1.0)
    found = jc.tail_probability(book, x := law.loss[-1] - 0.003, method=EXACT)
    assert abs(found.value - law.tail(x)) <= 5 * found.error + 1e-7 * law.tail(x)


def test_large_pools_long_and_short():
    fields = {"pd": [0.02, 0.03, 0.01], "rho": [0.2, 0.1, 0.3], "count": [300, 200, 1]}
    book = jc.Portfolio(ead=[2.0, -3.0, 40.0], shorts=True, **fields)
    law = by_fft(book)
    for level in (0.01, 0.999):
        assert_covers(jc.es_contributions(book, level, method=EXACT), law.es_contributions(level))
    # Just off the lattice each loss is split, though the true ES hardly moves.
    huge = book.replace(count=[3000, 15000, 1])
    for each, truth in (
        (book, law.es(0.999)),
        (huge, jc.expected_shortfall(huge, 0.999, method=EXACT).value),
    ):
        nearby = each.replace(ead=each.ead * np.array([1 + 1e-7 * np.pi, 1, 1]))
        found = jc.expected_shortfall(nearby, 0.999, method=EXACT)
        assert "split" in found.method
        mean = chances_at(each, np.linspace(-1, 1, 2))[:, :, 0] @ (each.count * each.ead)
        # Half that range is a little less than the standard deviation.
        assert_within(found, truth, max(abs(truth), np.ptp(mean) / 2), 0.003)


def _slope(function):
    return (function(1e-6) - function(-1e-6)) / 2e-6


def _gradient(book, level):
    def shortfall(book):
        return jc.expected_shortfall(book, level, method=EXACT).value

    return jax.grad(shortfall, allow_int=True)(book)


def test_the_gradient_in_the_values_and_the_matrix():
    values = np.array([[1.05, 1, 0.85], [1.1, 1, 0.9], [1.0, 0.95, 0.8], [1.2, 1.1, 0.7]])
    fields = {"rating": [0, 1, 2, 1], "lgd": 0.5, "rho": 0.3, "count": [1, 1, 1, 1]}

    def bonds(values=values, matrix=MATRIX):
        moves, ead = jc.Transitions(matrix, MOVES.states), [23.0, 37.0, 11.0, -17.0]
        return jc.Portfolio(ead=ead, values=values, transitions=moves, shorts=True, **fields)

    slopes, random = _gradient(bonds(), 0.97), np.random.default_rng(0)
    way = random.normal(size=values.shape)
    truth = _slope(lambda h: enumerated(bonds(values + h * way)).es(0.97))
    assert np.sum(slopes.values * way) == pytest.approx(truth, rel=1e-5)
    way = random.normal(size=MATRIX.shape) * (MATRIX > 0)
    way[:, 0] -= way.sum(axis=1)
    truth = _slope(lambda h: enumerated(bonds(matrix=MATRIX + h * way)).es(0.97))
    assert np.sum(slopes.transitions.matrix[:3] * way) == pytest.approx(truth, rel=1e-5)


@DEAR
def test_the_gradient_in_the_curve_and_the_profile():
    profile = np.array([[16, 11, 5], [15, 9, 3], [16, 13, 7], [14, 10, 1]]) / 16
    book = small_book("term", 3, on_lattice=True).replace(profile=profile)
    slopes, way = _gradient(book, 0.97), np.random.default_rng(0).normal(size=profile.shape)

    def along(name):
        moved = getattr(book, name)
        return _slope(lambda h: enumerated(book.replace(**{name: moved + h * way})).es(0.97))

    for name in ("profile", "pd_curve"):
        assert np.sum(getattr(slopes, name) * way) == pytest.approx(along(name), rel=1e-5)


@DEAR
def test_a_borrowers_loans_split_by_what_each_loses():
    profile = np.array([[1, 0.5, 0], [0.25, 0.5, 1], [1, 1, 0.75], [1, 0.75, 0.25]])
    ead, curve = np.array([20.0, 12, 17, 9]), np.array([0.02, 0.05, 0.09])
    fields = {"times": [1, 2, 3], "pd_curve": curve, "rho": 0.3}
    book = jc.Portfolio(ead=ead, profile=profile, obligor=["a", "a", "b", "c"], **fields)

    def shortfall(ead):
        lost = np.add.reduceat(ead[:, None] * profile, [0, 2, 3])
        return enumerated(jc.Portfolio(ead=np.full(3, 40.0), profile=lost / 40, **fields)).es(0.95)

    truth = [_slope(lambda h, one=one: shortfall(ead * (1 + h * one))) for one in np.eye(4)]
    np.testing.assert_allclose(jc.es_contributions(book, 0.95, method=EXACT).value, truth, 1e-5)


@DEAR
@pytest.mark.parametrize("name", ["hedged", "net_short", "bonds", "term"])
def test_the_reference_books(name):
    book, known = outcome_book(name), OUTCOMES[name]["levels"]["0.999"]
    shares = jc.es_contributions(book, 0.999, method=jc.Exact(jc.Sobol(1024)))
    scale = max(known["es"], OUTCOMES[name]["standard_deviation"])
    assert_within(shares.total, known["es"], scale, 0.01)
    assert shares.value[book.sector == 0].sum() == pytest.approx(known["es_of_s0"], abs=scale / 200)


def creditmetrics():
    """Three rows of Table 1.8 in Gupton, Finger and Bhatia (1997)."""
    matrix = 100 * np.eye(7, 8)
    matrix[2] = 0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06
    matrix[3] = 0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18
    matrix[6] = 0.22, 0.00, 0.22, 1.30, 2.38, 11.24, 64.86, 19.79
    return jc.Transitions(matrix / 100, ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"])


@DEAR
@pytest.mark.parametrize(("level", "var", "es"), [(0.99, 0.726, 1.1601), (0.999, 2.177, 2.4803)])
def test_the_three_firms_of_creditmetrics(level, var, es):
    """The values are those of its Table 9.2. The VaR and the ES are model-computed."""
    values = [
        [4.375, 4.368, 4.346, 4.302, 4.081, 3.924, 3.346],
        [2.132, 2.130, 2.126, 2.113, 2.063, 2.028, 1.774],
        [1.162, 1.161, 1.161, 1.157, 1.142, 1.137, 1.056],
    ]
    face = np.array([4.0, 2.0, 1.0])
    book = jc.Portfolio(
        ead=face,
        lgd=1 - np.array([2.125, 1.023, 0.551]) / face,
        rho=[0.15, 0.6, 1 / 15],  # One factor gives the asset correlations 0.3, 0.1 and 0.2.
        rating=["BBB", "A", "CCC"],
        transitions=creditmetrics(),
        values=np.array(values) / face[:, None],
        shorts=True,
    )
    assert jc.value_at_risk(book, level, method=EXACT).value == pytest.approx(var, abs=1e-9)
    assert jc.expected_shortfall(book, level, method=EXACT).value == pytest.approx(es, abs=1e-4)


@DEAR
@pytest.mark.parametrize(
    ("ead", "level", "var", "es"),
    [
        ([1, 0], 0.99, 9.45, 19.6398),
        ([1, 1], 0.99, 9.45, 23.0856),
        ([1, 1], 0.999, 56.42, 59.1222),
        ([1, -1], 0.99, 9.45, 19.44),
        ([1, -1], 0.999, 56.42, 56.4204),
    ],
)
def test_the_two_bonds_of_creditmetrics(ead, level, var, es):
    """Gupton, Finger and Bhatia (1997), Tables 1.2 and 1.4. The figures are model-computed."""
    values = [
        [109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64],
        [106.59, 106.49, 106.30, 105.64, 103.15, 101.39, 88.71],
    ]
    book = jc.Portfolio(
        ead=100.0 * np.array(ead),
        lgd=1 - 0.5113,
        rho=0.3,
        rating=["BBB", "A"],
        transitions=creditmetrics(),
        values=np.array(values) / 100,
        shorts=True,
    )
    assert jc.value_at_risk(book, level, method=EXACT).value == pytest.approx(var, abs=1e-9)
    assert jc.expected_shortfall(book, level, method=EXACT).value == pytest.approx(es, abs=1e-4)


@pytest.mark.parametrize(
    ("method", "model", "words"),
    [
        (EXACT, jc.Gaussian(lgd=jc.BetaLGD(3.0, -0.3)), "needs a fixed LGD.*use Auto"),
        (jc.Exact(jc.GenzMalik()), jc.Gaussian(), "GenzMalik.*use GaussLegendre or Sobol"),
    ],
)
def test_what_it_cannot_take(method, model, words):
    with pytest.raises(ValueError, match=words):
        jc.value_at_risk(small_book("hedged", 1, True), 0.99, model=model, method=method)
