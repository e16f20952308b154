"""The conditional saddlepoint law: Lugannani and Rice's tail, and C₄ for the stop-loss."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.laws.base import Law, Local, Rows
from jaxcredit.laws.compound import at_saddlepoint
from jaxcredit.laws.peeling import Peeling
from jaxcredit.losses.bernoulli import Cumulants, Tilted, solve
from jaxcredit.losses.random_lgd import Fraction, Given
from jaxcredit.measures.queries import Query
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.saddle import Saddle
from jaxcredit.proposals.rough import likeliest_outcome, stair


class Core(NamedTuple):
    """The rows that peeling leaves, in units of their largest loss, and their threshold."""

    loss: Array
    number: Array
    p: Array
    x: Array
    fraction: Fraction | None

    @classmethod
    def of(cls, peeling: Peeling, in_doubt: Array, rows: Rows) -> "Core":
        """PDs that only rounding made 0 or 1 are moved inside, so that a saddlepoint exists."""
        inside = jnp.where(in_doubt[:, None], jnp.clip(rows.p, 1e-40, 1 - 2**-53), rows.p)
        p = lax.stop_gradient(inside) + (rows.p - lax.stop_gradient(rows.p))
        loss = jnp.where(peeling.core[:, None], rows.loss / peeling.scale, 0.0)
        return cls(loss, rows.number, p, peeling.left(rows) / peeling.scale, rows.fraction)

    def cumulants(self, order: int = 6) -> Cumulants:
        """At the saddlepoint."""
        root = solve(self.loss, self.number[:, None], self.p, self.x)
        return Cumulants.of_sum(self.loss, self.number, self.p, root, order)

    def tilted(self) -> tuple[Cumulants, Array]:
        """The same for any losses; and each row's variance in its number of tilted defaults."""
        if self.fraction is None:
            cumulants = self.cumulants()
            q, spared = Tilted.of(self.p, self.loss * cumulants.root[None])
        else:
            cumulants, q = at_saddlepoint(
                self.loss, self.number, Given(self.p, self.fraction), self.x, 6
            )
            spared = 1 - q
        return cumulants, lax.stop_gradient(self.number[:, None] * q * spared * (self.loss > 0))


def saddle_of(cumulants: Cumulants) -> Saddle:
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
    def formulas(cumulants: Cumulants) -> tuple[Array, Array]:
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
    steps = stair(core.loss, in_doubt) if core.fraction is None else 0.0
    doubt = jnp.maximum(doubt, jnp.maximum(atom, -tail_slope * steps / 2))
    stop_doubt = jnp.abs(saddle.stop_loss(3) - stop_loss)
    stop_doubt = jnp.maximum(stop_doubt, atom * jnp.sqrt(fixed.higher[0]) / 2)
    doubts = lax.stop_gradient((doubt, scale * stop_doubt))
    return Local(tail, scale * stop_loss, -tail_slope / scale, -stop_slope, *doubts)
