"""The gradient of a tail measure under `Auto`, and with it the contributions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.losses.base import Economy
from jaxcredit.measures.queries import Gradient, Query, allocate
from jaxcredit.methods.auto.adjoint import pull_nodes, view_for
from jaxcredit.methods.auto.budget import MOST_FREQUENCIES, REPLICATES
from jaxcredit.methods.auto.cumulants import Pulled
from jaxcredit.methods.auto.inversion import Spectrum
from jaxcredit.methods.auto.tail import TailState
from jaxcredit.methods.auto.transform import BAND, Transform, batch_seed, frequencies
from jaxcredit.methods.auto.units import in_units, pull_units
from jaxcredit.models.base import Loans, Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Span, ratio, scaled
from jaxcredit.numerics.errors import deviations_of, replicate_error
from jaxcredit.runtime.stage import hot_stage, stage


def differentiate_tail(
    solved: tuple[Query, TailState], book: SortedBook, *, exposures_only: bool
) -> Gradient:
    """Differentiate one solved query on the nodes that solved it."""
    query, state = solved
    pulled = _pull(book, state, _kernel(book, query, state), exposures_only=exposures_only)
    return _finish(book, query, state, *pulled)


@stage
def _kernel(book: SortedBook, query: Query, state: TailState) -> Spectrum:
    """The measure's derivative in the spectrum."""
    query, reading = query.in_units(state.order.unit * book.currency), state.reading
    by_tail, by_stop_loss = query.weights(reading.point)
    by_tail += jnp.where(query.at_level, 0.0, by_stop_loss * (reading.place - query.argument))
    # Contributions at a loss are conditional means: of the tail alone, or of the stop-loss alone.
    at_edge = jnp.where(query.splits_mean, 0.0, ratio(1.0, reading.point.density))
    by_tail = jnp.where(query.allocate, at_edge, by_tail)
    is_zero = query.at_level & (reading.point.threshold == 0)
    by_tail = jnp.where(is_zero, by_stop_loss * reading.place, by_tail)
    kernels = state.filter.series(MOST_FREQUENCIES).kernels(reading.place)
    return jax.tree.map(
        lambda a, b: by_tail.astype(a.dtype) * a + by_stop_loss.astype(b.dtype) * b, *kernels
    )


@hot_stage
def _pull(
    book: SortedBook, state: TailState, kernel: Spectrum, *, exposures_only: bool
) -> tuple[Problem, Array]:
    order, view = state.order, view_for(exposures_only)
    transform = Transform.of(in_units(book, order.unit), state.rest)

    def integrand(
        place: tuple[Array, Array],
        economy: Economy,
        weights: Array,
        cumulants: Array,
        totals: Pulled,
    ) -> tuple[Pulled, Array, Array]:
        replicate, seed = place[0], batch_seed(state.scrambles[place[0]], place[1])
        # Each replicate is read at its own quantile, so that its spread covers the quantile's.
        move = state.reading.moves[replicate].astype(complex)

        def band(k: Array, carry: tuple[Pulled, Array, Array]) -> tuple[Pulled, Array, Array]:
            totals, by_cumulants, values = carry
            s = frequencies(k + np.arange(BAND))
            conditional, mean = transform.band(economy, cumulants, s, seed)
            terms = (lax.dynamic_slice_in_dim(kernel.transform, k, BAND) * (1 + move * s))[:, None]
            by_mean = jnp.where(k == 0, kernel.mean.real, 0.0)
            by_log = -terms * conditional * weights.astype(complex)[None]
            totals, more = transform.pull_band(
                economy, s, seed, by_log, by_mean * weights, totals, view
            )
            values += jnp.sum((terms * (1 - conditional)).real, axis=0) + by_mean * mean
            return totals, by_cumulants + more, values

        start = totals, jnp.zeros_like(cumulants), jnp.zeros_like(weights)
        return Span(0, order.size.astype(int), BAND).fold(band, start)

    nodes = order.mixture, state.scrambles, order.stop // REPLICATES
    return pull_nodes(transform.problem, state.rest, *nodes, integrand, exposures_only)


@stage
def _finish(
    book: SortedBook, query: Query, state: TailState, gradient: Problem, moves: Array
) -> Gradient:
    """Undo the change of units."""
    unit = state.order.unit
    query = query.in_units(unit * book.currency)
    by_excess = query.weights(state.reading.point)[1]
    by_loans, gain = pull_units(book, unit, gradient.loans, by_excess)
    scale = query.value_unit(unit * book.currency)
    back = jnp.where(query.is_allocated, unit, scale / book.currency)
    by_loss, *errors = _exposure_part(
        query, state, book.problem.loans, by_loans.loss * back, moves, gain * back
    )
    gradient = scaled(gradient._replace(loans=by_loans), scale)
    return Gradient(gradient.with_loans(loss=by_loss), *errors)


def _exposure_part(
    query: Query, state: TailState, loans: Loans, mean: Array, moves: Array, gain: Array
) -> tuple[Array, Array, Array]:
    """The gradient in the losses and its errors."""
    reading, unit = state.reading, state.order.unit
    # A quantile's linear replicates overstate its noise inside an atom and understate it between.
    spread = reading.deviations * ratio(reading.noise, replicate_error(reading.deviations))
    totals = query.total(reading.value + spread) * unit
    shared = jnp.where(query.at_level | query.splits_mean, reading.bias * unit, 0.0)
    total_moves = jnp.append(deviations_of(totals), shared)
    # The filter can take a conditional default probability a little outside [0, 1].
    inside = jnp.clip(mean, 0.0, loans.number)
    allocated, deviations = allocate(inside, moves, totals.mean(), total_moves, loans, gain)

    # Outcomes taken from the wrong side of the threshold differ in who defaults in them.
    defaults = jnp.clip(ratio(allocated, loans.number), 0.0, 1.0)
    wrong = jnp.where(query.splits_mean, reading.misplaced, reading.unsteady)
    can_be_at_edge = loans.loss * loans.least_severity < 1.25 * state.order.unit
    bias = jnp.where(
        can_be_at_edge, wrong * jnp.sqrt(loans.number * defaults * (1 - defaults / 2)), 0
    )
    return jnp.where(query.is_allocated, allocated, mean), deviations, bias
