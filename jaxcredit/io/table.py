"""Text tables from CSV files and data frames, with cells kept as they were typed."""

import csv
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.limits import check_size


class Table(NamedTuple):
    """Columns by name, and how to speak of the table and its rows in a message."""

    source: str
    columns: dict[str, Sequence[Any]]
    locate: Callable[[int], str]

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats. The first cell that is not a number is named."""
        cells = self.columns[name]
        try:
            return np.array([float(cell) for cell in cells])
        except (TypeError, ValueError):
            row = next(i for i, cell in enumerate(cells) if not _is_number(cell))
        found = repr(cells[row]) if str(cells[row]).strip() else "empty"
        raise ValueError(
            f"{self.source}: {name} is {found} in {self.locate(row)}: "
            "write a plain number with a decimal point, such as 0.015"
        )


def read_table(source: Any, what: str) -> Table:
    """Read a CSV file, a data frame, or a mapping from names to columns."""
    if isinstance(source, str | os.PathLike):
        return _read_csv(os.fspath(source))
    if isinstance(source, Mapping):
        names = list(source)
    elif hasattr(source, "columns"):
        names = list(getattr(source, "column_names", source.columns))
    else:
        raise ValueError(f"{what} is a {type(source).__name__}: give a CSV path or a data frame")
    header = _header(what, names)
    check_size(getattr(source, "shape", (0,))[0], source=what)
    columns = {}
    for name, raw in zip(header, names, strict=True):
        cells = np.asarray(source[raw], dtype=object)
        if cells.ndim != 1:
            raise ValueError(f"{what}: column {name!r} is not a list: give one value per row")
        columns[name] = cells.tolist()
    return Table(what, columns, lambda row: f"row {row + 1}")


def _read_csv(path: str) -> Table:
    try:
        _check_file_size(path)
        with open(path, newline="", encoding="utf-8-sig") as file:
            reader = csv.reader(file, strict=True)
            records = [(reader.line_num, row) for row in reader if any(map(str.strip, row))]
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}: check the path") from error
    except UnicodeDecodeError:
        raise ValueError(f"{path}: not UTF-8 text: save it as CSV in UTF-8") from None
    except csv.Error as error:
        raise ValueError(
            f"{path}: line {reader.line_num} is not CSV ({error}): check its quotes"
        ) from None
    if len(records) < 2:
        raise ValueError(f"{path}: the file is empty: it needs a header and at least one row")
    lines, (names, *rows) = zip(*records, strict=True)
    if len(names) == 1:
        raise ValueError(
            f"{path}: line {lines[0]} has no commas: put the column names first, "
            "and separate the columns by commas"
        )
    for line, row in zip(lines[1:], rows, strict=True):
        if len(row) != len(names):
            raise ValueError(
                f"{path}: line {line} has {len(row)} cells but the header has {len(names)}: "
                "give one cell per column, and quote any that holds a comma"
            )
    cells = ([cell.strip() for cell in column] for column in zip(*rows, strict=True))
    named = [(n, c) for n, c in zip(names, cells, strict=True) if n.strip() or any(c)]
    columns = dict(zip(_header(path, [n for n, _ in named]), (c for _, c in named), strict=True))
    return Table(path, dict(columns), lambda row: f"row {row + 1} (line {lines[row + 1]})")


def _check_file_size(path: str) -> None:
    """Count its lines, which takes no memory. A pipe can be read only once."""
    if not os.path.isfile(path):
        return
    with open(path, "rb") as file:
        loadings, lines = file.readline(2**20).lower().count(b"loading_"), 0
        while chunk := file.read(2**22):
            lines += chunk.count(b"\n")
            check_size(lines, max(loadings, 1), dense=True, source=path)


def _header(source: str, names: Sequence[Any]) -> list[str]:
    header = [str(name).strip() for name in names]
    for i, name in enumerate(header):
        if name in header[:i]:
            raise ValueError(f"{source}: two columns are named {name!r}: rename or remove one")
    return header


def _is_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True
