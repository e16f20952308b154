"""The LGDs that are functions of a normal variable: Huang (2009), section 4.2."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.book.checks import Rule, as_scalar
from jaxcredit.book.messages import without_lgd_std
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.lgd.base import RandomLGD, Systematic, intercept_for, random_severity
from jaxcredit.models.losses.lgd_family import Family
from jaxcredit.models.losses.random_lgd import FactorLink, RandomSeverity
from jaxcredit.numerics.blocks import moved
from jaxcredit.numerics.quadrature import gauss_legendre, normal_mean, normal_rule
from jaxcredit.numerics.special import normal_cdf
from jaxcredit.runtime.tracing import settings_pytree

_SIGMA = Rule("sigma", lambda x: (x > 0) & (x <= 3), "give a standard deviation above 0, up to 3")
_RHO = Rule("the LGD's rho", lambda x: (x >= 0) & (x <= 1), "give a correlation between 0 and 1")
# The normal variable is cut off at so many standard deviations, which leaves out about 1e-12.
_CUTOFF = 7.0
# A smooth transform is integrated by the trapezoid rule of this size and half-width. A kink would
# spoil that, so Gauss-Legendre with so many nodes starts at the kink instead.
_SMOOTH_RULE, _KINKED_NODES = (33, 6.4), 32


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Transformed(Family):
    """An LGD that is a rising function of eta + shape · N, for a standard normal N.

    The "normal" and "pykhtin" functions have a kink at 0, and are 0 below it.
    """

    name: str

    @property
    def _kinked(self) -> bool:
        return self.name in ("normal", "pykhtin")

    def _of(self, x: Array) -> Array:
        if self._kinked:
            x = jnp.maximum(x, 0.0)
            return x if self.name == "normal" else -jnp.expm1(-x)
        return normal_cdf(x) if self.name == "probit" else jax.nn.sigmoid(x)

    def mean(self, eta: Array, shape: Array, spread: Any = None) -> Array:
        s = jnp.sqrt(shape**2 + (0.0 if spread is None else spread**2) + 1e-24)
        if self.name == "logit":
            return normal_mean(self._of, eta, s)
        if self.name == "probit":
            return normal_cdf(eta / jnp.sqrt(1 + s * s))
        z = jnp.clip(eta / s, -40.0, 40.0)
        if self.name == "normal":
            scaled_density = s * jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
            return jnp.maximum(eta * normal_cdf(z) + scaled_density, 0)
        kept = jnp.exp(jnp.minimum(s * s / 2 - eta, 200.0)) * normal_cdf(z - s)
        return jnp.maximum(normal_cdf(z) - kept, 0.0)

    def _nodes(self, eta: Array, shape: Array) -> tuple[Array, Array, Array]:
        """Quadrature nodes and weights for the LGD above 0, along a new first axis; P(LGD = 0)."""
        axes = [1] * eta.ndim
        if not self._kinked:
            points, weights = (x.reshape(-1, *axes) for x in normal_rule(*_SMOOTH_RULE))
            values = self._of(eta[None] + shape[None] * points)
            return values, jnp.asarray(weights), jnp.zeros_like(eta)
        points, weights = (x.reshape(-1, *axes) for x in gauss_legendre(_KINKED_NODES))
        low = jnp.clip(-eta / (shape + 1e-12), -_CUTOFF, _CUTOFF)[None]
        z = (_CUTOFF + low + (_CUTOFF - low) * points) / 2
        masses = weights * (_CUTOFF - low) * jnp.exp(-z * z / 2) / np.sqrt(8 * np.pi)
        return self._of(eta[None] + shape[None] * z), masses, normal_cdf(low[0])

    def moments(self, eta: Array, shape: Array, order: int) -> list[Array]:
        values, masses, _ = self._nodes(eta, shape)
        return [_total(masses * values**k) for k in range(1, order + 1)]

    def tilted(self, eta: Array, shape: Array, t: Array, order: int) -> tuple[Array, ...]:
        values, masses, atom = self._nodes(eta, shape)
        whole = _total(masses * jnp.ones_like(values)) + atom
        least = 0.0 if self._kinked else values[0]
        top = lax.stop_gradient(t * jnp.where(t > 0, values[-1], least))
        masses *= jnp.exp(t[None] * values - top[None])
        total = _total(masses) + atom * jnp.exp(-jnp.maximum(top, 0.0)) + 1e-300
        moments = (_total(masses * values**k) / total for k in range(1, order + 1))
        return top + jnp.log(total / whole), *moments

    def from_normal(self, eta: Array, shape: Array, z: Array) -> tuple[Array, Array]:
        values = self._of(eta + shape * z)
        return values, jnp.ones_like(values)

    def positive(self, eta: Array, shape: Array) -> Array:
        return normal_cdf(eta / (shape + 1e-12)) if self._kinked else jnp.ones_like(eta)


def _total(terms: Array) -> Array:
    return jnp.tensordot(jnp.ones(len(terms)), terms, 1)


@dataclasses.dataclass(frozen=True)
class _TransformedLGD(RandomLGD):
    _name: ClassVar[str]
    sigma: float | Array
    rho: float | Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", as_scalar(_SIGMA, self.sigma))
        object.__setattr__(self, "rho", as_scalar(_RHO, self.rho))

    def _check(self, book: Portfolio) -> None:
        if book.lgd_std is not None:
            raise ValueError(
                f"{type(self).__name__} would ignore the book's lgd_std: use BetaLGD, or "
                + without_lgd_std()
            )

    def _bind(self, book: Arrays, exposure: Systematic) -> tuple[Array, RandomSeverity, Array]:
        family, zero = _Transformed(self._name), jnp.zeros_like(book.lgd)
        sigma, rho = zero + jnp.asarray(self.sigma), jnp.asarray(self.rho)
        rho = moved(rho, jnp.clip(rho, 1e-12, 1 - 1e-12))
        slope = -sigma * jnp.sqrt(rho) * exposure.loaded
        shape, bounded = sigma * jnp.sqrt(1 - rho * exposure.loaded), self._name != "normal"
        intercept = intercept_for(family, book.lgd, sigma, zero, bounded=bounded)
        # The methods want a fraction that stays below 1.
        top = 1.0 if bounded else lax.stop_gradient(jnp.maximum(intercept, 0.0) + _CUTOFF * sigma)
        link = FactorLink(exposure.direction, exposure.sector, slope / top, None, zero)
        marginal = random_severity(book.pd, family, intercept / top, shape / top, link, exposure)
        valid = _SIGMA.flag(sigma) & _RHO.flag(jnp.asarray(self.rho))
        return book.ead * top, marginal, valid


@settings_pytree
@dataclasses.dataclass(frozen=True)
class FryeLGD(_TransformedLGD):
    """Frye's normal LGD, max(μ + sigma · ξ, 0). It may exceed 1, but a default is never a gain.

    ξ = -√rho · Y + √(1 - rho) · ε, where Y is the loan's standardized systematic factor. Each
    loan's μ is solved so that its `lgd` is its unconditional mean.

    Args:
        sigma: The standard deviation before the cut at 0.
        rho: The correlation between two loans' ξ on one factor.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, lgd=0.4, rho=0.2, count=100)
        >>> model = jc.Gaussian(lgd=FryeLGD(0.2, 0.25))
        >>> round(float(jc.expected_loss(pool, model=model).value), 2)  # 0.4 with a fixed LGD.
        0.52
    """

    _name = "normal"


@settings_pytree
@dataclasses.dataclass(frozen=True)
class PykhtinLGD(_TransformedLGD):
    """Pykhtin's LGD, 1 less a lognormal collateral: max(1 - exp(-μ - sigma · ξ), 0).

    The intercept μ and the standard normal ξ are as in `FryeLGD`.

    Args:
        sigma: The standard deviation of the collateral's logarithm.
        rho: The correlation between two loans' ξ on one factor.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, lgd=0.4, rho=0.2, count=100)
        >>> model = jc.Gaussian(lgd=PykhtinLGD(0.2, 0.25))
        >>> round(float(jc.expected_loss(pool, model=model).value), 2)  # 0.4 with a fixed LGD.
        0.47
    """

    _name = "pykhtin"


@settings_pytree
@dataclasses.dataclass(frozen=True)
class ProbitLGD(_TransformedLGD):
    """Andersen and Sidenius's Φ(μ + sigma · ξ), with μ and ξ as in `FryeLGD`.

    Args:
        sigma: The standard deviation of the LGD's probit.
        rho: The correlation between two loans' ξ on one factor.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, lgd=0.4, rho=0.2, count=100)
        >>> model = jc.Gaussian(lgd=ProbitLGD(0.2, 0.25))
        >>> round(float(jc.expected_loss(pool, model=model).value), 2)  # 0.4 with a fixed LGD.
        0.45
    """

    _name = "probit"


@settings_pytree
@dataclasses.dataclass(frozen=True)
class LogitLGD(_TransformedLGD):
    """The logit-normal LGD, 1 / (1 + exp(-μ - sigma · ξ)), with μ and ξ as in `FryeLGD`.

    Args:
        sigma: The standard deviation of the LGD's logit.
        rho: The correlation between two loans' ξ on one factor.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, lgd=0.4, rho=0.2, count=100)
        >>> model = jc.Gaussian(lgd=LogitLGD(0.2, 0.25))
        >>> round(float(jc.expected_loss(pool, model=model).value), 2)  # 0.4 with a fixed LGD.
        0.43
    """

    _name = "logit"
