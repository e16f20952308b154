"""Hessian-vector products, as central differences of a frozen evaluation's gradient.

With its plan fixed, that gradient is smooth to the last digits, so a small step is exact to about
1e-7. Each side finds its own quantile. That brings in the second term of the ES's Hessian,

    (S_θθ - T_θ T_θᵀ / density) / (1 - level),

and it serves every kind of loss with no more code than its first derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.methods.solve.allocation import differentiate_all
from jaxcredit.methods.solve.driver import Arranged, solve_all
from jaxcredit.models.base import Problem
from jaxcredit.numerics.blocks import is_float, ratio
from jaxcredit.runtime.control import for_each
from jaxcredit.runtime.stage import stage

# The largest relative move of any number. It balances truncation against rounding, in float64 and
# in float32.
_STEP = 1e-4, 1e-2


class Expansion(NamedTuple):
    """Where the Hessians are taken: each query, its frozen estimator, and whether it has one."""

    problem: Problem
    key: Array
    each: tuple[Any, Any, Array]


def coordinates(problem: Problem, exposures_only: bool) -> list[Any]:
    """The leaves that a Hessian is in: the losses, and then perhaps all other numbers."""
    others = [] if exposures_only else jax.tree.leaves(problem.with_loans(loss=None, counts=None))
    return [problem.loans.loss, *filter(is_float, others)]


def with_coordinates(problem: Problem, values: list[Any]) -> Problem:
    """The problem with those leaves replaced, or the losses alone."""
    if values[1:]:
        counts, others = problem.loans.counts, iter(values[1:])
        problem = problem.with_loans(loss=None, counts=None)
        problem = jax.tree.map(lambda x: next(others) if is_float(x) else x, problem)
        problem = problem.with_loans(counts=counts)
    return problem.with_loans(loss=values[0])


def hessian_products(vectors: list[Array], at: Expansion, *, exposures_only: bool) -> list[Array]:
    """Each query's Hessian times its vector: the `coordinates`, and last the level or loss."""
    items = vectors, at.each
    return for_each(_product, items, at.problem, at.key, exposures_only=exposures_only)


def _product(item: Any, problem: Problem, key: Array, *, exposures_only: bool) -> list[Array]:
    vector, (query, estimator, exists) = item
    step, sides = _sides(problem, query, vector)
    gradients = for_each(_gradient, sides, problem, query, estimator, key, only=exposures_only)
    return _difference(gradients, step, query.active, exists)


@stage
def _sides(problem: Problem, query: Any, vector: list[Array]) -> tuple[Array, list[Array]]:
    """The step, and the coordinates so far behind and ahead."""
    loans, x = problem.loans, query.argument
    point = [*coordinates(problem, len(vector) == 2), x]
    typical = ratio(loans.loss.sum(), jnp.sum(loans.loss > 0))
    scales = [loans.loss + typical, *(jnp.abs(x) + 1 for x in point[1:-1])]
    scales.append(jnp.where(query.at_level, jnp.minimum(x, 1 - x), jnp.abs(query.size(x))))
    moves = [jnp.max(ratio(jnp.abs(v), scale)) for v, scale in zip(vector, scales, strict=True)]
    step = ratio(_STEP[loans.machine.single], jnp.stack(moves).max())
    return step, [
        jnp.stack([x - step * v, x + step * v]) for x, v in zip(point, vector, strict=True)
    ]


def _gradient(
    point: list[Array], problem: Problem, query: Any, estimator: Any, key: Array, *, only: bool
) -> list[Array]:
    query = query._replace(argument=point[-1])
    arranged = Arranged.of(estimator, with_coordinates(problem, point[:-1]), query)
    solution = solve_all(estimator, arranged, key)
    gradient = differentiate_all(estimator, arranged, solution, only)
    return [*coordinates(gradient.problem, only), solution.slope]


@stage
def _difference(gradients: list[Array], step: Array, active: Array, exists: Array) -> list[Array]:
    factor = jnp.where(exists, ratio(0.5, step), jnp.nan)
    return [jnp.where(active, (x[1] - x[0]) * factor, 0.0) for x in gradients]
