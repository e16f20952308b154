"""The `MonteCarlo` method."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.checks import as_scalar, settings_pytree, whole_number
from jaxcredit.estimate import Estimate
from jaxcredit.method import Gradient, Method, Query, Solution, Spread
from jaxcredit.models.base import Problem
from jaxcredit.runtime.control import for_each, repeat, report_progress
from jaxcredit.runtime.stage import hot_stage, stage
from jaxcredit.simulation.histogram import Histogram
from jaxcredit.simulation.scenarios import block_size, simulate
from jaxcredit.simulation.sensitivity import differentiate_spread, differentiate_tail
from jaxcredit.simulation.summary import cut, summarize_spread, summarize_tail

_BLOCKS_BETWEEN_REPORTS = 128


@settings_pytree
@dataclasses.dataclass(frozen=True)
class MonteCarlo(Method):
    """Plain simulation of the factors and of every default: slow, and simple enough to trust.

    One sample serves every level or loss of a call. The same key gives the same scenarios for
    every measure, and a larger sample extends a smaller one.

    Args:
        samples: The number of scenarios.
    """

    samples: int = 100_000

    def __post_init__(self) -> None:
        as_scalar(whole_number("samples", 1), self.samples)

    def _solve(self, problem: Problem, queries: Query | Spread, key: Array) -> Solution:
        def advance(run: _Run) -> _Run:
            run = _advance(problem, key, run)
            report_progress(run.fraction)
            return run

        run = repeat(lambda run: run.running, advance, _begin(queries, self.samples))
        return _summarize(problem, queries, run.histogram)

    def _differentiate(
        self,
        problem: Problem,
        queries: Query | Spread,
        key: Array,
        solution: Solution,
        exposures_only: bool,
    ) -> Gradient:
        adjoint = differentiate_spread if isinstance(queries, Spread) else differentiate_tail
        solved = queries, solution.state, solution.report.samples
        return for_each(adjoint, solved, problem, key, exposures_only=exposures_only)

    def _stop_loss_covariance(self, low: Estimate, high: Estimate, width: Array) -> Array:
        # (L - a)⁺ (L - d)⁺ is (L - d)⁺ times the sum of itself and d - a.
        return high.error**2 + high.value * (width + high.value - low.value) / self.samples


class _Run(NamedTuple):
    """A simulation under way, whose histogram is cut at the losses that were asked about."""

    samples: Array
    cuts: Array
    blocks: Array
    histogram: Histogram
    running: Array
    fraction: Array


@stage
def _begin(queries: Query | Spread, samples: int) -> _Run:
    cuts = jnp.zeros(0) if isinstance(queries, Spread) else cut(queries)
    size = jnp.asarray(samples).astype(int)
    return _Run(
        size, cuts, jnp.array(0), Histogram.empty(len(cuts)), queries.active.any(), jnp.zeros(())
    )


@hot_stage
def _advance(problem: Problem, key: Array, run: _Run) -> _Run:
    size = block_size(problem)
    last = -(-run.samples // size)
    stop = jnp.minimum(run.blocks + _BLOCKS_BETWEEN_REPORTS, last)

    def add_block(index: Array, histogram: Histogram) -> Histogram:
        used = index * size + jnp.arange(size) < run.samples
        return histogram.add(simulate(problem, key, index).loss, used, problem.loans, run.cuts)

    histogram = lax.fori_loop(run.blocks, stop, add_block, run.histogram)
    return run._replace(blocks=stop, histogram=histogram, running=stop < last, fraction=stop / last)


@hot_stage
def _summarize(problem: Problem, queries: Query | Spread, sample: Histogram) -> Solution:
    if isinstance(queries, Spread):
        mean = problem.loans.expected_losses.sum()
        return jax.vmap(lambda query: summarize_spread(query, sample, mean))(queries)
    return lax.map(lambda query: summarize_tail(query, sample), queries)
