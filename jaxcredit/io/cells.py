"""Columns of raw cells, and how they are found among a file's rows."""

import collections
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.book.columns import Text
from jaxcredit.book.limits import check_size
from jaxcredit.book.missing import is_gap
from jaxcredit.io.packed import Column, Packed, Tidied
from jaxcredit.io.text import Record, tidy

# How many of the names that are looked for a row holds.
Recognise = Callable[[list[str]], int]
# The header is looked for among this many rows.
_HEAD_ROWS = 100
# Rows become arrays this many at a time, which bounds the memory in Python strings.
_CHUNK = 500


class Cells(NamedTuple):
    """Columns as they stand in a source.

    Attributes:
        source: What messages call the source.
        form: How the source was read, in words.
        lines: Each row's line in a file.
        header_line: That of the header.
        titles: The text above the header.
        separator: That of a text file; None where cells may be typed numbers.
        guessed: Whether nothing marked the code page.
        index_levels: How many of the first columns were a pandas index.
        workbook: "XLSX"; or "other" for a format that shows errors and merged cells as empty.
        merged: By a column's place, the lines whose value was copied from a merged cell.
    """

    source: str
    form: str
    names: list[str]
    columns: Sequence[Any]
    lines: np.ndarray | None = None
    header_line: int = 0
    titles: tuple[str, ...] = ()
    separator: str | None = None
    guessed: bool = False
    index_levels: int = 0
    workbook: str | None = None
    merged: Mapping[int, list[int]] = MappingProxyType({})


def from_records(
    source: str,
    form: str,
    records: Iterator[Record],
    recognise: Recognise | None,
    dtype: Any,
    split: Callable[[int, int], list[Packed] | None] | None = None,
) -> Cells:
    """The columns under the header, which may follow some title rows.

    `split` is a faster way to them, from the header's line and width. It may give up with None.
    """
    head = list(itertools.islice(records, _HEAD_ROWS))
    top = _header_row([[tidy(cell) for cell in cells] for _, cells in head], recognise)
    if len(head) < top + 2:
        raise ValueError(f"{source}: the table is empty: it needs a header and at least one row")
    header_line, names = head[top][0], [tidy(cell) for cell in head[top][1]]
    form += f", header in line {header_line}" * (header_line > 1)
    titles = tuple(filter(None, (tidy(cell) for _, cells in head[:top] for cell in cells)))
    if split is not None and (packed := split(header_line, len(names))):
        numbers = np.arange(header_line + 1, header_line + 1 + len(packed[0]))
        check_size(len(numbers), source=source)
        return Cells(source, form, names, packed, numbers, header_line, titles)
    named = max(i + 1 for i, name in enumerate(names) if name)
    body, lines, chunks = itertools.chain(head[top + 1 :], records), [], []
    while chunk := list(itertools.islice(body, _CHUNK)):
        for line, cells in chunk:
            if len(cells) != len(names):
                _fit(source, line, cells, named, len(names))
        lines.append(np.array([line for line, _ in chunk]))
        chunks.append(np.array([cells for _, cells in chunk], dtype))
        check_size(_CHUNK * (len(chunks) - 1) + len(chunk), source=source)
    columns = [np.concatenate([x[:, i] for x in chunks]) for i in range(len(names))]
    return Cells(source, form, names, columns, np.concatenate(lines), header_line, titles)


def _fit(source: str, line: int, cells: list[Any], named: int, width: int) -> None:
    """Pad or cut a row, if only empty cells past the last name are at stake."""
    if len(cells) < named or any(map(tidy, cells[width:])):
        raise ValueError(
            f"{source}: line {line} has {len(cells)} cells but the header has {width}: give one "
            "cell per column, quote any that holds the separator, and remove notes and totals"
        )
    cells[:] = (cells + [""] * width)[:width]


def _header_row(rows: Sequence[list[str]], recognise: Recognise | None) -> int:
    """The row with most of the names wanted, or else the first that spans the table."""
    if not rows:
        return 0
    scores = [recognise(row) if recognise else 0 for row in rows]
    if max(scores) > 1:
        return scores.index(max(scores))
    filled = [[i for i, cell in enumerate(row) if cell] for row in rows]
    ends = collections.Counter(x[-1] for x in filled if x)
    last = max(ends, key=lambda end: (ends[end], end), default=0)
    most = max(map(len, filled))
    spanning = (i for i, x in enumerate(filled) if x and x[-1] >= last and 2 * len(x) >= most)
    return next((i for i in spanning if len(filled[i]) > 1), 0)


def is_empty(cells: Column) -> np.ndarray:
    """Which of a column's cells hold nothing."""
    if cells.dtype.kind == "T":
        return np.strings.strip(np.asarray(cells)) == ""
    if cells.dtype.kind in "iuf":
        return np.isnan(cells)
    return np.array([not tidy(cell) for cell in cells], bool)


def tidied(cells: Column) -> Tidied:
    """A column of any kind as text."""
    if isinstance(cells, Packed):
        return cells.tidied()
    raw = cells.tolist()
    is_plain = cells.dtype.kind == "T" and (whole := "".join(raw)).isascii() and "=" not in whole
    texts = list(map(str.strip if is_plain else tidy, raw))
    # A label that repeats is kept once.
    return Tidied(Text(map(dict[str, str]().setdefault, texts, texts)), "".join(texts))


def gaps_among(cells: Column) -> np.ndarray:
    """Which of a column's cells are empty, or hold a mark for a missing value."""
    if cells.dtype.kind in "iuf":
        return np.isnan(cells)
    gaps, rows = np.zeros(len(cells), bool), np.arange(len(cells))
    if isinstance(cells, Packed):
        rows = np.flatnonzero(~np.isin(cells.codes[:, 0], list(b"0123456789")))
    if len(rows):
        texts = tidied(cells[rows]).cells
        marks = [text for text in texts.distinct() if not text[:1].isdigit() and is_gap(text)]
        gaps[rows] = texts.positions(marks) >= 0
    return gaps


def without_empty_rows(cells: Cells) -> Cells:
    """A file's are gone already, and a data frame's are not."""
    if cells.lines is not None or not cells.columns:
        return cells
    empty = np.arange(len(cells.columns[0]))
    for column in sorted(cells.columns, key=lambda x: x.dtype.kind != "f"):
        empty = empty[is_empty(column[empty])]
    return cells._replace(columns=[np.delete(column, empty) for column in cells.columns])
