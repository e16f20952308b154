"""Auto's loop against exact enumeration."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxcredit as jc
from tests.books import EAD, LOOP, PD, RHO, assert_covers, lumpy
from tests.truth import enumerate_law


def put(values, row, value):
    return np.where(np.arange(len(values)) == row, value, values)


BOOKS = {
    "plain": {},
    "lattice": {"ead": np.arange(1.0, 9), "lgd": 0.45},
    "pd of 0, 1 and 1e-9": {"pd": put(put(put(PD, 2, 0), 3, 1), 6, 1e-9)},
    "independent": {"rho": 0.0},
    "rho of 0.99": {"rho": 0.99},
    "rho of 0 and 0.99": {"rho": put(put(RHO, 0, 0), 2, 0.99)},
    "tiny exposures": {"ead": EAD * 1e-6},
    "huge exposures": {"ead": EAD * 1e12},
    "no exposure in a row": {"ead": put(EAD, 4, 0)},
    "a giant that hardly defaults": {"ead": put(EAD, 1, 1e8), "pd": put(PD, 1, 1e-9)},
}


@pytest.mark.parametrize("name", BOOKS)
def test_measures_at_a_level(name):
    book, level = lumpy(**BOOKS[name]), 0.995
    law = enumerate_law(book)
    assert_covers(jc.value_at_risk(book, level, method=LOOP), law.var(level), rtol=0.002)
    assert_covers(jc.expected_shortfall(book, level, method=LOOP), law.es(level), rtol=0.002)
    assert_covers(
        jc.es_contributions(book, level, method=LOOP),
        law.es_contributions(level),
        rtol=0.01,
    )
    assert_covers(
        jc.var_contributions(book, level, method=LOOP),
        law.contributions_at(law.var(level)),
        floor=1e-5,
    )
    assert_covers(jc.std_contributions(book), law.std_contributions(), rtol=0.005)
    assert_covers(jc.expected_loss(book), law.mass @ law.loss, rtol=0, floor=1e-9)
    slopes = jax.grad(lambda book: jc.expected_shortfall(book, level, method=LOOP).value)(book)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.parametrize("name", ["plain", "lattice"])
@pytest.mark.parametrize("inclusive", [False, True])
def test_measures_at_a_loss_on_and_between_atoms(name, inclusive):
    book = lumpy(**BOOKS[name])
    law = enumerate_law(book)
    atom = law.var(0.95)
    for loss in (-1.0, 0.0, 1e-9, atom, 1.013 * atom):
        shares = law.tail_contributions(loss, inclusive)
        tail = jc.tail_probability(book, loss, inclusive=inclusive, method=LOOP)
        assert_covers(tail, law.tail(loss, inclusive), rtol=0.002)
        assert_covers(
            jc.tail_mean(book, loss, inclusive=inclusive, method=LOOP), shares.sum(), rtol=0.002
        )
        found = jc.es_contributions(book, loss=loss, inclusive=inclusive, method=LOOP)
        assert_covers(found, shares, rtol=0.01, floor=1e-5)


@pytest.mark.filterwarnings("ignore::jaxcredit.AccuracyWarning")
def test_random_books_lie_within_their_errors():
    """A large error covers any value, so two books in three must have small ones."""
    tight = []

    @settings(max_examples=15)
    @given(st.integers(0, 2**32), st.sampled_from([0.5, 0.9, 0.99, 0.9999]), st.booleans())
    def check(seed, level, on_lattice):
        random = np.random.default_rng(seed)
        ead = random.integers(1, 9, 8) if on_lattice else random.lognormal(0, 1.5, 8)
        book = lumpy(
            ead=ead, lgd=1.0, pd=10 ** random.uniform(-4, -0.3, 8), rho=random.uniform(0, 0.8, 8)
        )
        law = enumerate_law(book)
        var, shares = (
            jc.value_at_risk(book, level, method=LOOP),
            jc.es_contributions(book, level, method=LOOP),
        )
        assert var.error <= 0.02 * law.es(level) and np.isfinite(shares.error).all()
        tight.append(var.ok and shares.ok and np.all(shares.error <= 0.02 * law.es(level)))
        assert abs(var.value - law.var(level)) <= 5 * var.error + 1e-6 * law.es(level)
        assert np.all(
            abs(shares.value - law.es_contributions(level))
            <= 5 * shares.error + 1e-5 * law.es(level)
        )
        assert np.all((shares.value >= 0) & (shares.value <= book.ead * (1 + 1e-3)))

    check()
    assert np.mean(tight) >= 2 / 3


@pytest.mark.parametrize("pd", [0.0, 1e-9, 0.0005, 0.01, 0.3, 1.0])
def test_one_obligor(pd):
    book = jc.Portfolio(ead=200.0, pd=pd, lgd=0.5, rho=0.99 if pd < 1e-3 else 0.2)
    assert_covers(jc.value_at_risk(book, 0.999, method=LOOP), 100.0 * (pd > 0.001), rtol=1e-5)
    assert_covers(
        jc.expected_shortfall(book, 0.999, method=LOOP), 100 * min(1, pd / 0.001), rtol=0.002
    )
    assert_covers(jc.tail_probability(book, 0.0, method=LOOP), pd, rtol=0.002)
    assert_covers(jc.tail_probability(book, 100.0, inclusive=True, method=LOOP), pd, rtol=0.002)
    assert_covers(jc.standard_deviation(book), 100 * np.sqrt(pd * (1 - pd)), rtol=0.002)


def test_a_quantile_of_zero_that_only_dependence_explains():
    book = lumpy(rho=0.9)
    law = enumerate_law(book)
    level = 1 - (law.tail(0) + PD.sum()) / 2
    assert jc.value_at_risk(book, level, method=LOOP).value == 0
    assert_covers(
        jc.es_contributions(book, level, method=LOOP),
        law.es_contributions(level),
        rtol=0.005,
    )
    assert not jc.var_contributions(book, level, method=LOOP).value.any()


def test_beyond_the_largest_loss():
    book = lumpy()
    largest = float(book.ead @ book.lgd)
    assert jc.tail_probability(book, [largest, 2 * largest], method=LOOP).value.tolist() == [0, 0]
    with pytest.warns(jc.AccuracyWarning, match="never reached"):
        mean = jc.tail_mean(book, largest, method=LOOP)
    assert np.isnan(mean.value) and mean.status == jc.Status.UNDEFINED


def test_contributions_at_a_loss_that_cannot_occur_are_undefined():
    with pytest.warns(jc.AccuracyWarning, match="never reached"):
        found = jc.var_contributions(lumpy(**BOOKS["lattice"]), loss=0.45 * 2.5, method=LOOP)
    assert np.isnan(found.value).all()


@pytest.mark.slow
def test_equal_loans_just_off_a_lattice_keep_their_steps():
    # A smooth fit would put each quantile up to half a loan away, and see no error.
    ead = 1 + 1e-5 * np.random.default_rng(0).random(300)
    book = jc.Portfolio(ead=ead, pd=0.02, rho=0.2)
    law = enumerate_law(jc.Portfolio(ead=ead.mean(), pd=0.02, rho=0.2, count=300))
    for level in (0.99, 0.999):
        assert_covers(
            jc.value_at_risk(book, level, method=LOOP), law.var(level), rtol=0.002, floor=1e-5
        )


@pytest.mark.slow
def test_a_narrow_law_from_many_independent_loans():
    book = jc.Portfolio(ead=1.0, pd=0.3, rho=0.0, count=100_000)
    law = stats.binom(100_000, 0.3)
    assert_covers(
        jc.value_at_risk(book, 0.999, method=LOOP), law.ppf(0.999), rtol=0.002, floor=1 / 30_000
    )
    assert_covers(jc.standard_deviation(book), law.std(), rtol=0.002)


def test_the_tail_curve():
    book = lumpy(**BOOKS["lattice"])
    law, curve = enumerate_law(book), jc.loss_distribution(book, method=LOOP)
    assert curve.loss[0] == 0 and curve.loss[-1] > law.var(0.9999)
    assert np.all(np.diff(curve.value) <= 0)
    exact = np.array([law.tail(x) for x in np.asarray(curve.loss)])
    assert np.all(np.abs(curve.value - exact) <= 5 * curve.error)
    np.testing.assert_allclose(curve.value, exact, rtol=0.02)


def test_arrays_of_levels_and_keys():
    book, levels = lumpy(), np.array([[0.9, 0.95]])
    shares = jc.es_contributions(book, levels, method=LOOP)
    assert (shares.value.shape, shares.error.shape, shares.status.shape) == ((1, 2, 8),) * 2 + (
        (1, 2),
    )
    one = jc.expected_shortfall(book, 0.95, method=LOOP).value
    np.testing.assert_allclose(shares.value[0, 1].sum(), one, rtol=1e-12)
    assert one == jc.expected_shortfall(book, 0.95, key=jax.random.PRNGKey(0), method=LOOP).value
    assert one != jc.expected_shortfall(book, 0.95, key=jax.random.key(1), method=LOOP).value
