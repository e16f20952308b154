"""`Auto` for the tail measures: more frequencies against bias, more nodes against noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.auto import roughness
from jaxcredit.auto.book import SortedBook
from jaxcredit.auto.budget import BATCH, REPLICATES, ROUND, Budget, node_cost, spectrum_cost
from jaxcredit.auto.inversion import Filter, Spectrum
from jaxcredit.auto.pilot import run_pilot
from jaxcredit.auto.reading import Reading, Setting, read
from jaxcredit.auto.report import AutoReport
from jaxcredit.estimate import Status
from jaxcredit.integrators.mean_shift import representative_rows
from jaxcredit.integrators.mixture import Mixture
from jaxcredit.laws.transform import BAND, Transform, exact_rows, frequencies
from jaxcredit.method import Kind, Point, Query, Solution, ratio
from jaxcredit.numerics.blocks import Span
from jaxcredit.numerics.sobol import scrambles

MOST_FREQUENCIES = 128 * BAND
_SHARP_FROM = 32 * BAND
_MOST_ATTEMPTS = 16


class Attempt(NamedTuple):
    """One choice of unit and filter, and what came of it."""

    unit: Array
    filter: Filter
    batches: Array
    reading: Reading
    exact: Array
    tabulated: Array


class TailState(NamedTuple):
    """Enough to revisit the nodes of the last attempt."""

    mixture: Mixture
    attempt: Attempt


def solve_tail(book: SortedBook, query: Query, budget: Budget, key: Array) -> Solution:
    """Answer one query."""
    factors, step = book.problem.factors, book.lattice_step
    words = scrambles(key, REPLICATES + 1, factors.dimension)
    query = query_in(query, book.currency)
    edge = _clear_of_atoms(query, step, book.smallest_loss)
    sample = representative_rows(book.problem)
    mixture, unit = run_pilot(book, sample, query, edge, words[-1])
    stairs = roughness.stair_heights(sample, mixture, unit, step)
    solver = _Solver(book, query, budget, mixture, words[:-1], step, edge, stairs)
    attempt = solver.run(unit)

    reading, unit = attempt.reading, attempt.unit * book.currency
    scaled = query_in(query, attempt.unit)
    error = jnp.hypot(reading.noise, reading.bias)
    # A quantile that never came into the window is not known at all.
    error = jnp.where(solver.off_centre(attempt), jnp.maximum(error, 1.0), error)
    reached = error <= budget.rtol * _yardstick(scaled, reading)
    status = jnp.where(reached, int(Status.OK), int(Status.TOLERANCE_NOT_REACHED))
    given = jnp.where(query.splits_mean, reading.point.tail, reading.point.density * 1e-3)
    undefined = ~query.at_level & (query.splits_mean | query.allocate) & (given < 1e-12)
    report = AutoReport(
        draws=attempt.batches * ROUND,
        shifts=mixture.shifts,
        frequencies=attempt.filter.size.astype(int),
        sharp=attempt.filter.sharp,
        exact_rows=attempt.exact,
        other_rows=book.rows - attempt.exact,
        tabulated=attempt.tabulated,
        lattice_step=step * book.currency,
    )
    scale = value_unit(query, unit)
    return Solution(
        value=reading.value * scale,
        error=error * scale,
        status=jnp.where(undefined, int(Status.UNDEFINED), status),
        slope=scaled.slope(reading.point) * scale / jnp.where(query.at_level, 1.0, unit),
        report=report,
        state=TailState(mixture, attempt),
    )


def query_in(query: Query, unit: Array) -> Query:
    """The query with its loss, if it has one, divided by `unit`."""
    return query._replace(argument=query.argument / jnp.where(query.at_level, 1.0, unit))


def value_unit(query: Query, unit: Array) -> Array:
    """What turns the measure of a loss in `unit`s back into currency."""
    return query.select(probability=1.0, mean=unit, var=unit, es=unit)


def _yardstick(query: Query, reading: Reading) -> Array:
    """What `rtol` is a fraction of."""
    point = reading.point
    sideways = jnp.where(query.asks(Kind.TAIL_CURVE), point.threshold * point.density, 0.0)
    return jnp.maximum(reading.value, jnp.minimum(sideways, 10 * reading.value))


def _clear_of_atoms(query: Query, step: Array, smallest: Array) -> Array:
    """A point with the tail of the given loss, halfway between two points of any lattice."""
    steps = ratio(query.argument, step)
    below = jnp.where(
        query.inclusive, jnp.ceil(steps * (1 - 1e-11)) - 1, jnp.floor(steps * (1 + 1e-11))
    )
    edge = jnp.where(step > 0, (below + 0.5) * step, query.argument)
    return jnp.where(edge < smallest * (1 - 1e-11), smallest / 2, edge)


class _Solver(NamedTuple):
    """What stays fixed from one attempt to the next."""

    book: SortedBook
    query: Query
    budget: Budget
    mixture: Mixture
    scrambles: Array
    step: Array
    edge: Array
    stairs: Array

    def run(self, unit: Array) -> Attempt:
        def retry(
            state: tuple[Array, Array, Filter, Attempt],
        ) -> tuple[Array, Array, Filter, Attempt]:
            attempts, unit, filter_, _ = state
            attempt = self.attempt(unit, filter_)
            lost = self.off_centre(attempt)
            low, high = filter_.window(jnp.array(0.0))
            place = attempt.reading.place
            move = jnp.where(place <= low, 0.8 * low, jnp.where(place >= high, 1.2 * high, place))
            unit = jnp.where(lost, jnp.maximum(unit * move, self.book.smallest_loss), unit)
            # Ripples, or a gap in the law, can lead the smooth filter's root astray.
            finer = ~lost | (attempts >= 1) & ~filter_.sharp
            size = jnp.where(finer, _finer(filter_.size), filter_.size)
            attempts = jnp.where(lost | self.wants_finer(attempt), attempts + 1, _MOST_ATTEMPTS)
            return attempts, unit, self.filter_for(unit, size), attempt

        filter_ = self.filter_for(unit, jnp.array(float(BAND)))
        attempts = jnp.where(self.query.active, 0, _MOST_ATTEMPTS)
        start = attempts, unit, filter_, self.blank(unit, filter_)
        return lax.while_loop(lambda state: state[0] < _MOST_ATTEMPTS, retry, start)[3]

    def blank(self, unit: Array, filter_: Filter) -> Attempt:
        zero, zeros = jnp.zeros(()), jnp.zeros(REPLICATES)
        point = Point(zero, zero, zero, zero)
        reading = Reading(point, zero + 1, zero, zero, zero, zeros, zeros, zero, zero)
        return Attempt(unit, filter_, jnp.array(0), reading, jnp.array(0), jnp.array(False))

    def filter_for(self, unit: Array, size: Array) -> Filter:
        """The filter with at least `size` frequencies that suits the atoms known to be near."""
        steps = ratio(unit, self.step)
        coarse = (self.step > 0) & (size > 1.5 * steps)
        sharp = coarse | (size >= _SHARP_FROM) | (unit <= 2 * self.book.smallest_loss)
        # Telling lattice points apart takes a blur of a seventh of their step.
        needed = jnp.where(coarse, jnp.ceil(17 * steps / BAND) * BAND, 0.0)
        needed = jnp.minimum(needed, MOST_FREQUENCIES)
        needed = jnp.where(self.budget.affords(1, self.cost(unit, needed)), needed, 0.0)
        size = jnp.where(sharp, jnp.maximum(jnp.maximum(size, needed), 2 * BAND), size)
        return Filter(size, sharp, self.step / unit)

    def cost(self, unit: Array, size: Array) -> Array:
        loans = self.book.problem.loans
        exact = exact_rows(loans.loss / unit, size)
        pools = jnp.sum((loans.number != 1) & (jnp.arange(len(loans.loss)) < exact))
        return spectrum_cost(exact, pools, size)

    def off_centre(self, attempt: Attempt) -> Array:
        """Whether the quantile lies too far from the unit for the series to be trusted."""
        place, sharp = attempt.reading.place, attempt.filter.sharp
        low = (place < jnp.where(sharp, 0.5, 0.8)) & (attempt.unit > self.book.smallest_loss)
        return self.query.at_level & (low | (place > jnp.where(sharp, 1.5, 1.2)))

    def wants_finer(self, attempt: Attempt) -> Array:
        """Whether bias is a real part of the error, and more frequencies are to be had."""
        reading, size, rtol = attempt.reading, attempt.filter.size, self.budget.rtol
        tolerance = rtol * _yardstick(query_in(self.query, attempt.unit), reading)
        harmless = jnp.clip(0.7 * reading.noise, tolerance / 15, tolerance / 3)
        # The mean over the tail is forgiving of where the tail begins. Its contributions are not.
        biased = (reading.bias > harmless) | self.query.splits_mean & (reading.misplaced > 2 * rtol)
        affordable = self.budget.affords(1, self.cost(attempt.unit, _finer(size)))
        return biased & (size < MOST_FREQUENCIES) & affordable

    def attempt(self, unit: Array, filter_: Filter) -> Attempt:
        """Double the nodes until the noise is small enough, or the filter is shown to be wrong."""
        book, query = self.book, query_in(self.query, unit)
        transform = Transform.of(book.in_units(unit), book.rows, filter_.size)
        stairs = roughness.unresolved(self.stairs, filter_.size)
        setting = Setting(
            filter_, self.edge / unit, book.smallest_loss / unit / 2, book.excess(unit), stairs
        )
        dimension, components = self.mixture.direction.shape[::-1]
        cost = node_cost(transform.rest, dimension, components) + self.cost(unit, filter_.size)

        def double(state: tuple[Attempt, Spectrum, Array]) -> tuple[Attempt, Spectrum, Array]:
            attempt, sums, _ = state
            batches = jnp.maximum(2 * attempt.batches, 1)
            sums = self.add_batches(transform, filter_.size, attempt.batches, batches, sums)
            spectra = jax.tree.map(lambda x: x / (batches * BATCH).astype(x.dtype), sums)
            reading = read(query, spectra, setting)
            attempt = attempt._replace(batches=batches, reading=reading)
            among_atoms = query.asks(Kind.VALUE_AT_RISK) & (filter_.sharp | (filter_.step > 1e-4))
            noise = reading.noise / jnp.maximum(_yardstick(query, reading), 1e-300)
            more = self.budget.wants_more(noise, batches, cost, among_atoms)
            more &= (reading.noise > reading.bias / 3) & ~self.wants_finer(attempt)
            return attempt, sums, more & ~self.off_centre(attempt)

        blank = self.blank(unit, filter_)
        blank = blank._replace(exact=transform.exact, tabulated=transform.rest.tabulated)
        sums = Spectrum(jnp.zeros((REPLICATES, MOST_FREQUENCIES), complex), jnp.zeros(REPLICATES))
        return lax.while_loop(lambda state: state[2], double, (blank, sums, jnp.array(True)))[0]

    def add_batches(
        self, transform: Transform, size: Array, start: Array, stop: Array, sums: Spectrum
    ) -> Spectrum:
        """Add batches `start` to `stop` of every replicate to the weighted sums."""
        problem = transform.problem

        def add_batch(i: Array, sums: Spectrum) -> Spectrum:
            batch, replicate = jnp.divmod(i, REPLICATES)
            index = batch * BATCH + jnp.arange(BATCH)
            nodes = self.mixture.nodes(problem.factors, self.scrambles[replicate], index)
            economy, weights = nodes.states(problem.factors)
            cumulants = transform.rest.at(problem, economy, BATCH)

            def add_band(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                values, mean = transform.band(economy, cumulants, frequencies(k + np.arange(BAND)))
                term = lax.complex((1 - values.real) @ weights, -values.imag @ weights)
                before = lax.dynamic_slice(carry[0], (replicate, k), (1, BAND))
                return lax.dynamic_update_slice(carry[0], before + term[None], (replicate, k)), mean

            span = Span(0, size.astype(int), BAND)
            totals, mean = span.fold(add_band, (sums.transform, cumulants[0]))
            return Spectrum(totals, sums.mean.at[replicate].add(mean @ weights))

        return lax.fori_loop(start * REPLICATES, stop * REPLICATES, add_batch, sums)


def _finer(size: Array) -> Array:
    """A law that a few doublings do not resolve is rough, and needs far more frequencies."""
    return jnp.minimum(size * jnp.where(size < 8 * BAND, 2, 4), MOST_FREQUENCIES)
