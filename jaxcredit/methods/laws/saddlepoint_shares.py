"""Contributions by the second saddlepoint and by the simplified formula.

Both give, for one obligor of each row and at each node, its default jointly with L = x and with
L > x. The second saddlepoint (Huang, 2009, eqs. 2.12 and 2.14) is that of the book without the
obligor, at x less its loss. One full solve gives a Taylor series of the cumulants about its root,
from which every row with a root nearby is solved at the cost of a polynomial. On a granular book
one series serves all rows.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.measures.queries import ROUNDING
from jaxcredit.methods.laws.base import Rows
from jaxcredit.methods.laws.saddlepoint import Core, saddle_of
from jaxcredit.models.losses.bernoulli_saddlepoint import (
    TiltedPD,
    find_saddlepoint,
    tilted_obligors,
    tilted_sum,
)
from jaxcredit.models.losses.saddlepoint import TiltedSum
from jaxcredit.numerics.blocks import choose
from jaxcredit.numerics.roots import increasing_root

# The series of the cumulants converges up to π over the largest loss. With this many terms and
# within this distance, it has seven digits in λ₄.
_TERMS = 12
_RADIUS = 0.3


class EdgeAndTail(NamedTuple):
    """The density of L at the threshold and its probability beyond, alone or with a default."""

    edge: Array
    tail: Array


@dataclasses.dataclass(frozen=True)
class ContributionFormula:
    """A named formula for contributions.

    Attributes:
        second: Whether it is the second saddlepoint, and not the simplified formula.
        higher: Whether the density is that of eq. 1.22, and not eq. 1.20.
    """

    second: bool
    higher: bool

    def joint(self, setup: Any, rows: Rows) -> tuple[EdgeAndTail, EdgeAndTail]:
        """With each row's default, rows by nodes; and for the book, by node."""
        decisive, uncertain = setup
        p, zero = rows.p, jnp.zeros_like(rows.weights)
        sure = zero + decisive.always_above
        each, core = lax.cond(
            decisive.always_above | decisive.never_above,
            lambda: (EdgeAndTail(0 * p, sure[None] * p), EdgeAndTail(zero, sure)),
            lambda: self._of_core(Core.of(decisive, uncertain, rows)),
        )
        first, all_needed, second = decisive.chances(rows)
        # The probability that no large row defaults and all the needed ones do.
        undecided = (1 - first) * all_needed
        inner, anyhow = undecided * (1 - second), first + undecided * second
        book = EdgeAndTail(inner * core.edge / decisive.scale, anyhow + inner * core.tail)
        cases = [mask[:, None] for mask in (decisive.large, decisive.needed, decisive.large_after)]
        in_core = inner[None] * each.edge / decisive.scale
        edge = jnp.select(cases, [0.0, book.edge[None], 0.0], in_core)
        tails = [p, p * first[None] + (book.tail - first)[None], p * (first + undecided)[None]]
        tail = jnp.select(cases, tails, p * anyhow[None] + inner[None] * each.tail)
        return EdgeAndTail(edge, tail), book

    def _read(self, cumulants: TiltedSum) -> EdgeAndTail:
        saddle = saddle_of(cumulants)
        return EdgeAndTail(saddle.density(self.higher), jnp.clip(saddle.tail(3), 0.0, 1.0))

    def _of_core(self, core: Core) -> tuple[EdgeAndTail, EdgeAndTail]:
        cumulants = core.tilted()[0]
        book, root, p = self._read(cumulants), cumulants.root[None], core.given.p
        if self.second:
            without = self._without_each(core, book)
            return EdgeAndTail(p * without.edge, p * without.tail), book
        # Eq. 3.9; and beyond x, the split of eq. 7.44 that has the same tilted PDs.
        q = TiltedPD.of(p, core.loss * root).q
        near = jnp.abs(core.loss * root) < 1e-7
        gain = jnp.where(near, core.loss * p * (1 - p), (q - p) / jnp.where(near, 1.0, root))
        return EdgeAndTail(q * book.edge[None], p * book.tail[None] + gain * book.edge[None]), book

    def _without_each(self, core: Core, book: EdgeAndTail) -> EdgeAndTail:
        """The law at x less each row's loss, of the core less one obligor of that row."""
        loss, p = core.loss, core.given.p
        least = core.number @ (loss * (p == 1))
        same = (loss == 0) | (p == 0) | (p == 1)
        exceeds = core.x[None] - loss <= least[None] + ROUNDING * core.x[None]
        tail = jnp.where(same, book.tail[None], 1.0 * exceeds)
        known = EdgeAndTail(jnp.where(same, book.edge[None], 0.0), tail)

        def expand(state: tuple[EdgeAndTail, Array]) -> tuple[EdgeAndTail, Array]:
            # Rows come by falling loss, so the last unsolved one is the nearest to the others.
            found, unsolved = state
            last = len(p) - 1 - jnp.argmax(unsolved[::-1], axis=0)
            chosen = (jnp.arange(len(p))[:, None] == last[None]) & unsolved
            fewer = core.number[:, None] - chosen
            anchor = find_saddlepoint(loss, fewer, p, core.x - jnp.sum(loss * chosen, axis=0))
            cumulants, near = _by_series(core, anchor, chosen, unsolved)
            return choose(near, self._read(cumulants), found), unsolved & ~near

        return lax.while_loop(lambda state: state[1].any(), expand, (known, ~same & ~exceeds))[0]


def _by_series(
    core: Core, anchor: Array, chosen: Array, unsolved: Array
) -> tuple[TiltedSum, Array]:
    """Each row's second saddlepoint by the series about `anchor`, and whether it lay that near."""
    loss, p = core.loss, core.given.p
    at = jax.tree.map(lambda x: x[None], tilted_sum(loss, core.number, p, anchor, _TERMS))
    surplus = (core.number @ (loss * p) - core.x)[None] + at.shift

    def derivative(order: int, step: Array) -> Array:
        """Of the whole core, less the terms of the first two orders."""
        value = jnp.zeros(())
        for k in range(_TERMS, max(order, 2) - 1, -1):
            value = value * step + at.higher[k - 2] / math.factorial(k - order)
        return value * step ** max(2 - order, 0)

    def residual(step: Array) -> tuple[Array, Array]:
        q, spared = TiltedPD.of(p, loss * (at.root + step))
        value = surplus + derivative(1, step) + loss * spared
        return value, derivative(2, step) - loss**2 * q * spared

    zero = jnp.zeros_like(p)
    bracketed = (residual(zero - _RADIUS)[0] < 0) & (residual(zero + _RADIUS)[0] > 0)
    near = unsolved & ~chosen & bracketed

    def where_near(step: Array) -> tuple[Array, Array]:
        value, slope = residual(step)
        return jnp.where(near, value, 0.0), slope

    step = increasing_root(where_near, zero, (-_RADIUS, _RADIUS), 1e-7)
    root, rise = at.root + step, derivative(1, step)
    higher = tuple(derivative(order, step) for order in range(2, 7))
    whole = TiltedSum(root, at.rate + root * rise - derivative(0, step), at.shift + rise, higher)
    rest = jax.tree.map(jnp.subtract, whole, tilted_obligors(loss, p, root, 6))
    return rest._replace(root=root), near | chosen
