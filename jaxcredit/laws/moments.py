"""The conditional laws that need only a mean and a variance."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.laws.base import Law, Local, Rows
from jaxcredit.measures.queries import Query
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.special import normal_cdf
from jaxcredit.proposals.poisson_approximation import likeliest_outcome, poisson_score


@dataclasses.dataclass(frozen=True)
class NormalLaw(Law):
    """Huang (2009), eq. 3.2. Its doubt is the first term of Edgeworth's expansion."""

    def conditional(self, plan: Any, rows: Rows, floor: Array, digest: Any) -> tuple[Local, Any]:
        variance = rows.variance + 1e-100
        sd, gap = jnp.sqrt(variance), rows.mean - plan
        z = jnp.clip(gap / sd, -40.0, 40.0)
        tail = lax.erfc(-z * math.sqrt(0.5)) / 2
        bell = jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        third = rows.cumulant(3)
        edgeworth = lax.stop_gradient(bell * third / variance / 6)
        # With few defaults in doubt, no expansion about the normal law says anything.
        atom = likeliest_outcome(rows.number @ (rows.p * (1 - rows.p) * (rows.loss > 0)))
        lumps = lax.stop_gradient(atom * (bell + _beyond_the_bell(rows, plan)))
        signed = edgeworth * (z * z - 1) / sd, -edgeworth * z
        doubts = (
            jnp.where(atom > 0.05, jnp.abs(own) + size, own)
            for own, size in zip(signed, (lumps, lumps * sd), strict=True)
        )
        return Local(tail, gap * tail + sd * bell, bell / sd, tail, *doubts), digest

    def judge(self, query: Query, point: Any, total: Local) -> tuple[Array, Array]:
        # The terms cancel between nodes just as the true errors do.
        sized = total._replace(doubt=jnp.abs(total.doubt), stop_doubt=jnp.abs(total.stop_doubt))
        return super().judge(query, point, sized)


def _beyond_the_bell(rows: Rows, x: Array) -> Array:
    """The rough law's smaller tail, which can be large where the normal law's is nothing."""
    return normal_cdf(-jnp.abs(poisson_score(rows.mean, rows.variance, jnp.maximum(x, 1e-100))))


@dataclasses.dataclass(frozen=True)
class PilotLaw(Law):
    """The rough law, on which a mesh and a threshold are found before the real law is paid for."""

    close = 0.03

    def plan(self, aim: Any, book: SortedBook, query: Query) -> Any:
        return jnp.maximum(aim, book.smallest_loss / 2)

    def conditional(self, plan: Any, rows: Rows, floor: Array, digest: Any) -> tuple[Local, Any]:
        mean, variance = rows.mean, rows.variance
        tail, rise = jax.jvp(
            lambda x: normal_cdf(-poisson_score(mean, variance, x)), (plan,), (1.0,)
        )
        return Local(tail, tail * plan, -rise, tail, 0 * tail, 0 * tail), digest


@dataclasses.dataclass(frozen=True)
class SquareLaw(Law):
    """Puts E[(L - x)² | Z] in the stop-loss's place, which gives the variance at x = E L.

    Attributes:
        granular: Whether the conditional variance is left out, as in the large pool.
    """

    approximate = False
    monotone = False
    granular: bool

    def conditional(self, plan: Any, rows: Rows, floor: Array, digest: Any) -> tuple[Local, Any]:
        square = (rows.mean - plan) ** 2 + (0.0 if self.granular else rows.variance)
        zero = jnp.zeros_like(square)
        return Local(zero + 1, square, zero, zero + 1, zero, zero), digest
