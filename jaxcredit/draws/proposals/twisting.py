"""Exponential twisting of independent losses: Li (2009), eqs. 3.2 to 3.5 and 3.18.

Under the twist θ, a loss L has its probability multiplied by exp(θL - ψ(θ)), where ψ is the
conditional cumulant generating function.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import Economy
from jaxcredit.models.losses.discrete import Discrete
from jaxcredit.models.losses.saddlepoint import SATURATED
from jaxcredit.numerics.roots import increasing_root
from jaxcredit.numerics.special import quick_log1p

# The mean is twisted to at most this part of the largest loss, beyond which θ has no bound.
NEARLY_ALL = 0.99
# Any θ leaves an estimate unbiased. So its search ends once the twisted mean is within this many
# standard deviations of the wanted one, or √(2 · rate) is within the second number of its own.
_CLOSE_MEAN, _CLOSE_SCORE = 0.1, 0.02


def conditional_cgf(loans: Loans, economy: Economy, t: Array, terms: int | None = None) -> Array:
    """log E[exp(tL) | factors], or its first one or two terms. t is one, or one for each draw."""
    u = jnp.where(loans.pd > 0, loans.loss, 0.0)[:, None] * jnp.reshape(t, (1, -1))
    if loans.groups is not None:
        return loans.groups.log_transform(loans, economy, u)
    given = loans.given(economy)
    if terms is None:
        return loans.number @ given.log_transform(u)
    mean, variance = given.cumulants(2)
    return loans.number @ (mean * u + (terms - 1) * variance * u * u / 2)


class Twisted(NamedTuple):
    """A law under the twist θ, rows by draws. `loss` has one column, or one for each draw.

    Attributes:
        exponent: θ · loss.
        growth: E[exp(exponent · Y)] - 1 under the law before the twist.
    """

    exponent: Array
    law: Discrete
    growth: Array

    @classmethod
    def of(cls, law: Discrete, loss: Array, theta: Array) -> "Twisted":
        exponent = jnp.minimum(loss * theta[None], SATURATED)
        return cls(exponent, *law.tilted(exponent))

    def cgf(self, number: Array) -> Array:
        """ψ(θ) = log E[exp(θL) | factors] for each draw."""
        return number @ quick_log1p(self.growth)


def twist_for(
    law: Discrete, loss: Array, number: Array, wanted: Array, rate: Array | None = None
) -> Array:
    """For each draw, about the least θ ≥ 0 that lifts ψ' to `wanted`, or θψ' - ψ to `rate`."""
    p = law.p
    # With gains, means are measured from the lowest loss.
    least = number @ (loss * law.lowest) if law.signed else 0.0
    most = number @ jnp.where(p > 0, loss * law.highest, 0.0) - least + 1e-200
    wanted = jnp.clip(wanted - least, 1e-9 * most if law.signed else None, NEARLY_ALL * most)
    target = jnp.log(wanted / (most - wanted))
    # In these units the root is a few, and at most what makes every default certain.
    unit = (number @ (loss * p) + 1e-200) / (number @ (loss**2 * p) + 1e-200)
    top = SATURATED / jnp.min(jnp.where(loss > 0, loss, jnp.inf), axis=0) / unit

    def residual(t: Array) -> tuple[Array, Array]:
        twisted = Twisted.of(law, loss, t * unit)
        first, second = twisted.law.cumulants(2)
        mean, variance = number @ (loss * first) + 1e-250, number @ (loss**2 * second) + 1e-250
        gained, mean = mean, jnp.maximum(mean - least, 1e-14 * most) if law.signed else mean
        saved = jnp.maximum(most - mean, 1e-14 * most)
        value, slope = jnp.log(mean / saved) - target, variance * (1 / mean + 1 / saved)
        miss = jnp.abs(mean - wanted) / jnp.sqrt(variance)
        close = jnp.maximum(miss, jnp.abs(value)) < _CLOSE_MEAN
        if rate is not None:
            # The root of twice the rate is nearly linear in θ.
            score = jnp.sqrt(2 * jnp.maximum(t * unit * gained - twisted.cgf(number), 1e-250))
            short = score - jnp.sqrt(2 * rate)
            rise = jnp.where(score > 1e-6, t * unit * variance / score, jnp.sqrt(variance))
            binding = short > value * jnp.where(value < 0, jnp.inf, 1.0)
            binding &= (value < 0) | (short > 0)
            value, slope = jnp.where(binding, short, value), jnp.where(binding, rise, slope)
            close = jnp.where(binding, jnp.abs(short) < _CLOSE_SCORE, close)
        close |= (t == 0) & (value > 0) | (most < 1e-100) | jnp.isnan(value)
        return jnp.where(close, 0.0, value), slope * unit

    return unit * increasing_root(residual, jnp.zeros(p.shape[1]), (0.0, top), 1e-9)
