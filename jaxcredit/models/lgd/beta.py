"""The beta LGD of Huang (2009), section 4.3."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.book.checks import Rule, as_scalar, choice
from jaxcredit.book.messages import without_lgd_std
from jaxcredit.book.portfolio import Portfolio, row_name
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.lgd.base import (
    RandomLGD,
    Systematic,
    has_lgd_std,
    inside,
    intercept_for,
    random_severity,
)
from jaxcredit.models.losses.lgd_family import Family
from jaxcredit.models.losses.random_lgd import FactorLink, RandomSeverity
from jaxcredit.numerics.beta import LARGEST_ARGUMENT, beta_from_normal, tilted_moments
from jaxcredit.numerics.links import LINKS, mean_of
from jaxcredit.numerics.quadrature import normal_mean
from jaxcredit.numerics.variates import log_gammas
from jaxcredit.runtime.tracing import concrete, settings_pytree, static_field

# At this dispersion φ the standard deviation is below 1e-4, which stands for none at all.
_MAX_PHI = 1e8
_RULES = (
    Rule("dispersion", lambda x: (x >= 0.01) & (x <= _MAX_PHI), "give a number from 0.01 to 1e8"),
    Rule("slope", lambda x: abs(x) <= 3, "give a number from -3 to 3 (the thesis finds -0.32)"),
    Rule("dispersion_slope", lambda x: abs(x) <= 2, "give a number from -2 to 2"),
    Rule("random_intercept", lambda x: (x >= 0) & (x <= 2), "give a standard deviation, 0 to 2"),
)
# The greatest variance, as a part of that of an LGD that is either 0 or 1.
WIDEST = 0.99
_TOO_WIDE = Rule(
    "lgd_std² / (lgd · (1 - lgd))",
    lambda x: x <= WIDEST + 1e-12,
    f"no beta law with that mean is so wide, so lower lgd_std until this is at most {WIDEST}",
)
# Many rows are tilted in so many parts, since the longest series in a part sets the work for it
# all.
_PARTS = 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Beta(Family):
    """The beta law. `eta` is the link of its mean, and `shape` the log of its dispersion."""

    link: str

    def mean(self, eta: Array, shape: Array, spread: Any = None) -> Array:
        at = functools.partial(mean_of, self.link)
        return at(eta) if spread is None else normal_mean(at, eta, spread)

    def moments(self, eta: Array, shape: Array, order: int) -> list[Array]:
        found, dispersion = [mean_of(self.link, eta)], _dispersion(shape)
        for k in range(1, order):
            found.append(found[-1] * (found[0] * dispersion + k) / (dispersion + k))
        return found

    def tilted(self, eta: Array, shape: Array, t: Array, order: int) -> tuple[Array, ...]:
        mean, dispersion = mean_of(self.link, eta), _dispersion(shape)
        near = jnp.clip(t, -LARGEST_ARGUMENT, LARGEST_ARGUMENT)
        inputs = mean * dispersion, (1 - mean) * dispersion, near
        if len(t) < 32 * _PARTS or len(t) % _PARTS:
            log, *moments = tilted_moments(*inputs, order)
        else:
            # Sorted books have their small rows together, whose series are short.
            parts = [x.reshape(_PARTS, -1, *t.shape[1:]) for x in inputs]
            found = lax.map(lambda part: tilted_moments(*part, order), parts)
            log, *moments = (x.reshape(t.shape) for x in found)
        # Further out, M follows its asymptote.
        beyond = jnp.log(jnp.maximum(jnp.abs(t) / LARGEST_ARGUMENT, 1.0))
        log += jnp.where(t > near, t - near, 0.0) - jnp.where(t > 0, inputs[1], inputs[0]) * beyond
        return log, *moments

    def from_normal(self, eta: Array, shape: Array, z: Array) -> tuple[Array, Array]:
        mean = mean_of(self.link, eta)
        sure = (mean * (1 - mean) < 1e-7) | _is_fixed(shape)
        value, weight = beta_from_normal(z, jnp.where(sure, 0.5, mean), _dispersion(shape))
        return jnp.where(sure, mean, value), jnp.where(sure, 1.0, weight)

    def draw(self, eta: Array, shape: Array, key: Array) -> Array:
        mean = mean_of(self.link, eta)
        shares = jnp.stack([mean, 1 - mean])
        logs = log_gammas(key, shares * _dispersion(shape)[None]) + jnp.log(shares)
        drawn = jnp.where(_is_fixed(shape), mean, jax.nn.sigmoid(logs[0] - logs[1]))
        # A default never loses quite nothing.
        return jnp.maximum(drawn, 1e-200)


def _dispersion(shape: Array) -> Array:
    return jnp.exp(jnp.clip(shape, -12.0, 20.0))


def _is_fixed(shape: Array) -> Array:
    return shape > math.log(_MAX_PHI / 2)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class BetaLGD(RandomLGD):
    """A beta LGD whose mean μ follows the loan's standardized systematic factor Y.

    link(μ) = intercept + slope · Y + random_intercept · N, where N is one more standard normal
    that all loans share. Each loan's intercept is solved so that its `lgd` is its unconditional
    mean. Given μ, the variance is μ (1 - μ) / (1 + dispersion · exp(dispersion_slope · Y)).

    Args:
        dispersion: The sum of the two shapes. A book's `lgd_std`, each loan's unconditional
            standard deviation, takes its place. A row in which that is 0 has a fixed LGD.
        slope: Negative if recoveries fall in a bad economy. 0 is the LGD of CreditMetrics.
        link: "logit", "probit" or "cloglog".
        dispersion_slope: Lets the dispersion follow Y too, as in the JGLM of Huang (2009).
        random_intercept: The standard deviation of the shared effect, as in that thesis's GLMM.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, lgd=0.4, rho=0.2, count=100)
        >>> model = jc.Gaussian(lgd=BetaLGD(3.0, -0.3))
        >>> round(float(jc.expected_loss(pool, model=model).value), 2)  # 0.4 with a fixed LGD.
        0.49
    """

    dispersion: float | Array | None = None
    slope: float | Array = 0.0
    link: str = static_field("logit")
    dispersion_slope: float | Array | None = dataclasses.field(default=None, kw_only=True)
    random_intercept: float | Array | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        choice("link", self.link, tuple(LINKS))
        for rule in _RULES:
            if (value := getattr(self, rule.name)) is not None or rule.name == "slope":
                object.__setattr__(self, rule.name, as_scalar(rule, value))

    @property
    def _fault(self) -> str:
        return (
            "an lgd_std is smaller than what the slope and the random intercept cause alone: "
            "raise it, or weaken those"
        )

    @property
    def _has_random_intercept(self) -> bool:
        return self.random_intercept is not None

    @property
    def _is_independent(self) -> bool:
        effects = self.slope, self.dispersion_slope, self.random_intercept
        return all(x is None or concrete(x) == 0 for x in effects)

    def _check(self, book: Portfolio) -> None:
        if book.lgd_std is None:
            if self.dispersion is None:
                raise ValueError("BetaLGD has no dispersion: give one, or give the book lgd_std")
            return
        if self.dispersion_slope is not None:
            raise ValueError("lgd_std sets a constant dispersion: drop it, or dispersion_slope")
        if not has_lgd_std(book) and not self._is_independent:
            raise ValueError(
                "lgd_std is 0 in every row, so no LGD could follow the factors: "
                f"give a dispersion, and {without_lgd_std()}"
            )
        if (std := concrete(book.lgd_std)) is not None and (lgd := concrete(book.lgd)) is not None:
            relative_variance = std**2 / (lgd * (1 - lgd) + 1e-200)
            _TOO_WIDE.enforce(relative_variance, functools.partial(row_name, book))

    def _bind(self, book: Arrays, exposure: Systematic) -> tuple[Array, RandomSeverity, Array]:
        family, zero = _Beta(self.link), jnp.zeros_like(book.lgd)
        valid = jnp.array(True)
        for rule in _RULES:
            if (value := getattr(self, rule.name)) is not None:
                valid &= rule.flag(value)
        varies = zero + 1 if book.lgd_std is None else 1.0 * (book.lgd_std > 0)
        slope = self.slope * exposure.loaded * varies
        effect = None if self.random_intercept is None else self.random_intercept * varies
        spread = jnp.sqrt(slope**2 + (0.0 if effect is None else effect**2) + 1e-30)
        intercept = intercept_for(family, book.lgd, zero, spread)

        if book.lgd_std is None:
            shape = zero + jnp.log(jnp.asarray(self.dispersion))
        else:
            # Var = Var μ + E[μ (1 - μ)] / (1 + dispersion).
            lgd, variance = inside(book.lgd), book.lgd_std**2
            mean_at = functools.partial(mean_of, self.link)
            common = normal_mean(lambda eta: (mean_at(eta) - lgd[None]) ** 2, intercept, spread)
            part = (variance - common) / (lgd * (1 - lgd) - common)
            narrow_enough = _TOO_WIDE.flag(variance / (lgd * (1 - lgd)))
            valid &= jnp.all(variance > common - 1e-12) & narrow_enough
            shape = jnp.log(1 / jnp.clip(part, 1 / _MAX_PHI, 0.999) - 1)
        drift = zero if self.dispersion_slope is None else self.dispersion_slope * exposure.loaded
        link = FactorLink(exposure.direction, exposure.sector, slope, effect, drift)
        return book.ead, random_severity(book.pd, family, intercept, shape, link, exposure), valid
