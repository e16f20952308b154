"""The saddlepoint formulas for a variable on the integers: Huang (2009), section 7.6.

Each is its continuous form with a correction. All corrections come from
b = (T/2) coth(T/2) = 1 + T² b₂, with b₂ = 1/12 + T² b₄, which removes their poles at T = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.numerics.saddle import Saddle

# The Bernoulli numbers B₁₄ down to B₄, each over its factorial: the series of b₄, for |T| < 0.5.
_SERIES = (1 / 74724249600, -691 / 1307674368000, 1 / 47900160, -1 / 1209600, 1 / 30240, -1 / 720)


class _LatticeTerms(NamedTuple):
    """`rising` is T / (1 - exp(-T)), and `falling` is T / (exp(T) - 1)."""

    b2: Array
    b4: Array
    rising: Array
    falling: Array

    @classmethod
    def at(cls, root: Array) -> "_LatticeTerms":
        near = jnp.abs(root) < 0.5
        t = jnp.where(near, 1.0, root)
        direct = ((t / 2 / jnp.tanh(t / 2) - 1) / t**2 - 1 / 12) / t**2
        b4 = jnp.where(near, jnp.polyval(jnp.array(_SERIES), root**2), direct)
        b2 = 1 / 12 + root**2 * b4
        b = 1 + root**2 * b2
        rising = jnp.where(near, b + root / 2, -t / jnp.expm1(-t))
        return cls(b2, b4, rising, jnp.where(near, b - root / 2, t / jnp.expm1(t)))

    def curvature(self, root: Array) -> Array:
        """(rising · falling - 1) / T²."""
        return 2 * self.b2 + (root * self.b2) ** 2 - 0.25


def lattice_tail(saddle: Saddle, formula: int) -> Array:
    """P(X ≥ K) by eqs. 7.55, 7.56, 7.57 and 7.62.

    Eq. 7.56 has T / (exp(T) - 1) - λ₃Z³/6 as the factor of 1 - Φ(Z), which is what Table 7.4 used.
    """
    t, z, sd, terms = saddle.root, saddle.z, saddle.sd, _LatticeTerms.at(saddle.root)
    if formula <= 2:
        term = saddle.mills
        if formula == 2:
            term *= terms.falling - saddle.skew * z**3 / 6
            term += saddle.skew / 6 * (z * z - 1) + (0.5 - t * terms.b2) / sd
        return jnp.where(t < 0, 1.0, 0.0) + saddle.phi * terms.rising * term
    term = (0.5 + t * terms.b2) / sd
    if formula == 4:
        curvature = terms.curvature(t)
        cubic = t * (3 * terms.b4 + terms.b2 * (terms.b2 + curvature))
        term = term * (1 + saddle.daniels) - saddle.skew * curvature / (2 * sd**2) - cubic / sd**3
    return saddle.tail(formula) + saddle.phi * term


def lattice_stop_loss(saddle: Saddle, formula: int) -> Array:
    """E[(X - K)⁺] by eqs. 7.53, 7.54, 7.60 and 7.61."""
    t, terms, continuous = saddle.root, _LatticeTerms.at(saddle.root), saddle.stop_loss(formula)
    if formula <= 2:
        certain, factor = jnp.where(t < 0, saddle.mean_gap, 0.0), terms.rising * terms.falling
        excess = continuous - certain
        if formula == 2:
            excess -= 2 * t * terms.b2 * saddle.phi * (1 - saddle.z * saddle.mills) / saddle.sd
        return certain + factor * excess
    return continuous + (saddle.phi * terms.curvature(t) / saddle.sd if formula == 4 else 0.0)
