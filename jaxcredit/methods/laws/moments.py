"""The conditional laws that need only a mean and a variance."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.draws.proposals.poisson_approximation import largest_atom, poisson_score
from jaxcredit.measures.queries import Query
from jaxcredit.methods.laws.base import Law, Rows, TailValues
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.special import normal_cdf

# The normal law counts as wrong by a whole atom once the largest one has this probability.
_LARGE_ATOM = 0.05


@dataclasses.dataclass(frozen=True)
class ConditionalNormal(Law):
    """P(L > x | Z) = Φ((μ - x) / sd), with the conditional moments: Huang (2009), eq. 3.2.

    Its error estimate is the first term of Edgeworth's expansion. That has a sign, so it cancels
    between nodes just as the true error does.
    """

    def conditional(self, setup: Any, rows: Rows) -> TailValues:
        variance = rows.variance + 1e-100
        sd, gap = jnp.sqrt(variance), rows.mean - setup
        z = jnp.clip(gap / sd, -40.0, 40.0)
        tail = lax.erfc(-z * math.sqrt(0.5)) / 2
        phi = jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        third = rows.cumulant(3)
        edgeworth = lax.stop_gradient(phi * third / variance / 6)
        # With few uncertain defaults, no expansion about the normal law says anything.
        atom = largest_atom(rows.number @ (rows.p * (1 - rows.p) * (rows.loss > 0)))
        # The Poisson approximation's smaller tail can be large where the normal law's is nothing.
        signed = rows.given.signed
        x = setup if signed else jnp.maximum(setup, 1e-100)
        score = poisson_score(rows.mean, rows.variance, x, signed)
        lumps = lax.stop_gradient(atom * (phi + normal_cdf(-jnp.abs(score))))
        terms = (edgeworth * (z * z - 1) / sd, lumps), (-edgeworth * z, lumps * sd)
        errors = (jnp.where(atom > _LARGE_ATOM, jnp.abs(own) + size, own) for own, size in terms)
        return TailValues(tail, gap * tail + sd * phi, phi / sd, tail, *errors)


@dataclasses.dataclass(frozen=True)
class PilotLaw(Law):
    """The Poisson approximation, on which a mesh and a threshold are found at little cost."""

    # Its quantile is only the real law's first guess.
    close = 0.03
    judged = False

    def setup(self, threshold: Any, book: SortedBook, query: Query) -> Any:
        x = threshold if query.extent else jnp.maximum(threshold, book.smallest_loss / 2)
        return x, query.size(x)

    def conditional(self, setup: Any, rows: Rows) -> TailValues:
        def tail_at(x: Any) -> Any:
            return normal_cdf(-poisson_score(rows.mean, rows.variance, x, rows.given.signed))

        tail, rise = jax.jvp(tail_at, (setup[0],), (1.0,))
        return TailValues(tail, tail * setup[1], -rise, tail, 0 * tail, 0 * tail)


@dataclasses.dataclass(frozen=True)
class SquareLaw(Law):
    """Puts E[(L - x)² | Z] in the stop-loss's place, which gives the variance at x = E L.

    Attributes:
        granular: Whether the conditional variance is left out, as in the large pool.
    """

    approximate = False
    monotone = False
    granular: bool

    def conditional(self, setup: Any, rows: Rows) -> TailValues:
        square = (rows.mean - setup) ** 2 + (0.0 if self.granular else rows.variance)
        zero = jnp.zeros_like(square)
        return TailValues(zero + 1, square, zero, zero + 1, zero, zero)
