"""What `Auto` and `Exact` stand for where the factors integrate out, as under CreditRisk+."""

from typing import Any, Self, cast

import jax.numpy as jnp
from jax import Array

from jaxcredit.draws.integrators.base import OnePoint
from jaxcredit.measures.queries import Query
from jaxcredit.measures.status import Status
from jaxcredit.methods.laws.mixed_poisson import MixedPoissonLaw
from jaxcredit.methods.quadrature.estimator import MeshPlan, Quadrature
from jaxcredit.methods.solve.contract import TailEstimate
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.special import normal_quantile
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import hot_method
from jaxcredit.runtime.tracing import pytree

# The default size of the transform. It holds a book's own lattice up to 65,536 steps.
DEFAULT_POINTS = 2**17
# Bytes for each row, for each row and sector, and for each sector and lattice point.
_ROW_BYTES, _ENTRY_BYTES, _POINT_BYTES = 2200.0, 50, 100
# The transforms that are held beside the sectors' own.
_SPARE_TRANSFORMS = 4


@pytree
class ClosedFormLattice(Quadrature):
    """The exact law, on a mesh of one point. An `rtol` decides the status, as under `Auto`."""

    rtol: Any

    @classmethod
    def of(cls, points: int, rtol: Any = None) -> Self:
        return cls(MixedPoissonLaw(points), rtol, description="the exact CreditRisk+ law")

    def footprint(self, problem: Problem, nodes: int = 1) -> Footprint:
        sectors, law = problem.factors.dimension, cast(MixedPoissonLaw, self.law)
        rows = len(problem.loans.loss) * (_ROW_BYTES + _ENTRY_BYTES * sectors)
        return Footprint(rows + _POINT_BYTES * (sectors + _SPARE_TRANSFORMS) * law.points)

    @hot_method
    def adapt(self, book: SortedBook, query: Any, key: Array) -> MeshPlan:
        score = jnp.maximum(normal_quantile(jnp.where(query.at_level, query.argument, 0.5)), 0.0)
        mean, variance = book.problem.loans.expected_losses.sum(), book.problem.closed_form.variance
        return MeshPlan.first(book, query, OnePoint(), mean + score * jnp.sqrt(variance))

    def read(self, book: SortedBook, query: Query, plan: MeshPlan, evaluation: Any) -> TailEstimate:
        found = super().read(book, query, plan, evaluation)
        if self.rtol is None:
            return found
        status = jnp.where(found.status == int(Status.LATTICE_TOO_COARSE), 0, found.status)
        tolerance = self.rtol * query.tolerance_scale(found.point) + 1e-300
        return found._replace(status=status, tolerance=tolerance)
