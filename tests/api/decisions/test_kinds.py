"""Decisions on books with shorts, rating migration, default times and contagion."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxcredit as jc
from jaxcredit.api.decisions.constraints import Constraints
from jaxcredit.api.decisions.loans import with_loans
from jaxcredit.api.decisions.optimizer import optimality_doubt
from tests.api.decisions import kinds
from tests.api.decisions.kinds import (
    CONTAGION,
    CURVE,
    MATRIX,
    MOVES,
    RATING,
    TIMES,
    VALUES,
    bonds,
    groups,
    hedged,
    outcomes,
    plain,
    term,
)
from tests.books import EAD, PD, RHO, assert_covers
from tests.marks import dear

NEW = {"ead": 9.0, "lgd": 0.5, "rho": 0.2}


def applied(book, **scenario):
    """The stressed book. Binding it to the model would only check it, and compile for each kind."""
    with mock.patch("jaxcredit.api.decisions.stress.bind"):
        return jc.Stress(**scenario).apply(book)


def chances(book):
    """Each row's chance of A, B, C and default, by the values that its states have."""
    matrix, values = np.asarray(book.transitions)[book.rating], np.asarray(book.values)
    np.testing.assert_array_equal(values[range(5), book.rating], VALUES[range(5), RATING])
    by_value = np.einsum("is,isk->ik", matrix[:, :-1], values[:, :, None] == VALUES[:, None])
    return np.column_stack([by_value, matrix[:, -1]])


def thresholds(rows):
    return stats.norm.ppf(np.cumsum(rows[:, :0:-1], axis=1))


@settings(max_examples=20)
@given(st.lists(st.sampled_from([0.3, 1.0, 2.0, 4.5]), min_size=5, max_size=5))
def test_a_pd_stress_shifts_all_of_a_row_s_thresholds(multiples):
    found, old = applied(bonds(), pd=multiples), MATRIX[RATING]
    new = chances(found)
    np.testing.assert_allclose(found.pd, multiples * old[:, -1], rtol=1e-12)
    np.testing.assert_allclose(new.sum(axis=1), 1, rtol=1e-12)
    # A cannot default, so its chance of C is the one that is multiplied.
    np.testing.assert_allclose(new[RATING == 0, 2], 0.02 * np.array(multiples)[RATING == 0])
    steps = [np.diff(thresholds(x)) for x in (new, old)]
    np.testing.assert_allclose(*steps, rtol=1e-9)
    again = applied(found, pd=1 / np.array(multiples))
    np.testing.assert_allclose(chances(again), old, atol=1e-12)


def test_a_stress_of_all_rows_keeps_the_states_and_none_keeps_the_matrix():
    assert applied(bonds(), pd=2).transitions.states == MOVES.states
    np.testing.assert_array_equal(applied(bonds(), lgd=1.1).transitions, MOVES)
    np.testing.assert_array_equal(chances(applied(bonds(), pd=20))[1], [0, 0, 0, 1])


@pytest.mark.parametrize(("notches", "after"), [(1, [1, 2, 2, 1, 0]), (-1, [0, 1, 0, 1, 0])])
def test_a_downgrade_is_counted_from_today_s_value(notches, after):
    found = applied(bonds(), downgrade=notches, where={"id": list("abc")})
    np.testing.assert_allclose(chances(found), MATRIX[after], atol=1e-15)


def test_stresses_of_curves_and_of_contagion():
    found = applied(term(), pd=6, where={"id": ["a", "b"]})
    np.testing.assert_allclose(found.pd_curve, np.minimum(CURVE * [[6], [6], [1], [1], [1]], 1))
    found = applied(groups(), contagion=1.5, pd=2)
    np.testing.assert_allclose(found.contagion, np.minimum(1.5 * CONTAGION, 1))
    np.testing.assert_allclose(found.pd, 2 * PD[:5])


def test_a_fixed_factor_moves_every_threshold():
    def given_factor(edges):
        return (edges + 2 * RHO[:5, None] ** 0.5) / (1 - RHO[:5, None]) ** 0.5

    found = applied(term(), factors={0: -2.0})
    np.testing.assert_allclose(stats.norm.ppf(found.pd_curve), given_factor(stats.norm.ppf(CURVE)))
    found = applied(bonds(), factors={0: -2.0})
    np.testing.assert_allclose(thresholds(chances(found)), given_factor(thresholds(MATRIX[RATING])))
    assert not np.any(found.rho)


def test_new_loans_keep_what_makes_their_loss():
    found = with_loans(
        bonds(), jc.Portfolio(**NEW, rating="C", transitions=MOVES, values=VALUES[0])
    )
    assert found.rating.tolist() == [*RATING, 2] and np.array_equal(found.values[5], VALUES[0])
    new = jc.Portfolio(**NEW, times=TIMES, pd_curve=CURVE[0])
    found = with_loans(term(discount=[0.99, 0.9, 0.8]), new)
    np.testing.assert_array_equal(found.profile[4:], [kinds.PROFILE, [1, 1, 1]])
    np.testing.assert_array_equal(found.discount[4:], [[0.99, 0.9, 0.8]] * 2)
    np.testing.assert_array_equal(found.pd_curve[5], CURVE[0])
    assert with_loans(plain(), jc.Portfolio(**NEW | {"ead": -9.0}, pd=0.01, shorts=True)).shorts


def test_new_loans_join_groups():
    new = NEW | {"ead": [0.0, 9.0], "ids": ["b", "f"], "parent": ["", "b"], "contagion": 0.4}
    found = with_loans(groups(), jc.Portfolio(**new, pd=0.01))
    assert found.parent.tolist() == [-1, -1, 0, 0, 1, -1, 1] and found.contagion[6] == 0.4
    further = jc.Portfolio(ead=3.0, pd=PD[2], rho=RHO[2], obligor=["z"])
    found = with_loans(groups(obligor=list("xyzvw")), further)
    assert found.parent[5] == 0 and found.contagion[5] == CONTAGION[2]


def many_bonds():
    rows = {"ead": np.ones(60), "rho": 0.2, "rating": "B", "values": VALUES[0]}
    return jc.Portfolio(**rows, transitions=MOVES)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jc.Stress(downgrade=0.5), "whole number of notches"),
        (lambda: applied(term(), downgrade=1), "a downgrade needs rating migration"),
        (lambda: applied(plain(), contagion=2), "no contagion to stress"),
        (lambda: applied(bonds(), pd=0), "the best rating"),
        (lambda: applied(applied(bonds(), pd=20), pd=0.5), "has a PD of 1"),
        (lambda: applied(many_bonds(), pd=np.linspace(1, 2, 60)), "fewer different multiples"),
        (lambda: jc.loan_effect(bonds(), 0.99, add=plain()), "both have the id 'a'"),
        (lambda: jc.loan_effect(term(), 0.99, add=bonds(ids=None)), "horizon of book is 3"),
        (lambda: jc.minimize_es(plain(), 0.99, lower=-np.inf), "give a finite exposure"),
        (lambda: jc.minimize_es(plain(), 0.99, budget=0), "allow short rows"),
        (lambda: jc.granularity_adjustment(hedged(), 0.99), "has short rows"),
        (lambda: jc.granularity_adjustment(bonds(), 0.99), "has rating migration"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([-3.0, 0.0, 40.0]))
def test_the_projection_and_the_bound_with_short_rows(seed, budget):
    random = np.random.default_rng(seed)
    lower, upper = -EAD[:5] * random.choice([1, 2], 5), EAD[:5] * random.choice([1, np.inf], 5)
    returns = random.normal(size=5)
    least = budget / EAD[:5].sum() * returns @ EAD[:5]
    allowed = Constraints.of(hedged(), budget, lower, upper, returns, least)

    def least_of(costs):
        rows = {"A_ub": -returns[None], "b_ub": [-least], "A_eq": np.ones((1, 5)), "b_eq": [budget]}
        return optimize.linprog(costs, **rows, bounds=np.column_stack([lower, upper])).fun

    (point, costs), ease = random.normal(size=(2, 5)), random.lognormal(size=5)
    found = allowed.nearest(point, ease)
    slope, ead = (found - point) / ease, found * allowed.unit
    assert ead.sum() == pytest.approx(budget, abs=1e-9) and returns @ ead >= least - 1e-8
    assert np.all((lower - 1e-12 <= ead) & (ead <= upper + 1e-12))
    assert least_of(slope) == pytest.approx(slope @ ead, abs=1e-5)
    assert allowed.least_cost(costs) * allowed.unit == pytest.approx(least_of(costs), rel=1e-4)


def test_doubt_of_an_optimum():
    assert "up to 2.2% below" in optimality_doubt(1.0, np.array([3.0, 1.023]))
    assert optimality_doubt(-10.05, np.array([3.0, -10.0])) is None
    assert "up to 2 below" in optimality_doubt(-12.0, np.array([3.0, -10.0]))


def test_the_herfindahl_index_nets_a_borrower_and_counts_a_short_by_its_size():
    book = jc.Portfolio(ead=[5.0, -2, -1], pd=0.01, rho=0.2, obligor=list("aab"), shorts=True)
    assert jc.herfindahl_index(book) == pytest.approx(0.75**2 + 0.25**2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("book", "scenario"),
    [
        (hedged, {"pd": 3, "where": {"id": ["b", "e"]}}),
        (bonds, {"downgrade": 1, "where": {"id": "c"}}),
        (term, {"pd": 1.5}),
        (groups, {"contagion": 0.5}),
    ],
)
def test_a_stress_test_against_enumeration(book, scenario):
    found = jc.stress_test(book(), 0.95, jc.Stress(**scenario), method=jc.MonteCarlo(100_000))
    before, after = (outcomes(x).es(0.95) for x in (book(), found.book))
    assert_covers(found.after, after, rtol=0.02)
    assert_covers(found.change, after - before, rtol=0.2)


@pytest.mark.slow
def test_a_hedge_lowers_the_es():
    book = plain(obligor=list("vwxyz"))
    hedge = jc.Portfolio(ead=-30.0, pd=PD[2], lgd=0.35, rho=RHO[2], obligor=["x"], shorts=True)
    found = jc.loan_effect(book, 0.99, add=hedge, method=jc.MonteCarlo(100_000))
    truth = outcomes(plain(ead=EAD[:5] - [0, 0, 30, 0, 0])).es(0.99) - outcomes(book).es(0.99)
    assert_covers(found.change, truth, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("book", "budget", "least"), [dear(plain, 20.0, 1.5), (hedged, 5.0, 1.0), (bonds, 0.0, 0.6)]
)
def test_the_optimum_with_short_rows_is_that_of_the_linear_program(book, budget, least):
    law, returns = outcomes(book()), np.array([0.03, 0.01, 0.04, -0.02, 0.02])
    size = len(law.mass)
    costs = np.concatenate([np.zeros(5), [1], law.mass / 0.05])
    excess = [law.unit_loss, -np.ones((size, 1)), -np.eye(size)]
    best = optimize.linprog(
        costs,
        np.block([excess, [-returns, np.zeros(size + 1)]]),
        [0] * size + [-least],
        [[1] * 5 + [0] * (size + 1)],
        [budget],
        [(-15, 30)] * 5 + [(None, None)] + [(0, None)] * size,
    )
    limits = {"budget": budget, "min_return": least, "lower": -15, "upper": 30}
    # The optimum lies on a kink, short of which Adam alone stalls.
    found = jc.minimize_es(book(), 0.95, returns=returns, **limits, method=jc.MonteCarlo(100_000))
    ead, es = np.asarray(found.book.ead), outcomes(found.book).es(0.95)
    assert found.book.shorts and ead.min() < -5 and best.x[:5].min() < -5
    assert ead.sum() == pytest.approx(budget, abs=1e-9) and returns @ ead >= least - 1e-9
    assert_covers(found.after, es)
    assert es <= 1.003 * best.fun and found.history.min() <= 1.003 * found.bound
    # The bound sees the noise of one run of the sampler.
    assert found.bound == pytest.approx(best.fun, rel=0.05)
