"""`Auto` for the tail measures: more frequencies against bias, more nodes against noise.

Each turn of the one loop sweeps a range of nodes, then decides what to sweep next.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.estimate import Status
from jaxcredit.measures.queries import Kind, Query, Solution
from jaxcredit.methods.auto import pilot, roughness
from jaxcredit.methods.auto.budget import PILOT_BATCHES, REPLICATES, Budget, node_cost
from jaxcredit.methods.auto.cumulants import BATCH, Cumulants
from jaxcredit.methods.auto.inversion import Filter
from jaxcredit.methods.auto.job import Job, cost, finer
from jaxcredit.methods.auto.reading import Reading, Setting, read
from jaxcredit.methods.auto.report import AutoReport
from jaxcredit.methods.auto.sweep import Order, Tally, sweep
from jaxcredit.methods.auto.transform import BAND
from jaxcredit.methods.auto.units import excess
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose
from jaxcredit.numerics.sobol import scrambles
from jaxcredit.proposals.guesses import first_guess
from jaxcredit.proposals.mean_shift import representative_rows
from jaxcredit.runtime.control import branch, repeat
from jaxcredit.runtime.stage import hot_stage, stage

_MOST_PILOTS = 24
_MOST_RESTARTS = 16


class Progress(NamedTuple):
    """The next sweep, or the last one once `running` is false, and the latest reading.

    Attributes:
        restarts: How often the sums began anew in this phase.
        stairs: See `roughness.stair_heights`.
    """

    running: Array
    order: Order
    filter: Filter
    restarts: Array
    stairs: Array
    reading: Reading


class TailState(NamedTuple):
    """Enough to revisit the nodes that gave a solution."""

    order: Order
    filter: Filter
    reading: Reading
    rest: Cumulants
    scrambles: Array


def solve_tail(query: Query, book: SortedBook, budget: Budget, key: Array) -> Solution:
    """Answer one query."""
    begin = _begin if book.problem.loans.marginal.relative_time == 1 else _hot_begin
    job, progress, tally = begin(book, query, budget, key)
    sweep.expect(book, job.scrambles, progress.order, tally)
    for later in (_after_pilot, _after_round, _finish):
        later.expect(book, job, progress, tally)

    def turn(state: tuple[Progress, Tally]) -> tuple[Progress, Tally]:
        progress, order = state[0], state[0].order
        tally = sweep(book, job.scrambles, order, state[1])
        return branch(order.is_pilot, _after_pilot, _after_round, book, job, progress, tally), tally

    return _finish(book, job, *repeat(lambda state: state[0].running, turn, (progress, tally)))


def _beginning(
    book: SortedBook, query: Query, budget: Budget, key: Array
) -> tuple[Job, Progress, Tally]:
    query, smallest = query.in_units(book.currency), book.smallest_loss
    # A continuous severity has no least value, so even the smallest threshold is taken as it is.
    has_least = query.at_level | book.problem.loans.least_severity.any()
    smallest = jnp.where(has_least, smallest, jnp.clip(query.argument, 1e-30, smallest))
    job = Job(
        query,
        budget,
        scrambles(key, REPLICATES + 1, book.problem.factors.dimension),
        representative_rows(book.problem),
        book.lattice_step,
        smallest,
    )
    mixture, unit = first_guess(book, job.sample, job.query, jnp.maximum(job.edge, job.smallest))
    size, zero, yes = jnp.array(float(BAND)), jnp.array(0), jnp.array(True)
    order = Order(mixture, unit, size, zero, jnp.array(PILOT_BATCHES), yes)
    filter_ = Filter(size, yes, job.step)
    progress = Progress(
        query.active,
        order,
        filter_,
        zero,
        jnp.zeros(roughness.FREQUENCIES),
        Reading.blank(REPLICATES),
    )
    return job, progress, Tally.empty(book)


_begin, _hot_begin = stage(_beginning), hot_stage(_beginning)


@stage
def _after_pilot(book: SortedBook, job: Job, progress: Progress, tally: Tally) -> Progress:
    """Run another pilot, or begin in earnest."""
    order, pilots = progress.order, progress.restarts + 1
    mixture, unit, effective = pilot.refit(order, tally.recent, job.query, job.edge, job.smallest)
    near = (unit > 0.6 * order.unit) & (unit < 1.5 * order.unit)
    settled = near & ((effective > 100) | (pilots >= 3)) | (pilots >= _MOST_PILOTS)
    filter_ = job.filter_for(book, unit, order.size)
    size, stop = choose(settled, (filter_.size, REPLICATES), (order.size, order.stop))
    return progress._replace(
        order=Order(mixture, unit, size, order.start, stop, ~settled),
        filter=filter_,
        restarts=jnp.where(settled, 0, pilots),
        stairs=roughness.stair_heights(job.sample, mixture, unit, job.step),
    )


@stage
def _after_round(book: SortedBook, job: Job, progress: Progress, tally: Tally) -> Progress:
    """Read the measure. Then stop, double the nodes, or restart with another unit or filter."""
    order, filter_, unit = progress.order, progress.filter, progress.order.unit
    batches = order.stop // REPLICATES
    spectra = jax.tree.map(lambda x: x * (1 / (batches * BATCH)).astype(x.dtype), tally.sums)
    stairs = roughness.unresolved(progress.stairs, filter_.size)
    setting = Setting(
        filter_, job.edge / unit, job.smallest / unit / 2, excess(book.problem.loans, unit), stairs
    )
    reading = read(job.query.in_units(unit), spectra, setting)

    lost = job.off_centre(unit, filter_, reading.place)
    restart = lost | job.wants_finer(book, unit, filter_.size, reading)
    restart &= progress.restarts < _MOST_RESTARTS
    new_unit = jnp.where(lost, jnp.maximum(unit * reading.place, job.smallest), unit)
    # Ripples, or a gap in the law, can lead the smooth filter's root astray again and again.
    refine = ~lost | (progress.restarts > 0) & ~filter_.sharp
    refine &= job.budget.affords(1, cost(book, new_unit, finer(filter_.size)))
    new_filter = job.filter_for(
        book, new_unit, jnp.where(refine, finer(filter_.size), filter_.size)
    )

    work = cost(book, unit, filter_.size) + node_cost(
        book.problem, tally.rest, *order.mixture.direction.shape
    )
    among_atoms = job.query.asks(Kind.VALUE_AT_RISK) & (filter_.sharp | (filter_.step > 1e-4))
    noise = reading.noise / jnp.maximum(job.yardstick(reading), 1e-300)
    more = job.budget.wants_more(noise, batches, work, among_atoms)
    more &= (reading.noise > reading.bias / 3) & ~lost

    anew = order._replace(
        unit=new_unit, size=new_filter.size, start=jnp.array(0), stop=jnp.array(REPLICATES)
    )
    further = order._replace(start=order.stop, stop=jnp.where(more, 2, 1) * order.stop)
    order, filter_ = choose(restart, (anew, new_filter), (further, filter_))
    restarts = jnp.where(restart, progress.restarts + 1, progress.restarts)
    return Progress(restart | more, order, filter_, restarts, progress.stairs, reading)


@stage
def _finish(book: SortedBook, job: Job, progress: Progress, tally: Tally) -> Solution:
    order, filter_, reading = progress.order, progress.filter, progress.reading
    query, unit = job.query.in_units(order.unit), order.unit * book.currency
    error = jnp.hypot(reading.noise, reading.bias)
    # A quantile that never came into the window is not known at all.
    error = jnp.where(
        job.off_centre(order.unit, filter_, reading.place), jnp.maximum(error, 1), error
    )
    reached = error <= job.budget.rtol * job.yardstick(reading)
    status = jnp.where(reached, int(Status.OK), int(Status.TOLERANCE_NOT_REACHED))
    given = jnp.where(query.splits_mean, reading.point.tail, reading.point.density * 1e-3)
    undefined = ~query.at_level & (query.splits_mean | query.allocate) & (given < 1e-12)

    order = order._replace(stop=jnp.where(query.active, order.stop, 0))
    scale = query.value_unit(unit)
    report = AutoReport(
        draws=order.stop * BATCH,
        shifts=order.mixture.shifts,
        frequencies=filter_.size.astype(int),
        sharp=filter_.sharp,
        exact_rows=tally.rest.start,
        other_rows=book.rows - tally.rest.start,
        tabulated=tally.rest.tabulated,
        lattice_step=job.step * book.currency,
        bias=reading.bias * scale,
    )
    return Solution(
        value=reading.value * scale,
        error=error * scale,
        status=jnp.where(undefined, int(Status.UNDEFINED), status),
        slope=query.slope(reading.point) * scale / jnp.where(query.at_level, 1.0, unit),
        report=report,
        state=TailState(order, filter_, reading, tally.rest, job.scrambles),
    )
