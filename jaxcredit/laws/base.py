"""What a conditional law gives the solver: its tail at one threshold, on a block of nodes."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.laws.skipping import Chernoff
from jaxcredit.losses.base import ConditionalLoss
from jaxcredit.measures.estimate import Status
from jaxcredit.measures.queries import Point, Query
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose, ratio
from jaxcredit.proposals.mixture import Nodes
from jaxcredit.solve.contract import CLOSE_ENOUGH
from jaxcredit.solve.quantile import QuantileStep, newton_step

# An approximation has broken down if its next term would move a probability or a stop-loss by
# the first of these fractions, or a quantile by the second.
_DOUBTFUL = 0.25, 0.05


class Local(NamedTuple):
    """A law at a threshold: for each node, or summed over them.

    Attributes:
        density: How fast `tail` falls with the threshold.
        descent: How fast `stop_loss` does. An approximation may set it apart from `tail`.
        doubt: The size of what the law may have got wrong in `tail`.
        stop_doubt: The same in `stop_loss`.
    """

    tail: Array
    stop_loss: Array
    density: Array
    descent: Array
    doubt: Array
    stop_doubt: Array


class Rows(NamedTuple):
    """The book at a block of nodes. `loss` has one column, or one for each node as `given` has."""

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
        """PDs of 0 and 1, which the model moved inside for their slopes' sake, are put back."""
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


class Finding(NamedTuple):
    """What one sweep over the mesh says about a query.

    Attributes:
        aim: For the gradient: the law's aim, moved to the threshold that was found.
        quantile: Where the quantile lies, if the query is for one.
        bias: The law's own error in the measure, where it can be known.
        margin: On a lattice, the change in the tail that would move the quantile; otherwise 0.
        step: The step of the lattice, or 0. It is negative if the losses were rounded to it.
        seen: As in `TailEstimate`.
    """

    aim: Any
    point: Point
    quantile: QuantileStep
    bias: Array
    status: Array
    margin: Array
    step: Array
    seen: tuple[Array, Array] | None = None


@dataclasses.dataclass(frozen=True)
class Law:
    """A conditional law. Instances hold fixed settings only, and are static under `jit`.

    For each sweep the solver takes an `aim`, which is small and is kept for the gradient, and a
    `plan`, which may have arrays of rows. A law may also sum a `digest` of its own over the nodes.
    """

    # Whether the law is worth skipping; whether it is a formula that may break down.
    costly: ClassVar[bool] = False
    approximate: ClassVar[bool] = True
    # Whether it rises with every PD; whether a node stands for a line along one more direction.
    monotone: ClassVar[bool] = True
    lines: ClassVar[bool] = False
    # The miss in log odds from which a linear step lands on a quantile.
    close: ClassVar[float] = CLOSE_ENOUGH
    # The memory for one row and node, with the gradient.
    bytes_per_cell: ClassVar[int] = 200

    def aim(self, book: SortedBook, query: Query, x: Array, careful: Array) -> Any:
        """Fix the threshold. `careful` says that the last sweep's doubt was too large."""
        return x

    def plan(self, aim: Any, book: SortedBook, query: Query) -> Any:
        """What every block of one sweep needs."""
        return aim

    def bound(self, aim: Any, book: SortedBook, floor: Array) -> Chernoff:
        """Which nodes may be skipped."""
        return Chernoff.at(book, aim, floor)

    def aside(self, aim: Any) -> tuple[Any, Array] | None:
        """If the law may blur the threshold: an aim within the blur, and whether there is any."""
        return None

    def blank(self) -> Any:
        """An empty digest."""
        return None

    def conditional(self, plan: Any, rows: Rows, floor: Array, digest: Any) -> tuple[Local, Any]:
        """The law at each node. Terms below `floor` in the weighted tail may be dropped."""
        raise NotImplementedError

    def sloped(self, plan: Any, rows: Rows, floor: Array) -> Local:
        """The same, with `tail` and `stop_loss` differentiable in the rows."""
        return self.conditional(plan, rows, floor, None)[0]

    def beyond(self, digest: Any, weight: Array, mean: Array) -> Any:
        """Add skipped nodes, whose whole law lies above the threshold, to the digest."""
        return digest

    def block(
        self, plan: Any, bound: Chernoff, problem: Problem, loss: Array, nodes: Nodes, digest: Any
    ) -> tuple[Local, Any, Array]:
        """Weighted values, the digest, and whether the law was evaluated.

        `digest` is `SLOPED` where the values are to be differentiated.
        """
        return self.on_rows(plan, bound, Rows.at(problem, loss, nodes), digest)

    def on_rows(
        self, plan: Any, bound: Chernoff, rows: Rows, digest: Any
    ) -> tuple[Local, Any, Array]:
        """The same for given PDs."""

        def evaluate(rows: Rows, digest: Any) -> tuple[Local, Any]:
            if digest is SLOPED:
                return self.sloped(plan, rows, bound.floor), digest
            return self.conditional(plan, rows, bound.floor, digest)

        if not self.costly:
            local, digest = evaluate(rows, digest)
            return Local(*(x * rows.weights for x in local)), digest, jnp.array(True)

        # A random fraction spreads the loss less than losing all or nothing with the same mean.
        needed, mean = (
            bound.undecided(*lax.stop_gradient((rows.given.mean, rows.weights))),
            rows.mean,
        )
        above, zero = jnp.where(~needed & (mean > bound.x), 1.0, 0.0), jnp.zeros_like(mean)
        limit = Local(above, above * (mean - bound.x), zero, above, zero, zero)
        local, digest = lax.cond(
            needed.any(), evaluate, lambda _, digest: (limit, digest), only(rows, needed), digest
        )
        if digest is not SLOPED:
            digest = self.beyond(digest, above @ rows.weights, (above * mean) @ rows.weights)
        local = choose(needed, local, limit)
        return Local(*(x * rows.weights for x in local)), digest, needed.any()

    def find(self, aim: Any, query: Query, total: Local, digest: Any) -> Finding:
        """Read the measure, and take a Newton step in the log odds toward a quantile."""
        at, zero = Point(aim, total.tail, total.stop_loss, total.density), jnp.zeros(())
        point, step = newton_step(query, at, total.descent, self.close)
        return Finding(point.threshold, point, step, *self.judge(query, point, total), zero, zero)

    def judge(self, query: Query, point: Point, total: Local) -> tuple[Array, Array]:
        """The bias and the status. An approximation's bias is unknown, but may be too large."""
        sideways = _DOUBTFUL[1] * point.threshold * point.density
        room = jnp.where(query.at_level, sideways, _DOUBTFUL[0] * point.tail)
        room = jnp.where(query.at_level & (point.threshold == 0), _DOUBTFUL[0] * point.tail, room)
        failed = (total.doubt > room) | (
            total.density < -1e-12 * ratio(point.tail, point.threshold)
        )
        failed |= query.uses_stop_loss & (total.stop_doubt > 2 * _DOUBTFUL[0] * point.stop_loss)
        return jnp.zeros(()), jnp.where(failed, int(Status.APPROXIMATION_FAILED), int(Status.OK))


@jax.tree_util.register_static
class _Sloped:
    pass


SLOPED = _Sloped()


def only(rows: Rows, needed: Array) -> Rows:
    """The rows with a needed node's PDs at every other node, where they then do no harm."""
    stand_in = lax.stop_gradient(rows.p[:, jnp.argmax(needed)])[:, None]
    p = jnp.where(needed[None], rows.p, stand_in)
    return rows.with_p(p)._replace(weights=jnp.where(needed, rows.weights, 0.0))
