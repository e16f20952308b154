"""The state of `Auto`'s loop, and the rules for its frequencies, its filter and its draws."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.measures.queries import ON_LATTICE, Query
from jaxcredit.methods.auto import gains
from jaxcredit.methods.auto.arrangement import Routes
from jaxcredit.methods.auto.budget import MOST_FREQUENCIES, draw_cost, frequency_cost
from jaxcredit.methods.auto.cumulants import SmallRows
from jaxcredit.methods.auto.draws import SobolDraws
from jaxcredit.methods.auto.inversion import Filter
from jaxcredit.methods.auto.layout import BAND, BATCH, REPLICATES, Sizes
from jaxcredit.methods.auto.lower_bound import LowerBound
from jaxcredit.methods.auto.measure import FLOOR, Inversion
from jaxcredit.methods.auto.row_sample import SAMPLE_ROWS, RowSample
from jaxcredit.methods.auto.support import Support
from jaxcredit.methods.auto.sweep import COARSE, CONTROL, FINE, PilotDraws, Sums, Sweep, add_draws
from jaxcredit.methods.auto.transform import Transform
from jaxcredit.methods.auto.units import in_units, is_capped
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Real, choose, ratio
from jaxcredit.runtime.stage import hot_stage
from jaxcredit.runtime.tracing import Static

# From this many frequencies on, the law is taken to be lumpy, and gets the sharp filter.
_SHARP_FROM = 32 * BAND
# A lattice shows once there are this many frequencies for each of its steps up to the threshold.
_COARSE_LATTICE = 1.5
# It is then resolved point by point, with so many for each step: a bandwidth of a seventh of one.
_PER_LATTICE_STEP = 17
# With so many steps or more, the unit is rounded up to an even number of them. See `Sweep.steps`.
_FEWEST_STEPS = 6
# The frequencies double up to this many. A law that they do not resolve is rough, and needs far
# more, so they are then quadrupled.
_DOUBLED_UP_TO = 8 * BAND
# Bias is harmless below this part of the noise.
_BIAS_TO_NOISE = 0.7
# That limit is kept within these parts of the tolerance.
_BIAS_TO_TOLERANCE = 1 / 15, 1 / 3
# Frequencies are chosen for an error of no less than this part of the present noise.
_NEXT_NOISE = 0.25
# Nor for less than this many times the rounding floor, whose own bias is then harmless.
_ABOVE_FLOOR = 20.0
# Contributions to a tail mean allow this many times `rtol` of the tail to be on the wrong side.
_MISPLACED = 2.0
# From so many frequencies on, most draws may be coarse.
_MANY_FREQUENCIES = 4 * BAND
# They are if a frequency takes this much work. With fewer rows, an atom's place is worth more.
_DEAR_FREQUENCY = 100
# Each replicate's first fine draws are then so many.
_FEW_DRAWS = BATCH // 4
# A window counts as widened from this many times its least unit.
_WIDENED = 1.3


class Plan(NamedTuple):
    """What to evaluate next, what has been found so far, and how to read it.

    Attributes:
        aim: The query that the pilots are for.
        sample: The rows of the coarse transform, in a book that may need them.
        few_rows: A small weighted sample of the book, for choices that need not be exact.
        lattice_bias: See `lattice_bias.by_frequency`.
        bound: What the stop-loss must at least be, in a book that has such a bound.
        restarts: How often the sums began anew: in the pilots, and then again after them.
        evaluations: All draws so far, those of pilots and of earlier rounds included.
        is_partial: Whether more draws must be made before the sums can be read.
    """

    aim: Query
    draws: SobolDraws
    sweep: Sweep
    sums: Sums
    filter: Filter
    support: Support
    sample: RowSample | None
    few_rows: Problem
    lattice_bias: Array
    bound: LowerBound | None
    restarts: Array
    evaluations: Array
    is_partial: Array

    @property
    def threshold(self) -> Array:
        return self.sweep.threshold

    @property
    def fraction(self) -> float:
        """The part of the round's work that is done. It is for the host."""
        done, stop, costs = map(np.asarray, (self.sweep.done, self.sweep.stop, self.sweep.costs))
        return (done @ costs) / max(stop @ costs, 1.0)

    def window(self, query: Query, threshold: Array, widening: Real) -> tuple[Array | None, Array]:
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
        exact, (tabulated, sampled, _) = Transform.exact_rows(book, unit, size), Routes.of(book)
        rest, is_fine = SmallRows(exact, book.rows, tabulated, None), np.arange(3) == FINE
        each, most_rows = (
            frequency_cost(problem, exact),
            jnp.where(sampled & ~is_fine, SAMPLE_ROWS, jnp.inf),
        )
        costs = draw_cost(problem, rest, most_rows) + each * jnp.where(is_fine, size, BAND)

        is_dear = (size >= _MANY_FREQUENCIES) & (each > _DEAR_FREQUENCY)
        if query.extent is not None and origin is not None:
            # In a window that gains have widened, one band is too blurred to be a control variate.
            is_dear &= unit < _WIDENED * gains.least_unit(query.extent, origin + unit)
        fine = jnp.where(is_dear, _FEW_DRAWS, BATCH)
        # Coarse draws at the same threshold still hold.
        same = (unit == self.sweep.unit) & (origin == self.sweep.origin) & ~self.sweep.is_pilot
        kept = jnp.where(same, self.sweep.stop[COARSE], 0)
        coarse = jnp.where(is_dear | sampled, jnp.maximum(kept, BATCH), 0)
        done = jnp.array([0, 0, jnp.minimum(kept, coarse)])
        stop = jnp.array([fine, fine * sampled, coarse])
        sweep = Sweep(origin, unit, size, steps, exact, done, stop, costs, jnp.array(False))
        return self._replace(sweep=sweep, filter=filter_)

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

    def with_draws(self, least: Array) -> Sweep:
        """The sweep with at least so many draws for each replicate in the sum that has most."""
        most = np.arange(3) == jnp.where(self.sweep.has_two_levels, COARSE, FINE)
        return self.sweep._replace(stop=jnp.maximum(self.sweep.stop, most * least))

    def to_grow(self, found: Inversion) -> Array:
        """The sums whose further draws would cut the variance most for their work [3]."""
        work, is_coarse = self.sweep.work, np.arange(3) == COARSE
        fine, coarse = found.by_level**2
        pays = coarse * (work[FINE] + work[CONTROL]) > fine * work[COARSE]
        pays |= self.sweep.stop[COARSE] <= self.sweep.stop[FINE]
        return is_coarse == (pays & self.sweep.has_two_levels)

    def sizes_to_pull(self, book: SortedBook) -> Sizes:
        """The draws for a gradient: those of the sweep, but a whole batch of fine ones at least.

        Coarse draws of a sample are left out, which would burden its few rows with all the noise.
        """
        stop, (tabulated, sampled, _) = self.sweep.stop, Routes.of(book)
        fine = jnp.where(stop[FINE] > 0, jnp.maximum(stop[FINE], BATCH), 0)
        coarse = jnp.where(sampled, fine, jnp.maximum(stop[COARSE], fine))
        route = Static(tabulated) if isinstance(tabulated, bool) else tabulated
        size = self.sweep.size.astype(int)
        return Sizes(size, fine, coarse, self.sweep.exact, book.rows, route)


@hot_stage
def accumulate(book: SortedBook, plan: Plan) -> tuple[Plan, PilotDraws]:
    """The plan with a turn's worth of draws added to its sums; and for a pilot, those draws."""
    sweep = plan.sweep
    done, sums, recent = add_draws(book, plan.sample, plan.draws, sweep, plan.sums)
    plan = plan._replace(
        sweep=sweep._replace(done=done),
        sums=sums,
        evaluations=plan.evaluations + REPLICATES * jnp.sum(done - sweep.done),
        is_partial=jnp.any(done < sweep.stop),
    )
    return plan, recent


def is_biased(query: Query, found: Inversion, rtol: Real, tolerance: Array) -> Array:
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
