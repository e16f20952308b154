"""The large pool, whose loss given the factors is its conditional mean.

That tail is a step, which no rule integrates well. So the mesh covers all directions but one, and
each node stands for a line along the last. Lines are cut into segments, a segment that crosses the
threshold is cut at the crossing, and the parts above it are integrated by a Gauss rule.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.laws.base import Law, Local, Rows
from jaxcredit.laws.skipping import Chernoff
from jaxcredit.measures.estimate import Status
from jaxcredit.measures.queries import Point, Query
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.numerics.quadrature import gauss_legendre, legendre_rows
from jaxcredit.numerics.roots import increasing_root
from jaxcredit.proposals.guesses import main_direction
from jaxcredit.proposals.mixture import Nodes, turn_onto

_ORDER = 12
_ONE_LINE, _MANY_LINES = np.linspace(-12, 12, 97), np.linspace(-8, 8, 9)
_TRUSTED = 0.002


class _Lines(NamedTuple):
    """Parallel lines in the normals, through the points `across`."""

    problem: Problem
    loss: Array
    direction: Array
    across: Array

    def at(self, t: Array) -> tuple[Array, Array]:
        """The conditional mean and the density of the factors, lines by places."""
        across = jnp.repeat(self.across, t.shape[1], axis=0)
        direction = jnp.broadcast_to(self.direction, (t.size, len(self.direction)))
        bell = -(t.ravel() ** 2 + math.log(2 * math.pi)) / 2
        rows = Rows.at(
            self.problem, self.loss, Nodes(turn_onto(t.ravel(), across, direction), bell)
        )
        exposure = jnp.broadcast_to(rows.number[:, None] * self.loss, (len(self.loss), len(t)))
        mean = jnp.einsum("il,ilk->lk", exposure, rows.given.mean.reshape(-1, *t.shape))
        return mean, rows.weights.reshape(t.shape)

    def with_slope(self, t: Array) -> tuple[Array, Array, Array]:
        """The same, and the mean's slope along the lines."""
        (mean, weight), (slope, _) = jax.jvp(self.at, (t,), (jnp.ones_like(t),))
        return mean, weight, slope


@dataclasses.dataclass(frozen=True)
class LargePoolLaw(Law):
    """Its doubt is the error of the rule along the lines."""

    approximate = False
    lines = True
    bytes_per_cell = 1200

    def plan(self, aim: Any, book: SortedBook, query: Query) -> Any:
        return aim, main_direction(book.problem)

    def block(
        self, plan: Any, bound: Chernoff, problem: Problem, loss: Array, nodes: Nodes, digest: Any
    ) -> tuple[Local, Any, Array]:
        x, direction = plan
        count, edges = (len(nodes.normals), _MANY_LINES) if len(direction) > 1 else (1, _ONE_LINE)
        lines = _Lines(problem, loss[:, :count], direction, nodes.normals[:count])
        local = _integrate(lines, x, np.tile(edges, (count, 1)))
        weights = nodes.weights()
        return Local(*(v * weights for v in local)), digest, jnp.array(True)

    def judge(self, query: Query, point: Point, total: Local) -> tuple[Array, Array]:
        by_tail, by_stop_loss = query.weights(point)
        bias = jnp.hypot(by_tail * total.doubt, by_stop_loss * total.stop_doubt)
        failed = bias > _TRUSTED * query.value(point)
        return bias, jnp.where(failed, int(Status.APPROXIMATION_FAILED), int(Status.OK))


def _integrate(lines: _Lines, x: Array, edges: np.ndarray) -> Local:
    fixed: _Lines = lax.stop_gradient(lines)
    above = fixed.at(jnp.asarray(edges))[0] > x
    rises, falls = ~above[:, :-1] & above[:, 1:], above[:, :-1] & ~above[:, 1:]
    crosses, sign, low, high = rises | falls, jnp.where(rises, 1, -1), edges[:, :-1], edges[:, 1:]

    def residual(t: Array) -> tuple[Array, Array]:
        mean, _, slope = fixed.with_slope(t)
        value = jnp.where(mean > x, 1.0, -1.0) * jnp.abs(jnp.log((mean + 1e-300) / (x + 1e-300)))
        return jnp.where(crosses, sign * value, 0.0), sign * slope / mean

    root = increasing_root(residual, jnp.asarray(low + high) / 2, (low, high), 1e-8)
    # The crossing's derivative comes from one Newton step of no length.
    mean, weight, slope = lines.with_slope(root)
    inverse = lax.stop_gradient(jnp.where(crosses, ratio(1.0, jnp.abs(slope)), 0.0))
    root -= sign * inverse * (mean - lax.stop_gradient(mean))
    start, stop = jnp.where(rises, root, low), jnp.where(falls, root, high)
    expected = above[:, :-1] | above[:, 1:]

    @jax.checkpoint
    def term(point: Array, share: Array) -> tuple[Array, Array, Array]:
        mean, weight = lines.at((start + stop + (stop - start) * point) / 2)
        weight *= share * (stop - start) / 2
        inside = jnp.where(mean > x, weight, 0.0)
        # Two crossings in one segment show only here, and are integrated as a plain step.
        return inside, inside * (mean - x), jnp.where((mean > x) != expected, weight, 0.0)

    tail, excess, surprise = lax.map(lambda rule: term(*rule), gauss_legendre(_ORDER))
    rough = (jnp.abs(jnp.tensordot(legendre_rows(_ORDER)[-1], v, 1)).sum(1) for v in (tail, excess))
    doubt = next(rough) + surprise.max(0).sum(1) + math.erfc(edges.max() * math.sqrt(0.5))
    total = tail.sum((0, 2))
    return Local(total, excess.sum((0, 2)), (weight * inverse).sum(1), total, doubt, next(rough))
