"""Which nodes need no conditional law, because their tail is 0 or 1.

Huang (2009), Algorithm 2.1, finds them by walking along one monotone factor. Chernoff's bound finds
them under any model, for all nodes at once: log E[exp(θL)] ≤ Σ n (E[exp(θ w Y)] - 1). By convexity
that is largest if each severity Y lies at one of its two bounds, with the same mean. So it is a
matrix product for a grid of θ.
"""

from typing import NamedTuple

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
        growth: n (exp(θwY) - 1) at the lowest and at the highest Y, each tilts by rows.
        offset: θx for each tilt.
    """

    x: Array
    floor: Array
    growth: tuple[Array, Array]
    offset: Array

    @classmethod
    def at(cls, book: SortedBook, x: Array, floor: Array, step: Array | None = None) -> "Chernoff":
        """The bound on both sides of x, which holds for the stop-loss over x as well.

        With a `step` above 0, it is for losses that are split between multiples of that step.
        """
        loans = book.problem.loans
        # With gains x may be near 0, where it tells nothing of the law's scale.
        scale = jnp.minimum(-loans.lowest_loss, jnp.abs(loans.expected_losses.sum()) + 1)
        tilt = _TILTS / jnp.maximum(jnp.abs(x), jnp.maximum(scale, book.smallest_loss / 2))

        def grown(loss: Array) -> Array:
            return loans.number[None] * jnp.expm1(jnp.minimum(tilt[:, None] * loss[None], 600.0))

        def growth(loss: Array) -> Array:
            if step is None:
                return grown(loss)
            up = ratio(loss, step) % 1
            below = loss - up * step
            return (1 - up)[None] * grown(below) + up[None] * grown(below + step)

        lowest, highest = (growth(loans.loss * y) for y in loans.severity_range)
        return cls(x, floor, (lowest, highest), tilt * x)

    def undecided(self, given: ConditionalLoss, weights: Array) -> Array:
        """Whether each node needs the law."""
        p, mean, width = given.p, given.mean, given.highest - given.lowest
        chances = given.highest * p - mean, mean - given.lowest * p
        low, high = (jnp.maximum(ratio(x, width), 0.0) for x in chances)
        logs = self.growth[0] @ low + self.growth[1] @ high
        exponent = jnp.minimum(jnp.min(logs - self.offset[:, None], axis=0), 0.0)
        return jnp.abs(weights) * jnp.exp(exponent) > self.floor
