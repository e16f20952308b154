"""Tranches of a book's loss: their expected loss, and their fair spread over payment dates."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.api.assembly import poison
from jaxcredit.api.differences import difference_status
from jaxcredit.api.evaluation import AUTO
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.checks import Rule, as_floats
from jaxcredit.book.labelled import aligned
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Estimate
from jaxcredit.measures.status import Status, warn_of
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model
from jaxcredit.numerics.blocks import take
from jaxcredit.pricing.schedule import Schedule, one_period, pds_at, schedule_of
from jaxcredit.pricing.tranche_estimators import expected_tranche_loss
from jaxcredit.runtime.stage import is_eager, stage
from jaxcredit.runtime.tracing import is_traced

_ATTACH, _DETACH = (
    Rule(name, lambda x: (x >= 0) & (x < np.inf), "give a finite amount of loss, 0 or more")
    for name in ("attach", "detach")
)
_WIDTH = Rule("detach - attach", lambda x: x > 0, "give a detachment point above the attachment")
# An early date that moves the spread by less than this part of it cannot spoil it.
_NEGLIGIBLE = 1e-4


def tranche_loss(
    book: Portfolio,
    attach: Any,
    detach: Any,
    *,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Estimate:
    """The expected part of the loss that lies between `attach` and `detach`, all in currency.

        E[min((L - attach)⁺, detach - attach)]

    It is a difference of two stop-losses, and `Auto` holds each of those to `rtol`. For a tranche
    so thin that they nearly cancel, it is the integral of P(L > x) across the tranche.

    Args:
        book: The loans. With `times`, L is their loss up to the last one.
        attach: The loss at which the tranche begins: one, or an array.
        detach: The loss at which it is wiped out.
        model: The law of joint defaults.
        method: How the loss's law is computed.
        key: The random key. By default, a fixed one.

    Returns:
        An `Estimate` for each tranche, in currency.

    Example:
        >>> coins = Portfolio(ead=10.0, pd=0.5, rho=0.0, count=2)
        >>> round(float(tranche_loss(coins, 5.0, 15.0).value), 1)
        5.0
    """
    points = tranche_points(attach, detach)
    estimate = _judged(expected_tranche_loss(book, points, model=model, method=method, key=key))
    warn_of(estimate)
    return estimate


def tranche_spread(
    book: Portfolio,
    attach: Any,
    detach: Any,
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
    """The fair running spread of a synthetic CDO tranche, as a yearly fraction (0.01 is 100 bp).

        Σ D(midᵢ) (Eᵢ - Eᵢ₋₁) / Σ D(tᵢ) (tᵢ - tᵢ₋₁) (detach - attach - (Eᵢ + Eᵢ₋₁) / 2)

    Here Eᵢ is the `tranche_loss` by the date tᵢ, and D discounts (Hull and White, 2004).
    The premium is paid at `times` on the tranche's mean outstanding notional over each period.
    Losses are paid in the middle of their period. Recoveries do not amortise the senior tranche.
    Under ACT/360 each premium is 365 / 360 times as large.

    Args:
        book: Its `pd` is the chance of default within `horizon`, at a constant hazard rate. A book
            with `times` gives its `pd_curve` instead, at a constant hazard rate between them. It
            must reach the last payment date, and have no `profile` and no `discount`.
        attach: The loss at which the tranche begins, in currency.
        detach: The loss at which it is wiped out.
        times: The payment dates, in years of 365 days from now, or as durations.
        rate: The continuously compounded zero rate: one, or one for each date.
        day_count: How the premium accrues: "ACT/365", or "ACT/360" as the market quotes it.
        horizon: In years; by default 1.
        pds: Cumulative PDs, dates by rows, in place of the book's `pd` and `horizon`.
        model: The law of joint defaults.
        method: How the loss's law is computed.
        key: The random key. By default, a fixed one.

    Returns:
        An `Estimate` for each tranche.

    Example:
        Half of the tranche is lost in the year, so three quarters pay the premium on average.

        >>> coins = Portfolio(ead=10.0, pd=0.5, rho=0.0, count=2)
        >>> round(float(tranche_spread(coins, 5.0, 15.0, [1.0]).value), 2)
        0.67
    """
    schedule = schedule_of(book, times, rate, day_count, horizon, pds)
    points = tranche_points(attach, detach)
    losses = losses_by_date(book, points, schedule, model=model, method=method, key=key)
    estimate = _spread(losses, points[1] - points[0], schedule)
    warn_of(estimate)
    return estimate


def losses_by_date(book: Portfolio, points: Any, schedule: Schedule, **settings: Any) -> Estimate:
    """The tranches' expected losses by each payment date, along a first axis. It does not warn."""

    def at(pd: Array) -> Estimate:
        return expected_tranche_loss(one_period(book, pd[None]), points, **settings)

    pds = pds_at(schedule, schedule.times)
    return jax.tree.map(lambda *x: jnp.stack(x), *map(at, pds)) if is_eager() else lax.map(at, pds)


def legs(lost: Array, width: Array, schedule: Schedule) -> tuple[Array, Array]:
    """The values of the protection and of a unit spread, from the tranches' losses by date."""
    accrued = schedule.accrual * jnp.diff(schedule.times, prepend=0.0)
    at_payment = jnp.exp(-schedule.decay) * accrued
    midway = jnp.exp(jnp.diff(schedule.decay, prepend=0.0) / 2 - schedule.decay)
    new = jnp.diff(lost, axis=0, prepend=0.0)
    outstanding = width[None] - lost + new / 2
    return jnp.tensordot(midway, new, 1), jnp.tensordot(at_payment, outstanding, 1)


def tranche_points(attach: Any, detach: Any) -> Any:
    """The attachment and detachment points, checked and stacked."""
    attach, detach = aligned(attach=attach, detach=detach).values()
    _ATTACH.enforce(attach := as_floats("attach", attach))
    _DETACH.enforce(detach := as_floats("detach", detach))
    arrays: Any = jnp if is_traced((attach, detach)) else np
    try:
        points = arrays.stack(arrays.broadcast_arrays(attach, detach))
    except ValueError:
        raise ValueError(
            f"attach has shape {attach.shape} and detach {detach.shape}: give one of each a tranche"
        ) from None
    _WIDTH.enforce(points[1] - points[0])
    return points


@stage
def _judged(loss: Estimate) -> Estimate:
    return dataclasses.replace(loss, status=difference_status(loss.value, loss.error, loss.status))


@stage
def _spread(losses: Estimate, width: Array, schedule: Schedule) -> Estimate:
    """The fair spread with its error, from the tranches' losses by date."""
    value, pull = jax.vjp(lambda lost: jnp.divide(*legs(lost, width, schedule)), losses.value)
    # All dates share one key, so their errors may well add up.
    weights = lax.stop_gradient(jnp.abs(pull(jnp.ones_like(value))[0]))
    errors = weights * losses.error
    moves = weights * losses.value + errors
    status = jnp.where(moves < _NEGLIGIBLE * value[None], 0, losses.status).max(axis=0)
    status = difference_status(value, errors.sum(0), status)
    status = jnp.where(schedule.valid, status, int(Status.INVALID_INPUT)).astype(jnp.int32)
    factor = poison(schedule.valid)
    return Estimate(value * factor, errors.sum(0) * factor, status, take(losses._report, -1))
