"""A portfolio from a table of loans and a table of correlations."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcredit import correlation as correlations
from jaxcredit.io.table import Table, read_table
from jaxcredit.portfolio import Portfolio

_NUMBERS = ("ead", "pd", "lgd", "lgd_std", "rho", "count")
_KNOWN = (*_NUMBERS, "id", "sector")
_LOADING = "loading_"


def read_portfolio(
    source: Any, *, correlation: Any = None, repair_correlation: bool = False
) -> Portfolio:
    """Read a book from a CSV file or a data frame. `docs/files.md` describes the columns.

    Args:
        source: The loans: `id`, `ead`, `pd`, optionally `lgd` and `count`, and either `rho` or
            `loading_<factor>` columns. Other columns become labels.
        correlation: The correlation matrix of the sectors or factors, matched to them by name.
        repair_correlation: Whether to pass that matrix through `repair_correlation`.
    """
    table = _with_known_names(read_table(source, "the portfolio"))
    columns = table.columns
    loadings = [name for name in columns if name.startswith(_LOADING)]
    _check_columns(table, loadings, correlation is not None)

    arguments: dict[str, Any] = {name: table.numbers(name) for name in _NUMBERS if name in columns}
    names = [name.removeprefix(_LOADING) for name in loadings]
    if loadings:
        arguments["loadings"] = np.column_stack([table.numbers(name) for name in loadings])
        arguments["factors"] = names
    if correlation is not None:
        known, matrix = read_correlation(correlation, repair_correlation)
        if missing := [name for name in names if name not in known]:
            raise ValueError(
                f"{table.source}: the factor of column {_LOADING + missing[0]!r} is not in the "
                f"correlation matrix: add {missing[0]!r} there, or rename the column"
            )
        used = [known.index(name) for name in names or known]
        arguments |= {"factors": names or known, "correlation": matrix[np.ix_(used, used)]}
    if "sector" in columns:
        arguments["sector"] = [str(cell) for cell in columns["sector"]]
    labels = {k: v for k, v in columns.items() if k not in _KNOWN and k not in loadings}
    return Portfolio(**arguments, ids=_ids(table), labels=labels)


def _with_known_names(table: Table) -> Table:
    """Spell the known columns in lower case: an `LGD` taken for a label would mean an LGD of 1."""
    columns = {}
    for name, cells in table.columns.items():
        known = name.lower() if name.lower() in _KNOWN else name
        if name.lower().startswith(_LOADING):
            known = _LOADING + name[len(_LOADING) :]
        if known in columns:
            raise ValueError(f"{table.source}: two columns mean {known!r}: rename or remove one")
        columns[known] = cells
    for name in columns:
        word = re.split(r"[^a-z]+", name.lower())[0]
        if word in ("lgd", "recovery") and "lgd" not in columns:
            raise ValueError(
                f"{table.source}: there is a column {name!r} but no 'lgd', so every LGD would be "
                "1: give the loss given default as a fraction in a column 'lgd'"
            )
    return table._replace(columns=columns)


def _check_columns(table: Table, loadings: list[str], correlated: bool) -> None:
    columns, fault = table.columns, None
    if missing := [name for name in ("ead", "pd") if name not in columns]:
        found = ", ".join(map(repr, list(columns)[:8]))
        fault = f"no column {missing[0]!r}: add it, or rename one of {found}"
    elif "rho" in columns and loadings:
        fault = f"both 'rho' and {loadings[0]!r} give the dependence: remove one kind"
    elif "rho" not in columns and not loadings:
        fault = "no column 'rho' or 'loading_<factor>': add one (a rho of 0 means independence)"
    elif correlated and not loadings and "sector" not in columns:
        fault = (
            "no column 'sector' to match the correlation matrix: add it, or leave the matrix out"
        )
    if fault:
        raise ValueError(f"{table.source}: {fault}")


def _ids(table: Table) -> list[str] | None:
    if "id" not in table.columns:
        return None
    ids = [str(cell) for cell in table.columns["id"]]
    first: dict[str, int] = {}
    for row, name in enumerate(ids):
        if not name or first.setdefault(name, row) != row:
            fault = f"repeats {table.locate(first[name])}" if name else "is empty"
            raise ValueError(
                f"{table.source}: id {name!r} in {table.locate(row)} {fault}: give each row its "
                "own id, and merge the loans of one borrower, since rows default separately"
            )
    return ids


def read_correlation(source: Any, repair: bool) -> tuple[list[str], np.ndarray]:
    """The names, and the matrix with its rows in the order of its columns."""
    if not isinstance(source, str | os.PathLike | Mapping) and not hasattr(source, "columns"):
        raise ValueError(
            "correlation has no names to match: give a CSV path or a data frame, or use Portfolio"
        )
    table = read_table(source, "the correlation matrix")
    names = list(table.columns)
    first = table.columns[names[0]] if names else []
    if len(names) == len(first) + 1:
        names, row_names = names[1:], [str(cell) for cell in first]
    elif names and len(names) == len(first) and hasattr(source, "index"):
        index = [str(cell) for cell in source.index]
        row_names = (
            names if index == [str(i) for i in range(len(names))] != sorted(names) else index
        )
    else:
        raise ValueError(
            f"{table.source}: {len(first)} rows under {len(names)} columns are not a square "
            "matrix: name the sectors in the header and again in the first column"
        )
    if odd := sorted(set(names) ^ set(row_names)):
        raise ValueError(
            f"{table.source}: {odd[0]!r} does not name both a row and a column: "
            "use the same names for both"
        )
    matrix = np.column_stack([table.numbers(name) for name in names])
    matrix = matrix[[row_names.index(name) for name in names]]
    return names, correlations.repair_correlation(matrix) if repair else matrix
