"""How `Auto` adapts: pilot runs find where the threshold lies, and which draws matter for it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.draws.proposals.contract import Proposal, refitted
from jaxcredit.draws.proposals.draws import PILOT_DRAWS
from jaxcredit.draws.proposals.guesses import first_guess
from jaxcredit.draws.proposals.mean_shift import (
    conditional_moments,
    representative_rows,
    stressed_loss,
)
from jaxcredit.draws.proposals.mixture import Mixture, centres
from jaxcredit.measures.queries import Query
from jaxcredit.methods.auto import gains, lattice_bias
from jaxcredit.methods.auto.arrangement import Routes
from jaxcredit.methods.auto.budget import DEFAULT_RTOL
from jaxcredit.methods.auto.draws import SobolDraws
from jaxcredit.methods.auto.inversion import Filter
from jaxcredit.methods.auto.layout import BAND, REPLICATES
from jaxcredit.methods.auto.lower_bound import LowerBound
from jaxcredit.methods.auto.plan import Plan
from jaxcredit.methods.auto.row_sample import RowSample
from jaxcredit.methods.auto.support import Support
from jaxcredit.methods.auto.sweep import PilotDraws, Sums, Sweep
from jaxcredit.methods.auto.transform import Transform
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose, ratio
from jaxcredit.runtime.stage import light_stage, stage

# How the proposal weighs the tail, the stop-loss and the density at the threshold: for a tail
# probability, for a mean beyond a loss, and at a level. Sobol points are needed where the integrand
# changes, more than where it is large.
_EMPHASIS = np.array([[0.25, 0.0, 1.0], [1.0, 1.0, 1.0], [0.5, 0.5, 1.0]])
# A quantile below a pilot's window multiplies the next pilot's threshold by this.
_BELOW_WINDOW = 0.25
# And one above the window by this.
_ABOVE_WINDOW = 3.0
# A root this near the window's upper end, in thresholds, is taken to lie beyond it.
_WINDOW_MARGIN = 0.02
# The threshold has settled once a pilot moves it by a factor within this range.
_SETTLED = 0.6, 1.5
# The proposal has settled once it is fitted to this many effective draws.
_EFFECTIVE_DRAWS = 100
# Or after so many pilots.
_ENOUGH_PILOTS = 3
# By factors of 3 or 4, so many pilots cross eleven orders of magnitude.
_MOST_PILOTS = 24
# What filtering leaves of the bulk of the law is below this, and must not steer the proposal.
_RIPPLE = 1e-10
# With gains, the first unit is so many conditional standard deviations. Pilots widen it.
_FIRST_WIDTH = 8.0
# A pilot has failed if its leak is above this part of its tail.
_FAILED_LEAK = 0.1
# The sharp filter moves a pilot's quantile by up to so many units.
_BLUR = 0.15
# With gains, the smooth filter's integrand counts so many times as much as the sharp one's.
_SMOOTH_WEIGHT = 3.0


def start(book: SortedBook, aim: Query, key: Array, given: Proposal | None) -> Plan:
    """The plan for a first pilot. A `given` proposal takes the place of the search for shifts."""
    # For a kind of loss that takes long, optimising the search pays.
    is_quick = book.problem.loans.marginal.relative_time == 1
    return (_quick_start if is_quick else _light_start)(book, aim, key, given)


def _start(book: SortedBook, aim: Query, key: Array, given: Proposal | None) -> Plan:
    problem, routes = book.problem, Routes.of(book)
    support, few_rows = Support.of(book), representative_rows(problem)
    unit = aim.argument
    if aim.extent is None:
        unit = jnp.maximum(support.edge(aim), support.least(aim))
    if (proposal := given) is None:
        proposal, unit = first_guess(book, few_rows, aim, unit, joint=routes.joint)
    main_shift = centres(proposal, problem.factors.dimension)[1][0]
    if given is not None:
        stressed = stressed_loss(few_rows, main_shift[None])[0]
        least = support.smallest if aim.extent is None else -jnp.inf
        unit = jnp.where(aim.at_level, jnp.maximum(stressed, least), unit)
    origin = None
    if aim.extent is not None:
        wanted = _first_unit(few_rows, main_shift)
        origin, unit = gains.window_at(aim.extent, support.step, unit, wanted)

    sample = None
    if routes.sampled is not False:
        sample = lax.cond(
            routes.sampled,
            lambda: RowSample.of(problem, main_shift),
            lambda: RowSample.empty(problem.loans),
        )
    return Plan(
        aim=aim,
        draws=SobolDraws.of(problem, proposal, key),
        sweep=_pilot_sweep(book, origin, unit, aim.active),
        sums=Sums.empty(book),
        filter=_pilot_filter(True),
        support=support,
        sample=sample,
        few_rows=few_rows,
        lattice_bias=jnp.zeros(lattice_bias.FREQUENCIES),
        bound=LowerBound.empty(book),
        restarts=jnp.array(0),
        evaluations=jnp.array(0),
        is_partial=aim.active,
    )


_quick_start, _light_start = stage(_start), light_stage(_start)


def _first_unit(few_rows: Problem, z: Array) -> Array:
    """With gains: one that holds the conditional law at the normals z, and most single gains."""
    loans, variance = few_rows.loans, conditional_moments(few_rows, z[None])[1][0]
    largest_gain = -jnp.min(loans.loss * loans.severity_range[0])
    return jnp.maximum(_FIRST_WIDTH * jnp.sqrt(variance), largest_gain / 2)


def _pilot_sweep(book: SortedBook, origin: Array | None, unit: Array, active: Array) -> Sweep:
    size, stop = jnp.array(float(BAND)), np.array([0, 0, PILOT_DRAWS // REPLICATES]) * active
    exact = Transform.exact_rows(book, unit, size)
    return Sweep(origin, unit, size, jnp.array(0), exact, 0 * stop, stop, jnp.ones(3), active)


def _pilot_filter(sharp: bool) -> Filter:
    return Filter(jnp.array(float(BAND)), jnp.array(sharp), jnp.array(0.0))


@stage
def after_pilot(book: SortedBook, plan: Plan, recent: PilotDraws) -> Plan:
    """The plan for another pilot, or else for the first round."""
    aim, sweep, pilots = plan.aim, plan.sweep, plan.restarts + 1
    seen = _read_pilot(plan, recent)
    proposal, threshold, widening = seen.proposal, seen.unit, jnp.ones(())
    near = (seen.unit > _SETTLED[0] * sweep.unit) & (seen.unit < _SETTLED[1] * sweep.unit)
    if (leak := plan.sums.spectra.leak) is not None and sweep.origin is not None:
        widening = gains.widening(leak, seen.tail, DEFAULT_RTOL)
        failed = ~(leak <= _FAILED_LEAK * seen.tail) & (widening > 1)
        proposal = choose(failed, plan.draws.proposal, proposal)
        threshold = jnp.where(aim.at_level & ~failed, sweep.origin + seen.unit, plan.threshold)
        near &= widening == 1
    fitted = (seen.effective_draws > _EFFECTIVE_DRAWS) | (pilots >= _ENOUGH_PILOTS)
    settled = near & fitted | (pilots >= _MOST_PILOTS)
    if isinstance(proposal, Mixture):
        proposal = choose(settled, proposal, proposal.on_trial())

    window = plan.window(aim, threshold, widening)
    first = plan.anew(book, aim, *window, sweep.size)

    def foreseen() -> tuple[Array, LowerBound | None]:
        """What the book alone says about the errors of the rounds to come."""
        unit, step = first.sweep.unit, plan.support.step
        bias = lattice_bias.by_frequency(plan.few_rows, proposal, unit, step)
        return bias, plan.bound and LowerBound.near(book, unit)

    bias, bound = lax.cond(settled, foreseen, lambda: (plan.lattice_bias, plan.bound))
    return first._replace(
        draws=plan.draws._replace(proposal=proposal),
        sweep=choose(settled, first.sweep, _pilot_sweep(book, *window, sweep.is_pilot)),
        lattice_bias=bias,
        bound=bound,
        restarts=jnp.where(settled, 0, pilots),
        is_partial=jnp.array(True),
    )


class _Findings(NamedTuple):
    """A better proposal and unit; Kish's number of the draws behind them; and the tail."""

    proposal: Proposal
    unit: Array
    effective_draws: Array
    tail: Array


def _read_pilot(plan: Plan, recent: PilotDraws) -> _Findings:
    query, unit = plan.aim.seen_from(plan.sweep.origin), plan.sweep.unit
    smallest, edge = plan.support.least(query), plan.support.edge(query)
    by_draw = recent.spectra._replace(transform=recent.spectra.transform.swapaxes(1, 2))
    normals, weights, spectra = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:PILOT_DRAWS], recent._replace(spectra=by_draw)
    )
    pooled = jax.tree.map(lambda x: (weights / len(weights)).astype(x.dtype) @ x, spectra)
    emphasis = jnp.asarray(_EMPHASIS)[jnp.where(query.at_level, 2, query.uses_stop_loss)]

    def read(sharp: bool, window: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """The quantile, each draw's part in the integrand, and the tail."""
        series = _pilot_filter(sharp).series(BAND)
        root = series.curve(pooled).roots(1 - query.argument[None], window)[0][0]
        local = series.at(spectra, jnp.where(query.at_level, root, edge / unit))
        parts = jnp.maximum(jnp.stack(local[:3]).real - _RIPPLE, 0.0) * weights[None]
        return root, ratio(emphasis, parts.sum(axis=1)) @ parts, parts[0].mean()

    signed = plan.sweep.origin is not None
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
    return _Findings(
        proposal=refitted(plan.draws.proposal, normals, mass),
        unit=jnp.where(query.at_level, jnp.maximum(unit * move, smallest), unit),
        effective_draws=ratio(mass.sum() ** 2, jnp.sum(mass**2)),
        tail=jnp.where(query.at_level, 1 - query.argument, tail),
    )
