"""How much work `Auto` does, and when it stops."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.methods.auto.cumulants import BATCH, BLOCK, Cumulants
from jaxcredit.methods.auto.transform import BAND, Transform
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.sobol import MAX_POINTS
from jaxcredit.proposals.mixture import Mixture

DEFAULT_RTOL = 0.002
# Independent scrambles of the Sobol nodes, whose spread gives the error.
REPLICATES = 16
# `BATCH` nodes of one replicate are evaluated together.
ROUND = REPLICATES * BATCH
PILOT_BATCHES = 8
MOST_FREQUENCIES = 128 * BAND

# Work is counted, never timed, so that results repeat. A unit is about a nanosecond of one core.
_CHEAP, _FAIR, _LIMIT = 1e8, 3e9, 4e10


class Budget(NamedTuple):
    """The user's tolerance, and their cap on factor draws: infinite where they gave none."""

    rtol: Array | float = DEFAULT_RTOL
    max_evaluations: Array | float = math.inf

    def most_draws(self, usual: Any) -> Array:
        """The user's cap, or `usual` if they gave none."""
        return jnp.where(jnp.isfinite(self.max_evaluations), self.max_evaluations, usual)

    def affords(self, batches: Array | int, cost: Array) -> Array:
        """Whether so many batches of each replicate are allowed, at this cost for each draw."""
        allowed = batches * ROUND <= self.most_draws(_LIMIT / cost)
        return allowed & (batches * BATCH <= MAX_POINTS)

    def wants_more(
        self, relative_noise: Array, batches: Array, cost: Array, patient: Array
    ) -> Array:
        """Whether to double the nodes.

        Stopping as soon as the error dips under `rtol` would favour errors that are too small by
        chance, and leave the value out by `rtol` a third of the time. So work goes on to half of
        it, and further while that costs next to nothing. `patient` is for a quantile among
        atoms, which is exact once the noise is too small to move it.
        """
        work = batches * ROUND * cost
        goal = jnp.where(work < _FAIR, 0.5, 1.0)
        goal = jnp.where(work < jnp.where(patient, _FAIR / 3, _CHEAP), 0.05, goal)
        return (relative_noise > goal * self.rtol) & self.affords(2 * batches, cost)


def draw_cost(problem: Problem, rest: Cumulants, mixture: Mixture) -> Array:
    """The work to draw one node and find the cumulants there."""
    components, dimension = mixture.direction.shape
    sectors = 0 if rest.values is None else rest.values.shape[1]
    direct = jnp.where(rest.tabulated, 0, rest.stop - rest.start + BLOCK)
    each = 10 * problem.loans.marginal.relative_time
    return 40.0 * (dimension + components + sectors) + direct * (each + dimension / 10)


def transform_cost(book: SortedBook, unit: Array, size: Array) -> Array:
    """The work to find `size` frequencies of the transform at one draw."""
    loans = book.problem.loans
    exact = Transform.exact_rows(loans.loss / unit, book.rows, size)
    pools = jnp.sum((loans.number != 1) & (jnp.arange(len(loans.loss)) < exact))
    exact *= loans.marginal.transform_time(loans.counts is not None)
    return size * (40.0 + exact + 25.0 * pools)
