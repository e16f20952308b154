"""A table whose columns can be had as text or as numbers, and the record of how it was read."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcredit.book.checks import choice
from jaxcredit.io.numbers import MARKS, UNITS, CellError, is_number, parse, shown_mark
from jaxcredit.io.sources import Cells, Recognise, read_cells
from jaxcredit.io.text import LEGACY, folded, tidy

_IN_NAME = {"percent": r"%|(?<![a-z])(pct|percent|percentage)\b", "bp": r"(?<![a-z])bps?\b"}
_MOST_TOTALS = 100
_TOTAL = r"((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|totale|totaal)( \w+)?:?"


@dataclasses.dataclass
class Reading:
    """The user's settings for all the files of one call, and what there is to tell of them.

    Attributes:
        notes: How each file was read.
        doubts: What may be wrong, though it is allowed.
    """

    encoding: str | None = None
    decimal: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if self.decimal is not None:
            choice("decimal", self.decimal, MARKS)

    def warn(self) -> None:
        """Pass the doubts to the caller of a public function."""
        for doubt in self.doubts:
            warnings.warn(doubt, stacklevel=3)


class Table:
    """Its columns by name, without the empty ones that have no name."""

    def __init__(
        self, source: Any, what: str, reading: Reading, recognise: Recognise | None = None
    ) -> None:
        cells = _without_empty_rows(read_cells(source, what, reading.encoding, recognise))
        self.source, self.reading, self._cells = cells.source, reading, cells
        self.columns: dict[str, np.ndarray] = {}
        for place, (name, column) in enumerate(zip(cells.names, cells.columns, strict=True)):
            if name in self.columns:
                raise self.error(f"two columns are named {name!r}: rename or remove one")
            if name or not _empty(column).all():
                self.columns[name or f"column {place + 1}"] = column
        if not self.columns or not len(self):
            raise self.error("the table is empty: it needs a header and at least one row")
        if cells.guessed:
            reading.doubts.append(
                f"{self.source} is not UTF-8, and was read as {LEGACY}: if a name looks wrong, "
                "give its code page, as in encoding='cp1250'"
            )
        self._is_text = cells.separator is not None
        self._marks: set[str] = set()

    def __len__(self) -> int:
        return len(self._cells.columns[0])

    @property
    def summary(self) -> str:
        """What it is, once its numbers have been read."""
        commas = ", decimal commas" * ("," in self._marks)
        return f"{self.source}: {len(self):,} rows from {self._cells.form}{commas}"

    def error(self, message: str) -> ValueError:
        """An error that names the source."""
        return ValueError(f"{self.source}: {message}")

    def locate(self, row: int) -> str:
        """A row as messages name it."""
        lines = self._cells.lines
        return f"row {row + 1}" + ("" if lines is None else f" (line {lines[row]})")

    def find(self, name: str) -> str:
        """The column that a user means by this name."""
        near = [own for own in self.columns if folded(own) == folded(str(name))]
        if name not in self.columns and len(near) != 1:
            known = ", ".join(map(repr, list(self.columns)[:12]))
            raise self.error(f"there is no column {name!r}: use one of {known}")
        return name if name in self.columns else near[0]

    def text(self, name: str) -> list[str]:
        """A column as it was typed."""
        cells = self.columns[name].tolist()
        plain = self._is_text and (whole := "".join(cells)).isascii() and "=" not in whole
        return list(map(str.strip if plain else tidy, cells))

    def numbers(
        self,
        name: str,
        unit: str | None = None,
        blanks: np.ndarray | None = None,
        *,
        named: bool = True,
    ) -> np.ndarray:
        """A column as floats: fractions if its cells, its name or `unit` say percent or bp.

        Rows marked in `blanks` may be empty, and are then NaN. Without `named`, the name says
        nothing of a unit.
        """
        cells, rows = self.columns[name], np.arange(len(self))
        if blanks is not None:
            rows = rows[~(blanks & _empty(cells))]
        mark = self.reading.decimal or shown_mark(cells) or self._mark
        try:
            found, sign = parse(cells[rows] if len(rows) < len(self) else cells, mark)
        except CellError as fault:
            shown = tidy(cells[row := int(rows[fault.row])])
            words = f"is {shown!r}" if shown else "is empty"
            raise self.error(f"{name} {words} in {self.locate(row)}: {fault}") from None
        self._marks.add(mark or "")
        if sign in UNITS and unit not in (None, sign):
            raise self.error(f"the cells of {name} are in {sign}, not {unit}: drop that unit")
        unstated = named and sign not in UNITS and unit is None
        if unstated and (unit := unit_in(name)) and self._may_hide(found):
            raise self.error(
                f"{name} is named as in {unit}, but no value is above 1, as if they were fractions "
                f"shown that way: say which with units={{{name!r}: {unit!r}}}, or with 'fraction'"
            )
        values = np.full(len(self), np.nan)
        values[rows] = found / UNITS[sign if sign in UNITS else unit or "fraction"]
        return values

    def _may_hide(self, values: np.ndarray) -> bool:
        """A spreadsheet's percent format does not show in the numbers that it stores."""
        return not self._is_text and 0 < np.abs(values).max(initial=0) <= 1

    @functools.cached_property
    def _mark(self) -> str | None:
        """The decimal mark that the columns of numbers show, if they agree."""
        numeric = (x[:5000] for x in self.columns.values() if all(map(is_number, x[:20])))
        shown = {shown_mark(cells) for cells in numeric} - {None}
        return shown.pop() if len(shown) == 1 else None

    def refuse_totals(self, amounts: str | None) -> None:
        """Raise on a row that sums up others. `amounts` is the column that would show it."""
        labelled = set()
        for cells in self.columns.values():
            if cells.dtype.kind not in "iuf":
                labelled |= set(_total_labels(cells))
        anywhere = np.ones(len(self), bool)
        sizes = None if amounts is None else self.numbers(amounts, None, anywhere, named=False)
        for row in sorted(labelled | {0, len(self) - 1}):
            if sizes is None:
                is_total = row in labelled
            else:
                is_total = _sums_others(sizes, row, row in labelled)
            if is_total:
                raise self.error(
                    f"{self.locate(row)} looks like a totals row: remove it; or if it is a real "
                    "one, rename it or move it among the others"
                )


def _total_labels(cells: np.ndarray) -> list[int]:
    texts = cells.tolist() if cells.dtype.kind == "T" else list(map(tidy, cells))
    whole, form = "".join(texts).lower(), re.compile(rf"(\w+ )?{_TOTAL}")
    if not any(word in whole for word in ("tota", "sum", "gesamt")):
        return []
    found = {text for text in set(texts) if form.fullmatch(folded(text))}
    return [row for row, text in enumerate(texts) if text in found][:_MOST_TOTALS]


def _sums_others(sizes: np.ndarray, row: int, labelled: bool) -> bool:
    size, others = sizes[row], np.nan_to_num(np.delete(sizes, row))
    if not labelled:
        # Among few or equal loans, one may well equal the rest by chance or by design.
        varied = len(np.unique(others[:1000])) > 4
        return varied and bool(abs(others.sum() - size) <= 1e-6 * size)
    # A borrower may be called Total. A sum is as large as its neighbours together, or the largest.
    runs = np.concatenate([np.cumsum(others[:row][::-1]), np.cumsum(others[row:])])
    return not size < others.max(initial=0) or bool((abs(runs - size) <= 1e-3 * size).any())


def unit_in(name: str) -> str | None:
    """The unit that a column's name gives, as in "PD (%)"."""
    return next((u for u, form in _IN_NAME.items() if re.search(form, name.casefold())), None)


def checked_units(units: Mapping[str, str] | None) -> dict[str, str]:
    """The units by name."""
    if not isinstance(units, Mapping | None):
        raise ValueError(f"units is {units!r}: give a mapping, as in units={{'pd': 'percent'}}")
    return {
        name: choice(f"the unit of {name}", x, tuple(UNITS)) for name, x in (units or {}).items()
    }


def _empty(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind == "T":
        return np.strings.strip(cells) == ""
    if cells.dtype.kind in "iuf":
        return np.isnan(cells)
    return np.array([not tidy(cell) for cell in cells], bool)


def _without_empty_rows(cells: Cells) -> Cells:
    """A file's are gone already, and a data frame's are not."""
    if cells.lines is not None or not cells.columns:
        return cells
    empty = np.arange(len(cells.columns[0]))
    for column in sorted(cells.columns, key=lambda x: x.dtype.kind != "f"):
        empty = empty[_empty(column[empty])]
    return cells._replace(columns=[np.delete(column, empty) for column in cells.columns])


def read_table(
    source: Any,
    *,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, np.ndarray]:
    """Any table, such as the data for a fit, read as a portfolio is. `docs/files.md` has the rules.

    Returns the columns by name. Those that are mostly numbers are floats, and an empty cell there
    is NaN. The others are text, and so is one with a leading zero as in `007`.

    >>> read_table({"year": ["2008", "2009"], "rate": ["1,5 %", "4 %"]})["rate"].tolist()
    [0.015, 0.04]
    """
    reading = Reading(encoding, decimal)
    table, found = Table(source, "the table", reading), {}
    by_column = {table.find(name): unit for name, unit in checked_units(units).items()}
    table.refuse_totals(None)
    for name, cells in table.columns.items():
        filled = [cell for cell in cells if tidy(cell)]
        coded = any(isinstance(x, str) and re.fullmatch(r"0\d+", x.strip()) for x in filled)
        if 2 * sum(map(is_number, filled)) > len(filled) and not coded:
            found[name] = table.numbers(name, by_column.get(name), np.ones(len(table), bool))
        else:
            found[name] = np.array(table.text(name))
    reading.warn()
    return found
