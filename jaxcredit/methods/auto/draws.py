"""Numbered draws of the factors, in independent replicates."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.draws.proposals.contract import Nodes, Proposal, weighted_draws
from jaxcredit.draws.proposals.draws import needs_mirroring, point_of, with_mirror_images
from jaxcredit.draws.proposals.mixture import Mixture
from jaxcredit.methods.auto.layout import REPLICATES
from jaxcredit.models.base import Problem
from jaxcredit.models.factors import Factors
from jaxcredit.numerics.sobol import scrambles, sobol_points
from jaxcredit.numerics.variates import substreams


class SobolDraws(NamedTuple):
    """A proposal, and the random words of a scramble for each replicate and one for the pilots.

    The pilots have their own, so that the draws which shape the proposal do not give the estimate.
    """

    proposal: Proposal
    scrambles: Array
    mirrored: Array

    @classmethod
    def of(cls, problem: Problem, proposal: Proposal, key: Array) -> "SobolDraws":
        words = scrambles(key, REPLICATES + 1, problem.factors.dimension)
        return cls(proposal, words, needs_mirroring(problem))

    @property
    def shifts(self) -> Array:
        """The number of mean shifts in use; 0 under a user's proposal."""
        is_ours = isinstance(self.proposal, Mixture)
        return jnp.sum(self.proposal.share > 0) if is_ours else jnp.array(0)  # type: ignore[attr-defined]

    def at(
        self, factors: Factors, replicate: Array | np.ndarray, index: Array
    ) -> tuple[Nodes, Array]:
        """Draw number `index` [N] of each `replicate` [N], and the seed of its `Noise`."""
        words = self.scrambles[replicate, :, 0].swapaxes(0, 1)
        high, low = words[:2, :, 0].astype(jnp.uint64)
        seeds = substreams(high << np.uint64(32) | low, index)
        nodes = weighted_draws(self.proposal, sobol_points(words, point_of(index, self.mirrored)))
        return with_mirror_images(nodes, factors, index, self.mirrored), seeds
