"""The conditional law: the tail of the book's loss L given the factors Z, at one threshold x.

A law is evaluated on a block of nodes in the factors at a time. `methods/quadrature/` sums the
weighted values over all the nodes of an integrator.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.draws.proposals.contract import Nodes
from jaxcredit.measures.queries import Point, Query
from jaxcredit.measures.status import Status
from jaxcredit.methods.laws.skipping import Chernoff
from jaxcredit.methods.solve.contract import CLOSE_ENOUGH
from jaxcredit.methods.solve.quantile import QuantileStep, newton_step
from jaxcredit.models.base import Problem
from jaxcredit.models.losses.base import ConditionalLoss
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose

# A law that knows its own bias gives a warning status above this fraction of the measure.
TRUSTED_BIAS = 0.002


class TailValues(NamedTuple):
    """A law at the threshold x: for each node, or summed over the nodes.

    Attributes:
        tail: P(L > x).
        stop_loss: E[(L - x)⁺].
        density: -∂ tail / ∂x.
        implied_tail: -∂ stop_loss / ∂x. It equals `tail`, unless the two are separate
            approximations.
        tail_error: An estimate of the law's own error in `tail`.
        stop_loss_error: The same for `stop_loss`.
    """

    tail: Array
    stop_loss: Array
    density: Array
    implied_tail: Array
    tail_error: Array
    stop_loss_error: Array

    def times(self, weights: Array) -> "TailValues":
        """The weights add no derivative to `implied_tail`: see `Law.has_atoms`."""
        weighted = TailValues(*(x * weights for x in self))
        return weighted._replace(implied_tail=self.implied_tail * lax.stop_gradient(weights))


class Resolution(NamedTuple):
    """How much work a lattice law puts into one pass. Other laws ignore it.

    Attributes:
        precise: Whether to take a longer transform, which has less floating-point error.
        coarsening: A lattice to which losses are rounded has 1 / this of the most steps allowed.
    """

    precise: Array
    coarsening: Array

    @classmethod
    def finest(cls, *, precise: bool) -> "Resolution":
        return cls(jnp.array(precise), jnp.array(1))


BlockResult = tuple[TailValues, Any, Array | bool]


class Rows(NamedTuple):
    """The book's rows at a block of nodes.

    Attributes:
        loss: Each obligor's largest loss, in one column or in one for each node.
        number: The obligors in each row.
        given: Their conditional loss, rows by nodes.
        weights: The nodes' weights.
    """

    loss: Array
    number: Array
    given: ConditionalLoss
    weights: Array

    @classmethod
    def at(cls, problem: Problem, loss: Array, nodes: Nodes) -> "Rows":
        economy, weights = nodes.states(problem.factors)
        return cls.of(problem, loss, problem.loans.given(economy), weights)

    @classmethod
    def of(cls, problem: Problem, loss: Array, given: ConditionalLoss, weights: Array) -> "Rows":
        """The model moves PDs of 0 and 1 inward to keep their derivatives. This restores them."""
        pd, p = problem.loans.marginal.p, given.p
        p += lax.stop_gradient(jnp.where((pd == 0) | (pd == 1), pd - p, 0.0))
        return cls(loss, problem.loans.number, given.with_p(p), weights)

    @property
    def p(self) -> Array:
        return self.given.p

    def with_p(self, p: Array) -> "Rows":
        return self._replace(given=self.given.with_p(p))

    @property
    def mean(self) -> Array:
        return self.number @ (self.loss * self.given.mean)

    def cumulant(self, order: int) -> Array:
        return self.number @ (self.loss**order * self.given.cumulants(order)[-1])

    @property
    def variance(self) -> Array:
        return self.cumulant(2)


class LawEstimate(NamedTuple):
    """What one pass over the mesh says about a query, before the integration error is added.

    Attributes:
        threshold: The law's form of the threshold that was found, for the gradient's pass.
        point: The law of the loss there.
        quantile: Where the quantile lies, if the query is for one.
        bias: The law's own error in the measure, where it can be known.
        margin: On a lattice, the change in the tail that would move the quantile; otherwise 0.
        step: The step of the lattice, or 0. It is negative if the losses were rounded to it.
        seen: As in `TailEstimate`.
        reach: On a lattice, how far the quantile moves if the tail does by its `doubt`.
        implied_tail: At the threshold that was found. On a lattice it leaves out that point's atom.
    """

    threshold: Any
    point: Point
    quantile: QuantileStep
    bias: Array
    status: Array
    margin: Array
    step: Array
    implied_tail: Array
    seen: tuple[Array, Array] | None = None
    reach: Any = 0.0


@dataclasses.dataclass(frozen=True)
class Law:
    """A conditional law. Instances hold fixed settings only, and are static under `jit`.

    One pass over the mesh calls `threshold` and `setup` once, `block` for each block of nodes, and
    `read` on the sums. Most laws write only `conditional`. A lattice law writes `pool` instead,
    which also sums its generating function over the nodes, in the argument `pooled`.

    Attributes:
        costly: Whether it pays to skip the nodes at which the tail is 0 or 1.
        approximate: Whether it is an asymptotic formula, which may break down.
        judged: Whether the bias of that formula is estimated.
        has_atoms: Whether a quantile is an atom, which moves with the losses but not with the
            PDs. The derivatives of `implied_tail` are then those of the tail in the losses alone.
        monotone: Whether its values rise with every PD.
        lines: Whether it integrates one direction of the factors itself, so that each node
            stands for a line.
        close: The distance in log odds within which one Newton step lands on a quantile.
        bytes_per_cell: The memory for one row and node, with the gradient.
    """

    costly: ClassVar[bool] = False
    approximate: ClassVar[bool] = True
    judged: ClassVar[bool] = True
    has_atoms: ClassVar[bool] = False
    monotone: ClassVar[bool] = True
    lines: ClassVar[bool] = False
    close: ClassVar[float] = CLOSE_ENOUGH
    bytes_per_cell: ClassVar[int] = 200

    def threshold(self, book: SortedBook, query: Query, x: Array, resolution: Resolution) -> Any:
        """The law's own form of x, such as a lattice."""
        return x

    @property
    def most_coarsening(self) -> int:
        """The `Resolution.coarsening` to begin with if the factors are sampled."""
        return 1

    def setup(self, threshold: Any, book: SortedBook, query: Query) -> Any:
        """What all blocks of one pass share. Unlike the threshold, it may hold arrays of rows."""
        return threshold

    def bound(self, threshold: Any, book: SortedBook, floor: Array) -> Chernoff:
        """Which nodes may be skipped."""
        return Chernoff.at(book, threshold, floor)

    def nearby_threshold(self, threshold: Any) -> tuple[Any, Array] | None:
        """For a law that may round the losses: a threshold within that error, and if it did."""
        return None

    def empty(self) -> Any:
        """The value of `pooled` before the first block."""
        return None

    def conditional(self, setup: Any, rows: Rows) -> TailValues:
        """The law at each node, with `tail` and `stop_loss` differentiable in the rows."""
        raise NotImplementedError

    def pool(self, setup: Any, rows: Rows, floor: Array, pooled: Any) -> tuple[TailValues, Any]:
        """The same, and the new `pooled`. Weighted terms below `floor` may be dropped."""
        return self.conditional(setup, rows), pooled

    def add_skipped(self, pooled: Any, weight: Array, mean: Array) -> Any:
        """Add to `pooled` the skipped nodes at which L > x is certain, by weight and mean loss."""
        return pooled

    def block(
        self, setup: Any, bound: Chernoff, problem: Problem, loss: Array, nodes: Nodes, pooled: Any
    ) -> BlockResult:
        """The weighted values at the nodes, the new `pooled`, and whether any node was evaluated.

        `pooled` is `DIFFERENTIATE` where the values are to be differentiated.
        """
        return self.on_rows(setup, bound, Rows.at(problem, loss, nodes), pooled)

    def on_rows(self, setup: Any, bound: Chernoff, rows: Rows, pooled: Any) -> BlockResult:
        """The same for given PDs."""
        if not self.costly:
            values, pooled = self.pool(setup, rows, bound.floor, pooled)
            return values.times(rows.weights), pooled, True

        needed = bound.undecided(*lax.stop_gradient((rows.given, rows.weights)))
        mean, floor = rows.mean, bound.floor
        above, zero = jnp.where(~needed & (mean > bound.x), 1.0, 0.0), jnp.zeros_like(mean)
        limit = TailValues(above, above * (mean - bound.x), zero, above, zero, zero)
        evaluate, rest = functools.partial(self.pool, setup), (masked(rows, needed), floor, pooled)
        values, pooled = lax.cond(needed.any(), evaluate, lambda *_: (limit, pooled), *rest)
        if pooled is not DIFFERENTIATE:
            pooled = self.add_skipped(pooled, above @ rows.weights, (above * mean) @ rows.weights)
        return choose(needed, values, limit).times(rows.weights), pooled, needed.any()

    def read(
        self, threshold: Any, query: Query, total: TailValues, pooled: Any, doubt: Array
    ) -> LawEstimate:
        """Read the measure, and take a Newton step in the log odds toward a quantile.

        `doubt` is how far the integration may have moved the tail.
        """
        at, zero = Point(threshold, total.tail, total.stop_loss, total.density), jnp.zeros(())
        point, step = newton_step(query, at, total.implied_tail, self.close)
        bias, status = self.bias_and_status(query, point, total)
        moved = point.threshold - threshold
        implied_tail = total.implied_tail - jnp.where(moved == 0, 0.0, moved * total.density)
        return LawEstimate(point.threshold, point, step, bias, status, zero, zero, implied_tail)

    def bias_and_status(self, query: Query, point: Point, total: TailValues) -> tuple[Array, Array]:
        """The bias and the status of a law that knows them. An approximation is judged later."""
        return jnp.zeros(()), jnp.array(int(Status.OK))


@jax.tree_util.register_static
class _Differentiate:
    """A marker that can pass through `lax.cond`."""


DIFFERENTIATE = _Differentiate()


def masked(rows: Rows, needed: Array) -> Rows:
    """The rows with no weight at skipped nodes, and a needed node's PDs there to avoid NaN."""
    stand_in = lax.stop_gradient(rows.p[:, jnp.argmax(needed)])[:, None]
    p = jnp.where(needed[None], rows.p, stand_in)
    return rows.with_p(p)._replace(weights=jnp.where(needed, rows.weights, 0.0))
