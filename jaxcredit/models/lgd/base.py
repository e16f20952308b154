"""What the random LGDs share: the intercept that keeps each mean, and the mean given default."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxcredit.book.portfolio import Portfolio
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.losses.lgd_family import Family
from jaxcredit.models.losses.random_lgd import FactorLink, RandomSeverity
from jaxcredit.numerics.blocks import moved
from jaxcredit.numerics.quadrature import normal_rule
from jaxcredit.numerics.roots import implicit_root
from jaxcredit.numerics.special import gamma_from_normal, normal_cdf, normal_quantile
from jaxcredit.runtime.tracing import concrete

# A mean of 0 or 1 has no intercept, and is moved this far inside.
_MARGIN = 1e-9
# The size and the half-width of the trapezoid rules for the mean given default. The t copula needs
# one rule inside another, so its rule is smaller.
_GAUSSIAN_RULE, _T_RULE = (21, 6.0), (15, 5.6)


class Systematic(NamedTuple):
    """How each row depends on its systematic factor Y, which is standard normal.

    Attributes:
        direction: The weights that make Y of the factors, as in `FactorLink`. They are 0 in a row
            with no such factor.
        sector: The one factor that each row follows, or None if rows follow several.
        loading: The latent variable's correlation with Y.
        threshold: The latent variable's default threshold.
        df: The t copula's degrees of freedom, or None under the Gaussian copula.
        given_default: Under any other model, the points and the weights of a quadrature rule for
            the law of Y given default, nodes by rows. The three fields above are then not read.
    """

    direction: Array
    sector: Array | None
    loading: Array
    threshold: Array
    df: Array | None
    given_default: tuple[Array, Array] | None = None

    @property
    def loaded(self) -> Array:
        """1 in each row that has a systematic factor, and 0 in the others."""
        return jnp.any(self.direction != 0, axis=1).astype(float)


class RandomLGD(abc.ABC):
    """A law of the loss given default. Subclasses are pytrees of their parameters."""

    @property
    def _has_random_intercept(self) -> bool:
        """Whether all loans share one more standard normal, which the model must then draw."""
        return False

    @property
    def _is_independent(self) -> bool:
        """Whether it is known to follow no common factor."""
        return False

    def _check(self, book: Portfolio) -> None:  # noqa: B027
        """Raise if the book's known numbers do not suit it."""

    @abc.abstractmethod
    def _bind(self, book: Arrays, exposure: Systematic) -> tuple[Array, RandomSeverity, Array]:
        """Each row's `loss`, the law of the fraction that is lost, and whether all is valid."""


def as_random_lgd(lgd: Any) -> RandomLGD | None:
    """A model's `lgd` argument, which may be a fit."""
    lgd = lgd.to_lgd() if hasattr(lgd, "to_lgd") else lgd
    if not isinstance(lgd, RandomLGD | None):
        raise ValueError(
            f"lgd is {lgd!r}: give a law such as BetaLGD(3.0, -0.3); a fixed LGD goes in the book"
        )
    return lgd


def has_lgd_std(book: Portfolio) -> bool:
    """Whether the book has an `lgd_std` that is not known to be 0 in every row."""
    if book.lgd_std is None:
        return False
    return (known := concrete(book.lgd_std)) is None or bool(known.any())


def inside(lgd: Array) -> Array:
    """The mean LGDs, with 0 and 1 moved inside by `_MARGIN`."""
    return moved(lgd, jnp.clip(lgd, _MARGIN, 1 - _MARGIN))


def intercept_for(
    family: Family, lgd: Array, shape: Array, spread: Array, *, bounded: bool = True
) -> Array:
    """The intercept at which the mean LGD is `lgd`.

    The linear predictor is normal around it, with the standard deviation `spread`. The equation is
    solved in log odds, or in logarithms for an LGD that is not `bounded` by 1.
    """

    def score(mean: Array) -> Array:
        return jnp.log(mean) - (jnp.log1p(-mean) if bounded else 0.0)

    def residual(eta: Array, lgd: Array, shape: Array, spread: Array) -> Array:
        return score(family.mean(eta, shape, spread)) - score(lgd)

    return implicit_root(residual, jnp.full_like(lgd, 0.5), inside(lgd), shape, spread)


def random_severity(
    pd: Array,
    family: Family,
    intercept: Array,
    shape: Array,
    link: FactorLink,
    exposure: Systematic,
) -> RandomSeverity:
    """The rows' conditional loss, with the mean LGD of their defaults over all economies."""
    mean = _mean_under_copula if exposure.given_default is None else _mean_by_rule
    average = mean(family, intercept, shape, link, exposure)[:, None]
    shape = jax.tree.map(lambda x: x[:, None], shape)
    return RandomSeverity(pd[:, None], family, intercept[:, None], shape, link, average)


def _mean_by_rule(
    family: Family, intercept: Array, shape: Array, link: FactorLink, exposure: Systematic
) -> Array:
    """E[LGD | default] = E[E[LGD | Y] | default], by the model's own rule for Y given default."""

    @jax.checkpoint
    def add(total: Array, node: Any) -> tuple[Array, None]:
        y, weight = node
        return total + weight * family.mean(intercept + link.slope * y, shape, link.effect), None

    return lax.scan(add, jnp.zeros_like(intercept), exposure.given_default)[0]


def _mean_under_copula(
    family: Family, intercept: Array, shape: Array, link: FactorLink, exposure: Systematic
) -> Array:
    """E[LGD | default], as an average over the latent variable X below its threshold.

    Given X, the predictor is normal. Under the t copula the threshold is scaled too, and the
    nodes for the scale are drawn toward where defaults occur.
    """
    r, c, slope = exposure.loading, exposure.threshold, link.slope
    effect = 0.0 if link.effect is None else link.effect
    spread = jnp.sqrt(slope**2 * jnp.maximum(1 - r * r, 0.0) + effect**2 + 1e-30)
    points, weights = normal_rule(*(_GAUSSIAN_RULE if exposure.df is None else _T_RULE))
    if exposure.df is None:
        cuts, shares = c[None], jnp.ones((1, len(c)))
    else:
        log_gamma, log_weight = gamma_from_normal(jnp.asarray(points), exposure.df / 2)
        scale = 1 / (1 + jnp.minimum(c, 0.0) ** 2 / exposure.df)
        cuts = (c * jnp.sqrt(scale))[None] * jnp.exp(log_gamma / 2)[:, None]
        logs = (jnp.log(weights) + log_weight)[:, None] + log_ndtr(cuts)
        shares = jax.nn.softmax(logs + jnp.minimum(cuts, 0) ** 2 / 2, axis=0)
    chances = normal_cdf(jnp.clip(cuts, -11.9, 8.0))

    @jax.checkpoint
    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        i, k = node
        x = normal_quantile(chances[i] * normal_cdf(jnp.asarray(points)[k]))
        mean = family.mean(intercept + slope * r * x, shape, spread)
        return total + shares[i] * jnp.asarray(weights)[k] * mean, None

    nodes = jnp.divmod(jnp.arange(len(cuts) * len(points)), len(points))
    return lax.scan(add, jnp.zeros_like(c), nodes)[0]
