"""Where the risk of a book with migration, default times or contagion comes from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcredit.api.capital import expected_losses
from jaxcredit.api.risk import expected_shortfall
from jaxcredit.book.default_times import profile_from
from jaxcredit.book.portfolio import Portfolio, first_loans, loan_sizes
from jaxcredit.book.rules import ROUNDING
from jaxcredit.measures.estimate import Estimate
from jaxcredit.measures.status import Status
from jaxcredit.numerics.errors import deviation_scale

# Each key costs a gradient. With fewer, their scatter would have to be widened a great deal.
_KEYS = 5
# Each horizon costs a solve at each level.
_MOST_HORIZONS = 5


class Parents(NamedTuple):
    """What each parent's default costs in other rows. The last entry is the sum over all parents.

    Attributes:
        rows: The position of each parent's first loan.
        names: Each parent's name, as its first dependant gives it.
        dependants: The number of obligors that it can bring down.
        expected_loss: Their expected loss, less what it would be without contagion.
        es: Σ q · ∂ES/∂q over them, where q is the contagion.
    """

    rows: np.ndarray
    names: list[str]
    dependants: np.ndarray
    expected_loss: np.ndarray
    es: Estimate


def default_and_migration(
    book: Portfolio, level: float, es: Estimate, **settings: Any
) -> dict[str, Estimate]:
    """The mean losses in the tail from defaults and from changes of rating. They add up to `es`.

    The loss is linear in the values v, so by Euler's rule migration has the part

        Σ over rows and ratings k of (vₖ - v of today's rating) · ∂ES/∂vₖ

    A default's loss is counted from today's value.
    """
    values = np.asarray(book.values)
    moves = values - values[np.arange(len(book)), book.rating][:, None]
    part = _from_gradient(book, level, "values", lambda x: np.sum(moves * x), **settings)
    # The keys are others than that of `es`, so the two errors are independent.
    error: Any = np.hypot(es.error, part.error)
    rest = Estimate(es.value - part.value, error, max(es.status, part.status), part._report)
    return {"default": rest, "migration": part}


def caused_by_parents(book: Portfolio, level: float, **settings: Any) -> Parents:
    """The losses that contagion adds, by the parent that causes them."""
    assert book.parent is not None
    first, dependants = first_loans(book), np.flatnonzero(book.parent >= 0)
    rows, earliest, group = np.unique(
        first[book.parent[dependants]], return_index=True, return_inverse=True
    )

    def by_parent(x: Any) -> np.ndarray:
        sums = np.bincount(group, x[dependants], len(rows))
        return np.append(sums, sums.sum())

    contagion, books = np.asarray(book.contagion), (book, book.replace(contagion=0.0))
    mean, own_cause = (np.asarray(expected_losses(x, settings["model"])) for x in books)
    return Parents(
        rows,
        [book.labels["parent"][row] for row in dependants[earliest]],
        by_parent(book.count * (first == np.arange(len(book)))).astype(int),
        by_parent(mean - own_cause),
        _from_gradient(book, level, "contagion", lambda x: by_parent(contagion * x), **settings),
    )


def nearer_horizons(book: Portfolio) -> dict[float, Portfolio]:
    """For a few evenly spaced times before the last, a book with the loss of `book.until(time)`.

    Its PD curve is flat from that time on. So it keeps its periods, and the compiled programs.
    """
    times = book.times or ()
    counts = {-(-len(times) * k // _MOST_HORIZONS) for k in range(1, _MOST_HORIZONS)}
    curve, periods = np.asarray(book.pd_curve), np.arange(len(times))
    return {
        times[count - 1]: book.replace(pd_curve=curve[:, np.minimum(periods, count - 1)])
        for count in sorted(counts - {len(times)})
    }


def exposure_beyond(book: Portfolio, time: float) -> float | None:
    """The gross balance that runs on past one of the times; None if the book has no maturities."""
    if book.maturity is None or book.times is None or book.profile is None:
        return None
    maturity, repayment = np.asarray(book.maturity), book._structure.repayment
    if repayment is not None:
        left = profile_from(maturity, repayment, (time, np.inf), str)[:, 1]
    else:
        following = min(book.times.index(time) + 1, len(book.times) - 1)
        left = np.asarray(book.profile)[:, following] * (maturity > time * (1 + ROUNDING))
    return float(np.abs(loan_sizes(book)) @ left)


def _from_gradient(
    book: Portfolio,
    level: float,
    name: str,
    summed: Callable[[np.ndarray], Any],
    key: Array,
    **settings: Any,
) -> Estimate:
    """Sums over the ES's gradient in one part of the book, with errors from their scatter."""

    def shortfall(part: Array, own: Array) -> tuple[Array, Estimate]:
        found = expected_shortfall(book.replace(**{name: part}), level, key=own, **settings)
        return found.value, found

    sums, runs = [], []
    for own in jax.random.split(key, _KEYS):
        slope, es = jax.device_get(jax.grad(shortfall, has_aux=True)(getattr(book, name), own))
        sums.append(summed(slope))
        runs.append(es)
        if len(sums) == 2 and es.effective_samples is None and np.array_equal(*sums):
            break
    mean: Any = np.mean(sums, axis=0)
    if len(sums) == _KEYS:
        noise = np.linalg.norm(sums - mean[None], axis=0) * deviation_scale(_KEYS)
        bias = np.mean([getattr(x._report, "slope_bias", 0.0) for x in runs])
        error = np.hypot(noise, bias * mean)
    else:
        # A method that draws nothing has no scatter, and each sum gets its part of the ES's error.
        error = es.error * np.minimum(np.abs(mean) / max(abs(es.value), 1e-300), 1.0)
    failed = Status.OK if np.isfinite(mean).all() else Status.APPROXIMATION_FAILED
    status: Any = np.max([*(x.status for x in runs), int(failed)])
    return Estimate(mean, error, status, es._report)
