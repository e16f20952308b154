"""Numbers as people write them. What could be read in two ways is refused."""

import contextlib
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcredit.io.decimals import LONGEST_DECIMAL, plain_decimals
from jaxcredit.io.packed import Column, Packed
from jaxcredit.io.text import tidy
from jaxcredit.io.units import UNITS

MARKS = ".", ","
_SIGNS = {"%": "percent", "‰": "permille", "‱": "bp", "bp": "bp", "bps": "bp"}
# The decimal mark nearly always shows within this many cells.
_SAMPLE = 1000
_GAPS = r"\s'\u2019"
_CELL = re.compile(
    rf"([-+]?)\s*([^-+\d.,\s]*)\s*([-+]?)\s*([\d.,](?:[\d.,{_GAPS}]*[\d.,])?)([eE][-+]?\d+)?\s*(\S*)"
)
# East Asian keyboards type digits and signs at these code points.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_CURRENCIES = {"Fr", "Fr.", "kr", "kr.", "zł", "Kč", "Ft"}
_DIGITS = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:([{other}{_GAPS}])\d{{2,3}})*[{other}{_GAPS}]\d{{3}})"
        rf"(?:[{mark}]\d*)?"
    )
    for mark, other in (MARKS, MARKS[::-1])
}


class CellError(ValueError):
    """What is wrong with the cell in one row of a column, and the remedy."""

    def __init__(self, row: int, remedy: str) -> None:
        super().__init__(remedy)
        self.row = row


class _Written(NamedTuple):
    """A cell's value under each decimal mark that it allows, and the unit or currency on it."""

    values: dict[str, float]
    sign: str


def _written(text: str) -> _Written | None:
    text = tidy(text).translate(_FULL_WIDTH).replace("\u2212", "-")
    text = "-" + text[1:-1] if text[:1] + text[-1:] == "()" else text
    if not (match := _CELL.fullmatch(text)):
        return None
    first, before, second, digits, exponent, after = match.groups("")
    sign = before or after
    if (first and second) or (before and after) or not (_is_unit(sign) or _is_currency(sign)):
        return None
    values = {}
    for mark, form in _DIGITS.items():
        if form.fullmatch(digits):
            plain = re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".")
            with contextlib.suppress(ValueError):
                values[mark] = float(first + second + plain + exponent)
    return _Written(values, _SIGNS.get(sign.lower(), sign)) if values else None


def _is_unit(sign: str) -> bool:
    return not sign or sign.lower() in _SIGNS


def _is_currency(sign: str) -> bool:
    # Three capitals are a code, unless they abbreviate a multiple.
    code = re.fullmatch("[A-Z]{3}", sign) and sign not in ("MIO", "MLN", "MRD", "BLN", "TSD", "MIL")
    symbol = unicodedata.category(sign[-1]) == "Sc" and re.fullmatch("([A-Z]{2}|[ACRS])?.", sign)
    return bool(code or symbol or sign in _CURRENCIES)


def _texts(cells: Column) -> Iterator[str]:
    return iter(()) if cells.dtype.kind in "iuf" else (x for x in cells if isinstance(x, str))


def shown_mark(cells: Column) -> str | None:
    """The decimal mark of the first cell that allows only one."""
    if cells.dtype.kind == "T" and len(cells) > _SAMPLE:
        if mark := shown_mark(cells[:_SAMPLE]):
            return mark
        cells = cells[_holding(cells, ".,")]
    for text in _texts(cells):
        if ("." in text or "," in text) and (found := _written(text)) and len(found.values) == 1:
            return next(iter(found.values))
    return None


def _holding(cells: Column, characters: str) -> np.ndarray:
    """Which cells of text hold any of these characters."""
    if isinstance(cells, Packed):
        return cells.holding(characters)
    return np.any([np.strings.find(cells, x) >= 0 for x in characters], axis=0)


def is_number(cell: object) -> bool:
    """Whether it is one under either decimal mark."""
    return _written(cell) is not None if isinstance(cell, str) else _is_typed(cell)


def _is_typed(cell: object) -> bool:
    return hasattr(cell, "__float__") and not isinstance(cell, bool | np.bool_) and cell == cell


def parse(cells: Column, mark: str | None) -> tuple[np.ndarray, list[str]]:
    """A column's numbers as written, and the unit or currency on each; [] if none has any.

    Args:
        cells: Text or numbers, none of them empty.
        mark: The decimal mark, if it is known.
    """
    if (plain := bare_numbers(cells, mark)) is not None:
        return plain, []
    if (plain := _percentages(cells, mark)) is not None:
        return plain, [_SIGNS["%"]] * len(cells)
    values, signs = np.empty(len(cells)), [""] * len(cells)
    for row, cell in enumerate(cells):
        if _is_typed(cell):
            values[row] = float(cell)
        elif not isinstance(cell, str) or (found := _written(cell)) is None:
            raise CellError(row, "write a number, such as 0.015 or 1.5%")
        else:
            values[row], signs[row] = _settled(row, found, mark), found.sign
    return values, signs if any(signs) else []


def common_sign(values: np.ndarray, signs: list[str]) -> str:
    """The one unit or currency on the cells that are not 0, or "" if they have none."""
    if signs and signs.count(signs[0]) == len(signs):
        return signs[0] if values.any() else ""
    first_rows: dict[str, int] = {}
    for row in np.flatnonzero(values).tolist() if signs else ():
        first_rows.setdefault(signs[row], row)
    if len(first_rows) > 1 and first_rows.keys() & UNITS.keys():
        raise CellError(
            sorted(first_rows.values())[1],
            "only some cells are in percent or bp, so write all alike",
        )
    first_rows.pop("", None)
    if len(first_rows) > 1:
        raise CellError(
            max(first_rows.values()), f"convert {' and '.join(first_rows)} to one currency"
        )
    return next(iter(first_rows), "")


def given_number(value: object) -> float:
    """The value of a setting, which may be text such as "0,45" or "45%". NaN if it is no number."""
    if not isinstance(value, str):
        return float(value) if _is_typed(value) and not np.ndim(value) else np.nan  # type: ignore[arg-type]
    found = _written(value)
    if found is None or not (found.sign in UNITS or not found.sign):
        return np.nan
    # As in Python, a point is a decimal point. "1,234" has two readings.
    values = {x for mark, x in found.values.items() if mark == "." or "," in value}
    return values.pop() / UNITS.get(found.sign, 1.0) if len(values) == 1 else np.nan


def bare_numbers(cells: Column, mark: str | None) -> np.ndarray | None:
    """The quick way to read a column, or None unless every cell is a finite number and no more."""
    if cells.dtype.kind in "iuf":
        values = np.array(cells, float)
    elif cells.dtype.kind != "T" or mark is None:
        return None
    else:
        values = plain_decimals(_as_bytes(cells), mark)
        # What is left has a sign, an exponent or many digits, or else is no bare number.
        rest = cells[rows := np.flatnonzero(np.isnan(values))]
        if _holding(rest, "_." if mark == "," else "_").any():
            return None
        rest = np.strings.replace(np.asarray(rest), ",", ".") if mark == "," else np.asarray(rest)
        with contextlib.suppress(ValueError):
            values[rows] = rest.astype(float)
    return values if np.isfinite(values).all() else None


def _as_bytes(cells: Column) -> np.ndarray:
    """For `plain_decimals`. If any cell is not ASCII, all come empty and are left to `float`."""
    if isinstance(cells, Packed):
        return cells.padded
    try:
        # One character more than a plain decimal has shows that a cell is too long.
        return cells.astype(f"S{LONGEST_DECIMAL + 1}")
    except UnicodeError:
        return np.zeros(len(cells), "S1")


def _percentages(cells: Column, mark: str | None) -> np.ndarray | None:
    """The quick way to read a column such as 1.5%, or None unless every cell is just like that."""
    if not isinstance(cells, Packed) or mark is None:
        return None
    numbers = np.strings.rstrip(cells.padded, b"%")
    values = plain_decimals(np.strings.rstrip(numbers, b" "), mark)
    has_one_sign = np.strings.str_len(cells.padded) == np.strings.str_len(numbers) + 1
    return values if has_one_sign.all() and not np.isnan(values).any() else None


def _settled(row: int, found: _Written, mark: str | None) -> float:
    if mark in found.values:
        return found.values[mark]
    if mark is not None:
        raise CellError(row, f"the decimal mark is {mark!r} elsewhere, so write all cells alike")
    low, high = min(found.values.values()), max(found.values.values())
    if low != high:
        raise CellError(
            row,
            f"that could be {low:g} or {high:g}, and nothing else in the file settles it, "
            "so give decimal='.' or decimal=','",
        )
    return low
