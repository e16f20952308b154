"""The effect of adding or dropping loans."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxcredit.api.evaluation import AUTO, require_eager
from jaxcredit.api.risk import GAUSSIAN, expected_shortfall
from jaxcredit.book.portfolio import Portfolio, check_book, factor_count
from jaxcredit.decisions.comparison import Comparison, Measure, compare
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

    In the result's book the new loans come last, and dropped ones have no exposure.

    Args:
        book: The loans as they are.
        level: The confidence level, as a fraction: one, or an array.
        add: New loans on the book's factors, such as
            `Portfolio(ead=5e6, pd=0.01, lgd=0.4, rho=0.2, sector="energy")`. One whose `obligor`
            the book has defaults with that borrower.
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
    check_book(book)
    require_eager("a comparison", book, add)
    dropped = [_row(book, name) for name in np.ravel(np.array(drop, object))]
    if add is None and not dropped:
        raise ValueError("there is no change to the book: give add, drop, or both")
    whole = book if add is None else _joined(book, add)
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
        raise ValueError(
            f"the book has no loan {name!r}: give an id as text, or a position under {len(book)}"
        )
    return int(name)


def _joined(book: Portfolio, new: Portfolio) -> Portfolio:
    """The book with the new loans after its own."""
    check_book(new)
    if (book.rho is None) != (new.rho is None) or (book.lgd_std is None) != (new.lgd_std is None):
        raise ValueError("the new loans differ in form: give rho, loadings and lgd_std as the book")
    matrices: Any = new.correlation, book.correlation
    if new.correlation is not None and not np.array_equal(*matrices):
        raise ValueError("the new loans have another correlation matrix: leave it out")
    if book.rho is None and (
        factor_count(new) != factor_count(book) or new.factors not in (None, book.factors)
    ):
        raise ValueError(
            f"the new loans have other factors: give the book's {factor_count(book)}, in its order"
        )
    if book.sector is not None and "sector" not in new.labels:
        raise ValueError("the new loans have no sector: say which factor each follows")
    names = "ead", "pd", "lgd", "lgd_std", "rho", "loadings", "count"
    parts: dict[str, Any] = {
        name: np.concatenate([getattr(book, name), getattr(new, name)])
        for name in names
        if getattr(book, name) is not None
    }
    labels = {
        name: [x for part in (book, new) for x in part.labels.get(name, [""] * len(part))]
        for name in {**book.labels, **new.labels}
    }
    parts |= {name: labels.pop(name, None) for name in ("sector", "obligor")}
    if book.sector is not None and book.factors is None:
        parts["sector"] = np.array([int(x) if x.isdecimal() else -1 for x in parts["sector"]])
    if book.ids is not None:
        own = new.ids or [f"new {i + 1}" for i in range(len(new))]
        if new.ids and (taken := set(own) & set(book.ids)):
            raise ValueError(f"the book has a loan {taken.pop()!r}: give the new one another id")
        parts["ids"] = (*book.ids, *own)
    return book.replace(**parts, labels=labels)
