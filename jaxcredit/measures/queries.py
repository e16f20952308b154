"""Each measure's formula, written once.

Every tail measure is a function of three numbers: a threshold x, the tail probability
T = P(L > x), and the stop-loss S = E[(L - x)⁺]. An estimator finds them. The kind of measure is
traced, so all kinds share one compiled program.
"""

import enum
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxcredit.numerics.blocks import ratio

# Sums of the same losses in another order agree to this, and so are taken to be equal.
ROUNDING = 1e-12
# A loss this close to a lattice point, relative to its size, is taken to be on it.
ON_LATTICE = 1e-11
# A point of a tail curve may err by `rtol` of its loss, but by no more than this many times `rtol`
# of its probability.
_CURVE_LEEWAY = 10.0


class Kind(enum.IntEnum):
    """The tail measures. The last two take a level, the others a loss."""

    TAIL_PROBABILITY = 0
    # A tail probability that is held to the tolerance of the quantile at the same point.
    TAIL_CURVE = 1
    TAIL_MEAN = 2
    STOP_LOSS = 3
    VALUE_AT_RISK = 4
    EXPECTED_SHORTFALL = 5


class Point(NamedTuple):
    """The loss law at one threshold. With `inclusive`, `tail` counts a loss equal to it."""

    threshold: Array
    tail: Array
    stop_loss: Array
    density: Array

    def times(self, unit: Array) -> "Point":
        """The same point of the law of unit · L."""
        return Point(self.threshold * unit, self.tail, self.stop_loss * unit, self.density / unit)


class Extent(NamedTuple):
    """Of a loss that can be negative: its lowest value, mean, and rough standard deviation."""

    lowest: Array
    mean: Array
    std: Array


class Query(NamedTuple):
    """One tail measure at one level or loss, or a vector of them.

    Attributes:
        kind: A `Kind` code.
        argument: The confidence level, or the loss.
        inclusive: Whether a loss equal to the threshold belongs to the tail.
        allocate: Whether contributions at a given loss are wanted. They split that loss
            (`TAIL_PROBABILITY`) or the mean beyond it (`TAIL_MEAN`).
        active: False where the input is invalid or the answer is known, so no work is needed.
        extent: None if the loss is never negative.
    """

    kind: Array
    argument: Array
    inclusive: Array
    allocate: Array
    active: Array
    extent: Extent | None = None

    @property
    def at_level(self) -> Array:
        """Whether the threshold is the quantile at `argument`, and not `argument` itself."""
        return self.kind >= int(Kind.VALUE_AT_RISK)

    def asks(self, kind: Kind) -> Array:
        """Whether the query is for this measure."""
        return self.kind == int(kind)

    def select(self, *, probability: Any, mean: Any, stop_loss: Any, var: Any, es: Any) -> Array:
        """The option for this query's measure."""
        at_loss = jnp.where(self.asks(Kind.TAIL_MEAN), mean, probability)
        at_loss = jnp.where(self.asks(Kind.STOP_LOSS), stop_loss, at_loss)
        return jnp.where(self.at_level, jnp.where(self.asks(Kind.VALUE_AT_RISK), var, es), at_loss)

    def value(self, point: Point) -> Array:
        """The measure: T, x + S / T, S, x, or x + S / (1 - level)."""
        return self.select(
            probability=point.tail,
            mean=point.threshold + ratio(point.stop_loss, point.tail),
            stop_loss=point.stop_loss,
            var=point.threshold,
            es=point.threshold + ratio(point.stop_loss, 1 - self.argument),
        )

    def slope(self, point: Point) -> Array:
        """The derivative of the measure in its level or loss."""
        return self.select(
            probability=-point.density,
            mean=ratio(point.stop_loss * point.density, point.tail**2),
            stop_loss=-point.tail,
            var=ratio(1.0, point.density),
            es=ratio(point.stop_loss, (1 - self.argument) ** 2),
        )

    def weights(self, point: Point) -> tuple[Array, Array]:
        """The measure's derivatives in the tail probability and in the stop-loss at the threshold.

        They include the move of a quantile, which is how they give its error and its gradient.
        """
        mean, var = -ratio(point.stop_loss, point.tail**2), ratio(1.0, point.density)
        by_tail = self.select(probability=1.0, mean=mean, stop_loss=0.0, var=var, es=0.0)
        mean, es = ratio(1.0, point.tail), ratio(1.0, 1 - self.argument)
        by_stop_loss = self.select(probability=0.0, mean=mean, stop_loss=1.0, var=0.0, es=es)
        return by_tail, by_stop_loss

    def gradient_weights(self, point: Point) -> tuple[Array, Array]:
        """`weights`, but with `allocate` those that make conditional means of the derivatives."""
        by_tail, by_stop_loss = self.weights(point)
        at_edge = jnp.where(self.splits_mean, 0.0, ratio(1.0, point.density))
        return jnp.where(self.allocate, at_edge, by_tail), by_stop_loss

    def size(self, loss: Array) -> Array:
        """What a relative difference from this loss is a fraction of. With gains it may be 0."""
        return loss if self.extent is None else jnp.maximum(jnp.abs(loss), self.extent.std)

    def size_of_value(self, value: Array) -> Array:
        """The same for the measure. A probability or a stop-loss is its own size."""
        return jnp.where(self.at_level | self.splits_mean, self.size(value), value)

    def tolerance_scale(self, point: Point) -> Array:
        """What `rtol` is a fraction of."""
        value = self.size_of_value(self.value(point))
        by_loss = jnp.minimum(self.size(point.threshold) * point.density, _CURVE_LEEWAY * value)
        return jnp.maximum(value, jnp.where(self.asks(Kind.TAIL_CURVE), by_loss, 0))

    def is_zero(self, threshold: Array) -> Array:
        """Whether it is a quantile of 0 in a book without gains, at which nobody has defaulted."""
        return self.at_level & (threshold == 0) & (self.extent is None)

    def is_defined(self, at_threshold: Array, beyond: Array) -> Array:
        """Whether the event that it conditions on can occur: L = x, or L beyond x."""
        return self.at_level | jnp.where(self.splits_mean, beyond, at_threshold | ~self.allocate)

    def largest_payoff(self, largest_loss: Array) -> Array:
        """A bound on the function of the loss whose expectation is `Point.stop_loss`."""
        return largest_loss if self.extent is None else largest_loss - self.extent.lowest

    @property
    def is_tail_measure(self) -> bool:
        return True

    @property
    def has_contributions(self) -> bool:
        return True

    @property
    def arguments(self) -> list[Array]:
        """What the measure can be differentiated in, beside the problem."""
        return [self.argument]

    @property
    def cut(self) -> Array:
        """For a query at a loss: the loss above which an outcome is in its tail."""
        return self.argument + jnp.where(self.inclusive, -1, 1) * ROUNDING * self.size(
            self.argument
        )

    @property
    def splits_mean(self) -> Array:
        """Whether contributions are E[Lᵢ | L beyond x], and not E[Lᵢ | L = x]."""
        return self.asks(Kind.TAIL_MEAN) | self.asks(Kind.EXPECTED_SHORTFALL)

    @property
    def uses_stop_loss(self) -> Array:
        """Whether the measure depends on the stop-loss."""
        return self.splits_mean | self.asks(Kind.STOP_LOSS)

    @property
    def is_allocated(self) -> Array:
        """Whether the gradient in the exposures must add up to `total` (Euler's theorem)."""
        return self.at_level | self.allocate

    def in_units(self, unit: Array) -> Self:
        """The query with its loss, if it has one, divided by `unit`."""
        extent = self.extent and Extent(*(x / unit for x in self.extent))
        argument = self.argument / jnp.where(self.at_level, 1.0, unit)
        return self._replace(argument=argument, extent=extent)

    def seen_from(self, origin: Array | None) -> Self:
        """The query about L - origin, which is taken to be never negative."""
        if origin is None:
            return self
        argument = self.argument - jnp.where(self.at_level, 0.0, origin)
        return self._replace(argument=argument, extent=None)

    def value_unit(self, unit: Array) -> Array:
        """The factor that undoes `in_units` in the measure: `unit`, or 1 for a probability."""
        return jnp.where(self.kind >= int(Kind.TAIL_MEAN), unit, 1.0)

    def total(self, value: Array) -> Array:
        """What the contributions add up to."""
        return jnp.where(self.at_level | self.splits_mean, value, self.argument)


class StandardDeviation(Query):
    """A stop-loss query at x = E[L], whose `Point` holds E[(L - x)²] in the stop-loss's place."""

    def value(self, point: Point) -> Array:
        return jnp.sqrt(point.stop_loss)

    def slope(self, point: Point) -> Array:
        return jnp.zeros(())

    def weights(self, point: Point) -> tuple[Array, Array]:
        return jnp.zeros(()), ratio(0.5, self.value(point))

    def largest_payoff(self, largest_loss: Array) -> Array:
        return super().largest_payoff(largest_loss) ** 2

    def total(self, value: Array) -> Array:
        return value

    @property
    def is_tail_measure(self) -> bool:
        return False

    @property
    def is_allocated(self) -> Array:
        return jnp.array(True)


def last_point_outside_tail(steps: Array, inclusive: Array) -> Array:
    """The highest whole number that is not in the tail at a threshold of so many lattice steps."""
    on_or_below = jnp.floor(steps * (1 + ON_LATTICE))
    return jnp.where(inclusive, jnp.ceil(steps * (1 - ON_LATTICE)) - 1, on_or_below)
