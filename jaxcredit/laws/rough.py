"""A cheap stand-in for the conditional law, which only steers: equal jumps in Poisson number."""

import jax.numpy as jnp
from jax import Array


def rough_score(mean: Array, variance: Array, x: Array) -> Array:
    """The signed root W of that law's rate at x > 0, so that its tail is about 1 - Φ(W)."""
    jump = jnp.maximum(variance / (mean + 1e-300), 1e-14 * x)
    mean = jnp.maximum(mean, 1e-40 * x)
    near = jnp.abs(x / mean - 1) < 1e-4
    u = jnp.where(near, 2.0, jnp.maximum(x / mean, 1e-40))
    shrink = jnp.where(near, (4 - x / mean) / 3, 2 * (u * jnp.log(u) + 1 - u) / (u - 1) ** 2)
    return (x - mean) * jnp.sqrt(shrink / (jump * mean))


def likeliest_outcome(variance: Array) -> Array:
    """About the largest atom of a loss whose number of defaults has this variance.

    For rare defaults it is exp(-variance), and for even odds exp(-2.8 variance).
    """
    return jnp.exp(-1.5 * variance)
