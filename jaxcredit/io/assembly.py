"""From a tape to a book. Each of its parts is read on its own, so that all questions are found."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcredit.book.columns import first_repeat
from jaxcredit.book.filled import describe_filled
from jaxcredit.book.messages import argument, quoted
from jaxcredit.book.portfolio import Portfolio, with_filled
from jaxcredit.book.rules import plain_units
from jaxcredit.book.text import Text
from jaxcredit.io import default_times
from jaxcredit.io.currency import describe_rates
from jaxcredit.io.description import describe_columns
from jaxcredit.io.exposure import read_exposures
from jaxcredit.io.labels import question_labels
from jaxcredit.io.layout import Layout
from jaxcredit.io.links import read_link
from jaxcredit.io.matrix import read_matrix, respelled, spelling_changes
from jaxcredit.io.migration import read_values
from jaxcredit.io.names import usual_names
from jaxcredit.io.obligors import read_obligors
from jaxcredit.io.opening import open_tape
from jaxcredit.io.pds import read_pds, share_pds
from jaxcredit.io.reading import Reading
from jaxcredit.io.tape import Tape
from jaxcredit.io.terms import read_maturity


def read_book(source: Any, layout: Layout, reading: Reading, narrowed: Any = None) -> Portfolio:
    """`read_portfolio`, which leaves its notes and warnings in `reading`.

    For one of several tapes, `narrowed(table, layout)` says how much of the layout it can use.
    """
    place = len(reading.notes)
    with reading.asking():
        tape, borrowers = open_tape(source, layout, reading, narrowed)
        arguments = _arguments(tape)
    reading.settle()
    table, labels = tape.table, _labels(tape, arguments)
    notes = [table.summary, describe_columns(tape, arguments, list(labels))]
    if borrowers is not None:
        notes.insert(1, f"{borrowers.summary}; joined by {tape.columns['obligor']!r}")
    notes += filter(None, [tape.by_rating.summary()] if tape.by_rating else [])
    notes += [f"a note under the table is no loan: {quoted(x)}" for x in table.cells.notes[:1]]
    reading.notes[place:place] = notes
    for part in (part for part in tape.layout.fill if part not in tape.filled and not narrowed):
        # The user may have meant it to replace the tape's values.
        own = "recovery" if part == "lgd" and part not in tape.columns else part
        remedy = f": to replace {tape.columns.get(own)!r}, add {argument(columns={own: ''})}"
        table.doubt(f"no row lacks its {part}, so none is filled" + remedy * (own in tape.columns))
    # The numbers have been converted, and an unusual one is meant if its unit was given.
    given = [name for name, x in arguments.items() if x is not None]
    units = {part: x for part, x in plain_units(given).items() if part in tape.units}
    try:
        book = Portfolio(**arguments, labels=labels, shorts=tape.layout.shorts, units=units)
    except ValueError as error:
        name = tape.columns.get("obligor")
        remedy = f"; or if {name!r} is no borrower, give {argument(labels=[name])}"
        raise table.error(str(error) + remedy * ("one obligor" in str(error))) from None
    index = source.index if hasattr(source, "iloc") and len(source) == len(book) else None
    reading.notes += filter(None, [describe_filled(tape.filled), describe_rates(reading.rates)])
    return with_filled(book, tape.filled, index)


def _arguments(tape: Tape) -> dict[str, Any]:
    """Those of `Portfolio`. What cannot be read is left out, and leaves a question."""
    book: dict[str, Any] = {}
    layout, columns = tape.layout, tape.columns

    def read(step: Callable[[], dict[str, Any]], wanted: object = True) -> None:
        with tape.table.reading.asking():
            book.update(step() if wanted else {})

    def pds() -> dict[str, Any]:
        found, yearly = read_pds(tape)
        return found | {"one_year_pd": yearly}

    def fraction(part: str) -> dict[str, Any]:
        return {part: tape.complete(part, tape.given(part))}

    read(lambda: {"ead": read_exposures(tape)})
    read(pds)
    read(lambda: fraction("lgd"))
    read(lambda: fraction("lgd_std"), tape.has("lgd_std") or "lgd_std" in layout.fill)
    read(lambda: _dependence(tape, book.get("one_year_pd")))
    read(lambda: _factors(tape))
    read(lambda: {"count": _counts(tape)}, "count" in columns)
    read(lambda: {"ids": _ids(tape)}, "id" in columns)
    read(lambda: {"obligor": read_obligors(tape, book.get("one_year_pd"))}, "obligor" in columns)
    read(lambda: share_pds(tape, book), tape.parts.is_mixed)
    read(lambda: default_times.read_times(tape), layout.times)
    read(lambda: {"maturity": read_maturity(tape)}, "maturity" in columns)
    read(lambda: default_times.read_profile(tape, book), layout.times)
    read(lambda: default_times.read_discount(tape), layout.times)
    read(lambda: read_values(tape, book), tape.migrates)
    read(lambda: read_link(tape, book, "parent"), layout.contagion)
    read(lambda: read_link(tape, book, "guarantor"), layout.guarantees)
    question_labels(tape, book)
    book.pop("one_year_pd", None)
    return book


def _dependence(tape: Tape, pd: np.ndarray | None) -> dict[str, Any]:
    """`Portfolio`'s `rho` or its `loadings`."""
    table, names = tape.table, list(tape.parts.loadings.values())
    if not names:
        if not tape.has("rho") and "rho" not in tape.layout.fill:
            raise tape.lacks("rho", f"loadings with {argument(factors=['A', 'B'])}")
        return {"rho": tape.complete("rho", tape.given("rho"), pd)}
    if tape.has("rho"):
        other = tape.columns.get("rho", "the rating table")
        raise table.error(f"both {other!r} and {names[0]!r} give the dependence: remove one kind")
    if "rho" in tape.layout.fill:
        raise table.error(f"{names[0]!r} gives the dependence, so rho cannot be filled: drop it")
    loadings = np.column_stack([table.numbers(name, None, True) for name in names])
    for row, factor in np.argwhere(np.isnan(loadings))[:1]:
        raise table.cell_error(names[factor], row, "write a loading, if need be 0")
    return {"loadings": loadings}


def _factors(tape: Tape) -> dict[str, Any]:
    """`Portfolio`'s `factors`, `sector` and `correlation`, as far as the book has them."""
    table, layout, loadings = tape.table, tape.layout, tape.parts.loadings
    found: dict[str, Any] = {"factors": list(loadings) or None}
    if column := tape.columns.get("sector"):
        is_label = layout.correlation is None or bool(loadings)
        found["sector"] = table.columns[column].text if is_label else table.key_column(column)
    if layout.correlation is None:
        return found
    if not loadings and not column:
        raise tape.lacks("sector")
    known, matrix = read_matrix(layout.correlation, layout.repair_correlation, table.reading)
    names = respelled(list(loadings), known)
    for name, column in zip(names, loadings.values(), strict=True):
        if name not in known:
            raise table.error(
                f"the factor of column {column!r} is not in the correlation matrix: add {name!r} "
                "there, or rename the column"
            )
    if not names and spelling_changes(found["sector"].distinct(), known):
        found["sector"] = Text(respelled(found["sector"], known))
    used = [known.index(name) for name in names or known]
    return found | {"factors": names or known, "correlation": matrix[np.ix_(used, used)]}


def _counts(tape: Tape) -> np.ndarray:
    tape.table.refuse_merged(tape.columns["count"])
    return tape.table.numbers(tape.columns["count"], named=False)


def _ids(tape: Tape) -> Text:
    table, name = tape.table, tape.columns["id"]
    ids, empty = table.key_column(name), table.columns[name].empty()
    if not empty.any() and table.columns[name].all_differ():
        return ids
    first, row = (None, int(empty.argmax())) if empty.any() else first_repeat(ids)
    fault = "is empty" if first is None else f"repeats {table.locate(first)}"
    raise table.error(
        f"id {quoted(ids[row])} in {table.locate(row)} {fault}: give each row its own id; or if "
        f"these are loans to one borrower, say so with {argument(columns={'obligor': name})}"
    )


def _labels(tape: Tape, arguments: dict[str, Any]) -> dict[str, Text]:
    """The columns by which contributions can be summed."""
    parts, columns = tape.parts, tape.columns
    used = set[str | None]().union(
        columns.values(), parts.loadings.values(), *parts.series.values()
    )
    # These have a part, and are of use under their own headers too.
    used -= {columns.get(part) for part in ("currency", "side", "maturity", "repayment")}
    if (name := columns.get("obligor")) and not usual_names([name], "obligor"):
        used.remove(name)
    # A column that the user set aside must not get its part back by its name.
    reserved = {"obligor", *({"sector", "rating", "parent", "guarantor"} & columns.keys())}
    labels = {
        name + "_label" * (name in reserved): column.text
        for name, column in tape.table.columns.items()
        if name not in used
    }
    if "rating" in columns and "rating" not in arguments:
        labels["rating"] = tape.table.columns[columns["rating"]].text
    return labels
