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

from jaxcredit.laws.base import TRUSTED_BIAS, BlockResult, Law, Rows, TailValues
from jaxcredit.laws.skipping import Chernoff
from jaxcredit.measures.estimate import Status, unless
from jaxcredit.measures.queries import Point, Query
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.numerics.quadrature import gauss_legendre, legendre_rows
from jaxcredit.numerics.roots import increasing_root
from jaxcredit.proposals.guesses import main_direction
from jaxcredit.proposals.mixture import Nodes, turn_onto

# Gauss-Legendre points in each segment.
_ORDER = 12
# The segments' edges, in standard deviations. A single line is cheap, and can be cut finely.
_ONE_LINE, _MANY_LINES = np.linspace(-12, 12, 97), np.linspace(-8, 8, 9)
# Newton's last step toward a crossing. Its square, the error, is at the limit of float64.
_CROSSING_TOLERANCE = 1e-8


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
        log_density = -(t.ravel() ** 2 + math.log(2 * math.pi)) / 2
        nodes = Nodes(turn_onto(t.ravel(), across, direction), log_density)
        rows = Rows.at(self.problem, self.loss, nodes)
        exposure = jnp.broadcast_to(rows.number[:, None] * self.loss, (len(self.loss), len(t)))
        mean = jnp.einsum("il,ilk->lk", exposure, rows.given.mean.reshape(-1, *t.shape))
        return mean, rows.weights.reshape(t.shape)

    def with_slope(self, t: Array) -> tuple[Array, Array, Array]:
        """The same, and the mean's slope along the lines."""
        (mean, weight), (slope, _) = jax.jvp(self.at, (t,), (jnp.ones_like(t),))
        return mean, weight, slope


@dataclasses.dataclass(frozen=True)
class LargePoolLaw(Law):
    """L = E[L | Z]. Its error is that of the Gauss rule along the lines."""

    approximate = False
    lines = True
    bytes_per_cell = 1200

    def setup(self, threshold: Any, book: SortedBook, query: Query) -> Any:
        return threshold, main_direction(book.problem)

    def block(
        self, setup: Any, bound: Chernoff, problem: Problem, loss: Array, nodes: Nodes, pooled: Any
    ) -> BlockResult:
        x, direction = setup
        count, edges = (len(nodes.normals), _MANY_LINES) if len(direction) > 1 else (1, _ONE_LINE)
        lines = _Lines(problem, loss[:, :count], direction, nodes.normals[:count])
        values = _integrate(lines, x, np.tile(edges, (count, 1)))
        return values.times(nodes.weights()), pooled, True

    def bias_and_status(self, query: Query, point: Point, total: TailValues) -> tuple[Array, Array]:
        by_tail, by_stop_loss = query.weights(point)
        bias = jnp.hypot(by_tail * total.tail_error, by_stop_loss * total.stop_loss_error)
        failed = bias > TRUSTED_BIAS * query.value(point)
        return bias, unless(Status.APPROXIMATION_FAILED, ~failed)


def _integrate(lines: _Lines, x: Array, edges: np.ndarray) -> TailValues:
    """Each line's integrals of 1{E[L | Z] > x} and of (E[L | Z] - x)⁺, with their errors."""
    fixed: _Lines = lax.stop_gradient(lines)
    above = fixed.at(jnp.asarray(edges))[0] > x
    rises, falls = ~above[:, :-1] & above[:, 1:], above[:, :-1] & ~above[:, 1:]
    crosses, sign, low, high = rises | falls, jnp.where(rises, 1, -1), edges[:, :-1], edges[:, 1:]

    def residual(t: Array) -> tuple[Array, Array]:
        mean, _, slope = fixed.with_slope(t)
        value = jnp.where(mean > x, 1.0, -1.0) * jnp.abs(jnp.log((mean + 1e-300) / (x + 1e-300)))
        return jnp.where(crosses, sign * value, 0.0), sign * slope / mean

    root = increasing_root(residual, jnp.asarray(low + high) / 2, (low, high), _CROSSING_TOLERANCE)
    # The crossing's derivative comes from the implicit function theorem, by a term that is 0.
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

    tail, excess, unexpected = lax.map(lambda rule: term(*rule), gauss_legendre(_ORDER))
    # The rule's error is about the highest Legendre coefficient that it resolves.
    highest = legendre_rows(_ORDER)[-1]
    in_tail, in_excess = (jnp.abs(jnp.tensordot(highest, v, 1)).sum(1) for v in (tail, excess))
    tail_error = in_tail + unexpected.max(0).sum(1) + math.erfc(edges.max() * math.sqrt(0.5))
    total = tail.sum((0, 2))
    sums = total, excess.sum((0, 2)), (weight * inverse).sum(1)
    return TailValues(*sums, total, tail_error, in_excess)
