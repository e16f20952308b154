"""The arguments of a book whose names can change their rating."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcredit.book import columns
from jaxcredit.book.checks import Rule
from jaxcredit.book.rating_scale import default_names, find_rating
from jaxcredit.book.transitions import Transitions

# No bond is worth so many times its face, so a larger value is a price for each 100.
_MOST_VALUE = 20.0
VALUES = Rule(
    "values",
    lambda x: abs(x) < _MOST_VALUE,
    "give the value at the horizon for each unit of ead (a price of 102 is 1.02)",
)


def checked_transitions(rating: Any, transitions: Any) -> Transitions:
    """The matrix, which must come with ratings."""
    if rating is None or transitions is None:
        raise ValueError("rating and transitions go together: give both, or give pd instead")
    if not isinstance(transitions, Transitions):
        raise ValueError(
            f"transitions is a {type(transitions).__name__}: give Transitions(matrix, states), "
            "or read one with read_transitions"
        )
    return transitions


def rating_positions(
    rating: Any, ratings: tuple[str, ...], rows: int, locate: Callable[[int], str]
) -> np.ndarray:
    """Each row's place among the ratings, from its name or its position.

    They have 64 bits: JAX 0.12.1's compiler for x86 aborts the process on a kernel that spreads
    a few 32-bit integers over seven or eight outcomes.
    """
    if not columns.is_text(rating) and np.asarray(rating).dtype.kind in "iuf":
        if any(name.isdigit() and int(name) != i for i, name in enumerate(ratings)):
            raise ValueError(
                "rating holds numbers, which could be names or positions in transitions: "
                "give the names as text"
            )
        given, size = np.broadcast_to(np.asarray(rating), (rows,)), len(ratings)
        remedy = f"give a position in transitions, from 0 to {size - 1}, or a name as text"
        Rule("rating", lambda x: np.isin(x, np.arange(size)), remedy).enforce(given, locate)
        positions = given.astype(np.int64)
    else:
        text = columns.as_text(rating, rows)
        names = sorted(text.distinct())
        found = [find_rating(name, ratings) for name in names]
        places = np.array([-1 if x is None else ratings.index(x) for x in found], np.int64)
        positions = places[text.positions(names)]
        if (positions < 0).any():
            row = int(np.argmax(positions < 0))
            remedy = f"use one of {', '.join(ratings)}"
            if default_names([text[row]]):
                remedy = "a name that has defaulted cannot migrate, so leave it out of the book"
            raise ValueError(
                f"rating {text[row]!r} in {locate(row)} is not a rating of transitions: {remedy}"
            )
    positions.flags.writeable = False
    return positions


def in_rating_order(values: Any, ratings: tuple[str, ...]) -> Any:
    """A data frame whose columns name the ratings is put in their order. Others are as given."""
    names = [str(name).removeprefix("value_") for name in getattr(values, "columns", ())]
    found = [names.index(x) for rating in ratings if (x := find_rating(rating, names))]
    return np.asarray(values)[:, found] if len(found) == len(names) == len(ratings) else values
