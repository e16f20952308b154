"""The search for mean shifts: the directions in the factors along which the loss grows most.

A book of several sectors can have several. Gradient ascent maximises a stressed loss on a sphere,
from starts that point at different parts of the book. It runs on a weighted sample of the rows,
and the best maxima are then polished on many more rows.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.draws.proposals.mixture import Mixture
from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.numerics.blocks import take

# The rows in the sample that the search runs on, which bounds its cost on a large book.
_SAMPLE_ROWS = 256
# Those in the sample for the polish.
_MANY_ROWS = 16384
# The most starts of the search, which bounds its cost on many factors.
_MOST_STARTS = 64
# The best maxima, which are polished.
_POLISHED = 4
# The steps of the search.
_STEPS = 20
# Those of the polish.
_POLISHING_STEPS = 4
# The first and the last length of a step. The long first steps can cross the unit sphere.
_STEP_LENGTHS = 3.0, 0.5
# The lengths of shift that are tried. The normal tail beyond the last is 1e-17.
_RADII = np.arange(0.0, 8.6, 0.25)
_TINY = 1e-150
# Shifts within one standard deviation of each other cover the same draws, and count as one.
_SAME = 1.0
# A shift is dropped if its integrand's log is this far below the best: a factor of a million.
_NEGLIGIBLE = 14
# The others' shares are raised by this, so that the pilot sample visits each.
_EXTRA_SHARE = 0.1

# (conditional mean, conditional variance) -> roughly the log of the integrand
Score = Callable[[Array, Array], Array]


class Directions(NamedTuple):
    """Unit directions for mean shifts, best first.

    Attributes:
        is_maximum: Whether it is a distinct local maximum of the stressed loss.
        is_backup: Whether it is instead a distinct start of the search. A ridge of large losses has
            no maximum of its own, and these cover it.
    """

    direction: Array
    is_maximum: Array
    is_backup: Array


def representative_rows(problem: Problem, rows: int = _SAMPLE_ROWS, smooth: bool = True) -> Problem:
    """A systematic sample of the rows, with counts that keep sums over the book unbiased.

    A search needs it `smooth`. A pilot does not, and then sees the names that are drawn.
    """
    loans = problem.loans
    size = loans.sizes + _TINY * loans.number
    edges = jnp.cumsum(size)
    marks = (jnp.arange(rows) + 0.5) / rows * edges[-1]
    index = jnp.searchsorted(edges, marks)
    count = loans.number[index] / size[index] * edges[-1] / rows
    return _for_choices(problem._replace(loans=take(loans, index)._replace(counts=count)), smooth)


def at_most(problem: Problem, rows: int = _MANY_ROWS, smooth: bool = True) -> Problem:
    """The book itself, or if it is larger a sample of this size. For choices, never for results."""
    small = len(problem.loans.loss) <= rows
    return _for_choices(problem, smooth) if small else representative_rows(problem, rows, smooth)


def _for_choices(problem: Problem, smooth: bool) -> Problem:
    """In float64, since rounding could tip a choice and so move the result by its whole error."""
    machine = dataclasses.replace(problem.loans.machine, single=False)
    problem = problem.with_loans(machine=machine)
    return problem.averaged() if smooth else problem


@jax.jit
def conditional_moments(problem: Problem, z: Array) -> tuple[Array, Array]:
    """The mean and variance of the loss at each of the normal points `z`."""
    loans, factors = problem
    mean, variance = loans.moments(loans.given(from_normals(factors, z)[0]))
    return mean + _TINY, variance + _TINY**2


def stressed_loss(problem: Problem, z: Array) -> Array:
    """The conditional mean plus two standard deviations, through which large names count."""
    mean, variance = conditional_moments(problem, z)
    return mean + 2 * jnp.sqrt(variance)


def toward_losses(problem: Problem) -> Array:
    """For each row, the slope of its probit in the normals, turned round if it is short."""
    slopes = problem.factors.directions(problem.loans.response, jnp.eye(problem.factors.dimension))
    return slopes * problem.loans.side[:, None]


def start_count(dimension: int) -> int:
    """The starts of the search, and so the components of its mixture."""
    return min(2 * dimension + 1, _MOST_STARTS)


def starting_directions(sample: Problem) -> Array:
    """The rows' mean direction, then in turn the row's that is furthest from all so far."""
    rows = unit(toward_losses(sample))
    count = start_count(sample.factors.dimension)

    def pick(nearest: Array, _: None) -> tuple[Array, Array]:
        chosen = rows[jnp.argmin(nearest)]
        return jnp.maximum(nearest, rows @ chosen), chosen

    first = unit(rows.mean(0, keepdims=True))
    return jnp.concatenate([first, lax.scan(pick, rows @ first[0], length=count - 1)[1]])


def best_radii(sample: Problem, direction: Array, score: Score) -> tuple[Array, Array]:
    """Along each direction, where the integrand times the normal density peaks, and its log."""
    return _peaks(score(*_along(sample, direction)))


def _along(sample: Problem, direction: Array) -> tuple[Array, Array]:
    """The conditional moments, directions by `_RADII`."""
    z = (direction[:, None] * _RADII[None, :, None]).reshape(-1, direction.shape[1])
    mean, variance = conditional_moments(sample, z)
    return mean.reshape(-1, len(_RADII)), variance.reshape(-1, len(_RADII))


def _peaks(scores: Array) -> tuple[Array, Array]:
    height = scores - _RADII[None] ** 2 / 2
    return jnp.asarray(_RADII)[jnp.argmax(height, axis=1)], height.max(axis=1)


def find_shifts(problem: Problem, sample: Problem, starts: Array, radius: Array) -> Directions:
    """The distinct local maxima of the stressed loss on the sphere of this radius."""
    found, height = _climb(sample, starts, radius, _STEPS)
    # Starts that reach one maximum differ by rounding, which must not decide their order.
    rank = jnp.argsort(-(height / jnp.abs(height).max()).astype(jnp.float32), stable=True)
    found, starts = found[rank], starts[rank]
    is_maximum = ~_repeats(found, radius)
    best = jnp.argsort(~is_maximum, stable=True)[:_POLISHED]
    found = found.at[best].set(_climb(at_most(problem), found[best], radius, _POLISHING_STEPS)[0])
    covered = jnp.any((_distances(starts, found, radius) < _SAME) & is_maximum[None], axis=1)
    is_backup = ~is_maximum & ~covered & ~_repeats(starts, radius)
    return Directions(jnp.where(is_maximum[:, None], found, starts), is_maximum, is_backup)


def first_mixture(
    sample: Problem, shifts: Directions, score: Score, payoff: Score | None = None
) -> Mixture:
    """A broad proposal on these directions, for a pilot sample to refit.

    With `payoff`, the log of a further factor in the integrand, each backup goes where the squared
    integrand peaks. That is where the other components would leave most variance.
    """
    moments = _along(sample, shifts.direction)
    location, height = _peaks(scores := score(*moments))
    if payoff is not None:
        location = jnp.where(
            shifts.is_maximum, location, _peaks(2 * (scores + payoff(*moments)))[0]
        )
    height = jnp.where(shifts.is_maximum | shifts.is_backup, height, -jnp.inf)
    height = height - height.max()
    likely = (height > -_NEGLIGIBLE) | (jnp.arange(len(height)) == 0)
    share = jnp.where(likely, jnp.exp(height / 2) + _EXTRA_SHARE, 0.0)
    # The maxima share one half, and the backups at most the other.
    maxima, backups = (jnp.where(kind, share, 0.0) for kind in shifts[1:])
    share = maxima / (maxima.sum() + _TINY) + backups / (backups.sum() + 1)
    return Mixture.around(shifts.direction, location, share, likely & shifts.is_maximum)


def _climb(problem: Problem, start: Array, radius: Array, steps: int) -> tuple[Array, Array]:
    """Gradient ascent of the stressed loss on the sphere: the directions and their heights."""
    lengths = np.linspace(*_STEP_LENGTHS, steps, endpoint=False)

    def step(state: tuple[Array, Array], length: Array) -> tuple[tuple[Array, Array], None]:
        height, pull = jax.vjp(lambda u: stressed_loss(problem, radius * u), state[0])
        uphill = unit(pull(1 / jnp.abs(height))[0], otherwise=0.0)
        return (unit(state[0] + length * uphill), height), None

    return lax.scan(step, (start, start[:, 0]), jnp.asarray(lengths))[0]


def unit(vectors: Array, otherwise: float = 1.0) -> Array:
    """Rows scaled to length 1. One without a direction gets -`otherwise` along the first axis."""
    length = jnp.linalg.norm(vectors, axis=1, keepdims=True)
    usable = (length > _TINY) & (length < jnp.inf)
    return jnp.where(usable, vectors / length, -otherwise * np.eye(1, vectors.shape[1]))


def _distances(a: Array, b: Array, radius: Array) -> Array:
    return radius * jnp.sqrt(jnp.maximum(2 - 2 * a @ b.T, 0.0))


def _repeats(direction: Array, radius: Array) -> Array:
    """Whether each direction is close to an earlier one."""
    return jnp.tril(_distances(direction, direction, radius) < _SAME, -1).any(axis=1)
