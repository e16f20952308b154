"""Factors from a mixture of exponential tilts: Sak (2010), eq. 4.5, for any number of them.

A tilt adds a mean shift to the normal factors, and multiplies the scale of the gamma ones. Draws
may be stratified along it, as in Glasserman, Heidelberger and Shahabuddin (1999).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxcredit.losses.base import Economy
from jaxcredit.models.base import Factors
from jaxcredit.models.gamma_axes import coordinates
from jaxcredit.proposals.mean_shift import unit

# The number of strata along a shift, and of draws in one stratified set. Sets are small so that a
# run has many independent ones, from which its error is estimated.
STRATA = 16


class Shifts(NamedTuple):
    """The importance-sampling law of the factors.

    Attributes:
        location: Components by dimensions: the logs of the gamma scales, then the normals' means.
        share: Each component's probability.
        allocation: The part of the draws for each equally likely stratum along the shifts.
    """

    location: Array
    share: Array
    allocation: Array

    @classmethod
    def of(cls, location: Array, share: Array) -> "Shifts":
        """The mixture with shares that add up to 1, and as many draws in every stratum."""
        return cls(location, share / share.sum(), jnp.full(STRATA, 1 / STRATA))

    def draw(self, factors: Factors, key: Array, size: int, strata: int) -> tuple[Economy, Array]:
        """States and their log weights, both differentiable in the model."""
        log_gammas, normals, log_weight = self.points(factors, key, size, strata)
        terms = self.log_densities(factors, log_gammas, normals) + jnp.log(self.share)[None]
        return factors.state(log_gammas, normals), log_weight - jax.nn.logsumexp(terms, axis=1)

    def points(
        self, factors: Factors, key: Array, size: int, strata: int
    ) -> tuple[Array, Array, Array]:
        """Draws in the form of `gamma_axes.coordinates`. Each `strata` in a row are one set."""
        place_key, normal_key = jax.random.split(key)
        u, v = jax.random.uniform(place_key, (2, size))
        j, _ = _invert(self.share, v)
        stratum, within = _invert(self.allocation, (jnp.arange(size) % strata + u) / strata)
        along = ndtri(jnp.clip((stratum + within) / STRATA, 1e-16, 1 - 1e-16))

        count, shapes = len(factors.gamma_shapes), jax.lax.stop_gradient(factors.gamma_shapes)
        rise = jnp.sqrt(shapes)[None] * jnp.expm1(self.location[:, :count])
        direction = unit(jnp.hstack([rise, self.location[:, count:]]))[j]
        z = jax.random.normal(normal_key, direction.shape)
        z += direction * (along - jnp.sum(z * direction, axis=1))[:, None]
        log_gammas, normals, log_weight = coordinates(factors, z)
        location = self.location[j]
        log_weight -= jnp.log(STRATA * self.allocation[stratum])
        return log_gammas + location[:, :count], normals + location[:, count:], log_weight

    def log_densities(self, factors: Factors, log_gammas: Array, normals: Array) -> Array:
        """The log of each component's density over the model's, draws by components."""
        count, shapes = len(factors.gamma_shapes), factors.gamma_shapes[None]
        scales, means = self.location[:, :count], self.location[:, count:]
        # Written about a gamma of 1, so that a huge shape cancels nothing.
        slope = -shapes * jnp.expm1(-scales)
        constant = jnp.sum(slope - shapes * scales, axis=1) - jnp.sum(means**2, axis=1) / 2
        return jnp.expm1(log_gammas) @ slope.T + normals @ means.T + constant[None]


def _invert(shares: Array, u: Array) -> tuple[Array, Array]:
    """The cell in which each uniform falls, and how far through it."""
    edges = jnp.cumsum(shares)
    last = jnp.max(jnp.where(shares > 0, jnp.arange(len(shares)), 0))
    cell = jnp.minimum(jnp.sum(u[:, None] >= edges[None], axis=1), last)
    return cell, (u - edges[cell]) / shares[cell] + 1
