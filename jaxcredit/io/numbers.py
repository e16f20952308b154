"""Numbers as people write them. What could be read in two ways is refused."""

import contextlib
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcredit.io.text import tidy

MARKS = ".", ","
# What a number in each unit is divided by.
UNITS = {"fraction": 1.0, "percent": 100.0, "bp": 10_000.0}
_SIGNS = {"%": "percent", "bp": "bp", "bps": "bp"}
_GAPS = r"\s'\u2019"
_CELL = re.compile(
    rf"([-+]?)\s*([^-+\d.,\s]*)\s*([-+]?)\s*([\d.,](?:[\d.,{_GAPS}]*[\d.,])?)([eE][-+]?\d+)?\s*(\S*)"
)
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
    text = tidy(text).replace("\u2212", "-")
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


def _texts(cells: np.ndarray) -> Iterator[str]:
    return iter(()) if cells.dtype.kind in "iuf" else (x for x in cells if isinstance(x, str))


def shown_mark(cells: np.ndarray) -> str | None:
    """The decimal mark of the first cell that allows only one."""
    for text in _texts(cells):
        if ("." in text or "," in text) and (found := _written(text)) and len(found.values) == 1:
            return next(iter(found.values))
    return None


def is_number(cell: object) -> bool:
    """Whether it is one under either decimal mark."""
    return _written(cell) is not None if isinstance(cell, str) else _is_typed(cell)


def _is_typed(cell: object) -> bool:
    return hasattr(cell, "__float__") and not isinstance(cell, bool | np.bool_) and cell == cell


def parse(cells: np.ndarray, mark: str | None) -> tuple[np.ndarray, str]:
    """A column's numbers as written, and the unit or currency that its cells carry, or "".

    Args:
        mark: The decimal mark, if it is known.
    """
    if (plain := _plain(cells, mark)) is not None:
        return plain, ""
    values, signs = np.empty(len(cells)), dict[str, int]()
    for row, cell in enumerate(cells):
        if _is_typed(cell):
            values[row], sign = float(cell), ""
        elif not isinstance(cell, str) or (found := _written(cell)) is None:
            raise CellError(row, "write a number, such as 0.015 or 1.5%")
        else:
            values[row], sign = _settled(row, found, mark), found.sign
        if values[row]:
            signs.setdefault(sign, row)
    if len(signs) > 1 and signs.keys() & UNITS.keys():
        raise CellError(
            sorted(signs.values())[1], "only some cells are in percent or bp, so write all alike"
        )
    signs.pop("", None)
    if len(signs) > 1:
        raise CellError(max(signs.values()), f"convert {' and '.join(signs)} to one currency")
    return values, next(iter(signs), "")


def _plain(cells: np.ndarray, mark: str | None) -> np.ndarray | None:
    """The quick way, for a column of bare numbers."""
    if cells.dtype.kind == "T":
        if mark is None or (np.strings.find(cells, "_") >= 0).any():
            return None
        if mark == ",":
            if (np.strings.find(cells, ".") >= 0).any():
                return None
            cells = np.strings.replace(cells, ",", ".")
    elif cells.dtype.kind not in "iuf":
        return None
    with contextlib.suppress(ValueError):
        if np.isfinite(values := cells.astype(float)).all():
            return values
    return None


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
