"""The Gaussian and the t copula.

An obligor with loadings a defaults when aᵀZ + √(1 - aᵀCa) ε falls below its threshold. The factors
Z have the correlation C, and ε is its own standard normal. The t copula multiplies all thresholds
by one random scale.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.book.checks import Rule
from jaxcredit.book.correlation import correlation_root
from jaxcredit.book.portfolio import Portfolio, row_name
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.base import Model, Problem, Traits
from jaxcredit.models.copula_factors import CopulaFactors, CopulaResponse
from jaxcredit.models.lgd.base import RandomLGD, Systematic, as_random_lgd
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.bernoulli import Bernoulli
from jaxcredit.models.losses.contagion import Groups
from jaxcredit.models.rows import ordered_loss
from jaxcredit.numerics.bivariate import above_countermonotone
from jaxcredit.numerics.blocks import moved, ratio
from jaxcredit.numerics.special import normal_quantile, t_quantile
from jaxcredit.runtime.tracing import concrete

PD = Rule("pd", lambda x: x <= 1, "give a probability between 0 and 1 (1.5% is 0.015)")
_VARIANCE = Rule(
    "the systematic variance of the loadings",
    lambda x: x <= 1 + 1e-9,
    "scale the row's loadings down until it is at most 1",
)
# Thresholds and square roots have no finite slope at the ends of their range. Inputs there are
# moved this far inside, and keep the one-sided derivative.
_PD_MARGIN = 1e-15
_VARIANCE_MARGIN = 1e-12
# With less idiosyncratic variance, a row's PD is nearly a step in the factors. No node would land
# on the step and the derivative would be missed, so it is made NaN.
_LEAST_DIFFERENTIABLE = 1e-4


@dataclasses.dataclass(frozen=True)
class Copula(Model):
    """What the Gaussian and the t copula share."""

    lgd: RandomLGD | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "lgd", as_random_lgd(self.lgd))

    @property
    def _fault(self) -> str | None:
        return getattr(self.lgd, "_fault", None)

    @property
    def _binds_slowly(self) -> bool:
        return self.lgd is not None

    @property
    def _traits(self) -> Traits:
        # Idle factors must be the last normals, and a random intercept is.
        has_intercept = self.lgd is not None and self.lgd._has_random_intercept
        return Traits(self._binds_slowly, takes_idle_factors=not has_intercept)

    @property
    def _takes(self) -> tuple[str, ...]:
        # The mean of a random LGD in a default by contagion would need a triple integral.
        return (
            "short rows",
            "rating migration",
            "default times",
            *["contagion"] * (self.lgd is None),
        )

    def _suited_to(self, book: Portfolio) -> Model:
        locate = functools.partial(row_name, book)
        if self.lgd is not None:
            self.lgd._check(book)
        PD.enforce(book.pd, locate)
        if book.loadings is None or (loadings := concrete(book.loadings)) is None:
            return self
        if book.correlation is None:
            _VARIANCE.enforce(systematic_variance(loadings, None), locate)
        elif (correlation := concrete(book.correlation)) is not None:
            _VARIANCE.enforce(systematic_variance(loadings, correlation), locate)
        return self


def bind_copula(book: Arrays, df: Array | None, lgd: RandomLGD | None) -> tuple[Problem, Array]:
    """The book under the Gaussian copula, or under the t copula if there is a `df`."""
    if book.rho is not None:
        variance = book.rho
        loadings = _loadings_of(book.rho, book.sector, book.correlation)[:, None]
    else:
        assert book.loadings is not None
        variance, loadings = systematic_variance(book.loadings, book.correlation), book.loadings
    sector = book.sector
    if sector is None and loadings.shape[1] == 1:
        sector = jnp.zeros(len(loadings), jnp.int32)
    if book.correlation is None:
        root, valid = jnp.eye(loadings.shape[1]), jnp.array(True)
    else:
        root, valid = correlation_root(book.correlation)

    threshold = _quantile(book.pd, df)
    own = jnp.sqrt(jnp.maximum(1 - variance, _VARIANCE_MARGIN))
    steep = 1 - variance < _LEAST_DIFFERENTIABLE
    scaled = _nan_derivative(threshold / own, steep)
    slopes = _nan_derivative(loadings / own[:, None], steep[:, None])
    response = CopulaResponse(scaled, slopes, sector)
    loans = Loans(book.ead * book.lgd, book.count, response, Bernoulli(book.pd[:, None]))
    valid &= PD.flag(book.pd) & _VARIANCE.flag(variance)
    exposure = None
    if lgd is not None:
        if book.rho is not None:
            loading, direction = loadings[:, 0], jnp.ones_like(loadings)
        else:
            loading = jnp.sqrt(jnp.maximum(variance, _VARIANCE_MARGIN**2))
            loaded = variance[:, None] > _VARIANCE_MARGIN**2
            direction = jnp.where(loaded, loadings / loading[:, None], 0.0)
        exposure = Systematic(direction, sector, loading, threshold, df)
        loss, marginal, sound = lgd._bind(book, exposure)
        loans, valid = loans._replace(loss=loss, marginal=marginal), valid & sound
        root = jnp.pad(root, ((0, 0), (0, int(lgd._has_random_intercept))))
    if (outcomes := book.outcomes) is not None:
        thresholds = outcomes.of_rows(_quantile(outcomes.tails, df))
        loss, marginal = _with_outcomes(book, thresholds, lgd, exposure, loans.marginal)
        thresholds = _nan_derivative(thresholds / own[:, None], steep[:, None])
        response = response._replace(thresholds=thresholds, downs=outcomes.downs)
        loans = Loans(loss, book.count, response, marginal)
    if book.parent is not None:
        groups = Groups.of(book.parent, book.contagion)
        correlation = _with_head(loadings, sector, root, groups.head)
        pd = _from_either_cause(book.pd, threshold, correlation, df, groups)
        loans = loans._replace(marginal=Bernoulli(pd[:, None]), groups=groups)
    return Problem(loans, CopulaFactors(root, df)), valid


def _quantile(pd: Array, df: Array | None) -> Array:
    return normal_quantile(pds_inside(pd)) if df is None else t_quantile(pds_inside(pd), df)


def _with_outcomes(
    book: Arrays, thresholds: Array, lgd: RandomLGD | None, exposure: Any, of_default: Any
) -> tuple[Array, Any]:
    """Each row's `loss`, and its conditional loss."""
    outcomes, migrates = book.outcomes, book.matrix is not None
    kind = {"name": "rating migration" if migrates else "default times"}
    kind |= {"signed": migrates or book.shorts is not None}  # type: ignore[dict-item]
    if lgd is None:
        size, marginal = ordered_loss(outcomes, None, None, **kind)
        return book.ead * size, marginal

    def until(threshold: Array) -> tuple[Array, Any]:
        unit = book._replace(ead=jnp.ones_like(book.ead))
        top, law, _ = lgd._bind(unit, exposure._replace(threshold=threshold))
        return top, law.mean_severity[:, 0]

    # The mean LGD of one period's defaults follows from those of all defaults until its two ends.
    defaults = outcomes.exposed.shape[1]
    top, means = jax.vmap(until, 1, (None, 1))(thresholds[:, :defaults])
    tails = outcomes.of_rows(outcomes.tails)[:, :defaults]
    lost, chances = (jnp.diff(x, axis=1, prepend=0.0) for x in (tails * means, tails))
    average = jnp.where(chances > 0, ratio(lost, chances), means)
    size, marginal = ordered_loss(outcomes.times(1 + 0 * top, top), of_default, average, **kind)
    return book.ead * size, marginal


def _with_head(loadings: Array, sector: Array | None, root: Array, head: Array) -> Array:
    """The correlation of each row's latent variable with that of the row at `head`."""
    if sector is None:
        return jnp.sum((loadings @ root) * (loadings @ root)[head], axis=1)
    return loadings[:, 0] * loadings[head, 0] * (root @ root.T)[sector, sector[head]]


def _from_either_cause(
    pd: Array, threshold: Array, correlation: Array, df: Array | None, groups: Groups
) -> Array:
    """pd + chance · P(the parent defaults, and the row does not from its own cause)."""
    parents = pd[groups.head]
    both = above_countermonotone(threshold, threshold[groups.head], correlation, df)
    only_parent = jnp.minimum(parents, 1 - pd) - both
    only_parent = moved(only_parent, jnp.maximum(only_parent, 0.0))
    return pd + groups.chance * only_parent


def pds_inside(pd: Array) -> Array:
    """The PDs, with 0 and 1 moved inside by `_PD_MARGIN` so that their thresholds are finite."""
    return moved(pd, jnp.where(pd > 0, jnp.clip(pd, _PD_MARGIN**2, 1 - _PD_MARGIN), _PD_MARGIN))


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
