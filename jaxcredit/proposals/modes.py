"""The modes of an integrand times the density of the factors, by optax."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.numerics.sobol import scrambles
from jaxcredit.proposals import mean_shift
from jaxcredit.proposals.mixture import Mixture
from jaxcredit.proposals.twisting import conditional_cgf

_STEPS = 80
_RADII = np.append(np.arange(0.0, 8.0, 0.5), np.arange(8.0, 38.0, 2.0))
_CLIMBED = 8
_PILOT = 1024


def climb(height: Callable[[Array], Array], starts: Array) -> tuple[Array, Array]:
    """The best point that a climb visits from each start, and its height."""
    import optax  # Slow to import, and not every program needs it.

    # One step size for all coordinates of a point, so that a step follows the gradient.
    optimizer = optax.chain(optax.ema(0.6), optax.sgd(optax.exponential_decay(0.5, _STEPS, 0.02)))

    def step(
        _: Array, state: tuple[Array, object, Array, Array]
    ) -> tuple[Array, object, Array, Array]:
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

    def height(z: Array) -> Array:
        given = problem.loans.given(from_normals(problem.factors, z)[0])
        return conditional_cgf(problem.loans, given, beta, terms) - jnp.sum(z * z, axis=1) / 2

    rays = mean_shift.starting_directions(mean_shift.representative_rows(problem))
    along = lax.map(lambda ray: height(_RADII[:, None] * ray[None]), rays)
    # A mode close by and one far out, where most obligors default, may both count.
    starts = [
        rays * jnp.asarray(_RADII)[jnp.argmax(h, axis=1)][:, None] for h in (along, along[:, :7])
    ]
    heights = jnp.concatenate([along.max(axis=1), along[:, :7].max(axis=1)])
    points = jnp.concatenate(starts)
    heights = jnp.where(distinct(points, 0.25), heights, -jnp.inf)
    points, heights = climb(height, points[jnp.argsort(-heights)[:_CLIMBED]])
    order = jnp.argsort(-heights)
    return points[order], jnp.where(distinct(points[order], 1.0), heights[order], -jnp.inf)


def exponential_mixture(
    problem: Problem, beta: Array, terms: int | None, key: Array
) -> tuple[Mixture, Array]:
    """A proposal on those modes, fitted to the integrand; and the log of the highest."""
    points, heights = exponential_modes(problem, beta, terms)
    radius, likely = jnp.linalg.norm(points, axis=1), heights > heights[0] - 20
    share = jnp.where(likely, jnp.exp((heights - heights[0]) / 2) + 0.05, 0.0)
    independent = jnp.all(problem.loans.response.steepness < 1e-3)
    mixture = Mixture.around(mean_shift.unit(points), radius, share, 0.01 * likely, independent)

    scramble = scrambles(key, 1, problem.factors.dimension)[0]
    nodes = mixture.nodes(problem.factors, scramble, jnp.arange(_PILOT))

    def log_values(z: Array) -> Array:
        economy, log_weight = from_normals(problem.factors, z)
        return (
            conditional_cgf(problem.loans, problem.loans.given(economy), beta, terms) + log_weight
        )

    logs = lax.map(log_values, nodes.normals.reshape(32, -1, points.shape[1])).ravel()
    return mixture.refit(nodes, jax.nn.softmax(logs + nodes.log_ratio)), heights[0]
