"""Numbered draws of the factors, in independent replicates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.models.base import Factors
from jaxcredit.numerics.variates import substreams
from jaxcredit.proposals.mixture import Mixture, Nodes


class SobolDraws(NamedTuple):
    """A proposal, and the random words of a scramble for each replicate and one for the pilots.

    The pilots have their own, so that the draws which shape the proposal do not give the estimate.
    """

    mixture: Mixture
    scrambles: Array

    def at(self, factors: Factors, replicate: Array, index: Array) -> tuple[Nodes, Array]:
        """Draw number `index` of each `replicate`, and the seed of its `Noise`.

        `replicate` has one entry, or one for each index.
        """
        words = self.scrambles[replicate, :, 0].swapaxes(0, 1)
        high, low = words[:2, :, 0].astype(jnp.uint64)
        seeds = substreams(high << np.uint64(32) | low, index)
        return self.mixture.nodes(factors, words, index), seeds
