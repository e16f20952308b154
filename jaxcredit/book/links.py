"""Parents and guarantors: from names to positions, and what the links between rows must keep."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.checks import Rule, arrays_for, as_array, as_objects
from jaxcredit.book.columns import is_text, name_row
from jaxcredit.book.labelled import as_names
from jaxcredit.book.messages import quoted
from jaxcredit.book.text import Text

# Each kind of link, and the number that says how strong it is.
LINKS = {"parent": "contagion", "guarantor": "cover"}
NO_LINK = -1
# A borrower's loss has a law for each set of its guarantors that may fall: 64 at this limit.
MOST_GUARANTORS = 6


class Link(Text):
    """The name that each row links to, or "".

    Attributes:
        rows: The position of that row; `NO_LINK` for none, and for a name that is not yet found.
    """

    def __init__(self, names: Sequence[str], rows: np.ndarray) -> None:
        super().__init__(names)
        self.rows = rows.astype(np.int32)

    @property
    def is_stated(self) -> np.ndarray:
        """Whether each row names another."""
        return self.positions([""]) < 0


def resolved(
    name: str, given: Any, rows: int, ids: Sequence[str] | None, obligor: Sequence[str] | None
) -> Link:
    """A link from names or positions. What an earlier `Link` has found, it keeps."""
    is_whole = not is_text(given) and as_array(given).dtype.kind in "iu"
    if is_whole and not any(own.isdigit() for own in ids or ()):
        found = np.broadcast_to(as_array(given), (rows,))
        remedy = f"give a row's position, from 0 to {rows - 1}, or -1 for no {name}"
        rule = Rule(name, lambda x: (x >= NO_LINK) & (x < rows), remedy)
        rule.enforce(found, lambda row: name_row(ids, row))
        return Link(["" if x < 0 else ids[x] if ids else str(x) for x in found.tolist()], found)

    names = given
    if not isinstance(given, Text):
        cells = np.broadcast_to(as_objects(given), (rows,))
        names = Text(as_names(["" if cell is None else cell for cell in cells]))
    found = given.rows if isinstance(given, Link) else np.full(rows, NO_LINK)
    # An id comes before an obligor's name, and that before a position.
    positions = () if ids or isinstance(given, Link) else list(map(str, range(rows)))
    for column in (ids, obligor, positions):
        if ((found < 0) & (names.positions([""]) < 0)).any():
            found = np.where(found < 0, rows_named(names, column or ()), found)
    return Link(names, found)


def rows_named(names: Text, column: Sequence[str]) -> np.ndarray:
    """For each name, the first row of the column that has it. "" names no row."""
    from_end = names.positions([*reversed(column[:]), ""])
    return np.where(from_end < 0, NO_LINK, len(column) - 1 - from_end)


def links_of(
    given: Mapping[str, Any], numbers: dict[str, Any], ids: Any, obligor: Any, borrowers: Any
) -> dict[str, Link]:
    """The links among the arguments of a book. Their strengths in `numbers` are made to fit."""
    rows = len(numbers["ead"])
    links = {x: resolved(x, given[x], rows, ids, obligor) for x in LINKS if given[x] is not None}
    if "guarantor" in links:
        cover = numbers["cover"]
        numbers["cover"] = arrays_for(cover).where(links["guarantor"].is_stated, cover, 0.0)
    if "parent" in links and borrowers is not None:
        parent, is_stated = links["parent"], links["parent"].is_stated
        leader = leaders(borrowers, is_stated)
        source = np.where(is_stated, np.arange(rows), leader)
        numbers["contagion"] = numbers["contagion"][source]
        # Two names may stand for one obligor, as the ids of two of its loans do.
        own, common = parent.rows[source], parent.rows[leader]
        is_found = (own >= 0) & (common >= 0)
        owner = borrowers.index[np.where(is_found, own, common)]
        borrowers.check("parent", owner, lambda row: name_row(ids, row))
        names = np.array(parent.strings, object)[source].tolist()
        links["parent"] = Link(names, np.where(is_found, common, own))
    return links


def leaders(borrowers: Borrowers, rank: np.ndarray) -> np.ndarray:
    """For each loan, the first of its borrower's loans that has their highest rank."""
    order = np.lexsort((-rank.astype(int), borrowers.index))
    return order[np.searchsorted(borrowers.index[order], borrowers.index)]


def unresolved(links: Mapping[str, Link], locate: Callable[[int], str]) -> str | None:
    """What to say of the first name that is not in the book. Another part may yet supply it."""
    for name, link in links.items():
        if (is_open := link.is_stated & (link.rows < 0)).any():
            row = int(is_open.argmax())
            return (
                f"{name} {quoted(link[row])} of {locate(row)} is not in the book: give the id of a "
                "row, add one for it with an ead of 0, or combine the book with one that has it"
            )
    return None


def check_links(
    links: Mapping[str, Link], count: np.ndarray, borrowers: Any, locate: Callable[[int], str]
) -> None:
    """Raise on a link to a pool, on a cycle, and on a borrower with too many guarantors."""
    first = np.arange(len(count)) if borrowers is None else borrowers.first[borrowers.index]
    edges = {}
    for name, link in links.items():
        linked = link.rows[link.rows >= 0]
        if (pools := linked[count[linked] != 1]).size:
            raise ValueError(
                f"the {name} {locate(int(pools[0]))} has a count of {count[pools[0]]}: a {name} "
                "is one obligor, so give it a row of its own"
            )
        pairs = np.unique(first[link.rows >= 0] * len(count) + first[linked])
        edges[name] = np.stack(np.divmod(pairs, len(count)))
    if "guarantor" in edges:
        guarantors = np.bincount(edges["guarantor"][0], minlength=1)
        if guarantors.max() > MOST_GUARANTORS:
            raise ValueError(
                f"the obligor of {locate(int(guarantors.argmax()))} has {guarantors.max()} "
                f"different guarantors, and the limit is {MOST_GUARANTORS}: drop the smallest "
                "guarantees, or name one guarantor for several of them"
            )
    if edges and (cycle := _cycle(np.hstack(list(edges.values())), len(count))):
        shown = " -> ".join(map(locate, [*cycle[:5], cycle[0]]))
        raise ValueError(
            f"the {'s and '.join(links)}s form a cycle, {shown}: take one of these links away. "
            "The rows of one obligor count as one, and none can back itself"
        )


def _cycle(edges: np.ndarray, size: int) -> list[int]:
    """The nodes on one directed cycle of these edges; none if there is no cycle."""
    start, end = edges
    if not np.isin(start, end).any():
        return []
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(start)), (start, end)), (size, size))
    component = csgraph.connected_components(graph, connection="strong")[1]
    # An edge lies on a cycle if its ends reach each other. Following such edges must come round.
    is_inner = component[start] == component[end]
    onward = dict(zip(start[is_inner].tolist(), end[is_inner].tolist(), strict=True))
    if not onward:
        return []
    node, steps = min(onward), dict[int, int]()
    while node not in steps:
        steps[node], node = len(steps), onward[node]
    return list(steps)[steps[node] :]
