"""Guarantees, one tape with rows of several kinds, and several tapes."""

import io
import shlex

import jax
import numpy as np
import pandas
import pytest

import jaxcredit as jc
from jaxcredit.cli.main import main
from jaxcredit.io.output import write_book, write_transitions
from tests.cli.test_book_flags import read
from tests.io.saving import CONTAINERS, QUIET, contained
from tests.io.test_features import BASE, CURVES, MATRIX, PD, assert_holds

pytestmark = QUIET


def tape(**columns):
    rows = len(columns["id"])
    return {"ead": [10.0] * rows, "lgd": [0.5] * rows, "rho": [0.2] * rows} | columns


BONDS = tape(id=["b1", "b2"], obligor=["a", "b"], rating=["A", "B"])
BONDS |= {"value_A": [1.1, 1.2], "value_B": [0.9, 1.0]}
LOANS = tape(id=["l1", "l2", "l3"], obligor=["a", "c", "d"], pd=[0.01, 0.19, 0.04])
LOANS |= {"parent": [None, "b2", None], "contagion": [None, 0.4, None]}
LOANS |= {"guarantor": [None, None, "c"], "cover": [None, None, 0.8]}
HEDGES = tape(id=["h1"], obligor=["d"], pd=[0.04], ead=[-5.0])
TERM = tape(id=["t1"], obligor=["c"], pd_1=[0.19], profile_1=[0.5])
TERM |= {"pd_0.5": [0.15], "profile_0.5": [1.0]}
TAPES = {
    "bonds": (BONDS, {"transitions": MATRIX}),
    "loans": (LOANS, {"contagion": True, "guarantees": True}),
    "hedges": (HEDGES, {"shorts": True}),
    "term": (TERM, {"times": [0.5, 1]}),
}
FLAGS = "--transitions matrix.csv --contagion --guarantees --shorts --times 0.5,1"
A, D = 1 - 0.99**0.5, 1 - 0.96**0.5
WHOLE = {
    "ead": [10] * 5 + [-5, 10],
    "rating": [0, 1, 0, -1, -1, -1, -1],
    "values": [[1.1, 0.9], [1.2, 1]] + [[1, 1]] * 5,
    "pd_curve": np.transpose(
        [[A, 1 - 0.9**0.5, A, 0.15, D, D, 0.15], [0.01, 0.1, 0.01, 0.19, 0.04, 0.04, 0.19]]
    ),
    "profile": [[1, 1]] * 6 + [[1, 0.5]],
    "parent": [-1, -1, -1, 1, -1, -1, 1],
    "contagion": [0, 0, 0, 0.4, 0, 0, 0.4],
    "guarantor": [-1, -1, -1, -1, 3, -1, -1],
    "cover": [0, 0, 0, 0, 0.8, 0, 0],
}


def one_tape(names=TAPES):
    frame = pandas.concat([pandas.DataFrame(TAPES[name][0]) for name in names])
    columns = {x: [None if pandas.isna(cell) else cell for cell in frame[x]] for x in frame}
    return columns, {k: x for name in names for k, x in TAPES[name][1].items()}


def assert_same(found, wanted):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12)
    for name in ("rating", "parent", "guarantor", "ids"):
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, columns in ({k: x for k, (x, _) in TAPES.items()} | {"matrix": MATRIX}).items():
        contained(columns, "csv", tmp_path, name)
    return tmp_path


@pytest.mark.parametrize("container", CONTAINERS)
def test_one_tape_with_every_kind_of_row(container, tmp_path):
    columns, arguments = one_tape()
    assert_holds(jc.read_portfolio(contained(columns, container, tmp_path), **arguments), WHOLE)


@pytest.mark.parametrize("names", [["bonds", "loans"], ["hedges", "term"], list(TAPES)])
def test_one_tape_is_its_parts_combined_and_is_written_back(names, tmp_path):
    columns, arguments = one_tape(names)
    book = jc.combine(*(jc.read_portfolio(TAPES[x][0], **TAPES[x][1]) for x in names))
    assert_same(jc.read_portfolio(columns, **arguments), book)
    write_book(text := io.StringIO(), book)
    (path := tmp_path / "book.csv").write_text(text.getvalue())
    assert_same(jc.read_portfolio(path, **arguments), book)


def test_a_book_of_two_matrices_is_written_back(tmp_path):
    other = MATRIX | {"A": [80, 10], "B": [19, 80]}
    second = BONDS | {"id": ["c1", "c2"], "obligor": ["e", "f"]}
    parts = [jc.read_portfolio(x, transitions=y) for x, y in [(BONDS, MATRIX), (second, other)]]
    book = jc.combine(*parts)
    with open(tmp_path / "book.csv", "w") as file, open(tmp_path / "matrix.csv", "w") as matrix:
        write_book(file, book)
        write_transitions(matrix, book.transitions)
    assert_same(jc.read_portfolio(tmp_path / "book.csv", transitions=tmp_path / "matrix.csv"), book)


def test_a_mixed_tape_may_leave_out_what_is_not_of_a_row_s_kind():
    rows = tape(id=list("wxyz"), rating=["A", "B", "NR", ""], pd=[None, 0.1, 0.19, None])
    rows |= {"coupon": [0.05, None, 0.07, None], "frequency": [1, None, None, None]}
    rows |= {"maturity": ["2029-01-01", "", "2027-01-01", "-"], "repayment": ["", "", "level", ""]}
    rows |= {"hazard": [None, None, None, 0.1], "EIR": [None, None, 0.21, None]}
    given = {"transitions": MATRIX, "curves": CURVES, "times": [0.5, 1], "as_of": "2026-01-01"}
    expected = {
        "rating": [0, 1, -1, -1],
        "values": [[1.05, 0.05 + 0.05 / 1.1 + 1.05 / 1.21]] + [[1, 1]] * 3,
        "pd": [0.01, 0.1, 0.19, 1 - np.exp(-0.1)],
        "maturity": [3, np.inf, 1, np.inf],
        "profile": [[1, 1], [1, 1], [1, 0.5], [1, 1]],
        "discount": [[1, 1], [1, 1], [1 / 1.1, 1 / 1.21], [1, 1]],
    }
    assert_holds(jc.read_portfolio(rows, **given), expected)


def test_without_values_the_rated_rows_take_the_matrix_s_curves():
    rows = BASE | {"rating": ["A", "", "B"]}
    book = jc.read_portfolio(rows, transitions=MATRIX, times=[1, 2], fill={"pd": 0.1})
    assert_holds(book, {"pd_curve": [[0.01, 0.028], [0.1, 0.19], [0.1, 0.181]]})
    assert book.rating is None and book.filled["pd"].rows == 1


def test_guarantees_have_units_and_can_be_filled():
    rows = BASE | PD | {"Guaranteed by": ["", "X", "x"]}
    book = jc.read_portfolio(rows | {"Cover (%)": [None, 80, 100]}, guarantees=True)
    assert_holds(book, {"guarantor": [-1, 0, 0], "cover": [0, 0.8, 1]})
    assert_holds(jc.read_portfolio(rows, guarantees=True, fill={"cover": 1}), {"cover": [0, 1, 1]})


BACKED = {"guarantor": ["", "x", "x"], "cover": [0, 0.5, 1]}


@pytest.mark.parametrize(
    ("columns", "guarantees", "words"),
    [
        (BACKED, False, "'guarantor' would lower the loss.* guarantees=True"),
        ({}, True, "no column 'guarantor'"),
        ({"guarantor": ["", "x", "x"]}, True, "no column 'cover'.* fill={'cover': 1}"),
        (BACKED | {"cover": [0, 50, 100]}, True, "cover is 50 in row 2, as if in percent"),
        (BACKED | {"cover": [0.5] * 3}, True, "row 1, which has no guarantor"),
        (BACKED | {"guarantor": ["", "y", "x"]}, True, "form a cycle, row 2"),
        (BACKED | {"Guaranteed amount": [0, 5, 5]}, True, "'Guaranteed amount' would lower"),
    ],
)
def test_a_guarantee_that_could_be_misread_is_refused(columns, guarantees, words):
    with pytest.raises(ValueError, match=words):
        jc.read_portfolio(BASE | PD | columns, guarantees=guarantees)


@pytest.mark.parametrize(
    ("name", "row", "cell", "words"),
    [
        ("pd", 4, None, "pd is empty in row 5"),
        ("pd", 0, 0.02, "pd is 0.02 in row 1, and the row's rating or curve gives another"),
        ("pd", 2, 0.02, "the obligor 'a' has the PD 0.01 in row 1 and 0.02 in row 3"),
        ("pd_0.5", 6, None, "pd_0.5 is empty in row 7"),
        ("value_A", 0, None, "value_A is empty in row 1"),
        ("rating", 0, "Z", "rating 'Z' in row 1"),
    ],
)
def test_a_gap_or_a_contradiction_in_a_mixed_tape_is_refused(name, row, cell, words):
    columns, arguments = one_tape()
    columns[name][row] = cell
    with pytest.raises(ValueError, match=words):
        jc.read_portfolio(columns, **arguments)


def test_each_flag_serves_the_tapes_that_have_its_columns(folder):
    contained({"Saldo" if x == "ead" else x: y for x, y in HEDGES.items()}, "csv", folder, "hedges")
    book, reading = read(f"{FLAGS} bonds.csv loans.csv hedges.csv term.csv --column ead=Saldo")
    assert_holds(book, WHOLE)
    assert not reading.doubts


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("loans.csv --contagion hedges.csv --shorts --guarantees", "parent 'b2' of row 2"),
        ("bonds.csv loans.csv --transitions matrix.csv --contagion", "--guarantees"),
        ("hedges.csv term.csv --shorts --times 0.5,1 --contagion", "no tape has a column parent"),
        ("hedges.csv term.csv --shorts --times 1 --label desk", "'profile_0.5' would not"),
        ("hedges.csv term.csv --shorts --times 0.5,1 --label desk", "no tape has a column 'desk'"),
        ("hedges.csv hedges.csv --shorts", "both have the id 'h1'"),
        ("bonds.csv hedges.csv --shorts --transitions matrix.csv --times 2", "horizon of bonds"),
    ],
)
def test_the_command_refuses_at_once(words, message, folder, capsys):
    assert main(["risk", *shlex.split(words)]) == 2
    assert message in capsys.readouterr().err


def test_the_mixed_example_has_every_kind_of_row():
    kinds = "short rows, rating migration, default times, contagion, guarantees"
    assert repr(jc.read_example("mixed")) == f"Portfolio(480 rows, 8 factors, {kinds})"
