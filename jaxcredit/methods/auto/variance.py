"""`Auto` for the standard deviation: Var L = E[Var(L | Z) + (E[L | Z] - E L)²]."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.losses.base import Economy
from jaxcredit.measures.queries import Point
from jaxcredit.methods.auto.adjoint import pull_draws
from jaxcredit.methods.auto.base import SobolEstimator
from jaxcredit.methods.auto.budget import REPLICATES, ROUND, draw_cost
from jaxcredit.methods.auto.cumulants import BATCH, SmallRows
from jaxcredit.methods.auto.report import AutoReport
from jaxcredit.methods.auto.sector_table import TABLE_ERROR
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.numerics.errors import deviations_of
from jaxcredit.numerics.sobol import scrambles
from jaxcredit.proposals.guesses import square_deviation, variance_proposal
from jaxcredit.proposals.mixture import Mixture
from jaxcredit.runtime.stage import hot_method, staged_method
from jaxcredit.runtime.tracing import pytree
from jaxcredit.solve.contract import Pullback, Round, TailEstimate


class VariancePlan(NamedTuple):
    """Batches `start` to `stop` of each replicate, and the sums over those before."""

    threshold: Array
    mixture: Mixture
    scrambles: Array
    start: Array
    stop: Array
    sums: tuple[Array, SmallRows]


@pytree
class IntegratedVariance(SobolEstimator):
    """Averages the conditional second moment over factor draws, which double as needed."""

    @staged_method
    def adapt(self, book: SortedBook, query: Any, key: Array) -> VariancePlan:
        words = scrambles(key, REPLICATES + 1, book.problem.factors.dimension)
        mixture = variance_proposal(book.problem, words[-1])
        sums = jnp.zeros(REPLICATES), SmallRows.empty(book.problem)
        batches = jnp.array(0), query.active.astype(int)
        return VariancePlan(query.argument, mixture, words, *batches, sums)

    def evaluate(self, book: SortedBook, query: Any, plan: VariancePlan) -> tuple[Array, SmallRows]:
        problem, (sums, rest) = book.problem, plan.sums
        rest = SmallRows.of(problem, jnp.array(0), book.rows, reuse=(plan.start > 0, rest))

        def add_batch(i: Array, sums: Array) -> Array:
            batch, r = jnp.divmod(i, REPLICATES)
            index = batch * BATCH + jnp.arange(BATCH)
            nodes = plan.mixture.nodes(problem.factors, plan.scrambles[r], index)
            economy, weights = nodes.states(problem.factors)
            squares = square_deviation(problem, *rest.at(problem, economy, BATCH)[:2])
            return sums.at[r].add(weights @ squares)

        batches = plan.start * REPLICATES, plan.stop * REPLICATES
        return problem.loans.machine.share_out(*batches, add_batch, sums), rest

    def read(self, book: SortedBook, query: Any, plan: Any, evaluation: Any) -> TailEstimate:
        (sums, rest), none = evaluation, jnp.zeros(())
        variances = ratio(sums, 1.0 * plan.stop * BATCH)
        point = Point(plan.threshold, none, variances.mean(), none)
        value, deviations = query.value(point), query.weights(point)[1] * deviations_of(variances)
        bias = jnp.where(rest.tabulated, TABLE_ERROR * value, 0.0)
        choices = 0, 0, 0, book.rows, rest.tabulated, 0, bias * book.currency
        report = AutoReport(plan.stop * ROUND, plan.mixture.shifts, *choices)
        state, tolerance = (plan, rest, deviations), self.budget.rtol * value
        return TailEstimate(point, jnp.linalg.norm(deviations), state, report, bias, tolerance)

    def refine(self, book: SortedBook, query: Any, last: Round, threshold: Any) -> tuple[Any, Any]:
        plan, evaluation, estimate = last
        noise = ratio(estimate.noise, query.value(estimate.point))
        cost = draw_cost(book.problem, evaluation[1], plan.mixture)
        more = self.budget.wants_more(noise, plan.stop, cost, jnp.array(True))
        return plan._replace(start=plan.stop, stop=2 * plan.stop, sums=evaluation), more

    @hot_method
    def pullback(
        self, book: SortedBook, query: Any, estimate: TailEstimate, *, exposures_only: bool
    ) -> Pullback:
        problem, (plan, rest, totals) = book.problem, estimate.state
        slope = query.weights(estimate.point)[1]

        # The variance is stationary in the mean about which it is taken, so that stays fixed.
        def integrand(
            _: Any, economy: Economy, weights: Array, cumulants: Array, totals: Any
        ) -> Any:
            by_moments = slope * jnp.stack([2 * (cumulants[0] - plan.threshold) * weights, weights])
            by_cumulants = jnp.zeros_like(cumulants).at[:2].set(by_moments)
            return (
                totals,
                by_cumulants,
                slope * square_deviation(problem, cumulants[0], cumulants[1]),
            )

        draws = plan.mixture, plan.scrambles, plan.stop
        pulled = pull_draws(problem, rest, *draws, integrand, exposures_only)
        return Pullback(*pulled, jnp.append(totals, 0.0))
