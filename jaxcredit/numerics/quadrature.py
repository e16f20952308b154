"""Gauss-Legendre rules on [-1, 1], and a rule for the normal law."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

# The points and the range of the rule in `normal_mean`. The normal law beyond has a mass of 2e-10.
_POINTS, _RANGE = 33, 6.4


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights."""
    from scipy.special import roots_legendre  # Slow to import, and not every program needs it.

    return roots_legendre(order)


def legendre_rows(order: int) -> np.ndarray:
    """The orthonormal Legendre polynomials of degree below `order` at the rule's points."""
    values = np.polynomial.legendre.legvander(gauss_legendre(order)[0], order - 1)
    return values.T * np.sqrt(np.arange(order) + 0.5)[:, None]


def normal_rule(size: int, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The trapezoid rule for a standard normal on [-reach, reach]. It converges geometrically."""
    points = np.linspace(-reach, reach, size)
    weights = np.exp(-(points**2) / 2)
    return points, weights / weights.sum()


def normal_mean(function: Callable[[Array], Array], centre: Array, spread: Any) -> Array:
    """E[function(centre + spread · N)] for a smooth function and a standard normal N."""
    points, weights = normal_rule(_POINTS, _RANGE)
    centre, spread = jnp.broadcast_arrays(centre, spread)
    points = points.reshape(-1, *[1] * centre.ndim)
    return jnp.tensordot(weights, function(centre[None] + spread[None] * points), 1)
