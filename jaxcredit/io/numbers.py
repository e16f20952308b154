"""Numbers as people write them. What could be read in two ways is refused."""

import contextlib
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcredit.io.decimals import LONGEST_DECIMAL, long_decimals, plain_decimals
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
# An exponent, or a digit of another script: the ASCII digits alone do not give such a number.
_NOT_POSITIONAL = re.compile(r"[eE\uff45\uff25]\W?\d|[^\D0-9]")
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
    if isinstance(cells, Packed) and mark is not None:
        values, signs = _by_pattern(cells, mark)
    else:
        values, signs = np.full(len(cells), np.nan), [""] * len(cells)
    left = np.flatnonzero(np.isnan(values))
    for row, cell in zip(left.tolist(), cells[left], strict=True):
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
        values = _decimals(cells, mark)
        # What is left has a plus sign, an exponent or very many digits, or else is no bare number.
        rest = cells[rows := np.flatnonzero(np.isnan(values))]
        if _holding(rest, "_." if mark == "," else "_").any():
            return None
        rest = np.strings.replace(np.asarray(rest), ",", ".") if mark == "," else np.asarray(rest)
        with contextlib.suppress(ValueError):
            values[rows] = rest.astype(float)
    return values if np.isfinite(values).all() else None


def _decimals(cells: Column, mark: str) -> np.ndarray:
    """The values of the cells of text that array operations can parse, and NaN for the others."""
    if not isinstance(cells, Packed):
        try:
            # One character more than a plain decimal has shows that a cell is too long.
            return plain_decimals(cells.astype(f"S{LONGEST_DECIMAL + 1}"), mark)
        except UnicodeError:
            return np.full(len(cells), np.nan)
    values = plain_decimals(cells.padded, mark)
    if not len(rows := np.flatnonzero(np.isnan(values))):
        return values
    rest = cells[rows]
    is_negative = rest.codes[:, 0] == ord("-")
    rest.codes[is_negative] = np.pad(rest.codes[is_negative, 1:], ((0, 0), (0, 1)))
    values[rows] = np.where(is_negative, -1, 1) * long_decimals(rest.padded, mark)
    return values


def _by_pattern(cells: Packed, mark: str) -> tuple[np.ndarray, list[str]]:
    """The quick way to read cells such as 1.5% or $1,250.00. NaN marks those that it leaves.

    Cells that differ only in their digits are read alike, so the rules are applied once for each
    pattern, such as $1,111.11. That shows where the digits are, and what unit is on them.
    """
    values, signs = np.full(len(cells), np.nan), np.full(len(cells), "", object)
    for pattern, rows in cells.patterns():
        if (found := _written(pattern)) is None or _NOT_POSITIONAL.search(pattern):
            continue
        places = np.flatnonzero([x in b"01" + mark.encode() for x in pattern.encode()])
        own = np.frombuffer(pattern.encode(), np.uint8)[places]
        digits = np.vstack([own, cells[rows].codes[:, places]])
        plain = plain_decimals(np.ascontiguousarray(digits).view(f"S{len(places)}")[:, 0], mark)
        # The first is the pattern itself, which must come out as it does by the rules.
        if plain[0] == abs(found.values.get(mark, np.nan)):
            values[rows], signs[rows] = np.copysign(plain[1:], found.values[mark]), found.sign
    return values, signs.tolist()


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
