"""The saddlepoints of any cumulant generating function K, with K's derivatives there."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.numerics.roots import increasing_root
from jaxcredit.numerics.saddle import Saddle, Tilt

# Gauss-Legendre on [0, 1], for the remainder of the cgf's Taylor series around the saddlepoint.
_NODES, _WEIGHTS = (x / 2 for x in np.polynomial.legendre.leggauss(8))
_NODES += 0.5
# Newton's last step toward the saddlepoint T, in units of 1 / the law's standard deviation.
_LAST_STEP = 1e-9
# K'(T) counts as x within the first number of standard deviations, plus the rounding of x itself.
_RESIDUAL, _ROUNDING_OF_X = 1e-6, 1e-13
# At an atom on the end of the support, T² K''(T) falls below this part of T x - K(T).
_END_ATOM = 1e-6
# If there is no root, the law is looked at where the search ended and at this part of the way.
_STEP_BACK = 0.8
# A tilted variance below this part of the law's own has vanished.
_VANISHED = 1e-7
# The exponential of anything lower is 0 in float64.
_LOG_UNDERFLOW = -750
# The series of T x - K(T) is used if its higher terms are below the first part of its leading one,
# and if it agrees with the direct form to the second number.
_SERIES_TERMS, _SERIES_AGREES = 0.5, 1e-5


class Saddlepoints(NamedTuple):
    """Thresholds and their saddlepoints.

    Attributes:
        solved: Whether the equation cgf'(T) = x has a root.
        outside: Whether a threshold is at or beyond an end of the law's support.
        atom: The probability of such a threshold itself.
    """

    x: Array
    mean: Array
    saddle: Saddle
    solved: Array
    outside: Array
    atom: Array


def _derivatives(cgf: Callable[[Array], Array], t: Array, order: int) -> list[Array]:
    """The function and its first `order` derivatives at each t."""

    def extend(lower: Callable[[Array], list[Array]], t: Array) -> list[Array]:
        values, slopes = jax.jvp(lower, (t,), (jnp.ones_like(t),))
        return [*values, slopes[-1]]

    def function(t: Array) -> list[Array]:
        return [jnp.vectorize(cgf)(t)]

    for _ in range(order):
        function = functools.partial(extend, function)
    return function(t)


@functools.partial(jax.jit, static_argnames="cgf")
def find_saddlepoints(
    x: Array, domain: Array, offset: float, parameters: list[Array], *, cgf: Callable[..., Any]
) -> Saddlepoints:
    """Solve K'(T) = x for the law tilted by `offset`, and take K's derivatives at the root."""
    base = cgf(jnp.zeros(()) + offset, *parameters)
    at = functools.partial(_derivatives, lambda t: cgf(t + offset, *parameters) - base)
    _, mean, variance = at(jnp.zeros(()), 2)
    unit = lax.stop_gradient(variance) ** -0.5

    def residual(u: Array) -> tuple[Array, Array]:
        value, slope, curvature = at(u * unit, 2)
        inside = jnp.isfinite(value + slope) & (curvature > 0)
        inside &= (u * unit > domain[0]) & (u * unit < domain[1])
        return jnp.where(inside, slope - x, jnp.sign(u) * jnp.inf), curvature * unit

    found = lax.custom_root(
        lambda t: at(t, 1)[1] - x,
        jnp.zeros_like(x),
        lambda _, start: unit * increasing_root(residual, start, tolerance=_LAST_STEP),
        lambda linear, y: y / jnp.maximum(linear(jnp.ones_like(y)), 1e-300),
    )
    # Without a root the search ends at the edge of the domain, so step back to look.
    inner = lax.stop_gradient(found)[None] * np.array([1.0, _STEP_BACK]).reshape(
        (2,) + (1,) * x.ndim
    )
    value, slope, curvature = at(inner, 2)
    allowed = _RESIDUAL * jnp.sqrt(curvature[0]) + _ROUNDING_OF_X * jnp.abs(x)
    solved = jnp.abs(slope[0] - x) <= allowed
    solved &= curvature[0] * found**2 > _END_ATOM * (found * x - value[0])
    solved |= found == 0
    gap, log_bound = jnp.sign(found) * (x - slope[1]) * unit, value[1] - inner[1] * x
    # Past an end of the support the tilted variance vanishes, or the Chernoff bound underflows.
    degenerate = (jnp.abs(curvature[1]) < _VANISHED * variance) | (log_bound < _LOG_UNDERFLOW)
    outside = ~solved & (gap > -_RESIDUAL) & degenerate
    atom = jnp.where(outside & (gap < _RESIDUAL), jnp.exp(jnp.minimum(log_bound, 0.0)), 0.0)

    root = jnp.where(solved, found, 0.0)
    places = np.append(_NODES, 1.0).reshape((-1,) + (1,) * x.ndim) * root[None]
    *lower, fifths = at(places, 5)
    value, slope, second, third, fourth = (k[-1] for k in lower)
    weights = _WEIGHTS * 5 * _NODES**4, _WEIGHTS * 4 * _NODES**3
    fifth = jnp.tensordot(weights[0], fifths[:-1], 1), jnp.tensordot(weights[1], fifths[:-1], 1)
    rate, z = root * slope - value, root * jnp.sqrt(second)
    # Near the mean, Tx - K(T) cancels. Its Taylor series takes over where the two agree.
    higher = third / 6 - root * (fourth / 24 - root * fifth[0] / 120)
    series = root**2 * (second / 2 - root * higher)
    size = jnp.abs(root * third) + jnp.sqrt(jnp.abs(root**2 * fourth * second))
    near = (jnp.abs(z) < 1) & (size < _SERIES_TERMS * second)
    near &= jnp.abs(series - rate) < _SERIES_AGREES
    tilt = Tilt(root, rate, slope - mean, second, third, fourth, fifth, near)
    return Saddlepoints(x, mean, Saddle.of(tilt), solved, outside, atom)
