"""The `Random` and `Sobol` integrators: equal weights, or those of a mean shift."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.book.checks import Rule, as_scalar, choice
from jaxcredit.integrators.base import WIDTH, Even, Mesh, MeshIntegrator
from jaxcredit.measures.queries import Query
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.errors import deviations_of
from jaxcredit.numerics.sobol import MAX_POINTS, scrambles, sobol_points
from jaxcredit.numerics.variates import key_from
from jaxcredit.proposals.guesses import for_tail, main_direction, quantile_along, variance_proposal
from jaxcredit.proposals.mixture import Mixture, Nodes
from jaxcredit.runtime.tracing import settings_pytree, static_field

_REPLICATES = 16
_ROUND = _REPLICATES * WIDTH
_SAMPLES = Rule(
    "samples",
    lambda x: (x >= 1) & (x <= _REPLICATES * MAX_POINTS) & (x == x.round()),
    f"give a whole number from 1 to {_REPLICATES * MAX_POINTS:,}",
)
# With a larger error, fewer than about 25 draws carry the result.
_TRUSTED = 0.2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Sample(Even):
    """Independent replicates, which take the blocks in turn.

    Attributes:
        words: Random bits for each replicate: a scramble, or else the seed of plain uniforms.
    """

    blocks: Array
    words: Array
    mixture: Mixture | None
    sobol: bool = dataclasses.field(metadata={"static": True})

    @property
    def rtol(self) -> Array:
        return jnp.array(_TRUSTED)

    @property
    def left_out(self) -> Array:
        return jnp.zeros(())

    def nodes(self, factors: Any, block: Array) -> Nodes:
        turn, replicate = jnp.divmod(block, _REPLICATES)
        index, words = turn * WIDTH + jnp.arange(WIDTH), self.words[replicate]
        source = index if self.mixture is None else self.mixture.paired(index)
        if self.sobol:
            u = sobol_points(words, source)
        else:
            seed = key_from(words[:2, 0, 0])
            shape = WIDTH, words.shape[-1]
            u = jax.random.uniform(jax.random.fold_in(seed, turn), shape, minval=2.0**-53)
            u = u[source % WIDTH]
        if self.mixture is None:
            nodes = Nodes(math.sqrt(2) * lax.erf_inv(2 * u - 1), jnp.zeros(WIDTH))
        else:
            nodes = self.mixture.place(factors, u, index)
        return nodes._replace(log_ratio=nodes.log_ratio - jnp.log(1.0 * self.blocks * WIDTH))

    def empty_sums(self, quantities: int) -> Array:
        return jnp.zeros((_REPLICATES, quantities))

    def record(self, tally: Array, block: Array, values: Array) -> Array:
        return tally + self.probes(block) @ values.T

    def errors(self, tally: Array) -> Array:
        return jnp.linalg.norm(tally, axis=0)

    def probes(self, block: Array) -> Array:
        own = jnp.where(jnp.arange(_REPLICATES) == block % _REPLICATES, 1.0 * _REPLICATES, 0.0)
        return jnp.broadcast_to(deviations_of(own)[:, None], (_REPLICATES, WIDTH))

    def refined(self, tally: Array) -> tuple[Self, Array]:
        return self, jnp.array(False)


@dataclasses.dataclass(frozen=True)
class _Sampled(MeshIntegrator):
    samples: int = 4096
    shift: bool = static_field(True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", as_scalar(_SAMPLES, self.samples))
        choice("shift", self.shift, (True, False))

    @property
    def _adapts(self) -> bool:
        return False

    def _toward(self, book: SortedBook, query: Query, key: Array) -> tuple[Mesh, Array]:
        problem, mixture, guess = book.problem, None, jnp.zeros(())
        words = scrambles(key, _REPLICATES + 1, problem.factors.dimension)
        if not query.is_tail_measure:
            mixture = variance_proposal(problem, words[-1]) if self.shift else None
        elif self.shift:
            mixture, guess = for_tail(book, query, words[-1])
        else:
            guess = quantile_along(problem, main_direction(problem), query, 1.0)
        return self._mesh(words, mixture), guess

    def _plain(self, dimension: int, key: Array) -> Mesh:
        return self._mesh(scrambles(key, _REPLICATES, dimension), None)

    def _mesh_from(self, mixture: Mixture, key: Array) -> Mesh:
        words = scrambles(key, _REPLICATES, mixture.direction.shape[1])
        return self._mesh(words, mixture if self.shift else None)

    def _mesh(self, words: Array, mixture: Mixture | None) -> Mesh:
        blocks = jnp.ceil(self.samples / _ROUND).astype(int) * _REPLICATES
        return _Sample(blocks, words[:_REPLICATES], mixture, isinstance(self, Sobol))


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Random(_Sampled):
    """Independent draws of the factors.

    Args:
        samples: The number of draws, rounded up to a multiple of 512.
        shift: Whether to draw around a mean shift toward each cause of loss, and weigh the draws.
    """


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Sobol(_Sampled):
    """Sobol points in the factors, in 16 independent scrambles that give the error.

    Args:
        samples: The number of points, rounded up to a multiple of 512. Powers of two are best.
        shift: Whether to draw around a mean shift toward each cause of loss, and weigh the draws.
    """
