"""What tranches and baskets share: payment dates, discounting, and each row's PD by date."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.checks import Rule, as_floats, as_scalar, as_years, choice
from jaxcredit.book.labelled import in_order, labels_of
from jaxcredit.book.portfolio import Portfolio, check_book, is_signed
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import concrete

_STEP = Rule(
    "a step in times", lambda x: (x > 0) & (x < np.inf), "give rising dates in years, all above 0"
)
_RATE = Rule("rate", lambda x: abs(x) < 1, "give a yearly rate as a fraction (5% is 0.05)")
_HORIZON = Rule("horizon", lambda x: (x > 0) & (x < np.inf), "give the years that pd refers to")
_GROWTH = Rule("a step in pds", lambda x: x >= 0, "give cumulative PDs, which never fall")
PROBABILITY = Rule("pd", lambda x: x <= 1, "a default time needs a probability, so give at most 1")
# A payment date may pass the book's last time by this fraction, which is rounding.
_ROUNDING = 1e-12
# How much of a yearly spread accrues in a year of `times`, which has 365 days.
_DAY_COUNTS = {"ACT/365": 1.0, "ACT/360": 365 / 360}


class Schedule(NamedTuple):
    """A swap's payment dates, and the curve of cumulative PDs.

    Attributes:
        times: The payment dates, in years.
        decay: Minus the logarithm of the discount factor at each.
        accrual: The premium of a unit spread for one of those years.
        knots: The dates at which the PDs are given.
        pds: Those PDs, knots by rows.
        valid: Whether the traced inputs are in range. Known ones raise.
    """

    times: Array
    decay: Array
    accrual: Array
    knots: Array
    pds: Array
    valid: Array


def schedule_of(
    book: Portfolio, times: Any, rate: Any, day_count: str, horizon: Any, pds: Any
) -> Schedule:
    """Check the arguments that `tranche_spread` describes, and that the book can be priced."""
    check_book(book)
    if is_signed(book) or book.transitions is not None:
        raise ValueError(
            "a spread pays for default losses that only grow, and this book has shorts or rating "
            "migration, so it has no spread here: tranche_loss gives a tranche's expected loss"
        )
    accrual = jnp.asarray(_DAY_COUNTS[choice("day_count", day_count, tuple(_DAY_COUNTS))], float)
    dates, times = labels_of(times), jnp.atleast_1d(as_years("times", times))
    dates = concrete(times) if dates is None else dates
    rate = as_floats("rate", in_order("rate", rate, dates))
    if times.ndim > 1 or not times.size or rate.shape not in ((), times.shape):
        raise ValueError(
            f"times has shape {times.shape} and rate {rate.shape}: "
            "give a vector of dates, and one rate or one for each"
        )
    checks = [(_STEP, jnp.diff(times, prepend=0.0)), (_RATE, rate)]
    if book.times is not None:
        _check_curve_book(book, horizon, pds)
        knots, pds = as_floats("times", book.times), jnp.transpose(jnp.asarray(book.pd_curve))
        remedy = f"the book's PD curve ends at {knots[-1]:g}, so extend it to the last payment"
        last = Rule("the last of times", lambda x: x <= knots[-1] * (1 + _ROUNDING), remedy)
        checks.append((last, times[-1]))
    elif pds is None:
        years = as_scalar(_HORIZON, 1.0 if horizon is None else as_years("horizon", horizon))
        knots, pds = jnp.reshape(years, 1), book.pd[None]
        checks += [(_HORIZON, knots), (PROBABILITY, pds)]
    elif horizon is not None:
        raise ValueError(
            "horizon does nothing beside pds, which has a PD for each date: drop horizon"
        )
    else:
        pds = in_order("pds", in_order("pds", pds, book.ids, axis=1), dates)
        knots, pds = times, as_floats("pds", pds)
        if pds.shape != (shape := (len(times), len(book))):
            raise ValueError(f"pds has shape {pds.shape}: give dates by rows, which is {shape}")
    checks.append((_GROWTH, jnp.diff(pds, axis=0, prepend=0.0)))
    for rule, values in checks:
        rule.enforce(values)
    valid = jnp.all(jnp.stack([rule.flag(values) for rule, values in checks]))
    return Schedule(times, rate * times, accrual, jnp.asarray(knots), jnp.asarray(pds), valid)


def _check_curve_book(book: Portfolio, horizon: Any, pds: Any) -> None:
    if horizon is not None or pds is not None:
        raise ValueError(
            "this book has a PD curve of its own, and horizon or pds gives another: "
            "put the curve that the swap is priced on in the book, and give neither"
        )
    if book.profile is not None:
        raise ValueError(
            "a spread is paid on fixed notionals, and this book's amortise or mature, "
            "so it has no spread here: tranche_loss gives a tranche's expected loss"
        )
    if book.discount is not None:
        raise ValueError(
            "a spread discounts both legs by rate, and this book discounts its losses too: "
            "move that same curve to rate, which is -log(discount factor) / time at each payment "
            "date, and pass book.replace(discount=None)"
        )


@stage
def pds_at(schedule: Schedule, dates: Array) -> Array:
    """Cumulative PDs, dates by rows, at a constant hazard rate between knots and past the last."""
    knots, pds = jnp.append(0.0, schedule.knots), jnp.pad(schedule.pds, ((1, 0), (0, 0)))
    after = jnp.clip(jnp.sum(dates[:, None] > knots[None], axis=1), 1, len(knots) - 1)
    share = ((dates - knots[after - 1]) / (knots[after] - knots[after - 1]))[:, None]
    log_survival = jnp.log1p(-jnp.where(pds < 1, pds, 0.0))
    between = -jnp.expm1((1 - share) * log_survival[after - 1] + share * log_survival[after])
    return jnp.where(pds[after] < 1, between, pds[after])


def one_period(book: Portfolio, pds: Array) -> Portfolio:
    """A book of one period, with a separate copy of the rows for each line of `pds`.

    Several copies have no links.
    """
    if len(pds) == 1:
        return book.replace(pd=pds[0], times=None, pd_curve=None)
    rows = np.tile(np.arange(len(book)), len(pds))
    names = "ead", "lgd", "lgd_std", "rho", "loadings", "sector", "count"
    columns = {name: x[rows] for name in names if (x := getattr(book, name)) is not None}
    if book.obligor is not None:
        columns["obligor"] = [x and f"{x} at {k}" for k in range(len(pds)) for x in book.obligor]
    return Portfolio(pd=pds.ravel(), correlation=book.correlation, factors=book.factors, **columns)
