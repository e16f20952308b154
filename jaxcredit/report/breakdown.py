"""Where the risk of a book with migration, default times or links comes from."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcredit.api.capital import expected_losses
from jaxcredit.api.risk import expected_shortfall
from jaxcredit.book.default_times import profile_from, without_migration
from jaxcredit.book.links import LINKS
from jaxcredit.book.portfolio import Portfolio, first_loans, loan_sizes
from jaxcredit.book.rules import ROUNDING
from jaxcredit.measures.estimate import Estimate
from jaxcredit.measures.status import Status
from jaxcredit.models.base import Model
from jaxcredit.numerics.errors import deviation_scale

# Each key costs a gradient. With fewer, their scatter would have to be widened a great deal.
_KEYS = 5
# Each horizon costs a solve at each level.
_MOST_HORIZONS = 5


class Linked(NamedTuple):
    """What each parent or guarantor does to other rows' losses. The last entry is the sum of all.

    Attributes:
        rows: The position of each one's first loan.
        names: Each one's name, as the first row that links to it gives it.
        dependants: The number of obligors that it can bring down, or of loans that it guarantees.
        expected_loss: Their expected loss, less what it would be without links of this kind.
        es: Σ q · ∂ES/∂q over them, where q is the contagion or the cover.
    """

    rows: np.ndarray
    names: list[str]
    dependants: np.ndarray
    expected_loss: np.ndarray
    es: Estimate


class Slopes(NamedTuple):
    """The ES's gradient in a book's values and links under several keys, and the ES under each."""

    gradients: list[dict[str, np.ndarray]]
    runs: list[Estimate]

    @classmethod
    def of(cls, book: Portfolio, level: float, key: Array, **settings: Any) -> "Slopes":
        """Two keys are enough to show that a method draws nothing."""
        own = {name: getattr(book, name) for name in ("values", *LINKS.values())}
        own = {name: x for name, x in own.items() if x is not None}

        def shortfall(parts: dict[str, Array], key: Array) -> tuple[Array, Estimate]:
            found = expected_shortfall(book.replace(**parts), level, key=key, **settings)
            return found.value, found

        gradients, runs = [], []
        for each in jax.random.split(key, _KEYS) if own else ():
            gradient, es = jax.device_get(jax.grad(shortfall, has_aux=True)(own, each))
            gradients.append(gradient)
            runs.append(es)
            is_repeat = all(np.array_equal(gradient[x], gradients[0][x]) for x in own)
            if len(runs) == 2 and es.effective_samples is None and is_repeat:
                break
        return cls(gradients, runs)

    def summed(self, name: str, sums_of: Callable[[np.ndarray], Any]) -> Estimate:
        """Sums over the gradient in one part of the book, with errors from their scatter."""
        sums, es = [sums_of(gradient[name]) for gradient in self.gradients], self.runs[-1]
        mean: Any = np.mean(sums, axis=0)
        if len(sums) == _KEYS:
            noise = np.linalg.norm(sums - mean[None], axis=0) * deviation_scale(_KEYS)
            bias = np.mean([getattr(x._report, "slope_bias", 0.0) for x in self.runs])
            error = np.hypot(noise, bias * mean)
        else:
            # A method that draws nothing has no scatter, and each sum gets its part of the error.
            error = es.error * np.minimum(np.abs(mean) / max(abs(es.value), 1e-300), 1.0)
        failed = Status.OK if np.isfinite(mean).all() else Status.APPROXIMATION_FAILED
        status: Any = np.max([*(x.status for x in self.runs), int(failed)])
        return Estimate(mean, error, status, es._report)


def default_and_migration(book: Portfolio, slopes: Slopes, es: Estimate) -> dict[str, Estimate]:
    """The mean losses in the tail from defaults and from changes of rating. They add up to `es`.

    The loss is linear in the values v, so by Euler's rule migration has the part

        Σ over rows and ratings k of (vₖ - v of today's rating) · ∂ES/∂vₖ

    A default's loss is counted from today's value.
    """
    values = np.asarray(book.values)
    moves = values - values[np.arange(len(book)), book.rating][:, None]
    part = slopes.summed("values", lambda x: np.sum(moves * x))
    # The keys are others than that of `es`, so the two errors are independent.
    error: Any = np.hypot(es.error, part.error)
    rest = Estimate(es.value - part.value, error, max(es.status, part.status), part._report)
    return {"default": rest, "migration": part}


def caused_by(link: str, book: Portfolio, slopes: Slopes, model: Model) -> Linked:
    """The losses that each "parent" adds, or that each "guarantor" takes away."""
    first, named, name = first_loans(book), getattr(book, link), LINKS[link]
    linked = np.flatnonzero(named >= 0)
    rows, earliest, group = np.unique(first[named[linked]], return_index=True, return_inverse=True)

    def by_cause(x: Any) -> np.ndarray:
        sums = np.bincount(group, x[linked], len(rows))
        return np.append(sums, sums.sum())

    strength, books = np.asarray(getattr(book, name)), (book, book.replace(**{name: 0.0}))
    mean, unlinked = (np.asarray(expected_losses(x, model)) for x in books)
    # A parent is a borrower's, and a guarantor a loan's.
    counts = book.count * ((first == np.arange(len(book))) | (link == "guarantor"))
    return Linked(
        rows,
        [book.labels[link][row] for row in linked[earliest]],
        by_cause(counts).astype(int),
        by_cause(mean - unlinked),
        slopes.summed(name, lambda x: by_cause(strength * x)),
    )


def nearer_horizons(book: Portfolio) -> dict[float, Portfolio]:
    """For a few evenly spaced times before the last, a book with the loss of `book.until(time)`.

    Its PD curve is flat from that time on. So it keeps its periods, and the compiled programs.
    """
    times = book.times or ()
    counts = {-(-len(times) * k // _MOST_HORIZONS) for k in range(1, _MOST_HORIZONS)}
    curve, periods = np.asarray(book.pd_curve), np.arange(len(times))
    if changes := without_migration(
        book, np.ones(len(times)) if book.profile is None else book.profile
    ):
        book = book.replace(**changes, units={"profile": "fraction"})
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
