"""A book's links as tables of positions, and the groups that are small enough to be summed."""

import dataclasses
import enum
import functools
import math
from typing import Any

import numpy as np

from jaxcredit.book.structure import Structure
from jaxcredit.runtime.tracing import pytree, static_field

# The columns of `LinkGraph.names`. The guarantors are the third and all after it.
OWN, PARENT, GUARANTORS = range(3)
# The most joint fates of a summed group.
_MOST_STATES = 25
# The most rows of one. They all enter exactly, where a drawn name's rows may go by cumulants.
_MOST_ROWS = 512
# The most pairs of a row and a joint fate in a book, at which a measure takes some seconds.
_MOST_PAIRS = 2**13
# If a group is still too large when so many of its names are drawn, all of them are.
_MOST_CUTS = 32


class Treatment(enum.Enum):
    """How a method wants the fates. Under `SUMMED`, names that fit in no group are drawn."""

    SUMMED, DRAWN, AVERAGED = range(3)


@pytree
class LinkGraph:
    """The H names that are a parent or a guarantor. Name 0 is nobody, who never defaults.

    Attributes:
        guarantee: For each loan, which of its borrower's guarantors covers it, or -1.
        borrower: Each name's position among the borrowers, or -1 [H].
        names: Each borrower's own name, its parent, and its G guarantors [n, 2 + G].
        ancestors: Each name's parent, its second ancestor, its fourth and so on [any, H].
        meets: The nearest name that can bring down both a borrower and a guarantor of it [n, G].
            None if there is never one.
        is_drawn: The names that are in no group [H].
        group: Each borrower's group, counted from 1, or 0 [n]. None without groups.
        slots: The place of each of `names` in its group, counted from 1, or 0.
        periods: Those that a fate tells apart.
        summed: The most names in a group.
        draws: Whether any name is drawn.
    """

    guarantee: np.ndarray
    borrower: np.ndarray
    names: np.ndarray
    ancestors: np.ndarray
    meets: np.ndarray | None
    is_drawn: np.ndarray
    group: np.ndarray | None = None
    slots: np.ndarray | None = None
    periods: int = static_field(1)
    summed: int = static_field(0)
    draws: bool = static_field(False)


@functools.lru_cache(maxsize=4)
def graph_of(book: Structure, length: int, periods: int, treatment: Treatment) -> LinkGraph | None:
    """For the book padded to this length; None if it has no link."""
    guarantee, linked = _linked_borrowers(book, length)
    borrower, links = np.unique(linked[:, PARENT:][linked[:, PARENT:] >= 0], return_counts=True)
    if not borrower.size:
        return None
    # The names with most links come first. Their number is padded, so that books share programs.
    borrower = borrower[np.argsort(-links, kind="stable")]
    name = np.zeros(length + 1, int)
    name[borrower] = np.arange(1, len(borrower) + 1)
    step = max(8, 2 ** (len(borrower).bit_length() - 2))
    borrower = np.pad(borrower, (1, step - 1 - len(borrower) % step), constant_values=-1)
    names = name[linked]

    parent = above = np.where(borrower < 0, 0, names[borrower, PARENT])
    ancestors = np.zeros((0, len(borrower)), int)
    while above.any():
        ancestors, above = np.vstack([ancestors, above]), above[above]
    meets = _meeting(names[:, PARENT, None], names[:, GUARANTORS:], parent, ancestors)
    tables = guarantee, borrower, names, ancestors, meets if meets.any() else None, borrower >= 0
    graph = LinkGraph(*tables, periods=periods, draws=treatment != Treatment.AVERAGED)
    return _with_groups(graph, parent) if treatment == Treatment.SUMMED else graph


def _linked_borrowers(book: Structure, length: int) -> tuple[np.ndarray, np.ndarray]:
    """`LinkGraph.guarantee`, and `names` as positions among the borrowers, or -1."""
    owner = np.arange(len(book.count)) if book.borrowers is None else book.borrowers.index
    parent, guarantor = (
        np.full(len(owner), -1) if x is None else np.append(owner, -1)[x]
        for x in (book.parent, book.guarantor)
    )
    covered = np.flatnonzero(guarantor >= 0)
    pairs, pair = np.unique(owner[covered] * length + guarantor[covered], return_inverse=True)
    places = np.arange(len(pairs)) - np.searchsorted(pairs // length, pairs // length)
    guarantee = np.full(length, -1)
    guarantee[covered] = places[pair]
    linked = np.full((length, GUARANTORS + places.max(initial=-1) + 1), -1)
    linked[:, OWN], linked[owner, PARENT] = np.arange(length), parent
    linked[pairs // length, GUARANTORS + places] = pairs % length
    return guarantee, linked


def _meeting(a: Any, b: Any, parent: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
    """The lowest common ancestors of the names a and b, by binary lifting."""
    depth = np.sign(parent)
    for up in ancestors:
        depth += depth[up]
    gap = depth[a] - depth[b]
    a, b = np.where(gap < 0, b, a), np.where(gap < 0, a, b)
    for digit, up in enumerate(ancestors):
        a = np.where(abs(gap) >> digit & 1, up[a], a)
    for up in ancestors[::-1]:
        a, b = np.where(up[a] == up[b], (a, b), (up[a], up[b]))
    return np.where(a == b, a, parent[a])


def _with_groups(graph: LinkGraph, parent: np.ndarray) -> LinkGraph:
    """The graph with the largest groups that the book can afford, if it can afford any."""
    fates = graph.periods + 1
    for most in range(int(math.log(_MOST_STATES + 0.5, fates)), 0, -1):
        group = _groups(graph, parent, most)
        order = np.argsort(group, kind="stable")
        slot = np.zeros_like(group)
        slot[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order]) + 1
        slot[group == 0] = 0
        of_row, summed = group[graph.names].max(axis=1), int(slot.max())
        if 0 < np.count_nonzero(of_row) * fates**summed <= _MOST_PAIRS:
            is_drawn = graph.is_drawn & (group == 0)
            tables = {"is_drawn": is_drawn, "group": of_row, "slots": slot[graph.names]}
            return dataclasses.replace(graph, **tables, summed=summed, draws=bool(is_drawn.any()))
    return graph


def _groups(graph: LinkGraph, parent: np.ndarray, most: int) -> np.ndarray:
    """Each name's group, or 0 if it is drawn.

    A group with more than `most` names falls apart if its most linked name is drawn instead. Only
    a name whose parent is drawn, or is nobody, can be.
    """
    from scipy.sparse import coo_array, csgraph  # Slow to import, and few books need it.

    is_out, size = graph.borrower < 0, len(parent)
    names = graph.names[graph.names.any(axis=1)]
    for cuts in range(_MOST_CUTS + 1):
        inside = np.where(is_out[names], 0, names)
        row, column = np.nonzero(inside)
        ends = inside.max(axis=1)[row], inside[row, column]
        joins = coo_array((np.ones(len(row)), ends), (size, size))
        group = np.where(is_out, 0, csgraph.connected_components(joins, directed=False)[1] + 1)
        is_large = np.bincount(group, minlength=size + 1) > most
        is_large |= np.bincount(group[inside.max(axis=1)], minlength=size + 1) > _MOST_ROWS
        if not (choices := np.flatnonzero(is_large[group] & ~is_out & is_out[parent])).size:
            break
        if cuts < _MOST_CUTS:
            is_out[choices[np.unique(group[choices], return_index=True)[1]]] = True
    return np.where(is_large[group], 0, group)
