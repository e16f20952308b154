"""PDs from a rating table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcredit.book.missing import is_gap
from jaxcredit.io.fill import fill_example
from jaxcredit.io.matrix import respelled
from jaxcredit.io.names import FACILITY_PARTS, find_parts, recognised
from jaxcredit.io.table import Table
from jaxcredit.io.text import folded

_UNRATED = "nr", "n.r.", "not rated", "unrated", "wr"


def rated_pds(
    book: Table, column: str, rows: np.ndarray, source: Any, unit: str | None, can_fill: bool
) -> np.ndarray:
    """The marked rows' PDs, by the ratings in this column. `source` is a table or a mapping.

    With `can_fill`, a row that has no rating gets NaN.
    """
    if isinstance(source, Mapping) and not any(np.ndim(x) for x in source.values()):
        source = {"rating": list(source), "pd": list(source.values())}
    table = Table(source, "the rating table", book.reading, recognised)
    parts = find_parts(table, dict.fromkeys(["obligor", "currency", *FACILITY_PARTS]), None).columns
    if not {"rating", "pd"} <= parts.keys():
        raise table.error("it needs the columns 'rating' and 'pd': name them so")
    names, pds = table.keys(parts["rating"]), table.fractions(parts["pd"], unit)
    by_rating: dict[str, float] = {}
    for row, (name, pd) in enumerate(zip(names, pds, strict=True)):
        if not name or name in by_rating:
            raise table.error(
                f"rating {name!r} in {table.locate(row)} is empty or repeated: give each once"
            )
        if pd > 1 and unit is None:
            raise table.error(
                f"the PD is {pd:g} in {table.locate(row)}, as if in percent with no sign: "
                "give units={'pd': 'percent'}, or write fractions"
            )
        by_rating[name] = pd
    ratings = respelled(book.keys(column, rows), names)
    unrated = {x for x in set(ratings) if is_gap(x) or folded(x) in _UNRATED} - by_rating.keys()
    by_rating |= dict.fromkeys(unrated if can_fill else (), np.nan)
    for row in np.flatnonzero(rows).tolist():
        if (name := ratings[row]) not in by_rating:
            raise book.error(
                f"rating {name!r} in {book.locate(row, column)} is not in {table.source}: add it "
                "there" + f", or give {fill_example('pd')}" * (name in unrated)
            )
    book.reading.notes.append(f"{table.summary}; PDs by {column!r}")
    return np.array([by_rating[ratings[row]] for row in np.flatnonzero(rows)])
