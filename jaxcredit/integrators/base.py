"""What an integrator gives the solver: a mesh of nodes in blocks, which can judge its own error."""

import abc
import dataclasses
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.book.checks import Rule
from jaxcredit.measures.queries import Query
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.proposals.mixture import Mixture, Nodes

WIDTH = 32
BOUND = Rule("bound", lambda x: (x >= 1) & (x <= 12), "give standard deviations, 1 to 12")


class Mesh(Protocol):
    """Nodes in the standard normals, as a pytree.

    A tally records blocks of weighted values, and is linear in them. Its last axis is the values'
    first, so that the error of any combination of quantities can be read from it.
    """

    @property
    def blocks(self) -> Array:
        """The number of blocks."""

    @property
    def width(self) -> int:
        """The nodes in a block."""

    @property
    def size(self) -> Array:
        """The nodes in all."""

    @property
    def hidden(self) -> Array | float:
        """A relative error that the tally cannot show."""

    @property
    def rtol(self) -> Array:
        """The relative error above which a result is not to be trusted."""

    @property
    def left_out(self) -> Array:
        """The probability of the factors that no node stands for."""

    def nodes(self, factors: Any, block: Array) -> Nodes:
        """One block, with its whole weights."""

    def empty_sums(self, quantities: int) -> Array:
        """An empty tally."""

    def record(self, tally: Array, block: Array, values: Array) -> Array:
        """Add a block's values, quantities by nodes."""

    def errors(self, tally: Array) -> Array:
        """The error of each quantity."""

    def probes(self, block: Array) -> Array:
        """A few rows of weights whose sums over all nodes have an error as their norm."""

    def refined(self, tally: Array) -> tuple[Self, Array]:
        """A mesh that brings all errors of the tally nearer to 1 or less, and whether it is new."""


class Even:
    """What meshes with full blocks of `WIDTH` nodes have in common."""

    width = WIDTH
    hidden = 0.0

    @property
    def size(self: Any) -> Array:
        return self.blocks * WIDTH


class Integrator:
    """A way to integrate over the common factors. Subclasses are pytrees of their settings."""

    def _check(self, dimension: int) -> None:
        """Raise if there are too many factors."""


class MeshIntegrator(Integrator, abc.ABC):
    """An integrator that makes its first mesh without the conditional law."""

    @property
    @abc.abstractmethod
    def _adapts(self) -> bool:
        """Whether its meshes refine themselves. Those that do not are samples."""

    @abc.abstractmethod
    def _toward(self, book: SortedBook, query: Query, key: Array) -> tuple[Mesh, Array]:
        """A mesh for one query, and a guess of its threshold."""

    @abc.abstractmethod
    def _plain(self, dimension: int, key: Array) -> Mesh:
        """A mesh that favours no direction."""

    @abc.abstractmethod
    def _mesh_from(self, mixture: Mixture, key: Array) -> Mesh:
        """A mesh for an integrand that this proposal fits."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class OnePoint(Even):
    """The mesh in no dimensions."""

    @property
    def blocks(self) -> Array:
        return jnp.array(1)

    @property
    def rtol(self) -> Array:
        return jnp.array(1e-6)

    @property
    def left_out(self) -> Array:
        return jnp.zeros(())

    def nodes(self, factors: Any, block: Array) -> Nodes:
        return Nodes(jnp.zeros((WIDTH, 0)), jnp.full(WIDTH, -jnp.log(WIDTH)))

    def empty_sums(self, quantities: int) -> Array:
        return jnp.zeros(quantities)

    def record(self, tally: Array, block: Array, values: Array) -> Array:
        return tally

    def errors(self, tally: Array) -> Array:
        return tally

    def probes(self, block: Array) -> Array:
        return jnp.zeros((1, WIDTH))

    def refined(self, tally: Array) -> tuple[Self, Array]:
        return self, jnp.array(False)
