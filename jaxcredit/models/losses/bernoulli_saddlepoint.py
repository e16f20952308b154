"""The tilted cumulants of a sum of independent defaults: Huang (2009), eqs. 2.3 to 2.7."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Polynomial

from jaxcredit.models.losses.saddlepoint import TiltedSum
from jaxcredit.numerics.roots import increasing_root

# Beyond this exponent a default is certain or impossible, and its exponential is still finite.
_SATURATED = 200.0


@functools.cache
def _polynomial(order: int) -> np.ndarray:
    """A Bernoulli cumulant is this polynomial in v = q(1 - q), times 1 - 2q if its order is odd."""
    v = cumulant = Polynomial([0, 1])
    for below in range(2, order):
        slope = v * cumulant.deriv()
        cumulant = (1 - 4 * v) * slope - 2 * v * cumulant if below % 2 else slope
    return cumulant.coef[::-1]


class TiltedPD(NamedTuple):
    """One obligor of each row, rows by nodes: its tilted PD, and 1 less that, to full precision."""

    q: Array
    spared: Array

    @classmethod
    def of(cls, p: Array, exponent: Array) -> "TiltedPD":
        grown = p * jnp.exp(jnp.clip(exponent, -_SATURATED, _SATURATED))
        inverse = 1 / (1 - p + grown)
        return cls(grown * inverse, (1 - p) * inverse)

    def cumulant(self, order: int) -> Array:
        """Of its default indicator, for an order of 2 or more."""
        v, value = self.q * self.spared, jnp.zeros(())
        for coefficient in _polynomial(order)[:-1]:
            value = (value + coefficient) * v
        return value * (self.spared - self.q) if order % 2 else value


def tilted_obligors(loss: Array, p: Array, root: Array, order: int) -> TiltedSum:
    """One obligor of each row under the tilt `root`, with cumulants up to `order`."""
    exponent = jnp.clip(loss * root, -_SATURATED, _SATURATED)
    # Defaults and survivals are mirror images. Working with the rarer keeps all digits.
    sign = jnp.where(p > 0.5, -1.0, 1.0)
    rare, u = jnp.where(p > 0.5, 1 - p, p), sign * exponent
    growth = rare * jnp.expm1(u)
    gain = (1 - rare) * growth / (1 + growth)
    rate = (rare + gain) * u - jnp.log1p(growth)
    tilted = TiltedPD.of(p, exponent)
    higher = tuple(loss**k * tilted.cumulant(k) for k in range(2, order + 1))
    return TiltedSum(root, rate, sign * loss * gain, higher)


def tilted_sum(loss: Array, number: Array, p: Array, root: Array, order: int) -> TiltedSum:
    """The same for the whole sum, at one root for each node."""
    each = tilted_obligors(loss, p, root[None], order)
    higher = tuple(number @ x for x in each.higher)
    return TiltedSum(root, number @ each.rate, number @ each.shift, higher)


def find_saddlepoint(loss: Array, number: Array, p: Array, x: Array) -> Array:
    """The saddlepoint at each node, differentiated implicitly. x must be inside the sum's range.

    `number` is a column, or has one for each node. The search runs on the log odds of the tilted
    mean within that range, which are linear in the root if all obligors are alike.
    """

    def total(values: Array) -> Array:
        return jnp.ones(len(values)) @ (number * loss * values)

    def search(_: object, start: Array) -> Array:
        least, most = total(1.0 * (p == 1)), total(1.0 * (p > 0))
        target, open_ = jnp.log((x - least) / (most - x)), (p > 0) & (p < 1)

        def residual(root: Array) -> tuple[Array, Array]:
            q, spared = (jnp.where(open_, v, 0.0) for v in TiltedPD.of(p, loss * root[None]))
            lost, saved, variance = total(q), total(spared), total(loss * q * spared)
            return jnp.log(lost / saved) - target, variance * (1 / lost + 1 / saved)

        return increasing_root(residual, start, tolerance=1e-6)

    return lax.custom_root(
        lambda root: total(TiltedPD.of(p, loss * root[None]).q) - x,
        jnp.zeros(p.shape[1]),
        search,
        lambda linear, y: y / jnp.maximum(linear(jnp.ones_like(y)), 1e-100),
    )
