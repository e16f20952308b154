"""Shortfall risk from any estimator's stop-losses E[(L - x)⁺].

The stop-loss curve fixes the law of L. It is computed at a few thresholds, the knots, and
interpolated between them by `curve.py`. Each round adds a knot where interpolation errs most.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.queries import Kind, Query
from jaxcredit.measures.status import Status, unless
from jaxcredit.methods.shortfall_risk.curve import Interpolated, Knots, LossRange, interpolated_risk
from jaxcredit.methods.solve.autodiff import solve, solve_with_gradient
from jaxcredit.methods.solve.contract import Estimator, Pullback, Round, TailEstimate
from jaxcredit.methods.solve.driver import Solution
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import add, choose, ratio, scaled, take, zeros_like
from jaxcredit.numerics.variates import key_from, words_of
from jaxcredit.runtime.control import repeat
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import hot_stage, stage, staged_method
from jaxcredit.runtime.tracing import pytree

# A failed approximation at a knot counts if the knot carries this part of the expected penalty.
_MATERIAL_SHARE = 0.05
# The gradient leaves out the intervals that carry less than this part of it.
_NEGLIGIBLE_SHARE = 1e-7
# The error from atoms between knots is a cautious one, so it may take this part of the tolerance.
_ATOMS_SHARE = 0.5
# With gains, the first knot keeps so many standard deviations clear of an atom at the lowest loss.
_BELOW_THE_LOWEST = 1e-6


class KnotReport(NamedTuple):
    """The number of stop-losses, and the inner estimator's report on the last."""

    knots: Any
    inner: Any

    def describe(self) -> str:
        if not self.knots:
            return "closed form"
        return f"{self.knots} stop-losses, such as by {self.inner.describe()}"


class KnotPlan(NamedTuple):
    """The knots so far, and the query for the next. All are found with one key."""

    knots: Knots
    loss_range: LossRange
    query: Query
    key: Array

    @property
    def threshold(self) -> Array:
        return self.query.argument[0]


@pytree
class ByStopLosses(Estimator):
    """Shortfall risk by interpolation between the stop-losses that `inner` estimates.

    Attributes:
        inner: The estimator of one stop-loss.
        goal: Knots are added until the interpolation error is below this fraction of the value,
            plus the noise.
        rtol: A whole error above this fraction of the value shows in the status.
    """

    inner: Estimator
    goal: float | Array
    rtol: float | Array

    fused = False

    def footprint(self, problem: Problem) -> Footprint:
        return self.inner.footprint(problem)

    @staged_method
    def adapt(self, book: SortedBook, query: Any, key: Array) -> KnotPlan:
        """The knot at 0, where the stop-loss is E[L]. The next is near E[L | L > 0].

        With gains they are just below the lowest loss, and a standard deviation above the mean.
        """
        loans, book = book.problem.loans, SortedBook.in_file_order(book.problem)
        step, total = book.lattice_step * book.currency, loans.largest_loss
        loss_range = LossRange(step, book.currency, jnp.where(loans.is_bounded, total, jnp.inf))
        mean = loans.expected_losses.sum()
        any_loss = jnp.minimum(loans.number @ (loans.pd * loans.at_risk), 1.0)
        first = jnp.minimum(ratio(mean, any_loss), loss_range.total / 2)
        start = jnp.zeros(())
        if (extent := query.extent) is not None:
            start = extent.lowest - _BELOW_THE_LOWEST * extent.std
            start = jnp.where(step > 0, jnp.floor(ratio(start, step)) * step, start)
            first, any_loss = jnp.minimum(mean + extent.std, (mean + total) / 2), jnp.ones(())
        first = jnp.where(step > 0, jnp.ceil(ratio(first, step)) * step, first)
        knots = Knots.empty().with_one_more(start, mean - start, any_loss, 0.0, 0.0, 0)
        onward = _stop_loss_at(first, query.active, extent)
        return KnotPlan(knots, loss_range, onward, words_of(key))

    def evaluate(self, book: SortedBook, query: Shortfall, plan: KnotPlan) -> Any:
        """The knots with one more, the shortfall risk on them, and the new knot's report."""
        found = solve(book.problem, plan.query, self.inner, key_from(plan.key))
        return _with_knot(query, plan, found._replace(estimate=found.estimate.point))

    def read(self, book: SortedBook, query: Any, plan: KnotPlan, evaluation: Any) -> TailEstimate:
        knots, curve, report = evaluation
        point, status = query.at_root(curve.root)
        part = jnp.where(knots.stop_loss > 0, jnp.abs(curve.by_knot) * knots.stop_loss, 0.0)
        material = part > _MATERIAL_SHARE * part.sum()
        failed = (knots.status == int(Status.APPROXIMATION_FAILED)) & material
        return TailEstimate(
            point,
            # All knots share one key, so their errors may well add up.
            noise=jnp.sum(jnp.where(knots.error > 0, jnp.abs(curve.by_knot) * knots.error, 0.0)),
            state=(curve, plan.key),
            report=KnotReport(query.active * (jnp.sum(knots.loss < jnp.inf) - 1), report),
            bias=jnp.linalg.norm(jnp.hypot(curve.interpolation_error, curve.atom_error)),
            tolerance=self.rtol * query.tolerance_scale(point, knots.stop_loss[0]),
            status=jnp.maximum(status, unless(Status.APPROXIMATION_FAILED, ~failed.any())),
            slope=curve.root.slopes,
        )

    def refine(self, book: SortedBook, query: Any, last: Round, threshold: Any) -> tuple[Any, Any]:
        plan, (knots, curve, _), estimate = last
        allowed = self.goal / self.rtol * estimate.tolerance + estimate.noise
        # Atoms have an allowance of their own, and are scaled to that of the interpolation.
        atoms = curve.atom_error * ratio(
            allowed, _ATOMS_SHARE * estimate.tolerance + estimate.noise
        )
        errors = jnp.nan_to_num(jnp.hypot(curve.interpolation_error, atoms), nan=jnp.inf)
        errors = jnp.where(jnp.isnan(curve.split), 0.0, errors)
        more = (jnp.linalg.norm(errors) > allowed) & (knots.loss[-1] == jnp.inf)
        onward = _stop_loss_at(curve.split[jnp.argmax(errors)], more, query.extent)
        return plan._replace(knots=knots, query=onward), more & (curve.root.no_root == 0)

    def pullback(
        self, book: SortedBook, query: Any, estimate: TailEstimate, *, exposures_only: bool
    ) -> Pullback:
        """A weighted sum of the gradients of one stop-loss inside each interval.

        The knots themselves would not do, since on a lattice the gradient jumps there.
        """
        problem, (curve, key) = book.problem, estimate.state

        def turn(total: _Sum) -> _Sum:
            arguments = problem, total.next, self.inner, self.inner, key_from(key), exposures_only
            found, gradient = solve_with_gradient(*arguments)
            return _add(total, curve, found.value, gradient.problem, query.extent)

        first = _begin_sum(problem, query.active, curve, query.extent)
        if exposures_only:
            first = first._replace(gradient=first.gradient.losses_only())
        return Pullback(repeat(lambda total: total.running, turn, first).gradient)


def _stop_loss_at(loss: Array, active: Array, extent: Any) -> Query:
    no, extent = jnp.zeros(1, bool), jax.tree.map(lambda x: x[None], extent)
    return Query(jnp.full(1, int(Kind.STOP_LOSS)), loss[None], no, no, active[None], extent)


@hot_stage
def _with_knot(
    query: Shortfall, plan: KnotPlan, found: Solution
) -> tuple[Knots, Interpolated, Any]:
    found = take(found, 0)
    value, tail = choose(found.value > 0, (found.value, jnp.maximum(-found.slope, 0.0)), (0.0, 0.0))
    # The point is in the inner estimator's units.
    density = found.estimate.density * ratio(abs(found.estimate.threshold), abs(plan.threshold))
    knot = plan.threshold, value, tail, density, found.error, found.status
    knots = plan.knots.with_one_more(*knot)
    return knots, interpolated_risk(query, knots, plan.loss_range), found.report


class _Sum(NamedTuple):
    """The gradient so far, the weights of the intervals left, and the query for the heaviest."""

    gradient: Problem
    parts: Array
    next: Query
    running: Array

    @classmethod
    def of(cls, gradient: Problem, parts: Array, curve: Interpolated, extent: Any) -> "_Sum":
        running = parts.max() > _NEGLIGIBLE_SHARE * curve.by_centre.sum()
        next_query = _stop_loss_at(curve.centre[jnp.argmax(parts)], running, extent)
        return cls(gradient, parts, next_query, running)


@stage
def _begin_sum(problem: Problem, active: Array, curve: Interpolated, extent: Any) -> _Sum:
    pull = jax.vjp(lambda problem: problem.loans.expected_losses.sum(), problem)[1]
    gradient = add(zeros_like(problem), pull(curve.by_mean)[0])
    return _Sum.of(gradient, jnp.where(active, curve.by_centre, 0.0), curve, extent)


@stage
def _add(
    total: _Sum, curve: Interpolated, stop_loss: Array, gradient: Problem, extent: Any
) -> _Sum:
    index = jnp.argmax(total.parts)
    term = scaled(take(gradient, 0), ratio(total.parts[index], stop_loss[0]))
    term = term.with_loans(counts=total.gradient.loans.counts)
    return _Sum.of(add(total.gradient, term), total.parts.at[index].set(0.0), curve, extent)
