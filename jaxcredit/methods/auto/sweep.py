"""The hot loop of `Auto`: the conditional transform, summed over a range of factor draws."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.methods.auto.budget import MOST_FREQUENCIES, PILOT_BATCHES, REPLICATES
from jaxcredit.methods.auto.cumulants import BATCH, SmallRows
from jaxcredit.methods.auto.inversion import Spectrum
from jaxcredit.methods.auto.transform import BAND, Transform, batch_seed, frequencies
from jaxcredit.methods.auto.units import in_units
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Span, zeros_like
from jaxcredit.proposals.mixture import Mixture, Nodes
from jaxcredit.runtime.stage import hot_stage


class Sweep(NamedTuple):
    """Which draws to make, and at which frequencies to find their transform.

    Batches are numbered across the replicates. A pilot's all come from one more scramble, so
    that the draws which shape the proposal are not those which give the estimate.

    Attributes:
        unit: The threshold, in whose units the transform is taken.
        size: The number of frequencies.
        start: The first batch. At 0, the sums begin anew.
    """

    mixture: Mixture
    scrambles: Array
    unit: Array
    size: Array
    start: Array
    stop: Array
    is_pilot: Array


class PilotDraws(NamedTuple):
    """Single draws, their weights, and the first band of the conditional spectrum at each."""

    nodes: Nodes
    weights: Array
    spectra: Spectrum


class TransformSums(NamedTuple):
    """Each replicate's weighted sum, the rows that went by cumulants, and a pilot's draws."""

    spectra: Spectrum
    rest: SmallRows
    recent: PilotDraws

    @classmethod
    def empty(cls, book: SortedBook) -> "TransformSums":
        """Zeros of the right shapes."""
        sums = Spectrum(jnp.zeros((REPLICATES, MOST_FREQUENCIES), complex), jnp.zeros(REPLICATES))
        zeros = jnp.zeros((PILOT_BATCHES, BATCH))
        nodes = Nodes(jnp.zeros((*zeros.shape, book.problem.factors.dimension)), zeros)
        spectra = Spectrum(jnp.zeros((PILOT_BATCHES, BAND, BATCH), complex), zeros)
        return cls(sums, SmallRows.empty(book.problem), PilotDraws(nodes, zeros, spectra))


@hot_stage
def add_draws(book: SortedBook, sweep: Sweep, earlier: TransformSums) -> TransformSums:
    """Add the sweep's batches to the earlier sums, or begin anew if it starts at 0."""
    problem, fresh = in_units(book, sweep.unit), sweep.start == 0
    rows = jnp.where(sweep.stop > 0, book.rows, 0)
    exact = Transform.exact_rows(problem.loans.loss, rows, sweep.size)
    rest = SmallRows.of(problem, exact, rows, reuse=(~fresh, earlier.rest))
    transform = Transform.of(problem, rest)

    def add_batch(i: Array, carry: tuple[Spectrum, PilotDraws]) -> tuple[Spectrum, PilotDraws]:
        sums, recent = carry
        replicate = lax.rem(i, REPLICATES)
        batch = jnp.where(sweep.is_pilot, i, lax.div(i, REPLICATES))
        scramble = sweep.scrambles[jnp.where(sweep.is_pilot, REPLICATES, replicate)]
        nodes = sweep.mixture.nodes(problem.factors, scramble, batch * BATCH + np.arange(BATCH))
        economy, weights = nodes.states(problem.factors)
        cumulants, seed = rest.at(problem, economy, BATCH), batch_seed(scramble, batch)

        def add_band(k: Array, carry: tuple[Array, Spectrum]) -> tuple[Array, Spectrum]:
            s = frequencies(k + np.arange(BAND))
            values, mean = transform.band(economy, cumulants, s, seed)
            term = jnp.sum((1 - values) * weights.astype(complex)[None], axis=1)
            total = lax.dynamic_slice(carry[0], (replicate, k), (1, BAND)) + term[None]
            totals = lax.dynamic_update_slice(carry[0], total, (replicate, k))
            return totals, Spectrum(1 - values, mean)

        start = sums.transform, Spectrum(jnp.zeros((BAND, BATCH), complex), weights)
        totals, last = Span(0, sweep.size.astype(int), BAND).fold(add_band, start)
        slot = lax.rem(i, PILOT_BATCHES)
        keep = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        recent = jax.tree.map(keep, recent, PilotDraws(nodes, weights, last))
        mean = jnp.where(np.arange(REPLICATES) == replicate, last.mean @ weights, 0.0)
        return Spectrum(totals, sums.mean + mean), recent

    sums = jax.tree.map(lambda x: jnp.where(fresh, 0, x), earlier.spectra)
    start = sums, zeros_like(earlier.recent)
    sums, recent = problem.loans.machine.share_out(sweep.start, sweep.stop, add_batch, start)
    return TransformSums(sums, rest, recent)
