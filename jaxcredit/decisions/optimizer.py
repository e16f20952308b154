"""The exposures with the least expected shortfall."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcredit.api.evaluation import LEVEL, require_eager
from jaxcredit.api.risk import AUTO, GAUSSIAN, expected_shortfall
from jaxcredit.book.checks import as_scalar, typed_key, whole_number
from jaxcredit.book.portfolio import Portfolio, check_book, loan_sizes
from jaxcredit.decisions.comparison import Comparison, compare
from jaxcredit.decisions.constraints import Constraints
from jaxcredit.measures.estimate import AccuracyWarning, deferred_warnings
from jaxcredit.measures.queries import Method
from jaxcredit.models.base import Model

# Adam's first step, as a part of a row's size; its memories; and its floor under the gradient.
_RATE, _MEMORIES, _FLOOR = 0.6, (0.5, 0.9), 0.1
# A warning comes if the lower bound leaves room for an ES this much smaller.
_TRUSTED = 0.05


@dataclasses.dataclass(frozen=True, eq=False)
class Allocation(Comparison):
    """The optimised `book`, and the ES before and after, on numbers that the search never saw.

    Attributes:
        bound: No allowed book has a smaller ES, up to the error of the gradients.
        history: The ES at each step of the search.
    """

    bound: float
    history: np.ndarray = dataclasses.field(repr=False)


def minimize_es(
    book: Portfolio,
    level: float,
    *,
    budget: float | None = None,
    returns: Any = None,
    min_return: float | None = None,
    lower: Any = 0.0,
    upper: Any = np.inf,
    steps: int = 60,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Allocation:
    """Move exposure between the rows, by projected Adam steps from optax. ES is convex in it.

    Args:
        budget: The total exposure. By default, the book's.
        returns: Each row's expected return on a unit of exposure, net of its expected loss.
        min_return: The least total return, in currency. By default, the book's.
        lower: The least `ead`, for all rows or for each.
        upper: The largest.
        steps: How many gradients to take.
    """
    check_book(book)
    require_eager("an optimisation", book, level, model, method, key)
    level, steps = as_scalar(LEVEL, level), int(as_scalar(whole_number("steps", 1), steps))
    allowed = Constraints.of(book, budget, lower, upper, returns, min_return)
    search_key, check_key = jax.random.split(typed_key(key))
    each = allowed.budget / np.maximum(book.count, 1)

    def shortfall(ead: Array) -> Array:
        own = book.replace(ead=ead)
        return expected_shortfall(own, level, model=model, method=method, key=search_key).value

    def evaluate(shares: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = jax.value_and_grad(shortfall)(shares * each)
        return float(value), np.asarray(slope) * each

    with deferred_warnings():
        shares, bound, history = _descend(evaluate, loan_sizes(book), allowed, steps)
    books = book, book.replace(ead=np.where(book.count > 0, shares * each, book.ead))
    found = compare(books, level, expected_shortfall, check_key, model=model, method=method)
    if bound < (1 - _TRUSTED) * history.min():
        warnings.warn(
            f"the least ES may be up to {1 - bound / history.min():.0%} below the one found: "
            "raise steps, or use a method with smaller errors",
            AccuracyWarning,
            stacklevel=2,
        )
    return Allocation(found.before, found.after, found.change, found.book, bound, history)


def _descend(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    allowed: Constraints,
    steps: int,
) -> tuple[np.ndarray, float, np.ndarray]:
    """The best shares of the budget, the lower bound, and the values on the way."""
    import optax

    even = 1 / len(start)
    start = start / (start.sum() or 1.0)
    shares = best = allowed.nearest(start, start + even)
    adam, rate = optax.scale_by_adam(*_MEMORIES, _FLOOR), optax.cosine_decay_schedule(_RATE, steps)
    state, history, bound, recent = adam.init(shares), list[float](), 0.0, None
    for step in range(steps):
        value, slope = evaluate(shares)
        if not np.isfinite(slope).all():
            raise ValueError("the ES has no gradient under this method: use Auto")
        best = shares if value <= min(history, default=value) else best
        history.append(value)
        if not value:
            break
        # ES is convex and homogeneous, so any mean of its gradients is a plane below it.
        recent = slope if recent is None else 0.8 * recent + 0.2 * slope
        bound = max(bound, allowed.least_cost(slope), allowed.least_cost(recent))
        move, state = adam.update(slope / value, state)
        # Projecting in the metric of Adam's own scaling keeps the optimum a fixed point.
        size = np.sqrt(np.asarray(state.nu) / (1 - _MEMORIES[1] ** (step + 1))) + _FLOOR
        reach = shares + even
        shares = allowed.nearest(
            shares - float(rate(step)) * reach * np.asarray(move), reach / size
        )
    return best, min(bound, *history), np.array(history)
