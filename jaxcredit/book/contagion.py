"""Parents and their dependants: from names to positions, with one level only."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcredit.book import columns
from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.checks import Rule

CONTAGION = Rule(
    "contagion", lambda x: (x >= 0) & (x <= 1), "give a probability between 0 and 1 (50% is 0.5)"
)
NO_PARENT = -1
_SHARED_ID = -2


def parent_positions(
    parent: Any,
    rows: int,
    ids: Sequence[str] | None,
    obligor: Sequence[str] | None,
    locate: Callable[[int], str],
) -> tuple[np.ndarray, columns.Text]:
    """The position of each row's parent, or `NO_PARENT`; and the parent's name, or ""."""
    own = ids or [str(row) for row in range(rows)]
    is_whole = not columns.is_text(parent) and np.asarray(parent).dtype.kind in "iu"
    if is_whole and not any(name.isdigit() for name in ids or ()):
        given = np.broadcast_to(np.asarray(parent), (rows,))
        remedy = f"give a row's position, from 0 to {rows - 1}, or -1 for no parent"
        Rule("parent", lambda x: (x >= NO_PARENT) & (x < rows), remedy).enforce(given, locate)
        names = columns.Text(own[row] if row >= 0 else "" for row in given.tolist())
        return given.astype(np.int32), names

    names = parent if isinstance(parent, columns.Text) else _as_names(parent, rows)
    wanted, place = names.distinct() - {""}, dict[str, int]()
    # An id comes before an obligor's name, and that before a position.
    for column, is_id in ((ids, True), (obligor, False), (None if ids else own, False)):
        for row, name in enumerate(column or ()):
            if name in wanted:
                place[name] = _SHARED_ID if is_id and name in place else place.get(name, row)
    positions = np.fromiter((place.get(name, NO_PARENT) for name in names), np.int32, rows)
    if unknown := {name for name in wanted if place.get(name, NO_PARENT) < 0}:
        row = next(row for row, name in enumerate(names) if name in unknown)
        fault = "is the id of several rows: give each row its own"
        if names[row] not in place:
            fault = "is not in the book: give the id of a row, or add one for it with an ead of 0"
        raise ValueError(f"parent {names[row]!r} of {locate(row)} {fault}")
    return positions, names


def _as_names(parent: Any, rows: int) -> columns.Text:
    """A column with gaps holds whole numbers as floats."""

    def name(cell: Any) -> str:
        is_whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
        return "" if cell is None else str(int(cell) if is_whole else cell)

    return columns.Text(map(name, np.broadcast_to(columns.as_objects(parent), (rows,))))


def check_groups(
    parent: np.ndarray, count: np.ndarray, borrowers: Borrowers | None, locate: Callable[[int], str]
) -> None:
    """Raise on a chain, a cycle, or a parent that is a pool."""
    first = np.arange(len(parent)) if borrowers is None else borrowers.first[borrowers.index]
    parent = np.where(parent < 0, NO_PARENT, first[parent])
    if borrowers is not None:
        borrowers.check("parent", parent, locate)
    if (deep := np.flatnonzero((parent >= 0) & (parent[parent] >= 0))).size:
        row = int(deep[0])
        path, seen = [int(first[row])], {int(first[row])}
        while (onward := int(parent[path[-1]])) >= 0 and onward not in seen:
            path.append(onward)
            seen.add(onward)
        if onward >= 0:
            cycle = " -> ".join(map(locate, [*path[path.index(onward) :][:5], onward]))
            raise ValueError(f"the parents form a cycle, {cycle}: give one of them no parent")
        raise ValueError(
            f"the parents form a chain: {locate(row)} has the parent {locate(path[1])}, which has "
            f"the parent {locate(path[2])}. Contagion has one level: name the top of the group, "
            f"{locate(path[-1])}, as the parent of all the others"
        )
    if (pooled := np.flatnonzero((parent >= 0) & (count[parent] != 1))).size:
        row = int(parent[pooled[0]])
        raise ValueError(
            f"the parent {locate(row)} has a count of {count[row]}: a parent is one obligor, "
            "so give it a row of its own"
        )
