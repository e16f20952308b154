"""Quadrature on the meshes of `GaussLegendre`, `Random` and `Sobol`."""

from typing import Any

import numpy as np
from jax import Array

from jaxcredit.draws.integrators.base import MeshIntegrator, OnePoint
from jaxcredit.draws.proposals.guesses import main_direction, quantile_along
from jaxcredit.measures.queries import Query
from jaxcredit.methods.laws.moments import PilotLaw
from jaxcredit.methods.quadrature.estimator import MeshPlan, Quadrature
from jaxcredit.methods.solve.driver import solve_from
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.runtime.stage import hot_stage
from jaxcredit.runtime.tracing import pytree


@pytree
class MeshQuadrature(Quadrature):
    """The integrator makes its first mesh without the conditional law."""

    integrator: MeshIntegrator

    @property
    def _is_sample(self) -> bool:
        return not self.integrator._adapts

    def adapt(self, book: SortedBook, query: Query, key: Array) -> MeshPlan:
        plan = (_line_mesh if self.law.lines else _first_mesh)(book, query, self.integrator, key)
        # A sample's noise hides what a coarse lattice does. The other meshes are too accurate.
        coarsening: Any = np.array(self.law.most_coarsening if self._is_sample else 1)
        return plan._replace(resolution=plan.resolution._replace(coarsening=coarsening))


@hot_stage
def _first_mesh(book: SortedBook, query: Query, integrator: MeshIntegrator, key: Array) -> MeshPlan:
    """A mesh that can be refined is first refined on the cheap Poisson approximation."""
    plan = MeshPlan.first(book, query, *integrator._mesh_for(book, query, key))
    if not query.is_tail_measure or not integrator._adapts:
        return plan
    pilot = solve_from(MeshQuadrature(PilotLaw(), integrator), book, query, plan).estimate
    plan = MeshPlan.first(book, query, pilot.state.plan.mesh, pilot.point.threshold)
    return plan._replace(tail=pilot.point.tail)


@hot_stage
def _line_mesh(book: SortedBook, query: Query, integrator: MeshIntegrator, key: Array) -> MeshPlan:
    """The mesh across the lines along which the law integrates."""
    problem, across = book.problem, book.problem.factors.dimension - 1
    x = quantile_along(problem, main_direction(problem), query, 0.0)
    mesh = integrator._plain_mesh(across, key) if across else OnePoint()
    return MeshPlan.first(book, query, mesh, x)
