"""Each row's expected loss, as an integral over the factors where it has no closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.models.loans import Mean
from jaxcredit.models.padding import extended, rounded_up
from jaxcredit.numerics.blocks import power_of_two, ratio, take
from jaxcredit.numerics.errors import deviations_of
from jaxcredit.numerics.sobol import scrambles, sobol_points
from jaxcredit.numerics.variates import normals_from
from jaxcredit.runtime.stage import hot_stage

# Independent scrambles of the Sobol points, whose scatter gives the error.
_REPLICATES = 16
# The fewest and the most points in each. One dimension needs the fewest.
_POINTS = 2**7, 2**13
# The most pairs of a row's outcome and a point, which take about a second.
_MOST_CELLS = 2**27
# The points in a block.
_BLOCK = 64
# Defaults mostly happen about so many standard deviations into a bad economy.
_SHIFT = 1.0
# A grid reaches so many standard deviations, and needs so many points along each axis.
_REACH, _LEAST_SIDE = 8.0, 32


def with_means(problem: Problem, rows: int) -> Problem:
    """The problem with accurate `Loans.expected_losses`. After so many rows, all is padding."""
    if problem.loans.mean is None or problem.loans.mean.fraction is not None:
        return problem
    rows = min(rounded_up(rows, _BLOCK), len(problem.loans.loss))
    return problem.with_loans(mean=_integrated(problem, rows=rows))


@hot_stage
def _integrated(problem: Problem, *, rows: int) -> Mean:
    """If the mean without links is known, only what the links add is integrated."""
    factors, loans = problem.factors.for_means(take(problem.loans, slice(rows)))
    assert loans.mean is not None
    dimension, known = factors.dimension, loans.mean.if_none_falls
    affordable = power_of_two(_MOST_CELLS // (_REPLICATES * rows * loans.marginal.relative_time))
    points = max(min(_POINTS[0] * 8 ** (dimension - 1), _POINTS[1], affordable), _POINTS[0])
    slope = lax.stop_gradient(factors.directions(loans.response, jnp.eye(dimension)).sum(axis=0))

    @jax.checkpoint
    def block(scramble: Array, first: Array) -> Array:
        z, log_ratio = _normals(scramble, first + np.arange(_BLOCK), points, slope)
        economy, log_weight = from_normals(factors, z)
        mean = loans.given(economy).mean
        if known is not None:
            mean -= loans.given(economy._replace(fates=None)).mean
        return mean @ jnp.exp(log_weight + log_ratio) / points

    def replicate(scramble: Array) -> Array:
        firsts = jnp.arange(0, points, _BLOCK)
        return lax.scan(lambda x, i: (x + block(scramble, i), None), jnp.zeros(rows), firsts)[0]

    each = lax.map(replicate, scrambles(jax.random.key(0), _REPLICATES, dimension))
    fraction = each.mean(axis=0) + (0.0 if known is None else known)
    found = Mean(None, fraction, lax.stop_gradient(deviations_of(each).T))
    return jax.tree.map(lambda x: extended(x, len(problem.loans.loss) - rows), found)


def _normals(scramble: Array, index: Array, points: int, slope: Array) -> tuple[Array, Array]:
    """These of so many points, and their log weights. PDs rise along `slope`."""
    dimension = len(slope)
    if (side := round(points ** (1 / dimension))) >= _LEAST_SIDE and side**dimension == points:
        # On a smooth function, a grid with one random shift converges geometrically.
        cells = jnp.stack(jnp.unravel_index(index, (side,) * dimension), axis=1)
        z = _REACH * (2 * (cells + sobol_points(scramble, 0 * index)) / side - 1)
        return z, dimension * np.log(2 * _REACH / np.sqrt(2 * np.pi)) - jnp.sum(z * z, axis=1) / 2
    # Wider and shifted normals reach the rare economies in which safe names default.
    width, plain = 1 + 1 / dimension, normals_from(sobol_points(scramble, index))
    z = width * plain + _SHIFT * ratio(slope, jnp.linalg.norm(slope))[None]
    return z, dimension * np.log(width) + jnp.sum(plain * plain - z * z, axis=1) / 2
