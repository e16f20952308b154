"""Connects the driver's gradient to JAX.

Estimators adapt in loops and may sample defaults, so autodiff through them would be refused or
silently wrong. The gradient of the last evaluation takes its place. Derivatives of that gradient
are refused.
"""

import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcredit.models.base import Problem
from jaxcredit.numerics.blocks import is_float
from jaxcredit.runtime.stage import stage
from jaxcredit.solve.allocation import Gradient, differentiate_all
from jaxcredit.solve.contract import Estimator, before_a_pullback
from jaxcredit.solve.driver import Arranged, Solution, solve_all


@jax.custom_jvp
def solve(problem: Problem, queries: Any, estimator: Estimator, key: Array) -> Solution:
    """The answers to a vector of queries. Only their `value` has a derivative."""
    return solve_all(estimator, Arranged.of(estimator, problem, queries), key)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    moves, query_moves = tangents[0].with_loans(counts=None), tangents[1]
    exposures_only = not any(map(_moves, jax.tree.leaves(moves.with_loans(loss=None))))
    solution, gradient = solve_with_gradient(*primals[:3], *primals[2:], exposures_only)

    active, slopes = primals[1].active, gradient.problem.with_loans(counts=None)
    change = jnp.zeros_like(solution.value)
    for slope, move in zip(jax.tree.leaves(slopes), jax.tree.leaves(moves), strict=True):
        if _moves(move):
            change += _along(slope, move, active)
    for i, move in enumerate(query_moves.arguments):
        if _moves(move):
            change += jnp.where(active, solution.slope.reshape(len(active), -1)[:, i], 0.0) * move
    return solution, jax.tree.map(_no_change, solution)._replace(value=change)


@functools.partial(jax.custom_jvp, nondiff_argnums=(5,))
def solve_with_gradient(
    problem: Problem,
    queries: Any,
    estimator: Estimator,
    puller: Any,
    key: Array,
    exposures_only: bool,
) -> tuple[Solution, Gradient]:
    """The answers and their gradient, neither of which has a derivative.

    The gradient is the pullback of `puller`: the estimator itself, or one that differs in no more.
    """
    arranged = Arranged.of(estimator, problem, queries)
    with before_a_pullback(exposures_only):
        solution = solve_all(estimator, arranged, key)
    return solution, differentiate_all(puller, arranged, solution, exposures_only)


@solve_with_gradient.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "second derivatives of a risk measure, and so derivatives of contributions, are not "
        "available: take finite differences of the gradient with one key, or use stop_gradient"
    )


@stage
def _along(slope: Array, move: Array, active: Array) -> Array:
    return jnp.where(active[:, None], slope.reshape(len(active), -1), 0.0) @ move.reshape(-1)


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and is_float(tangent)


def _no_change(x: Array) -> Any:
    return np.zeros(x.shape, x.dtype if is_float(x) else jax.dtypes.float0)
