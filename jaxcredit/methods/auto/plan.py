"""`Auto`'s plan, and the rules by which it picks the number of frequencies and the filter."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.queries import ON_LATTICE, Query, last_point_outside_tail
from jaxcredit.methods.auto.budget import MOST_FREQUENCIES, Budget, transform_cost
from jaxcredit.methods.auto.inversion import Filter
from jaxcredit.methods.auto.measure import Inversion
from jaxcredit.methods.auto.sweep import Sweep, TransformSums
from jaxcredit.methods.auto.transform import BAND
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose, ratio

# From this many frequencies on, the law is taken to be lumpy, and gets the sharp filter.
_SHARP_FROM = 32 * BAND
# A lattice is resolved point by point once there are this many frequencies for each of its steps
# up to the threshold. That takes the second number: a bandwidth of a seventh of a step.
_COARSE_LATTICE, _PER_LATTICE_STEP = 1.5, 17
# The frequencies double up to this many. A law that they do not resolve is rough, and needs far
# more, so they are then quadrupled.
_DOUBLED_UP_TO = 8 * BAND
# The quantiles, over the threshold, for which the series is trusted: sharp filter, smooth filter.
_TRUSTED_RANGE = (0.5, 1.5), (0.8, 1.2)
# Bias is harmless below this part of the noise, but within these parts of the tolerance.
_BIAS_TO_NOISE, _BIAS_TO_TOLERANCE = 0.7, (1 / 15, 1 / 3)
# Contributions to a tail mean allow this many times `rtol` of the tail to be on the wrong side.
_MISPLACED = 2.0


class Support(NamedTuple):
    """Where the book's losses can lie, in the units of the sorted book.

    Attributes:
        step: The step of their lattice, or 0.
        smallest: The smallest loss above zero.
        edge: For a given loss, a point with the same tail, halfway between two of any lattice.
    """

    step: Array
    smallest: Array
    edge: Array

    @classmethod
    def of(cls, book: SortedBook, query: Query) -> "Support":
        loss, step, smallest = query.argument, book.lattice_step, book.smallest_loss
        # A continuous severity has no least value, so even the smallest loss is taken as it is.
        has_least = query.at_level | book.problem.loans.least_severity.any()
        smallest = jnp.where(has_least, smallest, jnp.clip(loss, 1e-30, smallest))
        below = last_point_outside_tail(ratio(loss, step), query.inclusive)
        edge = jnp.where(step > 0, (below + 0.5) * step, loss)
        is_flat = edge < smallest * (1 - ON_LATTICE)
        return cls(step, smallest, jnp.where(is_flat, smallest / 2, edge))


class Plan(NamedTuple):
    """What to evaluate next, and how to read it.

    Attributes:
        sums: Over the draws before `sweep.start`, which need not be made again.
        lattice_bias: See `lattice_bias.by_frequency`.
        restarts: How often the sums began anew: in the pilots, and then again after them.
    """

    sweep: Sweep
    sums: TransformSums
    filter: Filter
    support: Support
    lattice_bias: Array
    restarts: Array

    @property
    def threshold(self) -> Array:
        return self.sweep.unit

    def filter_for(self, book: SortedBook, budget: Budget, unit: Array, size: Array) -> Filter:
        """The filter with at least `size` frequencies that suits the atoms known to be near."""
        step, smallest, _ = self.support
        steps = ratio(unit, step)
        coarse = (step > 0) & (size > _COARSE_LATTICE * steps)
        sharp = coarse | (size >= _SHARP_FROM) | (unit <= 2 * smallest)
        needed = jnp.minimum(jnp.ceil(_PER_LATTICE_STEP * steps / BAND) * BAND, MOST_FREQUENCIES)
        needed *= coarse & budget.affords(1, transform_cost(book, unit, needed))
        size = jnp.where(sharp, jnp.maximum(jnp.maximum(size, needed), 2 * BAND), size)
        return Filter(size, sharp, step / unit)

    def reaches(self, place: Array) -> Array:
        """Whether the series can be trusted at a quantile of `place` times the threshold."""
        low, high = choose(self.filter.sharp, *_TRUSTED_RANGE)
        return ((place >= low) | (self.threshold <= self.support.smallest)) & (place <= high)


def is_biased(query: Query, found: Inversion, rtol: Any) -> Array:
    """Whether the truncation bias exceeds its share of the tolerance."""
    tolerance = rtol * query.tolerance_scale(found.point)
    least, most = (part * tolerance for part in _BIAS_TO_TOLERANCE)
    # A mean over the tail forgives doubt about where the tail begins. Its contributions do not.
    misplaced = query.splits_mean & (found.tail_bias > _MISPLACED * rtol)
    return (found.bias > jnp.clip(_BIAS_TO_NOISE * found.noise, least, most)) | misplaced


def more_frequencies(size: Array) -> Array:
    """The number of frequencies to try after `size`."""
    return jnp.minimum(size * jnp.where(size < _DOUBLED_UP_TO, 2, 4), MOST_FREQUENCIES)
