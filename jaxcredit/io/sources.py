"""Named columns of raw cells, from a text file, a workbook, Parquet or a data frame."""

import collections
import io
import itertools
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.book.limits import check_size
from jaxcredit.io.text import LEGACY, SEPARATORS, Record, find_encoding, read_records, tidy

# How many of the names that are looked for a row holds.
Recognise = Callable[[list[str]], int]
_TITLES, _CHUNK = 100, 500
_WORKBOOKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Cells(NamedTuple):
    """Columns as they stand in a source.

    Attributes:
        form: How the source was read, in words.
        lines: Each row's line in a file.
        separator: That of a text file; None where cells may be typed numbers.
        guessed: Whether nothing marked the code page.
    """

    source: str
    form: str
    names: list[str]
    columns: list[np.ndarray]
    lines: np.ndarray | None = None
    separator: str | None = None
    guessed: bool = False


def split_sheet(name: str) -> tuple[str, str | None]:
    """A path, and the sheet that `book.xlsx#Loans` names."""
    match = re.fullmatch(r"(.*\.(?:xls[xmb]?|ods))#(.+)", name, re.IGNORECASE)
    return (match[1], match[2]) if match and not os.path.exists(name) else (name, None)


def read_cells(source: Any, what: str, encoding: str | None, recognise: Recognise | None) -> Cells:
    """A file's kind is told from its content, not its name."""
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, what, "a data frame")
    name = os.path.expanduser(os.fspath(source))
    path, sheet = split_sheet(name)
    try:
        with open(path, "rb") as file:
            start = file.peek(4)[:4]
            if start == b"PAR1":
                return _from_parquet(path)
            if start not in _WORKBOOKS and file.seekable():
                _check_lines(file, path)
            content = file.read()
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}: check the path") from error
    if start in _WORKBOOKS:
        return _from_workbook(name, content, sheet, recognise)
    found = find_encoding(path, content, encoding)
    separator, records = read_records(path, content, found)
    form = f"{found} text with {SEPARATORS.get(separator, 'one column')}"
    cells = _from_records(path, form, records, recognise, np.dtypes.StringDType())
    return cells._replace(separator=separator, guessed=found == LEGACY and encoding is None)


def _check_lines(file: Any, path: str) -> None:
    """Counting them takes no memory."""
    loadings, ends = file.readline(2**20).lower().count(b"loading_"), np.zeros(2, int)
    while chunk := file.read(2**22):
        ends += chunk.count(b"\n"), chunk.count(b"\r")
        check_size(int(ends.max()), max(loadings, 1), dense=True, source=path)
    file.seek(0)


def _from_parquet(path: str) -> Cells:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError(f"{path} is Parquet: install the extra 'parquet', or use CSV") from None
    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            check_size(file.metadata.num_rows, source=path)
            table = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is damaged ({error}): save it again") from None
    # pandas stores its index last, and a matrix has its names there.
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    first = [name for name in table.column_names if name in index]
    order = first + [name for name in table.column_names if name not in first]
    return _from_frame(table.select(order) if first else table, path, "Parquet")


def _from_workbook(
    source: str, content: bytes, sheet: str | None, recognise: Recognise | None
) -> Cells:
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        shown = calamine.SheetVisibleEnum.Visible
        sheets = {
            x.name: book.get_sheet_by_name(x.name)
            for x in book.sheets_metadata
            if x.typ == calamine.SheetTypeEnum.WorkSheet
            and (x.visible == shown if sheet is None else x.name.casefold() == sheet.casefold())
        }
    except calamine.CalamineError as error:
        raise ValueError(
            f"{source} is not a workbook that opens ({error}): save it as XLSX with no password"
        ) from None
    filled = [name for name, cells in sheets.items() if cells.height]
    if len(filled) != 1:
        raise ValueError(
            f"{source} has the sheets {', '.join(map(repr, filled or book.sheet_names))}: name one "
            f"that has data, as in '{split_sheet(source)[0]}#{(filled or book.sheet_names)[0]}'"
        )
    rows = enumerate(sheets[filled[0]].to_python(skip_empty_area=False), 1)
    records = ((line, list(row)) for line, row in rows if any(map(tidy, row)))
    return _from_records(source, f"the sheet {filled[0]!r}", records, recognise, object)


def _from_frame(frame: Any, source: str, form: str) -> Cells:
    if isinstance(frame, Mapping):
        names = list(frame)
    elif hasattr(frame, "collect") and not hasattr(frame, "shape"):
        raise ValueError(f"{source} is a lazy frame: collect it first")
    elif hasattr(frame, "columns"):
        names = list(getattr(frame, "column_names", frame.columns))
    else:
        raise ValueError(f"{source} is a {type(frame).__name__}: give a path or a data frame")
    if len(set(names)) < len(names):
        raise ValueError(f"{source}: two columns have one name: rename or remove one")
    raw = [frame[name] for name in names]
    if (index := getattr(frame, "index", None)) is not None and _has_names(index, names):
        names, raw = [index.name or "", *names], [index, *raw]
    columns = [_column(source, name, cells) for name, cells in zip(names, raw, strict=True)]
    if len({len(cells) for cells in columns}) > 1:
        raise ValueError(f"{source}: its columns differ in length: give one value per row in each")
    return Cells(source, form, [tidy(name) for name in names], columns)


def _has_names(index: Any, columns: list[Any]) -> bool:
    """Whether a pandas index says more than where each row once stood."""
    if index.nlevels > 1 or index.name in columns:
        return False
    return index.name is not None or index.dtype.kind not in "iu" or set(index) == set(columns)


def _column(source: str, name: Any, raw: Any) -> np.ndarray:
    if isinstance(raw, str) or not hasattr(raw, "__len__") or getattr(raw, "ndim", 1) != 1:
        raise ValueError(f"{source}: column {name!r} is not a list: give one value per row")
    check_size(len(raw), source=source)
    if not isinstance(raw, list | tuple) and (typed := np.asarray(raw)).dtype.kind in "iuf":
        return typed
    # pandas's missing value cannot even be compared.
    cells = raw.to_pylist() if hasattr(raw, "to_pylist") else raw
    return np.fromiter((None if type(x).__name__ == "NAType" else x for x in cells), object)


def _from_records(
    source: str, form: str, records: Iterator[Record], recognise: Recognise | None, dtype: Any
) -> Cells:
    head = list(itertools.islice(records, _TITLES))
    top = _header_row([[tidy(cell) for cell in cells] for _, cells in head], recognise)
    if len(head) < top + 2:
        raise ValueError(f"{source}: the table is empty: it needs a header and at least one row")
    names = [tidy(cell) for cell in head[top][1]]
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
    form += f", header in line {head[top][0]}" * (head[top][0] > 1)
    return Cells(source, form, names, columns, np.concatenate(lines))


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
