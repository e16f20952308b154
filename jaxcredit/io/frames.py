"""Named columns of raw cells, from a data frame, a mapping or a Parquet file."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcredit.book.columns import as_objects
from jaxcredit.book.limits import check_size
from jaxcredit.io.cells import Cells
from jaxcredit.io.text import tidy


def from_parquet(path: str) -> Cells:
    """The columns of a Parquet file."""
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
    cells = from_frame(table.select(order) if first else table, path, "Parquet")
    return cells._replace(index_levels=len(first))


def from_frame(frame: Any, source: str, form: str) -> Cells:
    """The columns of a pandas, polars or Arrow table or of a mapping, after any pandas index."""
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
    levels = _index_levels(frame.index, names) if hasattr(frame, "index") else []
    named = [*levels, *((name, frame[name]) for name in names)]
    columns = [_column(source, name, cells) for name, cells in named]
    if len({len(cells) for cells in columns}) > 1:
        raise ValueError(f"{source}: its columns differ in length: give one value per row in each")
    return Cells(source, form, [tidy(name) for name, _ in named], columns, index_levels=len(levels))


def _index_levels(index: Any, columns: list[Any]) -> list[tuple[Any, Any]]:
    """The names and values of the levels that say more than where each row once stood."""
    levels = []
    for place, name in enumerate(index.names):
        values = index if index.nlevels == 1 else index.levels[place]
        counts_rows = name is None and values.dtype.kind in "iu" and set(values) != set(columns)
        if name in columns or counts_rows:
            continue
        if index.nlevels > 1:
            # A missing value has the code -1. `get_level_values` would turn integers into floats.
            values = np.append(as_objects(values), np.array([None]))[index.codes[place]]
        levels.append((name, values))
    return levels


def _column(source: str, name: Any, raw: Any) -> np.ndarray:
    if isinstance(raw, str) or not hasattr(raw, "__len__") or getattr(raw, "ndim", 1) != 1:
        raise ValueError(f"{source}: column {name!r} is not a list: give one value per row")
    check_size(len(raw), source=source)
    if not isinstance(raw, list | tuple | np.ma.MaskedArray):
        typed = np.asarray(raw)
        # Integers beside a null come as floats, which are exact only below 2^53.
        if typed.dtype.kind in "iu" or (typed.dtype.kind == "f" and not _has_huge(typed)):
            return typed
    return as_objects(raw)


def _has_huge(values: np.ndarray) -> bool:
    return values.itemsize >= 8 and bool((np.abs(values) >= 2.0**53).any())
