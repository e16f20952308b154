"""Whether a result is sound: its status, and the warning that a bad one gives."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcredit.book.messages import Blank, argument
from jaxcredit.runtime.caller import warn_caller
from jaxcredit.runtime.tracing import concrete


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for, or has no value.

    A measure gives it once for each status other than `Status.OK`. Under `jit` none can be given,
    so read `Estimate.status` there.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", AccuracyWarning)  # From now on, such results raise.
    """


class Status(enum.IntEnum):
    """The codes of `Estimate.status`. `message` gives the cause and the remedy of each.

    Attributes:
        OK: No failure was seen.
        TOLERANCE_NOT_REACHED: The error is still above `rtol`.
        TOO_FEW_SAMPLES: Too few scenarios reached the tail.
        WEIGHTS_DEGENERATE: A few scenarios carry most of the importance weight.
        LATTICE_TOO_COARSE: Rounding, of the losses or in the transform, leaves a large error.
        APPROXIMATION_FAILED: An approximate formula has broken down.
        INFINITE: The shortfall risk, or the spread of a swap, is infinite.
        UNDEFINED: The measure conditions on losses that were never reached.
        INVALID_INPUT: A traced input is out of range.
        CANCELLATION: The value is a small difference of larger estimates, and lost in their errors.
        FREEZE_AGAIN: A frozen method does not reach `rtol` on this book.
        PROPOSAL_MISMATCH: A proposal's `log_density` is not the density of its `sample`.

    Example:
        >>> Status(2).name
        'TOO_FEW_SAMPLES'
    """

    OK = 0
    TOLERANCE_NOT_REACHED = 1
    TOO_FEW_SAMPLES = 2
    WEIGHTS_DEGENERATE = 3
    LATTICE_TOO_COARSE = 4
    APPROXIMATION_FAILED = 5
    INFINITE = 6
    UNDEFINED = 7
    INVALID_INPUT = 8
    CANCELLATION = 9
    FREEZE_AGAIN = 10
    PROPOSAL_MISMATCH = 11

    @property
    def message(self) -> str:
        """The cause and the remedy, in one line."""
        settings = {name: argument(**{name: Blank(x)}) for name, x in _SETTINGS.items()}
        return _MESSAGES[self].format(**settings)


# The settings that the messages name, and what stands for the value of each.
_SETTINGS = {"max_evaluations": "N", "samples": "N", "points": "N", "rtol": "X"}
_MESSAGES = {
    Status.OK: "ok",
    Status.TOLERANCE_NOT_REACHED: (
        "the error is still above rtol: raise {max_evaluations}, loosen {rtol}, "
        "or check with another method"
    ),
    Status.TOO_FEW_SAMPLES: (
        "too few scenarios reached the tail to trust the value or its error: "
        "raise {samples}, or use Auto"
    ),
    Status.WEIGHTS_DEGENERATE: (
        "a few scenarios carry most of the weight, so the value and its error may both be too "
        "low: raise {samples}, or use TwoStep with its shift and twist, or Auto"
    ),
    Status.LATTICE_TOO_COARSE: (
        "rounding, of losses to the lattice or in the transform, leaves an error above 0.2%: "
        "raise {points}, or read the error"
    ),
    Status.APPROXIMATION_FAILED: (
        "the approximation breaks down here, and the value may be far off or clipped: "
        "use Exact or Auto"
    ),
    Status.INFINITE: (
        "the figure is infinite. A swap then pays before any premium accrues. For a shortfall "
        "risk, choose a loss function that grows more slowly, or a limit within its range"
    ),
    Status.UNDEFINED: (
        "the measure conditions on losses that were never reached: ask for another loss"
    ),
    Status.INVALID_INPUT: "an input is out of range: repeat the call outside jit to see which",
    Status.CANCELLATION: (
        "the value is a small difference of larger estimates, and its error is more than half of "
        "it: tighten {rtol}, raise {samples}, or use Exact"
    ),
    Status.FREEZE_AGAIN: (
        "the frozen method's error is above rtol, as when the book, the model or the level has "
        "moved too far from those that were frozen: freeze again on these, or use Auto"
    ),
    Status.PROPOSAL_MISMATCH: (
        "the proposal's log_density is not the density of its sample, so the weights are wrong: "
        "give log q(z) itself, with its normalising constant, and not a ratio to the normal density"
    ),
}


def unless(failure: Status, sound: Any) -> Array:
    """The code of `Status.OK` where `sound` holds, and else that of `failure`."""
    return jax.numpy.where(sound, int(Status.OK), int(failure))


_deferred = contextvars.ContextVar("warnings deferred", default=False)


@contextlib.contextmanager
def deferred_warnings() -> Iterator[None]:
    """Silence `warn_of` in this thread alone, for a caller that reports the statuses itself.

    The filters of the `warnings` module would silence every other thread too.
    """
    token = _deferred.set(True)
    try:
        yield
    finally:
        _deferred.reset(token)


def warn_of(estimate: Any) -> None:
    """Warn once of each status that is not `OK`, if the statuses are known."""
    if (status := concrete(estimate.status)) is not None:
        for code in np.unique(status[status != Status.OK]):
            warn_of_accuracy(Status(code).message)


def warn_of_accuracy(message: str) -> None:
    """Give an `AccuracyWarning`, unless warnings are deferred."""
    if not _deferred.get():
        warn_caller(message, AccuracyWarning)
