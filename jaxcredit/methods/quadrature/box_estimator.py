"""Quadrature on adaptively halved boxes. A quantile is first located on small meshes."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.draws.integrators.boxes import Subdividing
from jaxcredit.draws.proposals.guesses import main_direction, quantile_along
from jaxcredit.measures.queries import Kind, Point, Query
from jaxcredit.methods.laws.base import Law
from jaxcredit.methods.laws.generating import GROUP
from jaxcredit.methods.quadrature.box_integrand import evaluations
from jaxcredit.methods.quadrature.estimator import MeshPlan, Quadrature
from jaxcredit.methods.quadrature.subdivision import COSTLY_BLOCK, Goal, Loop, loop_for, subdivide
from jaxcredit.methods.solve.driver import solve_from
from jaxcredit.models.base import Problem
from jaxcredit.models.padding import rounded_up
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.runtime.control import repeat
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import hot_stage, stage
from jaxcredit.runtime.tracing import pytree

# After this many small meshes, the full one is built wherever the quantile then seems to lie.
_MOST_PILOTS = 6
# A pilot gets a tenth of the budget, but at least so many evaluations, and works to this tolerance.
_PILOT_SHARE, _PILOT_BUDGET, _PILOT_RTOL = 10, 5000, 0.05
# A mesh will do for a quantile that lies within these parts of its tail and of its threshold.
_NEAR_TAIL, _NEAR_THRESHOLD = 0.4, 0.2
# The first threshold stays below this part of the largest loss, where the tail is not yet 0.
_BELOW_THE_TOP = 0.9
# A VaR's relative error is the tail's over the steepness x · density / tail. So the tail's target
# is the tolerance times the steepness, with a margin, and within bounds since a pilot estimated it.
_MARGIN, _STEEPNESS = 0.8, (0.1, 2.0)
# Each block that is summed side by side with others holds error sums of this size for every box.
_BOX_BYTES = 400


class _MeshSpec(NamedTuple):
    """The next mesh to build: its threshold x, the pilots so far, and whether it is one too."""

    x: Array
    goal: Goal
    key: Array
    pilots: Array
    is_pilot: Array


@pytree
class BoxQuadrature(Quadrature):
    """The mesh is made by halving boxes, on the conditional law itself."""

    loop: Loop = dataclasses.field(metadata={"static": True})
    goal: Goal

    @classmethod
    def of(cls, law: Law, integrator: Subdividing, problem: Problem, **more: Any) -> Self:
        rows = rounded_up(len(problem.loans.loss), GROUP if law.costly else 1)
        return cls(law, *loop_for(integrator, problem.factors.dimension, rows, law), **more)

    def footprint(self, problem: Problem, nodes: int = COSTLY_BLOCK) -> Footprint:
        found = super().footprint(problem, max(evaluations(self.loop.rule, self.law), nodes))
        return found._replace(per_block=found.fixed + _BOX_BYTES * self.loop.capacity)

    def arrange(self, problem: Problem, least_step: int = GROUP) -> tuple[SortedBook, Array]:
        # Under millions of cheap nodes, a few rows of padding would cost more than compiling does.
        return super().arrange(problem, least_step if self.law.costly else 1)

    def adapt(self, book: SortedBook, query: Query, key: Array) -> MeshPlan:
        def plan(spec: _MeshSpec) -> MeshPlan:
            return _subdivided(book, query, spec, law=self.law, loop=self.loop)

        def pilot(spec: _MeshSpec) -> _MeshSpec:
            found = solve_from(self, book, query, plan(spec)).estimate.point
            return _next(query, self.goal, spec, found)

        return plan(repeat(lambda x: x.is_pilot, pilot, _first(book, query, self.goal, key)))


@hot_stage
def _subdivided(
    book: SortedBook, query: Query, spec: _MeshSpec, *, law: Law, loop: Loop
) -> MeshPlan:
    mesh = subdivide(book, query, spec.x, spec.goal, spec.key, law, loop)
    return MeshPlan.first(book, query, mesh, spec.x)


@stage
def _first(book: SortedBook, query: Query, goal: Goal, key: Array) -> _MeshSpec:
    problem = book.problem
    x = quantile_along(problem, main_direction(problem), query, 1.0)
    x = jnp.where(query.at_level, jnp.minimum(x, _BELOW_THE_TOP * problem.loans.largest_loss), x)
    # A tail mean is a ratio of two integrals.
    share = jnp.where(query.asks(Kind.TAIL_MEAN), 0.5, 1.0)
    is_pilot = query.at_level & query.active
    return _MeshSpec(x, _goal(goal, is_pilot, share), key, jnp.array(0), is_pilot)


@stage
def _next(query: Query, goal: Goal, last: _MeshSpec, point: Point) -> _MeshSpec:
    moved = jnp.abs(point.threshold - last.x)
    near = moved * point.density < _NEAR_TAIL * point.tail
    near &= moved <= _NEAR_THRESHOLD * query.size(last.x)
    is_pilot = ~near & (last.pilots + 1 < _MOST_PILOTS)
    steepness = jnp.clip(
        _MARGIN * ratio(query.size(point.threshold) * point.density, point.tail), *_STEEPNESS
    )
    goal = _goal(goal, is_pilot, jnp.where(query.asks(Kind.VALUE_AT_RISK), steepness, 1.0))
    key = jax.random.fold_in(last.key, 1)
    return _MeshSpec(point.threshold, goal, key, last.pilots + 1, is_pilot)


def _goal(goal: Goal, is_pilot: Array, share: Array) -> Goal:
    small = jnp.minimum(goal.budget, jnp.maximum(goal.budget // _PILOT_SHARE, _PILOT_BUDGET))
    target = jnp.where(is_pilot, jnp.maximum(goal.target, _PILOT_RTOL), goal.target * share)
    return goal._replace(budget=jnp.where(is_pilot, small, goal.budget), target=target)
