"""Stresses of a book with rating migration, which act on the rows of its transition matrix.

A row of the matrix is held here as its cumulative form c: c[k] is the chance to end in state k or a
worse one, so c[0] is 1 and c[-1] is the PD. The thresholds of the asset value are Φ⁻¹(c).
"""

import itertools
from typing import Any

import numpy as np

from jaxcredit.book.portfolio import Portfolio, row_name
from jaxcredit.book.rating_scale import scales_of
from jaxcredit.book.transitions import Transitions

# Every row of the book pays for every state, so a stress may add no more than so many.
_MOST_ADDED_STATES = 48


def cumulative_rows(book: Portfolio, notches: np.ndarray) -> np.ndarray:
    """For each row, c of the rating so many notches below its own, within its scale.

    What an unrated row gets is of no account.
    """
    assert book.transitions is not None and book.rating is not None
    scales = scales_of(book.transitions.ratings)
    best, beyond = (np.searchsorted(scales, scales[book.rating], end) for end in ("left", "right"))
    return _cumulative(book)[np.clip(book.rating + notches.astype(int), best, beyond - 1)]


def with_pd_times(book: Portfolio, rows: np.ndarray, multiple: np.ndarray) -> np.ndarray:
    """Shift all of a row's thresholds by Φ⁻¹(multiple · pd) - Φ⁻¹(pd).

    Where the PD is 0, the chance of the worst rating that the row can reach takes its place.
    """
    from scipy.special import ndtr, ndtri

    if (multiple == 0).any():
        raise ValueError(
            "under rating migration a PD stress shifts every threshold, so a multiple of 0 gives "
            f"{row_name(book, int(np.argmax(multiple == 0)))} the best rating: give one above 0"
        )
    worst = (rows > 0).sum(axis=1) - 1
    old = rows[np.arange(len(rows)), worst]
    if (sure := (rows[:, -1] == 1) & (multiple < 1)).any():
        raise ValueError(
            f"{row_name(book, int(np.argmax(sure)))} has a PD of 1, and so no threshold to shift: "
            "leave it out of the stress, or give a stressed book with another transition matrix"
        )
    moves = (multiple != 1) & (old < 1)
    new = np.minimum(multiple * old, 1.0)[moves]
    shift, shifted = ndtri(new) - ndtri(old[moves]), rows.copy()
    reached = np.where(rows[moves] > 0, shift[:, None], 0.0)
    shifted[moves] = ndtr(ndtri(rows[moves]) + reached)
    shifted[moves, worst[moves]] = new
    return shifted


def migration_arguments(book: Portfolio, rows: np.ndarray) -> dict[str, Any]:
    """The `rating`, `transitions` and `values` under which each row has its own c.

    Where a rating's rows no longer agree, each changed c gets a state of its own beside that
    rating. It has the rating's value and no other rating moves to it, so losses are still counted
    from today's values.
    """
    assert book.transitions is not None and book.rating is not None
    names, given = book.transitions.states, _cumulative(book)
    kinds, kind = np.unique(np.column_stack([book.rating, rows]), axis=0, return_inverse=True)
    # For each new state: the rating that it stands for, its c, and its name.
    origin, laws, states, place = [], [], list[str](), np.zeros(len(kinds), int)
    for rating, law in enumerate(given):
        own = np.flatnonzero(kinds[:, 0] == rating)
        unchanged = [k for k in own if np.array_equal(kinds[k, 1:], law)]
        order = unchanged + [k for k in own if k not in unchanged]
        for copy, each in enumerate(kinds[order, 1:] if order else [law]):
            origin.append(rating)
            laws.append(each)
            # A book that was stressed before has such names already.
            free = (f"{names[rating]} stress {n}" for n in itertools.count(1))
            taken = {*names, *states}
            states.append(next(x for x in free if x not in taken) if copy else names[rating])
        place[order] = len(states) - len(order) + np.arange(len(order))
        if len(states) - rating - 1 > _MOST_ADDED_STATES:
            raise ValueError(
                f"under rating migration this scenario needs more than {_MOST_ADDED_STATES} "
                "further rows of the transition matrix, one for each rating and size of shock: "
                "give pd fewer different multiples; in place of a fixed factor, stress pd and lgd"
            )
    chances = np.maximum(-np.diff(laws, append=0.0), 0.0)
    same = (np.array(laws) == given[origin]).all(axis=1)
    chances[same] = np.asarray(book.transitions.matrix)[origin][same]
    matrix = np.zeros((len(states) + 1,) * 2)
    matrix[:-1, [*np.searchsorted(origin, range(len(given))), -1]] = chances
    matrix[-1, -1] = 1.0
    _, (_, *periods) = book.transitions.tree_flatten_with_keys()
    return {
        "rating": np.where(book.rating < 0, "", np.array(states)[place[kind.ravel()]]),
        # The constructor would warn of PDs that are out of order, as a stress may well make them.
        "transitions": Transitions.tree_unflatten(((*states, names[-1]), *periods), [matrix]),
        "values": np.asarray(book.values)[:, origin],
    }


def _cumulative(book: Portfolio) -> np.ndarray:
    """c by rating, summed from default upward. The best state takes what rounding has left."""
    matrix = np.asarray(book.transitions)[:-1]
    rows = np.minimum(np.cumsum(matrix[:, ::-1], axis=1)[:, ::-1], 1.0)
    rows[:, 0] = 1.0
    return rows
