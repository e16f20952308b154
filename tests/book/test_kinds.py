"""The arguments for shorts, migration, default times and contagion."""

import jax
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcredit as jc

MOVES = jc.Transitions([[0.9, 0.09, 0.01], [0.1, 0.8, 0.1]], ["A", "B", "D"])
BASE = {"ead": [1.0, 2.0, 3.0], "rho": 0.2, "ids": ["x", "y", "z"]}
BONDS = {"rating": ["B", "A", "b"], "transitions": MOVES, "values": [1.05, 0.9]}
TERM = {"times": [1, 2], "pd_curve": [0.01, 0.03]}
GROUP = {"pd": 0.01, "contagion": 0.5}
BACKED = {"pd": 0.01, "cover": 0.5}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "pd is missing"),
        ({"pd": 0.01, "ead": [1, -2, 3]}, r"ead is -2 in row 2 \(id 'y'\).*shorts=True"),
        (BONDS | {"pd": 0.01}, "pd and transitions both set the PDs"),
        (BONDS | {"transitions": None}, "rating and transitions go together"),
        (BONDS | {"transitions": np.eye(3)}, "give Transitions"),
        (BONDS | {"values": None}, "transitions needs values"),
        (BONDS | {"values": [1.05, 0.9, 0.4]}, "2 columns, and none for default"),
        (BONDS | {"values": [105.0, 90.0]}, "a price of 102 is 1.02"),
        (BONDS | {"values": np.ones((2, 2))}, "values has length 2 but ead has length 3"),
        (BONDS | {"rating": ["A", "C", "A"]}, "rating 'C' in row 2.*use one of 'A', 'B'"),
        (BONDS | {"rating": ["A", "A", "D"]}, "row 3.*has defaulted"),
        (BONDS | {"rating": [0, 1, 2]}, "from 0 to 1"),
        (BONDS | {"obligor": ["p", "p", "q"]}, "rating differs between row 1"),
        (BONDS | {"times": [2]}, "values are for rating migration over one period"),
        (TERM | {"times": None}, "pd_curve needs times"),
        (TERM | {"times": [2, 1]}, "in rising order"),
        (TERM | {"times": [0, 1]}, "above 0"),
        (TERM | {"pd_curve": [0.03, 0.01]}, "give cumulative PDs"),
        (TERM | {"pd_curve": [1.0, 3.0]}, "1.5% is 0.015"),
        (TERM | {"pd_curve": [0.01, 0.02, 0.03]}, "rows by times, with 2 columns"),
        (TERM | {"hazard": 0.1}, "pd_curve and hazard both set"),
        (TERM | {"profile": [1, -1]}, "profile is -1"),
        (TERM | {"profile": [1, 1], "maturity": 2, "repayment": "level"}, "give one of them"),
        (TERM | {"maturity": 2, "repayment": "annuity"}, "give 'bullet' or 'level'"),
        (TERM | {"discount": [96, 92]}, "give discount factors"),
        ({"pd": 0.01, "parent": [None, "x", "x"]}, "parent and contagion go together"),
        (
            GROUP | {"parent": ["y", "x", None]},
            r"cycle, row 1 \(id 'x'\) -> row 2 \(id 'y'\) -> row 1",
        ),
        (GROUP | {"parent": [None, "y", None]}, r"cycle, row 2 \(id 'y'\) -> row 2"),
        (GROUP | {"parent": [None, "x", None], "obligor": ["p", "p", "q"]}, "cycle, row 1"),
        (
            GROUP | {"parent": [None, None, "x"], "ids": ["x", "x", "z"]},
            "ids has 'x' in rows 1 and 2",
        ),
        (GROUP | {"parent": [None, "x", None], "count": 2}, "a parent is one obligor"),
        (GROUP | {"parent": [None, "x", None], "contagion": 50}, "50% is 0.5"),
        ({"pd": 0.01, "guarantor": [None, "x", "x"]}, "guarantor and cover go together"),
        (BACKED | {"guarantor": [None, "x", "x"], "cover": 80}, "80% is 0.8"),
        (BACKED | {"guarantor": [None, "y", None]}, r"cycle, row 2 \(id 'y'\) -> row 2"),
        (BACKED | {"guarantor": [None, "x", None], "count": 2}, "a guarantor is one obligor"),
        (
            GROUP | BACKED | {"parent": ["y", None, "x"], "guarantor": [None, "z", None]},
            "parents and guarantors form a cycle, row 1 .* -> row 2 .* -> row 3 .* -> row 1",
        ),
        (BONDS | {"rating": ["A", "", "B"]}, "or give the row a pd"),
        (BONDS | {"rating": ["A", "", "B"], "pd": [0.02, 0.3, 0.1]}, "row 1 .* has 0.02, and its"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.Portfolio(**BASE | arguments)


@pytest.mark.parametrize("kind", [BONDS, TERM, GROUP | {"parent": ["z", "", None]}])
def test_a_copy_keeps_the_kind(kind):
    book = jc.Portfolio(**BASE | kind)
    for copy in (book.replace(), jax.tree.map(lambda x: x, book)):
        assert jax.tree.structure(copy) == jax.tree.structure(book)
        np.testing.assert_array_equal(copy.pd, book.pd)


def test_ratings_and_values_go_by_name():
    values = pandas.DataFrame({"B": [0.9, 0.8, 0.7], "A": [1.1, 1.2, 1.3]})
    book = jc.Portfolio(**BASE | BONDS | {"values": values})
    assert book.labels["rating"] == ("B", "A", "B") and book.pd.tolist() == [0.1, 0.01, 0.1]
    np.testing.assert_array_equal(book.values, values[["A", "B"]])


def test_a_parent_goes_by_id_by_obligor_or_by_position():
    numbered = {"ids": [7, 8, 9], "parent": [np.nan, 9.0, np.nan]}
    by_obligor = {"obligor": ["p", "q", "r"], "parent": ["", "r", ""]}
    for way in (
        numbered,
        by_obligor,
        {"parent": [-1, 2, -1]},
        {"ids": None, "parent": [None, 2, None]},
    ):
        assert jc.Portfolio(**BASE | GROUP | way).replace().parent.tolist() == [-1, 2, -1]


@given(st.floats(0, 2), st.floats(0.01, 3))
def test_a_flat_hazard_is_flat_to_any_horizon(hazard, time):
    book = jc.Portfolio(**BASE, times=[0.5, 1, 3], hazard=hazard, units={"hazard": "fraction"})
    np.testing.assert_allclose(
        book.until(time).pd, -np.expm1(-hazard * time), rtol=1e-9, atol=1e-300
    )
    yearly = jc.Portfolio(**BASE, times=book.times, pd=book.until(1).pd)
    np.testing.assert_allclose(yearly.pd_curve, book.pd_curve, rtol=1e-9, atol=1e-300)


def test_a_curve_from_a_matrix_and_profiles_from_maturities():
    terms = {"maturity": [4, 2, 2.5], "repayment": ["level", "bullet", "bullet"]}
    book = jc.Portfolio(**BASE | BONDS | {"values": None}, times=[1, 2, 3], **terms)
    np.testing.assert_allclose(
        book.pd_curve[:, 1], np.linalg.matrix_power(MOVES.matrix, 2)[[1, 0, 1], 2]
    )
    np.testing.assert_allclose(book.profile, [[1, 0.75, 0.5], [1, 1, 0], [1, 1, 1]])
    assert book.until(2).times == (1, 2) and book.until(2).profile.shape == (3, 2)
    with pytest.raises(ValueError, match="up to the book's last, 3"):
        book.until(4)
