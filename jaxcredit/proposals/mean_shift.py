"""The search for mean shifts: the directions in the factors that lose most, one for each cause.

optax climbs a stressed loss on a sphere, from starts that point at different parts of the book.
The search runs on a weighted sample of the rows, and its best finds are polished on many more.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.numerics.blocks import take
from jaxcredit.proposals.mixture import Mixture

_SAMPLE_ROWS = 256
_MANY_ROWS = 16384
_MOST_STARTS = 64
_POLISHED = 4
_RADII = np.arange(0.0, 8.6, 0.25)
_TINY = 1e-150
# Shifts closer than this are one cause.
_SAME = 1.0

# (conditional mean, conditional variance) -> roughly the log of the integrand
Score = Callable[[Array, Array], Array]


class Causes(NamedTuple):
    """Unit directions, best first, and which are distinct maxima or distinct starts.

    A ridge of losses has no maximum of its own, so the starts are kept as spares to cover one.
    """

    direction: Array
    is_maximum: Array
    is_spare: Array


def representative_rows(problem: Problem, rows: int = _SAMPLE_ROWS) -> Problem:
    """A systematic sample of the rows, with counts that keep sums over the book unbiased."""
    loans = problem.loans
    size = loans.number * loans.loss * jnp.sqrt(loans.pd) + _TINY * loans.number
    edges = jnp.cumsum(size)
    marks = (jnp.arange(rows) + 0.5) / rows * edges[-1]
    index = jnp.searchsorted(edges, marks)
    count = loans.number[index] / size[index] * edges[-1] / rows
    return _in_float64(problem._replace(loans=take(loans, index)._replace(counts=count)))


def at_most(problem: Problem, rows: int = _MANY_ROWS) -> Problem:
    """The book itself, or if it is larger a sample of this size. For choices, never for results."""
    small = len(problem.loans.loss) <= rows
    return _in_float64(problem) if small else representative_rows(problem, rows)


def _in_float64(problem: Problem) -> Problem:
    """Rounding can tip a choice, and the result would then move by its whole error."""
    machine = dataclasses.replace(problem.loans.machine, single=False)
    return problem._replace(loans=problem.loans._replace(machine=machine))


def conditional_moments(problem: Problem, z: Array) -> tuple[Array, Array]:
    """The mean and variance of the loss at each of the normal points `z`."""
    loans = problem.loans
    mean, variance = loans.moments(loans.given(from_normals(problem.factors, z)[0]))
    return mean + _TINY, variance + _TINY**2


def stressed_loss(problem: Problem, z: Array) -> Array:
    """The conditional mean plus two standard deviations, through which large names count."""
    mean, variance = conditional_moments(problem, z)
    return mean + 2 * jnp.sqrt(variance)


def starting_directions(sample: Problem) -> Array:
    """The rows' mean direction, then in turn the row's that is furthest from all so far."""
    rows = unit(sample.factors.directions(sample.loans.response, jnp.eye(sample.factors.dimension)))
    count = min(2 * sample.factors.dimension + 1, _MOST_STARTS)

    def pick(nearest: Array, _: None) -> tuple[Array, Array]:
        chosen = rows[jnp.argmin(nearest)]
        return jnp.maximum(nearest, rows @ chosen), chosen

    first = unit(rows.mean(0, keepdims=True))
    return jnp.concatenate([first, lax.scan(pick, rows @ first[0], length=count - 1)[1]])


def best_radii(sample: Problem, direction: Array, score: Score) -> tuple[Array, Array]:
    """Along each direction, where the integrand times the normal density peaks, and its log."""
    z = (direction[:, None] * _RADII[None, :, None]).reshape(-1, direction.shape[1])
    height = score(*conditional_moments(sample, z)).reshape(-1, len(_RADII)) - _RADII[None] ** 2 / 2
    return jnp.asarray(_RADII)[jnp.argmax(height, axis=1)], height.max(axis=1)


def find_causes(problem: Problem, sample: Problem, starts: Array, radius: Array) -> Causes:
    """The distinct local maxima of the stressed loss on the sphere of this radius."""
    found, height = _climb(sample, starts, radius, steps=20)
    rank = jnp.argsort(-height)
    found, starts = found[rank], starts[rank]
    is_maximum = ~_repeats(found, radius)
    best = jnp.argsort(~is_maximum, stable=True)[:_POLISHED]
    found = found.at[best].set(_climb(at_most(problem), found[best], radius, steps=4)[0])
    covered = jnp.any((_distances(starts, found, radius) < _SAME) & is_maximum[None], axis=1)
    is_spare = ~is_maximum & ~covered & ~_repeats(starts, radius)
    return Causes(jnp.where(is_maximum[:, None], found, starts), is_maximum, is_spare)


def first_mixture(problem: Problem, sample: Problem, causes: Causes, score: Score) -> Mixture:
    """A broad proposal on the causes, for a pilot sample to refit."""
    location, height = best_radii(sample, causes.direction, score)
    height = jnp.where(causes.is_maximum | causes.is_spare, height, -jnp.inf)
    height = height - height.max()
    likely = (height > -14) | (jnp.arange(len(height)) == 0)
    share = jnp.where(likely, jnp.exp(height / 2) + 0.1, 0.0)
    # The maxima share one half, and the spares the other.
    maxima, spares = (jnp.where(kind, share, 0.0) for kind in causes[1:])
    share = maxima / (maxima.sum() + _TINY) + spares / (spares.sum() + 1)
    least_share = jnp.where(likely & causes.is_maximum, 0.01, 0.0)
    independent = jnp.all(problem.loans.response.steepness < 1e-3)
    return Mixture.around(causes.direction, location, share, least_share, independent)


def _climb(problem: Problem, start: Array, radius: Array, steps: int) -> tuple[Array, Array]:
    import optax  # Slow to import, and not every program needs it.

    optimizer = optax.sgd(optax.linear_schedule(3.0, 0.5, steps))

    def step(_: Array, state: tuple[Array, Array, object]) -> tuple[Array, Array, object]:
        direction, _, memory = state
        height, pull = jax.vjp(lambda u: jnp.log(stressed_loss(problem, radius * u)), direction)
        downhill = unit(pull(-jnp.ones_like(height))[0], otherwise=0.0)
        update, memory = optimizer.update(downhill, memory)
        return unit(optax.apply_updates(direction, update)), height, memory

    return lax.fori_loop(0, steps, step, (start, start[:, 0], optimizer.init(start)))[:2]


def unit(vectors: Array, otherwise: float = 1.0) -> Array:
    """Rows scaled to length 1. A row without a direction gets `otherwise` times a fixed one."""
    length = jnp.linalg.norm(vectors, axis=1, keepdims=True)
    usable = (length > _TINY) & (length < jnp.inf)
    return jnp.where(usable, vectors / length, -otherwise * vectors.shape[1] ** -0.5)


def _distances(a: Array, b: Array, radius: Array) -> Array:
    return radius * jnp.sqrt(jnp.maximum(2 - 2 * a @ b.T, 0.0))


def _repeats(direction: Array, radius: Array) -> Array:
    """Whether each direction is close to an earlier one."""
    return jnp.tril(_distances(direction, direction, radius) < _SAME, -1).any(axis=1)
