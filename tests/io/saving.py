"""Small synthetic tapes, and one table in every container that the reader takes."""

import csv
import itertools
import math
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pytest

TAPES = Path(__file__).parent / "tapes"
CONTAINERS = "csv", "xlsx", "parquet", "pandas", "polars", "arrow", "dict"
# A column that only describes must bring no warning.
QUIET = pytest.mark.filterwarnings("error")


def rows_of(columns):
    return [list(columns), *zip(*columns.values(), strict=True)]


def workbook(path, merges=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
        for cells in merges:
            sheet.merge_cells(cells)
    book.save(path)
    return path


def contained(columns, container, folder, name="tape"):
    path = folder / f"{name}.{container}"
    if container == "csv":
        with open(path, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(rows_of(columns))
        return path
    if container == "xlsx":
        return workbook(path, Loans=rows_of(columns))
    if container == "parquet":
        pyarrow.parquet.write_table(pyarrow.table(columns), path)
        return path
    frames = {"pandas": pd.DataFrame, "polars": polars.DataFrame, "arrow": pyarrow.table}
    return frames.get(container, dict)(columns)


def expected_loss(book):
    return float(np.sum(np.asarray(book.ead) * np.asarray(book.pd) * np.asarray(book.lgd)))


def var_and_es(book, level=0.99):
    """By enumeration, for a book whose borrowers are independent."""
    assert not np.any(book.rho)
    owners = [name or row for row, name in enumerate(book.obligor or [""] * len(book))]
    loss, pd = dict.fromkeys(owners, 0.0), dict(zip(owners, book.pd.tolist(), strict=True))
    for owner, ead, lgd in zip(owners, book.ead.tolist(), book.lgd.tolist(), strict=True):
        loss[owner] += ead * lgd
    states = itertools.product(*([(0, 1 - pd[x]), (loss[x], pd[x])] for x in loss))
    law = sorted((sum(x for x, _ in state), math.prod(p for _, p in state)) for state in states)
    losses, masses = np.array(law).T
    var = losses[np.searchsorted(np.cumsum(masses), level)]
    return var, var + masses @ np.maximum(losses - var, 0) / (1 - level)
