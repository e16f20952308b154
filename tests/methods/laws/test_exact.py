"""Exact against enumeration."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxcredit as jc
from tests.books import EAD, PD, RHO, assert_covers, awkward, lumpy
from tests.truth import enumerate_law

EXACT = jc.Exact()
WHOLE = {"ead": np.arange(1.0, 9), "lgd": 0.45}


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.sampled_from([0.5, 0.9, 0.99, 0.9999]))
def test_awkward_books_on_a_lattice(seed, level):
    book = awkward(seed, on_lattice=True)
    law = enumerate_law(book)
    var = law.var(level)
    assert jc.value_at_risk(book, level, method=EXACT).value == pytest.approx(var, rel=1e-12)
    for found, truth in (
        (jc.expected_shortfall(book, level, method=EXACT), law.es(level)),
        (jc.es_contributions(book, level, method=EXACT), law.es_contributions(level)),
        (jc.var_contributions(book, level, method=EXACT), law.contributions_at(var)),
        (jc.tail_probability(book, var, inclusive=True, method=EXACT), law.tail(var, True)),
        (jc.stop_loss(book, 0.9 * var, method=EXACT), law.stop_loss(0.9 * var)),
        (jc.std_contributions(book, method=EXACT), law.std_contributions()),
    ):
        assert_covers(found, truth, rtol=1e-4)


@settings(max_examples=5)
@given(st.integers(0, 2**32), st.sampled_from([0.5, 0.9, 0.99, 0.9999]))
@pytest.mark.filterwarnings("ignore:rounding")
def test_rounding_off_the_lattice_is_in_the_error(seed, level):
    book = awkward(seed, on_lattice=False)
    law = enumerate_law(book)
    loss = 1.013 * law.var(level)
    for found, truth in (
        (jc.value_at_risk(book, level, method=EXACT), law.var(level)),
        (jc.expected_shortfall(book, level, method=EXACT), law.es(level)),
        (jc.tail_probability(book, loss, method=EXACT), law.tail(loss)),
    ):
        assert abs(found.value - truth) <= 5 * found.error + 1e-7 * truth
        # An error of any size would cover any value.
        assert found.error <= 0.05 * truth + 1e-12
    shares = jc.es_contributions(book, level, method=EXACT)
    step = law.var(level) / 2**14
    assert np.all(shares.error <= 0.05 * law.es(level))
    assert np.all(abs(shares.value - law.es_contributions(level)) <= 5 * shares.error + step + 1e-9)


def test_outcomes_that_the_lattice_cannot_tell_apart_show_in_the_contributions_error():
    book = lumpy(ead=[10.0, 10.0004, 0.0, 0.0, 0.0, 0.0, 0.0, np.pi], lgd=1.0)
    law = enumerate_law(book)
    shares = jc.var_contributions(book, 0.95, method=EXACT)
    miss = np.abs(shares.value - law.contributions_at(law.var(0.95)))
    assert miss.max() > 0.1 and np.all(miss <= 5 * shares.error + 1e-3)
    assert np.all(shares.error <= book.ead + 1e-3)


def test_every_name_loses_all_at_a_quantile_that_is_the_largest_loss():
    book = lumpy(ead=[1.0, 9.75, 8.0, 7.0, 0.0, 0.0, 0.0, 0.0], lgd=1.0, pd=0.1)
    for allocate in (jc.var_contributions, jc.es_contributions):
        shares = allocate(book, 0.99999, method=EXACT)
        np.testing.assert_allclose(shares.value, book.ead, rtol=1e-6)
        assert shares.ok and shares.error.max() < 1e-6


def test_a_tail_right_at_an_atom_off_the_lattice_says_so():
    book = lumpy()
    law = enumerate_law(book)
    with pytest.warns(jc.AccuracyWarning, match="raise points"):
        found = jc.tail_probability(book, atom := law.var(0.95), method=EXACT)
    assert abs(found.value - law.tail(atom)) < 3 * found.error < 3 * law.tail(atom)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:rounding")
def test_sampled_factors_get_a_lattice_as_fine_as_their_noise_needs():
    def step(found):
        return float(found.method.split("points ")[1].split()[0])

    method, book = jc.Exact(jc.Sobol(512)), lumpy(count=[3, 3, 2, 2, 2, 3, 2, 2])
    for each in (book, lumpy()):
        law = enumerate_law(each)
        for level in (0.9, 0.99, 0.9999):
            assert_covers(
                jc.expected_shortfall(each, level, method=method), law.es(level), rtol=0.01
            )
            assert_covers(jc.value_at_risk(each, level, method=method), law.var(level), rtol=0.03)
    smooth = jc.expected_shortfall(book, 0.9999, method=method)
    assert step(smooth) > enumerate_law(book).var(0.9999) / 3000
    # An atom just below the threshold is told apart only on a fine lattice.
    loss = 1.001 * law.var(0.95)
    beside = jc.tail_probability(lumpy(), loss, method=method)
    assert step(beside) < loss / 3000
    assert_covers(beside, law.tail(loss), rtol=0.01)


def test_a_rho_of_zero_beside_others_is_exactly_zero():
    book = jc.Portfolio(ead=[1.0, 1.0], pd=0.01, rho=[0.0, 0.5])
    assert jc.tail_probability(book, 1.5, method=EXACT).value == pytest.approx(1e-4, rel=1e-8)


@pytest.mark.parametrize("count", [10**4, 10**7])
def test_a_huge_pool_is_binomial(count):
    book, law = jc.Portfolio(ead=2.0, pd=0.001, rho=0.0, count=count), stats.binom(count, 0.001)
    assert jc.value_at_risk(book, 0.999, method=EXACT).value == 2 * law.ppf(0.999)


def test_a_book_far_finer_than_the_lattice_is_near_the_large_pool():
    book = jc.Portfolio(ead=EAD, pd=PD, rho=RHO, count=10**7)
    limit = jc.value_at_risk(book, 0.999, method=jc.LargePool()).value
    assert_covers(jc.value_at_risk(book, 0.999, method=EXACT), limit, rtol=1e-3)


@pytest.mark.slow
def test_the_t_copula_and_its_gradient():
    def shortfall(book, df):
        return jc.expected_shortfall(book, 0.99, model=jc.StudentT(df), method=EXACT).value

    book = lumpy(**WHOLE)
    value, (slopes, by_df) = jax.value_and_grad(shortfall, (0, 1))(book, 5.0)
    assert value == pytest.approx(enumerate_law(book, 5.0).es(0.99), rel=1e-6)
    np.testing.assert_allclose(
        book.ead * slopes.ead, enumerate_law(book, 5.0).es_contributions(0.99), rtol=1e-5
    )

    def along(h):
        return enumerate_law(book.replace(pd=PD * (1 + h), rho=RHO + h), 5.0 + 9 * h).es(0.99)

    slope = slopes.pd @ PD + slopes.rho.sum() + 9 * by_df
    assert slope == pytest.approx((along(1e-5) - along(-1e-5)) / 2e-5, rel=1e-4)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jc.Exact(points=10), "points is 10"),
        (lambda: jc.Exact("sobol"), "give one such as GaussLegendre"),
        (lambda: jc.Saddlepoint(contributions="third"), "give one of 'gradient'"),
        (lambda: jc.Saddlepoint(order="standard"), "order does nothing"),
        (lambda: jc.GaussLegendre(nodes=2.5), "nodes is 2.5"),
        (lambda: jc.GaussLegendre(rtol=0), "rtol is 0"),
        (lambda: jc.Sobol(0), "samples is 0"),
        (
            lambda: jc.value_at_risk(
                jc.Portfolio(ead=1.0, pd=0.1, loadings=[[0.1] * 4]),
                0.9,
                method=jc.Exact(jc.GaussLegendre()),
            ),
            "at most 3 factors.*Sobol",
        ),
    ],
)
def test_bad_settings(build, words):
    with pytest.raises(ValueError, match=words):
        build()
