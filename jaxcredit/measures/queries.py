"""The contract between measures and methods: each measure's formula, written once.

Every tail measure is a function of three numbers: a threshold x, P(L > x) and E[(L - x)⁺]. A
method finds them. The kind of measure is traced, so all kinds share one compiled program.
"""

import abc
import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.checks import choice
from jaxcredit.measures.estimate import Estimate, Status
from jaxcredit.measures.loss_functions import Root
from jaxcredit.models.base import Loans, Problem
from jaxcredit.numerics.blocks import ratio
from jaxcredit.runtime.machine import PRECISIONS, Footprint, as_bytes, find_devices

_STATIC = {"static": True}


class Kind(enum.IntEnum):
    """The tail measures. The last two take a level, the others a loss."""

    TAIL_PROBABILITY = 0
    # A tail probability that is held to the tolerance of the quantile at the same point.
    TAIL_CURVE = 1
    TAIL_MEAN = 2
    STOP_LOSS = 3
    VALUE_AT_RISK = 4
    EXPECTED_SHORTFALL = 5


class Point(NamedTuple):
    """The loss law at one threshold. With `inclusive`, `tail` counts a loss equal to it."""

    threshold: Array
    tail: Array
    stop_loss: Array
    density: Array


class Query(NamedTuple):
    """One tail measure at one level or loss, or a vector of them.

    Attributes:
        allocate: Whether contributions at a given loss are wanted. They split that loss
            (`TAIL_PROBABILITY`) or the mean beyond it (`TAIL_MEAN`).
        active: False where the input is invalid or the answer is known, so no work is needed.
    """

    kind: Array
    argument: Array
    inclusive: Array
    allocate: Array
    active: Array

    @property
    def at_level(self) -> Array:
        """Whether the threshold is the quantile at `argument`, and not `argument` itself."""
        return self.kind >= int(Kind.VALUE_AT_RISK)

    def asks(self, kind: Kind) -> Array:
        """Whether the query is for this measure."""
        return self.kind == int(kind)

    def select(self, *, probability: Any, mean: Any, stop_loss: Any, var: Any, es: Any) -> Array:
        """The option for this query's measure."""
        at_loss = jnp.where(self.asks(Kind.TAIL_MEAN), mean, probability)
        at_loss = jnp.where(self.asks(Kind.STOP_LOSS), stop_loss, at_loss)
        return jnp.where(self.at_level, jnp.where(self.asks(Kind.VALUE_AT_RISK), var, es), at_loss)

    def value(self, point: Point) -> Array:
        """The measure."""
        return self.select(
            probability=point.tail,
            mean=point.threshold + ratio(point.stop_loss, point.tail),
            stop_loss=point.stop_loss,
            var=point.threshold,
            es=point.threshold + ratio(point.stop_loss, 1 - self.argument),
        )

    def slope(self, point: Point) -> Array:
        """The derivative of the measure in its level or loss."""
        return self.select(
            probability=-point.density,
            mean=ratio(point.stop_loss * point.density, point.tail**2),
            stop_loss=-point.tail,
            var=ratio(1.0, point.density),
            es=ratio(point.stop_loss, (1 - self.argument) ** 2),
        )

    def weights(self, point: Point) -> tuple[Array, Array]:
        """The measure's derivatives in the tail probability and in the stop-loss at the threshold.

        They include the move of a quantile, which is how they give its error and its gradient.
        """
        by_tail = self.select(
            probability=1.0,
            mean=-ratio(point.stop_loss, point.tail**2),
            stop_loss=0.0,
            var=ratio(1.0, point.density),
            es=0.0,
        )
        by_stop_loss = self.select(
            probability=0.0,
            mean=ratio(1.0, point.tail),
            stop_loss=1.0,
            var=0.0,
            es=ratio(1.0, 1 - self.argument),
        )
        return by_tail, by_stop_loss

    @property
    def splits_mean(self) -> Array:
        """Whether contributions are means over the tail, and not at its edge."""
        return self.asks(Kind.TAIL_MEAN) | self.asks(Kind.EXPECTED_SHORTFALL)

    @property
    def uses_stop_loss(self) -> Array:
        """Whether the measure depends on the stop-loss."""
        return self.splits_mean | self.asks(Kind.STOP_LOSS)

    @property
    def is_allocated(self) -> Array:
        """Whether the gradient in the exposures must add up to `total` (Euler's theorem)."""
        return self.at_level | self.allocate

    def in_units(self, unit: Array) -> "Query":
        """The query with its loss, if it has one, divided by `unit`."""
        return self._replace(argument=self.argument / jnp.where(self.at_level, 1.0, unit))

    def value_unit(self, unit: Array) -> Array:
        """What turns the measure of a loss in `unit`s back into currency."""
        return jnp.where(self.kind >= int(Kind.TAIL_MEAN), unit, 1.0)

    def total(self, value: Array) -> Array:
        """What the contributions add up to."""
        return jnp.where(self.at_level | self.splits_mean, value, self.argument)


class Spread(NamedTuple):
    """The query for the standard deviation."""

    active: Array


# A `Query`, `Spread` or `Shortfall` with a first axis. `measures/routing.py` says who gets which.
Queries = Any


class Solution(NamedTuple):
    """A method's answer, with a first axis of queries.

    Attributes:
        slope: The derivative in the level or loss; for a `Shortfall`, as in its `Root`.
        report: What the method chose; see `Report`.
        state: Whatever the method needs again for the gradient.
        common: The same, for what all queries share. It has no axis of queries.
    """

    value: Array
    error: Array
    status: Array
    slope: Array
    report: Any
    state: Any
    common: Any = None


class Gradient(NamedTuple):
    """The derivative of each solution in the problem, and the error of its part `loans.loss`.

    Attributes:
        deviations: Independent sources of error that move several rows at once, by rows.
        own_error: The error of each row that is independent of the other rows'.
    """

    problem: Problem
    deviations: Array
    own_error: Array

    @classmethod
    def without_errors(cls, problem: Problem) -> "Gradient":
        """For a closed form, or a measure that has no contributions."""
        zeros = np.zeros(problem.loans.loss.shape)
        return cls(problem, zeros[None], zeros)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A way to compute risk measures. Subclasses are pytrees of their settings.

    Args:
        devices: Those that share the work: "all", a number of them, or a list from
            `jax.devices()`. By default, JAX's default device does it all.
        precision: "float32" for the work on each obligor and draw. Sums and solves stay in float64.
        memory: The budget on each device, in bytes or as in "2GB". By default, half its memory.
    """

    _: dataclasses.KW_ONLY
    devices: Any = dataclasses.field(default=None, repr=False, metadata=_STATIC)
    precision: str = dataclasses.field(default=PRECISIONS[0], repr=False, metadata=_STATIC)
    memory: Any = dataclasses.field(default=None, repr=False, metadata=_STATIC)

    def __post_init__(self) -> None:
        choice("precision", self.precision, PRECISIONS)
        if isinstance(self.devices, list):
            object.__setattr__(self, "devices", tuple(self.devices))
        find_devices(self.devices)
        if self.memory is not None:
            object.__setattr__(self, "memory", as_bytes(self.memory))

    def _footprint(self, problem: Problem) -> Footprint:
        """What it needs beside the book's own copies."""
        return Footprint(0.0)

    @abc.abstractmethod
    def _solve(self, problem: Problem, queries: Queries, key: Array) -> Solution:
        """Answer a vector of queries."""

    @abc.abstractmethod
    def _differentiate(
        self,
        problem: Problem,
        queries: Queries,
        key: Array,
        solution: Solution,
        exposures_only: bool,
    ) -> Gradient:
        """Differentiate a solution, in `loans.loss` alone if `exposures_only`."""

    def _allocate(
        self, problem: Problem, queries: Queries, key: Array, solution: Solution
    ) -> tuple[Solution, Gradient]:
        """Contributions for each unit of loss, and the solution with their status."""
        return solution, self._differentiate(problem, queries, key, solution, True)

    def _stop_loss_covariance(self, low: Estimate, high: Estimate, width: Array) -> Array:
        """The covariance of the errors of two stop-losses from one call, `width` apart."""
        return jnp.zeros_like(low.error)


def status_of(root: Root, status: Array) -> tuple[Array, Array]:
    """The value and the status of a shortfall risk, which may have no root."""
    failed = jnp.where(root.miss > 0, int(Status.INFINITE), int(Status.UNDEFINED))
    return root.value * jnp.where(root.miss > 0, jnp.inf, 1.0), jnp.where(root.miss, failed, status)


def allocate(
    gradient: Array, moves: Array, total: Array, total_moves: Array, loans: Loans, gain: Array
) -> tuple[Array, Array]:
    """Scale a gradient in `loss` so that contributions add up to `total`.

    Returns it and its deviations, to first order. Before, they are `moves` times each row's `gain`.
    """
    gradient, gain = (jnp.where(loans.pd > 0, x, 0.0) for x in (gradient, gain))
    size = gradient @ loans.loss
    scale, share = ratio(total, size), ratio(gradient, size)
    left = total_moves - scale * (moves @ (gain * loans.loss))
    return scale * gradient, moves * (scale * gain)[None] + left[:, None] * share[None]
