"""PDs from a rating table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcredit.io.matrix import respelled
from jaxcredit.io.names import find_parts, recognised
from jaxcredit.io.table import Table


def rated_pds(
    book: Table, column: str, rows: np.ndarray, source: Any, unit: str | None
) -> np.ndarray:
    """The marked rows' PDs, by the ratings in this column. `source` is a table or a mapping."""
    if isinstance(source, Mapping) and not any(np.ndim(x) for x in source.values()):
        source = {"rating": list(source), "pd": list(source.values())}
    table = Table(source, "the rating table", book.reading, recognised)
    parts = find_parts(table, {"lgd": None}, None).columns
    if not {"rating", "pd"} <= parts.keys():
        raise table.error("it needs the columns 'rating' and 'pd': name them so")
    names, pds = table.text(parts["rating"]), table.numbers(parts["pd"], unit)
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
    ratings = respelled(book.text(column), names)
    for row in np.flatnonzero(rows).tolist():
        if (name := ratings[row]) not in by_rating:
            raise book.error(
                f"rating {name!r} in {book.locate(row)} is not in {table.source}: add it there"
            )
    book.reading.notes.append(f"{table.summary}; PDs by {column!r}")
    return np.array([by_rating[ratings[row]] for row in np.flatnonzero(rows)])
