"""From a source and the user's arguments to a `Tape`, with its borrowers and its rating table."""

import dataclasses
import functools
import re
from typing import Any

from jaxcredit.book.limits import check_size
from jaxcredit.book.messages import quoted
from jaxcredit.io.currency import checked_rates
from jaxcredit.io.layout import Layout
from jaxcredit.io.names import recognised
from jaxcredit.io.obligors import join_borrowers
from jaxcredit.io.output import OWN_COLUMNS, WRITTEN_BY
from jaxcredit.io.parts import Parts, find_parts
from jaxcredit.io.ratings import RatingTable, layouts_for, open_ratings
from jaxcredit.io.reading import Reading
from jaxcredit.io.table import Table
from jaxcredit.io.tape import FRACTIONS, Tape
from jaxcredit.io.terms import PERIOD_UNITS
from jaxcredit.io.units import checked_units

# What else than a fraction may be given a unit, and the choices.
_OTHER_UNITS = {
    "maturity": PERIOD_UNITS,
    "times": ("years",),
    "frequency": ("yearly", "months"),
    "pd_curve": ("cumulative", "marginal"),
}
_SERIES = "value", "profile", "discount"
UNIT_KEYS = *FRACTIONS, *_SERIES, "curves", *_OTHER_UNITS


def open_tape(
    source: Any, layout: Layout, reading: Reading, narrowed: Any
) -> tuple[Tape, Table | None]:
    """The loans, and any table of borrowers that was joined to them. See `read_book`."""
    layout = dataclasses.replace(layout, fx=checked_rates(layout.fx))
    layout = layout if narrowed else layout.checked(reading)
    units = checked_units(layout.units, _OTHER_UNITS)
    own = [str(name) for name in (*layout.columns.values(), *(layout.factors or ())) if name]
    recognise = functools.partial(recognised, also=own)
    table, borrowers, ratings = Table(source, "the portfolio", reading, recognise), None, None
    check_size(len(table), times=len(layout.times or ()), source=table.source)
    if WRITTEN_BY in table.columns:
        layout, units = _as_written(table, layout), _WRITTEN_UNITS | units
    if layout.borrowers is not None:
        borrowers, column = join_borrowers(table, layout.borrowers, layout.columns, recognise)
        layout = dataclasses.replace(layout, columns={**layout.columns, "obligor": column})
    if layout.ratings is not None:
        ratings = open_ratings(layout.ratings, reading)
        layout, for_ratings = layouts_for(table, ratings, layout)
    layout = narrowed(table, layout) if narrowed else layout
    parts = find_parts(table, layout)
    tape = Tape(table, layout, parts, _units_by_part(table, parts, units, layout.is_shared))
    if ratings is not None and layout.ratings is not None:
        tape.by_rating = RatingTable(tape, ratings, for_ratings)
    return tape, borrowers


# A book that we wrote leaves no doubt of these.
_WRITTEN_UNITS = dict.fromkeys([*FRACTIONS, *_SERIES], "fraction")
_WRITTEN_UNITS |= {"maturity": "years", "times": "years", "pd_curve": "cumulative"}


def _as_written(table: Table, layout: Layout) -> Layout:
    """In a book that we wrote, the labels have been settled. A column that was added has not."""
    names = list(table.columns)
    chosen = [table.get(name) for name in layout.columns.values() if name]
    labels = [x for x in names[: names.index(WRITTEN_BY)] if not re.fullmatch(OWN_COLUMNS, x)]
    if "cover" in names:
        labels = [name for name in labels if name != "guarantor"]
    del table.columns[WRITTEN_BY]
    columns = dict(layout.columns)
    if "obligor" in names:
        columns.setdefault("obligor", "obligor")
    labels = [*layout.labels, *(name for name in labels if name not in chosen)]
    return dataclasses.replace(layout, columns=columns, labels=labels)


def _units_by_part(
    table: Table, parts: Parts, given: dict[str, str], is_shared: bool
) -> dict[str, str]:
    """The user's units by part, whether they were given for the part or for its column."""
    by_column = {name: part for part, name in parts.columns.items()}
    by_column |= {name: kind for kind, names in parts.series.items() for name in names}
    allowed, units = (*FRACTIONS, *_SERIES, "curves"), {}
    for name, unit in given.items():
        if name in UNIT_KEYS:
            units[name] = unit
        elif is_shared and not table.get(name):
            continue
        elif name not in parts.columns and (part := by_column.get(table.find(name))) in allowed:
            units[str(part)] = unit
        else:
            known = ", ".join(UNIT_KEYS)
            raise ValueError(f"{quoted(name)} takes no unit: give one for {known} only")
    # A value in default, such as value_D, is in the unit of the other values.
    if "value" in units and parts.columns.get("recovery", "").casefold().startswith("value"):
        units.setdefault("recovery", units["value"])
    return units
