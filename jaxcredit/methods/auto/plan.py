"""`Auto`'s plan, and the rules by which it picks the frequencies, the filter and the draws."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.measures.queries import ON_LATTICE, Query, last_point_outside_tail
from jaxcredit.methods.auto import gains
from jaxcredit.methods.auto.budget import MOST_FREQUENCIES, draw_cost, frequency_cost
from jaxcredit.methods.auto.cumulants import SmallRows
from jaxcredit.methods.auto.inversion import Filter
from jaxcredit.methods.auto.layout import BAND, BATCH, REPLICATES
from jaxcredit.methods.auto.measure import FLOOR, Inversion
from jaxcredit.methods.auto.row_sample import SAMPLE_ROWS, RowSample
from jaxcredit.methods.auto.sizes import Sizes
from jaxcredit.methods.auto.sweep import COARSE, CONTROL, FINE, Sweep, TransformSums
from jaxcredit.methods.auto.transform import Transform
from jaxcredit.methods.auto.units import in_units, is_capped
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose, ratio

# From this many frequencies on, the law is taken to be lumpy, and gets the sharp filter.
_SHARP_FROM = 32 * BAND
# A lattice is resolved point by point once there are this many frequencies for each of its steps
# up to the threshold. That takes the second number: a bandwidth of a seventh of a step.
_COARSE_LATTICE, _PER_LATTICE_STEP = 1.5, 17
# With so many steps or more, the unit is rounded up to an even number of them. See `Sweep.steps`.
_FEWEST_STEPS = 6
# The frequencies double up to this many. A law that they do not resolve is rough, and needs far
# more, so they are then quadrupled.
_DOUBLED_UP_TO = 8 * BAND
# The quantiles, over the threshold, for which the series is trusted: sharp filter, smooth filter.
_TRUSTED_RANGE = (0.5, 1.5), (0.8, 1.2)
# Bias is harmless below this part of the noise, but within these parts of the tolerance.
_BIAS_TO_NOISE, _BIAS_TO_TOLERANCE = 0.7, (1 / 15, 1 / 3)
# Frequencies are chosen for an error of no less than this part of the present noise.
_NEXT_NOISE = 0.25
# Nor for less than this many times the rounding floor, whose own bias is then harmless.
_ABOVE_FLOOR = 20.0
# Contributions to a tail mean allow this many times `rtol` of the tail to be on the wrong side.
_MISPLACED = 2.0
# High frequencies get fewer draws than the first band if there are so many, and if each takes this
# much work. With fewer rows, the exact place of an isolated atom is worth more.
_MANY_FREQUENCIES, _DEAR_FREQUENCY = 4 * BAND, 100
# Each replicate's first fine draws are then so many.
_FEW_DRAWS = BATCH // 4
# A window counts as widened from this many times its least unit.
_WIDENED = 1.3


class Support(NamedTuple):
    """Where the book's losses can lie, in the units of the sorted book.

    Attributes:
        step: The step of their lattice, or 0.
        smallest: The smallest loss above zero.
        has_least: False for a continuous severity, where `smallest` is only a convention.
    """

    step: Array
    smallest: Array
    has_least: Array

    @classmethod
    def of(cls, book: SortedBook) -> "Support":
        return cls(book.lattice_step, book.smallest_loss, book.problem.loans.least_severity.any())

    def least(self, query: Query) -> Array:
        """`smallest`; but a continuous severity takes even a smaller given loss as it is."""
        given = jnp.clip(query.argument, 1e-30, self.smallest)
        return jnp.where(query.at_level | self.has_least, self.smallest, given)

    def edge(self, query: Query) -> Array:
        """For a given loss, a point with the same tail, halfway between two of any lattice."""
        below = last_point_outside_tail(ratio(query.argument, self.step), query.inclusive)
        edge = jnp.where(self.step > 0, (below + 0.5) * self.step, query.argument)
        least = self.least(query)
        return jnp.where(edge < least * (1 - ON_LATTICE), least / 2, edge)


class Plan(NamedTuple):
    """What to evaluate next, and how to read it.

    Attributes:
        sums: Over the draws before `sweep.start`, which need not be made again.
        sample: The rows of the coarse transform, in a book that may need them.
        lattice_bias: See `lattice_bias.by_frequency`.
        restarts: How often the sums began anew: in the pilots, and then again after them.
        costs: The work of one draw for each of the sweep's three sums.
    """

    sweep: Sweep
    sums: TransformSums
    sample: RowSample | None
    filter: Filter
    support: Support
    lattice_bias: Array
    restarts: Array
    costs: Array

    @property
    def threshold(self) -> Array:
        sweep = self.sweep
        return sweep.unit if sweep.origin is None else sweep.origin + sweep.unit

    @property
    def work(self) -> Array:
        """That of each sum, once the sweep is done."""
        return REPLICATES * self.sweep.stop * self.costs

    def window(self, query: Query, threshold: Array, widening: Any) -> tuple[Array | None, Array]:
        """The origin and the unit at another threshold. Only with gains is the unit a choice."""
        if query.extent is None:
            return None, threshold
        unit = self.sweep.unit * widening
        found = gains.window_at(query.extent, self.support.step, threshold, unit)
        return choose(
            (widening > 1) | (threshold != self.threshold), found, (self.sweep.origin, unit)
        )

    def anew(
        self, book: SortedBook, query: Query, origin: Array | None, unit: Array, size: Array
    ) -> "Plan":
        """A first round in about this window, with at least `size` frequencies."""
        filter_, unit, steps = self._filter_for(book, unit, size)
        found = jnp.where(steps > 0, jnp.ceil((steps + 1) / BAND) * BAND, MOST_FREQUENCIES)
        size, problem = jnp.minimum(filter_.size, found), in_units(book.problem, unit)
        exact = Transform.exact_rows(book._replace(problem=problem), size)
        rest, sampled = self.sums.rest._replace(start=exact, stop=book.rows), self.sweep.sampled
        rows = jnp.where(sampled & (np.arange(3) != FINE), SAMPLE_ROWS, jnp.inf)
        each = frequency_cost(problem, exact)
        costs = draw_cost(problem, rest, self.sweep.draws.proposal, rows)
        costs += each * jnp.where(np.arange(3) == FINE, size, BAND)

        is_dear = (size >= _MANY_FREQUENCIES) & (each > _DEAR_FREQUENCY)
        if query.extent is not None and origin is not None:
            # In a window that gains have widened, one band is too blurred to be a control variate.
            is_dear &= unit < _WIDENED * gains.least_unit(query.extent, origin + unit)
        fine = jnp.where(is_dear, _FEW_DRAWS, BATCH)
        # Coarse draws at the same threshold still hold.
        same = (unit == self.sweep.unit) & (origin == self.sweep.origin) & ~self.sweep.is_pilot
        kept = jnp.where(same, self.sweep.stop[COARSE], 0)
        coarse = jnp.where(is_dear | sampled, jnp.maximum(kept, BATCH), 0)
        start = jnp.array([0, 0, jnp.minimum(kept, coarse)])
        stop = jnp.array([fine, fine * sampled, coarse])
        sweep = Sweep(
            self.sweep.draws, unit, size, steps, start, stop, sampled, jnp.array(False), origin
        )
        return self._replace(sweep=sweep, filter=filter_, costs=costs)

    def _filter_for(
        self, book: SortedBook, unit: Array, size: Array
    ) -> tuple[Filter, Array, Array]:
        """The filter that suits the atoms known to be near, the unit, and `Sweep.steps`."""
        step, steps = self.support.step, ratio(unit, self.support.step)
        coarse = (step > 0) & (size > _COARSE_LATTICE * steps)
        # A capped loss must lie on the lattice too, as it does if there is one severity.
        loans = book.problem.loans
        uncapped = loans.marginal.all_or_nothing or ~jnp.any(is_capped(loans, unit))
        folds = coarse & (steps >= _FEWEST_STEPS) & uncapped
        steps = jnp.where(folds, 2 * jnp.ceil(steps / 2 * (1 - ON_LATTICE)), steps)
        unit = jnp.where(folds, steps * step, unit)
        sharp = coarse | (size >= _SHARP_FROM) | (unit <= 2 * self.support.smallest)
        needed = jnp.minimum(jnp.ceil(_PER_LATTICE_STEP * steps / BAND) * BAND, MOST_FREQUENCIES)
        size = jnp.where(sharp, jnp.maximum(jnp.maximum(size, coarse * needed), 2 * BAND), size)
        return Filter(size, sharp, step / unit), unit, jnp.where(folds, steps, 0).astype(int)

    def with_draws(self, least: Array) -> "Plan":
        """With at least so many draws for each replicate in the sum that has most."""
        stop = self.sweep.stop
        most = np.arange(3) == jnp.where(self.sweep.has_two_levels, COARSE, FINE)
        return self._replace(sweep=self.sweep._replace(stop=jnp.maximum(stop, most * least)))

    def to_grow(self, found: Inversion) -> Array:
        """The sums whose further draws would cut the variance most for their work."""
        work, is_coarse = self.work, np.arange(3) == COARSE
        fine, coarse = found.by_level**2
        pays = coarse * (work[FINE] + work[CONTROL]) > fine * work[COARSE]
        pays |= self.sweep.stop[COARSE] <= self.sweep.stop[FINE]
        return is_coarse == (pays & self.sweep.has_two_levels)

    def further(self, factors: Array) -> "Plan":
        """With the draws of each sum multiplied by its factor."""
        stop = self.sweep.stop * factors
        return self._replace(sweep=self.sweep._replace(start=self.sweep.stop, stop=stop))

    def sizes_to_pull(self, rest: SmallRows) -> Sizes:
        """The draws for a gradient: those of the sweep, but a whole batch of fine ones at least.

        Coarse draws of a sample are left out, which would burden its few rows with all the noise.
        """
        stop = self.sweep.stop
        fine = jnp.where(stop[FINE] > 0, jnp.maximum(stop[FINE], BATCH), 0)
        coarse = jnp.where(self.sweep.sampled, fine, jnp.maximum(stop[COARSE], fine))
        return Sizes(self.sweep.size.astype(int), fine, coarse, *rest[:3])


def reaches(filter_: Filter, place: Array, at_least_loss: Array) -> Array:
    """Whether the series can be trusted at a quantile of `place` times the threshold."""
    low, high = choose(filter_.sharp, *_TRUSTED_RANGE)
    return ((place >= low) | at_least_loss) & (place <= high)


def is_biased(query: Query, found: Inversion, rtol: Any, tolerance: Array) -> Array:
    """Whether the truncation bias exceeds its share of the tolerance, which is in its units.

    A tolerance that is still far off may never be met, so a nearer goal takes its place.
    """
    rounding = FLOOR * jnp.hypot(*query.weights(found.point))
    goal = jnp.maximum(tolerance, jnp.maximum(_NEXT_NOISE * found.noise, _ABOVE_FLOOR * rounding))
    least, most = (part * goal for part in _BIAS_TO_TOLERANCE)
    # A mean over the tail forgives doubt about where the tail begins. Its contributions do not.
    misplaced = query.splits_mean & (found.tail_bias * tolerance > _MISPLACED * rtol * goal)
    return (found.bias > jnp.clip(_BIAS_TO_NOISE * found.noise, least, most)) | misplaced


def more_frequencies(size: Array) -> Array:
    """The number of frequencies to try after `size`."""
    return jnp.minimum(size * jnp.where(size < _DOUBLED_UP_TO, 2, 4), MOST_FREQUENCIES)
