import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcredit as jc
from tests.books import EAD, LGD, LOOP, assert_close, assert_covers, lumpy
from tests.truth import enumerate_law

SLOW = pytest.mark.slow
INDEX = {"ead": 1.0, "pd": -np.expm1(-0.01), "lgd": 0.6, "count": 100}
POINTS, TIMES = np.array([0.0, 3, 6, 10, 100]), np.arange(1, 21) / 4


@pytest.mark.parametrize(
    ("rho", "published"), [(0.1, [2279, 450, 89, 1]), (0.3, [1487, 472, 203, 7])]
)
def test_the_spreads_of_hull_and_white_2004_table_7(rho, published):
    book = jc.Portfolio(**INDEX, rho=rho)
    found = jc.tranche_spread(book, POINTS[:-1], POINTS[1:], TIMES, rate=0.05, method=jc.Exact())
    assert found.ok
    assert (1e4 * found.value).tolist() == pytest.approx(published, rel=0.04, abs=1)


def test_a_book_with_a_pd_curve():
    # A hazard rate of 1% for two years, and of 3% after that.
    curve = -np.expm1(-np.array([0.02, 0.14]))
    book = jc.Portfolio(**INDEX | {"pd": None}, rho=0.3, times=[2, 6], pd_curve=curve)
    pds = -np.expm1(-0.01 * TIMES - 0.02 * np.maximum(TIMES - 2, 0))[:, None]
    found, wanted = (
        jc.tranche_spread(x, POINTS[:-1], POINTS[1:], TIMES, pds=y, method=jc.Exact()).value
        for x, y in ((book, None), (jc.Portfolio(**INDEX, rho=0.3), pds))
    )
    assert_close(found, wanted, 1e-9)
    with pytest.raises(ValueError, match="PD curve ends at 6"):
        jc.tranche_spread(book, 0, 3, [1, 7])


@pytest.mark.slow
def test_the_whole_book_pays_the_spread_of_its_own_default_swap():
    def spread(hazard):
        book = jc.Portfolio(ead=1.0, pd=-jax.numpy.expm1(-hazard), rho=0.3, count=100)
        return jc.tranche_spread(book, 0, 100, TIMES, method=jc.Exact()).value

    # Without recovery or discounting, that is the hazard rate but for the trapezoid rule.
    assert spread(0.02) == pytest.approx(8 * np.tanh(0.02 / 8), rel=1e-9)
    assert jax.grad(spread)(0.02) == pytest.approx(np.cosh(0.02 / 8) ** -2, rel=1e-7)


@pytest.mark.parametrize("method", [jc.Exact(), jc.MonteCarlo(), LOOP])
def test_tranche_losses(method):
    law, points = enumerate_law(lumpy()), np.array([0.0, 2, 5, 12, 1000])
    truth = -np.diff([law.stop_loss(x) for x in points])
    found = jc.tranche_loss(lumpy(), points[:-1], points[1:], method=method)
    assert_covers(found, truth, rtol=0.01)


POOL = jc.Portfolio(ead=1e6, pd=0.03, lgd=0.6, rho=0.2, count=100)


def true_losses(book, attach, detach):
    law = enumerate_law(book)
    return law.mass @ np.clip(law.loss[:, None] - attach, 0, detach - attach)


@SLOW
@pytest.mark.parametrize("method", [LOOP, jc.MonteCarlo(), jc.TwoStep(20_000)])
def test_a_thin_first_tranche_of_large_loans(method):
    truth = 0.03 * enumerate_law(POOL).tail(0)
    assert truth == pytest.approx(0.0218, abs=5e-5)
    assert_covers(jc.tranche_loss(POOL, 0, 0.03, method=method), truth, rtol=0.01)


def test_thin_tranches_at_an_atom_beside_a_wide_one():
    # From an atom; up to it; across it; and wide.
    attach, detach = EAD[5] * LGD[5] + np.array([[0, 1e-5], [-1e-5, 0], [-1e-5, 2e-5], [-1, 50]]).T
    found = jc.tranche_loss(lumpy(), attach, detach, method=jc.MonteCarlo())
    truth = true_losses(lumpy(), attach, detach)
    assert found.ok and np.all(np.abs(found.value - truth) <= 4 * found.error)
    # The atom is 39% of the mean tail, which eight panels leave as 1.4%; the sample adds 0.7%.
    assert np.all(found.error < 0.02 * truth)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_a_tranche_of_any_width_keeps_its_relative_error(seed):
    random = np.random.default_rng(seed)
    attach = random.uniform(0, 10, 4) * (random.random(4) < 0.8)
    detach = attach + 10 ** random.uniform(-9, 1, 4)
    truth = true_losses(lumpy(), attach, detach)
    found = jc.tranche_loss(lumpy(), attach, detach, method=jc.MonteCarlo())
    assert found.ok and np.all(np.abs(found.value - truth) <= 5 * found.error + 1e-6 * truth)
    assert np.all(found.error < 0.03 * truth)


def test_a_thin_first_tranche_pays_the_spread_of_the_first_default():
    book, times = lumpy(pd=0.02), np.array([1.0, 2.0])
    lost = [0, *(enumerate_law(book.replace(pd=1 - 0.98**t)).tail(0) for t in times)]
    truth = lost[-1] / np.sum(1 - np.convolve(lost, [0.5, 0.5], "valid"))
    found = jc.tranche_spread(book, 0, [1e-9, 1e-6, 1e-3, 0.03], times, method=jc.MonteCarlo())
    assert found.ok and np.all(found.error < 0.02 * truth)
    assert np.all(np.abs(found.value - truth) < 4 * found.error)


def test_a_thin_tranche_that_ends_at_the_largest_loss():
    book, largest = lumpy(pd=0.9), EAD @ LGD
    attach = largest - np.array([1e-5, 1e-3, 0.1, 1])
    found = jc.tranche_loss(book, attach, largest, method=jc.MonteCarlo())
    np.testing.assert_allclose(found.value, true_losses(book, attach, largest), rtol=0.02)


@SLOW
def test_a_thin_tranche_under_jit_and_grad():
    def loss(ends):
        return jc.tranche_loss(POOL, ends[0], ends[1], method=jc.MonteCarlo()).value

    ends, tail = np.array([0.0, 0.03]), enumerate_law(POOL).tail(0)
    assert jax.jit(loss)(ends) == pytest.approx(0.03 * tail, rel=0.01)
    np.testing.assert_allclose(jax.grad(loss)(ends), [-tail, tail], rtol=0.01)


@pytest.mark.parametrize(
    ("arguments", "settings", "words"),
    [
        ((5, 3, TIMES), {}, "detach - attach is -2"),
        ((-1, 3, TIMES), {}, "attach is -1"),
        ((0, 3, [2, 1]), {}, "give rising dates"),
        ((0, 3, TIMES), {"rate": 5}, "5% is 0.05"),
        ((0, 3, [1, 2]), {"pds": [[0.2], [0.1]]}, "never fall"),
        ((0, 3, [1, 2]), {"pds": [0.1, 0.2]}, "dates by rows"),
    ],
)
def test_bad_input(arguments, settings, words):
    with pytest.raises(ValueError, match=words):
        jc.tranche_spread(jc.Portfolio(**INDEX, rho=0.3), *arguments, **settings)


def part_in_tranche(losses, chances):
    """Of the tranche from 1 to 4."""
    return np.clip(np.array(losses) - 1, 0, 3) @ np.array(chances)


@SLOW
def test_a_tranche_of_a_book_with_times_or_shorts():
    pair, method = {"ead": [2.0, 3.0], "rho": 0.0}, jc.MonteCarlo()
    # Each name loses all with the chance 0.1, and half with the chance 0.2.
    book = jc.Portfolio(**pair, times=[1, 2], pd_curve=[0.1, 0.3], profile=[1, 0.5])
    losses, each = np.add.outer([0, 2, 1], [0, 3, 1.5]), [0.7, 0.1, 0.2]
    truth = part_in_tranche(losses.ravel(), np.outer(each, each).ravel())
    assert_covers(jc.tranche_loss(book, 1, 4, method=method), truth, rtol=0.02)
    book = jc.Portfolio(**pair | {"ead": [-2.0, 5.0]}, pd=0.3, shorts=True)
    truth = part_in_tranche([-2, 5, 3], [0.21, 0.21, 0.09])
    assert_covers(jc.tranche_loss(book, 1, 4, method=method), truth, rtol=0.02)
    assert_covers(jc.tranche_loss(book, 0, 1e-6, method=method), 0.3e-6, rtol=0.02)
    with pytest.raises(ValueError, match="losses that only grow"):
        jc.tranche_spread(book, 1, 4, [1.0])


@SLOW
def test_a_dependant_falls_on_its_parents_date():
    book = jc.Portfolio(
        ead=[2.0, 3.0], pd=0.2, rho=0.0, ids=[*"ab"], parent=["", "a"], contagion=0.5
    )
    lost = [0.0]
    for p in (0.2, 0.36):
        both = p * (1 - 0.5 * (1 - p))
        lost.append(part_in_tranche([2, 3, 5], [p - both, (1 - p) * p, both]))
    truth = lost[-1] / np.sum(3 - np.convolve(lost, [0.5, 0.5], "valid"))
    assert_covers(jc.tranche_spread(book, 1, 4, [1, 2], method=jc.MonteCarlo()), truth, rtol=0.02)
