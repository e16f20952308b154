"""The arguments of a book over several periods: PD curves, exposure profiles and maturities."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcredit.book import columns
from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.checks import Rule, arrays_for, as_floats, as_scalar, as_years, known_years
from jaxcredit.book.labelled import as_names, is_numbered, labels_of
from jaxcredit.book.limits import check_size, shape_of
from jaxcredit.book.messages import listed
from jaxcredit.book.rules import MATURITY, PD_CURVE, RISING, ROUNDING, SAME_HORIZON
from jaxcredit.numerics.blocks import moved
from jaxcredit.runtime.tracing import is_traced

REPAYMENTS = "bullet", "level"
# A label that is a time: 2, "pd_2", "year 2", "2y" or "24m".
_TIME_LABEL = re.compile(
    r"(?:(?:cum\w*|pd|profile|discount|year|y|t)[_ ]?)*(\d*\.?\d+) ?([ym]\w*)?"
)
# A label may have lost digits, as 0.0833 has.
_SAME_TIME = 1e-3
_HAZARD = Rule("hazard", lambda x: (x >= 0) & (x < np.inf), "give a finite rate, 0 or more")
_YEARLY_PD = Rule("pd", lambda x: (x >= 0) & (x <= 1), "give a probability between 0 and 1")


def checked_times(times: Any) -> tuple[float, ...]:
    """The ends of the periods, in years."""
    check_size(times=shape_of(times)[0])
    known = np.atleast_1d(known_years("times", times))
    if known.ndim > 1 or not known.size:
        raise ValueError(f"times has shape {known.shape}: give a vector of the periods' ends")
    if not ((np.diff(known, prepend=0.0) > 0) & (known < np.inf)).all():
        raise ValueError(f"times is {listed(known)}: give finite years above 0, in rising order")
    return tuple(known.tolist())


def at_times(name: str, table: Any, times: tuple[float, ...]) -> Any:
    """A table's numbers at the book's times. PD curves with other times are interpolated."""
    numbers, own = as_floats(name, table), labelled_times(name, labels_of(table, 1))
    if own is None:
        return numbers
    numbers, own = numbers[..., np.argsort(own)], np.sort(own)
    if len(own) == len(times) and np.allclose(own, times, rtol=_SAME_TIME, atol=0):
        return numbers
    if name != "pd_curve" or not (np.diff(own) > 0).all() or own[-1] < times[-1] * (1 - ROUNDING):
        raise ValueError(
            f"{name} is labelled with the times {listed(as_names(own))}, and the book has "
            f"{listed(as_names(times))}: give it at the book's times"
        )
    PD_CURVE.enforce(numbers)
    RISING.enforce(np.diff(numbers))
    return curve_at(numbers, own, np.broadcast_to(times, (*numbers.shape[:-1], len(times))))


def labelled_times(name: str, labels: Any) -> np.ndarray | None:
    """The years that labels stand for; None if they are mere names."""
    if labels is None or is_numbered(labels):
        return None
    if not any(isinstance(label, str) for label in labels):
        return as_years(f"a label of {name}", labels)
    found = [x for label in labels if (x := _TIME_LABEL.fullmatch(str(label).casefold()))]
    years = [float(x[1]) / (12 if (x[2] or "y")[0] == "m" else 1) for x in found]
    return np.array(years) if len(found) == len(labels) else None


def curve_from_hazard(hazard: Any, times: tuple[float, ...], locate: Callable[[int], str]) -> Any:
    """1 - exp(-hazard · t), rows by times."""
    _HAZARD.enforce(hazard, locate)
    return -arrays_for(hazard).expm1(-hazard[:, None] * np.array(times)[None])


def curve_from_pd(pd: Any, times: tuple[float, ...], locate: Callable[[int], str]) -> Any:
    """1 - (1 - pd)^t, rows by times."""
    _YEARLY_PD.enforce(pd, locate)
    return _between(0.0, pd[:, None], np.array(times)[None])


def curve_at(curve: Any, times: Any, ends: Any) -> Any:
    """Each row's cumulative PD at its own `ends`, at a constant hazard rate within a period."""
    xp = arrays_for(curve, times, ends)
    knots, curve = xp.append(0.0, xp.asarray(times)), xp.insert(xp.asarray(curve), 0, 0.0, axis=-1)
    period = xp.searchsorted(knots[1:-1], ends) + 1
    before, after = (xp.take_along_axis(curve, k, axis=-1) for k in (period - 1, period))
    part = (ends - knots[period - 1]) / (knots[period] - knots[period - 1])
    between = _between(before, after, part)
    # Rounding must not give a chance to an interval that has none.
    exact = xp.where(part < 1, xp.clip(between, before, after), after)
    return exact if xp is np else moved(between, exact)


def refined(curve: Any, own: Sequence[float], times: Sequence[float]) -> Any:
    """Curves over their `own` times, at other times. A vector has each row's PD at one time."""
    curve = arrays_for(curve).asarray(curve).reshape(len(curve), -1)
    if len(own) == len(times) and np.allclose(own, times, SAME_HORIZON, 0):
        return curve
    return curve_at(curve, own, np.broadcast_to(times, (len(curve), len(times))))


def profile_from(
    maturity: Any, repayment: Any, times: tuple[float, ...], locate: Callable[[int], str]
) -> Any:
    """The balance at the start s of each period: 1 until maturity, or 1 - s / maturity if level."""
    MATURITY.enforce(maturity, locate)
    kinds = columns.as_text(repayment, 1 if isinstance(repayment, str) else len(maturity))
    remedy = "is not known: give 'bullet' or 'level'"
    is_level = columns.known_positions("repayment", kinds, REPAYMENTS, locate, remedy)
    elapsed = np.array((0.0, *times[:-1]))[None] / maturity[:, None]
    return arrays_for(maturity).where(elapsed < 1 - ROUNDING, 1 - is_level[:, None] * elapsed, 0.0)


def cutting_loans(maturity: Any, times: Sequence[float], borrowers: Borrowers | None) -> Any:
    """For each row, its borrower's loans that mature inside a period: one for each such date.

    A row with fewer than the others is filled with -1. None if the book has no such loan.
    """
    loans = dates = np.arange(len(maturity))
    if not is_traced(maturity):
        dates, ends = maturity, np.array(times)
        following = ends[np.searchsorted(ends[:-1], dates * (1 - ROUNDING))]
        loans = np.flatnonzero(dates < following * (1 - ROUNDING))
    if borrowers is None or not loans.size:
        return np.arange(len(maturity))[:, None] if loans.size else None
    loans = loans[np.unique(borrowers.index[loans] + 1j * dates[loans], return_index=True)[1]]
    owners = borrowers.index[loans]
    places = np.arange(len(loans)) - np.searchsorted(owners, owners)
    source = "with one borrower's maturities as further times (round them), the book"
    check_size(len(maturity), times=len(times) + int(places.max()) + 1, source=source)
    cuts = np.full((len(borrowers.first), places.max() + 1), -1)
    cuts[owners, places] = loans
    return cuts[borrowers.index]


def until(book: Any, time: Any) -> dict[str, Any]:
    """The arguments that change if the book's horizon is `time`."""
    if book.times is None:
        raise ValueError("the book has one period, and so no nearer horizon: give it times")
    times = np.array(book.times)
    remedy = f"give a time above 0, and up to the book's last, {times[-1]:g}"
    rule = Rule("time", lambda x: (x > 0) & (x <= times[-1] * (1 + ROUNDING)), remedy)
    time = as_scalar(rule, known_years("time", time))
    ends = times[: np.sum(times < time * (1 - ROUNDING)) + 1].copy()
    if time < ends[-1] * (1 - ROUNDING):
        ends[-1] = time
    changes = {"times": ends, "pd_curve": refined(book.pd_curve, book.times, ends.tolist())}
    for name in ("profile", "discount"):
        if (whole := getattr(book, name)) is not None:
            changes[name] = arrays_for(whole).asarray(whole)[..., : len(ends)]
    if ends[-1] < times[-1]:
        changes |= without_migration(book, changes.get("profile", np.ones(len(ends))))
    return changes


def without_migration(book: Any, profile: Any) -> dict[str, Any]:
    """The arguments under which rated rows keep their ratings, and default from today's value."""
    if book.values is None:
        return {}
    xp = arrays_for(book.values, book.lgd)
    today, lgd = xp.asarray(book.values)[np.arange(len(book)), book.rating], xp.asarray(book.lgd)
    multiple = xp.maximum(1 + (today - 1) / xp.where(lgd > 0, lgd, np.inf), 0.0)
    profile = arrays_for(profile).atleast_2d(profile) * multiple[:, None]
    return dict.fromkeys(("rating", "transitions", "values")) | {"profile": profile}


def _between(start: Any, end: Any, part: Any) -> Any:
    """The cumulative PD after this part of a period, at a constant hazard rate."""
    xp = arrays_for(end, part)
    start, safe = (xp.where(end < 1, x, 0.0) for x in (start, end))
    return xp.where(end < 1, -xp.expm1((1 - part) * xp.log1p(-start) + part * xp.log1p(-safe)), end)
