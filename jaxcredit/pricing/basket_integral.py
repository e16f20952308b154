"""A basket's legs, averaged over the factors on an integrator's mesh; and the spread's gradient."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.draws.integrators.base import Mesh, MeshIntegrator
from jaxcredit.draws.integrators.gauss_legendre import GaussLegendre
from jaxcredit.draws.integrators.sampled import Random, Sobol
from jaxcredit.draws.proposals.guesses import main_direction
from jaxcredit.draws.proposals.mixture import Mixture
from jaxcredit.methods.base import Method
from jaxcredit.methods.default import Auto
from jaxcredit.methods.integrated import Exact
from jaxcredit.methods.samplers import Sampler
from jaxcredit.numerics.blocks import add, is_float, zeros_like
from jaxcredit.pricing.basket_legs import Basket, conditional_legs
from jaxcredit.runtime.control import iterate
from jaxcredit.runtime.stage import hot_stage, stage
from jaxcredit.runtime.tracing import no_change, refusing_derivatives

# A spread is found from probabilities near 1, whose rounding leaves about the first error in it.
# So an error below the second, which is 1e-8 basis points, is always accepted.
ROUNDING, NEGLIGIBLE = 1e-14, 1e-12
# Under `Auto` a sample grows by this factor until its error is this part of `rtol`, since stopping
# at `rtol` would favour errors that are small by chance. By default it ends at so many draws.
_GROWTH, _GOAL, _MOST_DRAWS = 4, 0.5, 2.0**18
# Draws are shifted toward defaults by so many standard deviations. One sample serves every n, and
# the proposal's heavy tails reach the rarer ones.
_SHIFT = 1.0


class Integration(NamedTuple):
    """How the factors are integrated.

    Attributes:
        rtol: The relative error to reach, or None for the mesh's own.
        most_draws: A sample grows toward `rtol` while it stays within this size.
    """

    integrator: MeshIntegrator
    rtol: Any = None
    most_draws: Any = 0.0

    @classmethod
    def of(cls, method: Method, dimension: int) -> "Integration":
        """What a method stands for, given that the law of the defaults is always exact."""
        if isinstance(method, Auto):
            most: Any = method.max_evaluations or _MOST_DRAWS
            return cls(GaussLegendre() if dimension == 1 else Sobol(), method.rtol, 1.0 * most)
        if isinstance(method, Sampler):
            return cls(jax.tree.map(lambda _: 1.0 * method.samples, Random()))
        if isinstance(method, Exact):
            integrator = method.integrator or (GaussLegendre() if dimension <= 2 else Sobol())
            if isinstance(integrator, MeshIntegrator):
                integrator._check(dimension)
                return cls(integrator)
        raise ValueError(
            f"method is {method!r}, and a basket needs the exact law of its defaults: use Auto, "
            "MonteCarlo, or Exact with GaussLegendre, Sobol or Random"
        )


class Integral(NamedTuple):
    """The result for each n.

    Attributes:
        premium: The value of a unit spread.
        noise: The spread's error from the integration over the factors.
        time_error: That from the grid of dates.
    """

    spread: Array
    premium: Array
    noise: Array
    time_error: Array
    mesh: Mesh


@functools.partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def integrate(
    basket: Basket, how: Integration, key: Array, names: int, ranks: tuple[int, ...]
) -> Integral:
    """The spreads, on a mesh that is refined until they are accurate. Only they have a slope."""

    def turn(mesh: Mesh) -> tuple[Mesh, Integral, Array]:
        return _judged(how, mesh, *_sums(basket, mesh, names=names, ranks=ranks))

    return iterate(turn, _first_mesh(basket, how.integrator, key))[1]


@integrate.defjvp
def _integrate_jvp(names: int, ranks: tuple[int, ...], primals: Any, tangents: Any) -> Any:
    basket, how, key = _no_further(primals)
    found = integrate(basket, how, key, names, ranks)
    slopes = _gradient(basket, found, names=names, ranks=ranks)
    moves = [x for x in jax.tree.leaves(tangents[0]) if is_float(x)]
    still = jax.tree.map(no_change, found)
    return found, still._replace(spread=_along(slopes, moves))


@stage
def _first_mesh(basket: Basket, integrator: MeshIntegrator, key: Array) -> Mesh:
    direction, one = main_direction(basket.problem)[None], jnp.ones(1)
    proposal = Mixture.around(direction, _SHIFT * one, one, one > 0)
    return integrator._mesh_from(basket.problem, proposal, key)


def _weighted(basket: Basket, mesh: Mesh, block: Array, **form: Any) -> Array:
    factors = basket.problem.factors
    economy, weights = mesh.nodes(factors, block).states(factors)
    return conditional_legs(basket, economy, **form) * weights[None, None, None]


@hot_stage
def _sums(basket: Basket, mesh: Any, *, names: int, ranks: tuple[int, ...]) -> tuple[Array, Array]:
    """The legs by grid and by n, and the mesh's error sums for those on the finer grid."""

    def add_block(block: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        legs = _weighted(basket, mesh, block, names=names, ranks=ranks)
        finer = legs[:, 0].reshape(2 * len(ranks), -1)
        return carry[0] + legs.sum(axis=-1), mesh.record(carry[1], block, finer)

    empty = jnp.zeros((2, 2, len(ranks))), mesh.empty_sums(2 * len(ranks))
    return lax.fori_loop(0, mesh.blocks, add_block, empty)


@stage
def _judged(how: Integration, mesh: Any, legs: Array, sums: Array) -> tuple[Mesh, Integral, Array]:
    """The next mesh, the result on this one, and whether to go on."""
    (spread, coarse), premium = jnp.maximum(legs[0] / legs[1], 0.0), legs[1, 0]
    # To first order, a ratio A / B is off by (δA - δB · A / B) / B.
    sums = sums @ jnp.concatenate([jnp.diag(1 / premium), jnp.diag(-spread / premium)])
    noise = mesh.errors(sums)
    found = Integral(spread, premium, noise, jnp.abs(spread - coarse), mesh)
    rtol = mesh.rtol if how.rtol is None else jnp.minimum(mesh.rtol, how.rtol)
    goal = _GOAL * rtol * spread + NEGLIGIBLE / 2
    if how.integrator._adapts:
        finer, again = mesh.refined(sums @ jnp.diag(1 / goal))
        return finer, found, again
    again = jnp.any(noise > goal) & (_GROWTH * mesh.size <= how.most_draws)
    return dataclasses.replace(mesh, blocks=_GROWTH * mesh.blocks), found, again


@hot_stage
def _gradient(basket: Basket, found: Any, *, names: int, ranks: tuple[int, ...]) -> list[Array]:
    """Each spread's slopes in the basket's real numbers, summed block by block."""
    leaves, structure = jax.tree.flatten(basket)
    real = [x for x in leaves if is_float(x)]

    def linearised(real: list[Array], block: Array) -> Array:
        rest = iter(real)
        varied = jax.tree.unflatten(structure, [next(rest) if is_float(x) else x for x in leaves])
        legs = _weighted(varied, found.mesh, block, names=names, ranks=ranks)[:, 0].sum(axis=-1)
        return (legs[0] - found.spread * legs[1]) / found.premium

    def add_block(block: Array, total: Any) -> Any:
        return add(total, jax.jacrev(linearised)(real, block))

    empty = zeros_like([jnp.broadcast_to(x, (len(ranks), *x.shape)) for x in real])
    return lax.fori_loop(0, found.mesh.blocks, add_block, empty)


@stage
def _along(slopes: list[Array], moves: list[Array]) -> Array:
    terms = [x.reshape(len(x), -1) @ y.ravel() for x, y in zip(slopes, moves, strict=True)]
    return jnp.stack(terms).sum(axis=0)


_no_further = refusing_derivatives(
    "a basket's spread has no second derivatives here: take finite differences of its gradient"
)
