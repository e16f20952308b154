"""The effect of adding or dropping loans."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxcredit.api.decisions.comparison import Comparison, Measure, compare
from jaxcredit.api.evaluation import AUTO, require_eager
from jaxcredit.api.risk import GAUSSIAN, expected_shortfall
from jaxcredit.book.labelled import same_labels
from jaxcredit.book.messages import quoted
from jaxcredit.book.portfolio import Portfolio, check_book, factor_count
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model

# For each number of a book that can have a unit: its key in `units`, and the unit that it is in.
_UNITS = {
    "values": ("value", "fraction"),
    "profile": ("profile", "fraction"),
    "discount": ("discount", "fraction"),
    "maturity": ("maturity", "years"),
}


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

    In the result's book the new loans come last, and dropped ones have no exposure. A parent
    whose loan is dropped can still default, and bring its dependants down.

    Args:
        book: The loans as they are.
        level: The confidence level, as a fraction: one, or an array.
        add: New loans on the book's factors, such as
            `Portfolio(ead=5e6, pd=0.01, lgd=0.4, rho=0.2, sector="energy")`. One whose `obligor`
            the book has defaults with that borrower. They need the book's `transitions` or `times`,
            if it has any. With `shorts=True` they may be hedges. To name one of the book's rows
            as a `parent`, add a row with its id and an `ead` of 0.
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
        shown = quoted(name) if isinstance(name, str) else name
        raise ValueError(
            f"the book has no loan {shown}: give an id as text, or a position under {len(book)}"
        )
    return int(name)


def _joined(book: Portfolio, new: Portfolio) -> Portfolio:
    """The book with the new loans after its own."""
    check_book(new)
    if (book.rho is None) != (new.rho is None):
        raise ValueError("the new loans differ in form: give rho or loadings, as the book has")
    if book.lgd_std is not None and new.lgd_std is None:
        raise ValueError("the book has lgd_std: give the new loans theirs, or 0 for a fixed LGD")
    if book.lgd_std is None and new.lgd_std is not None:
        raise ValueError(
            "the new loans have lgd_std: give the book its own, or book.replace(lgd_std=0.0) "
            "for fixed LGDs"
        )
    new = _on_factors_of(book, new)
    matrices: Any = new.correlation, book.correlation
    if new.correlation is not None and not np.array_equal(*matrices):
        raise ValueError("the new loans have another correlation matrix: leave it out")
    if book.rho is None and (
        factor_count(new) != factor_count(book) or new.factors not in (None, book.factors)
    ):
        raise ValueError(
            f"the new loans have other factors: give the book's {factor_count(book)}, by their "
            "names or in its order"
        )
    if book.sector is not None and "sector" not in new.labels:
        raise ValueError("the new loans have no sector: say which factor each follows")
    _check_same_horizon(book, new)
    source = "values" if book.rating is not None else "pd_curve" if book.times else "pd"
    names = "ead", source, "lgd", "lgd_std", "rho", "loadings", "count"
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
    parts |= {"shorts": book.shorts or new.shorts} | _joined_schedules(book, new)
    if book.maturity is not None or new.maturity is not None:
        ends = (np.full(len(x), np.inf) if x.maturity is None else x.maturity for x in (book, new))
        parts["maturity"] = np.concatenate(list(ends))
    if book.rating is not None:
        parts["rating"] = labels["rating"]
    if book.sector is not None and book.factors is None:
        parts["sector"] = np.array([int(x) if x.isdecimal() else -1 for x in parts["sector"]])
    stand_ins = _stand_ins(book, new)
    if book.ids is not None:
        own = [
            new.ids[i] if new.ids and i not in stand_ins else f"new {i + 1}"
            for i in range(len(new))
        ]
        if new.ids and (taken := set(own) & set(book.ids)):
            raise ValueError(
                f"the book has a loan {quoted(min(taken))}: give the new one another id"
            )
        parts["ids"] = (*book.ids, *own)
    if book.parent is not None or new.parent is not None:
        parts |= _joined_groups(book, new, stand_ins, parts.get("ids"), parts["obligor"])
    # Each part was checked when it was made, so nothing unusual in it is a doubt of its unit.
    units = {part: unit for name, (part, unit) in _UNITS.items() if name in parts}
    return book.replace(**parts, labels=labels, units=units)


def _on_factors_of(book: Portfolio, new: Portfolio) -> Portfolio:
    """The new loans with their factors in the book's order, if both have the same names."""
    if not (book.factors and new.factors and same_labels(book.factors, new.factors)):
        return new
    order, changes = [new.factors.index(name) for name in book.factors], {}
    if new.loadings is not None:
        changes["loadings"] = np.asarray(new.loadings)[:, order]
    if new.correlation is not None:
        changes["correlation"] = np.asarray(new.correlation)[np.ix_(order, order)]
    return new.replace(factors=book.factors, **changes)


def _check_same_horizon(book: Portfolio, new: Portfolio) -> None:
    """Raise unless both have the same times and the same transition matrix, or none."""
    if book.times != new.times:
        remedy = f"give them times={list(book.times)}" if book.times else "leave their times out"
        raise ValueError(f"the new loans have other default times than the book: {remedy}")
    moves: Any = book.transitions, new.transitions
    if len({x and x.states for x in moves}) > 1 or not np.array_equal(*moves):
        remedy = "give them rating, values and transitions=book.transitions"
        raise ValueError(
            "the new loans differ from the book in rating migration: "
            + (remedy if book.transitions else "give them a pd instead, as the book has")
        )


def _joined_schedules(book: Portfolio, new: Portfolio) -> dict[str, Any]:
    """The profiles and the discount factors. New loans without factors take the book's."""
    own = {name: getattr(new, name) for name in ("profile", "discount")}
    if own["discount"] is None and book.discount is not None:
        if book.discount.ndim > 1:
            raise ValueError("the book has discount factors by row: give the new loans theirs")
        own["discount"] = book.discount
    return {
        name: np.concatenate(
            [
                np.broadcast_to(1.0 if x is None else x, (len(part), len(book.times or ())))
                for part, x in ((book, getattr(book, name)), (new, table))
            ]
        )
        for name, table in own.items()
        if table is not None or getattr(book, name) is not None
    }


def _stand_ins(book: Portfolio, new: Portfolio) -> dict[int, int]:
    """New parents with no exposure and one of the book's ids: their positions here and there."""
    if new.parent is None or not (new.ids and book.ids):
        return {}
    empty = {int(row) for row in new.parent if row >= 0 and not np.asarray(new.ead)[row]}
    return {row: book.ids.index(new.ids[row]) for row in empty if new.ids[row] in book.ids}


def _joined_groups(
    book: Portfolio, new: Portfolio, stand_ins: dict[int, int], ids: Any, obligor: Any
) -> dict[str, Any]:
    """`parent` and `contagion`. Each part's rows keep the parents that they have in that part."""
    parents, chances = list[int](), list[float]()
    for start, part in ((0, book), (len(book), new)):
        own = np.full(len(part), -1) if part.parent is None else part.parent
        parents += np.where(own < 0, -1, own + start).tolist()
        chances += [0.0] * len(part) if part.contagion is None else part.contagion.tolist()
    parents = [stand_ins.get(row - len(book), row) for row in parents]
    # A further loan to one of the book's borrowers has that borrower's parent.
    first = {name: row for row, name in reversed(list(enumerate(book.obligor or ()))) if name}
    for row in range(len(book), len(parents)):
        if parents[row] < 0 and obligor and (known := first.get(obligor[row])) is not None:
            parents[row], chances[row] = parents[known], chances[known]
    names = np.array(parents) if ids is None else [ids[x] if x >= 0 else "" for x in parents]
    return {"parent": names, "contagion": chances}
