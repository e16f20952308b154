"""How much work `Auto` does, and when it stops.

Work is counted and never timed, so that results repeat. Its unit is one obligor's factor at one
frequency and draw, which takes about a nanosecond of one core.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.methods.auto.cumulants import BATCH, BLOCK, SmallRows
from jaxcredit.methods.auto.transform import BAND, Transform
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.sobol import MAX_POINTS
from jaxcredit.proposals.mixture import Mixture

DEFAULT_RTOL = 0.002
# Independent scrambles of the Sobol points. Their scatter gives the noise, to about a fifth.
REPLICATES = 16
# A round is one batch of draws for each replicate, and a pilot run is half as many draws.
ROUND, PILOT_BATCHES = REPLICATES * BATCH, 8
# Under the sharp filter, so many frequencies resolve 0.04% of the threshold.
MOST_FREQUENCIES = 128 * BAND

# The work after which `Auto` gives up, unless the user gave `max_evaluations`: about a minute.
_MOST_WORK = 4e10
# Stopping as soon as the error dips under `rtol` would favour errors that are too small by chance.
# So it aims at this part of `rtol`, and accepts `rtol` itself after so much work.
_USUAL_GOAL, _USUAL_WORK = 0.5, 3e9
# It aims at this part while the work is too little to notice. A quantile among atoms is exact once
# the noise is too small to move it, and is given the last amount to get there.
_CHEAP_GOAL, _CHEAP_WORK, _WORK_AMONG_ATOMS = 0.05, 1e8, 1e9

# The work for each factor, shift and sector of a draw; for a Bernoulli row's cumulants, and for
# each of its loadings; for each frequency; and for a pool's power at each frequency.
_PER_FACTOR, _PER_ROW, _PER_LOADING, _PER_FREQUENCY, _PER_POOL = 40.0, 10, 0.1, 40.0, 25.0


class Budget(NamedTuple):
    """The user's tolerance, and their cap on factor draws: infinite where they gave none."""

    rtol: Array | float = DEFAULT_RTOL
    max_evaluations: Array | float = math.inf

    def most_draws(self, usual: Any) -> Array:
        """The user's cap, or `usual` if they gave none."""
        return jnp.where(jnp.isfinite(self.max_evaluations), self.max_evaluations, usual)

    def affords(self, rounds: Array | int, cost: Array) -> Array:
        """Whether so many rounds are allowed, at this cost for each draw."""
        allowed = rounds * ROUND <= self.most_draws(_MOST_WORK / cost)
        return allowed & (rounds * BATCH <= MAX_POINTS)

    def wants_more(self, noise: Array, rounds: Array, cost: Array, among_atoms: Any) -> Array:
        """Whether to double the draws: if the relative noise is above its goal, budget allowing."""
        work = rounds * ROUND * cost
        goal = jnp.where(work < _USUAL_WORK, _USUAL_GOAL, 1.0)
        is_cheap = work < jnp.where(among_atoms, _WORK_AMONG_ATOMS, _CHEAP_WORK)
        wanted = noise > jnp.where(is_cheap, _CHEAP_GOAL, goal) * self.rtol
        return wanted & self.affords(2 * rounds, cost)


def draw_cost(problem: Problem, rest: SmallRows, mixture: Mixture) -> Array:
    """The work to make one draw and find the small rows' cumulants there."""
    shifts, factors = mixture.direction.shape
    sectors = 0 if rest.values is None else rest.values.shape[1]
    rows = jnp.where(rest.tabulated, 0, rest.stop - rest.start + BLOCK)
    per_row = _PER_ROW * problem.loans.marginal.relative_time + _PER_LOADING * factors
    return _PER_FACTOR * (factors + shifts + sectors) + rows * per_row


def transform_cost(book: SortedBook, unit: Array, size: Array) -> Array:
    """The work to find `size` frequencies of the transform at one draw."""
    loans = book.problem.loans
    exact = Transform.exact_rows(loans.loss / unit, book.rows, size)
    pools = jnp.sum((loans.number != 1) & (jnp.arange(len(loans.loss)) < exact))
    exact *= loans.marginal.relative_time * loans.marginal.rule_sizes[loans.counts is not None]
    return size * (_PER_FREQUENCY + exact + _PER_POOL * pools)
