"""Plain scenarios: draw the factors, then every default."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.models.base import Problem

# Scenarios are dealt to this many groups, whose spread gives the error of contributions.
GROUPS = 16


class Block(NamedTuple):
    """Default probabilities and numbers of defaults, rows by scenarios; and the losses."""

    probability: Array
    defaults: Array
    loss: Array


def block_size(problem: Problem) -> int:
    """Scenarios in one block: about what fits in a processor's cache."""
    return GROUPS * min(max(2**13 // len(problem.loans.loss), 1), 256)


def simulate(problem: Problem, key: Array, index: Array) -> Block:
    """The block with this index. Only `probability` has a derivative."""
    loans = problem.loans
    factor_key, default_key = jax.random.split(jax.random.fold_in(key, index))
    p = loans.obligors.probability(problem.factors.draw(factor_key, block_size(problem)))
    fixed = jnp.where(loans.pd[:, None] > 0, jax.lax.stop_gradient(p), 0.0)
    if loans.counts is None:
        defaults = (jax.random.uniform(default_key, p.shape) < fixed).astype(float)
    else:
        defaults = jax.random.binomial(default_key, loans.counts[:, None], fixed)
    return Block(p, defaults, jax.lax.stop_gradient(loans.loss) @ defaults)
