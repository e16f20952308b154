"""How much work `Auto` does, and when it stops.

Work is counted and never timed, so that results repeat. Its unit is one obligor's factor at one
frequency and draw, which takes about a nanosecond of one core.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.draws.proposals.mean_shift import start_count
from jaxcredit.methods.auto import decisive_rows
from jaxcredit.methods.auto.cumulants import SmallRows
from jaxcredit.methods.auto.layout import BAND, BATCH, BLOCK, REPLICATES
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Count, Real
from jaxcredit.numerics.sobol import MAX_POINTS
from jaxcredit.runtime.machine import Machine

DEFAULT_RTOL = 0.002
# The draws of a first round, over all replicates.
ROUND = REPLICATES * BATCH
# Under the sharp filter, so many frequencies resolve 0.04% of the threshold.
MOST_FREQUENCIES = 128 * BAND

# The work after which a CPU gives up, unless the user gave `max_evaluations`: about a minute.
_MOST_WORK = 4e10
# Each of a turn's three sums does at most this much on a CPU, so that Ctrl-C is answered soon.
_TURN_WORK = 2e8
# A gradient takes about so many times the work of its measure.
_PULL_WORK = 3.0
# A piece of a gradient has this much work for each row, beside which its table's is small.
_PIECE_WORK_PER_ROW = 2000.0
# Stopping as soon as the error dips under `rtol` would favour errors that are too small by chance.
# So `Auto` aims at this part of `rtol`.
_USUAL_GOAL = 0.5
# After so much work it accepts `rtol` itself.
_USUAL_WORK = 8e8
# It aims at this part of `rtol` while the work is too little to notice.
_CHEAP_GOAL = 0.05
# That is, while it is below this.
CHEAP_WORK = 1e8
# A quantile among atoms is exact once the noise is too small to move it, and gets this much for it.
WORK_AMONG_ATOMS = 5e8
# Further work is not noticed either if it is below this part of what has been done.
_SMALL_PART = 0.5
# With noise this many times its goal, doubling the draws would not do, and they are quadrupled.
_FAR_FROM_GOAL = 2.5

_PER_FACTOR = 40.0  # The work of a draw for each factor, each shift and each sector of a table.
_PER_ROW = 10.0  # That of a Bernoulli row's cumulants.
_LINKED = 2.5  # What links multiply that by.
_PER_LOADING = 0.1  # What each of its loadings adds.
_PER_FREQUENCY = 40.0  # That of a frequency, before any exact row.
_PER_POOL = 25.0  # That of a pool's power at a frequency.


class Budget(NamedTuple):
    """The user's tolerance, and their cap on factor draws: infinite where they gave none.

    Attributes:
        speed: The machine's, by which the limit on work grows.
    """

    rtol: Array | float = DEFAULT_RTOL
    max_evaluations: Array | float = math.inf
    speed: Array | float = 1.0

    def most_draws(self, usual: Real) -> Array:
        """The user's cap, or `usual` if they gave none."""
        return jnp.where(jnp.isfinite(self.max_evaluations), self.max_evaluations, usual)

    def affords(self, draws: Count, work: Real) -> Array:
        """Whether so many draws for each replicate are allowed, if they take this work in all."""
        total = REPLICATES * draws
        return (total <= self.most_draws(total * _MOST_WORK * self.speed / work)) & (
            draws <= MAX_POINTS
        )

    def growth(self, noise: Array, draws: Array, part: Array, work: Array, cheap: Real) -> Array:
        """What to multiply a sum's draws by: 1, 2 or 4.

        Args:
            noise: The estimate's, as a fraction of it.
            draws: The sum's, for each replicate.
            part: The work that they took, of all the `work` so far.
            cheap: The work that is too little to notice. With 0, the goal is `rtol` itself.
        """

        def wanted(factor: int, margin: float) -> Array:
            done = work + (factor // 2 - 1) * part
            goal = jnp.where((done < _USUAL_WORK) & (cheap > 0), _USUAL_GOAL, 1.0)
            unnoticed = (done < cheap) | (cheap > 0) & (factor // 2 * part < _SMALL_PART * done)
            above = noise > margin * jnp.where(unnoticed, _CHEAP_GOAL, goal) * self.rtol
            return above & self.affords(factor * draws, work + (factor - 1) * part)

        return jnp.where(wanted(2, 1.0), jnp.where(wanted(4, _FAR_FROM_GOAL), 4, 2), 1)


def turn_work(machine: Machine) -> float:
    """The most work between two looks of the host."""
    return _TURN_WORK * machine.speed * max(len(machine.devices), 1) / machine.turns


def pull_pieces(book: SortedBook, work: Array) -> Array:
    """The calls in which the gradient of so much work is taken, so that none lasts long."""
    machine = book.problem.loans.machine
    piece = _PULL_WORK * turn_work(machine) * machine.turns + _PIECE_WORK_PER_ROW * book.rows
    return jnp.maximum(jnp.floor(_PULL_WORK * work / piece), 1).astype(int)


def draw_cost(problem: Problem, rest: SmallRows, most_rows: Real = math.inf) -> Array:
    """The work to make one draw and find the cumulants there of the small rows, or of so many."""
    factors = problem.factors.dimension
    shifts, sectors = start_count(factors), (problem.factors.sector_count or 0) * rest.tabulated
    rows = jnp.where(rest.tabulated, 0, jnp.minimum(rest.stop - rest.start + BLOCK, most_rows))
    per_row = _PER_ROW * problem.loans.marginal.relative_time + _PER_LOADING * factors
    per_row *= 1 if problem.loans.links is None else _LINKED
    return _PER_FACTOR * (factors + shifts + sectors) + (rows + problem.factors.width) * per_row


def frequency_cost(problem: Problem, exact: Array) -> Array:
    """The work for one frequency of one draw, with so many exact rows. Losses are in thresholds."""
    loans, decisive = problem.loans, decisive_rows.count(problem.loans, exact)
    first: Count = 0 if decisive is None else decisive
    place, kind = jnp.arange(len(loans.loss)), loans.marginal
    pools = (
        0
        if loans.counts is None
        else jnp.sum((loans.counts != 1) & (place >= first) & (place < exact))
    )
    per_row = kind.relative_time * kind.rule_sizes[loans.counts is not None]
    # A row of a group has a factor for each joint fate, and those are not unrolled.
    grouped = 0 if loans.groups is None else 2 * loans.groups.size * loans.groups.is_member.sum()
    return (
        _PER_FREQUENCY
        + per_row * (grouped + exact - first)
        + _PER_POOL * pools
        + _PER_ROW * first / BAND
    )
