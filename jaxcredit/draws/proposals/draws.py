"""Numbered draws from a proposal, by scrambled Sobol points."""

import jax.numpy as jnp
from jax import Array

from jaxcredit.draws.proposals.contract import Nodes, Proposal, weighted_draws
from jaxcredit.models.base import Problem
from jaxcredit.models.factors import Factors
from jaxcredit.numerics.sobol import sobol_points

# The draws of a pilot sample.
PILOT_DRAWS = 1024
# The blocks in which a pilot sample is evaluated, to bound the memory.
PILOT_BLOCKS = 32
# A book whose rows' slopes in the factors are all below this is as good as independent.
_INDEPENDENT = 1e-3


def needs_mirroring(problem: Problem) -> Array:
    """Whether draws must come in pairs that cancel the loadings' first-order effect.

    That is what makes the derivative in `rho` right in a book whose `rho` is 0.
    """
    return jnp.all(problem.loans.response.steepness < _INDEPENDENT)


def point_of(index: Array, mirrored: Array) -> Array:
    """The number of the uniform point that each draw is made from."""
    return jnp.where(mirrored, index >> 1, index)


def with_mirror_images(nodes: Nodes, factors: Factors, index: Array, mirrored: Array) -> Nodes:
    """If `mirrored`, with the second draw of each pair turned round."""
    flip = (mirrored & (index & 1 == 1))[:, None]
    return nodes._replace(normals=jnp.where(flip, factors.mirror(nodes.normals), nodes.normals))


def pilot_sample(proposal: Proposal, scramble: Array) -> Nodes:
    """Draws for a `refit`."""
    return weighted_draws(proposal, sobol_points(scramble, jnp.arange(PILOT_DRAWS)))
