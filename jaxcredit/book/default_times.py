"""The arguments of a book over several periods: PD curves, exposure profiles and discounting."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcredit.book import columns
from jaxcredit.book.checks import Rule, as_floats, as_scalar
from jaxcredit.runtime.tracing import is_traced

REPAYMENTS = "bullet", "level"
# Two times, or two cumulative PDs, that agree to this differ by rounding only.
_ROUNDING = 1e-12
# Only a rate far below any that was ever paid gives a larger discount factor.
_MOST_DISCOUNT = 3.0

PD_CURVE = Rule(
    "pd_curve", lambda x: (x >= 0) & (x <= 1), "give probabilities between 0 and 1 (1.5% is 0.015)"
)
RISING = Rule(
    "the rise of pd_curve from one time to the next",
    lambda x: x >= -_ROUNDING,
    "give cumulative PDs, which never fall; for marginal ones, give their running sum",
)
PROFILE = Rule(
    "profile", lambda x: (x >= 0) & (x < np.inf), "give a finite multiple of ead, 0 or more"
)
DISCOUNT = Rule(
    "discount",
    lambda x: (x > 0) & (x < _MOST_DISCOUNT),
    "give discount factors, such as (1 + rate) ** -time",
)
_HAZARD = Rule("hazard", lambda x: (x >= 0) & (x < np.inf), "give a finite rate, 0 or more")
_YEARLY_PD = Rule("pd", lambda x: (x >= 0) & (x <= 1), "give a probability between 0 and 1")
_MATURITY = Rule("maturity", lambda x: x > 0, "give the time left, above 0, in the unit of times")


def checked_times(times: Any) -> tuple[float, ...]:
    """The ends of the periods."""
    if is_traced(known := as_floats("times", times)):
        raise ValueError("times cannot be traced: build the book outside jit")
    known = np.atleast_1d(known)
    if known.ndim > 1 or not known.size:
        raise ValueError(f"times has shape {known.shape}: give a vector of the periods' ends")
    if not ((np.diff(known, prepend=0.0) > 0) & (known < np.inf)).all():
        raise ValueError(f"times is {known.tolist()}: give finite times above 0, in rising order")
    return tuple(known.tolist())


def curve_from_hazard(hazard: Any, times: tuple[float, ...], locate: Callable[[int], str]) -> Any:
    """1 - exp(-hazard · t), rows by times."""
    _HAZARD.enforce(hazard, locate)
    return -_arrays(hazard).expm1(-hazard[:, None] * np.array(times)[None])


def curve_from_pd(pd: Any, times: tuple[float, ...], locate: Callable[[int], str]) -> Any:
    """1 - (1 - pd)^t, rows by times."""
    _YEARLY_PD.enforce(pd, locate)
    return _between(0.0, pd[:, None], np.array(times)[None])


def profile_from(
    maturity: Any, repayment: Any, times: tuple[float, ...], locate: Callable[[int], str]
) -> Any:
    """The balance at the start s of each period: 1 until maturity, or 1 - s / maturity if level."""
    _MATURITY.enforce(maturity, locate)
    kinds = columns.as_text("bullet" if repayment is None else repayment, len(maturity))
    if ((kind := kinds.positions(REPAYMENTS)) < 0).any():
        row = int(np.argmax(kind < 0))
        raise ValueError(f"repayment is {kinds[row]!r} in {locate(row)}: give 'bullet' or 'level'")
    elapsed = np.array((0.0, *times[:-1]))[None] / maturity[:, None]
    return _arrays(maturity).where(elapsed < 1 - _ROUNDING, 1 - kind[:, None] * elapsed, 0.0)


def until(book: Any, time: Any) -> dict[str, Any]:
    """The arguments that change if the book's horizon is `time`."""
    if book.times is None:
        raise ValueError("the book has one period, and so no nearer horizon: give it times")
    times = np.array(book.times)
    remedy = f"give a time above 0, and up to the book's last, {times[-1]:g}"
    rule = Rule("time", lambda x: (x > 0) & (x <= times[-1] * (1 + _ROUNDING)), remedy)
    if is_traced(time := as_scalar(rule, time)):
        raise ValueError("time cannot be traced, since it sets the number of periods")
    kept = int(np.sum(times < time * (1 - _ROUNDING))) + 1
    changes: dict[str, Any] = {"times": times[:kept]}
    for name in ("pd_curve", "profile", "discount"):
        if (whole := getattr(book, name)) is not None:
            changes[name] = _arrays(whole).asarray(whole)[..., :kept]
    if time < times[kept - 1] * (1 - _ROUNDING):
        curve, start = changes["pd_curve"], np.append(0.0, times)[kept - 1]
        before = curve[:, -2:-1] if kept > 1 else 0.0
        last = _between(before, curve[:, -1:], (time - start) / (times[kept - 1] - start))
        changes["pd_curve"] = _arrays(curve).hstack([curve[:, :-1], last])
        changes["times"] = np.append(times[: kept - 1], time)
    return changes


def _between(start: Any, end: Any, part: Any) -> Any:
    """The cumulative PD after this part of a period, at a constant hazard rate."""
    xp = _arrays(end)
    start, safe = (xp.where(end < 1, x, 0.0) for x in (start, end))
    return xp.where(end < 1, -xp.expm1((1 - part) * xp.log1p(-start) + part * xp.log1p(-safe)), end)


def _arrays(values: Any) -> Any:
    """Known numbers go by NumPy, which compiles nothing."""
    return jnp if is_traced(values) else np
