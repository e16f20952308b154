"""Exponential twisting of independent defaults: Li (2009), eqs. 3.2 to 3.5 and 3.18."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.losses.random_lgd import Given
from jaxcredit.models.base import Loans
from jaxcredit.numerics.roots import increasing_root
from jaxcredit.numerics.special import quick_log1p

# Beyond this exponent a default is certain, and its exponential is still finite.
_SATURATED = 300.0


def conditional_cgf(loans: Loans, given: Given, t: Array, terms: int | None = None) -> Array:
    """log E[exp(tL) | factors], or its first one or two terms. t is one, or one for each draw."""
    p, u = given.p, jnp.where(loans.pd > 0, loans.loss, 0.0)[:, None] * jnp.reshape(t, (1, -1))
    if terms is not None:
        mean, variance = given.cumulants(2)
        return loans.number @ (mean * u + (terms - 1) * variance * u * u / 2)
    return loans.number @ obligor_cgf(
        p, u if given.fraction is None else given.fraction.tilted(u, 1)[0]
    )


def obligor_cgf(p: Array, u: Array) -> Array:
    """log(1 - p + p exp(u)), without overflow."""
    over = jnp.maximum(u - _SATURATED, 0.0)
    p = p + jnp.where(over > 0, 1e-100, 0.0)
    growth = p * jnp.expm1(u - over) + (1 - p) * jnp.expm1(-over)
    return over + jnp.log1p(jnp.maximum(growth, -1 + 1e-16))


class Twisted(NamedTuple):
    """PDs under a twist, rows by draws. `growth` is E[exp(exponent · default)] - 1.

    Here and below, `loss` has one column, or one for each draw.
    """

    exponent: Array
    growth: Array
    q: Array

    @classmethod
    def of(cls, loss: Array, p: Array, theta: Array) -> "Twisted":
        exponent = jnp.minimum(loss * theta[None], _SATURATED)
        growth = p * (jnp.exp(exponent) - 1)
        return cls(exponent, growth, (p + growth) / (1 + growth))

    def cgf(self, number: Array) -> Array:
        """For each draw."""
        return number @ quick_log1p(self.growth)


def twist_for(loss: Array, number: Array, p: Array, aim: Array, rate: Array | None = None) -> Array:
    """For each draw, about the least θ ≥ 0 that lifts the mean to `aim`, or θψ' - ψ to `rate`.

    Any θ leaves an estimate unbiased, so the search ends within a tenth of a standard deviation.
    """
    most = number @ jnp.where(p > 0, loss, 0.0) + 1e-200
    aim = jnp.minimum(aim, 0.99 * most)
    target = jnp.log(aim / (most - aim))
    # In these units the root is a few, and at most what makes every default certain.
    unit = (number @ (loss * p) + 1e-200) / (number @ (loss**2 * p) + 1e-200)
    top = _SATURATED / jnp.min(jnp.where(loss > 0, loss, jnp.inf), axis=0) / unit

    def residual(t: Array) -> tuple[Array, Array]:
        twisted = Twisted.of(loss, p, t * unit)
        mean = number @ (loss * twisted.q) + 1e-250
        variance = number @ (loss**2 * twisted.q * (1 - twisted.q)) + 1e-250
        saved = jnp.maximum(most - mean, 1e-14 * most)
        value, slope = jnp.log(mean / saved) - target, variance * (1 / mean + 1 / saved)
        close = (jnp.abs(mean - aim) < 0.1 * jnp.sqrt(variance)) & (jnp.abs(value) < 0.1)
        if rate is not None:
            # The root of twice the rate is nearly linear in θ.
            score = jnp.sqrt(2 * jnp.maximum(t * unit * mean - twisted.cgf(number), 1e-250))
            short = score - jnp.sqrt(2 * rate)
            rise = jnp.where(score > 1e-6, t * unit * variance / score, jnp.sqrt(variance))
            binding = short > value * jnp.where(value < 0, jnp.inf, 1.0)
            binding &= (value < 0) | (short > 0)
            value, slope = jnp.where(binding, short, value), jnp.where(binding, rise, slope)
            close = jnp.where(binding, jnp.abs(short) < 0.02, close)
        close |= (t == 0) & (value > 0) | (most < 1e-100) | jnp.isnan(value)
        return jnp.where(close, 0.0, value), slope * unit

    return unit * increasing_root(residual, jnp.zeros(p.shape[1]), (0.0, top), 1e-9)
