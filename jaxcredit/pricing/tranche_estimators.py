"""Two ways to a tranche's expected loss, and the choice between them.

With S(x) = E[(L - x)⁺] and T(x) = P(L > x), the tranche from a to d loses

    S(a) - S(d) = ∫ T(x) dx over [a, d].

The left side takes two estimates, and suits a wide tranche. For a thin one they nearly cancel and
their errors do not, whereas the integral keeps the relative error of T.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.api.assembly import poison
from jaxcredit.api.risk import stop_loss, tail_probability
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Estimate, without_proposal
from jaxcredit.measures.status import Status, deferred_warnings
from jaxcredit.methods.base import Method
from jaxcredit.numerics.blocks import choose, take
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import concrete, is_traced

# A tranche is thin if it may hold less than this part of S(a): the difference then loses a digit.
_THIN = 0.1
# The trapezoid rule's panels, where one is not enough. T falls little across a thin tranche.
_PANELS = 8
# The nodes, as parts of the width. The last stops short, so that an atom at d counts in full.
_ENDS, _INSIDE = np.array([0.0, 1 - 1e-4]), np.arange(1, _PANELS) / _PANELS
# A value this many errors outside its bounds is not explained by its error.
_IMPLAUSIBLE = 5.0
# A term below this part of the result cannot spoil it, whatever its own status.
_NEGLIGIBLE = 1e-3
# The relative rounding error of a stop-loss, which is a long sum in float64.
_ROUNDING = 1e-14


def expected_tranche_loss(book: Portfolio, points: Any, **settings: Any) -> Estimate:
    """By the better of the two ways. `points` stacks a and d. It does not warn."""

    def tails(rule: Any, wanted: Array) -> Estimate:
        return without_proposal(tail_probability(book, _nodes(rule, points, wanted), **settings))

    def by_integral() -> Estimate:
        ends = tails(_ENDS, thin)
        coarse, steep = _by_one_panel(difference, ends, points, thin)

        def refined() -> Estimate:
            inside = tails(_INSIDE, steep)
            return _by_all_panels(difference, coarse, ends, inside, points, steep)

        return _if_any(steep, refined, coarse)

    with deferred_warnings():
        # A tranche is made of several solves, each with a proposal of its own.
        stop_losses = without_proposal(_stop_losses(book, points, **settings))
        difference, thin = _difference(stop_losses, points, settings["method"])
        return _if_any(thin, by_integral, difference)


def _stop_losses(book: Portfolio, points: Any, **settings: Any) -> Estimate:
    """S at the points. It has a kink at 0, where a tranche needs the slope on the right: -T(0)."""
    if not is_traced(points):
        return stop_loss(book, points, **settings)
    fixed, at_zero = lax.stop_gradient(points), points == 0
    found = stop_loss(book, jnp.where(at_zero, fixed, points), **settings)
    tail = tail_probability(book, jnp.where(at_zero.any(), 0.0, -1.0), **settings).value
    kinks = _zero_with_slope(points, jnp.where(at_zero, -tail, 0.0))
    return dataclasses.replace(found, value=found.value + kinks)


@jax.custom_jvp
def _zero_with_slope(x: Array, slope: Array) -> Array:
    """Under `jit`, the slope is then computed only if a derivative needs it."""
    return jnp.zeros_like(x)


_zero_with_slope.defjvps(lambda change, _, x, slope: slope * change, None)


def _if_any(needed: Array, compute: Callable[[], Estimate], otherwise: Estimate) -> Estimate:
    """Outside `jit`, work that no tranche needs is not even compiled."""
    if (known := concrete(needed)) is None:
        return lax.cond(needed.any(), compute, lambda: otherwise)
    return compute() if known.any() else otherwise


@stage
def _nodes(parts: np.ndarray, points: Array, needed: Array) -> Array:
    """Losses across each tranche that needs them. For the others -1, at which T costs nothing."""
    nodes = points[0][None] + jnp.tensordot(parts, points[1] - points[0], 0)
    return lax.stop_gradient(jnp.where(needed[None], nodes, -1.0))


@stage
def _difference(stop_losses: Estimate, points: Array, method: Method) -> tuple[Estimate, Array]:
    """S(a) - S(d), and whether the tranche is thin."""
    low, high, width = take(stop_losses, 0), take(stop_losses, 1), points[1] - points[0]
    # An error far below the other's does no harm, whatever it is beside its own stop-loss.
    imprecise = (high.status < int(Status.APPROXIMATION_FAILED)) & (high.error <= low.error)
    harmless = imprecise | (high.value + high.error < _NEGLIGIBLE * low.value)
    status = jnp.where(harmless, low.status, jnp.maximum(low.status, high.status))

    value = low.value - high.value
    covariance = jnp.minimum(method._stop_loss_covariance(low, high, width), low.error * high.error)
    # The variance is a difference too, and is not trusted below a part of its terms.
    least = _NEGLIGIBLE * low.error + _ROUNDING * jnp.abs(high.value)
    error = jnp.sqrt(jnp.maximum(low.error**2 + high.error**2 - 2 * covariance, least**2))
    bounded = jnp.clip(value, 0.0, width)
    clipped = jnp.abs(bounded - value) > _IMPLAUSIBLE * error + 1e-9 * low.value
    status = jnp.maximum(status, jnp.where(clipped, int(Status.APPROXIMATION_FAILED), 0))

    valid = (width > 0) & (points[0] >= 0)
    status = jnp.where(valid, status, int(Status.INVALID_INPUT)).astype(jnp.int32)
    value = (value + lax.stop_gradient(bounded - value)) * poison(valid)
    report = choose(points[0] > 0, low._report, high._report)
    found = Estimate(value, lax.stop_gradient(error) * poison(valid), status, report)

    return found, valid & (bounded - 2 * error < _THIN * low.value)


@stage
def _by_one_panel(
    difference: Estimate, ends: Estimate, points: Array, thin: Array
) -> tuple[Estimate, Array]:
    """The better estimate from T at the two ends, and whether more panels may improve on it."""
    integral = _trapezoid(ends, points)
    fall = jnp.abs(ends.value[0] - ends.value[1])
    steep = thin & (fall > ends.error.sum(0) + _NEGLIGIBLE * ends.value[0])
    steep &= ~_is_enough(difference, integral, integral.error / _PANELS)
    return _better(difference, integral, thin), steep


@stage
def _by_all_panels(
    difference: Estimate,
    coarse: Estimate,
    ends: Estimate,
    inside: Estimate,
    points: Array,
    steep: Array,
) -> Estimate:
    """The better estimate from T at every node for the `steep` tranches, and else `coarse`."""
    tails = jax.tree.map(lambda x, y: jnp.concatenate([x[:1], y, x[1:]]), ends, inside)
    return choose(steep, _better(difference, _trapezoid(tails, points), steep), coarse)


def _trapezoid(tails: Estimate, points: Array) -> Estimate:
    """The integral of T, from its values at evenly spaced nodes along the first axis."""
    panels, fixed = len(tails.value) - 1, lax.stop_gradient(points)
    weights = np.array([0.5, *[1.0] * (panels - 1), 0.5]) / panels
    width, first, last = fixed[1] - fixed[0], tails.value[0], tails.value[-1]
    mean = jnp.tensordot(weights, tails.value, 1)
    # The second line is 0, and has the derivatives in the two ends: -T(a) and T(d).
    value = width * mean
    value += last * (points[1] - fixed[1]) - first * (points[0] - fixed[0])
    # The nodes share one key, so their errors may well add up. At worst T falls all at once, at
    # a place that is uniform within a panel, which has the standard deviation 1 / √12.
    fall = jnp.abs(first - last) / (panels * np.sqrt(12))
    error = width * jnp.hypot(jnp.tensordot(weights, tails.error, 1), fall)
    matters = tails.value + tails.error >= _NEGLIGIBLE * mean[None]
    status = jnp.where(matters, tails.status, 0).max(axis=0)
    return Estimate(value, lax.stop_gradient(error), status, take(tails._report, 0))


def _better(difference: Estimate, integral: Estimate, thin: Array) -> Estimate:
    chosen = thin & jnp.isfinite(integral.value) & ~_is_enough(difference, integral, integral.error)
    return choose(chosen, integral, difference)


def _is_enough(difference: Estimate, integral: Estimate, error: Array) -> Array:
    """Whether the difference is within `error`, and is borne out by the integral.

    Cancellation also magnifies an approximation's bias, which its error does not show.
    """
    gap = jnp.abs(difference.value - integral.value)
    agrees = gap <= _IMPLAUSIBLE * (integral.error + difference.error)
    return agrees & (difference.status <= integral.status) & (difference.error <= error)
