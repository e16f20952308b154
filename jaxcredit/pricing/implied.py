"""The asset correlations at which tranches are worth their quotes."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.api.evaluation import require_eager
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.checks import Rule, as_floats, choice
from jaxcredit.book.labelled import aligned
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Estimate
from jaxcredit.measures.status import Status, warn_of_accuracy
from jaxcredit.methods.base import Method
from jaxcredit.methods.integrated import Exact
from jaxcredit.models.base import Model
from jaxcredit.pricing.schedule import Schedule, schedule_of
from jaxcredit.pricing.tranches import legs, losses_by_date, tranche_points
from jaxcredit.runtime.stage import stage

EXACT = Exact()
_SPREAD = Rule(
    "spread", lambda x: (x >= 0) & (x < 10), "give a yearly fraction, 0 or more (500 bp is 0.05)"
)
_UPFRONT = Rule("upfront", lambda x: abs(x) <= 1, "give a fraction of the tranche (30% is 0.3)")
# Roots are bracketed between these correlations, which end at the most that every model takes. A
# base tranche's value falls as the correlation rises, so it needs few of them.
_GRID, _BASE_GRID = (0.0, 0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 0.99), (0.0, 0.35, 0.99)
# The tolerances in the correlation for a root and for a turning point, and the step for a slope.
_ROOT_TOL, _TURN_TOL, _SLOPE_STEP = 1e-7, 1e-4, 0.005
# Within so many errors of 0, the quote is met. Rounding adds this part of the tranche to an error.
_MET, _ROUNDING = 2.0, 1e-10
# A correlation with a larger error is not worth quoting without a warning.
_TRUSTED_ERROR = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class ImpliedCorrelation:
    """What `implied_correlation` finds. Each array has an entry for each tranche.

    Attributes:
        value: The lowest correlation that gives the quote, or NaN if none does.
        error: Its error: that of the tranche's value, over its slope in the correlation.
        second: The highest one if there are several, and else NaN.
        second_error: Its error.
        roots: How many were found.

    Example:
        >>> pair = Portfolio(ead=1.0, pd=0.1, rho=0.0, count=2)
        >>> int(implied_correlation(pair, 0, 1, 0.15, [1.0]).roots)
        1
    """

    value: np.ndarray
    error: np.ndarray
    second: np.ndarray
    second_error: np.ndarray
    roots: np.ndarray


class _Worth(NamedTuple):
    """A swap's value to the buyer of protection, in currency."""

    value: float
    error: float
    status: int = int(Status.OK)


def implied_correlation(
    book: Portfolio,
    attach: Any,
    detach: Any,
    spread: Any,
    times: Any,
    *,
    upfront: Any = 0.0,
    base: bool = False,
    rate: Any = 0.0,
    day_count: str = "ACT/365",
    horizon: Any = None,
    pds: Any = None,
    model: Model = GAUSSIAN,
    method: Method = EXACT,
    key: Array | None = None,
) -> ImpliedCorrelation:
    """The compound or base correlations of quoted tranches: each rho from 0 to 0.99 that solves

        protection(rho) = spread · premium(rho) + upfront · (detach - attach)

    with the two legs of `tranche_spread`. A compound correlation prices the tranche itself, and a
    mezzanine quote may have two or none. A base correlation prices the tranche from 0 to `detach`,
    less that from 0 to `attach` at the previous base correlation. An `AccuracyWarning` names each
    quote that has no root or several. Call this outside `jit`.

    Args:
        book: The names, on one factor, with PDs as in `tranche_spread`. Its `rho` is not used.
        attach: The loss at which each tranche begins, in currency: one, or a vector.
        detach: The loss at which it is wiped out.
        spread: Its quoted running spread, as a yearly fraction.
        times: The payment dates, in years of 365 days from now, or as durations.
        upfront: What the buyer of protection pays at once, as a fraction of the tranche.
        base: Whether to find base correlations. The tranches must then follow each other from 0.
        rate: The continuously compounded zero rate: one, or one for each date.
        day_count: How the premium accrues: "ACT/365", or "ACT/360" as the market quotes it.
        horizon: The years that the book's `pd` refers to; by default 1.
        pds: Cumulative PDs, dates by rows, in place of the book's `pd` and `horizon`.
        model: The law of joint defaults.
        method: How the loss's law is computed. A random LGD needs another, such as `Auto`.
        key: The random key. By default, a fixed one.

    Returns:
        An `ImpliedCorrelation`.

    Example:
        >>> pair = Portfolio(ead=1.0, pd=0.1, rho=0.0, count=2)
        >>> round(float(implied_correlation(pair, 0, 1, 0.15, [1.0]).value), 2)
        0.84
    """
    schedule = schedule_of(book, times, rate, day_count, horizon, pds)
    inputs = book, attach, detach, spread, upfront, schedule, model, method, key
    require_eager("implied correlations", *inputs)
    if book.rho is None or book.correlation is not None:
        raise ValueError(
            "an implied correlation is one rho on one factor, which would replace this book's "
            "loadings or correlation matrix: if that is meant, give the same names with any rho"
        )
    quoted = aligned(attach=attach, detach=detach, spread=spread, upfront=upfront)
    quotes = _quotes(**quoted, base=choice("base", base, (False, True)))

    @functools.cache
    def losses(low: float, high: float, rho: float) -> Estimate:
        settings = {"model": model, "method": method, "key": key}
        return losses_by_date(book.replace(rho=rho), np.array([low, high]), schedule, **settings)

    def worth(low: float, high: float, running: float, rest: _Worth, rho: float) -> _Worth:
        found = _worth(losses(low, high, rho), np.array(high - low), np.array(running), schedule)
        return _Worth(float(found[0]) - rest.value, float(found[1]) + rest.error, int(found[2]))

    results: list[list[tuple[float, float]]] = []
    carried = 0.0
    for low, high, running, fee in quotes.reshape(4, -1).T.tolist():
        rest, name = _Worth(fee * (high - low), 0.0), f"the tranche from {low:g} to {high:g}"
        if base and results:
            if len(results[-1]) != 1:
                warn_of_accuracy(f"{name} has no base correlation, since the one below it has none")
                results.append([])
                continue
            below = worth(0.0, low, running, _Worth(0.0, carried), results[-1][0][0])
            rest = _Worth(rest.value + below.value, below.error)
        at = functools.partial(worth, 0.0 if base else low, high, running, rest)
        results.append(_solved(at, _BASE_GRID if base else _GRID, name))
        carried = at(results[-1][0][0]).error if results[-1] else 0.0

    missing = [(np.nan, np.nan)]
    table = np.array([[*(x or missing)[0], *(x[1:] or missing)[-1]] for x in results]).T
    value, error, second, second_error = (x.reshape(quotes.shape[1:]) for x in table)
    roots = np.reshape([len(x) for x in results], quotes.shape[1:])
    return ImpliedCorrelation(value, error, second, second_error, roots)


def _quotes(attach: Any, detach: Any, spread: Any, upfront: Any, base: bool) -> np.ndarray:
    """The four, checked and stacked."""
    points = tranche_points(attach, detach)
    _SPREAD.enforce(spread := as_floats("spread", spread))
    _UPFRONT.enforce(upfront := as_floats("upfront", upfront))
    shape = points.shape[1:]
    if len(shape) > 1 or not points.size or spread.size != points[0].size:
        raise ValueError(
            f"the tranches have shape {shape} and spread {spread.shape}: "
            "give a vector of tranches, and a spread for each"
        )
    if upfront.shape not in (shape, ()):
        raise ValueError(f"upfront has shape {upfront.shape}: give one for each tranche")
    if base and not np.allclose(points[0].ravel(), np.append(0, points[1])[:-1], 1e-9, 0):
        raise ValueError(
            "base correlations build on each other: quote all the tranches from 0 upward, "
            "in order, each attaching where the one before detaches"
        )
    return np.stack([*points, spread.reshape(shape), np.broadcast_to(upfront, shape)])


@stage
def _worth(losses: Estimate, width: Any, running: Any, schedule: Schedule) -> tuple[Array, ...]:
    """The protection less the running premium, its error, and the worst status that matters."""

    def net(lost: Array) -> Array:
        protection, premium = legs(lost, width, schedule)
        return protection - running * premium

    value, slopes = jax.value_and_grad(net)(losses.value)
    # All dates share one key, so their errors may well add up.
    error = jnp.abs(slopes) @ losses.error + _ROUNDING * width
    matters = losses.value + losses.error > 1e-4 * losses.value[-1]
    return value, error, jnp.where(matters, losses.status, 0).max()


def _solved(
    at: Callable[[float], _Worth], grid: tuple[float, ...], name: str
) -> list[tuple[float, float]]:
    """Each root with its error, in rising order. It warns unless there is one sound root."""
    values = np.array([at(rho).value for rho in grid])
    if not np.isfinite(values).all():
        warn_of_accuracy(f"{name} could not be valued at every correlation: use another method")
        return []
    if np.ptp(values) <= _MET * max(at(rho).error for rho in grid):
        warn_of_accuracy(f"{name} has no implied correlation: its value does not depend on rho")
        return []
    found = []
    for root in _roots(at, grid):
        low, high = max(root - _SLOPE_STEP, grid[0]), min(root + _SLOPE_STEP, grid[-1])
        slope = abs(at(high).value - at(low).value) / (high - low)
        found.append((root, at(root).error / max(slope, at(root).error) + _ROOT_TOL))
        if at(root).status != Status.OK:
            warn_of_accuracy(f"for {name}, {Status(at(root).status).message}")
        elif found[-1][1] > _TRUSTED_ERROR:
            warn_of_accuracy(f"{name} hardly depends on rho near {root:.4f}: read the error")
    if not found:
        side = "low" if values[0] > 0 else "high"
        warn_of_accuracy(f"{name} has no implied correlation up to 0.99: its quote is too {side}")
    elif len(found) > 1:
        listed = " and ".join(f"{root:.4f}" for root, _ in found)
        warn_of_accuracy(f"{name} has {len(found)} implied correlations, {listed}: read `second`")
    return found


def _roots(at: Callable[[float], _Worth], grid: tuple[float, ...]) -> list[float]:
    from scipy import optimize  # Slow to import, and not every program needs it.

    def sign(rho: float) -> float:
        return np.sign(at(rho).value) * (abs(at(rho).value) > _MET * at(rho).error)

    # Two roots may hide between the points beside one at which the value comes closest to 0.
    points = set(grid)
    for i, rho in enumerate(grid if grid == _GRID else ()):
        near, side = grid[max(i - 1, 0) : i + 2], sign(rho)
        if side and all(side * at(x).value >= side * at(rho).value for x in near):
            # From an end of the range, the value may just as well move away from 0.
            inward = rho + _SLOPE_STEP * ((i == 0) - (i == len(grid) - 1))
            if side * at(inward).value <= side * at(rho).value:
                turn = optimize.minimize_scalar(
                    lambda x, side=side: side * at(x).value,
                    bounds=(near[0], near[-1]),
                    options={"xatol": _TURN_TOL},
                )
                points.add(float(turn.x))

    # A run of points that all meet the quote is one root.
    runs = [(side, list(run)) for side, run in itertools.groupby(sorted(points), sign)]
    roots = [min(run, key=lambda x: abs(at(x).value)) for side, run in runs if not side]
    for (left, below), (right, above) in itertools.pairwise(runs):
        if left * right < 0:
            ends = below[-1], above[0]
            roots.append(optimize.brentq(lambda x: at(x).value, *ends, xtol=_ROOT_TOL))
    return sorted(roots)
