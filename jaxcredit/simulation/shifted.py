"""Factors from a mixture of exponential tilts: Sak (2010), eq. 4.5, for any number of them.

A tilt adds a mean shift to the normal factors, and multiplies the scale of the gamma ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxcredit.integrators.mean_shift import unit
from jaxcredit.models.base import Economy, Factors
from jaxcredit.models.gamma_axes import coordinates

# Draws in one stratified set.
STRATA = 16


class Shifts(NamedTuple):
    """Components by dimensions: the logs of the gamma scales, then the means. And their shares."""

    location: Array
    share: Array

    def draw(self, factors: Factors, key: Array, size: int, strata: int) -> tuple[Economy, Array]:
        """States and their log weights, both differentiable in the model."""
        log_gammas, normals, log_weight = self.points(factors, key, size, strata)
        terms = self.log_densities(factors, log_gammas, normals) + jnp.log(self.share)[None]
        return factors.state(log_gammas, normals), log_weight - jax.nn.logsumexp(terms, axis=1)

    def points(
        self, factors: Factors, key: Array, size: int, strata: int
    ) -> tuple[Array, Array, Array]:
        """As `gamma_axes.coordinates`. Each run of `strata` draws is one stratified set.

        One uniform picks the component and the place along its shift, so both are stratified.
        """
        place_key, normal_key = jax.random.split(key)
        u = (jnp.arange(size) % strata + jax.random.uniform(place_key, (size,))) / strata
        edges = jnp.cumsum(self.share)
        used = jnp.max(jnp.where(self.share > 0, jnp.arange(len(edges)), 0))
        j = jnp.minimum(jnp.sum(u[:, None] >= edges[None], axis=1), used)
        along = ndtri(jnp.clip((u - edges[j]) / self.share[j] + 1, 1e-15, 1 - 1e-15))

        count, shapes = len(factors.gamma_shapes), jax.lax.stop_gradient(factors.gamma_shapes)
        rise = jnp.sqrt(shapes)[None] * jnp.expm1(self.location[:, :count])
        direction = unit(jnp.hstack([rise, self.location[:, count:]]))[j]
        z = jax.random.normal(normal_key, direction.shape)
        z += direction * (along - jnp.sum(z * direction, axis=1))[:, None]
        log_gammas, normals, log_weight = coordinates(factors, z)
        location = self.location[j]
        return log_gammas + location[:, :count], normals + location[:, count:], log_weight

    def log_densities(self, factors: Factors, log_gammas: Array, normals: Array) -> Array:
        """Each component's over the model's, draws by components."""
        count, shapes = len(factors.gamma_shapes), factors.gamma_shapes[None]
        scales, means = self.location[:, :count], self.location[:, count:]
        # Written about a gamma of 1, so that a huge shape cancels nothing.
        slope = -shapes * jnp.expm1(-scales)
        constant = jnp.sum(slope - shapes * scales, axis=1) - jnp.sum(means**2, axis=1) / 2
        return jnp.expm1(log_gammas) @ slope.T + normals @ means.T + constant[None]
