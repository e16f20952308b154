"""The search for a quantile: Newton's method on the log odds of the tail, kept inside a bracket."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.measures.queries import ROUNDING, Point, Query

# A bracket this narrow, relative to its ends, has pinned the quantile at a jump of the tail.
_CLOSED = 1e-10
# A step may pass the upper end by this part of it, since the largest loss can be the quantile.
_OVERSHOOT = 1e-3
# With no usable step, the threshold rises at most fourfold, or falls to an eighth.
_RISE, _FALL = 4.0, 8.0


class QuantileStep(NamedTuple):
    """Where a quantile lies, seen from the threshold of one evaluation.

    Attributes:
        found: Whether this evaluation reaches it, or the query is not for a quantile.
        move: The estimator's proposal for the step to the next threshold, or NaN.
        too_low: Whether the threshold lies below the quantile.
    """

    found: Array
    move: Array
    too_low: Array


def newton_step(
    query: Query, at: Point, implied_tail: Array, close: float
) -> tuple[Point, QuantileStep]:
    """The law at the query's threshold, from that `at` another one, and the step between them.

    The step is Δx = (logit T - logit(1 - level)) · T (1 - T) / density. If it starts within `close`
    it is taken to land, and the stop-loss falls along it at the rate `implied_tail`.
    """
    x, wanted, tail = at.threshold, 1 - query.argument, jnp.clip(at.tail, 0.0, 1.0)
    odds = jnp.log(tail * query.argument) - jnp.log((1 - tail) * wanted)
    is_zero = query.is_zero(x) & (tail <= wanted * (1 + ROUNDING))
    move = jnp.where(at.density > 0, odds * tail * (1 - tail) / at.density, jnp.nan)
    landed = query.at_level & (jnp.abs(odds) <= close) & (jnp.abs(move) <= close * query.size(x))
    last = jnp.where(landed, move, 0.0)
    stop_loss = jnp.maximum(at.stop_loss - last * implied_tail, 0.0)
    at_root = jnp.where(query.at_level & ~is_zero, wanted, tail)
    point = Point(x + last, at_root, stop_loss, jnp.where(is_zero, 0.0, at.density))
    return point, QuantileStep(~query.at_level | is_zero | landed, move, tail > wanted)


class Bracket(NamedTuple):
    """Thresholds known to lie below and above a quantile, and the sizes of the last two moves.

    A negative lower end says that even 0 may be the quantile. If the loss can be negative, both
    ends are measured from just below its lowest value.
    """

    low: Any = np.array(-1.0)
    high: Any = np.array(np.inf)
    moves: Any = np.full(2, np.inf)

    @property
    def closed(self) -> Array:
        return self.high - self.low <= _CLOSED * self.high

    def narrowed(self, x: Array, too_low: Array, largest: Array) -> "Bracket":
        """With what an evaluation at x has shown. No quantile is above the `largest` loss."""
        high = jnp.where(too_low, jnp.minimum(self.high, largest), x)
        return self._replace(low=jnp.where(too_low, x, self.low), high=high)

    def next(
        self, x: Array, move: Array, smallest: Array, std: Array | None = None
    ) -> tuple["Bracket", Array]:
        """The proposed move if it stays inside and makes headway, and else a bisection.

        With `std`, an end may be far off. So a bisection goes that far, or twice the last move.
        """
        low, high = self.low, self.high
        usable = (x + move > jnp.maximum(low, 0.0)) & (x + move < high * (1 + _OVERSHOOT))
        usable &= (jnp.abs(move) < self.moves[0] / 2) & (move != 0)
        middle = jnp.minimum(jnp.sqrt(jnp.maximum(low, 0.0) * high), _RISE * low)
        from_zero = jnp.minimum(smallest, high / 2)
        middle = jnp.where(low > 0, middle, jnp.where(x == 0, from_zero, high / _FALL))
        if std is not None:
            reach = jnp.maximum(std, 2 * jnp.nan_to_num(self.moves[1], posinf=0.0))
            middle = jnp.clip((jnp.maximum(low, 0.0) + high) / 2, x - reach, x + reach)
        onward = jnp.where(usable, jnp.minimum(x + move, high), middle)
        onward = jnp.where((low < 0) & ~usable & (onward < smallest), 0.0, onward)
        return self._replace(moves=jnp.stack([self.moves[1], jnp.abs(onward - x)])), onward
