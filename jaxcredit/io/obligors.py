"""Each loan's borrower, and a table of borrowers joined to their loans."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcredit.book.columns import refuse_rounded_ids
from jaxcredit.book.missing import borrower_names
from jaxcredit.io.cells import Recognise
from jaxcredit.io.matrix import respelled
from jaxcredit.io.names import borrower_columns, usual_names
from jaxcredit.io.table import Table
from jaxcredit.io.text import folded, unaccented
from jaxcredit.io.wording import names_currency

# A spreadsheet keeps 15 digits of a number, and writes zeros for the rest.
_EXACT_IN_WORKBOOKS = 1e15
# These describe one loan. In the borrowers' table, they would be repeated for each of its loans.
_OF_A_LOAN = "id", "ead", "drawn", "undrawn", "limit"
_PUNCTUATION = re.compile(r"[^\w\0]+|_")


def read_obligors(table: Table, column: str, pd: np.ndarray) -> Sequence[str]:
    """The names in this column, with "" for a loan that has none."""
    refuse_rounded(table, column)
    typed = table.keys(column)
    try:
        names, doubts = borrower_names(typed, column, table.locate)
    except ValueError as error:
        raise table.error(str(error)) from None
    for doubt in doubts:
        table.doubt(doubt)
    _doubt_ditto(table, column, typed, pd)
    _check_spellings(table, column, list(dict.fromkeys(filter(None, names))))
    return names


def refuse_rounded(table: Table, column: str) -> None:
    """Raise if rows share an id in this column that may have lost its last digits."""
    try:
        exact = _EXACT_IN_WORKBOOKS if table.cells.workbook else None
        if isinstance(cells := table.columns[column], np.ndarray):
            refuse_rounded_ids(column, cells, table.locate, exact)
    except ValueError as error:
        raise table.error(str(error)) from None


def _doubt_ditto(table: Table, column: str, names: list[str], pd: np.ndarray) -> None:
    """Saved as CSV or read by pandas, a merged cell leaves a name and then empty cells."""
    if not names[0] or names.count("") < 2:
        return
    empty, named = np.flatnonzero(np.array(names, object) == ""), list(filter(None, names))
    is_between = empty[0] < len(named)
    if is_between and (pd[empty] == pd[empty - 1]).all() and len(set(named)) == len(named):
        table.doubt(
            f"{column} is empty in {table.locate(int(empty[0]), column)} and {len(empty) - 1:,} "
            "more, which default separately, though each has the PD of the row above: if they "
            "were merged cells, repeat the name in each row"
        )


def _check_spellings(table: Table, column: str, names: list[str]) -> None:
    """Name two borrowers that are probably one, such as "Acme, Inc." and "ACME Inc"."""
    # One pass over all the names is much faster than one for each. No text file holds a NUL.
    whole = unaccented("\0".join(name.replace("\0", "") for name in names)).casefold()
    keys = _PUNCTUATION.sub("", whole).split("\0")
    if len(set(keys)) >= len(names):
        return
    remedy = "spell one borrower alike, and two differently"
    first: dict[str, str] = {}
    for name in names:
        if (other := first.setdefault(folded(name), name)) != name:
            raise table.error(
                f"the obligors {other!r} and {name!r} in {column!r} differ only in case or spaces: "
                + remedy
            )
    first.clear()
    for key, name in zip(keys, names, strict=True):
        # The ids "1-23" and "12-3" are not alike.
        if (other := first.setdefault(key, name)) != name and _numbers(other) == _numbers(name):
            table.doubt(
                f"the obligors {other!r} and {name!r} in {column!r} differ only in punctuation or "
                f"accents, and default separately: {remedy}"
            )
            return


def _numbers(name: str) -> list[str]:
    return re.findall(r"-?\d+" if name.startswith("-") else r"\d+", name)


def join_borrowers(
    loans: Table, source: Any, chosen: Mapping[str, str | None], recognise: Recognise
) -> tuple[Table, str]:
    """Give each loan its borrower's columns. Returns their table, and the column that links."""
    borrowers = Table(source, "the borrowers' table", loans.reading, recognise)
    column, key = _keys(loans, borrowers, chosen.get("obligor"))
    known = borrowers.keys(key)
    places: dict[str, int] = {}
    for row, name in enumerate(known):
        if name and places.setdefault(name, row) != row:
            raise borrowers.error(
                f"{key} {name!r} in {borrowers.locate(row, key)} repeats "
                f"{borrowers.locate(places[name], key)}: give each borrower one row"
            )
    names = respelled(loans.keys(column), known)
    if absent := [row for row, name in enumerate(names) if name not in places]:
        others = f" (and {len(absent) - 1:,} more)" * (len(absent) > 1)
        raise loans.error(
            f"{column} {names[absent[0]]!r} in {loans.locate(absent[0], column)}{others} is not "
            f"under {key!r} in {borrowers.source}: add it there, or spell both alike"
        )
    rows = np.array([places[name] for name in names])
    added = {column: key}
    for name in (name for name in borrowers.columns if name != key):
        if new_name := _joined_name(loans, borrowers, name, rows, chosen):
            added[new_name] = name
    loans.join(borrowers, rows, added)
    return borrowers, column


def _keys(loans: Table, borrowers: Table, chosen: str | None) -> tuple[str, str]:
    """The column in each table that names the borrower: the pair in which most loans find one."""
    theirs = list(borrowers.columns)
    shared = [x for x in loans.columns if folded(x) == folded(theirs[0])]
    ours = [loans.find(chosen)] if chosen else borrower_columns(list(loans.columns)) or shared
    if not ours:
        raise loans.error(
            f"no column names each loan's borrower in {borrowers.source}: name yours with "
            "columns={'obligor': NAME}"
        )
    namesakes = [x for x in theirs if folded(x) in map(folded, ours)]
    ids = [x for x in theirs if usual_names([x], "id")]
    keys = dict.fromkeys([*namesakes, *borrower_columns(theirs), *ids] or theirs[:1])
    known = {key: set(map(folded, borrowers.text(key))) - {""} for key in keys}
    wanted = {column: list(map(folded, loans.text(column))) for column in ours}

    def matches(pair: tuple[str, str]) -> tuple[int, bool]:
        column, key = pair
        return sum(map(known[key].__contains__, wanted[column])), folded(column) == folded(key)

    return max(((column, key) for column in ours for key in keys), key=matches)


def _joined_name(
    loans: Table, borrowers: Table, name: str, rows: np.ndarray, chosen: Mapping[str, str | None]
) -> str | None:
    """What a borrowers' column is called beside the loans'; None if they have it already."""
    twins = [own for own in loans.columns if folded(own) == folded(name)]
    is_chosen_amount = any(folded(chosen.get(x) or "") == folded(name) for x in _OF_A_LOAN)
    if is_chosen_amount or names_currency(name) or any(usual_names([name], x) for x in _OF_A_LOAN):
        return f"{name} of the borrower"
    if not twins:
        return name
    theirs = np.array(borrowers.text(name), object)[rows]
    if not (differ := np.array(loans.text(twins[0]), object) != theirs).any():
        return None
    row = int(differ.argmax())
    bears = ("pd", "lgd", "recovery", "lgd_std", "rho", "sector", "rating", "ccf", "count")
    if any(usual_names([name], x) or folded(chosen.get(x) or "") == folded(name) for x in bears):
        raise loans.error(
            f"{name} differs between {loans.locate(row, twins[0])} and its borrower in "
            f"{borrowers.source}: keep that column in one of the two tables"
        )
    return f"{name} of the borrower"
