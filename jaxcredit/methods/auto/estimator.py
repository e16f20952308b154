"""`Auto` for the tail measures: more frequencies against bias, and more draws against noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.measures.queries import Kind, Query
from jaxcredit.methods.auto import gains, lattice_bias
from jaxcredit.methods.auto.aims import shared_aims
from jaxcredit.methods.auto.arrangement import arranged
from jaxcredit.methods.auto.base import SobolEstimator
from jaxcredit.methods.auto.budget import CHEAP_WORK, WORK_AMONG_ATOMS
from jaxcredit.methods.auto.frozen import frozen_from
from jaxcredit.methods.auto.layout import REPLICATES
from jaxcredit.methods.auto.pilot import first_plan
from jaxcredit.methods.auto.plan import Plan, is_biased, more_frequencies
from jaxcredit.methods.auto.pullback import Solved, expect_pullback, pull_solved
from jaxcredit.methods.auto.reading import tail_estimate
from jaxcredit.methods.auto.sweep import FINE, TransformSums, add_draws
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose
from jaxcredit.runtime.stage import is_eager
from jaxcredit.runtime.tracing import pytree
from jaxcredit.solve.contract import Pullback, Round, TailEstimate, expected_pullback
from jaxcredit.solve.driver import expect_search

# On a lattice whose step is above this part of the threshold, a quantile lies among atoms.
_VISIBLE_STEP = 1e-4
# More draws are of no use once the bias is this many times the noise.
_BIAS_DOMINATES = 3.0
# A quantile is usually found within so many moves of the threshold.
_PLAIN_MOVES = 3
# A window that still leaks after so many new beginnings is left to show in the error.
_MOST_RESTARTS = 40


@pytree
class TransformInversion(SobolEstimator):
    """Averages the conditional Laplace transform over factor draws, and inverts the average."""

    fused, hands_on_plans = False, True
    most_moves = 16

    def arrange(self, problem: Problem) -> tuple[SortedBook, Array]:
        return arranged(problem)

    def aims(self, queries: Query) -> Query:
        return shared_aims(queries)

    def adapt(self, book: SortedBook, query: Query, key: Array) -> Plan:
        def expect(plan: Plan) -> None:
            if (exposures_only := expected_pullback()) is not None:
                expect_pullback(book, query, plan, exposures_only)
            expect_search(self, book, query, plan, plan.sums)

        return first_plan(book, query, key, expect)

    def evaluate(self, book: SortedBook, query: Query, plan: Plan) -> TransformSums:
        if is_eager(plan) and np.array_equal(plan.sweep.start, plan.sweep.stop):
            return plan.sums
        return add_draws(book, plan.sample, plan.sweep, plan.sums)

    def read(self, book: SortedBook, query: Query, plan: Plan, evaluation: Any) -> TailEstimate:
        sweep, rest, spectra = plan.sweep, evaluation.rest, (evaluation.spectra, evaluation.coarse)
        sizes = plan.sizes_to_pull(rest)
        parts = sweep.draws, sweep.unit, sweep.steps, sizes, plan.filter, rest.table
        state = Solved(*parts, None, sweep.origin)
        unseen = (
            lattice_bias.unresolved(plan.lattice_bias, plan.filter.size),
            evaluation.leak(sweep),
        )
        estimate = tail_estimate(book, query, self.budget, state, plan.support, *unseen, *spectra)
        draws = {
            "draws": sweep.stop.max() * REPLICATES,
            "fine_draws": sweep.stop[FINE] * REPLICATES,
        }
        return estimate._replace(report=estimate.report._replace(**draws))

    def refine(self, book: SortedBook, query: Any, last: Round, threshold: Any) -> tuple[Any, Any]:
        """Add draws; or begin anew at another threshold, or with more frequencies."""
        (plan, evaluation, estimate), budget = last, self.budget
        plan, filter_, found = plan._replace(sums=evaluation), plan.filter, estimate.state.found
        assert estimate.step is not None
        lost, scale = ~estimate.step.found, query.value_unit(plan.sweep.unit)
        if (leak := evaluation.leak(plan.sweep)) is None:
            threshold, widening = jnp.maximum(threshold, plan.support.smallest), jnp.ones(())
        else:
            widening = gains.widening(leak, found.point.tail, budget.rtol)
            widening = jnp.where(plan.restarts < _MOST_RESTARTS, widening, 1.0)
        # A window that leaks says nothing about the quantile's place.
        lost &= ~(leaky := widening > 1)
        window = plan.window(query, jnp.where(lost, threshold, plan.threshold), widening)
        # Ripples, or a gap in the law, can lead the smooth filter's root astray again and again.
        astray = (plan.restarts > 0) & ~filter_.sharp
        biased = is_biased(query, found, budget.rtol, estimate.tolerance / scale)
        size = more_frequencies(filter_.size)
        finer = jnp.where(leaky, False, jnp.where(lost, astray, biased)) & (size > filter_.size)
        anew = plan.anew(book, query, *window, jnp.where(finer, size, filter_.size))
        finer |= leaky
        # Where the tail is nearly flat, noise moves the quantile from window to window. So a search
        # that goes on keeps its number of draws, and then doubles it.
        draws = plan.sweep.stop.max() * jnp.where(plan.restarts >= _PLAIN_MOVES, 2, 1)
        surer = anew.with_draws(draws)
        keeps = lost & budget.affords(draws, _PLAIN_MOVES * surer.work.sum())
        anew = anew._replace(sweep=choose(keeps, surer.sweep, anew.sweep))
        finer &= lost | budget.affords(anew.sweep.stop.max(), anew.work.sum())

        has_atoms = filter_.sharp | (filter_.step > _VISIBLE_STEP)
        cheap = jnp.where(query.asks(Kind.VALUE_AT_RISK) & has_atoms, WORK_AMONG_ATOMS, CHEAP_WORK)
        # A curve has many points, and aims at no more than its tolerance in each.
        cheap = jnp.where(query.asks(Kind.TAIL_CURVE), 0.0, cheap)
        noise = budget.rtol * estimate.noise / jnp.maximum(estimate.tolerance, 1e-300)
        grows, work = plan.to_grow(found), plan.work
        draws = jnp.max(grows * plan.sweep.stop)
        factor = budget.growth(noise, draws, grows @ work, work.sum(), cheap)
        more = (factor > 1) & (_BIAS_DOMINATES * found.noise > found.bias) & ~lost

        further = plan.further(jnp.where(grows, factor, 1))
        names = "sweep", "filter", "costs"
        changes = {x: choose(lost | finer, getattr(anew, x), getattr(further, x)) for x in names}
        return plan._replace(**changes, restarts=plan.restarts + (lost | finer)), finer | more

    def pullback(
        self, book: SortedBook, query: Query, estimate: TailEstimate, *, exposures_only: bool
    ) -> Pullback:
        return pull_solved(book, query, estimate.state, exposures_only)

    def frozen(self, book: SortedBook, order: Any, query: Query, estimate: TailEstimate) -> Any:
        return frozen_from(self.budget, book, order, query, estimate.state)
