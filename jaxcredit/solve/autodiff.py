"""Connects a method's own gradient to JAX.

Methods adapt in loops and may sample defaults, so autodiff through them would be refused or
silently wrong. Each supplies the gradient of its estimate instead. Derivatives of that gradient
are refused.
"""

import enum
import functools
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.queries import Gradient, Method, Queries, Query, Solution
from jaxcredit.models.base import Problem
from jaxcredit.numerics.blocks import is_float
from jaxcredit.runtime.stage import stage


class Wanted(enum.Enum):
    """What is asked of a method beside its solution."""

    GRADIENT = enum.auto()
    EXPOSURE_GRADIENT = enum.auto()
    SHARES = enum.auto()


@jax.custom_jvp
def solve(problem: Problem, queries: Queries, method: Method, key: Array) -> Solution:
    """The method's solution. Only its `value` has a derivative."""
    return method._solve(problem, queries, key)


@functools.partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    moves, query_moves = tangents[:2]
    others = moves._replace(loans=moves.loans._replace(loss=None))
    everything = any(map(_moves, jax.tree.leaves(others)))
    wanted = Wanted.GRADIENT if everything else Wanted.EXPOSURE_GRADIENT
    solution, gradient = solve_with_gradient(*primals, wanted)

    active = primals[1].active
    change = jnp.zeros_like(solution.value)
    for slope, move in zip(jax.tree.leaves(gradient.problem), jax.tree.leaves(moves), strict=True):
        if _moves(move):
            change += _along(slope, move, active)
    if isinstance(query_moves, Query) and _moves(query_moves.argument):
        change += jnp.where(active, solution.slope, 0.0) * query_moves.argument
    if isinstance(query_moves, Shortfall):
        for slope, move in zip(solution.slope.T, query_moves[:2], strict=True):
            if _moves(move):
                change += jnp.where(active, slope, 0.0) * move
    return solution, jax.tree.map(_no_change, solution)._replace(value=change)


@functools.partial(jax.custom_jvp, nondiff_argnums=(4,))
def solve_with_gradient(
    problem: Problem, queries: Queries, method: Method, key: Array, wanted: Wanted
) -> tuple[Solution, Gradient]:
    """The method's solution and its gradient, neither of which has a derivative."""
    solution = method._solve(problem, queries, key)
    if wanted is Wanted.SHARES:
        return method._allocate(problem, queries, key, solution)
    exposures_only = wanted is Wanted.EXPOSURE_GRADIENT
    return solution, method._differentiate(problem, queries, key, solution, exposures_only)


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
