"""How `Auto` adapts: pilot runs find where the threshold lies, and which draws matter for it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.measures.queries import Query
from jaxcredit.methods.auto import lattice_bias
from jaxcredit.methods.auto.budget import PILOT_DRAWS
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
from jaxcredit.numerics.sobol import scrambles
from jaxcredit.proposals.guesses import first_guess
from jaxcredit.proposals.mean_shift import representative_rows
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
    mixture, unit = first_guess(book, sample, query, loss)
    draws = SobolDraws(mixture, scrambles(key, REPLICATES + 1, book.problem.factors.dimension))
    size, zero, (sampled, rows) = jnp.array(float(BAND)), jnp.array(0), _row_sample(book, mixture)
    stop = np.array([0, 0, PILOT_DRAWS // REPLICATES]) * query.active
    sweep = Sweep(draws, unit, size, zero, 0 * stop, stop, sampled, query.active)
    filter_, bias = Filter(size, jnp.array(True), support.step), jnp.zeros(lattice_bias.FREQUENCIES)
    return Plan(
        sweep, TransformSums.empty(book), rows, filter_, support, bias, zero, jnp.ones(3)
    ), sample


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
    mixture, unit, effective = _refit(query, plan)
    near = (unit > _SETTLED[0] * sweep.unit) & (unit < _SETTLED[1] * sweep.unit)
    fitted = (effective > _EFFECTIVE_DRAWS) | (pilots >= _ENOUGH_PILOTS)
    settled = near & fitted | (pilots >= _MOST_PILOTS)
    sweep = sweep._replace(draws=sweep.draws._replace(mixture=mixture), unit=unit)
    first = plan._replace(sweep=sweep).anew(book, unit, sweep.size)
    bias = lattice_bias.by_frequency(sample, mixture, first.threshold, plan.support.step)
    sweep, restarts = choose(settled, (first.sweep, 0), (sweep, pilots))
    return first._replace(sweep=sweep, lattice_bias=bias, restarts=restarts)


def _refit(query: Query, plan: Plan) -> tuple[Mixture, Array, Array]:
    """From a pilot's draws: a better proposal and threshold, and the effective number of draws."""
    draws, unit = plan.sums.recent, plan.threshold
    smallest, edge = plan.support.least(query), plan.support.edge(query)
    by_draw = draws.spectra._replace(transform=draws.spectra.transform.swapaxes(1, 2))
    draws = draws._replace(spectra=by_draw)
    nodes, weights, spectra = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:PILOT_DRAWS], draws
    )
    filter_ = Filter(jnp.array(float(BAND)), jnp.array(True), jnp.array(0.0))
    series, (low, high) = filter_.series(BAND), filter_.window(smallest / unit / 2)
    pooled = jax.tree.map(lambda x: (weights / len(weights)).astype(x.dtype) @ x, spectra)
    root = series.curve(pooled).roots(1 - query.argument[None], (low, high))[0][0]
    move = jnp.where(root >= high - _WINDOW_MARGIN, _ABOVE_WINDOW, root)
    onward = jnp.maximum(unit * jnp.where(root <= low, _BELOW_WINDOW, move), smallest)

    local = series.at(spectra, jnp.where(query.at_level, root, edge / unit))
    parts = jnp.maximum(jnp.stack(local[:3]).real - _RIPPLE, 0.0) * weights[None]
    emphasis = jnp.where(query.uses_stop_loss, jnp.array(_FOR_MEANS), jnp.array(_FOR_PROBABILITIES))
    emphasis = jnp.where(query.at_level, jnp.array(_FOR_LEVELS), emphasis)
    mass = ratio(emphasis, parts.sum(axis=1)) @ parts
    effective = ratio(mass.sum() ** 2, jnp.sum(mass**2))
    return (
        plan.sweep.draws.mixture.refit(nodes, mass),
        jnp.where(query.at_level, onward, unit),
        effective,
    )
