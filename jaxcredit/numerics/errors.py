"""Standard errors from replicates, and of quantiles."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcredit.numerics.quadrature import normal_rule

# A rule for a standard normal error in the tail: out to 4, where its weight is negligible.
_SCORES, _WEIGHTS = normal_rule(41, 4.0)


def deviations_of(replicates: Array) -> Array:
    """Deviations from the mean along the first axis, whose root sum of squares is its error."""
    if len(replicates) == 1:
        return jnp.zeros_like(replicates)
    return (replicates - replicates.mean(0, keepdims=True)) * deviation_scale(len(replicates))


def deviation_scale(count: int) -> float:
    """1 / √(n (n - 3)) for n replicates.

    The usual 1 / √(n (n - 1)) is widened by the standard deviation of Student's t, since the
    variance is itself estimated.
    """
    return 1 / math.sqrt(count * (count - 3))


def replicate_error(replicates: Array) -> Array:
    """The standard error of the mean along the first axis."""
    return jnp.linalg.norm(deviations_of(replicates), axis=0)


def quantile_error(quantile: Callable[[Array], Array], tail: Array, tail_error: Array) -> Array:
    """The root mean square move of a quantile when its tail probability is off by `tail_error`.

    On a smooth law this is `tail_error` over the density. Unlike that ratio, it is zero inside an
    atom and sees the jump to the next one.
    """
    moved = quantile(tail + _SCORES * tail_error)
    return jnp.sqrt(jnp.sum(_WEIGHTS * (moved - moved[len(_SCORES) // 2]) ** 2))
