"""The bivariate normal and t distribution functions, by Plackett's integral (Genz, 2004)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.numerics.quadrature import gauss_legendre

# With nodes drawn toward both ends, so many give ten digits unless |r| is above 0.999.
_NODES = 64
# The arcsine has no finite slope at ±1.
_MOST_CORRELATION = 1 - 1e-12


def above_countermonotone(a: Array, b: Array, r: Array, df: Array | None) -> Array:
    """P(X ≤ a, Y ≤ b) at the correlation r, less its value at -1, max(P(X ≤ a) + P(Y ≤ b) - 1, 0).

    It is ∫ g(Q) dθ / 2π from -π/2 to arcsin r, where Q = (a² - 2ab sin θ + b²) / cos² θ, and g(Q)
    is exp(-Q / 2) for the normal law and (1 + Q / df)^(-df / 2) for Student's.
    """
    length = jnp.arcsin(jnp.clip(r, -_MOST_CORRELATION, _MOST_CORRELATION)) + math.pi / 2
    points, weights = gauss_legendre(_NODES)
    parts = np.sin(np.pi * (points + 1) / 4) ** 2
    weights = weights * np.pi / 4 * np.cos(np.pi * points / 2)

    @jax.checkpoint
    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        square = jnp.sin(node[0] * length / 2) ** 2
        q = (a + b) ** 2 / (4 * square) + (a - b) ** 2 / (4 * (1 - square))
        return total + node[1] * jnp.exp(
            -q / 2 if df is None else -df / 2 * jnp.log1p(q / df)
        ), None

    return lax.scan(add, jnp.zeros_like(a), (parts, weights))[0] * length / (2 * math.pi)
