"""The effect of adding or dropping loans."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxcredit.api.decisions.comparison import Comparison, Measure, compare
from jaxcredit.api.evaluation import AUTO, require_eager
from jaxcredit.api.risk import GAUSSIAN, expected_shortfall
from jaxcredit.book.combining import joined
from jaxcredit.book.messages import quoted
from jaxcredit.book.portfolio import Portfolio, check_type
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model


def loan_effect(
    book: Portfolio,
    level: Any,
    *,
    add: Portfolio | None = None,
    drop: str | int | Sequence[str | int] = (),
    measure: Measure = expected_shortfall,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Comparison:
    """What adding and dropping loans does to a measure, on common random numbers.

    In the result's book the new loans come last, and dropped ones have no exposure. A parent or a
    guarantor whose loan is dropped keeps that part, and can still default.

    Args:
        book: The loans as they are.
        level: The confidence level, as a fraction: one, or an array.
        add: New loans on the book's factors, such as
            `Portfolio(ead=5e6, pd=0.01, lgd=0.4, rho=0.2, sector="energy")`. One whose `obligor`
            the book has defaults with that borrower. They may be of any kind that `combine`
            takes, such as hedges, and may name the book's rows as their `parent` or `guarantor`.
        drop: Ids, or positions.
        measure: One that takes a level, such as `value_at_risk` or `economic_capital`.
        model: The law of joint defaults.
        method: How the measure is computed.
        key: The random key. By default, a fixed one.

    Returns:
        A `Comparison` of the book before and after.

    Example:
        >>> coins = Portfolio(ead=[10.0, 6.0], pd=0.5, rho=0.0, ids=["a", "b"])
        >>> round(float(loan_effect(coins, 0.9, drop="b").change.value))
        -6
    """
    check_type(book)
    require_eager("a comparison", book, add)
    dropped = [_row(book, name) for name in np.ravel(np.array(drop, object))]
    if add is None and not dropped:
        raise ValueError("there is no change to the book: give add, drop, or both")
    whole = book if add is None else with_loans(book, add)
    before, after = np.array(whole.ead), np.array(whole.ead)
    before[len(book) :] = after[dropped] = 0.0
    books = whole.replace(ead=before), whole.replace(ead=after)
    return compare(books, level, measure, key, model=model, method=method)


def _row(book: Portfolio, name: Any) -> int:
    """The position of a loan that is given by its id or its position."""
    if isinstance(name, str) and name in (book.ids or ()):
        return (book.ids or ()).index(name)
    if (
        isinstance(name, bool)
        or not isinstance(name, int | np.integer)
        or not 0 <= name < len(book)
    ):
        shown = quoted(name) if isinstance(name, str) else name
        raise ValueError(
            f"the book has no loan {shown}: give an id as text, or a position under {len(book)}"
        )
    return int(name)


def with_loans(book: Portfolio, new: Portfolio) -> Portfolio:
    """`combine`, in which the new loans may lean on the book for ids and discount factors."""
    check_type(new, "add")
    if new.times is not None and new.discount is None and book.discount is not None:
        if book.discount.ndim > 1 or new.times != book.times:
            raise ValueError(
                "the book has discount factors by row, or at other times: give the new loans theirs"
            )
        new = new.replace(discount=book.discount, units={"discount": "fraction"})
    if new.ids and book.ids:
        # An empty row with one of the book's ids stands for that row, and gives its links to it.
        stands_in = (np.asarray(new.ead) == 0) & np.isin(new.ids, book.ids)
        new = new.replace(
            ids=[f"new {k + 1}" if stands_in[k] else x for k, x in enumerate(new.ids)]
        )
    return joined((book, new), ("book", "new"), row="")
