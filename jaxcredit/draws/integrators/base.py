"""What an integrator gives a method: a mesh of nodes in the factors, with an error estimate."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.book.checks import Rule, as_scalar
from jaxcredit.draws.proposals.contract import Nodes
from jaxcredit.draws.proposals.mixture import Mixture
from jaxcredit.measures.queries import Query
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook

# The nodes in a block. A shorter last axis would not fill the processor's vector units.
WIDTH = 32
# The relative error above which a result without any integration is not to be trusted.
_ONE_POINT_RTOL = 1e-6
BOUND = Rule("bound", lambda x: (x >= 1) & (x <= 12), "give standard deviations, 1 to 12")


def whole_number_between(name: str, least: int, most: int) -> Rule:
    """The rule for a count with an upper limit."""
    remedy = f"give a whole number from {least:,} to {most:,}"
    return Rule(name, lambda x: (x >= least) & (x <= most) & (x == x.round()), remedy)


class Mesh(abc.ABC):
    """Nodes in the standard normals, in blocks. Subclasses are pytrees.

    A mesh estimates its error with null rules: weights that give 0 for every integrand that the
    mesh integrates exactly. `record` adds their results to the error sums. These are linear in the
    integrand and have one last axis of quantities, so that they give the error of any linear
    combination of the quantities.

    Subclasses also have the attributes `blocks`, the number of blocks, and `rtol`, the relative
    error above which a result is not to be trusted.
    """

    # A relative error that the null rules cannot show.
    hidden: Any = 0.0
    # The probability of the factors that no node stands for.
    left_out: Any = 0.0

    @property
    def width(self) -> int:
        """The nodes in a block."""
        return WIDTH

    @property
    def size(self: Any) -> Array:
        """The nodes in all."""
        return self.blocks * WIDTH

    @abc.abstractmethod
    def nodes(self, factors: Any, block: Array) -> Nodes:
        """One block, with its whole weights."""

    @abc.abstractmethod
    def empty_sums(self, quantities: int) -> Array:
        """The error sums before the first block."""

    @abc.abstractmethod
    def null_rules(self, block: Array) -> Array:
        """A few rows of weights on a block. Their sums over all blocks have the error as norm."""

    def record(self, sums: Array, block: Array, values: Array) -> Array:
        """Add a block's weighted values, quantities by nodes, to the error sums."""
        return sums + self.null_rules(block) @ values.T

    def errors(self, sums: Array) -> Array:
        """The error of each quantity."""
        return jnp.linalg.norm(sums.reshape(-1, sums.shape[-1]), axis=0)

    def refined(self, sums: Array) -> tuple[Self, Array]:
        """A finer mesh if the errors of these sums are above 1, and whether it is new."""
        return self, jnp.array(False)


class Integrator:
    """A way to integrate over the common factors. Subclasses are pytrees of their settings."""

    # The most factors that it takes, and what to use on more.
    _limit: ClassVar[tuple[float, str]] = math.inf, ""

    def _check(self, dimension: int) -> None:
        most, remedy = self._limit
        if dimension > most:
            raise ValueError(
                f"{type(self).__name__} takes at most {most} factors, and this book and model need "
                f"{dimension}: use {remedy}"
            )

    def _store_checked(self, *rules: Rule, kind: Any = lambda number: number) -> None:
        """Check the settings that the rules name, and keep each as a number of this kind."""
        for rule in rules:
            number = as_scalar(rule, getattr(self, rule.name))
            object.__setattr__(self, rule.name, kind(number))


class MeshIntegrator(Integrator, abc.ABC):
    """An integrator that makes its first mesh without the conditional law."""

    # Whether its meshes refine themselves. Those that do not are samples.
    _adapts: ClassVar[bool]

    @abc.abstractmethod
    def _mesh_for(self, book: SortedBook, query: Query, key: Array) -> tuple[Mesh, Array]:
        """A mesh for one query, and a guess of its threshold."""

    @abc.abstractmethod
    def _plain_mesh(self, dimension: int, key: Array) -> Mesh:
        """A mesh that favours no direction."""

    @abc.abstractmethod
    def _mesh_from(self, problem: Problem, mixture: Mixture, key: Array) -> Mesh:
        """A mesh for an integrand that this proposal fits."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OnePoint(Mesh):
    """The mesh in no dimensions: one point, repeated to fill a block. It has no error."""

    rtol = _ONE_POINT_RTOL

    @property
    def blocks(self) -> Array:
        return jnp.array(1)

    def nodes(self, factors: Any, block: Array) -> Nodes:
        return Nodes(jnp.zeros((WIDTH, 0)), jnp.full(WIDTH, -jnp.log(WIDTH)))

    def empty_sums(self, quantities: int) -> Array:
        return jnp.zeros((1, quantities))

    def null_rules(self, block: Array) -> Array:
        return jnp.zeros((1, WIDTH))

    def record(self, sums: Array, block: Array, values: Array) -> Array:
        return sums
