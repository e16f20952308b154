"""The gradient of a tail measure under `Auto`, and with it the contributions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.auto.adjoint import pull_nodes, scaled, view_for
from jaxcredit.auto.book import SortedBook
from jaxcredit.auto.inversion import Spectrum
from jaxcredit.auto.tail import MOST_FREQUENCIES, Attempt, TailState, query_in, value_unit
from jaxcredit.laws.cumulants import Pulled
from jaxcredit.laws.transform import BAND, Transform, frequencies
from jaxcredit.method import Gradient, Kind, Query, allocate, ratio
from jaxcredit.models.base import Economy, Loans
from jaxcredit.numerics.blocks import Span
from jaxcredit.numerics.errors import replicate_error


def differentiate_tail(
    book: SortedBook, query: Query, state: TailState, key: Array, exposures_only: bool
) -> Gradient:
    """Differentiate one solved query on the nodes that solved it."""
    attempt = state.attempt
    unit, size = attempt.unit, attempt.filter.size
    query = query_in(query, unit * book.currency)
    transform = Transform.of(book.in_units(unit), book.rows, size)
    kernel, drift, by_excess = _kernels(query, attempt)
    view = view_for(exposures_only)

    def integrand(
        replicate: Array, economy: Economy, weights: Array, cumulants: Array, totals: Pulled
    ) -> tuple[Pulled, Array, Array]:
        # Each replicate is read at its own quantile, so that its spread covers the quantile's.
        move = attempt.reading.moves[replicate]

        def band(k: Array, carry: tuple[Pulled, Array, Array]) -> tuple[Pulled, Array, Array]:
            totals, by_cumulants, values = carry
            s = frequencies(k + np.arange(BAND))
            conditional, mean = transform.band(economy, cumulants, s)
            fixed, moving = (
                lax.dynamic_slice_in_dim(x, k, BAND) for x in (kernel.transform, drift)
            )
            terms = (fixed + move.astype(complex) * moving)[:, None]
            by_mean = jnp.where(k == 0, kernel.mean, 0.0)
            by_log = -terms * conditional * weights.astype(complex)[None]
            totals, more = transform.pull_band(economy, s, by_log, by_mean * weights, totals, view)
            values += jnp.sum((terms * (1 - conditional)).real, axis=0) + by_mean * mean
            return totals, by_cumulants + more, values

        start = totals, jnp.zeros_like(cumulants), jnp.zeros_like(weights)
        return Span(0, size.astype(int), BAND).fold(band, start)

    gradient, by_loss = pull_nodes(
        transform.problem,
        transform.rest,
        state.mixture,
        key,
        attempt.batches,
        integrand,
        exposures_only,
    )
    loans = book.problem.loans
    by_loss = jax.vmap(
        lambda x: book.pull_units(unit, gradient.loans._replace(loss=x), by_excess).loss
    )(by_loss)
    by_loans = book.pull_units(unit, gradient.loans, by_excess)

    scale = value_unit(query, unit * book.currency)
    to_currency = jnp.where(query.is_allocated, unit, scale / book.currency)
    mean, error = _exposure_part(query, attempt, loans, by_loss * to_currency)
    gradient = scaled(gradient._replace(loans=by_loans), scale)
    return Gradient(gradient._replace(loans=gradient.loans._replace(loss=mean)), error)


def _kernels(query: Query, attempt: Attempt) -> tuple[Spectrum, Array, Array]:
    """The measure's derivative in the spectrum, its drift with the threshold, and in the excess."""
    reading = attempt.reading
    by_tail, by_stop_loss = query.weights(reading.point)
    by_tail += jnp.where(query.at_level, 0.0, by_stop_loss * (reading.place - query.argument))
    # Contributions at a loss are conditional means: of the tail alone, or of the stop-loss alone.
    edge = jnp.where(query.splits_mean, 0.0, ratio(1.0, reading.point.density))
    by_tail = jnp.where(query.allocate, edge, by_tail)
    is_zero = query.at_level & (reading.point.threshold == 0)
    by_tail = jnp.where(is_zero, by_stop_loss * reading.place, by_tail)

    series = attempt.filter.series(MOST_FREQUENCIES)
    tail, stop_loss = series.kernels(reading.place)
    terms = (
        by_tail.astype(complex) * tail.transform
        + by_stop_loss.astype(complex) * stop_loss.transform
    )
    return Spectrum(terms, by_stop_loss * stop_loss.mean), terms * series.s, by_stop_loss


def _exposure_part(
    query: Query, attempt: Attempt, loans: Loans, by_loss: Array
) -> tuple[Array, Array]:
    """The gradient in the losses and its error, from its replicates."""
    reading = attempt.reading
    # A quantile's linear replicates overstate its noise inside an atom and understate it between.
    deviations = reading.replicates - reading.value
    deviations *= ratio(reading.noise, replicate_error(deviations))
    totals = query.total(reading.value + deviations) * attempt.unit
    # The filter can take a conditional default probability a little outside [0, 1].
    mean = by_loss.mean(0)
    by_loss += jnp.where(query.is_allocated, jnp.clip(mean, 0.0, loans.number) - mean, 0.0)[None]
    by_loss = jnp.where(query.is_allocated & (loans.pd == 0)[None], 0.0, by_loss)
    allocated, replicates = allocate(by_loss, totals, loans.loss)

    # Outcomes taken from the wrong side of the threshold differ in who defaults in them.
    defaults = jnp.clip(ratio(allocated, loans.number), 0.0, 1.0)
    wrong = jnp.where(query.splits_mean, reading.misplaced, reading.unsteady)
    bias = jnp.minimum(wrong, 1.0) * jnp.sqrt(loans.number * defaults * (1 - defaults))
    is_probability = ~query.splits_mean & ~query.asks(Kind.VALUE_AT_RISK)
    bias = jnp.hypot(
        bias, allocated * jnp.where(is_probability, 0.0, ratio(reading.bias, reading.value))
    )
    error = jnp.hypot(replicate_error(replicates), bias)
    return jnp.where(query.is_allocated, allocated, mean), error
