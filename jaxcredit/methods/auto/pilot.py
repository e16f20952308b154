"""How `Auto` adapts: pilot runs find where the threshold lies, and which draws matter for it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.measures.queries import Query
from jaxcredit.methods.auto import gains, lattice_bias
from jaxcredit.methods.auto.budget import DEFAULT_RTOL, PILOT_DRAWS
from jaxcredit.methods.auto.draws import SobolDraws
from jaxcredit.methods.auto.inversion import Filter
from jaxcredit.methods.auto.layout import BAND, REPLICATES, SHORT_BOOK
from jaxcredit.methods.auto.plan import Plan, Support
from jaxcredit.methods.auto.row_sample import SAMPLED_FROM, RowSample
from jaxcredit.methods.auto.sector_table import has_table, too_steep
from jaxcredit.methods.auto.sweep import Sweep, TransformSums, add_draws
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose, ratio
from jaxcredit.proposals.guesses import first_guess
from jaxcredit.proposals.mean_shift import conditional_moments, representative_rows
from jaxcredit.proposals.mixture import Mixture
from jaxcredit.runtime.control import branch, repeat
from jaxcredit.runtime.stage import hot_stage, stage

# How the proposal weighs the tail, the stop-loss and the density at the threshold. Sobol points are
# needed where the integrand changes, more than where it is large.
_FOR_MEANS, _FOR_PROBABILITIES, _FOR_LEVELS = (1.0, 1.0, 1.0), (0.25, 0.0, 1.0), (0.5, 0.5, 1.0)
# A quantile below or above a pilot's window moves the next pilot's threshold by these factors.
_BELOW_WINDOW, _ABOVE_WINDOW = 0.25, 3.0
# A root this near the window's upper end, in thresholds, is taken to lie beyond it.
_WINDOW_MARGIN = 0.02
# The threshold has settled once a pilot moves it by a factor within this range.
_SETTLED = 0.6, 1.5
# The proposal has settled once it is fitted to this many effective draws, or after so many pilots.
_EFFECTIVE_DRAWS, _ENOUGH_PILOTS = 100, 3
# By factors of 3 or 4, so many pilots cross eleven orders of magnitude.
_MOST_PILOTS = 24
# What filtering leaves of the bulk of the law is below this, and must not steer the proposal.
_RIPPLE = 1e-10
# With gains, the first unit is so many conditional standard deviations. Pilots widen it.
_FIRST_WIDTH = 8.0
# A pilot has failed if its leak is above this part of its tail.
_FAILED_LEAK = 0.1
# The sharp filter moves a pilot's quantile by up to so many units. With gains, the smooth filter's
# integrand counts so many times as much as the sharp one's.
_BLUR, _SMOOTH_WEIGHT = 0.15, 3.0


def first_plan(book: SortedBook, query: Query, key: Array, expect: Any) -> Plan:
    """The plan with its first round of draws made. `expect` is shown its shapes first."""
    # For a kind of loss that takes long, optimising the search for shifts pays.
    begin = _begin if book.problem.loans.marginal.relative_time == 1 else _hot_begin
    plan, sample = begin(book, query, key)
    add_draws.expect(book, plan.sample, plan.sweep, plan.sums)
    expect(plan)
    _after_pilot.expect(book, query, sample, plan)

    def run(state: tuple[Plan, Any]) -> tuple[Plan, Array]:
        plan = state[0]
        plan = plan._replace(sums=add_draws(book, plan.sample, plan.sweep, plan.sums))
        done = plan._replace(sweep=plan.sweep._replace(start=plan.sweep.stop))
        going = plan.sweep.is_pilot
        return branch(going, lambda: _after_pilot(book, query, sample, plan), lambda: done), going

    start: tuple[Plan, Any] = plan, np.array(True)
    return repeat(lambda state: state[1], run, start)[0]


def _first_pilot(book: SortedBook, query: Query, key: Array) -> tuple[Plan, Problem]:
    """Also returns a small weighted sample of the book."""
    support, sample = Support.of(book), representative_rows(book.problem)
    loss = jnp.maximum(support.edge(query), support.least(query))
    loss = loss if query.extent is None else query.argument
    mixture, unit = first_guess(book, sample, query, loss, joint=sample.factors.dimension > 1)
    origin = None
    if query.extent is not None:
        origin, unit = gains.window_at(
            query.extent, support.step, unit, _first_unit(sample, mixture)
        )
    draws = SobolDraws.of(book.problem, mixture, key)
    size, zero, (sampled, rows) = jnp.array(float(BAND)), jnp.array(0), _row_sample(book, mixture)
    stop = np.array([0, 0, PILOT_DRAWS // REPLICATES]) * query.active
    sweep = Sweep(draws, unit, size, zero, 0 * stop, stop, sampled, query.active, origin)
    filter_, bias = Filter(size, jnp.array(True), support.step), jnp.zeros(lattice_bias.FREQUENCIES)
    return Plan(
        sweep, TransformSums.empty(book), rows, filter_, support, bias, zero, jnp.ones(3)
    ), sample


def _first_unit(sample: Problem, mixture: Mixture) -> Array:
    """With gains: one that holds the conditional law at the main shift, and most single gains."""
    main, loans = jnp.argmax(mixture.share), sample.loans
    z = mixture.direction[main] * mixture.location[main]
    std = jnp.sqrt(conditional_moments(sample, z[None])[1][0])
    return jnp.maximum(_FIRST_WIDTH * std, -jnp.min(loans.loss * loans.severity_range[0]) / 2)


def _row_sample(book: SortedBook, mixture: Mixture) -> tuple[Array, RowSample | None]:
    """Whether coarse draws are to take a sample of the rows, and that sample."""
    problem, loans = book.problem, book.problem.loans
    if len(loans.loss) <= SHORT_BOOK:
        return jnp.array(False), None
    steep = too_steep(loans) & (jnp.arange(len(loans.loss)) >= book.leading) & ~loans.is_padding
    pays = (book.rows >= SAMPLED_FROM) & (steep.any() | (not has_table(problem)))
    main = jnp.argmax(mixture.share)
    z = mixture.direction[main] * mixture.location[main]
    return pays, lax.cond(pays, lambda: RowSample.of(problem, z), lambda: RowSample.empty(loans))


_begin, _hot_begin = stage(_first_pilot), hot_stage(_first_pilot)


@stage
def _after_pilot(book: SortedBook, query: Query, sample: Problem, plan: Plan) -> Plan:
    """The plan for another pilot, or else for the first round."""
    sweep, pilots = plan.sweep, plan.restarts + 1
    mixture, place, effective, tail = _refit(query.seen_from(sweep.origin), plan)
    near = (place > _SETTLED[0] * sweep.unit) & (place < _SETTLED[1] * sweep.unit)
    threshold, widening = place, jnp.ones(())
    if (leak := plan.sums.leak(sweep)) is not None and sweep.origin is not None:
        widening = gains.widening(leak, tail, DEFAULT_RTOL)
        failed = ~(leak <= _FAILED_LEAK * tail) & (widening > 1)
        kept = sweep.draws.proposal, plan.threshold
        mixture, threshold = choose(failed, kept, (mixture, sweep.origin + place))
        threshold, near = (
            jnp.where(query.at_level, threshold, plan.threshold),
            near & (widening == 1),
        )
    fitted = (effective > _EFFECTIVE_DRAWS) | (pilots >= _ENOUGH_PILOTS)
    settled = near & fitted | (pilots >= _MOST_PILOTS)
    origin, unit = plan.window(query, threshold, widening)
    mixture = choose(settled, mixture, mixture.on_trial())
    sweep = sweep._replace(draws=sweep.draws._replace(proposal=mixture), unit=unit, origin=origin)
    first = plan._replace(sweep=sweep).anew(book, query, origin, unit, sweep.size)
    bias = lattice_bias.by_frequency(sample, mixture, first.sweep.unit, plan.support.step)
    sweep, restarts = choose(settled, (first.sweep, 0), (sweep, pilots))
    return first._replace(sweep=sweep, lattice_bias=bias, restarts=restarts)


def _refit(query: Query, plan: Plan) -> tuple[Mixture, Array, Array, Array]:
    """From a pilot: a better proposal and threshold, the effective draws, and the tail."""
    draws, unit = plan.sums.recent, plan.sweep.unit
    smallest, edge = plan.support.least(query), plan.support.edge(query)
    by_draw = draws.spectra._replace(transform=draws.spectra.transform.swapaxes(1, 2))
    draws = draws._replace(spectra=by_draw)
    nodes, weights, spectra = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:PILOT_DRAWS], draws
    )
    pooled = jax.tree.map(lambda x: (weights / len(weights)).astype(x.dtype) @ x, spectra)
    emphasis = jnp.where(query.uses_stop_loss, jnp.array(_FOR_MEANS), jnp.array(_FOR_PROBABILITIES))
    emphasis = jnp.where(query.at_level, jnp.array(_FOR_LEVELS), emphasis)
    signed = plan.sweep.origin is not None

    def read(sharp: bool, window: tuple[Any, Any]) -> tuple[Array, Array, Array]:
        """The quantile, each draw's part in the integrand, and the tail."""
        series = _pilot_filter(sharp).series(BAND)
        root = series.curve(pooled).roots(1 - query.argument[None], window)[0][0]
        local = series.at(spectra, jnp.where(query.at_level, root, edge / unit))
        parts = jnp.maximum(jnp.stack(local[:3]).real - _RIPPLE, 0.0) * weights[None]
        return root, ratio(emphasis, parts.sum(axis=1)) @ parts, parts[0].mean()

    least = jnp.array(gains.LOWEST_READING) if signed else smallest / unit / 2
    low, high = _pilot_filter(True).window(least)
    root, mass, tail = read(True, (low, high))
    move = jnp.where(root >= high - _WINDOW_MARGIN, _ABOVE_WINDOW, root)
    move = jnp.where(root <= low, _BELOW_WINDOW, move)
    if signed:
        # A window that is wide for its gains blurs a thin tail. The smooth filter does not.
        near = jnp.maximum(root - _BLUR, low), jnp.minimum(root + _BLUR, high)
        closer, own, _ = read(False, near)
        move, mass = jnp.where(move == root, closer, move), mass + _SMOOTH_WEIGHT * own
    onward = jnp.where(query.at_level, jnp.maximum(unit * move, smallest), unit)
    effective = ratio(mass.sum() ** 2, jnp.sum(mass**2))
    tail = jnp.where(query.at_level, 1 - query.argument, tail)
    return plan.sweep.draws.proposal.refit(nodes.normals, mass), onward, effective, tail


def _pilot_filter(sharp: bool) -> Filter:
    return Filter(jnp.array(float(BAND)), jnp.array(sharp), jnp.array(0.0))
