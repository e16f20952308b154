"""The conditional saddlepoint law: Lugannani and Rice's tail, and C₄ for the stop-loss."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.laws.base import Law, Local, Rows
from jaxcredit.laws.decisive_rows import Peeling
from jaxcredit.losses.base import ConditionalLoss
from jaxcredit.losses.saddlepoint import TiltedSum
from jaxcredit.measures.queries import Query
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import moved
from jaxcredit.numerics.saddle import Saddle
from jaxcredit.proposals.poisson_approximation import likeliest_outcome, stair


class Core(NamedTuple):
    """The rows that peeling leaves, in units of their largest loss, and their threshold."""

    loss: Array
    number: Array
    given: ConditionalLoss
    x: Array

    @classmethod
    def of(cls, peeling: Peeling, in_doubt: Array, rows: Rows) -> "Core":
        """PDs that only rounding made 0 or 1 are moved inside, so that a saddlepoint exists."""
        inside = jnp.where(in_doubt[:, None], jnp.clip(rows.p, 1e-40, 1 - 2**-53), rows.p)
        given = rows.given.with_p(moved(rows.p, inside))
        loss = jnp.where(peeling.core[:, None], rows.loss / peeling.scale, 0.0)
        return cls(loss, rows.number, given, peeling.left(rows) / peeling.scale)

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
    """Its doubt is each formula's next term and what was clipped, or else half an atom."""

    costly = True
    bytes_per_cell = 700
    adaptive: bool

    def plan(self, aim: Any, book: SortedBook, query: Query) -> Any:
        loans = book.problem.loans
        in_doubt = (loans.pd > 0) & (loans.pd < 1)
        return Peeling.of(loans, aim, query.inclusive, self.adaptive), in_doubt

    def conditional(self, plan: Any, rows: Rows, floor: Array, digest: Any) -> tuple[Local, Any]:
        peeling, in_doubt = plan
        gap = peeling.mean(rows, peeling.core) - peeling.left(rows)
        zero = jnp.zeros_like(gap)
        sure = zero + peeling.below
        core = lax.cond(
            peeling.below | peeling.beyond,
            lambda: Local(sure, sure * gap, zero, sure, zero, zero),
            lambda: _approximate(Core.of(peeling, in_doubt, rows), peeling.scale),
        )
        return peeling.restore(rows, core), digest


def _approximate(core: Core, scale: Array) -> Local:
    def formulas(cumulants: TiltedSum) -> tuple[Array, Array]:
        saddle = saddle_of(cumulants)
        least = jnp.maximum(-cumulants.shift, 0.0)
        return jnp.clip(saddle.tail(3), 0.0, 1.0), jnp.maximum(saddle.stop_loss(4), least)

    cumulants, in_doubt = core.tilted()
    tail, stop_loss = formulas(cumulants)
    fixed = lax.stop_gradient(cumulants)
    tail_slope, stop_slope = jax.jvp(formulas, (fixed,), (fixed.rate_of_change(),))[1]

    # No probability can be further off than Chernoff's bound allows.
    saddle, most = saddle_of(fixed), jnp.exp(-fixed.rate)
    doubt = jnp.abs(saddle.tail(4) - saddle.tail(3)) + jnp.abs(saddle.tail(3) - tail)
    doubt = jnp.minimum(doubt, most + jnp.minimum(tail, 1 - tail))
    atom = most * likeliest_outcome(in_doubt.sum(axis=0)) / 2
    steps = 0.0 if core.given.step is None else stair(core.loss * core.given.step, in_doubt)
    doubt = jnp.maximum(doubt, jnp.maximum(atom, -tail_slope * steps / 2))
    stop_doubt = jnp.abs(saddle.stop_loss(3) - stop_loss)
    stop_doubt = jnp.maximum(stop_doubt, atom * jnp.sqrt(fixed.higher[0]) / 2)
    doubts = lax.stop_gradient((doubt, scale * stop_doubt))
    return Local(tail, scale * stop_loss, -tail_slope / scale, -stop_slope, *doubts)
