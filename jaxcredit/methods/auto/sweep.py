"""The hot loop of `Auto`: the conditional transform, summed over a range of factor draws.

Where a draw is dear, most draws take a coarse transform: one band of frequencies, and perhaps only
a sample of the small rows. That is a control variate, as in multilevel Monte Carlo (Giles, 2008):

    φ ≈ mean_n(fine) + taper · (mean_N(coarse) - mean_n(coarse)),    N ≥ n.

The last term is called the control. It is the fine mean itself unless rows are sampled.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.methods.auto.budget import MOST_FREQUENCIES, PILOT_DRAWS
from jaxcredit.methods.auto.cumulants import SmallRows
from jaxcredit.methods.auto.draws import SobolDraws
from jaxcredit.methods.auto.inversion import TAPER, Spectrum
from jaxcredit.methods.auto.layout import BAND, REPLICATES, Layout
from jaxcredit.methods.auto.row_sample import RowSample
from jaxcredit.methods.auto.transform import Transform, frequencies
from jaxcredit.methods.auto.units import in_units, origin_in_units
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Span, ratio, zeros_like
from jaxcredit.proposals.contract import Nodes
from jaxcredit.runtime.stage import hot_stage

# The three sums, and the column at which the frequencies of each begin.
FINE, CONTROL, COARSE = range(3)
_COLUMNS = np.array([0, MOST_FREQUENCIES, MOST_FREQUENCIES + BAND])
_LEVEL_OF_COLUMN = np.repeat([FINE, CONTROL, COARSE], [MOST_FREQUENCIES, BAND, BAND])


class Sweep(NamedTuple):
    """Which draws to make, and at which frequencies to find their transform.

    Attributes:
        unit: The threshold less any `origin`. The transform is taken in these units.
        size: The number of frequencies of the fine transform.
        steps: If the unit is so many lattice steps, the transform has the period 2 · `steps` in k
            and is symmetric, so that only frequencies up to `steps` are found. Otherwise 0.
        start: For each of the three sums, each replicate's first draw. At 0 the sum begins anew.
        sampled: Whether the coarse transform takes a sample of the small rows.
        is_pilot: Whether the draws are a pilot's, which are all coarse.
        origin: With gains, the loss that the series takes for 0: see `gains.py`.
    """

    draws: SobolDraws
    unit: Array
    size: Array
    steps: Array
    start: Array
    stop: Array
    sampled: Array
    is_pilot: Array
    origin: Array | None

    @property
    def has_two_levels(self) -> Array:
        return self.stop[COARSE] > 0


def folded(steps: Array, length: int) -> tuple[Array, Array]:
    """For each frequency, the one found that has its transform; and whether as the conjugate."""
    j = lax.rem(jnp.arange(length), jnp.where(steps > 0, 2 * steps, length))
    mirrored = (steps > 0) & (j > steps)
    return jnp.where(mirrored, 2 * steps - j, j), mirrored


class PilotDraws(NamedTuple):
    """Single draws, their weights, and the first band of the conditional spectrum at each."""

    nodes: Nodes
    weights: Array
    spectra: Spectrum


class TransformSums(NamedTuple):
    """What a sweep has found.

    Attributes:
        sums: Each replicate's three weighted sums, side by side.
        spectra: Each replicate's estimate of the spectrum.
        coarse: The part of that which comes from the coarse mean.
        rest: The rows that went by cumulants.
        recent: A pilot's draws, by batch.
        leaks: With gains, the weighted sum of the draws' leaks for each of the three.
    """

    sums: Spectrum
    spectra: Spectrum
    coarse: Spectrum
    rest: SmallRows
    recent: PilotDraws
    leaks: Array | None

    @classmethod
    def empty(cls, book: SortedBook) -> "TransformSums":
        """Zeros of the right shapes."""

        def by_replicate(length: int, *means: int) -> Spectrum:
            transform = jnp.zeros((REPLICATES, length), complex)
            return Spectrum(transform, jnp.zeros((REPLICATES, *means)))

        width = Layout.of(book.problem.loans).draws
        zeros = jnp.zeros((max(PILOT_DRAWS // width, 1), width))
        nodes = Nodes(jnp.zeros((*zeros.shape, book.problem.factors.dimension)), zeros)
        recent = PilotDraws(
            nodes, zeros, Spectrum(jnp.zeros((len(zeros), BAND, width), complex), zeros)
        )
        spectra = by_replicate(len(_LEVEL_OF_COLUMN), 3), by_replicate(MOST_FREQUENCIES)
        leaks = jnp.zeros(3) if book.problem.loans.signed else None
        return cls(*spectra, by_replicate(BAND), SmallRows.empty(book.problem), recent, leaks)

    def leak(self, sweep: Sweep) -> Array | None:
        """The largest mean leak."""
        return (
            None if self.leaks is None else ratio(self.leaks, 1.0 * REPLICATES * sweep.stop).max()
        )


@hot_stage
def add_draws(
    book: SortedBook, sample: RowSample | None, sweep: Sweep, earlier: TransformSums
) -> TransformSums:
    """Add the sweep's draws to the earlier sums. A batch holds as many of every replicate."""
    problem, fresh = in_units(book.problem, sweep.unit), sweep.start == 0
    if sample is not None:
        sample = sample._replace(
            loans=in_units(problem._replace(loans=sample.loans), sweep.unit).loans
        )
    rows = jnp.where(sweep.stop.max() > 0, book.rows, 0)
    exact = Transform.exact_rows(book._replace(problem=problem, rows=rows), sweep.size)
    rest = SmallRows.of(problem, exact, rows, reuse=(~fresh[FINE], earlier.rest))
    transform = Transform.of(problem, rest, origin_in_units(sweep.origin, sweep.unit))
    width = Layout.of(problem.loans).draws
    each, (row, replicate) = width // REPLICATES, np.divmod(np.arange(width), REPLICATES)
    batches = -((sweep.start - sweep.stop) // each)
    firsts = jnp.array([0, batches[0], batches[0] + batches[1]])

    def add_batch(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        sums, recent, leaks = carry
        level = jnp.sum(i >= firsts) - 1
        index = sweep.start[level] + (i - firsts[level]) * each + row
        nodes, seeds = sweep.draws.at(
            problem.factors,
            jnp.where(sweep.is_pilot, REPLICATES, replicate),
            jnp.where(sweep.is_pilot, index * REPLICATES + replicate, index),
        )
        economy, weights = nodes.states(problem.factors)
        weights = jnp.where(index < sweep.stop[level], weights, 0.0)
        cumulants = transform.cumulants(economy, sample, sweep.sampled & (level != FINE))
        if (screen := transform.screen(economy, cumulants)) is not None:
            leaks = leaks.at[level].add(weights @ screen.leak)

        def add_band(k: Array, carry: tuple[Array, Spectrum]) -> tuple[Array, Spectrum]:
            values, mean = transform.band(
                economy, cumulants, frequencies(k + np.arange(BAND)), seeds, screen
            )
            term = ((1 - values) * weights.astype(complex)[None]).reshape(BAND, each, -1).sum(1)
            corner = 0, jnp.asarray(_COLUMNS)[level] + k
            total = lax.dynamic_slice(carry[0], corner, term.T.shape) + term.T
            return lax.dynamic_update_slice(carry[0], total, corner), Spectrum(1 - values, mean)

        start = sums.transform, Spectrum(jnp.zeros((BAND, width), complex), weights)
        size = jnp.where(level == FINE, sweep.size.astype(int), BAND)
        totals, last = Span(0, size, BAND).fold(add_band, start)
        slot = lax.rem(i, len(recent.weights))
        keep = functools.partial(lax.dynamic_update_index_in_dim, index=slot, axis=0)
        recent = jax.tree.map(keep, recent, PilotDraws(nodes, weights, last))
        mean = (last.mean * weights).reshape(each, -1).sum(0)
        return Spectrum(totals, sums.mean + jnp.outer(mean, np.arange(3) == level)), recent, leaks

    kept = zip((fresh[_LEVEL_OF_COLUMN], fresh), earlier.sums, strict=True)
    sums = Spectrum(*(jnp.where(anew[None], 0, x) for anew, x in kept))
    leaks = None if earlier.leaks is None else jnp.where(fresh, 0.0, earlier.leaks)
    start = sums, zeros_like(earlier.recent), leaks
    sums, recent, leaks = problem.loans.machine.share_out(0, batches.sum(), add_batch, start)
    return TransformSums(sums, *_combined(sweep, sums), rest, recent, leaks)


def _combined(sweep: Sweep, sums: Spectrum) -> tuple[Spectrum, Spectrum]:
    """The estimate at every frequency, and its part from the coarse mean."""
    scale = ratio(1.0, 1.0 * sweep.stop)
    transform = sums.transform * scale.astype(complex)[_LEVEL_OF_COLUMN][None]
    (fine, control, coarse), means = jnp.split(transform, _COLUMNS[1:], 1), sums.mean * scale[None]
    taper = jnp.where(sweep.has_two_levels, TAPER + 0j, 0)[None]
    change = taper * (coarse - jnp.where(sweep.sampled, control, fine[:, :BAND]))
    mean = means[:, COARSE] + jnp.where(sweep.sampled, means[:, FINE] - means[:, CONTROL], 0.0)
    source, mirrored = folded(sweep.steps, MOST_FREQUENCIES)
    found = fine.at[:, :BAND].add(change).at[:, source].get(mode="promise_in_bounds")
    found = jnp.where(mirrored[None], found.conj(), found)
    mean = jnp.where(sweep.has_two_levels, mean, means[:, FINE])
    return Spectrum(found, mean), Spectrum(taper * coarse, means[:, COARSE])
