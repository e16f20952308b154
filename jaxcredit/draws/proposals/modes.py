"""The modes of an integrand times the density of the factors, by gradient ascent."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.draws.proposals import mean_shift
from jaxcredit.draws.proposals.draws import PILOT_BLOCKS, pilot_sample
from jaxcredit.draws.proposals.mixture import Mixture
from jaxcredit.draws.proposals.twisting import conditional_cgf
from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.numerics.sobol import scrambles

# The steps of the ascent.
_STEPS = 80
# The length of the first, in standard deviations.
_FIRST_STEP = 0.5
# The last is this part of that.
_DECAY = 0.02
# Momentum damps the zigzag along a ridge.
_MOMENTUM = 0.6
# The distances that are tried on each ray, up to where the normal density underflows.
_RADII = np.append(np.arange(0.0, 8.0, 0.5), np.arange(8.0, 38.0, 2.0))
# The first so many, up to 3 standard deviations, also give a start of their own.
_NEAR = 7
# The best starts that are climbed, which bounds the cost.
_CLIMBED = 8
# Starts count as one within so many standard deviations.
_SAME_START = 0.25
# Modes do within so many.
_SAME_MODE = 1.0
# A mode is dropped if its log is this far below the best.
_NEGLIGIBLE = 20
# The others' shares are raised by this, so that the pilot sample visits each.
_EXTRA_SHARE = 0.05


def climb(height: Callable[[Array], Array], starts: Array) -> tuple[Array, Array]:
    """The best point that a climb visits from each start, and its height."""
    import optax  # Slow to import, and not every program needs it.

    # One step size for all coordinates of a point, so that a step follows the gradient.
    lengths = optax.exponential_decay(_FIRST_STEP, _STEPS, _DECAY)
    optimizer = optax.chain(optax.ema(_MOMENTUM), optax.sgd(lengths))

    def step(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        point, memory, best, record = state
        value, pull = jax.vjp(height, point)
        downhill = jnp.nan_to_num(pull(-jnp.ones_like(value))[0], posinf=0.0, neginf=0.0)
        downhill /= jnp.maximum(jnp.linalg.norm(downhill, axis=1, keepdims=True), 1.0)
        update, memory = optimizer.update(downhill, memory)
        best = jnp.where((value > record)[:, None], point, best)
        return optax.apply_updates(point, update), memory, best, jnp.fmax(value, record)

    start = starts, optimizer.init(starts), starts, jnp.full(len(starts), -jnp.inf)
    return lax.fori_loop(0, _STEPS, step, start)[2:]


def distinct(points: Array, within: float) -> Array:
    """Whether each point is further than this from all earlier ones."""
    near = jnp.linalg.norm(points[:, None] - points[None], axis=2) < within
    return ~jnp.tril(near, -1).any(axis=1)


def exponential_modes(problem: Problem, beta: Array, terms: int | None) -> tuple[Array, Array]:
    """The modes of E[exp(beta L) | normals] times their density, best first, and their logs."""
    problem = problem if problem.factors.is_smooth else problem.averaged()

    def height(z: Array) -> Array:
        economy = from_normals(problem.factors, z)[0]
        return conditional_cgf(problem.loans, economy, beta, terms) - jnp.sum(z * z, axis=1) / 2

    rays = mean_shift.starting_directions(mean_shift.representative_rows(problem))
    along = lax.map(lambda ray: height(_RADII[:, None] * ray[None]), rays)
    # A mode close by and one far out, where most obligors default, may both count.
    choices, radii = (along, along[:, :_NEAR]), jnp.asarray(_RADII)
    points = jnp.concatenate([rays * radii[jnp.argmax(h, axis=1)][:, None] for h in choices])
    heights = jnp.concatenate([h.max(axis=1) for h in choices])
    heights = jnp.where(distinct(points, _SAME_START), heights, -jnp.inf)
    points, heights = climb(height, points[jnp.argsort(-heights)[:_CLIMBED]])
    order = jnp.argsort(-heights)
    points, heights = points[order], heights[order]
    return points, jnp.where(distinct(points, _SAME_MODE), heights, -jnp.inf)


def exponential_mixture(
    problem: Problem, beta: Array, terms: int | None, key: Array
) -> tuple[Mixture, Array]:
    """A proposal on those modes, fitted to the integrand; and the log of the highest."""
    points, heights = exponential_modes(problem, beta, terms)
    radius, likely = jnp.linalg.norm(points, axis=1), heights > heights[0] - _NEGLIGIBLE
    share = jnp.where(likely, jnp.exp((heights - heights[0]) / 2) + _EXTRA_SHARE, 0.0)
    mixture = Mixture.around(mean_shift.unit(points), radius, share, likely)
    nodes = pilot_sample(mixture, scrambles(key, 1, problem.factors.dimension)[0])

    def log_values(z: Array) -> Array:
        economy, log_weight = from_normals(problem.factors, z)
        return conditional_cgf(problem.loans, economy, beta, terms) + log_weight

    logs = lax.map(log_values, nodes.normals.reshape(PILOT_BLOCKS, -1, points.shape[1])).ravel()
    return mixture.refit(nodes.normals, jax.nn.softmax(logs + nodes.log_ratio)), heights[0]
