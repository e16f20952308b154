"""A tape's parents and guarantors, with the chance of contagion and the part that is covered."""

from typing import Any

import numpy as np

from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.links import LINKS, NO_LINK, Link, rows_named
from jaxcredit.book.messages import argument, quoted
from jaxcredit.book.missing import is_gap
from jaxcredit.book.text import Text
from jaxcredit.io.matrix import spelling_changes
from jaxcredit.io.obligors import refuse_rounded
from jaxcredit.io.tape import Tape


def read_link(tape: Tape, book: dict[str, Any], part: str) -> dict[str, Any]:
    """`Portfolio`'s "parent" or "guarantor", and its strength. `book` has the arguments so far."""
    if part not in tape.columns:
        raise tape.lacks(part)
    borrowers = Borrowers.of(book.get("obligor"))
    owner = np.arange(len(tape.table)) if borrowers is None else borrowers.index
    names, rows = _named_rows(tape, part, book.get("ids") or (), book.get("obligor") or (), owner)
    # The head of a group may name itself.
    is_head = (rows >= 0) & (owner[rows] == owner) & (part == "parent")
    link = Link(np.where(is_head, "", names).tolist(), np.where(is_head, NO_LINK, rows))
    strength = LINKS[part]
    share, column = tape.fractions(strength), [tape.columns.get(strength, "")]
    tape.refuse(column, share, (share < 0) | (share > 1), ": give a fraction between 0 and 1")
    why = f", which has no {part}: name the {part}, or write 0"
    tape.refuse(column, share, (share > 0) & ~link.is_stated & ~is_head, why)
    return {part: link, strength: tape.complete(strength, np.where(link.is_stated, share, 0))}


def _named_rows(
    tape: Tape, part: str, ids: Any, obligors: Any, owner: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The name in each row as the book spells it, or ""; and its row, if this tape has it."""
    table, column = tape.table, tape.columns[part]
    refuse_rounded(table, column)
    typed, known = table.key_column(column), [*ids, *obligors]
    unknown = typed.distinct().difference(known)
    spelled = spelling_changes(unknown, known) if unknown else {}
    spelled |= dict.fromkeys(filter(is_gap, unknown), "")
    names = Text(spelled.get(text, text) for text in typed)
    by_id, by_obligor = rows_named(names, ids), rows_named(names, obligors)
    # Loans and customers may both be numbered from 1. A name that is only one of the two tells.
    clashes = (by_id >= 0) & (by_obligor >= 0) & (owner[by_id] != owner[by_obligor])
    has_ids, has_obligors = (
        (x >= 0) & (y < 0) for x, y in [(by_id, by_obligor), (by_obligor, by_id)]
    )
    if clashes.any() and has_ids.any() == has_obligors.any():
        raise table.error(
            f"{column} {quoted(names[clashes.argmax()])} is the id of one row and the obligor of "
            f"another: if {part}s are obligors, give {argument(columns={'id': ''})}, and otherwise "
            "rename one"
        )
    texts = np.array(names.strings, object)
    if clashes.any() and has_obligors.any():
        return np.where(clashes, np.array(list(ids), object)[by_obligor], texts), by_obligor
    return texts, np.where(by_id >= 0, by_id, by_obligor)
