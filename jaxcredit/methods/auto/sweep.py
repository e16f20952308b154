"""The wide step of `Auto`'s loop: the conditional transform, summed over a range of factor draws.

Where a draw is dear, most draws take a coarse transform: one band of frequencies, and perhaps only
a sample of the small rows. That is a control variate, as in multilevel Monte Carlo (Giles, 2008):

    φ ≈ mean_n(fine) + taper · (mean_N(coarse) - mean_n(coarse)),    N ≥ n.

The last mean is called the control. It is the fine mean itself unless rows are sampled.

In the shapes, R counts the replicates, K the frequencies and N the draws of a batch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.draws.proposals.draws import PILOT_DRAWS
from jaxcredit.methods.auto.arrangement import Routes
from jaxcredit.methods.auto.batch import Batch
from jaxcredit.methods.auto.budget import MOST_FREQUENCIES, turn_work
from jaxcredit.methods.auto.cumulants import SmallRows
from jaxcredit.methods.auto.draws import SobolDraws
from jaxcredit.methods.auto.inversion import TAPER, Spectra, Spectrum
from jaxcredit.methods.auto.layout import BAND, REPLICATES, Layout
from jaxcredit.methods.auto.row_sample import RowSample
from jaxcredit.methods.auto.sector_table import SectorTable
from jaxcredit.methods.auto.transform import Transform
from jaxcredit.methods.auto.units import in_units, origin_in_units
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio

# The three sums. Arrays of length 3 have an entry for each.
FINE, CONTROL, COARSE = range(3)
# The column at which the frequencies of each begin.
_COLUMNS = np.array([0, MOST_FREQUENCIES, MOST_FREQUENCIES + BAND])
_SUM_OF_COLUMN = np.repeat([FINE, CONTROL, COARSE], [MOST_FREQUENCIES, BAND, BAND])


class Sweep(NamedTuple):
    """Which draws a round makes, and at which frequencies it finds their transform.

    Attributes:
        origin: With gains, the loss that the series takes for 0: see `gains.py`. Otherwise None.
        unit: The threshold less any origin. The transform is taken in these units.
        size: The number of frequencies of the fine transform.
        steps: If the unit is so many lattice steps, the transform has the period 2 · `steps` in k
            and is symmetric, so that only frequencies up to `steps` are found. Otherwise 0.
        exact: The number of rows that are too large for cumulants.
        done: Each replicate's draws that are in the sums already [3]. At 0 a sum begins anew.
        stop: Those that are wanted [3].
        costs: The work of one draw [3].
        is_pilot: Whether the draws are a pilot's, which are all coarse.
    """

    origin: Array | None
    unit: Array
    size: Array
    steps: Array
    exact: Array
    done: Array
    stop: Array
    costs: Array
    is_pilot: Array

    @property
    def threshold(self) -> Array:
        return self.unit if self.origin is None else self.origin + self.unit

    @property
    def has_two_levels(self) -> Array:
        return self.stop[COARSE] > 0

    @property
    def work(self) -> Array:
        """That of each sum, once the round is complete [3]."""
        return REPLICATES * self.stop * self.costs


class Sums(NamedTuple):
    """What the draws so far have added up to.

    Attributes:
        totals: The three weighted sums side by side: transforms [R, K + 2 BAND] and means [R, 3].
        leaks: With gains, the weighted sums of the draws' leaks [3].
        table: The small rows' table in the present unit, if the book may use one.
        spectra: The estimates that follow from them, once the round is complete.
    """

    totals: Spectrum
    leaks: Array | None
    table: SectorTable | None
    spectra: Spectra

    @classmethod
    def empty(cls, book: SortedBook) -> "Sums":
        """Zeros of the right shapes."""
        totals = Spectrum(
            jnp.zeros((REPLICATES, len(_SUM_OF_COLUMN)), complex), jnp.zeros((REPLICATES, 3))
        )
        leaks, leak = (jnp.zeros(3), jnp.zeros(())) if book.problem.loans.signed else (None, None)
        table = None
        if Routes.of(book).tabulated is not False:
            table = SectorTable.empty(book.problem)
        spectra = Spectra(Spectrum.empty(MOST_FREQUENCIES), Spectrum.empty(BAND), leak)
        return cls(totals, leaks, table, spectra)


class PilotDraws(NamedTuple):
    """A pilot's normals [B, N, D], weights [B, N], and spectra [B, BAND, N], in B batches."""

    normals: Array
    weights: Array
    spectra: Spectrum


def folded(steps: Array, length: int) -> tuple[Array, Array]:
    """For each frequency, the one found that has its transform; and whether as the conjugate."""
    j = lax.rem(jnp.arange(length), jnp.where(steps > 0, 2 * steps, length))
    mirrored = (steps > 0) & (j > steps)
    return jnp.where(mirrored, 2 * steps - j, j), mirrored


def add_draws(
    book: SortedBook, sample: RowSample | None, draws: SobolDraws, sweep: Sweep, earlier: Sums
) -> tuple[Array, Sums, PilotDraws]:
    """Add a turn's worth of the round's draws to the sums. Also returns the new `Sweep.done`."""
    problem, routes, fresh = in_units(book.problem, sweep.unit), Routes.of(book), sweep.done == 0
    machine, width = problem.loans.machine, Layout.of(problem.loans).draws
    if sample is not None:
        loans = in_units(problem._replace(loans=sample.loans), sweep.unit).loans
        sample = sample._replace(loans=loans)
    rows = jnp.where(sweep.stop.max() > 0, book.rows, 0)
    rest = SmallRows(sweep.exact, rows, routes.tabulated, earlier.table)
    rest = rest.filled(problem.loans, kept=~fresh[FINE])
    transform = Transform.of(problem, rest, origin_in_units(sweep.origin, sweep.unit))

    # A batch holds `each` draws of every replicate. A pilot is never cut short.
    each, (row, replicate) = width // REPLICATES, np.divmod(np.arange(width), REPLICATES)
    most = jnp.where(sweep.is_pilot, jnp.inf, turn_work(machine) / (width * sweep.costs))
    batches = jnp.ceil(jnp.minimum((sweep.stop - sweep.done) / each, most)).astype(int)
    firsts = jnp.array([0, batches[0], batches[0] + batches[1]])

    def add_batch(i: Array, carry: tuple[Spectrum, Array | None, PilotDraws]) -> tuple:
        totals, leaks, recent = carry
        which = jnp.sum(i >= firsts) - 1
        index = sweep.done[which] + (i - firsts[which]) * each + row
        # A pilot takes all its draws from one scramble, the last.
        scramble = jnp.where(sweep.is_pilot, REPLICATES, replicate)
        point = jnp.where(sweep.is_pilot, index * REPLICATES + replicate, index)
        batch = Batch.of(
            transform, draws, scramble, point, sample, routes.sampled & (which != FINE)
        )
        batch = batch._replace(weights=jnp.where(index < sweep.stop[which], batch.weights, 0.0))
        size = jnp.where(which == FINE, sweep.size.astype(int), BAND)
        transforms, means, last = batch.added_to(
            totals.transform, size, jnp.asarray(_COLUMNS)[which]
        )
        totals = Spectrum(transforms, totals.mean + jnp.outer(means, np.arange(3) == which))
        leaks = None if leaks is None else leaks.at[which].add(batch.leak)

        def keep(kept: Array, new: Array) -> Array:
            return lax.dynamic_update_index_in_dim(kept, new, lax.rem(i, len(kept)), 0)

        own = PilotDraws(batch.nodes.normals, batch.weights, last)
        return totals, leaks, jax.tree.map(keep, recent, own)

    kept = zip((fresh[_SUM_OF_COLUMN], fresh), earlier.totals, strict=True)
    totals = Spectrum(*(jnp.where(anew[None], 0, x) for anew, x in kept))
    leaks = None if earlier.leaks is None else jnp.where(fresh, 0.0, earlier.leaks)
    start = totals, leaks, _no_pilot_draws(width, problem.factors.dimension)
    totals, leaks, recent = machine.share_out(0, batches.sum(), add_batch, start)
    sums = Sums(totals, leaks, rest.table, _combined(sweep, totals, leaks, routes))
    return jnp.minimum(sweep.done + batches * each, sweep.stop), sums, recent


def _no_pilot_draws(width: int, dimension: int) -> PilotDraws:
    zeros = jnp.zeros((max(PILOT_DRAWS // width, 1), width))
    spectra = Spectrum(jnp.zeros((len(zeros), BAND, width), complex), zeros)
    return PilotDraws(jnp.zeros((*zeros.shape, dimension)), zeros, spectra)


def _combined(sweep: Sweep, totals: Spectrum, leaks: Array | None, routes: Routes) -> Spectra:
    """The formula at the top of this file."""
    scale = ratio(1.0, 1.0 * sweep.stop)
    transform = totals.transform * scale.astype(complex)[_SUM_OF_COLUMN][None]
    fine, control, coarse = jnp.split(transform, _COLUMNS[1:], 1)
    taper = jnp.where(sweep.has_two_levels, TAPER + 0j, 0)[None]
    change = taper * (coarse - jnp.where(routes.sampled, control, fine[:, :BAND]))
    source, mirrored = folded(sweep.steps, MOST_FREQUENCIES)
    found = fine.at[:, :BAND].add(change).at[:, source].get(mode="promise_in_bounds")
    found = jnp.where(mirrored[None], found.conj(), found)

    means = totals.mean * scale[None]
    mean = means[:, COARSE] + jnp.where(routes.sampled, means[:, FINE] - means[:, CONTROL], 0.0)
    mean = jnp.where(sweep.has_two_levels, mean, means[:, FINE])
    leak = None if leaks is None else jnp.max(leaks * scale) / REPLICATES
    return Spectra(Spectrum(found, mean), Spectrum(taper * coarse, means[:, COARSE]), leak)
