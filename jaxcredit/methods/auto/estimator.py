"""`Auto` for the tail measures: more frequencies against bias, and more draws against noise."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.queries import Kind, Query
from jaxcredit.methods.auto import lattice_bias
from jaxcredit.methods.auto.base import SobolEstimator
from jaxcredit.methods.auto.budget import REPLICATES, draw_cost, transform_cost
from jaxcredit.methods.auto.cumulants import BATCH
from jaxcredit.methods.auto.measure import InversionSetup, invert
from jaxcredit.methods.auto.pilot import first_plan
from jaxcredit.methods.auto.plan import Plan, is_biased, more_frequencies
from jaxcredit.methods.auto.pullback import Solved, pull_tail, spectral_gradient
from jaxcredit.methods.auto.report import AutoReport
from jaxcredit.methods.auto.sweep import TransformSums, add_draws
from jaxcredit.methods.auto.units import excess
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose, ratio
from jaxcredit.runtime.tracing import pytree
from jaxcredit.solve.contract import Pullback, Round, TailEstimate
from jaxcredit.solve.driver import expect_search
from jaxcredit.solve.quantile import QuantileStep

# A tail below this is rounding error, and so is a density, for each threshold, below the second.
_UNSEEN_TAIL, _UNSEEN_DENSITY = 1e-12, 1e-9
# On a lattice whose step is above this part of the threshold, a quantile lies among atoms.
_VISIBLE_STEP = 1e-4
# More draws are of no use once the bias is this many times the noise.
_BIAS_DOMINATES = 3.0


@pytree
class TransformInversion(SobolEstimator):
    """Averages the conditional Laplace transform over factor draws, and inverts the average."""

    fused = False
    most_moves = 16

    def adapt(self, book: SortedBook, query: Query, key: Array) -> Plan:
        expect = functools.partial(expect_search, self, book, query)
        return first_plan(book, query, self.budget, key, expect)

    def evaluate(self, book: SortedBook, query: Query, plan: Plan) -> TransformSums:
        return add_draws(book, plan.sweep, plan.sums)

    def read(self, book: SortedBook, query: Query, plan: Plan, evaluation: Any) -> TailEstimate:
        (step, smallest, edge), unit, rest = plan.support, plan.threshold, evaluation.rest
        draws = plan.sweep.stop // REPLICATES * BATCH
        spectra = jax.tree.map(lambda x: x * ratio(1.0, draws).astype(x.dtype), evaluation.spectra)
        cut_off = excess(book.problem.loans, unit)
        unseen = lattice_bias.unresolved(plan.lattice_bias, plan.filter.size)
        setup = InversionSetup(plan.filter, edge / unit, smallest / unit / 2, cut_off, unseen)
        found = invert(query.in_units(unit), spectra, setup)

        point, scale = found.point.times(unit), query.value_unit(unit)
        report = AutoReport(
            draws=draws * REPLICATES,
            shifts=plan.sweep.mixture.shifts,
            frequencies=plan.filter.size.astype(int),
            sharp=plan.filter.sharp,
            exact_rows=rest.start,
            other_rows=book.rows - rest.start,
            tabulated=rest.tabulated,
            lattice_step=step * book.currency,
            bias=found.bias * query.value_unit(unit * book.currency),
        )
        reached = ~query.at_level | plan.reaches(found.place)
        return TailEstimate(
            point,
            noise=found.noise * scale,
            state=Solved(plan.sweep, plan.filter, found, rest),
            report=report,
            bias=found.bias * scale,
            tolerance=self.budget.rtol * query.tolerance_scale(point),
            seen=(found.point.density >= _UNSEEN_DENSITY, point.tail >= _UNSEEN_TAIL),
            step=QuantileStep(reached, unit * (found.place - 1), found.place > 1),
        )

    def refine(self, book: SortedBook, query: Any, last: Round, threshold: Any) -> tuple[Any, Any]:
        """Double the draws; or begin anew at another threshold, or with more frequencies."""
        (plan, evaluation, estimate), budget = last, self.budget
        sweep, filter_, found = plan.sweep, plan.filter, estimate.state.found
        lost = query.at_level & ~plan.reaches(found.place)
        unit = jnp.maximum(threshold, plan.support.smallest)
        # Ripples, or a gap in the law, can lead the smooth filter's root astray again and again.
        astray = (plan.restarts > 0) & ~filter_.sharp
        size = more_frequencies(filter_.size)
        finer = jnp.where(lost, astray, is_biased(query, found, budget.rtol))
        finer &= (size > filter_.size) & budget.affords(1, transform_cost(book, unit, size))
        new_filter = plan.filter_for(book, budget, unit, jnp.where(finer, size, filter_.size))

        cost = transform_cost(book, sweep.unit, filter_.size)
        cost += draw_cost(book.problem, evaluation.rest, sweep.mixture)
        has_atoms = filter_.sharp | (filter_.step > _VISIBLE_STEP)
        among_atoms = query.asks(Kind.VALUE_AT_RISK) & has_atoms
        noise = found.noise / jnp.maximum(query.tolerance_scale(found.point), 1e-300)
        more = budget.wants_more(noise, sweep.stop // REPLICATES, cost, among_atoms)
        more &= (_BIAS_DOMINATES * found.noise > found.bias) & ~lost

        anew = sweep._replace(unit=unit, size=new_filter.size, start=0, stop=REPLICATES)
        further = sweep._replace(start=sweep.stop, stop=2 * sweep.stop)
        sweep, filter_ = choose(lost | finer, (anew, new_filter), (further, filter_))
        restarts = plan.restarts + (lost | finer)
        plan = plan._replace(sweep=sweep, sums=evaluation, filter=filter_, restarts=restarts)
        return plan, finer | more

    def pullback(
        self, book: SortedBook, query: Query, estimate: TailEstimate, *, exposures_only: bool
    ) -> Pullback:
        kernel, totals = spectral_gradient(query, estimate.state)
        pulled = pull_tail(book, query, estimate.state, kernel, exposures_only=exposures_only)
        return pulled._replace(total_deviations=totals)
