"""A sample of a large book's rows, whose cumulants stand in for those of all in most draws."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.draws.proposals.mean_shift import unit
from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.models.loans import Loans
from jaxcredit.numerics.blocks import ratio, take

# The conditional mean of so many rows is within about 0.3% of the book's.
SAMPLE_ROWS = 2048
# A sample pays in a book with at least this many rows.
SAMPLED_FROM = 3 * SAMPLE_ROWS


class RowSample(NamedTuple):
    """Rows, their positions in the book, and the obligors that each stands for."""

    loans: Loans
    position: Array
    number: Array

    @classmethod
    def of(cls, problem: Problem, z: Array) -> "RowSample":
        """A systematic sample, with chances in proportion to the expected losses at the normals z.

        So it has the book's conditional mean at z. Similar rows are put side by side first, which
        keeps the two close elsewhere.
        """
        loans, factors = problem.loans, problem.averaged().factors
        given = loans.given(from_normals(factors, z[None])[0])
        order = _similar_together(problem, mean := given.mean[:, 0].astype(float))
        if loans.signed:
            # Upgrades can cancel a row's mean at z, but not elsewhere.
            mean = jnp.maximum(jnp.abs(mean), given.typical_severity[:, 0] ** 2)
        size = (loans.number * loans.loss * mean)[order]
        edges = jnp.cumsum(size)
        step = edges[-1] / SAMPLE_ROWS
        chosen = jnp.searchsorted(edges, (np.arange(SAMPLE_ROWS) + 0.5) * step)
        position = order[chosen]
        number = loans.number[position] * ratio(step, size[chosen])
        return cls(take(loans, position), position, number)

    @classmethod
    def empty(cls, loans: Loans) -> "RowSample":
        """A sample that stands for nobody."""
        position = jnp.zeros(SAMPLE_ROWS, int)
        return cls(take(loans, position), position, jnp.zeros(SAMPLE_ROWS))


def _similar_together(problem: Problem, mean: Array) -> Array:
    """The rows by sector, or else by their two most distinctive factors; and then by `mean`.

    Those that depend on one parent or guarantor are kept together.
    """
    response, dimension = problem.loans.response, problem.factors.dimension
    if (group := response.sector) is None:
        slopes = unit(problem.factors.directions(response, jnp.eye(dimension)))
        slopes = jnp.abs(slopes - slopes.mean(0, keepdims=True))
        first = jnp.argmax(slopes, axis=1)
        second = jnp.argmax(jnp.where(np.arange(dimension)[None] == first[:, None], 0, slopes), 1)
        group = jnp.minimum(first, second) * dimension + jnp.maximum(first, second)
    if (links := problem.loans.links) is not None:
        group = (links.names.max(axis=1) * dimension + group) % 2**20
    if problem.loans.signed:
        group, mean = 2 * group + (mean < 0), jnp.abs(mean)
    # One key holds the group in 21 bits, the mean's first 19, and the position in 23.
    rank = lax.bitcast_convert_type(mean.astype(jnp.float32), jnp.int32) >> 12
    keys = (group.astype(int) << 19 | rank) << 23 | np.arange(len(mean))
    return lax.sort(keys, is_stable=False) & (2**23 - 1)
