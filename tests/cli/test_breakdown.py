"""The commands and the report on books with shorts, migration, default times and contagion."""

import argparse
import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxcredit as jc
from jaxcredit.cli.inputs import Inputs
from jaxcredit.cli.main import main
from jaxcredit.cli.optimize import _limits
from jaxcredit.io.output import whole_file, write_book, write_transitions
from jaxcredit.report.breakdown import nearer_horizons
from tests.api.decisions.kinds import (
    CONTAGION,
    MOVES,
    SIDES,
    TIMES,
    bonds,
    groups,
    hedged,
    outcomes,
    term,
)
from tests.books import EAD, LGD, PD, RHO
from tests.cli.test_decisions import assert_near
from tests.report.test_report import Page

SIMULATED = "--method monte-carlo --samples 1e5"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(book, words, code=0):
        with whole_file(Path("book.csv")) as file:
            write_book(file, book)
        with whole_file(Path("matrix.csv")) as file:
            write_transitions(file, MOVES)
        name, *flags = shlex.split(words)
        assert main([name, "book.csv", "--level", "0.95", *flags]) == code
        printed = capsys.readouterr()
        return (
            printed.err if code else json.loads(printed.out) if "--json" in flags else printed.out
        )

    return command


def page():
    return Page(Path("out.html").read_text(encoding="utf-8")).words


@pytest.mark.slow
def test_the_es_is_split_into_default_and_migration(run):
    law, flags = outcomes(bonds()), f"risk --transitions matrix.csv {SIMULATED}"
    (level,) = run(bonds(), f"{flags} --json --report out.html")["levels"]
    split, by_default = level["es_split"], law.tail(0.95) @ (law.unit_loss * (law.state == 3))
    assert_near(split["default"], by_default @ law.ead)
    assert_near(split["migration"], law.es(0.95) - by_default @ law.ead)
    assert sum(x["value"] for x in split.values()) == pytest.approx(level["es"]["value"])
    shown = f"{split['migration']['value']:.4f}"
    assert shown in page() and shown in run(bonds(), flags)


@pytest.mark.slow
def test_the_measures_by_horizon(run):
    (level,) = run(term(), f"risk --times 0.5,1,3 {SIMULATED} --capital es --json")["levels"]
    assert [x["time"] for x in level["horizons"]] == TIMES
    for found in level["horizons"]:
        law = outcomes(term().until(found["time"]))
        assert found["expected_loss"] == pytest.approx(law.mass @ law.loss)
        assert_near(found["es"], law.es(0.95))
        assert_near(found["economic_capital"], law.es(0.95) - law.mass @ law.loss)


def test_twenty_quarters_are_shown_by_year():
    book = term(times=np.arange(1, 21) / 4, pd_curve=None, profile=None, hazard=0.02)
    assert list(nearer_horizons(book)) == [1, 2, 3, 4]
    assert nearer_horizons(term().until(0.5)) == {}


@pytest.mark.slow
def test_a_parent_s_line_has_the_loss_that_it_causes(run):
    (level,) = run(groups(), f"risk --contagion {SIMULATED} --json --report out.html")["levels"]
    found, law = level["contagion"], outcomes(groups())
    assert {x["id"]: x["dependants"] for x in found["parents"]} == {"a": 2, "b": 1}
    for parent in found["parents"]:
        own = groups().parent == parent["row"] - 1
        without = outcomes(groups(contagion=CONTAGION * ~own))
        assert parent["expected_loss"] == pytest.approx((law.mass - without.mass) @ law.loss)
        nudged = outcomes(groups(contagion=CONTAGION * (1 + 1e-6 * own)))
        assert_near(parent["es"], (nudged.es(0.95) - law.es(0.95)) / 1e-6)
        assert page().count(f"{parent['es']['value']:.4f}") == 2
    assert found["es"]["value"] == pytest.approx(sum(x["es"]["value"] for x in found["parents"]))


@pytest.mark.slow
def test_a_book_that_only_gains_has_digits_a_curve_and_no_shares(run):
    book = hedged(ead=-EAD[:5], pd=0.7)
    (level,) = run(book, f"risk --shorts {SIMULATED} --json --report out.html")["levels"]
    assert_near(level["es"], outcomes(book).es(0.95))
    assert level["es"]["value"] < 0 and f"{level['es']['value']:.4f}" in page()
    assert "100.0%" not in run(book.replace(sector="s"), f"risk --shorts {SIMULATED} --by sector")


@pytest.mark.slow
@pytest.mark.parametrize("book", [hedged, term])
def test_the_ladder_takes_what_the_basel_formula_can(book):
    ladder = jc.concentration_ladder(book(), 0.99, method=jc.MonteCarlo(100_000))
    long = EAD[:5] * (SIDES > 0 if book is hedged else 1)
    edges = (stats.norm.ppf(PD) + RHO**0.5 * stats.norm.ppf(0.99)) / (1 - RHO) ** 0.5
    assert list(ladder) == ["basel", "one_factor", "granular", "defaults", "book"]
    assert ladder["granular"].value == pytest.approx(long @ (LGD * stats.norm.cdf(edges))[:5])
    for name, own in (("defaults", hedged(ead=long)), ("book", book())):
        law = outcomes(own)
        assert law.var(0.988) - 1e-9 <= ladder[name].value <= law.var(0.992) + 1e-9


@pytest.mark.slow
def test_a_downgraded_book_and_its_matrix_read_back(run):
    flags = f"stress --transitions matrix.csv {SIMULATED} --downgrade 1 --where id=c --output o.csv"
    assert "add --output-transitions" in run(bonds(), flags, code=2)
    found = run(bonds(), f"{flags} --output-transitions m.csv --json")
    law = outcomes(jc.read_portfolio("o.csv", transitions="m.csv"))
    assert found["scenario"] == {"downgrade": 1, "where": {"id": ["c"]}}
    assert found["after"]["expected_loss"] == pytest.approx(law.mass @ law.loss)
    assert_near(found["levels"][0]["es"]["after"], law.es(0.95))


def limits(lower=None, upper=None):
    inputs = Inputs(hedged(), {}, {}, [], [])
    found = _limits(argparse.Namespace(lower=lower, upper=upper), inputs)
    return found["lower"], found["upper"], inputs.warnings


def test_a_limit_in_percent_is_on_a_short_row_s_size():
    today = SIDES * EAD[:5]
    lower, upper, warnings = limits("50%", "150%")
    np.testing.assert_allclose([lower, upper], np.sort([today / 2, 1.5 * today], axis=0))
    assert not warnings and "(2) are closed" in limits()[2][0]
    np.testing.assert_allclose(limits("-20", "150%")[0], [-20, 1.5 * today[1], -20, -20, -20])
    with pytest.raises(ValueError, match="give --upper in percent too"):
        limits("50%")
