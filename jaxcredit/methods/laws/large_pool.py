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

from jaxcredit.draws.proposals.contract import Nodes
from jaxcredit.draws.proposals.guesses import main_direction
from jaxcredit.draws.proposals.mixture import turn_onto
from jaxcredit.measures.queries import Point, Query
from jaxcredit.measures.status import Status, unless
from jaxcredit.methods.laws.base import (
    DIFFERENTIATE,
    TRUSTED_BIAS,
    BlockResult,
    Law,
    Rows,
    TailValues,
)
from jaxcredit.methods.laws.sector_means import SectorMeans
from jaxcredit.methods.laws.skipping import Chernoff
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.numerics.quadrature import gauss_legendre, legendre_rows
from jaxcredit.numerics.roots import increasing_root

# Gauss-Legendre points in each segment.
_ORDER = 12
# The segments' edges, in standard deviations. A single line is cheap, and can be cut finely.
_ONE_LINE, _MANY_LINES = np.linspace(-12, 12, 97), np.linspace(-8, 8, 9)
# Newton's last step toward a crossing. Its square, the error, is at the limit of float64.
_CROSSING_TOLERANCE = 1e-8
# A table of the sectors' means stands for the rows if its error is below this part of the
# threshold, which is the default tolerance of `GaussLegendre`.
_TABLE_TOLERANCE = 1e-6


class _Lines(NamedTuple):
    """Parallel lines in the normals, through the points `across`. Places t are lines by points.

    Attributes:
        loss: Each row's loss, in one column or in one for each line.
        table: What gives the conditional mean instead of the rows, if `tabulated` is true.
    """

    problem: Problem
    loss: Array
    direction: Array
    across: Array
    table: SectorMeans | None
    tabulated: Array

    def at(self, t: Array) -> tuple[Array, Array]:
        """The conditional mean, and the density of the factors."""
        economy, weights = self._nodes(t).states(self.problem.factors)

        def by_table(table: SectorMeans) -> Array:
            each = table.at(economy)
            return (jnp.ones(len(each)) @ each).reshape(t.shape)

        def by_rows() -> Array:
            return self._sum(self._row_means(economy, t))

        return self._either(by_table, by_rows), weights.reshape(t.shape)

    def with_slope(self, t: Array) -> tuple[Array, Array]:
        """The conditional mean, and its slope along the lines."""
        return jax.jvp(lambda t: self.at(t)[0], (t,), (jnp.ones_like(t),))

    def with_ceiling(self, t: Array) -> tuple[Array, Array]:
        """The conditional mean; and a bound on it between neighbouring places.

        The bound takes each row, or each sector of a table, at the end where it loses more.
        """
        economy = self._nodes(t).states(self.problem.factors)[0]

        def higher_end(each: Array) -> Array:
            return jnp.maximum(each[..., :-1], each[..., 1:])

        def by_table(table: SectorMeans) -> tuple[Array, Array]:
            each = table.at(economy).reshape(-1, *t.shape)
            return each.sum(axis=0), higher_end(each).sum(axis=0)

        def by_rows() -> tuple[Array, Array]:
            each = self._row_means(economy, t)
            return self._sum(each), self._sum(higher_end(each))

        return self._either(by_table, by_rows)

    def _either(self, by_table: Any, by_rows: Any) -> Any:
        if self.table is None:
            return by_rows()
        return lax.cond(self.tabulated, lambda: by_table(self.table), by_rows)

    def _nodes(self, t: Array) -> Nodes:
        across = jnp.repeat(self.across, t.shape[1], axis=0)
        direction = jnp.broadcast_to(self.direction, (t.size, len(self.direction)))
        log_density = -(t.ravel() ** 2 + math.log(2 * math.pi)) / 2
        return Nodes(turn_onto(t.ravel(), across, direction), log_density)

    def _row_means(self, economy: Any, t: Array) -> Array:
        rows = Rows.of(self.problem, self.loss, self.problem.loans.given(economy), t)
        return rows.given.mean.reshape(-1, *t.shape)

    def _sum(self, row_means: Array) -> Array:
        exposure = self.problem.loans.number[:, None] * self.loss
        if exposure.shape[1] == 1:
            return jnp.tensordot(exposure[:, 0], row_means, 1)
        return jnp.einsum("il,ilk->lk", exposure, row_means)


class _Segment(NamedTuple):
    """The part of one segment of each line that lies above the threshold x.

    Attributes:
        crossing: Where the conditional mean equals x, if it does in this segment.
        inverse_slope: 1 / |the mean's slope| there, and else 0.
        expected: Whether the mean exceeds x from `start` to `stop`, to judge by the segment's ends.
        possible: Whether it can exceed x anywhere in the segment.
    """

    start: Array
    stop: Array
    crossing: Array
    inverse_slope: Array
    expected: Array
    possible: Array


@dataclasses.dataclass(frozen=True)
class LargePoolLaw(Law):
    """L = E[L | Z]. Its error is that of the Gauss rule along the lines, and of any table."""

    approximate = False
    lines = True
    bytes_per_cell = 1200

    def setup(self, threshold: Any, book: SortedBook, query: Query) -> Any:
        problem = book.problem
        return threshold, query.size(threshold), main_direction(problem), SectorMeans.of(problem)

    def block(
        self, setup: Any, bound: Chernoff, problem: Problem, loss: Array, nodes: Nodes, pooled: Any
    ) -> BlockResult:
        x, size, direction, table = setup
        count, edges = (len(nodes.normals), _MANY_LINES) if len(direction) > 1 else (1, _ONE_LINE)
        table_error = jnp.inf if table is None else table.error
        tabulated = table_error < _TABLE_TOLERANCE * size
        lines = _Lines(problem, loss[:, :count], direction, nodes.normals[:count], table, tabulated)
        segments = _segments(lax.stop_gradient(lines), x, edges)
        if pooled is DIFFERENTIATE:
            # Only the rows have derivatives.
            lines = lines._replace(table=None)
        values = _integrate(lines, x, segments)
        shift = jnp.where(tabulated, table_error, 0.0)
        beyond_the_ends = math.erfc(edges.max() * math.sqrt(0.5))
        values = values._replace(
            tail_error=values.tail_error + shift * values.density + beyond_the_ends,
            stop_loss_error=values.stop_loss_error + shift * values.tail,
        )
        return values.times(nodes.weights()), pooled, True

    def bias_and_status(self, query: Query, point: Point, total: TailValues) -> tuple[Array, Array]:
        by_tail, by_stop_loss = query.weights(point)
        bias = jnp.hypot(by_tail * total.tail_error, by_stop_loss * total.stop_loss_error)
        failed = bias > TRUSTED_BIAS * query.size_of_value(query.value(point))
        return bias, unless(Status.APPROXIMATION_FAILED, ~failed)


def _segments(lines: _Lines, x: Array, edges: np.ndarray) -> _Segment:
    """All segments, with a first axis of segments. Each turn finds one crossing on each line."""
    mean, ceiling = lines.with_ceiling(jnp.tile(edges, (len(lines.across), 1)))
    above, low, high = mean > x, edges[None, :-1], edges[None, 1:]
    rises, falls = ~above[:, :-1] & above[:, 1:], above[:, :-1] & ~above[:, 1:]

    def find_next(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, crossing, inverse = state
        chosen = left & (np.arange(left.shape[1])[None] == jnp.argmax(left, axis=1)[:, None])
        sign, *ends = (
            jnp.sum(chosen * value, axis=1, keepdims=True)
            for value in (jnp.where(rises, 1, -1), low, high)
        )

        def residual(t: Array) -> tuple[Array, Array]:
            """The log of the mean over x, with both counted from the lowest loss."""
            (mean, slope), lowest = lines.with_slope(t), lines.problem.loans.lowest_loss
            own, wanted = (jnp.maximum(loss - lowest, 0.0) + 1e-300 for loss in (mean, x))
            size = jnp.abs(jnp.log(own / wanted))
            return sign * jnp.where(mean > x, size, -size), sign * slope / own

        middle = (ends[0] + ends[1]) / 2
        root = increasing_root(residual, middle, (ends[0], ends[1]), _CROSSING_TOLERANCE)
        found = ratio(1.0, jnp.abs(lines.with_slope(root)[1]))
        return left & ~chosen, jnp.where(chosen, root, crossing), jnp.where(chosen, found, inverse)

    first = rises | falls, jnp.zeros(rises.shape), jnp.zeros(rises.shape)
    _, crossing, inverse = lax.while_loop(lambda state: state[0].any(), find_next, first)
    start, stop = jnp.where(rises, crossing, low), jnp.where(falls, crossing, high)
    expected = above[:, :-1] | above[:, 1:]
    parts = start, stop, crossing, inverse, expected, expected | (ceiling > x)
    return _Segment(*(part.T for part in parts))


def _integrate(lines: _Lines, x: Array, segments: _Segment) -> TailValues:
    """Each line's integrals of 1{E[L | Z] > x} and of (E[L | Z] - x)⁺, with their errors."""
    points, shares = (column[None] for column in gauss_legendre(_ORDER))
    # The rule's error is about the highest Legendre coefficient that it resolves.
    highest = legendre_rows(_ORDER)[-1]

    @jax.checkpoint
    def integrals(segment: _Segment) -> Array:
        start, stop, crossing, inverse, expected, _ = (part[:, None] for part in segment)
        places = (start + stop + (stop - start) * points) / 2
        mean, weight = lines.at(jnp.hstack([places, crossing]))
        # The crossing moves with the mean as the implicit function theorem says. The term is 0.
        density = (weight[:, -1:] * inverse)[:, 0]
        moved = density * (mean[:, -1] - lax.stop_gradient(mean[:, -1]))
        mean, weight = mean[:, :-1], weight[:, :-1] * shares * (stop - start) / 2
        inside = jnp.where(mean > x, weight, 0.0)
        excess = inside * (mean - x)
        # Two crossings in one segment show only here, and are integrated as a plain step.
        unexpected = jnp.where((mean > x) != expected, weight, 0.0).max(axis=1)
        errors = jnp.abs(inside @ highest) + unexpected, jnp.abs(excess @ highest)
        return jnp.stack([inside.sum(axis=1) + moved, excess.sum(axis=1), density, *errors])

    def unless_below(segment: _Segment) -> Array:
        nothing = jnp.zeros((5, len(segment.start)))
        return lax.cond(segment.possible.any(), integrals, lambda _: nothing, segment)

    tail, excess, density, *errors = lax.map(unless_below, segments).sum(axis=0)
    return TailValues(tail, excess, density, tail, *errors)
