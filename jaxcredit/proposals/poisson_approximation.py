"""Cheap guesses about the conditional law, which steer and warn but never enter a result."""

import jax.numpy as jnp
from jax import Array


def poisson_score(mean: Array, variance: Array, x: Array) -> Array:
    """W such that the tail at x > 0 is about 1 - Φ(W), for equal jumps in Poisson number."""
    jump = jnp.maximum(variance / (mean + 1e-300), 1e-14 * x)
    mean = jnp.maximum(mean, 1e-40 * x)
    near = jnp.abs(x / mean - 1) < 1e-4
    u = jnp.where(near, 2.0, jnp.maximum(x / mean, 1e-40))
    shrink = jnp.where(near, (4 - x / mean) / 3, 2 * (u * jnp.log(u) + 1 - u) / (u - 1) ** 2)
    return (x - mean) * jnp.sqrt(shrink / (jump * mean))


def largest_atom(variance: Array) -> Array:
    """About the largest atom of a loss whose number of defaults has this variance.

    For rare defaults it is exp(-variance), and for even odds exp(-2.8 variance).
    """
    return jnp.exp(-1.5 * variance)


def effective_step(loss: Array, variance: Array) -> Array:
    """The step of the tail's staircase, times how distinct it is. Arguments are rows by nodes.

    The step is the loss of the row most in doubt. Rows with other losses wear it down, as they
    do the characteristic function at that period.
    """
    most = (variance == variance.max(axis=0, keepdims=True)) & (loss > 0)
    step = jnp.max(jnp.where(most, loss, 0.0), axis=0)
    turn = loss / jnp.where(step > 0, step, 1.0)[None]
    turn -= jnp.floor(turn)
    return step * jnp.exp(-32 * jnp.sum(variance * (turn * (1 - turn)) ** 2, axis=0))
