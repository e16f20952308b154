"""The `Auto` method."""

import dataclasses
import math

from jax import Array

from jaxcredit.book.checks import RTOL, as_scalar, whole_number
from jaxcredit.measures.queries import Gradient, Method, Query, Solution, Spread
from jaxcredit.methods.auto.budget import ROUND, Budget
from jaxcredit.methods.auto.cumulants import BATCH, BLOCK
from jaxcredit.methods.auto.spread import differentiate_spread, solve_spread
from jaxcredit.methods.auto.tail import solve_tail
from jaxcredit.methods.auto.tail_gradient import differentiate_tail
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook, sort_book, unsort_gradients
from jaxcredit.runtime.control import for_each
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.tracing import settings_pytree


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default method: it adapts to the book, and works until the error is below `rtol`.

    It averages the loss's conditional Laplace transform over Sobol factor draws, shifted toward
    each cause of loss, and inverts it. `Estimate.method` tells what it chose.

    Args:
        rtol: The largest standard error to accept, as a fraction of the measure.
        max_evaluations: The most factor draws behind one number. By default, as many as take
            about a minute of one core.
    """

    rtol: float | Array = 0.002
    max_evaluations: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "rtol", as_scalar(RTOL, self.rtol))
        if self.max_evaluations is not None:
            as_scalar(whole_number("max_evaluations", ROUND), self.max_evaluations)

    def _footprint(self, problem: Problem) -> Footprint:
        # Replicates of the gradient; then spectra, the sectors' tables and the search for shifts.
        dimension = problem.factors.dimension
        fixed = 700 * len(problem.loans.loss) + 2e7 + 2e5 * dimension + 300 * dimension**2
        return Footprint(fixed, 300 * problem.loans.marginal.relative_time, BLOCK * BATCH)

    def _solve(self, problem: Problem, queries: Query | Spread, key: Array) -> Solution:
        book, order = _sorted(problem)
        most = self.max_evaluations
        budget = Budget(self.rtol, math.inf if most is None else 1.0 * most)
        solve = solve_spread if isinstance(queries, Spread) else solve_tail
        return for_each(solve, queries, book, budget, key)._replace(common=(book, order))

    def _differentiate(
        self,
        problem: Problem,
        queries: Query | Spread,
        key: Array,
        solution: Solution,
        exposures_only: bool,
    ) -> Gradient:
        book, order = solution.common
        adjoint = differentiate_spread if isinstance(queries, Spread) else differentiate_tail
        solved = queries, solution.state
        gradients = for_each(adjoint, solved, book, exposures_only=exposures_only)
        return unsort_gradients(gradients, order)


def _sorted(problem: Problem) -> tuple[SortedBook, Array]:
    """Loops stop at the last real row, so padding is cheap, and similar books compile once."""
    rows = len(problem.loans.loss)
    step = max(8 * BLOCK, min(2 ** (rows - 1).bit_length(), 16384))
    return sort_book(problem, length=-(-rows // step) * step)
