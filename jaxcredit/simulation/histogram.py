"""Simulated losses, kept in narrow bins so that memory does not grow with the sample."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.method import ratio
from jaxcredit.models.base import Loans

# Equal steps in the logarithm: 0.014% each when the book is 1e8 times its smallest loss.
_BINS = 2**17


class Histogram(NamedTuple):
    """For each bin in rising order: how many losses fell in it, their sum and their range.

    A bin that holds one value gives it back exactly, so atoms stay atoms.
    """

    counts: Array
    total: Array
    low: Array
    high: Array

    @classmethod
    def empty(cls, cuts: int) -> "Histogram":
        """No losses, with room for this many further cuts."""
        zeros = jnp.zeros(_BINS + cuts + 2)
        return cls(zeros, zeros, zeros + jnp.inf, zeros)

    def add(self, losses: Array, used: Array, loans: Loans, cuts: Array) -> "Histogram":
        """Record the losses marked `used`. No bin reaches across any of the `cuts`."""
        smallest = jnp.min(jnp.where(loans.at_risk, loans.loss, jnp.inf))
        place = ratio(jnp.log(losses / smallest), jnp.log(loans.largest_loss / smallest))
        index = jnp.where(losses > 0, 1 + jnp.clip(place, 0, 1) * _BINS, 0).astype(int)
        index += jnp.sum(losses[:, None] > cuts[None], axis=1)
        index = jnp.where(used, index, len(self.counts))
        return Histogram(
            self.counts.at[index].add(1.0, mode="drop"),
            self.total.at[index].add(losses, mode="drop"),
            self.low.at[index].min(losses, mode="drop"),
            self.high.at[index].max(losses, mode="drop"),
        )

    @property
    def centre(self) -> Array:
        """The mean loss in each bin; 0 in an empty one."""
        return jnp.minimum(jnp.maximum(ratio(self.total, self.counts), self.low), self.high)

    def mean(self, values: Array) -> Array:
        """The sample mean of a value for each bin."""
        return ratio(self.counts @ values.astype(float), self.counts.sum())

    def error(self, values: Array) -> Array:
        """The standard error of that mean."""
        return jnp.sqrt(ratio(self.mean((values - self.mean(values)) ** 2), self.counts.sum()))

    def quantile_bins(self, tails: Array) -> Array:
        """The first bin with at most each of these fractions of the sample above it."""
        below = jnp.cumsum(self.counts)
        # 1 - level is rounded, and must not turn exactly ten scenarios into nine.
        rank = jnp.clip(below[-1] - jnp.floor(below[-1] * tails * (1 + 1e-9)), 1, below[-1])
        return jnp.searchsorted(below, rank)
