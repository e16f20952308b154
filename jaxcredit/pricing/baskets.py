"""The fair spread of an nth-to-default swap."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.api.assembly import poison
from jaxcredit.api.evaluation import AUTO, bind, check_method, check_model
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.checks import Rule, as_floats, require_float64
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.draws.integrators.base import WIDTH
from jaxcredit.measures.estimate import Estimate
from jaxcredit.measures.status import Status, unless, warn_of
from jaxcredit.methods.auto.budget import DEFAULT_RTOL
from jaxcredit.methods.base import Method
from jaxcredit.methods.integrated import Exact
from jaxcredit.methods.solve.report import QuadratureReport
from jaxcredit.models.base import Model
from jaxcredit.pricing.basket_integral import NEGLIGIBLE, ROUNDING, Integral, Integration, integrate
from jaxcredit.pricing.basket_legs import STRIDES, Basket
from jaxcredit.pricing.schedule import PROBABILITY, Schedule, one_period, pds_at, schedule_of
from jaxcredit.runtime.machine import Footprint, Machine
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import concrete, is_traced

# The periods between payments are cut into at least so many steps in all. The first period gets so
# many more, which shorten toward 0: under a copula, the earliest defaults come in close succession.
_LEAST_STEPS, _EARLY_STEPS = 64, 24
# Outside `jit`, both numbers are multiplied by each of these in turn, until the grid is fine.
_REFINEMENTS = 1, 4, 16
# Bytes for each row, date of the grid and node; and more for each count of defaults, since a
# gradient keeps the recursion's three sums after each row, at about three points a date.
_ROW_BYTES, _COUNT_BYTES = 200, 72
_NOTIONAL = Rule("the names' mean ead", lambda x: x > 0, "give the notionals, to pay a spread on")


def nth_to_default_spread(
    book: Portfolio,
    n: Any,
    times: Any,
    *,
    rate: Any = 0.0,
    day_count: str = "ACT/365",
    horizon: Any = None,
    pds: Any = None,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Estimate:
    """The fair running spread of an nth-to-default swap, as a yearly fraction (0.01 is 100 bp).

        E[D(τ) · loss; τ ≤ T] / (notional · E[Σ D(tᵢ) (tᵢ - tᵢ₋₁) 1{τ > tᵢ} + D(τ) · accrual])

    Here τ is the time of the nth default, T the last of the dates tᵢ, and D discounts (Hull and
    White, 2004). At τ the swap pays `ead` · LGD of the name that then defaults, and receives the
    premium that has accrued since the last date. The notional is the names' mean `ead`.

    Args:
        book: The names, with PDs as in `tranche_spread`. A row is `count` names, and the loans of
            one `obligor` are one name.
        n: Which default is covered, from 1: one, or an array. It cannot be traced.
        times: The payment dates, in years of 365 days from now, or as durations.
        rate: The continuously compounded zero rate: one, or one for each date.
        day_count: How the premium accrues: "ACT/365", or "ACT/360" as the market quotes it.
        horizon: The years that the book's `pd` refers to; by default 1.
        pds: Cumulative PDs, dates by rows, in place of the book's `pd` and `horizon`.
        model: The law of joint defaults.
        method: How the factors are integrated: `Auto`, `Exact` with its integrator, or a sampler,
            whose `samples` are then draws of the factors. Given those, the law is exact.
        key: The random key. By default, a fixed one.

    Returns:
        An `Estimate` with the shape of `n`. It is infinite if n names have a PD of 1.

    Example:
        Without recovery, the first of ten independent names costs their ten hazard rates.

        >>> names = Portfolio(ead=1.0, pd=-np.expm1(-0.01), rho=0.0, count=10)
        >>> round(float(nth_to_default_spread(names, 1, [1.0, 2.0]).value), 4)
        0.1
    """
    require_float64()
    key = check_method(method, key)
    schedule = schedule_of(book, times, rate, day_count, horizon, pds)
    if book.guarantor is not None:
        raise ValueError(
            "the nth default pays a known loss, and a guaranteed one is not known until the "
            "horizon: use tranche_spread, or leave the guarantees out"
        )
    if book.parent is not None:
        raise ValueError(
            "under contagion several names default at once, so that none is the nth and the swap "
            "has no spread here: tail_probability gives the chance of a large loss"
        )
    PROBABILITY.enforce(schedule.pds)
    borrowers = Borrowers.of(book.obligor)
    counts = book.count if borrowers is None else book.count[borrowers.first]
    ranks = _checked_ranks(n, counts.sum())
    _NOTIONAL.enforce(notional := jnp.dot(book.count, book.ead) / counts.sum())

    # The book's own rows go first, so that a refusal names them.
    check_model(model)
    model._for(one_period(book, schedule.pds[-1:]))

    periods, coarsest = len(schedule.times), STRIDES[-1]
    for factor in _REFINEMENTS:
        parts = factor * coarsest * math.ceil(_LEAST_STEPS / (coarsest * periods))
        grid = _grid(schedule, parts=parts, early=factor * _EARLY_STEPS)
        _check_memory(len(book), len(grid[0]), int(ranks.max()), method)
        copies = one_period(book, pds_at(schedule, grid[0][1:]))
        problem, valid = bind(copies, model._for_copies(book, len(grid[0]) - 1), Exact())
        how = Integration.of(method, problem.factors.dimension)
        basket = Basket(problem, *grid, notional * schedule.accrual)
        found = integrate(basket, how, key, len(counts), tuple(ranks.ravel().tolist()))
        at_once = _ends_at_once(basket, found, ranks.ravel(), names=len(counts))
        if (coarse := concrete(_is_too_coarse(found, how, at_once))) is None or not coarse:
            break
    valid &= schedule.valid & PROBABILITY.flag(schedule.pds) & _NOTIONAL.flag(notional)
    estimate = _estimate(found, how, valid, at_once, shape=ranks.shape)
    warn_of(estimate)
    return dataclasses.replace(estimate, _at={"n": ranks})


def _checked_ranks(n: Any, names: int) -> np.ndarray:
    if is_traced(n):
        raise ValueError("n cannot be traced: give it as a plain number or a list of them")
    if not (ranks := as_floats("n", n)).size:
        raise ValueError("n is empty: give at least one")
    remedy = f"give a whole number from 1 to {names}, the number of names"
    Rule("n", lambda x: (x >= 1) & (x <= names) & (x == x.round()), remedy).enforce(ranks)
    return ranks.astype(int)


def _check_memory(rows: int, dates: int, largest_n: int, method: Method) -> None:
    footprint = Footprint(rows * dates * WIDTH * (_ROW_BYTES + _COUNT_BYTES * largest_n))
    Machine.of(None, "float64", method.memory, footprint, f"a basket of {rows:,} rows")


@stage
def _grid(schedule: Schedule, *, parts: int, early: int) -> tuple[Array, Array, Array, Array]:
    """The `dates`, `discount`, `accrued` and `payments` of a `Basket`, at flat forward rates."""
    later, first = len(schedule.times) - 1, parts + early
    # Each step's period, and the part of that period that has passed at the step's end.
    period = np.repeat(np.arange(later + 1), [first] + [parts] * later)
    even = np.tile(np.arange(1, parts + 1) / parts, later)
    share = np.append((np.arange(1, first + 1) / first) ** 2, even)

    def between(ends: Array) -> Array:
        return jnp.append(0.0, ends[period] - jnp.diff(ends, prepend=0.0)[period] * (1 - share))

    length = jnp.diff(schedule.times, prepend=0.0)[period]
    accrued, payments = length * (np.append(0.0, share[:-1]) % 1), length * (share == 1)
    discount = jnp.exp(-between(schedule.decay))
    return between(schedule.times), discount, accrued, jnp.append(0.0, payments)


@stage
def _is_too_coarse(found: Integral, how: Integration, at_once: Array) -> Array:
    """Whether the grid of dates takes more than half of the tolerance."""
    rtol = DEFAULT_RTOL if how.rtol is None else how.rtol
    return jnp.any(~at_once & (found.time_error > rtol / 2 * found.spread + NEGLIGIBLE / 2))


@stage
def _ends_at_once(basket: Basket, found: Integral, ranks: Any, *, names: int) -> Array:
    """Whether the swap pays before any premium has accrued, as at n PDs of 1."""
    loans = basket.problem.loans
    doomed = jnp.where(loans.pd[:names] == 1, loans.number[:names], 0)
    pays = (ranks <= doomed.sum()) & (doomed @ loans.loss[:names] > 0)
    # Under CreditRisk+ such a PD is only a mean, and the name may live on.
    return pays & (found.premium < basket.notional * basket.dates[1])


@stage
def _estimate(
    found: Integral, how: Integration, valid: Array, at_once: Array, *, shape: Any
) -> Estimate:
    spread, noise, time_error = lax.stop_gradient((found.spread, found.noise, found.time_error))
    mesh: Any = found.mesh
    error = jnp.hypot(noise, time_error) + ROUNDING
    if how.rtol is None:
        # The grid of dates is held to the tolerance of `Auto`, and the mesh to its own.
        imprecise = Status.TOLERANCE_NOT_REACHED
        of_mesh = imprecise if how.integrator._adapts else Status.TOO_FEW_SAMPLES
        status = jnp.maximum(
            unless(of_mesh, noise <= mesh.rtol * spread + NEGLIGIBLE),
            unless(imprecise, time_error <= DEFAULT_RTOL * spread + NEGLIGIBLE),
        )
    else:
        status = unless(Status.TOLERANCE_NOT_REACHED, error <= how.rtol * spread + NEGLIGIBLE)
    status = jnp.where(at_once, int(Status.INFINITE), status)
    value, error = jnp.where(at_once, jnp.inf, found.spread), jnp.where(at_once, 0.0, error)
    status = jnp.where(valid, status, int(Status.INVALID_INPUT)).astype(jnp.int32)
    words = f"recursion over the names, at {{nodes:,}} {type(how.integrator).__name__} nodes"
    nodes = jnp.full(len(spread), mesh.size)
    report = QuadratureReport(words, nodes, nodes, 0 * nodes)
    estimate = Estimate(value * poison(valid), error * poison(valid), status, report)
    return jax.tree.map(lambda x: x.reshape(shape), estimate)
