"""The rows that decide alone on which side of the threshold the loss falls.

A saddlepoint approximation would smooth over them, so they are treated exactly, in three turns:

1. A `large` row's loss is above the threshold, so one default exceeds it (Huang, 2009, eq. 3.16).
2. A `needed` row must default, since the others cannot exceed the threshold without it.
3. That lowers the threshold, and the rows `large_after` stand above what is left of it.

The other rows are the core, which is left to the approximation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.queries import ROUNDING
from jaxcredit.methods.laws.base import Rows, TailValues
from jaxcredit.models.loans import Loans


class DecisiveRows(NamedTuple):
    """Masks of the three kinds of decisive rows, for the threshold `x`.

    Attributes:
        core: All other rows, which include those that lose nothing or lose for certain.
        always_above: Whether the core's loss always exceeds what is left of the threshold.
        never_above: Whether it never does.
        scale: The largest uncertain loss in the core.
    """

    x: Array
    large: Array
    needed: Array
    large_after: Array
    core: Array
    always_above: Array
    never_above: Array
    scale: Array

    @classmethod
    def of(cls, loans: Loans, x: Array, inclusive: Array, adaptive: bool) -> "DecisiveRows":
        """Without `adaptive`, rows are taken out only at the ends of the range, where all are."""
        if loans.signed:
            # Gains elsewhere can offset any loss.
            none, scale = jnp.zeros(len(loans.loss), bool), jnp.max(loans.loss * loans.at_risk)
            ends = x <= loans.lowest_loss, x >= loans.largest_loss
            return cls(x, none, none, none, ~none, *ends, jnp.where(scale > 0, scale, 1.0))
        w, least = loans.loss * loans.severity_range[1], loans.loss * loans.least_severity
        certain, exposure = loans.loses_for_certain, loans.number * w
        left = x - exposure @ certain + jnp.where(inclusive, -ROUNDING, ROUNDING) * x
        left = jnp.where((left == 0) & inclusive, -1e-300, left)
        rest = loans.at_risk & ~certain

        def take_out(mask: Array) -> Array:
            return mask & rest & (left >= 0) & (adaptive | jnp.all(mask | ~rest))

        # At a threshold of 0 any loss exceeds it, however small its severity may be.
        large = take_out((least > left) | (left == 0))
        rest &= ~large
        needed = take_out(
            (least == loans.loss) & (exposure @ rest - w <= left) & (exposure @ rest > left)
        )
        rest, left = rest & ~needed, left - exposure @ needed
        large_after = take_out(least > left)
        rest &= ~large_after
        core = ~(large | needed | large_after)
        scale = jnp.where(rest.any(), jnp.max(loans.loss * rest), 1.0)
        return cls(x, large, needed, large_after, core, left < 0, exposure @ rest <= left, scale)

    def chances(self, rows: Rows) -> tuple[Array, Array, Array]:
        """P(some large row defaults), P(all needed ones do), and P(some of `large_after` does)."""
        spared = jnp.log1p(-jnp.minimum(rows.given.any_loss, 1 - 2**-53))
        lost = jnp.log(
            jnp.where(self.needed[:, None], jnp.maximum(rows.given.any_loss, 1e-300), 1.0)
        )
        first, second = ((rows.number * m) @ spared for m in (self.large, self.large_after))
        return -jnp.expm1(first), jnp.exp(rows.number @ lost), -jnp.expm1(second)

    def left(self, rows: Rows) -> Array:
        """The threshold for the core: for each node, or one for all."""
        return self.x - (rows.number * self.needed) @ rows.loss

    def mean(self, rows: Rows, mask: Array) -> Array:
        """The conditional mean loss of the marked rows."""
        return (rows.number * mask) @ (rows.loss * rows.given.mean)

    def restore(self, rows: Rows, core: TailValues) -> TailValues:
        """The law of the whole book, from that of its core."""
        first, all_needed, second = self.chances(rows)

        def with_large(inner: TailValues, chance: Array, large: Array, gap: Array) -> TailValues:
            """`gap` is the mean loss of the inner rows less the threshold."""
            tail, stop_loss, density, implied_tail, *errors = inner.times(1 - chance)
            stop_loss = stop_loss + chance * gap + self.mean(rows, large)
            return TailValues(tail + chance, stop_loss, density, implied_tail + chance, *errors)

        gap = self.mean(rows, self.core) - self.left(rows)
        inner = with_large(core, second, self.large_after, gap).times(all_needed)
        return with_large(inner, first, self.large, self.mean(rows, ~self.large) - self.x)
