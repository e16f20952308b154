"""Standard errors from replicates, and of quantiles."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

_SCORES = np.linspace(-4.0, 4.0, 41)
_WEIGHTS = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()


def deviations_of(replicates: Array) -> Array:
    """Deviations from the mean along the first axis, whose root sum of squares is its error."""
    if len(replicates) == 1:
        return jnp.zeros_like(replicates)
    return (replicates - replicates.mean(0, keepdims=True)) * deviation_scale(len(replicates))


def deviation_scale(count: int) -> float:
    """It widens the error to the standard deviation of Student's t, since that is estimated."""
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
