"""Several tapes as one book. Each setting serves the tapes that have a use for it."""

import dataclasses
from collections.abc import Sequence

from jaxcredit.book.combining import joined
from jaxcredit.book.messages import quoted
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.io.assembly import read_book
from jaxcredit.io.layout import Layout
from jaxcredit.io.names import usual_names
from jaxcredit.io.opening import UNIT_KEYS
from jaxcredit.io.parts import Parts, find_parts
from jaxcredit.io.reading import Reading
from jaxcredit.io.series import timed_columns, value_columns
from jaxcredit.io.table import Table

# The settings that need certain columns, and what a message calls those.
_NEEDS = {
    "contagion": "parent",
    "guarantees": "guarantor",
    "transitions": "rating, with values or without a PD",
    "curves": "coupon",
    "ratings": "rating",
    "factors": "of these loadings",
}


def read_books(sources: Sequence[str], layout: Layout, reading: Reading) -> Portfolio:
    """What `combine` makes of the tapes. All that is unclear in any of them is asked at once."""
    if len(sources) == 1:
        return read_book(sources[0], layout, reading)
    layout = dataclasses.replace(layout.checked(reading), is_shared=True)
    parts, layouts = [], list[Layout]()
    lacking = {*layout.labels, *filter(None, layout.columns.values())}
    lacking |= set(layout.units or ()) - {*UNIT_KEYS}

    def narrowed(table: Table, whole: Layout) -> Layout:
        lacking.difference_update([name for name in lacking if table.get(name)])
        layouts.append(_for_tape(table, whole))
        return layouts[-1]

    for source in sources:
        own = Reading(reading.encoding, reading.decimal, rates=reading.rates)
        with own.asking():
            parts.append(read_book(source, layout, own, narrowed))
        for name in ("notes", "doubts", "questions"):
            told = getattr(reading, name)
            told += [x for x in getattr(own, name) if x not in told]
    reading.settle()
    for name, column in _NEEDS.items():
        if layout.has(name) and not any(x.has(name) for x in layouts):
            reading.ask(f"no tape has a column {column}, so {name} has no use: drop it")
    if lacking and not layout.has("ratings"):
        reading.ask(f"no tape has a column {quoted(min(lacking))}: check its spelling")
    reading.settle()
    book = joined(parts, sources)
    unfilled = (part for part in layout.fill if part not in book.filled)
    reading.doubts += [f"no row lacks its {part}, so none is filled" for part in unfilled]
    return book


def _for_tape(table: Table, layout: Layout) -> Layout:
    """The layout without what this tape has no columns for."""
    layout = dataclasses.replace(
        layout,
        columns={part: x for part, x in layout.columns.items() if not x or table.get(x)},
        labels=list(filter(table.get, layout.labels)),
        factors=layout.factors if all(map(table.get, layout.factors or ())) else None,
    )
    asked = len(table.reading.questions)
    parts = find_parts(table, layout)
    # What is unclear only under a setting that is not for this tape needs no answer.
    del table.reading.questions[asked:]
    needs = {"contagion": "parent", "guarantees": "guarantor", "ratings": "rating"}
    unused = {name for name, part in needs.items() if part not in parts.columns}
    if layout.transitions is not None:
        unused |= _unused_for_ratings(table, layout, parts)
    layout = dataclasses.replace(layout, **{name: getattr(Layout, name) for name in unused})
    columns = {part: x for part, x in layout.columns.items() if layout.asks_for(part)}
    return dataclasses.replace(layout, columns=columns)


def _unused_for_ratings(table: Table, layout: Layout, parts: Parts) -> set[str]:
    """A transition matrix is for a tape of bonds, or for one whose PDs come from nowhere else."""
    headers = [name for name in table.columns if name not in layout.labels]
    has_pds = bool(layout.columns.get("pd") or timed_columns(headers, "pd"))
    has_pds |= any(usual_names(headers, part) for part in ("pd", "hazard"))
    has_values = bool(value_columns(headers, layout.transitions.ratings))
    if has_values or {"rating", "coupon"} <= parts.columns.keys():
        # Bonds alone have the matrix's horizon, so that `combine` refuses times that end elsewhere.
        unused = set() if parts.is_mixed and has_pds else {"times"}
        return unused | ({"curves"} if has_values else set())
    needs_matrix = "rating" in parts.columns and not has_pds and not layout.has("ratings")
    return {"curves"} if needs_matrix else {"curves", "transitions"}
