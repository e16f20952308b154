"""A loan bears default up to its maturity, and a matrix covers its own period."""

import itertools
import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxcredit as jc
from jaxcredit.api.decisions.loans import with_loans
from jaxcredit.cli.main import main
from tests.faults.inputs import FILES, expected_loss
from tests.truth import Law

FIVE_YEARS = np.array([[80, 14, 5, 1], [12, 66, 14, 8], [3, 17, 58, 22]]) / 100
GRADED = {"ead": [1000, 2000, 500], "lgd": 0.5, "rho": 0.2, "rating": ["A", "BB", "B"]}


def test_a_five_year_matrix_gives_its_own_pds_at_five_years():
    moves = jc.Transitions(FIVE_YEARS, ["A", "BB", "B", "D"], period=5)
    book = jc.Portfolio(**GRADED, transitions=moves, times=[5])
    assert expected_loss(book) == pytest.approx(140)
    twice = np.linalg.matrix_power(moves.matrix, 2)[:-1, -1]
    np.testing.assert_allclose(jax.jit(lambda x: x.pd_curve(10))(moves), twice)
    assert (moves.over(10).period, moves.over(10).over(0.5).period) == (10, 5)


def test_a_books_times_are_years_whatever_the_matrix_covers():
    yearly = jc.Transitions([[0.81, 0.19]], ["A", "D"])
    for moves in (yearly, yearly.over(0.5), jc.Transitions([[0.9, 0.1]], ["A", "D"], period=0.5)):
        book = jc.Portfolio(ead=1.0, rho=0.2, rating="A", transitions=moves, times=[0.5, 1])
        np.testing.assert_allclose(book.pd_curve, [[0.1, 0.19]])
    np.testing.assert_allclose(moves.generator(), yearly.generator())
    np.testing.assert_allclose(moves.over(1, "weighted"), yearly)


@pytest.mark.parametrize("period", [0, -1, np.nan, [1, 2]])
def test_a_period_is_one_number_above_zero(period):
    with pytest.raises(ValueError, match="period"):
        jc.Transitions(FIVE_YEARS, period=period)


TERM = {
    "ead": [10.0, 20.0, 7.0, 13.0, 5.0, 4.0],
    "lgd": [0.5, 1.0, 1.0, 1.0, 1.0, 0.25],
    "rho": 0.3,
    "obligor": ["a", "a", "a", "b", "c", "c"],
    "times": [1, 2],
    "pd_curve": [[0.1, 0.3]] * 3 + [[0.2, 0.25]] + [[0.05, 0.2]] * 2,
    "maturity": [0.25, 1.5, 7.0, 0.5, 1.0, 1.75],
    "discount": [1.0, 0.5],
}
MOVES = jc.Transitions([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2]], ["A", "B", "D"], period=2)
BONDS = {
    "ead": [10.0, 20.0, 30.0, 40.0, 8.0],
    "lgd": 0.5,
    "rho": 0.3,
    "obligor": ["a", "a", "a", "b", "c"],
    "rating": ["A", "A", "A", "B", "B"],
    "transitions": MOVES,
    "values": [[1.0, 1.0], [1.1, 1.1], [1.1, 0.9], [1.0, 1.0], [1.25, 1.0]],
    "maturity": [0.5, 1.5, 5.0, 1.0, 3.0],
}


def term_loss(terms, row, u):
    """A loan's loss at the quantile u of its borrower's latent variable."""
    hazard = -np.log1p(-np.append(0, terms["pd_curve"][row]))
    time = np.interp(-np.log1p(-u), hazard, [0, *terms["times"]], right=np.inf)
    if time > min(terms["maturity"][row], terms["times"][-1]):
        return 0.0
    period = np.searchsorted(terms["times"], time)
    return terms["ead"][row] * terms["lgd"][row] * terms["discount"][period]


def bond_loss(terms, row, u):
    rating, values = "AB".index(terms["rating"][row]), terms["values"][row]
    _, to_b, pd = np.asarray(MOVES)[rating]
    if u > pd:
        return terms["ead"][row] * (values[rating] - values[int(u < pd + to_b)])
    time = 2 * np.log1p(-u) / np.log1p(-pd)
    return terms["ead"][row] * (values[rating] - 0.5) * (time < terms["maturity"][row])


def enumerated(terms, loss, factor=None):
    """The law of the loss, from where each borrower's losses jump. Fixes the factor if given."""
    z = np.linspace(-8, 8, 161) if factor is None else np.array([factor])
    borrowers = []
    for name in "abc":

        def losses(u, name=name):
            return tuple(loss(terms, i, u) * (x == name) for i, x in enumerate(terms["obligor"]))

        edges = [1e-15]
        while losses(low := edges[-1]) != losses(high := 1 - 1e-15):
            for _ in range(60):
                middle = (low + high) / 2
                low, high = (middle, high) if losses(middle) == losses(low) else (low, middle)
            edges.append(high)
        below = stats.norm.cdf(stats.norm.ppf([*edges, 1])[:, None], 0.3**0.5 * z, 0.7**0.5)
        borrowers.append(list(zip(np.diff(below, axis=0), map(losses, edges), strict=True)))
    states = [list(zip(*x, strict=True)) for x in itertools.product(*borrowers)]
    mass = np.array([np.average(np.prod(p, 0), weights=stats.norm.pdf(z)) for p, _ in states])
    by_row = np.array([np.sum(x, 0) for _, x in states])
    order = np.argsort(total := by_row.sum(1).round(10), kind="stable")
    return Law(total[order], mass[order], by_row[order])


def mean_of(terms, loss, factor=None):
    law = enumerated(terms, loss, factor)
    return law[0] @ law[1]


def test_short_loans_bear_their_part_of_a_period():
    book = jc.read_portfolio(FILES / "short-loans.csv", times=[1, 2])
    assert expected_loss(book) == pytest.approx(77.91, abs=0.005)
    assert expected_loss(book) == pytest.approx(500 * (3 - 0.95 ** (1 / 12) * 1.95 - 0.95**2))


@pytest.mark.parametrize(("terms", "loss"), [(TERM, term_loss), (BONDS, bond_loss)])
def test_the_whole_law_is_that_of_one_default_time_for_each_borrower(terms, loss):
    book, (amounts, mass, by_row) = jc.Portfolio(**terms), enumerated(terms, loss)
    assert expected_loss(book) == pytest.approx(amounts @ mass, rel=1e-9)
    thresholds = np.array([0.4, 5.4, 13.4, 25.4, 35.4])
    tails, true = jc.tail_probability(book, thresholds), (amounts > thresholds[:, None]) @ mass
    assert (np.abs(tails.value - true) <= 4 * tails.error).all()
    exact = jc.tail_probability(book, thresholds, method=jc.Exact())
    np.testing.assert_allclose(exact.value, true, rtol=1e-7)
    shares, beyond = jc.es_contributions(book, loss=13.4), mass * (amounts > 13.4)
    assert (np.abs(shares.value - beyond @ by_row / beyond.sum()) <= 4 * shares.error).all()


def test_a_loan_that_defaults_loses_its_whole_balance():
    loan = jc.Portfolio(ead=100.0, pd=0.19, rho=0.2, times=[1], maturity=0.5)
    np.testing.assert_allclose(jc.tail_probability(loan, [1.0, 99.0]).value, 0.1, rtol=1e-2)


def test_nearer_horizons_copies_and_stresses_keep_the_maturities():
    book, curve = jc.Portfolio(**TERM), np.array(TERM["pd_curve"])
    capped = TERM | {"maturity": np.minimum(TERM["maturity"], 1.6)}
    assert expected_loss(book.until(1.6)) == pytest.approx(mean_of(capped, term_loss))
    assert expected_loss(book.replace(maturity=capped["maturity"])) == pytest.approx(
        mean_of(capped, term_loss)
    )
    assert expected_loss(book.replace(profile=2 * book.profile)) == pytest.approx(
        2 * mean_of(TERM, term_loss)
    )
    assert expected_loss(jc.Stress(pd=2).apply(book)) == pytest.approx(
        mean_of(TERM | {"pd_curve": 2 * curve}, term_loss)
    )
    assert book.replace(profile=None).maturity is None
    assert jax.jit(lambda x: jc.expected_loss(x.until(1.6)).value)(book) == pytest.approx(
        mean_of(capped, term_loss)
    )


def test_a_stressed_bond_keeps_its_maturity_and_the_matrix_its_period():
    terms = {"rating": "A", "transitions": MOVES, "values": 1.0, "maturity": 0.5}
    stressed = jc.Stress(pd=2).apply(jc.Portfolio(ead=1.0, rho=0.2, **terms))
    assert expected_loss(stressed) == pytest.approx(1 - 0.9**0.25)


def test_a_new_maturity_or_new_times_keep_the_repayment():
    loan = jc.Portfolio(ead=1.0, pd=0.1, rho=0.2, times=[1, 2], maturity=2, repayment="level")
    assert loan.replace(maturity=4).profile.tolist() == [[1, 0.75]]
    assert loan.replace(times=[0.5, 1]).profile.tolist() == [[1, 0.75]]


def test_a_profile_ends_at_the_maturity_beside_it():
    loan = jc.Portfolio(ead=1.0, pd=0.1, rho=0.2, times=[1, 2, 3], profile=2, maturity=[1, 1.5])
    assert expected_loss(loan) == pytest.approx(2 * (0.1 + 1 - 0.9**1.5))


@pytest.mark.parametrize("name", ["maturity", "pd_curve"])
def test_gradients_agree_with_differences_of_the_enumerated_mean(name):
    terms = TERM | {"maturity": [0.25, 1.5, 7.0, 0.5, 0.9, 1.75]}
    book, given = jc.Portfolio(**terms), np.array(terms[name])
    step = 1e-5 * given**2
    high, low = (mean_of(terms | {name: given + x}, term_loss) for x in (step, -step))
    by_leaf = getattr(jax.grad(lambda x: jc.expected_loss(x).value)(book), name)
    slope = jax.jit(jax.grad(lambda x: jc.expected_loss(book.replace(**{name: x})).value))(given)
    np.testing.assert_allclose([np.sum(x * step) for x in (by_leaf, slope)], (high - low) / 2, 1e-6)


def test_a_maturity_inside_a_period_is_one_more_time_under_a_random_lgd_too():
    terms = {"ead": [5.0, 3.0], "pd": 0.1, "lgd": 0.4, "lgd_std": 0.2, "rho": 0.3}
    terms |= {"obligor": "a", "maturity": [0.5, 3]}
    model = jc.Gaussian(lgd=jc.BetaLGD(slope=-0.5))
    cut, fine = (jc.Portfolio(**terms, times=times) for times in ([1], [0.5, 1]))
    assert expected_loss(cut, model=model) == pytest.approx(expected_loss(fine, model=model))


def test_maturities_at_the_ends_of_periods_cost_no_further_outcome():
    book = jc.Portfolio(**TERM | {"maturity": [1, 2, 7, 0.1 * 3 / 0.3, 2, np.inf]})
    assert book._structure.cuts is None


@pytest.mark.parametrize(
    ("columns", "cells", "beyond", "words"),
    [
        ("maturity", "10", 100, "An exposure of 100.0000 runs on past year 3"),
        ("maturity,repayment", "10,level", 70, "An exposure of 70.0000 runs on past year 3"),
        ("maturity", "3", 0, "the lifetime expected loss"),
        ("count", "1", None, "no loss after year 3 is counted"),
    ],
)
def test_the_command_says_how_much_exposure_runs_on(
    columns, cells, beyond, words, tmp_path, capsys
):
    path = tmp_path / "loan.csv"
    path.write_text(f"ead,pd,lgd,rho,{columns}\n100,0.02,0.5,0.2,{cells}\n")
    main(["risk", str(path), "--times", "1,2,3", "--json"])
    assert json.loads(capsys.readouterr().out)["levels"][0]["horizons"][-1]["exposure_beyond"] == (
        pytest.approx(beyond)
    )
    main(["risk", str(path), "--times", "1,2,3"])
    printed = " ".join(capsys.readouterr().out.split())
    assert words in printed and "to year 3" in printed and ("lifetime" in printed) == (beyond == 0)


@pytest.mark.parametrize(("terms", "loss"), [(TERM, term_loss), (BONDS, bond_loss)])
def test_a_fixed_factor_gives_the_conditional_pd_up_to_maturity(terms, loss):
    stressed = jc.Stress(factors={0: -2.5}).apply(jc.Portfolio(**terms))
    assert expected_loss(stressed) == pytest.approx(mean_of(terms, loss, factor=-2.5))


def test_a_new_loan_brings_its_maturity():
    terms = {"ead": 100.0, "pd": 0.19, "rho": 0.2, "times": [1]}
    short = jc.Portfolio(**terms, maturity=0.5)
    long = jc.Portfolio(**terms | {"ead": 1.0}, profile=100, units={"profile": "fraction"})
    for book, new in ((short, long), (long, short)):
        assert expected_loss(with_loans(book, new)) == pytest.approx(10 + 19)
