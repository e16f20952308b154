"""The Gaussian and the t copula.

An obligor with loadings a defaults when aᵀZ + √(1 - aᵀCa) ε falls below its threshold. The factors
Z have the correlation C, and ε is its own standard normal. The t copula multiplies all thresholds
by one random scale.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.book.checks import Rule
from jaxcredit.book.correlation import correlation_root
from jaxcredit.book.portfolio import Portfolio, row_name
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.base import Model, Traits
from jaxcredit.models.binding import Latent, ThresholdModel, pds_inside
from jaxcredit.models.copula_factors import CopulaFactors, CopulaResponse
from jaxcredit.models.lgd.base import Systematic
from jaxcredit.models.outcomes import Outcomes
from jaxcredit.numerics.bivariate import above_countermonotone
from jaxcredit.numerics.blocks import moved
from jaxcredit.numerics.special import normal_quantile, t_quantile
from jaxcredit.runtime.tracing import concrete, is_known

_VARIANCE = Rule(
    "the systematic variance of the loadings",
    lambda x: x <= 1 + 1e-9,
    "scale the row's loadings down until it is at most 1",
)
# Square roots have no finite slope at 0. Variances there are moved this far inside, and keep the
# one-sided derivative.
_VARIANCE_MARGIN = 1e-12
# With less idiosyncratic variance, a row's PD is nearly a step in the factors. No node would land
# on the step and the derivative would be missed, so it is made NaN.
_LEAST_DIFFERENTIABLE = 1e-4


@dataclasses.dataclass(frozen=True)
class Copula(ThresholdModel):
    """What the Gaussian and the t copula share."""

    @property
    def _traits(self) -> Traits:
        # Idle factors must be the last normals, and a random intercept is.
        return super()._traits._replace(takes_idle_factors=not self._has_intercept)

    def _suited_to(self, book: Portfolio) -> Model:
        check_loadings(book)
        return self

    def _latent_for(self, book: Arrays, outcomes: Outcomes, df: Array | None) -> Latent:
        """Under the Gaussian copula, or under the t copula if there is a `df`."""
        rows, tails = Loadings.of(book, self._has_intercept), pds_inside(outcomes.tails)
        thresholds = outcomes.of_rows(
            normal_quantile(tails) if df is None else t_quantile(tails, df)
        )
        own = jnp.sqrt(jnp.maximum(1 - rows.variance, _VARIANCE_MARGIN))[:, None]
        steep = 1 - rows.variance[:, None] < _LEAST_DIFFERENTIABLE
        scaled, slopes = (_nan_derivative(x / own, steep) for x in (thresholds, rows.loadings))
        response = CopulaResponse(scaled[:, outcomes.defaults - 1], slopes, rows.sector)
        if scaled.shape[1] > 1:
            response = response._replace(thresholds=scaled, downs=outcomes.downs)

        def systematic(pd: Array, threshold: Array) -> tuple[Systematic, bool]:
            return Systematic(rows.direction, rows.sector, rows.size, threshold, df), True

        def only_other(other: Array) -> Array:
            pair = thresholds[:, 0], thresholds[other, 0], rows.correlation_with(other)
            chance = jnp.minimum(book.pd[other], 1 - book.pd) - above_countermonotone(*pair, df)
            return moved(chance, jnp.maximum(chance, 0.0))

        parts = CopulaFactors(rows.root, df), response, thresholds, systematic, rows.valid
        return Latent(*parts, only_other=only_other)


class Loadings(NamedTuple):
    """How the rows load on normal factors with the correlation `root rootᵀ`.

    Attributes:
        loadings: Rows by factors; or with `sector`, one column.
        variance: aᵀCa, and `size` is its root.
        direction: The loadings over their size.
    """

    root: Array
    loadings: Array
    sector: Array | None
    variance: Array
    size: Array
    direction: Array
    valid: Array

    @classmethod
    def of(cls, book: Arrays, intercept: bool) -> "Loadings":
        """With `intercept`, there is a last normal on which no row loads."""
        if book.rho is not None:
            variance, size = book.rho, _loadings_of(book.rho, book.sector, book.correlation)
            loadings, direction = size[:, None], jnp.ones((len(size), 1))
        else:
            assert book.loadings is not None
            variance, loadings = systematic_variance(book.loadings, book.correlation), book.loadings
            size = jnp.sqrt(jnp.maximum(variance, _VARIANCE_MARGIN**2))
            direction = jnp.where(size[:, None] > _VARIANCE_MARGIN, loadings / size[:, None], 0.0)
        sector = book.sector
        if sector is None and loadings.shape[1] == 1:
            sector = jnp.zeros(len(loadings), jnp.int32)
        root, valid = jnp.eye(loadings.shape[1]), jnp.array(True)
        if book.correlation is not None:
            root, valid = correlation_root(book.correlation)
        root = jnp.pad(root, ((0, 0), (0, 1))) if intercept else root
        return cls(
            root, loadings, sector, variance, size, direction, valid & _VARIANCE.flag(variance)
        )

    def correlation_with(self, other: Array) -> Array:
        """That of each row's latent variable with the one of the row at `other`."""
        if (sector := self.sector) is None:
            scaled = self.loadings @ self.root
            return jnp.sum(scaled * scaled[other], axis=1)
        between = (self.root @ self.root.T)[sector, sector[other]]
        return self.loadings[:, 0] * self.loadings[other, 0] * between


def check_loadings(book: Portfolio) -> None:
    """Raise if known loadings explain more than all of a row's variance."""
    if book.loadings is not None and is_known((book.loadings, book.correlation)):
        known = jax.tree.map(concrete, (book.loadings, book.correlation))
        _VARIANCE.enforce(systematic_variance(*known), functools.partial(row_name, book))


def _loadings_of(rho: Array, sector: Array | None, correlation: Array | None) -> Array:
    """√rho, with a finite derivative at 0.

    A rho of 0 is raised to `_VARIANCE_MARGIN`. The value keeps that margin only if no correlated
    row has a loading, for then it has no first-order effect on the loss.
    """
    inside = jnp.sqrt(moved(rho, jnp.maximum(rho, _VARIANCE_MARGIN)))
    loaded = rho > _VARIANCE_MARGIN
    if sector is None or correlation is None:
        linked = loaded.any()
    else:
        linked = (jnp.abs(correlation) @ jnp.zeros(len(correlation)).at[sector].add(loaded))[sector]
    return moved(inside, jnp.where(linked > 0, jnp.sqrt(rho), inside))


def systematic_variance(loadings: Any, correlation: Any) -> Any:
    """aᵀCa for each row's loadings a, for NumPy or traced arrays."""
    return (loadings * (loadings if correlation is None else loadings @ correlation)).sum(1)


@jax.custom_jvp
def _nan_derivative(x: Array, where: Array) -> Array:
    """`x`, with a NaN derivative in the marked entries."""
    return x


_nan_derivative.defjvps(lambda dx, _, x, where: dx * jnp.where(where, jnp.nan, 1.0), None)
