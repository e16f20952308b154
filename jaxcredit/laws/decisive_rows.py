"""The rows whose fate the threshold decides, which a saddlepoint should not smooth over.

If a row's loss is above the threshold, its default alone exceeds it (Huang, 2009, eq. 3.16). If
the others cannot exceed it without the row, the row must default. Peeling those lowers the
threshold, so that further rows may stand above it. What is left is the core.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.laws.base import Local, Rows
from jaxcredit.models.base import Loans

# Losses and thresholds that agree to this are equal.
_SLACK = 1e-12


class Peeling(NamedTuple):
    """Masks of rows, in the order in which they were peeled.

    Attributes:
        core: All other rows, which include those that lose nothing or lose for certain.
        below: Whether the core's loss always exceeds what is left of the threshold.
        beyond: Whether it never does.
        scale: The largest loss in the core that is in doubt.
    """

    x: Array
    large: Array
    needed: Array
    large_after: Array
    core: Array
    below: Array
    beyond: Array
    scale: Array

    @classmethod
    def of(cls, loans: Loans, x: Array, inclusive: Array, adaptive: bool) -> "Peeling":
        """Without `adaptive`, rows are peeled only at the ends of the range, where all are."""
        w, exposure = loans.loss, loans.number * loans.loss
        certain, least = loans.loses_for_certain, w * loans.least_severity
        left = x - exposure @ certain + jnp.where(inclusive, -_SLACK, _SLACK) * x
        left = jnp.where((left == 0) & inclusive, -1e-300, left)
        rest = loans.at_risk & ~certain

        def peel(mask: Array) -> Array:
            return mask & rest & (left >= 0) & (adaptive | jnp.all(mask | ~rest))

        # At a threshold of 0 any loss exceeds it, however small its severity may be.
        large = peel((least > left) | (left == 0))
        rest &= ~large
        needed = peel((least == w) & (exposure @ rest - w <= left) & (exposure @ rest > left))
        rest, left = rest & ~needed, left - exposure @ needed
        large_after = peel(least > left)
        rest &= ~large_after
        core = ~(large | needed | large_after)
        scale = jnp.where(rest.any(), jnp.max(w * rest), 1.0)
        return cls(x, large, needed, large_after, core, left < 0, exposure @ rest <= left, scale)

    def chances(self, rows: Rows) -> tuple[Array, Array, Array]:
        """That some large row defaults; that all needed ones do; that some later large one does."""
        spared = jnp.log1p(-jnp.minimum(rows.given.any_loss, 1 - 2**-53))
        lost = jnp.log(jnp.where(self.needed[:, None], jnp.maximum(rows.p, 1e-300), 1.0))
        first, second = ((rows.number * m) @ spared for m in (self.large, self.large_after))
        return -jnp.expm1(first), jnp.exp(rows.number @ lost), -jnp.expm1(second)

    def left(self, rows: Rows) -> Array:
        """The threshold for the core: for each node, or one for all."""
        return self.x - (rows.number * self.needed) @ rows.loss

    def mean(self, rows: Rows, mask: Array) -> Array:
        """The conditional mean loss of the marked rows."""
        return (rows.number * mask) @ (rows.loss * rows.given.mean)

    def restore(self, rows: Rows, core: Local) -> Local:
        """The law of the whole book, from that of its core."""
        first, all_needed, second = self.chances(rows)

        def with_large(inner: Local, chance: Array, large: Array, gap: Array) -> Local:
            """`gap` is the mean loss of the inner rows less the threshold."""
            kept = Local(*((1 - chance) * x for x in inner))
            return kept._replace(
                tail=kept.tail + chance,
                stop_loss=kept.stop_loss + chance * gap + self.mean(rows, large),
                descent=kept.descent + chance,
            )

        gap = self.mean(rows, self.core) - self.left(rows)
        inner = with_large(core, second, self.large_after, gap)
        inner = Local(*(all_needed * x for x in inner))
        return with_large(inner, first, self.large, self.mean(rows, ~self.large) - self.x)
