"""Rows that sum up other rows, and would count twice."""

import re

import numpy as np

from jaxcredit.io.numbers import is_number
from jaxcredit.io.packed import Column, Packed, Tidied
from jaxcredit.io.table import Table
from jaxcredit.io.text import folded

# Each row that is called a total costs a pass over the amounts, so only this many are tried.
_MOST_TOTALS = 100
_TOTAL = re.compile(r"(\w+ )?((grand|sub)[ -]?)?(totals?|sum|summe|gesamt|totale|totaal)( \w+)?:?")


def refuse_totals(table: Table, amounts: str | None) -> None:
    """Raise on a row that sums up others. `amounts` is the column that would show it."""
    labelled = set()
    for name, cells in table.columns.items():
        if cells.dtype.kind not in "iuf" and table.bare_numbers(name) is None and _has_words(cells):
            labelled |= set(_total_labels(table.tidied(name)))
    sizes = None if amounts is None else table.amounts(amounts)[0]
    for row in sorted(labelled | {0, len(table) - 1}):
        if row in labelled if sizes is None else _sums_others(sizes, row, row in labelled):
            raise table.error(
                f"{table.locate(row)} looks like a totals row: remove it; or if it is a real "
                "one, rename it or move it among the others"
            )


def _has_words(cells: Column) -> bool:
    """False spares a column such as 1.5% its strings. Each word for a total has an s or a t."""
    if isinstance(cells, Packed) and is_number(cells[0]):
        return bool(cells.holding("sStT").any())
    return True


def _total_labels(column: Tidied) -> list[int]:
    texts, whole = column.cells, column.content.lower()
    # The search for one letter is many times as fast, and often enough.
    if not any(word[0] in whole and word in whole for word in ("tota", "sum", "gesamt")):
        return []
    found = {text for text in texts.distinct() if _TOTAL.fullmatch(folded(text))}
    return [row for row, text in enumerate(texts) if text in found][:_MOST_TOTALS]


def _sums_others(sizes: np.ndarray, row: int, labelled: bool) -> bool:
    size, others = sizes[row], np.delete(sizes, row)
    others = others if np.isfinite(others).all() else np.nan_to_num(others)
    if not labelled:
        # Among few or equal loans, one may well equal the rest by chance or by design.
        varied = len(np.unique(others[:1000])) > 4
        return varied and size != 0 and bool(abs(others.sum() - size) <= 1e-6 * abs(size))
    # A borrower may be called Total. A sum is as large as its neighbours together, or the largest.
    runs = np.concatenate([np.cumsum(others[:row][::-1]), np.cumsum(others[row:])])
    return not size < others.max(initial=0) or bool((abs(runs - size) <= 1e-3 * abs(size)).any())
