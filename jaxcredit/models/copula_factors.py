"""The factors of the Gaussian and the t copula, and the rows' conditional PDs given them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.models.factors import Factors, Region
from jaxcredit.models.gamma_axes import gammas_at
from jaxcredit.models.losses.base import Economy
from jaxcredit.models.losses.ordered import is_down
from jaxcredit.numerics.special import normal_cdf
from jaxcredit.runtime.machine import exact_dot
from jaxcredit.runtime.tracing import pytree


class CopulaResponse(NamedTuple):
    """Thresholds and loadings, both divided by the idiosyncratic √(1 - aᵀCa).

    With `sector`, `loadings` is one column: a sector book is never widened to rows by factors.

    Attributes:
        thresholds: Rows by outcomes, where there are several: the quantiles of `Outcomes.tails`.
            `threshold` is still that of default.
        downs: As in `Outcomes`.
    """

    threshold: Array
    loadings: Array
    sector: Array | None
    thresholds: Array | None = None
    downs: Array | None = None

    @property
    def steepness(self) -> Array:
        return jnp.linalg.norm(self.loadings, axis=1)

    def probability(self, economy: Economy, dtype: Any = float) -> Array:
        loadings, factors = self.loadings.astype(dtype), economy.factors.astype(dtype)
        is_dense = self.sector is None and self.thresholds is None
        if is_dense and economy.scale is not None and loadings.dtype == jnp.float64:
            # The scale is one more factor of the same product, which saves a pass.
            slopes = jnp.column_stack([self.threshold, -loadings])
            return normal_cdf(slopes @ jnp.vstack([economy.scale, factors]))
        if self.sector is None:
            systematic = exact_dot(loadings, factors)
        else:
            systematic = loadings * economy._replace(factors=factors).of_sectors(self.sector)
        threshold = self.threshold[:, None]
        if self.thresholds is not None:
            threshold, systematic = self.thresholds[:, :, None], systematic[:, None]
        if self.downs is not None:
            # An upgrade's probability is an upper tail, which keeps its digits.
            systematic *= jnp.where(is_down(threshold, self.downs), 1.0, -1.0).astype(dtype)
        if economy.scale is not None:
            # Under a heavy tail, neither of the two may fit in float32.
            scale = jnp.expand_dims(economy.scale, range(threshold.ndim - 1))
            threshold = jnp.clip(threshold * scale, -1e30, 1e30)
        return normal_cdf(threshold.astype(dtype) - systematic)


@pytree
class CopulaFactors(Factors):
    """Normal factors with correlation `root rootᵀ`; with `df`, also the scale √(χ² / df).

    An LGD's random intercept is a last normal, which `root` gives a column of zeros.
    """

    root: Array
    df: Array | None

    bounds_pds = True

    @property
    def _has_random_intercept(self) -> bool:
        return self.root.shape[1] > len(self.root)

    @property
    def dimension(self) -> int:
        return self.root.shape[1] + (self.df is not None)

    @property
    def gamma_shapes(self) -> Array:
        return jnp.zeros(0) if self.df is None else self.df[None] / 2

    @property
    def has_second_derivatives(self) -> bool:
        return True

    def state(self, log_gammas: Array, normals: Array) -> Economy:
        scale = None if self.df is None else jnp.exp(log_gammas[:, 0] / 2)
        intercept = normals[:, -1] if self._has_random_intercept else None
        return Economy(self.root @ normals.T, scale, intercept)

    def directions(self, response: CopulaResponse, frame: Array) -> Array:
        moves = self.root @ frame[len(self.gamma_shapes) :]
        sector = response.sector
        slopes = response.loadings @ moves if sector is None else response.loadings * moves[sector]
        if self.df is None:
            return -slopes
        return jnp.outer(response.threshold / jnp.sqrt(2 * self.df), frame[0]) - slopes

    def pd_range(self, response: CopulaResponse, region: Region) -> tuple[Array, Array]:
        frame, centre, below, above, power = region
        fixed, threshold = len(self.gamma_shapes), response.threshold[:, None]
        moves, loadings = -self.root @ frame[fixed:, fixed:], response.loadings
        extent = below[:, fixed:], above[:, fixed:], power
        if (sector := response.sector) is None:
            middle = loadings @ (moves @ centre[:, fixed:].T)
            fall, rise = linear_range(loadings @ moves, *extent)
        else:
            down, up = (x[sector] * jnp.abs(loadings) for x in linear_range(moves, *extent))
            middle = loadings * (moves @ centre[:, fixed:].T)[sector]
            fall, rise = jnp.where(loadings < 0, up, down), jnp.where(loadings < 0, down, up)
        if self.df is None:
            middle += threshold
        else:
            # The scale acts linearly too, with the thresholds as its slopes.
            ends = jnp.stack([centre, centre - below, centre + above])
            scale, least, most = jnp.sqrt(gammas_at(self, ends)[..., :1])
            middle += threshold * scale.T
            more = linear_range(threshold, scale - least, most - scale, 1)
            combine = jnp.hypot if power == 2 else jnp.add
            fall, rise = combine(fall, more[0]), combine(rise, more[1])
        return normal_cdf(middle - fall), normal_cdf(middle + rise)

    def mirror(self, z: Array) -> Array:
        return z.at[:, -self.root.shape[1] :].multiply(-1)

    @property
    def sector_count(self) -> int | None:
        return len(self.root) if self.df is None and not self._has_random_intercept else None


def linear_range(slopes: Array, below: Array, above: Array, power: int) -> tuple[Array, Array]:
    """How far `slopes @ z` can fall and rise from each `Region`'s centre, rows by regions."""
    parts = jnp.maximum(jnp.hstack([slopes, -slopes]), 0.0) ** power
    fall, rise = (parts @ jnp.hstack(x).T ** power for x in ((below, above), (above, below)))
    return (jnp.sqrt(fall), jnp.sqrt(rise)) if power == 2 else (fall, rise)
