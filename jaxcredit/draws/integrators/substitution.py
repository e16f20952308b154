"""The change of variables in which a box of standard normals is sampled and halved."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcredit.numerics.special import normal_cdf, normal_quantile


@dataclasses.dataclass(frozen=True)
class Substitution:
    """The substitution u = Φ(z / scale) on each axis, or u = z if there is no scale."""

    scale: float | None

    def at(self, low: Array, high: Array, fraction: Any) -> Array:
        """The z at this fraction of the way in u from `low` to `high`."""
        if self.scale is None:
            return low + (high - low) * fraction
        unit, start, end = self._ends(low, high)
        return unit * normal_quantile(start + (end - start) * fraction)

    def volume(self, low: Array, high: Array) -> Array:
        """The volume in u of boxes with these corners, whose last axis is the coordinate."""
        start, end = (low, high) if self.scale is None else self._ends(low, high)[1:]
        return jnp.abs(end - start).prod(-1)

    def log_density(self, z: Array) -> Array:
        """The log density in u of independent standard normals, at the points z."""
        square, dimension = jnp.sum(z * z, axis=-1), z.shape[-1]
        if self.scale is None:
            return -(square + dimension * math.log(2 * math.pi)) / 2
        return dimension * math.log(self.scale) - square * (1 - self.scale**-2) / 2

    def _ends(self, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """The signed scale, and u at both ends: mirrored to the lower tail to keep Φ's digits."""
        assert self.scale is not None
        unit = jnp.where(low + high > 0, -self.scale, self.scale)
        return unit, normal_cdf(low / unit), normal_cdf(high / unit)


NORMAL, UNIFORM = Substitution(1.0), Substitution(None)
