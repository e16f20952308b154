"""Where the law of a loss lies, if it can be negative and so 0 is no landmark."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.draws.proposals import mean_shift
from jaxcredit.measures.queries import Extent
from jaxcredit.models.base import Problem

# The nodes of a Gauss-Hermite rule. The outer ones lie at 3.75 standard deviations.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
# A loss that is certain gets this part of the largest row's as its standard deviation.
_LEAST_STD = 1e-6


def with_extent(problem: Problem, queries: Any) -> Any:
    """The vector of queries, each with the book's `Extent` if it has gains."""
    if not problem.loans.signed:
        return queries
    loans = lax.stop_gradient(problem.loans)
    parts = loans.lowest_loss, loans.expected_losses.sum(), rough_std(lax.stop_gradient(problem))
    return queries._replace(extent=Extent(*(jnp.full(len(queries.active), x) for x in parts)))


def rough_std(problem: Problem) -> Array:
    """The loss's standard deviation if the factors moved only along the slope of its mean.

    That leaves some variance out, so a tolerance that is a fraction of it errs on the safe side.
    """
    problem = mean_shift.at_most(problem)
    origin = jnp.zeros((1, problem.factors.dimension))
    slope = jax.grad(lambda z: mean_shift.conditional_moments(problem, z)[0][0])(origin)
    z, weights = mean_shift.unit(slope) * _NODES[:, None], _WEIGHTS / _WEIGHTS.sum()
    mean, variance = mean_shift.conditional_moments(problem, z)
    std = jnp.sqrt(weights @ (variance + (mean - weights @ mean) ** 2))
    return jnp.maximum(std, _LEAST_STD * problem.loans.loss.max())
