"""Weighted losses, kept in narrow bins so that memory does not grow with the sample."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.models.loans import Loans
from jaxcredit.numerics.blocks import ratio
from jaxcredit.numerics.special import quick_log

# The bins are equal steps in log loss: 0.014% wide if the largest loss is 1e8 times the smallest.
_BINS = 2**17
# With gains they are so on both sides of 0, but linear below this part of the largest name's loss.
_LINEAR_BELOW = 1e-3


class Histogram(NamedTuple):
    """For each bin in rising order: sums over its losses, and their range.

    A bin that holds one value gives it back exactly, so atoms stay atoms.

    Attributes:
        sums: Of 1, the weight, its square, and the weight times the loss.
        ends: Minus the least loss, and the greatest.
    """

    sums: Array
    ends: Array

    @classmethod
    def empty(cls, cuts: int) -> "Histogram":
        """An empty histogram, with one more bin for each of `cuts` thresholds."""
        size = _BINS + cuts + 2
        return cls(jnp.zeros((size, 4)), jnp.full((size, 2), -jnp.inf))

    def add(self, losses: Array, weights: Array, loans: Loans, cuts: Array) -> "Histogram":
        """Record the losses that have a weight. No bin straddles any of the thresholds `cuts`."""
        if loans.signed:
            scale = _LINEAR_BELOW * loans.loss.max()
            low, high = (_signed_log(x / scale) for x in (loans.lowest_loss, loans.largest_loss))
            index = 1 + jnp.clip(ratio(_signed_log(losses / scale) - low, high - low), 0, 1) * _BINS
        else:
            smallest = loans.smallest_loss
            place = quick_log(losses / smallest) * ratio(
                1.0, jnp.log(loans.largest_loss / smallest)
            )
            index = jnp.where(losses > 0, 1 + jnp.clip(place, 0, 1) * _BINS, 0)
        index = index.astype(int)
        index += jnp.sum(losses[:, None] > cuts[None], axis=1)
        index = jnp.where(weights > 0, index, len(self.sums))
        terms = jnp.stack([jnp.ones_like(weights), weights, weights**2, weights * losses], axis=1)
        ends = self.ends.at[index].max(jnp.stack([-losses, losses], axis=1), mode="drop")
        return Histogram(self.sums.at[index].add(terms, mode="drop"), ends)


def _signed_log(x: Array) -> Array:
    return jnp.sign(x) * quick_log(1 + jnp.abs(x))


class Bins(NamedTuple):
    """A finished histogram. Masses estimate probabilities, and losses are 0 in an empty bin.

    Attributes:
        counts: The number of scenarios in each bin.
        mass: The sum of their weights, over the number of draws.
        squares: The sum of the squared masses of a bin's scenarios.
        low: Their least loss. `centre` is their weighted mean, and `high` their greatest.
        above: The mass of all later bins.
        first: The lowest bin that can hold a quantile: that of 0, or with gains the first in use.
    """

    counts: Array
    mass: Array
    squares: Array
    low: Array
    centre: Array
    high: Array
    above: Array
    first: Any

    @classmethod
    def of(cls, histogram: Histogram, draws: Array, signed: bool = False) -> "Bins":
        counts, weight, squares, total = histogram.sums.T
        low = jnp.where(counts > 0, -histogram.ends[:, 0], 0.0)
        high = jnp.where(counts > 0, histogram.ends[:, 1], 0.0)
        centre, each = jnp.clip(ratio(total, weight), low, high), ratio(1.0, draws)
        above = jnp.append(lax.cumsum(weight, reverse=True)[1:], 0.0) * each
        first = jnp.argmax(counts > 0) if signed else 0
        return cls(counts, weight * each, squares * each**2, low, centre, high, above, first)

    def mean(self, values: Array) -> Array:
        """The estimate of the expectation of a value for each bin."""
        return self.mass @ jnp.where(self.counts > 0, values, 0.0)

    def second_moment(self, values: Array) -> Array:
        """The sum of the squares of that estimate's terms."""
        return jnp.sum(jnp.where(self.counts > 0, jnp.sqrt(self.squares) * values, 0.0) ** 2)

    def quantile_bins(self, tails: Array) -> Array:
        """The first bin with at most each of these masses above it (Li, 2009, eq. 3.20)."""
        # 1 - level is rounded, and must not turn exactly ten scenarios into nine.
        found = jnp.searchsorted(-self.above, -jnp.clip(tails * (1 + 1e-9), 0.0, 1 - 1e-12))
        return jnp.maximum(found, self.first)
