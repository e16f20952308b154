"""The `Random` and `Sobol` integrators, which sample the factors with or without a mean shift."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.book.checks import choice
from jaxcredit.draws.integrators.base import WIDTH, Mesh, MeshIntegrator, whole_number_between
from jaxcredit.draws.proposals import guesses
from jaxcredit.draws.proposals.contract import Nodes, weighted_draws
from jaxcredit.draws.proposals.draws import needs_mirroring, point_of, with_mirror_images
from jaxcredit.draws.proposals.mixture import Mixture
from jaxcredit.measures.queries import Query
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.errors import deviations_of
from jaxcredit.numerics.sobol import MAX_POINTS, scrambles, sobol_points
from jaxcredit.numerics.variates import key_from, normals_from
from jaxcredit.runtime.tracing import pytree, settings_pytree, static_field

# The spread of this many independent replicates gives the error, to within about a fifth.
_REPLICATES = 16
_ROUND = _REPLICATES * WIDTH
_SAMPLES = whole_number_between("samples", 1, _REPLICATES * MAX_POINTS)
# With a larger error, fewer than about 25 draws carry the result.
_TRUSTED = 0.2


@pytree
class _SampledMesh(Mesh):
    """Independent replicates, which take the blocks in turn.

    Attributes:
        bits: Random bits for each replicate: a Sobol scramble, or the seed of plain uniforms.
        mixture: The importance sampling proposal, or None for the factors' own law.
        mirrored: See `needs_mirroring`.
    """

    blocks: Array
    bits: Array
    mixture: Mixture | None
    mirrored: Array
    sobol: bool = dataclasses.field(metadata={"static": True})

    rtol = _TRUSTED

    def nodes(self, factors: Any, block: Array) -> Nodes:
        turn, replicate = jnp.divmod(block, _REPLICATES)
        index, bits = turn * WIDTH + jnp.arange(WIDTH), self.bits[replicate]
        source = point_of(index, self.mirrored)
        if self.sobol:
            u = sobol_points(bits, source)
        else:
            seed = key_from(bits[:2, 0, 0])
            shape = WIDTH, bits.shape[-1]
            u = jax.random.uniform(jax.random.fold_in(seed, turn), shape, minval=2.0**-53)
            u = u[source % WIDTH]
        if self.mixture is None:
            nodes = Nodes(normals_from(u), jnp.zeros(WIDTH))
        else:
            nodes = weighted_draws(self.mixture, u)
        nodes = with_mirror_images(nodes, factors, index, self.mirrored)
        return nodes._replace(log_ratio=nodes.log_ratio - jnp.log(1.0 * self.blocks * WIDTH))

    def empty_sums(self, quantities: int) -> Array:
        return jnp.zeros((_REPLICATES, quantities))

    def null_rules(self, block: Array) -> Array:
        own = jnp.where(jnp.arange(_REPLICATES) == block % _REPLICATES, 1.0 * _REPLICATES, 0.0)
        return jnp.broadcast_to(deviations_of(own)[:, None], (_REPLICATES, WIDTH))


@dataclasses.dataclass(frozen=True)
class _Sampled(MeshIntegrator):
    samples: int = 4096
    shift: bool = static_field(True)

    _adapts = False

    def __post_init__(self) -> None:
        self._store_checked(_SAMPLES)
        choice("shift", self.shift, (True, False))

    def _mesh_for(self, book: SortedBook, query: Query, key: Array) -> tuple[Mesh, Array]:
        problem, mixture, guess = book.problem, None, jnp.zeros(())
        bits = scrambles(key, _REPLICATES + 1, problem.factors.dimension)
        if not query.is_tail_measure:
            mixture = guesses.variance_proposal(problem, bits[-1]) if self.shift else None
        elif self.shift:
            mixture, guess = guesses.tail_proposal(book, query, bits[-1])
        else:
            guess = guesses.quantile_along(problem, guesses.main_direction(problem), query, 1.0)
        return self._mesh(bits, mixture, needs_mirroring(problem)), guess

    def _plain_mesh(self, dimension: int, key: Array) -> Mesh:
        return self._mesh(scrambles(key, _REPLICATES, dimension), None, jnp.array(False))

    def _mesh_from(self, problem: Problem, mixture: Mixture, key: Array) -> Mesh:
        bits = scrambles(key, _REPLICATES, mixture.direction.shape[1])
        return self._mesh(bits, mixture if self.shift else None, needs_mirroring(problem))

    def _mesh(self, bits: Array, mixture: Mixture | None, mirrored: Array) -> Mesh:
        blocks = jnp.ceil(self.samples / _ROUND).astype(int) * _REPLICATES
        mirrored &= self.shift
        return _SampledMesh(blocks, bits[:_REPLICATES], mixture, mirrored, isinstance(self, Sobol))


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Random(_Sampled):
    """Monte Carlo over the factors only, with importance sampling.

        E[f(Z)] ≈ (1/n) Σ f(Zₖ) φ(Zₖ) / q(Zₖ),    with independent Zₖ from the proposal q

    Here f is the method's conditional law and φ the factors' density. The error is a standard
    error, and falls as 1/√n.

    Args:
        samples: The number of draws n, rounded up to a multiple of 512.
        shift: Whether q is a mixture of mean shifts toward large losses. Otherwise it is φ.

    Example:
        >>> from jaxcredit import Normal
        >>> Normal(Random(10_000)).integrator
        Random(samples=10000.0, shift=True)
    """


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Sobol(_Sampled):
    """Randomised quasi-Monte Carlo over the factors, with importance sampling.

        E[f(Z)] ≈ (1/n) Σ f(Zₖ) φ(Zₖ) / q(Zₖ),    with Sobol points mapped to the proposal q

    Here f is the method's conditional law and φ the factors' density. The points come in 16
    independent scrambles, whose spread gives a standard error. It takes any number of factors.

    Args:
        samples: The number of points n, rounded up to a multiple of 512. Powers of two are best.
        shift: Whether q is a mixture of mean shifts toward large losses. Otherwise it is φ.

    Example:
        >>> from jaxcredit import Saddlepoint
        >>> Saddlepoint(Sobol(2**14, shift=False)).integrator
        Sobol(samples=16384.0, shift=False)
    """
