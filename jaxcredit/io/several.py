"""Several tapes as one book. Each setting serves the tapes that have a use for it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxcredit.book.combining import joined
from jaxcredit.book.messages import quoted
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.io.assembly import read_book
from jaxcredit.io.layout import Layout
from jaxcredit.io.names import usual_names
from jaxcredit.io.opening import UNIT_KEYS
from jaxcredit.io.parts import find_parts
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
    headers = list(table.columns)
    own = dataclasses.replace(
        layout,
        columns={part: x for part, x in layout.columns.items() if not x or table.get(x)},
        labels=list(filter(table.get, layout.labels)),
        factors=layout.factors if all(map(table.get, layout.factors or ())) else None,
    )
    parts = find_parts(table, own)
    # What is unclear only under a setting that is not for this tape needs no answer.
    table.reading.questions.clear()
    has, off = {*parts.columns, *parts.series}, dict[str, Any]()
    is_bonds = "rating" in has and "coupon" in has
    if layout.transitions is not None:
        has_values = bool(value_columns(headers, layout.transitions.ratings))
        free = [x for x in headers if x not in own.labels]
        has_pds = (
            usual_names(free, "pd") or usual_names(free, "hazard") or timed_columns(free, "pd")
        )
        if has_values or not is_bonds:
            off["curves"] = None
        if has_values or is_bonds:
            # Its horizon is the matrix's, and `combine` refuses another.
            off |= {} if parts.is_mixed and has_pds else {"times": None}
        elif "rating" not in has or has_pds or own.columns.get("pd") or layout.has("ratings"):
            off |= {"transitions": None, "period": None}
    off |= {x: False for x in ("contagion", "guarantees") if _NEEDS[x] not in has}
    off |= {} if "rating" in has else {"ratings": None}
    own = dataclasses.replace(own, **off)
    unread = [part for part in own.columns if not own.asks_for(part)]
    return dataclasses.replace(
        own, columns={k: x for k, x in own.columns.items() if k not in unread}
    )
