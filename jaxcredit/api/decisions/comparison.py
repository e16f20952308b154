"""One measure on two books, on common random numbers."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcredit.api.differences import difference_status
from jaxcredit.api.evaluation import require_eager
from jaxcredit.api.freezing import can_freeze, frozen_method
from jaxcredit.book.checks import typed_key
from jaxcredit.book.portfolio import Portfolio, features
from jaxcredit.measures.display import data_frame, html_table
from jaxcredit.measures.estimate import Estimate
from jaxcredit.measures.status import deferred_warnings, warn_of
from jaxcredit.models.lgd.base import has_lgd_std
from jaxcredit.numerics.errors import deviation_scale

Measure = Callable[..., Estimate]
# Keys are added, up to this many, while the change's noise is above the second part of it. Where a
# method has no replicates of its own, the scatter over all of them gives that noise, to a quarter.
_MOST_KEYS, _ENOUGH = 8, 0.02
# A change whose error is below this part of the measure is exact but for rounding.
_ROUNDING = 1e-12


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison:
    """A measure before and after a change to a book.

    Attributes:
        before: The measure of the book as it was.
        after: That of the changed book.
        change: After less before. Both see the same random numbers, so that most noise cancels.
            Its status is `CANCELLATION` where it is less than twice its error.
        book: The book after the change.

    Example:
        >>> from jaxcredit import Stress, stress_test
        >>> coins = Portfolio(ead=10.0, pd=0.5, rho=0.0, count=2)
        >>> found = stress_test(coins, 0.9, Stress(lgd=0.5))
        >>> [round(float(x.value)) for x in (found.before, found.after, found.change)]
        [20, 10, -10]
    """

    before: Estimate
    after: Estimate
    change: Estimate
    book: Portfolio

    def to_frame(self) -> Any:
        """A pandas data frame with the three figures."""
        return data_frame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        names = "before", "after", "change"
        parts = [getattr(self, name)._columns() for name in names]
        columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return {"figure": np.repeat(names, np.size(self.change.value))} | columns

    def _repr_html_(self) -> str:
        return html_table(self._columns(), self.after.method)


def compare(
    books: tuple[Portfolio, Portfolio],
    level: Any,
    measure: Measure,
    key: Array | None,
    **settings: Any,
) -> Comparison:
    """The measure on both books, and its change.

    The books must have the same rows, or a sampler's random numbers would not be common to them.
    """
    require_eager("a comparison", books, level, key, settings)
    if not callable(measure):
        raise ValueError(f"measure is {measure!r}: give value_at_risk or expected_shortfall")
    with deferred_warnings():
        runs = _runs(books, level, measure, typed_key(key), settings)
    (before, low, low_bias), (after, high, high_bias) = map(_pooled, zip(*runs, strict=True))
    changes = high - low
    # The two biases may cancel too, but nothing here shows that they do.
    error = np.sqrt(_noise(runs) ** 2 + low_bias**2 + high_bias**2)
    if _same(*books):
        error = 0 * error
    elif after.effective_samples is not None:
        # If no scenario felt the change, a scatter of 0 says nothing of its size.
        error = np.where(changes.any(0), error, np.hypot(before.error, after.error))
    change = change_between(before, after, changes.mean(0), error)
    warn_of(change)
    return Comparison(before, after, change, books[1])


def _runs(
    books: Any, level: Any, measure: Measure, key: Array, settings: dict[str, Any]
) -> list[Any]:
    """Both books' estimates under each key that it takes.

    If one key is not enough, the change is small. One frozen method then serves both books, which
    makes their noise cancel better.
    """

    def both(own: Array, **changes: Any) -> Any:
        return jax.device_get([measure(x, level, key=own, **settings | changes) for x in books])

    first, *others = _keys(key)
    runs, changes = [both(first)], {}
    if type(runs[0][0]) is not Estimate:
        raise ValueError("measure must give one number a level, as expected_shortfall does")
    may_freeze = not _is_enough(runs) and _kind(books[0]) == _kind(books[1])
    if may_freeze and (frozen := _frozen(books[0], level, runs[0][0], key, **settings)):
        pair = both(first, method=frozen)
        if all(x.ok for x in pair) and _whole_error(pair) < _whole_error(runs[0]):
            runs, changes = [pair], {"method": frozen}
    while others and not _is_enough(runs):
        runs.append(both(others.pop(0), **changes))
    return runs


def _kind(book: Portfolio) -> Any:
    """What two books must share for one frozen method to serve both."""
    states = book.transitions and book.transitions.states
    return features(book), book.times, states, has_lgd_std(book)


def _frozen(book: Portfolio, level: Any, found: Any, key: Array, model: Any, method: Any) -> Any:
    """A frozen method for a measure at one level that has replicates, or None."""
    at_level = list(found._at or ()) == ["level"] and not np.ndim(level)
    if at_level and can_freeze(model, method) and np.any(found._replicates):
        return frozen_method(book, level, None, model, method, key)
    return None


def _whole_error(pair: Any) -> Any:
    return np.hypot(_noise([pair]), np.hypot(*(_bias([x]) for x in pair)))


def _keys(key: Array) -> Iterator[Array]:
    yield key
    yield from jax.random.split(key, _MOST_KEYS - 1)


def _changes(runs: list[Any]) -> np.ndarray:
    return np.array([after.value - before.value for before, after in runs])


def _is_enough(runs: list[Any]) -> bool:
    """Whether the change is known well enough, or the method does not use its key."""
    first = runs[0][0]
    if first._replicates is not None:
        bias = np.hypot(*(_bias([x]) for x in runs[0]))
        return not np.any(_noise(runs) > np.maximum(_ENOUGH * np.abs(_changes(runs).mean(0)), bias))
    values = np.array([[x.value for x in pair] for pair in runs])
    return len(runs) > 1 and first.effective_samples is None and not np.ptp(values, axis=0).any()


def _noise(runs: list[Any]) -> Any:
    """That of the mean change: from the replicates within each run, or else from their scatter."""
    if runs[0][0]._replicates is None:
        changes = _changes(runs)
        scatter = np.linalg.norm(changes - changes.mean(0), axis=0)
        return scatter * (deviation_scale(len(runs)) if len(runs) == _MOST_KEYS else 0.0)
    variance = 0.0
    for before, after in runs:
        variance += np.sum((after._replicates - before._replicates) ** 2, axis=-1)
        for x in (before, after):
            # Noise that the replicates do not explain is not taken to cancel.
            variance += np.maximum(x.error**2 - _bias([x]) ** 2 - np.sum(x._replicates**2, -1), 0)
    return np.sqrt(variance) / len(runs)


def _bias(runs: Sequence[Estimate]) -> Any:
    """The part of the error that the method says no other key would change."""
    return np.sqrt(np.mean([x._report.bias**2 for x in runs], axis=0))


def change_between(before: Estimate, after: Estimate, value: Any, error: Any) -> Estimate:
    """A change, with the worse of the two statuses, or `CANCELLATION` if its error hides it."""
    beyond_rounding = error * (error > _ROUNDING * np.abs(before.value))
    status = difference_status(value, beyond_rounding, np.maximum(before.status, after.status))
    return dataclasses.replace(after, value=value, error=error, status=status, _replicates=None)


def _same(first: Portfolio, second: Portfolio) -> bool:
    (numbers, structure), (others, other_structure) = first.tree_flatten(), second.tree_flatten()
    return structure == other_structure and all(map(np.array_equal, numbers, others))


def _pooled(runs: tuple[Estimate, ...]) -> tuple[Estimate, Any, Any]:
    """The mean of runs with different keys, their values, and the bias, which no mean reduces."""
    values, errors = np.array([x.value for x in runs]), np.array([x.error for x in runs])
    error = np.sqrt(np.mean(errors**2, axis=0))
    if hasattr(runs[0]._report, "bias"):
        bias = _bias(runs)
    else:
        bias = error * ((np.ptp(values, axis=0) == 0) & (runs[0].effective_samples is None))
    error = np.sqrt(np.maximum(error**2 - bias**2, 0) / len(runs) + bias**2)
    status: Any = np.max([x.status for x in runs], axis=0)
    value: Any = values.mean(0)
    mean = dataclasses.replace(runs[0], value=value, error=error, status=status, _replicates=None)
    return mean, values, bias
