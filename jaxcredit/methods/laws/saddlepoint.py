"""The conditional saddlepoint law: Lugannani and Rice's tail, and C₄ for the stop-loss.

The formulas are in `numerics/saddle.py`. They are applied to the core of `decisive_rows.py`.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.draws.proposals.poisson_approximation import effective_step, largest_atom
from jaxcredit.measures.queries import Query
from jaxcredit.methods.laws.base import Law, Rows, TailValues
from jaxcredit.methods.laws.decisive_rows import DecisiveRows
from jaxcredit.models.losses.base import ConditionalLoss
from jaxcredit.models.losses.saddlepoint import TiltedSum
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import moved
from jaxcredit.numerics.saddle import Saddle


class Core(NamedTuple):
    """The rows that are not decisive, in units of their largest loss, and their threshold."""

    loss: Array
    number: Array
    given: ConditionalLoss
    x: Array

    @classmethod
    def of(cls, decisive: DecisiveRows, uncertain: Array, rows: Rows) -> "Core":
        """PDs that only rounding made 0 or 1 are moved inside, so that a saddlepoint exists."""
        inside = jnp.where(uncertain[:, None], jnp.clip(rows.p, 1e-40, 1 - 2**-53), rows.p)
        given = rows.given.with_p(moved(rows.p, inside))
        loss = jnp.where(decisive.core[:, None], rows.loss / decisive.scale, 0.0)
        return cls(loss, rows.number, given, decisive.left(rows) / decisive.scale)

    def tilted(self) -> tuple[TiltedSum, Array]:
        """Their sum at its saddlepoint, and the variance of each row's tilted default count."""
        cumulants, variance = self.given.at_saddlepoint(self.loss, self.number, self.x)
        return cumulants, lax.stop_gradient(self.number[:, None] * variance * (self.loss > 0))


def saddle_of(cumulants: TiltedSum) -> Saddle:
    """The formulas' terms. They stay finite even where the tilted law has shrunk to a point."""
    second, *higher = cumulants.higher
    tilt = cumulants._replace(higher=(second + 1e-50, *higher)).tilt()
    return Saddle.of(tilt._replace(rate=jnp.maximum(tilt.rate, 1e-60)))


@dataclasses.dataclass(frozen=True)
class ConditionalSaddlepoint(Law):
    """Its error estimate is the largest of three signs that the formulas fail.

    They are the next term of the expansion plus what was clipped, half the largest atom, and half
    a step of the true tail where the losses lie on a lattice.
    """

    costly = True
    bytes_per_cell = 700
    adaptive: bool

    def setup(self, threshold: Any, book: SortedBook, query: Query) -> Any:
        loans = book.problem.loans
        uncertain = (loans.pd > 0) & (loans.pd < 1)
        return DecisiveRows.of(loans, threshold, query.inclusive, self.adaptive), uncertain

    def conditional(self, setup: Any, rows: Rows) -> TailValues:
        decisive, uncertain = setup
        gap = decisive.mean(rows, decisive.core) - decisive.left(rows)
        zero = jnp.zeros_like(gap)
        sure = zero + decisive.always_above
        core = lax.cond(
            decisive.always_above | decisive.never_above,
            lambda: TailValues(sure, sure * gap, zero, sure, zero, zero),
            lambda: _approximate(Core.of(decisive, uncertain, rows), decisive.scale),
        )
        return decisive.restore(rows, core)


def _approximate(core: Core, scale: Array) -> TailValues:
    def formulas(cumulants: TiltedSum) -> tuple[Array, Array]:
        saddle = saddle_of(cumulants)
        least = jnp.maximum(-cumulants.shift, 0.0)
        return jnp.clip(saddle.tail(3), 0.0, 1.0), jnp.maximum(saddle.stop_loss(4), least)

    cumulants, uncertain = core.tilted()
    tail, stop_loss = formulas(cumulants)
    fixed = lax.stop_gradient(cumulants)
    tail_slope, stop_slope = jax.jvp(formulas, (fixed,), (fixed.rate_of_change(),))[1]

    # No probability can be further off than Chernoff's bound allows.
    saddle, most = saddle_of(fixed), jnp.exp(-fixed.rate)
    tail_error = jnp.abs(saddle.tail(4) - saddle.tail(3)) + jnp.abs(saddle.tail(3) - tail)
    tail_error = jnp.minimum(tail_error, most + jnp.minimum(tail, 1 - tail))
    atom = most * largest_atom(uncertain.sum(axis=0)) / 2
    step = core.given.step
    steps = 0.0 if step is None else effective_step(core.loss * step, uncertain)
    tail_error = jnp.maximum(tail_error, jnp.maximum(atom, -tail_slope * steps / 2))
    stop_loss_error = jnp.abs(saddle.stop_loss(3) - stop_loss)
    stop_loss_error = jnp.maximum(stop_loss_error, atom * jnp.sqrt(fixed.higher[0]) / 2)
    errors = lax.stop_gradient((tail_error, scale * stop_loss_error))
    return TailValues(tail, scale * stop_loss, -tail_slope / scale, -stop_slope, *errors)
