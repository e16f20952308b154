"""A mesh of boxes with one cubature rule in each, for `GenzMalik` and `AdaptiveMonteCarlo`."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.book.checks import RTOL, choice, whole_number
from jaxcredit.draws.integrators.base import BOUND, Integrator, Mesh, whole_number_between
from jaxcredit.draws.integrators.substitution import Substitution
from jaxcredit.draws.proposals.contract import Nodes
from jaxcredit.numerics.blocks import block_of
from jaxcredit.numerics.variates import key_from
from jaxcredit.runtime.tracing import pytree, static_field

# The null rules of all boxes are folded into this many random combinations, to bound the memory.
_SKETCHES = 16
# Halving by a wider law than the normal reaches the tails in fewer steps.
_CUT = Substitution(2.5)
# A side of more standard deviations than this has a tail that can be cut off from its bulk.
_LONG = 2.5
_BUDGET = whole_number_between("max_evaluations", 1000, 200_000_000)


class BoxValues(NamedTuple):
    """The integrand f on some boxes, times each box's probability. The first axis is the box.

    Attributes:
        low: The lower corner; `high` is the upper one.
        offsets: The rule's points on the cube [-1, 1]^dimension.
        f: The integrand at those points.
        density: That of the factors at those points, over its mean in the box.
        lower: The least that f can be anywhere in the box; `upper` is the most.
        hidden: An estimate of the part of the integral that the rule's points miss.
        sensitivity: For each axis, how far it moves the rows' defaults within the box.
        tail_cut: For each axis, where to cut off the end at which it moves them most.
    """

    low: Array
    high: Array
    offsets: Array
    f: Array
    density: Array
    lower: Array
    upper: Array
    hidden: Array
    sensitivity: Array
    tail_cut: Array

    def split(self, scores: Array, uninformative: Array, plain: bool) -> tuple[Array, Array]:
        """The axis on which to split each box, and where: the best scoring one, in its middle.

        Where the points are `uninformative` it is the most sensitive axis. If that is long it
        loses only its risky end, so that the bulk stays in one box.
        """
        axis = jnp.argmax(jnp.where(uninformative[:, None], self.sensitivity, scores), axis=1)
        chosen = jnp.arange(scores.shape[1])[None] == axis[:, None]
        places = self.low, self.high, self.tail_cut
        low, high, cut = (jnp.sum(x * chosen, axis=1) for x in places)
        if plain:
            return axis, (low + high) / 2
        return axis, jnp.where(uninformative & (high - low > _LONG), cut, _CUT.at(low, high, 0.5))


class Regions(NamedTuple):
    """What is kept of each box.

    Attributes:
        value: The integral over the box, and `error` its estimate by the null rules.
        hidden: As in `BoxValues`, and so are `lower` and `upper`.
        axis: The axis on which it would be split, at the place `cut`.
        by_rule: The box's weights are the rule's times this, plus `by_mean` times equal ones.
        by_null: The factor on its null rules.
    """

    value: Array
    error: Array
    hidden: Array
    lower: Array
    upper: Array
    axis: Array
    cut: Array
    by_rule: Array
    by_mean: Array
    by_null: Array


@dataclasses.dataclass(frozen=True)
class BoxRule(abc.ABC):
    """A cubature rule on the cube [-1, 1]^dimension, mapped to a box through `substitution`.

    Attributes:
        probed: Whether the integrand is also tried in the box's tails, for what the points miss.
        random: Whether the points are random.
    """

    probed: ClassVar[bool]
    random: ClassVar[bool]
    dimension: int
    substitution: Substitution

    @property
    @abc.abstractmethod
    def weights(self) -> np.ndarray:
        """The points' weights, which add up to 1."""

    @property
    @abc.abstractmethod
    def nulls(self) -> np.ndarray:
        """The null rules: rows of weights whose results have the rule's error as their norm."""

    @abc.abstractmethod
    def place(self, low: Array, high: Array, key: Array) -> tuple[Array, Array]:
        """The points, boxes by points by axes: in the normals, and on the cube."""

    @abc.abstractmethod
    def assess(self, boxes: BoxValues) -> tuple[Regions, Array]:
        """What to keep of the boxes, and each one's priority for being split."""


@pytree
class Boxes(Mesh):
    """The mesh. Only the first `count` places of its arrays are in use.

    Attributes:
        frame: Its columns are the boxes' axes, in the normals.
        hidden: The relative error that the null rules cannot see.
        spent: The evaluations that went into building it.
        chunk: The boxes in a block.
    """

    low: Array
    high: Array
    regions: Regions
    count: Array
    frame: Array
    seed: Array
    rtol: Array
    # Without `field()`, the values in `Mesh` would be taken for defaults.
    left_out: Array = dataclasses.field()
    hidden: Array = dataclasses.field()
    spent: Array
    rule: BoxRule = dataclasses.field(metadata={"static": True})
    chunk: int = dataclasses.field(metadata={"static": True})

    @property
    def width(self) -> int:
        return self.chunk * len(self.rule.weights)

    @property
    def blocks(self) -> Array:
        return -(-self.count // self.chunk)

    @property
    def size(self) -> Array:
        return self.count * len(self.rule.weights)

    def _key(self, block: Array) -> Array:
        return jax.random.fold_in(key_from(self.seed), block)

    def _block(self, block: Array) -> tuple[Array, Array, Array, Array]:
        """Points, their log densities, their weights, and each box's factor on the null rules."""
        boxes = self.low, self.high, self.regions
        low, high, regions = block_of(boxes, block * self.chunk, self.chunk)
        rule, z = self.rule, self.rule.place(low, high, self._key(block))[0]
        weights = regions.by_rule[:, None] * rule.weights[None] + regions.by_mean[:, None]
        # A point without weight keeps a trace of one, so that null rules can recover its value.
        weights = jnp.where(weights == 0, 1e-40 * regions.by_null[:, None], weights)
        return z, rule.substitution.log_density(z), weights, regions.by_null

    def nodes(self, factors: Any, block: Array) -> Nodes:
        z, log_density, weights, _ = self._block(block)
        return Nodes(z.reshape(self.width, -1) @ self.frame.T, log_density.ravel(), weights.ravel())

    def _nulls(self, block: Array) -> Array:
        """Boxes by null rules by points, to be applied to weighted values."""
        *_, weights, by_null = self._block(block)
        factor = by_null[:, None] / jnp.where(weights == 0, 1.0, weights)
        return factor[:, None] * self.rule.nulls[None]

    def empty_sums(self, quantities: int) -> Array:
        return jnp.zeros((len(self.low), len(self.rule.nulls), quantities))

    def record(self, sums: Array, block: Array, values: Array) -> Array:
        values = values.T.reshape(self.chunk, -1, len(values))
        found = jnp.sum(self._nulls(block)[..., None] * values[:, None], axis=2)
        return lax.dynamic_update_slice_in_dim(sums, found, block * self.chunk, 0)

    def null_rules(self, block: Array) -> Array:
        # Random signs keep the sum of squares, in the mean.
        nulls = self._nulls(block)
        signs = jax.random.rademacher(self._key(~block), (_SKETCHES, *nulls.shape[:2]), float)
        return jnp.einsum("sbn,bnp->sbp", signs, nulls).reshape(_SKETCHES, -1) / _SKETCHES**0.5


@dataclasses.dataclass(frozen=True)
class Subdividing(Integrator, abc.ABC):
    """An integrator that halves boxes. `methods/quadrature/subdivision.py` has the loop."""

    max_evaluations: int | None = dataclasses.field(default=None, metadata={"static": True})
    rtol: float | Array | None = dataclasses.field(default=None, kw_only=True)
    batch: int = static_field(64)
    bound: float | Array = dataclasses.field(default=8.0, kw_only=True)
    transform: bool = static_field(True)

    def __post_init__(self) -> None:
        choice("transform", self.transform, (True, False))
        self._store_checked(BOUND)
        self._store_checked(whole_number("batch", 1), kind=int)
        if self.rtol is not None:
            self._store_checked(RTOL)
        if self.max_evaluations is not None:
            self._store_checked(_BUDGET, kind=int)

    @abc.abstractmethod
    def _rule(self, dimension: int) -> BoxRule:
        """The rule for each box."""
