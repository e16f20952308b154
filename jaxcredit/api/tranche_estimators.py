"""Two ways to a tranche's expected loss, and the choice between them.

With S(x) = E[(L - x)⁺] and T(x) = P(L > x), the tranche from a to d loses

    S(a) - S(d) = ∫ T(x) dx over [a, d].

The left side takes two estimates, and suits a wide tranche. For a thin one they nearly cancel and
their errors do not, whereas the integral keeps the relative error of T.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.api.evaluation import poison
from jaxcredit.api.risk import stop_loss, tail_probability
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Estimate, Status, deferred_warnings
from jaxcredit.measures.queries import Method
from jaxcredit.numerics.blocks import take
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import concrete

# A tranche is thin if it may hold less than this part of S(a): the difference then loses a digit.
_THIN = 0.1
# The trapezoid rule's panels. T falls little across a thin tranche, so a few are enough.
_PANELS = 8
# Its nodes, as parts of the width. The last stops short, so that an atom at d counts in full.
_NODES = np.minimum(np.linspace(0.0, 1.0, _PANELS + 1), 1 - 1e-4)
_WEIGHTS = np.array([0.5, *[1.0] * (_PANELS - 1), 0.5]) / _PANELS
# A value this many errors outside its bounds is not explained by its error.
_IMPLAUSIBLE = 5.0
# A term below this part of the result cannot spoil it, whatever its own status.
_NEGLIGIBLE = 1e-3
# The relative rounding error of a stop-loss, which is a long sum in float64.
_ROUNDING = 1e-14


def expected_tranche_loss(book: Portfolio, points: Any, **settings: Any) -> Estimate:
    """By the better of the two ways. `points` stacks a and d. It does not warn."""
    with deferred_warnings():
        found, thin, nodes = _difference(
            stop_loss(book, points, **settings), points, settings["method"]
        )

        def refined() -> Estimate:
            return _better(found, tail_probability(book, nodes, **settings), points, thin)

        if (known := concrete(thin)) is None:
            return lax.cond(thin.any(), refined, lambda: found)
        return refined() if known.any() else found


@stage
def _difference(
    stop_losses: Estimate, points: Array, method: Method
) -> tuple[Estimate, Array, Array]:
    """S(a) - S(d), whether the tranche is thin, and if so the losses at which T is needed."""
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
    report = jax.tree.map(lambda a, b: jnp.where(points[0] > 0, a, b), low._report, high._report)
    found = Estimate(value, lax.stop_gradient(error) * poison(valid), status, report)

    thin = valid & (bounded - 2 * error < _THIN * low.value)
    nodes = points[0][None] + jnp.tensordot(_NODES, width, 0)
    # T is 1 below 0, so the other tranches cost nothing.
    return found, thin, lax.stop_gradient(jnp.where(thin[None], nodes, -1.0))


@stage
def _better(difference: Estimate, tails: Estimate, points: Array, thin: Array) -> Estimate:
    """The integral of T for each thin tranche, unless the difference is sound and more precise."""
    fixed = lax.stop_gradient(points)
    width, first, last = fixed[1] - fixed[0], tails.value[0], tails.value[-1]
    mean = jnp.tensordot(_WEIGHTS, tails.value, 1)
    # The second line is 0, and has the derivatives in the two ends: -T(a) and T(d).
    value = width * mean
    value += last * (points[1] - fixed[1]) - first * (points[0] - fixed[0])
    # The nodes share one key, so their errors may well add up. At worst T falls all at once, at
    # a place that is uniform within a panel, which has the standard deviation 1 / √12.
    fall = jnp.abs(first - last) / (_PANELS * np.sqrt(12))
    error = width * jnp.hypot(jnp.tensordot(_WEIGHTS, tails.error, 1), fall)
    matters = tails.value + tails.error >= _NEGLIGIBLE * mean[None]
    status = jnp.where(matters, tails.status, 0).max(axis=0)
    integral = Estimate(value, lax.stop_gradient(error), status, take(tails._report, 0))

    # Cancellation also magnifies an approximation's bias, which its error does not show.
    agrees = jnp.abs(difference.value - value) <= _IMPLAUSIBLE * (error + difference.error)
    sound = agrees & (difference.status <= status)
    chosen = thin & jnp.isfinite(value) & ~(sound & (difference.error <= error))
    return jax.tree.map(lambda a, b: jnp.where(chosen, a, b), integral, difference)
