"""A distortion as a mixture of the mean, expected shortfalls and VaRs.

The identity gives E[L], min(u / a, 1) the ES at 1 - a, and a step at a the VaR there. So a
distortion's steps are taken off, and a broken line is fitted to the rest. The fit is such that
the mixture is exact if the quantile is a quadratic spline in logit u, with the same knots.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.numerics.blocks import ratio
from jaxcredit.runtime.stage import light_stage
from jaxcredit.runtime.tracing import concrete

# The tail probabilities u at which a distortion is read, evenly spaced in their logit.
LOGITS = np.linspace(-40.0, 20.0, 8192)
GRID = 1 / (1 + np.exp(-LOGITS))
_WITH_ENDS = np.r_[0.0, GRID[1:-1], 1.0]
# The methods resolve no rarer tail, and an ES at a lower level differs too little from the mean.
_IN_REACH = (GRID > 0.99e-9) & (GRID < 1 - 0.99e-3)
# So many kinks and steps are located to rounding, by so many zooms.
_CORNERS, _ZOOMS = 8, 5
# A smaller step, fall or miss of an end is put down to rounding.
_ROUNDING = 1e-9
# Where the broken line fits already, further knots go by scores that are this much smaller.
_TIE = 1e-6
# However smooth the law looks at the knots, this part of the error from atoms is counted.
_LEAST_ROUGHNESS = 0.35
# With a row's jumps counted so many times, three errors cover 99% of the rows of eight-name books.
_JUMPS = 3.5
# The patterns of signs that stand for those jumps.
_SOURCES = 16
# Where a first pass saw no losses, the next one assumes this part of their average density.
_UNSEEN = 0.05


class Corners(NamedTuple):
    """A distortion without its steps, on a grid that holds its kinks; and the steps."""

    tails: Array
    continuous: Array
    step_tails: Array
    steps: Array


class Mixture(NamedTuple):
    """The measure is E[L] + weights · (ES - E[L]) + steps · (VaR - E[L]).

    Attributes:
        tails: 1 - level of each ES, rising.
        weights: Of each ES.
        to_slopes: Turns ES - E[L] into the quantile's fall for a unit of logit u, at each knot.
        misfit: The area between the distortion and the broken line around each knot, over logit u.
        widths: Of those surroundings, in logit u.
    """

    tails: Array
    weights: Array
    to_slopes: Array
    misfit: Array
    widths: Array

    def errors(self, excess: Array) -> Array:
        """Turns ES - E[L] into an error for each knot. `excess` is that of the whole book.

        An atom between two knots moves the measure by its gap times the misfit there. Atoms show
        as rough slopes. The first and the last knot answer for all of the law beyond them.
        """
        slopes = self.to_slopes @ excess
        bends = jnp.abs(jnp.diff(slopes, 2)) / (jnp.abs(slopes[1:-1]) + 1e-300)
        roughness = jnp.pad(jnp.clip(bends, _LEAST_ROUGHNESS, 1.0), 1, constant_values=1.0)
        return (roughness * self.misfit)[:, None] * self.to_slopes

    def split_errors(self, shares: Array, largest: Array) -> Array:
        """Sources of error in contributions that cancel in their sum, from those to each ES.

        From one atom to the next a row may go from no loss to its largest, if the rest can make up
        for that. Its mean loss between two knots says how often. A pool moves by about the
        `largest` exposure at most.
        """
        u = self.tails[:, None]
        means = jnp.diff(u * shares, axis=0, prepend=0.0) / jnp.diff(u, axis=0, prepend=0.0)
        means = jnp.minimum(jnp.abs(means), jnp.abs(means.sum(axis=1, keepdims=True) - means))
        jumps = _JUMPS * jnp.minimum(jnp.sqrt(means * means.max(axis=0, keepdims=True)), largest)
        size = jnp.linalg.norm((self.misfit / self.widths)[:, None] * jumps, axis=0)[None]
        moves = size * jax.random.rademacher(jax.random.key(0), (_SOURCES, size.size), float)
        moves -= moves.sum(axis=1, keepdims=True) * ratio(size, size.sum())
        return moves / _SOURCES**0.5

    def scale(self, excess: Array) -> Array:
        """About how far the quantile falls along the grid, by which a finer mixture is planned."""
        slopes = jnp.abs(self.to_slopes @ excess)
        return jnp.cumsum(jnp.interp(GRID, self.tails, slopes + _UNSEEN * slopes.mean()))


def checked(function: Any) -> tuple[Callable[[Array], Array], Array, Array]:
    """A user's distortion for vectors, its values on `GRID`, and whether traced ones are valid."""
    distortion, u = jax.vmap(lambda x: jnp.asarray(function(x), float)), _WITH_ENDS
    try:
        # Known numbers stay known inside `jit`, and so get a message there too.
        with jax.ensure_compile_time_eval():
            values = distortion(u)
    except (TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            f"JAX cannot trace distortion {function!r}: give a function of one number written with "
            "jax.numpy, such as lambda u: jnp.minimum(u / 0.01, 1)"
        ) from error
    if values.shape != u.shape:
        raise ValueError(f"distortion returns the shape {values.shape[1:]}: return one number")
    g = values if (known := concrete(values)) is None else known
    sound = (g[1:] >= g[:-1] - _ROUNDING).all() & (abs(g[0]) + abs(g[-1] - 1) <= _ROUNDING)
    if known is not None and not sound:
        i = np.argmin(np.diff(known))
        fall = f", and goes from {g[i]:.6g} at {u[i]:.6g} to {g[i + 1]:.6g} at {u[i + 1]:.6g}"
        raise ValueError(
            f"distortion is {g[0]:.10g} at 0 and {g[-1]:.10g} at 1"
            f"{'' if g[i + 1] >= g[i] - _ROUNDING else fall}: give one that rises from 0 to 1"
        )
    return distortion, values, sound


def corners_of(distortion: Callable[[Array], Array], values: Array) -> Corners:
    """For a distortion with these values on `GRID`. No compiled program holds the user's code."""
    index, points = _sharpest(lax.stop_gradient(values))
    for _ in range(_ZOOMS):
        points = _zoomed(points, lax.stop_gradient(distortion(points)))
    tails = _with_corners(index, points)
    return _without_steps(index, tails, distortion(tails), points, distortion(points))


def _off_chord(u: Array, g: Array, left: Any, right: Any) -> Array:
    """How far each value lies from the line through the two at these positions."""
    return jnp.abs(g - g[left] - (g[right] - g[left]) * (u - u[left]) / (u[right] - u[left]))


def _between(low: Array, high: Array) -> Array:
    """Even points in each interval: in all as many as in `GRID`, so that programs are shared."""
    return jnp.linspace(low, high, len(GRID) // _CORNERS, axis=1).ravel()


@light_stage
def _sharpest(values: Array) -> tuple[Array, Array]:
    """The positions of the sharpest bends, or 0 if there are too few; and points around them."""
    u, i = jnp.asarray(GRID), np.arange(len(GRID))
    bend = _off_chord(u, values, jnp.roll(i, 1), jnp.roll(i, -1))
    is_peak = (bend >= jnp.roll(bend, 1)) & (bend > jnp.roll(bend, -1)) & _IN_REACH
    size, index = lax.top_k(jnp.where(is_peak, bend, 0.0), _CORNERS)
    index = jnp.where(size > 0, index, 0)
    return index, _between(u[jnp.maximum(index - 1, 0)], u[index + 1])


@light_stage
def _zoomed(points: Array, values: Array) -> Array:
    u, g = points.reshape(_CORNERS, -1), values.reshape(_CORNERS, -1)
    bend = jax.vmap(_off_chord, (0, 0, None, None))(u, g, 0, -1)
    best = u[np.arange(_CORNERS), jnp.argmax(bend[:, 1:-1], axis=1) + 1]
    # The window must stay wider than rounding, or a step would drop out of it.
    step = jnp.maximum((u[:, -1] - u[:, 0]) / (u.shape[1] - 1), 1e-15 * best)
    return _between(best - step, best + step)


@light_stage
def _with_corners(index: Array, points: Array) -> Array:
    return jnp.asarray(GRID).at[index].set(points.reshape(_CORNERS, -1)[:, 0])


@light_stage
def _without_steps(index: Array, u: Array, g: Array, points: Array, near: Array) -> Corners:
    at, near = points.reshape(_CORNERS, -1)[:, 0], near.reshape(_CORNERS, -1)
    steps = near[:, -1] - near[:, 0]
    steps = jnp.where((steps > _ROUNDING) & (index > 0), steps, 0.0)
    return Corners(u, g - steps @ (u[None] > at[:, None]), at, steps)


def _knots(u: Array, g: Array, scale: Array, size: int) -> Array:
    """Positions in the grid, each where the chord misses most for the range of losses under it."""
    i = jnp.arange(len(u))

    def add(taken: Array, _: None) -> tuple[Array, Array]:
        left, right = taken
        miss = _off_chord(u, g, left, right) + _TIE * _off_chord(u, g**2, left, right)
        miss += _TIE**2 * jnp.minimum(i - left, right - i)
        miss *= scale[right] - scale[left]
        best = jnp.argmax(jnp.where(_IN_REACH & (left < i), miss, -1.0))
        splits = (left < best) & (best < right)
        left = jnp.where(splits & (i >= best), best, left)
        return jnp.stack([left, jnp.where(splits & (i < best), best, right)]), best

    return jnp.sort(lax.scan(add, jnp.stack([0 * i, 0 * i + i[-1]]), length=size)[1])


@light_stage
def mixture_of(corners: Corners, scale: Array, *, size: int) -> Mixture:
    """With so many ESs. `scale` is a guess of how far the quantile falls along the grid."""
    u, g = corners.tails, corners.continuous
    index, logit = _knots(u, lax.stop_gradient(g), scale, size), jax.scipy.special.logit(u)
    hats = jax.vmap(lambda y: jnp.interp(logit, logit[index], y))(jnp.eye(size))
    hats *= jnp.asarray(jnp.gradient(logit))[None]
    # The distortions of ES - E[L], and what is left for them once the mean is taken off.
    shapes = jnp.minimum(u[None] / u[index, None], 1.0) - u[None]
    wanted = g - (1 - corners.steps.sum()) * u
    to_slopes = jnp.linalg.inv(shapes @ hats.T)
    weights = (hats @ wanted) @ to_slopes
    misfit = hats @ jnp.abs(lax.stop_gradient(wanted - weights @ shapes))
    return Mixture(u[index], weights, to_slopes, misfit, hats.sum(axis=1))
