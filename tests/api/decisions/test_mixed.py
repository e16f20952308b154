"""Decisions and the command's breakdowns on one small book with every kind of row and link."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import jaxcredit as jc
from jaxcredit.api.decisions.loans import with_loans
from jaxcredit.pricing.schedule import one_period
from tests.api.decisions.kinds import MATRIX, MOVES, VALUES, Outcomes, bonds
from tests.api.decisions.test_kinds import applied
from tests.books import assert_covers
from tests.cli.test_breakdown import SIMULATED, page, run  # noqa: F401
from tests.cli.test_decisions import assert_near
from tests.marks import DEAR

SAMPLED = {"method": jc.MonteCarlo(100_000)}
FLAGS = "--transitions matrix.csv --times 0.5,1 --shorts --contagion --guarantees"
RHO = 0.25


def mixed(**changes):
    """a has a bond and a loan. b depends on a, and is hedged. c depends on b. a guarantees c, d."""
    bond = {"ead": 20.0, "rating": "B", "transitions": MOVES, "values": VALUES[0]}
    loans = {"ead": [7.3, 11.9, 9.1, -4.7], "pd": [0.02, 0.05, 0.08, 0.05], "shorts": True}
    loans |= {"parent": ["", "a", "b", ""], "contagion": [0, 0.6, 0.3, 0]}
    loans |= {"guarantor": ["", "", "a", ""], "cover": 0.7}
    term = {"ead": 16.7, "times": [0.5, 1], "pd_curve": [0.02, 0.09], "profile": [1, 0.43]}
    term |= {"guarantor": "a", "cover": 0.4}
    common = {"lgd": 0.6, "rho": RHO}
    return jc.combine(
        jc.Portfolio(**common, **bond, ids=["bond"], obligor="a"),
        jc.Portfolio(**common, **loans, ids=["la", "lb", "lc", "cds"], obligor=list("abcb")),
        jc.Portfolio(**common, **term, ids=["term"], obligor="d"),
    ).replace(**changes)


def outcomes(book):
    """By enumeration. A state is a period of default, or else 2 and the number of a rating."""
    names, z = list(dict.fromkeys(book.obligor)), np.arange(-8, 8, 0.2)
    owner = np.array([names.index(x) for x in book.obligor])
    first, chances = np.unique(owner, return_index=True)[1], []
    for row in first:
        edges = np.asarray(book.pd_curve)[row]
        if book.rating[row] >= 0:
            worse = np.cumsum(np.asarray(book.transitions)[book.rating[row], :0:-1])
            edges = np.append(edges, np.minimum(worse[1:], 1))
        given = (stats.norm.ppf(edges) - RHO**0.5 * z[:, None]) / (1 - RHO) ** 0.5
        chances.append(np.diff(stats.norm.cdf(given), prepend=0, append=1))
    values, lgd = np.asarray(book.values), np.asarray(book.lgd)
    today, rows = values[range(len(book)), book.rating], np.arange(len(book))
    dependants, found = np.flatnonzero(book.parent[first] >= 0), []
    for own in itertools.product(*(range(x.shape[1]) for x in chances)):
        mass = stats.norm.pdf(z) @ np.prod([x[:, k] for x, k in zip(chances, own, strict=True)], 0)
        for hits in itertools.product([0, 1], repeat=len(dependants)):
            state, weight = np.array(own), mass
            # Parents stand before their dependants.
            for name, hit in zip(dependants, hits, strict=True):
                q, fall = float(book.contagion[first[name]]), state[owner[book.parent[first[name]]]]
                weight *= q if hit else 1 - q
                state[name] = min(state[name], fall) if hit and fall < 2 else state[name]
            state = state[owner]
            paid = np.asarray(book.cover) * (state[book.guarantor] >= 2)
            lost = lgd * (1 - paid) * np.asarray(book.profile)[rows, np.minimum(state, 1)]
            moved = values[rows, np.minimum(1 - state, -1)]
            found.append((weight, state, np.where(state < 2, today - 1 + lost, today - moved)))
    mass, state, loss = map(np.array, zip(*found, strict=True))
    return Outcomes(mass / mass.sum(), state, loss, np.asarray(book.ead))


def test_a_pd_stress_reaches_ratings_and_curves_alike():
    found = applied(mixed(), pd=2, cover=2)
    np.testing.assert_allclose(found.pd_curve, 2 * np.asarray(mixed().pd_curve))
    np.testing.assert_allclose(found.pd, [0.04, 0.04, 0.1, 0.16, 0.1, 0.18])
    np.testing.assert_allclose(found.cover, [0, 0, 0, 1, 0, 0.8])
    untimed = mixed().replace(times=None, pd_curve=None, profile=None, pd=mixed().pd)
    found = applied(untimed, pd=3, where={"obligor": ["a", "c"]})
    np.testing.assert_allclose(found.pd, [0.06, 0.06, 0.05, 0.24, 0.05, 0.09])


def test_a_downgrade_stays_within_a_matrix_and_leaves_unrated_rows():
    found = applied(mixed(), downgrade=1)
    np.testing.assert_allclose(found.pd_curve[:, -1], [0.1, 0.1, 0.05, 0.08, 0.05, 0.09])
    with pytest.raises(ValueError, match="these rows have only PDs"):
        applied(mixed(), downgrade=1, where={"obligor": "d"})
    other = jc.Transitions([[0.9, 0.07, 0.03], [0.1, 0.7, 0.2]], ["A", "B", "D"])
    second = jc.Portfolio(ead=1.0, rho=RHO, rating=["A", "B"], transitions=other, values=[1, 0.9])
    two = jc.combine(bonds(), second)
    np.testing.assert_allclose(applied(two, downgrade=5).pd, [0.1] * 5 + [0.2] * 2)
    np.testing.assert_allclose(applied(two, downgrade=-5).pd, [0] * 5 + [0.03] * 2)


def test_a_fixed_factor_moves_the_thresholds_of_every_kind_of_row():
    def given(chance):
        return stats.norm.cdf((stats.norm.ppf(chance) + 2 * RHO**0.5) / (1 - RHO) ** 0.5)

    found = applied(mixed(), factors={0: -2.0})
    np.testing.assert_allclose(found.pd_curve, given(mixed().pd_curve))
    worse = np.cumsum(np.asarray(found.transitions)[found.rating[0], :0:-1])
    np.testing.assert_allclose(worse, given(np.cumsum(MATRIX[1, :0:-1])))


def test_a_priced_book_keeps_its_links_and_a_basket_refuses_guarantees():
    links = {"parent": [-1, 0], "contagion": 0.5, "guarantor": [-1, 0], "cover": 0.5}
    book = jc.Portfolio(ead=1.0, rho=RHO, times=[1, 2], pd=0.1, **links)
    dated = one_period(book, np.array([[0.2, 0.3]]))
    assert dated.times is None and dated.parent[1] == dated.guarantor[1] == 0
    with pytest.raises(ValueError, match="leave the guarantees out"):
        jc.nth_to_default_spread(book, 1, [1.0])


def test_a_new_loan_may_name_the_book_s_rows():
    terms = {"ead": 5.0, "pd": 0.1, "rho": RHO, "parent": "lb", "contagion": 0.5}
    found = with_loans(mixed(), jc.Portfolio(**terms, guarantor="d", cover=1))
    assert (found.ids[6], found.parent[6], found.guarantor[6]) == ("new 1", 2, 5)


@pytest.mark.slow
def test_a_stress_test_and_a_guaranteed_new_loan_against_enumeration():
    before = outcomes(mixed()).es(0.95)
    found = jc.stress_test(mixed(), 0.95, jc.Stress(pd=1.5, cover=0.5), **SAMPLED)
    assert_covers(found.before, before, rtol=0.03)
    assert_covers(found.change, outcomes(found.book).es(0.95) - before, rtol=0.1)
    terms = {"ead": 15.0, "pd": 0.08, "lgd": 0.6, "rho": RHO, "obligor": "c"}
    found = jc.loan_effect(mixed(), 0.95, add=jc.Portfolio(**terms, guarantor="d", cover=0.5))
    assert_covers(found.change, outcomes(found.book).es(0.95) - before, rtol=0.05)


@pytest.mark.slow
def test_the_sensitivities_against_enumeration():
    found, book = jc.sensitivities(mixed(), 0.95), mixed()
    law = outcomes(book)
    assert_covers(found.ead, law.tail(0.95) @ law.unit_loss, rtol=0.05)
    nudged = [outcomes(mixed(cover=book.cover + 1e-6 * x)).es(0.95) for x in np.eye(6)[[3, 5]]]
    slopes = (np.array(nudged) - law.es(0.95)) / 1e-6
    np.testing.assert_allclose(found.cover.value[[3, 5]], slopes, rtol=0.05)
    frame = found.to_frame()
    heads = {name: list(frame[frame["input"] == name]["factor"][:2]) for name in frame["input"]}
    assert (heads["values"], heads["pd_curve"]) == (["A", "B"], ["0.5", "1"])


@DEAR
@pytest.mark.slow
def test_the_least_es_is_that_of_the_linear_program():
    law = outcomes(mixed())
    size, total = len(law.mass), law.ead.sum()
    best = optimize.linprog(
        np.concatenate([np.zeros(6), [1], law.mass / 0.05]),
        np.hstack([law.unit_loss, -np.ones((size, 1)), -np.eye(size)]),
        np.zeros(size),
        [[1] * 6 + [0] * (size + 1)],
        [total],
        [(-5, 25)] * 6 + [(None, None)] + [(0, None)] * size,
    )
    found = jc.minimize_es(mixed(), 0.95, lower=-5, upper=25)
    assert outcomes(found.book).es(0.95) == pytest.approx(best.fun, rel=0.01)


@pytest.mark.slow
def test_the_command_breaks_the_es_down_in_every_way(run):  # noqa: F811
    book, law = mixed(), outcomes(mixed())
    result = run(book, f"risk {FLAGS} {SIMULATED} --json --report out.html")
    assert result["expected_loss"] == pytest.approx(law.mass @ law.loss)
    covered = pytest.approx(0.7 * 9.1 + 0.4 * 16.7)
    assert result["guarantees"] == {"guarantors": 1, "rows": 2, "covered": covered}
    (level,) = result["levels"]
    assert_near(level["es"], law.es(0.95))
    by_moves = law.tail(0.95) @ (law.unit_loss * (law.state >= 2)) @ law.ead
    assert_near(level["es_split"]["migration"], by_moves)
    for key, name in (("contagion", "contagion"), ("guarantees", "cover")):
        without, more = (outcomes(mixed(**{name: getattr(book, name) * x})) for x in (0, 1 + 1e-6))
        change = law.mass @ law.loss - without.mass @ without.loss
        assert level[key]["expected_loss"] == pytest.approx(change)
        assert_near(level[key]["es"], (more.es(0.95) - law.es(0.95)) / 1e-6)
    assert [x["id"] for x in level["guarantees"]["guarantors"]] == ["a"]
    assert f"{level['guarantees']['es']['value']:.4f}" in page()
    # By the middle of the year no rating has moved, and a guarantor that falls later still pays.
    early = outcomes(mixed(profile=np.asarray(book.profile) * [1, 0]))
    paid = np.asarray(book.cover) * (early.state[:, book.guarantor] > 0)
    lost = (early.state == 0) * (np.asarray(book.values)[:, 1] - 1 + 0.6 * (1 - paid))
    assert level["horizons"][0]["expected_loss"] == pytest.approx(early.mass @ lost @ early.ead)
