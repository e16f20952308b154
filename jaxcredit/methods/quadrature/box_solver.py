"""From a query to a solution on boxes. A quantile is first located on small meshes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.integrators.boxes import Subdividing
from jaxcredit.laws.base import Law
from jaxcredit.measures.queries import Kind, Query, Solution, Spread
from jaxcredit.methods.quadrature.search import Guess
from jaxcredit.methods.quadrature.solver import Solved, as_tail_query, finish, first_guess
from jaxcredit.methods.quadrature.subdivision import Goal, Layout, lay_out, subdivide
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.proposals.guesses import main_direction, quantile_along
from jaxcredit.runtime.control import repeat
from jaxcredit.runtime.stage import hot_stage, stage

_MOST_PILOTS = 6
_PILOT_BUDGET, _PILOT_RTOL = 5000, 0.05


class _Round(NamedTuple):
    """The next mesh: its threshold, goal and key; and whether it is a pilot."""

    x: Array
    goal: Goal
    key: Array
    pilots: Array
    is_pilot: Array


def solve_on_boxes(
    query: Query | Spread,
    book: SortedBook,
    integrator: Subdividing,
    key: Array,
    *,
    law: Law,
    words: str,
) -> Solution:
    """Answer one query."""
    layout, goal = lay_out(integrator, book, law)

    def attempt(round_: _Round) -> Solution:
        guess = _adapt(book, query, round_, law=law, layout=layout)
        return finish(book, query, guess, law=law, words=words, adapts=True)

    def pilot(round_: _Round) -> _Round:
        return _next(book, query, goal, round_, attempt(round_).state._replace(guess=None))

    return attempt(repeat(lambda round_: round_.is_pilot, pilot, _first(book, query, goal, key)))


@hot_stage
def _adapt(
    book: SortedBook, asked: Query | Spread, round_: _Round, *, law: Law, layout: Layout
) -> Guess:
    query = as_tail_query(book, asked)
    mesh = subdivide(book, query, round_.x, round_.goal, round_.key, law, layout)
    return first_guess(book, query, mesh, round_.x)


@stage
def _first(book: SortedBook, asked: Query | Spread, goal: Goal, key: Array) -> _Round:
    query, problem = as_tail_query(book, asked), book.problem
    x = quantile_along(problem, main_direction(problem), query, 1.0)
    x = jnp.where(query.at_level, jnp.minimum(x, 0.9 * problem.loans.largest_loss), x)
    # A tail mean is a ratio of two integrals.
    share = jnp.where(query.asks(Kind.TAIL_MEAN), 0.5, 1.0)
    is_pilot = query.at_level & query.active
    return _Round(x, _goal(goal, is_pilot, share), key, jnp.array(0), is_pilot)


@stage
def _next(
    book: SortedBook, asked: Query | Spread, goal: Goal, last: _Round, found: Solved
) -> _Round:
    query, point = as_tail_query(book, asked), found.point
    moved = jnp.abs(point.threshold - last.x)
    near = (moved * point.density < 0.4 * point.tail) & (moved <= 0.2 * last.x)
    is_pilot = ~near & (last.pilots + 1 < _MOST_PILOTS)
    # Where the tail is flat, a quantile needs it to more than its own tolerance.
    steepness = ratio(point.threshold * point.density, point.tail)
    share = jnp.where(query.asks(Kind.VALUE_AT_RISK), jnp.clip(0.8 * steepness, 0.1, 2.0), 1.0)
    key = jax.random.fold_in(last.key, 1)
    return _Round(point.threshold, _goal(goal, is_pilot, share), key, last.pilots + 1, is_pilot)


def _goal(goal: Goal, is_pilot: Array, share: Array) -> Goal:
    small = jnp.minimum(goal.budget, jnp.maximum(goal.budget // 10, _PILOT_BUDGET))
    return goal._replace(
        budget=jnp.where(is_pilot, small, goal.budget),
        target=jnp.where(is_pilot, jnp.maximum(goal.target, _PILOT_RTOL), goal.target * share),
    )
