"""The method that `Auto` and `Exact` stand for under the mixed Poisson model."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcredit.integrators.base import Integrator, Mesh, Meshing, OnePoint
from jaxcredit.laws.base import Law
from jaxcredit.laws.mixed_poisson import MixedPoissonLaw
from jaxcredit.measures.estimate import Status
from jaxcredit.measures.queries import Kind, Queries, Query, Solution, Spread
from jaxcredit.methods.quadrature.base import Integrated
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.special import normal_quantile
from jaxcredit.proposals.mixture import Mixture
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import settings_pytree, static_field


@settings_pytree
@dataclasses.dataclass(frozen=True)
class _Averaged(Meshing):
    """The integrator for a law that has no factors left in it."""

    @property
    def _adapts(self) -> bool:
        return True

    def _toward(self, book: SortedBook, query: Query | Spread, key: Array) -> tuple[Mesh, Array]:
        assert isinstance(query, Query)
        score = jnp.maximum(normal_quantile(jnp.where(query.at_level, query.argument, 0.5)), 0.0)
        spread = jnp.sqrt(book.problem.closed_form.variance)
        return OnePoint(), book.problem.loans.expected_losses.sum() + score * spread

    def _plain(self, dimension: int, key: Array) -> Mesh:
        return OnePoint()

    def _around(self, mixture: Mixture, key: Array) -> Mesh:
        return OnePoint()


@settings_pytree
@dataclasses.dataclass(frozen=True)
class PoissonLattice(Integrated):
    """The exact law. With an `rtol`, that decides the status, as it does under `Auto`."""

    rtol: float | Array | None = None
    points: int = static_field(2**17)

    def _tail_law(self) -> Law:
        return MixedPoissonLaw(self.points)

    def _footprint(self, problem: Problem) -> Footprint:
        sectors = problem.factors.dimension + 4
        return Footprint(
            len(problem.loans.loss) * (2000.0 + 50 * sectors) + 100 * sectors * self.points
        )

    def _integrator_for(self, problem: Problem, queries: Query | Spread) -> Integrator:
        return _Averaged()

    def _words(self, problem: Problem, queries: Query | Spread, integrator: Integrator) -> str:
        return "the exact CreditRisk+ law"

    def _solve(self, problem: Problem, queries: Queries, key: Array) -> Solution:
        assert isinstance(queries, Query)
        solution = super()._solve(problem, queries, key)
        if self.rtol is None:
            return solution
        return solution._replace(status=_judged(queries, *solution[:4], self.rtol))


@stage
def _judged(
    queries: Query, value: Array, error: Array, status: Array, slope: Array, rtol: float | Array
) -> Array:
    sideways = jnp.where(queries.asks(Kind.TAIL_CURVE), -queries.argument * slope, 0.0)
    reached = error <= rtol * jnp.clip(sideways, value, 10 * value) + 1e-300
    own = jnp.where(reached, int(Status.OK), int(Status.TOLERANCE_NOT_REACHED))
    return jnp.where(status > int(Status.LATTICE_TOO_COARSE), status, own)
