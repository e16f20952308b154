"""The samplers' hot loop: blocks of scenarios into a histogram."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.methods.simulation.histogram import Histogram
from jaxcredit.methods.simulation.scheme import Draws, Outcomes, Scheme, Tilting
from jaxcredit.methods.simulation.shortcut import replicate
from jaxcredit.models.base import Problem
from jaxcredit.numerics.blocks import add
from jaxcredit.numerics.variates import key_from
from jaxcredit.runtime.control import repeat
from jaxcredit.runtime.progress import report_progress
from jaxcredit.runtime.stage import hot_stage, stage

# A long run returns to Python after so many blocks, to report progress and to be interruptible.
_BLOCKS_BETWEEN_REPORTS = 256


class Statistics(NamedTuple):
    """Three functions of the loss, whose sums show how dependent the scenarios of one set are.

    They are 1{L > `cut`}, (L - `loss`)⁺, and either (L - `loss`)² or the penalty f(L - `loss`).
    """

    cut: Array
    loss: Array
    shortfall: Shortfall | None

    def __call__(self, losses: Array) -> Array:
        x = losses - self.loss
        last = x * x if self.shortfall is None else self.shortfall.penalty(x)
        return jnp.stack([1.0 * (losses > self.cut), jnp.maximum(x, 0.0), last])


class StatisticSums(NamedTuple):
    """Sums over a run of the three weighted `Statistics`.

    Attributes:
        total: Their sums.
        scenarios: The sum of their outer products, scenario by scenario.
        draws: The same, after summing over the scenarios of each factor draw.
        sets: The same, after summing over each stratified set of draws.
    """

    total: Array
    scenarios: Array
    draws: Array
    sets: Array


class RunPlan(NamedTuple):
    """A simulation to run.

    Attributes:
        tilt: The change of measure, or None for plain simulation.
        key: As `words_of` gives it.
        samples: The number of factor draws.
        cuts: The losses that were asked about, at which the histogram is cut.
        statistics: None if all scenarios are independent.
    """

    tilt: Tilting | None
    key: Array
    samples: Array
    cuts: Array
    statistics: Statistics | None


class Run(NamedTuple):
    """A simulation under way: its sums over so many blocks, and the fraction that is done."""

    histogram: Histogram
    moments: StatisticSums | None
    blocks: Array
    running: Array
    fraction: Array


def simulate(problem: Problem, plan: RunPlan, scheme: Scheme) -> Run:
    """Simulate all of the plan's scenarios."""

    def turn(run: Run) -> Run:
        run = _advance(problem, plan, run, scheme=scheme)
        report_progress(lambda: run.fraction)
        return run

    return repeat(lambda run: run.running, turn, _begin(plan.samples, plan.cuts, plan.statistics))


@stage
def _begin(samples: Array, cuts: Array, statistics: Statistics | None) -> Run:
    moments = statistics and StatisticSums(jnp.zeros(3), *jnp.zeros((3, 3, 3)))
    return Run(Histogram.empty(len(cuts)), moments, jnp.array(0), samples > 0, jnp.zeros(()))


@hot_stage
def _advance(problem: Problem, plan: RunPlan, run: Run, *, scheme: Scheme) -> Run:
    loans, tilt = problem.loans, plan.tilt
    size, key = scheme.block_size(problem), key_from(plan.key)
    last = -(-plan.samples // size)
    stop = jnp.minimum(run.blocks + _BLOCKS_BETWEEN_REPORTS, last)

    def record(state: tuple, losses: Array, weights: Array, draw: Array) -> tuple:
        """Add a matrix of scenarios, each row of which comes from the factor draw in `draw`."""
        histogram, by_draw, products = state
        histogram = histogram.add(losses.ravel(), weights.ravel(), loans, plan.cuts)
        if plan.statistics is None:
            return histogram, by_draw, products
        values = jnp.where(weights[None] > 0, plan.statistics(losses) * weights[None], 0.0)
        flat = values.reshape(3, -1)
        return histogram, by_draw.at[:, draw].add(values.sum(axis=2)), products + flat @ flat.T

    def add_block(index: Array, state: tuple[Histogram, Any]) -> tuple[Histogram, Any]:
        (histogram, moments), own = state, jax.random.fold_in(key, index)
        draws = Draws.of(problem, tilt, scheme, own)
        weights = jnp.where(index * size + jnp.arange(size) < plan.samples, draws.weights, 0.0)
        given, sums = draws.fixed(loans), (histogram, jnp.zeros((3, size)), jnp.zeros((3, 3)))
        if scheme.inner:
            inner = replicate(loans, given, own)

            def add_page(page: Array, sums: tuple[Any, ...]) -> tuple[Any, ...]:
                losses, parts, draw = inner.page(page)
                return record(sums, losses, parts * weights[draw][:, None], draw)

            sums = lax.fori_loop(0, inner.pages, add_page, sums)
        else:
            found = Outcomes.of(loans, given, tilt, scheme, own)
            weights *= found.ratio
            sums = record(sums, found.loss[:, None], weights[:, None], jnp.arange(size))
        histogram, by_draw, products = sums
        if moments is not None:
            by_set = by_draw.reshape(3, -1, scheme.strata).sum(axis=2)
            terms = by_set.sum(axis=1), products, by_draw @ by_draw.T, by_set @ by_set.T
            moments = add(moments, StatisticSums(*terms))
        return histogram, moments

    maxima = Histogram(False, True), False  # type: ignore[arg-type]
    sums = loans.machine.share_out(run.blocks, stop, add_block, run[:2], maxima)
    return Run(*sums, stop, stop < last, stop / last)
