"""Which nodes need no conditional law, because their tail is 0 or 1.

Huang (2009), Algorithm 2.1, finds them by walking along one monotone factor. Chernoff's bound finds
them under any model, for all nodes at once: log E[exp(θL)] ≤ Σ n p (exp(θ w) - 1), which is a
matrix product for a grid of θ.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.models.losses.base import ConditionalLoss
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio

# The grid of θ · x: positive to bound P(L > x), and negative to bound P(L ≤ x). Any θ gives a
# valid bound, so a coarse geometric grid only skips a few nodes fewer.
_TILTS = np.concatenate([2 * 1.6 ** np.arange(16), -4 * 2.5 ** np.arange(8)])


class Chernoff(NamedTuple):
    """The bound at threshold `x`. A node that moves the tail by less than `floor` is skipped.

    Attributes:
        growth: n (exp(θw) - 1), tilts by rows.
        offset: θx for each tilt.
        exponents: With gains, θw in rows by tilts. `growth` is then n alone.
        rounding: With gains, exp((θ · step)² / 8) for each tilt: Hoeffding's bound for splitting.
    """

    x: Array
    floor: Array
    growth: Array
    offset: Array
    exponents: Any = None
    rounding: Any = None

    @classmethod
    def at(cls, book: SortedBook, x: Array, floor: Array, step: Array | None = None) -> "Chernoff":
        """The bound on both sides of x, which holds for the stop-loss over x as well.

        With a `step` above 0, it is for losses that are split between multiples of that step.
        """
        loans, tilt = book.problem.loans, _TILTS / jnp.maximum(x, book.smallest_loss / 2)
        if loans.signed:
            tilt = _TILTS / jnp.maximum(jnp.abs(x), jnp.abs(loans.expected_losses.sum()) + 1)
            rounding = None if step is None else jnp.exp(jnp.minimum((tilt * step) ** 2 / 8, 300))
            return cls(x, floor, loans.number, tilt * x, jnp.outer(loans.loss, tilt), rounding)

        def grown(loss: Array) -> Array:
            return jnp.expm1(jnp.minimum(tilt[:, None] * loss[None], 600.0))

        if step is None:
            growth = grown(loans.loss)
        else:
            up = ratio(loans.loss, step) % 1
            below = loans.loss - up * step
            growth = (1 - up)[None] * grown(below) + up[None] * grown(below + step)
        return cls(x, floor, growth * loans.number[None], tilt * x)

    def undecided(self, given: ConditionalLoss, weights: Array) -> Array:
        """Whether each node needs the law."""
        if self.exponents is None:
            # A random fraction spreads the loss less than losing all or nothing with the same mean.
            logs = self.growth @ given.mean
        else:
            each = given.growth_bound(self.exponents)
            if self.rounding is not None:
                each += (each + given.p[:, None]) * (self.rounding - 1)[None, :, None]
            logs = jnp.tensordot(self.growth, each, 1)
        exponent = jnp.minimum(jnp.min(logs - self.offset[:, None], axis=0), 0.0)
        return jnp.abs(weights) * jnp.exp(exponent) > self.floor
