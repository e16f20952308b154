"""A book as compiled code sees it."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.portfolio import NUMBERS, Portfolio


class Arrays(NamedTuple):
    """A book without its text: all that compiled code sees of it.

    Attributes:
        pd: The probability of default by the horizon, also where it follows from another part.
        shorts: An empty tuple if rows may be short, and else None. So it is never traced.
        cuts: The `cutting_loans`. Only with these are there `times`: the ends of the periods.
        outcomes: The `Outcomes` of migration or default times, which a model puts in as it binds.
    """

    ead: Array
    pd: Array
    lgd: Array
    rho: Array | None
    loadings: Array | None
    correlation: Array | None
    lgd_std: Array | None
    count: Any
    sector: Any
    borrowers: Borrowers | None
    shorts: tuple[()] | None = None
    rating: Any = None
    matrix: Any = None
    values: Any = None
    pd_curve: Any = None
    profile: Any = None
    discount: Any = None
    parent: Any = None
    contagion: Any = None
    maturity: Any = None
    cover: Any = None
    cuts: Any = None
    times: Any = None
    outcomes: Any = None


def arrays_of(book: Portfolio) -> Arrays:
    """The book's arrays. `count` is None where every row is one obligor."""
    count = None if (book.count == 1).all() else book.count.astype(float)
    parts = {name: getattr(book, name) for name in (*NUMBERS, "sector", "rating", "parent")}
    matrix = None if book.transitions is None else book.transitions.matrix
    parts |= {"matrix": matrix, "shorts": () if book.shorts else None}
    if (cuts := book._structure.cuts) is not None:
        times = book.times if book.transitions is None else [book.transitions.period]
        parts |= {"cuts": cuts, "times": np.array(times)}
    return Arrays(**parts, count=count, borrowers=book._structure.borrowers)
