"""Roots of increasing functions, many at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

# Enough for bisection alone to reach the last digit of a float64, twice over.
_MOST_STEPS = 120


class _NewtonState(NamedTuple):
    point: Array
    low: Array
    high: Array
    last_move: Array
    earlier_move: Array
    done: Array
    steps: Array | int


def increasing_root(
    function: Callable[[Array], tuple[Array, Array]],
    start: Array,
    bounds: tuple[ArrayLike, ArrayLike] = (-jnp.inf, jnp.inf),
    tolerance: Array | float = 1e-6,
) -> Array:
    """Newton's method, with bisection wherever it leaves its bracket or stalls.

    `function` gives values and slopes; an infinite value only tells on which side the root lies.
    The last step is shorter than `tolerance`, so the error is about its square. Callers must check
    the residual, since a function without a root ends anywhere.
    """

    def improve(search: _NewtonState) -> _NewtonState:
        point = search.point
        value, slope = function(point)
        low = jnp.where(value < 0, point, search.low)
        high = jnp.where(value < 0, search.high, point)
        move = jnp.where(value == 0, 0.0, -value / slope)
        closed = jnp.isfinite(high - low)
        # Until the root is bracketed, steps may grow only geometrically.
        longest = 4 * jnp.abs(point) + 16
        usable = (point + move >= low) & (point + move <= high) & (slope < jnp.inf)
        usable &= jnp.abs(move) <= jnp.where(closed, search.earlier_move / 2, longest)
        # A bracket may span many orders of magnitude.
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        otherwise = jnp.where(closed, middle - point, jnp.where(value < 0, longest, -longest))
        move = jnp.where(search.done, 0.0, jnp.where(usable, move, otherwise))
        size = jnp.abs(move)
        done = search.done | (size <= jnp.where(usable, tolerance, 0.0) + 1e-15 * jnp.abs(point))
        return _NewtonState(point + move, low, high, size, search.last_move, done, search.steps + 1)

    zero = jnp.zeros_like(start)
    far = zero + jnp.inf
    first = _NewtonState(start, zero + bounds[0], zero + bounds[1], far, far, zero > 0, 0)
    return lax.while_loop(lambda s: ~s.done.all() & (s.steps < _MOST_STEPS), improve, first).point


def implicit_root(
    residual: Callable[..., Array], start: Array, *inputs: Any, tolerance: float = 1e-7
) -> Array:
    """The roots of an entrywise increasing `residual(x, *inputs)`, differentiable in the inputs."""
    fixed = lax.stop_gradient(inputs)

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda x: residual(x, *fixed), (x,), (jnp.ones_like(x),))

    root = increasing_root(with_slope, lax.stop_gradient(start), tolerance=tolerance)
    # A Newton step of length 0 carries the derivative, by the implicit function theorem.
    value, slope = residual(root, *inputs), with_slope(root)[1]
    usable = (slope > 0) & jnp.isfinite(slope)
    change = jnp.where(usable, value - lax.stop_gradient(value), 0.0)
    return root - change / jnp.where(usable, slope, 1.0)
