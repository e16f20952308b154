"""A book with contagion: each row's parent, and the chance that its default spreads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcredit.book.missing import is_gap
from jaxcredit.io.fill import Filler, fill_example
from jaxcredit.io.matrix import spelling_changes
from jaxcredit.io.names import Parts
from jaxcredit.io.obligors import refuse_rounded
from jaxcredit.io.series import refuse_cells
from jaxcredit.io.table import Table
from jaxcredit.io.units import unit_in


def read_contagion(
    table: Table,
    parts: Parts,
    units: dict[str, str],
    filler: Filler,
    ids: Sequence[str] | None,
    obligors: Sequence[str] | None,
) -> dict[str, Any]:
    """`Portfolio`'s `parent` and `contagion`."""
    name = parts.columns.get("contagion")
    if "parent" not in parts.columns:
        raise table.error("no column 'parent': name yours with columns={'parent': NAME}")
    if name is None and "contagion" not in filler:
        raise table.error(
            "no column 'contagion': name yours with columns={'contagion': NAME}, or give "
            + fill_example("contagion")
        )
    parents, is_head = _parents(table, parts.columns["parent"], ids or (), obligors or ())
    has_parent = np.array(parents, object) != ""
    chance = np.full(len(table), np.nan)
    if name is not None:
        chance = table.fractions(name, units.get("contagion"), blanks=True)
        if "contagion" not in units and not unit_in(name):
            why = ", as if in percent: correct it, or give units={'contagion': 'percent'}"
            refuse_cells(table, [name], chance, chance > 1, why)
        refuse_cells(table, [name], chance, (chance < 0) | (chance > 1), ": give a probability")
        if (orphans := (chance > 0) & ~has_parent & ~is_head).any():
            table.doubt(
                f"{name} is above 0 in {table.locate(int(orphans.argmax()), name)}, which has no "
                "parent, so it is not used: name the parent, or write 0"
            )
    chance = filler.complete(table, "contagion", name, np.where(has_parent, chance, 0.0))
    return {"parent": parents, "contagion": chance}


def _parents(
    table: Table, column: str, ids: Sequence[str], obligors: Sequence[str]
) -> tuple[list[str], np.ndarray]:
    """Each row's parent or "", and which rows name themselves, as the head of a group may."""
    refuse_rounded(table, column)
    typed = table.key_column(column)
    by_id = {name: row for row, name in enumerate(ids)}
    by_obligor = {name: row for row, name in reversed(list(enumerate(obligors))) if name}
    known = by_obligor | by_id
    names = {text: text for text in typed.distinct()}
    if unknown := {text for text in names if text not in known and not is_gap(text)}:
        names |= spelling_changes(unknown, list(known))
    for text in sorted((x for x in unknown if names[x] not in known), key=typed.index)[:1]:
        remedy = "add a row for it, with an exposure of 0 if there is none, or spell both alike"
        raise table.error(
            f"{column} {text!r} in {table.locate(typed.index(text), column)} is no id or obligor "
            f"of the book: {remedy if known else 'add a column id'}"
        )
    names = {text: name if name in known else "" for text, name in names.items()}

    def is_same_borrower(row: int, other: int) -> bool:
        return row == other or bool(obligors and obligors[row] == obligors[other] != "")

    # Loans and customers may both be numbered from 1.
    used = set(names.values()) - {""}
    both = used & by_id.keys() & by_obligor.keys()
    if clashes := sorted(x for x in both if not is_same_borrower(by_id[x], by_obligor[x])):
        if used <= by_obligor.keys() and not used <= by_id.keys():
            names = {text: name and ids[by_obligor[name]] for text, name in names.items()}
        elif used <= by_obligor.keys() or not used <= by_id.keys():
            table.doubt(
                f"{column} {clashes[0]!r} is the id of one row and the obligor of another, and is "
                "taken for the id: if parents are obligors, give columns={'id': ''}"
            )
    parents = [names[text] for text in typed]
    is_head = [bool(x) and is_same_borrower(row, known[x]) for row, x in enumerate(parents)]
    return ["" if own else x for x, own in zip(parents, is_head, strict=True)], np.array(is_head)
