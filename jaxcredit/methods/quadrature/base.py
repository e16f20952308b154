"""What the methods with a conditional law and an integrator share."""

import abc
import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.integrators.base import WIDTH, Integrator
from jaxcredit.integrators.boxes import Subdividing
from jaxcredit.integrators.gauss_legendre import GaussLegendre
from jaxcredit.integrators.sampled import Sobol
from jaxcredit.laws.base import Law
from jaxcredit.laws.generating import GROUP
from jaxcredit.laws.moments import SquareLaw
from jaxcredit.laws.saddlepoint_shares import Shares
from jaxcredit.measures.estimate import Status
from jaxcredit.measures.queries import Gradient, Kind, Method, Query, Solution, Spread
from jaxcredit.methods.quadrature.box_solver import solve_on_boxes
from jaxcredit.methods.quadrature.gradient import Allocation, differentiate
from jaxcredit.methods.quadrature.solver import solve
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook, sort_book, unsort_gradients
from jaxcredit.runtime.control import for_each
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import stage

# Up to this many rows, a product rule in two dimensions is still quick.
_FEW_ROWS = 32


@dataclasses.dataclass(frozen=True)
class Integrated(Method):
    """A conditional law under an integrator."""

    integrator: Integrator | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.integrator, Integrator | None):
            raise ValueError(
                f"integrator is {self.integrator!r}: give one such as GaussLegendre() or Sobol()"
            )

    @abc.abstractmethod
    def _tail_law(self) -> Law:
        """The law for every measure but the standard deviation."""

    def _law(self, queries: Query | Spread) -> Law:
        return SquareLaw(granular=False) if isinstance(queries, Spread) else self._tail_law()

    def _formula(self) -> Shares | None:
        """The named formula for contributions, if they are not the gradient's."""
        return None

    def _integrator_for(self, problem: Problem, queries: Query | Spread) -> Integrator:
        return self._chosen(problem.factors.dimension, len(problem.loans.loss), Sobol())

    def _chosen(self, dimension: int, rows: int, sampled: Integrator) -> Integrator:
        if self.integrator is None:
            return GaussLegendre() if dimension <= 1 + (rows <= _FEW_ROWS) else sampled
        self.integrator._check(dimension)
        return self.integrator

    def _words(self, problem: Problem, queries: Query | Spread, integrator: Integrator) -> str:
        return f"{type(self).__name__}: {{nodes:,}} {type(integrator).__name__} nodes"

    def _footprint(self, problem: Problem) -> Footprint:
        """A block has all rows and a fixed number of nodes, so there is nothing to choose."""
        law, nodes = self._tail_law(), WIDTH
        if isinstance(self.integrator, Subdividing):
            self.integrator._check(axes := max(problem.factors.dimension - law.lines, 1))
            nodes = max(len(self.integrator._rule(axes).weights) + 18, 64)
        per_cell = law.bytes_per_cell * problem.loans.marginal.relative_memory
        return Footprint(len(problem.loans.loss) * (nodes * per_cell + 1000.0) + 3e7)

    def _solve(self, problem: Problem, queries: Query | Spread, key: Array) -> Solution:
        integrator = self._integrator_for(problem, queries)
        law, words = self._law(queries), self._words(problem, queries, integrator)
        book = self._sorted(problem)[0]
        solver = solve_on_boxes if isinstance(integrator, Subdividing) else solve
        solution = for_each(solver, queries, book, integrator, key, law=law, words=words)
        if isinstance(queries, Spread) or len(queries.active) == 1:
            return solution
        value, status = _never_rising(queries, *solution[:3])
        return solution._replace(value=value, status=status)

    def _differentiate(
        self,
        problem: Problem,
        queries: Query | Spread,
        key: Array,
        solution: Solution,
        exposures_only: bool,
    ) -> Gradient:
        allocation, order = self._revisit(problem, queries, solution, exposures_only, None)
        gradient = unsort_gradients(allocation.gradient, order)
        if problem.loans.counts is not None:
            return gradient
        loans = gradient.problem.loans._replace(counts=None)
        return gradient._replace(problem=gradient.problem._replace(loans=loans))

    def _allocate(
        self, problem: Problem, queries: Query | Spread, key: Array, solution: Solution
    ) -> tuple[Solution, Gradient]:
        formula = None if isinstance(queries, Spread) else self._formula()
        (gradient, shares, failed), order = self._revisit(problem, queries, solution, True, formula)
        loans = gradient.problem.loans._replace(loss=shares)
        gradient = gradient._replace(problem=gradient.problem._replace(loans=loans))
        status = _flagged(solution.status, failed)
        return solution._replace(status=status), unsort_gradients(gradient, order)

    def _revisit(
        self,
        problem: Problem,
        queries: Query | Spread,
        solution: Solution,
        exposures_only: bool,
        formula: Shares | None,
    ) -> tuple[Allocation, Array]:
        book, order = self._sorted(problem)
        settings = {"law": self._law(queries), "exposures_only": exposures_only, "formula": formula}
        return for_each(differentiate, (queries, solution.state), book, **settings), order

    def _sorted(self, problem: Problem) -> tuple[SortedBook, Array]:
        """Padded by at most an eighth, and with counts, so that similar books compile once.

        Under millions of nodes, a few rows of padding would cost more than compiling does.
        """
        rows = len(problem.loans.loss)
        tight = isinstance(self.integrator, Subdividing) and not self._tail_law().costly
        step = max(1 if tight else GROUP, 2 ** max(rows.bit_length() - 4, 0))
        return sort_book(problem, length=-(-rows // step) * step, counted=True)


@stage
def _flagged(status: Array, failed: Array) -> Array:
    return jnp.maximum(status, jnp.where(failed, int(Status.APPROXIMATION_FAILED), 0))


@stage
def _never_rising(queries: Query, value: Array, error: Array, status: Array) -> tuple[Array, Array]:
    """Level a vector of tail probabilities. Sound values bound the failed ones, and not back."""
    order = jnp.argsort(queries.argument)
    tail, active = value[order], queries.active[order]
    sound = active & (status[order] == int(Status.OK))
    raised = jnp.maximum(tail, lax.cummax(jnp.where(sound, tail, 0.0), reverse=True))
    level = lax.cummin(jnp.where(active, jnp.where(sound, tail, raised), 1.0))
    level = jnp.where(queries.kind <= int(Kind.TAIL_CURVE), value.at[order].set(level), value)
    moved = jnp.abs(level - value) > 5 * error + 1e-8 * value
    return level, _flagged(status, moved & (status == int(Status.OK)))
