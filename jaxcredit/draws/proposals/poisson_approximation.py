"""Cheap approximations of the conditional law, which steer and warn but never enter a result."""

import jax.numpy as jnp
from jax import Array

# A loss that can be negative is counted from so many standard deviations below its mean.
_DEPTH = 2.0


def from_below(mean: Array, variance: Array, x: Array) -> tuple[Array, Array]:
    """The mean and x from a point that makes both positive, and gives a skewness of 1/2."""
    depth = _DEPTH * jnp.sqrt(variance) + 1e-100
    return depth, jnp.maximum(x - mean + depth, 1e-3 * depth)


def poisson_score(mean: Array, variance: Array, x: Array, signed: bool = False) -> Array:
    """W such that the tail at x is about 1 - Φ(W). Unless the loss is `signed`, x is above 0.

    The loss is taken to be a Poisson number of equal jumps j = variance / mean. W is then the
    signed root of the saddlepoint approximation, W² = 2 (x log(x / mean) - x + mean) / j.
    """
    if signed:
        # Below the mean the approximation would end, and a normal law takes over.
        normal, (mean, x) = (x - mean) / jnp.sqrt(variance + 1e-200), from_below(mean, variance, x)
        return jnp.where(normal < 0, normal, poisson_score(mean, variance, x))
    jump = jnp.maximum(variance / (mean + 1e-300), 1e-14 * x)
    mean = jnp.maximum(mean, 1e-40 * x)
    near = jnp.abs(x / mean - 1) < 1e-4
    u = jnp.where(near, 2.0, jnp.maximum(x / mean, 1e-40))
    shrink = jnp.where(near, (4 - x / mean) / 3, 2 * (u * jnp.log(u) + 1 - u) / (u - 1) ** 2)
    return (x - mean) * jnp.sqrt(shrink / (jump * mean))


def largest_atom(variance: Array) -> Array:
    """About the largest atom of a loss whose number of defaults has this variance.

    For rare defaults it is exp(-variance), and for even odds exp(-2.8 variance). This lies between.
    """
    return jnp.exp(-1.5 * variance)


def effective_step(loss: Array, variance: Array) -> Array:
    """The lattice step of the loss, times how visible that lattice is in its law.

    The arguments are rows by nodes, and `variance` is that of a row's number of defaults. The step
    is the loss of the row with the largest. Rows with other losses smooth the lattice away, as they
    damp the characteristic function at its frequency: by exp(-Σ variance · (1 - cos 2πt)) for a
    fractional part t of loss / step, where 1 - cos 2πt is about 32 t² (1 - t)².
    """
    most = (variance == variance.max(axis=0, keepdims=True)) & (loss > 0)
    step = jnp.max(jnp.where(most, loss, 0.0), axis=0)
    turn = loss / jnp.where(step > 0, step, 1.0)[None]
    turn -= jnp.floor(turn)
    return step * jnp.exp(-32 * jnp.sum(variance * (turn * (1 - turn)) ** 2, axis=0))
