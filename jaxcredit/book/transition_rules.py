"""What makes an array a transition matrix, with the words for each breach."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.labelled import as_names, labels_of
from jaxcredit.book.messages import listed, quoted
from jaxcredit.book.rating_scale import agency_order, default_names, is_withdrawn, scales_of
from jaxcredit.runtime.caller import warn_caller

# How far a row may be from 1: twenty entries in percent with two decimals, all rounded one way.
# The last digits allow for the noise in a floating-point sum.
ROUNDING = 0.001 + 1e-12
# PDs from few defaults need not rise at every step. A rating is suspected of being out of order if
# its PD is above twice that of a worse one, plus this.
_INVERTED_PD = 0.02


def checked_states(states: Any, matrix: Any, shape: tuple[int, ...]) -> tuple[str, ...]:
    """The names of the columns: those given, or a data frame's own, or else numbers."""
    if len(shape) != 2 or shape[1] < 2 or shape[1] - shape[0] not in (0, 1):
        raise ValueError(
            f"matrix has shape {shape}: give a column for each rating and for default, and a row "
            "for each rating, with or without one for default"
        )
    if hasattr(matrix, "columns"):
        states = _frame_states(matrix, states)
    if states is None:
        return (*map(str, range(1, shape[1])), "D")
    names = tuple(map(str, states)) if np.ndim(states) == 1 else ()
    if len(names) != shape[1] or len(set(names)) < len(names) or "" in names:
        raise ValueError(
            f"states is {listed(np.ravel(states))}: give {shape[1]} different names, one for each "
            "column, from the best rating to default"
        )
    if withdrawn := [name for name in names if is_withdrawn(name)]:
        raise ValueError(
            f"the state {quoted(withdrawn[0])} is a withdrawn rating: use read_transitions, which "
            "removes it"
        )
    if (ordered := agency_order(names[:-1])) and ordered != list(names[:-1]):
        raise ValueError(
            f"the ratings do not run from best to worst: order the matrix as {listed(ordered)}, "
            "or use read_transitions, which does"
        )
    defaults = default_names(names)
    # On a scale from A to E, D is an ordinary grade.
    if defaults and names[-1] not in defaults and agency_order([names[-1]]):
        raise ValueError(f"the default state {quoted(defaults[0])} is not the last: put it there")
    return names


def _frame_states(frame: Any, states: Any) -> Any:
    """A frame's labels must not contradict the positions by which its numbers are taken."""
    columns = as_names(labels_of(frame, 1))
    rows = as_names(getattr(frame, "index", columns))
    if set(rows) & set(columns) and rows != columns[: len(rows)]:
        raise ValueError(
            "the frame's rows are not in the order of its columns: use read_transitions, which "
            "matches them by name"
        )
    given = list(map(str, states)) if np.ndim(states) == 1 else columns
    if given != columns and set(given) == set(columns):
        raise ValueError("states has the frame's columns in another order: reorder the frame")
    return columns if states is None else states


def check_matrix(matrix: np.ndarray, states: Sequence[str]) -> None:
    """Raise unless each row holds probabilities that sum to 1, and default is absorbing."""
    if (broken := np.argwhere(~((matrix >= 0) & (matrix < np.inf)))).size:
        i, j = broken[0]
        raise ValueError(
            f"the transition from {quoted(states[i])} to {quoted(states[j])} is "
            f"{matrix[i, j]:.6g}: give a probability between 0 and 1"
        )
    sums = matrix.sum(1)
    if (far := np.flatnonzero(np.abs(sums - 1) > ROUNDING)).size:
        remedy = "give fractions that sum to 1; read_transitions also takes percent and counts"
        if (np.abs(matrix.sum(0) - 1) <= ROUNDING).all():
            remedy = "the columns do, so transpose the matrix"
        raise ValueError(
            f"row {quoted(states[far[0]])} sums to {sums[far[0]]:.6g}, not 1: {remedy}"
        )
    if matrix[-1, :-1].any() or not np.isclose(matrix[-1, -1], 1, rtol=0, atol=1e-12):
        raise ValueError(
            f"the last state, {quoted(states[-1])}, is default, and names leave it: put default "
            "last, and give it the row 0, ..., 0, 1 or none"
        )
    if (above := np.flatnonzero(matrix[:, -1] > 1)).size:
        raise ValueError(f"the PD of {quoted(states[above[0]])} is above 1: give a probability")


def check_order(matrix: np.ndarray, states: Sequence[str]) -> None:
    """Warn if the PDs suggest that the ratings do not run from best to worst."""
    pds = matrix[:-1, -1]
    inverted = np.triu(pds[:, None] > 2 * pds[None] + _INVERTED_PD)
    # A scale of safe ratings alone can be backward without any large difference.
    inverted[0, -1] |= pds[0] > 2 * pds[-1] and (np.diff(pds) <= 0).all()
    inverted &= np.equal.outer(*[scales_of(states[:-1])] * 2)
    if inverted.any():
        i, j = np.argwhere(inverted)[0]
        warn_caller(
            f"{quoted(states[i])} stands before {quoted(states[j])}, but its PD is {pds[i]:.2%} "
            f"against {pds[j]:.2%}: check that the states run from the best rating to default"
        )


def is_valid(matrix: Array) -> Array:
    """`check_matrix` as a flag, for a traced matrix."""
    rows_hold = jnp.all(matrix >= 0) & jnp.all(jnp.abs(matrix.sum(1) - 1) <= ROUNDING)
    return rows_hold & jnp.all(matrix[-1, :-1] == 0)


def matrix_table(matrix: np.ndarray, states: Sequence[str]) -> str:
    """The ratings' rows in percent, under and beside their names."""
    stub = max(map(len, states))
    width = max(stub, len("-100.000")) + 1
    lines = [" " * stub + "".join(f"{name:>{width}}" for name in states)]
    for name, row in zip(states[:-1], matrix, strict=False):
        lines.append(f"{name:{stub}}" + "".join(f"{100 * x:{width}.3f}" for x in row))
    return "\n".join(lines)
