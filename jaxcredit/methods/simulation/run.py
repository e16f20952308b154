"""The samplers' hot loop: blocks of scenarios into a histogram."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.methods.simulation.histogram import Histogram
from jaxcredit.methods.simulation.scheme import Draws, Outcomes, Plan, Scheme
from jaxcredit.methods.simulation.shortcut import replicate
from jaxcredit.models.base import Problem
from jaxcredit.runtime.control import repeat, report_progress
from jaxcredit.runtime.stage import hot_stage

_BLOCKS_BETWEEN_REPORTS = 256


class Probes(NamedTuple):
    """Three functions of the loss, on which the dependence within sets of scenarios is measured.

    They are the tail beyond `cut`, the stop-loss at `loss`, and the square or the penalty there.
    """

    cut: Array
    loss: Array
    shortfall: Shortfall | None

    def __call__(self, losses: Array) -> Array:
        x = losses - self.loss
        last = x * x if self.shortfall is None else self.shortfall.penalty(x)
        return jnp.stack([1.0 * (losses > self.cut), jnp.maximum(x, 0.0), last])


class Moments(NamedTuple):
    """Sums of the weighted probes; of their products by scenario, by factor draw and by set."""

    probes: Probes
    total: Array
    scenarios: Array
    draws: Array
    sets: Array


class Run(NamedTuple):
    """A simulation under way, whose histogram is cut at the losses that were asked about."""

    samples: Array
    cuts: Array
    histogram: Histogram
    moments: Moments | None
    blocks: Array
    running: Array
    fraction: Array

    @classmethod
    def begin(cls, samples: Array, cuts: Array, probes: Probes | None, active: Array) -> "Run":
        moments = None if probes is None else Moments(probes, jnp.zeros(3), *jnp.zeros((3, 3, 3)))
        zero = jnp.array(0)
        return cls(samples, cuts, Histogram.empty(len(cuts)), moments, zero, active, 0.0 * zero)


def finish(run: Run, problem: Problem, plan: Plan | None, key: Array, scheme: Scheme) -> Run:
    """Simulate all of the run."""

    def turn(run: Run) -> Run:
        run = _advance(problem, plan, key, run, scheme=scheme)
        report_progress(run.fraction)
        return run

    return repeat(lambda run: run.running, turn, run)


@hot_stage
def _advance(problem: Problem, plan: Plan | None, key: Array, run: Run, *, scheme: Scheme) -> Run:
    size, loans = scheme.block_size(problem), problem.loans
    last = -(-run.samples // size)
    stop = jnp.minimum(run.blocks + _BLOCKS_BETWEEN_REPORTS, last)

    def record(
        state: tuple[Any, ...], losses: Array, weights: Array, draw: Array
    ) -> tuple[Any, ...]:
        """Add runs of scenarios, each run from one factor draw."""
        histogram, by_draw, products = state
        histogram = histogram.add(losses.ravel(), weights.ravel(), loans, run.cuts)
        if run.moments is None:
            return histogram, by_draw, products
        values = jnp.where(weights[None] > 0, run.moments.probes(losses) * weights[None], 0.0)
        flat = values.reshape(3, -1)
        return histogram, by_draw.at[:, draw].add(values.sum(axis=2)), products + flat @ flat.T

    def add_block(index: Array, state: tuple[Histogram, Any]) -> tuple[Histogram, Any]:
        (histogram, moments), own = state, jax.random.fold_in(key, index)
        draws = Draws.of(problem, plan, scheme, own)
        weights = jnp.where(index * size + jnp.arange(size) < run.samples, draws.weights, 0.0)
        given, sums = draws.fixed(loans), (histogram, jnp.zeros((3, size)), jnp.zeros((3, 3)))
        if scheme.inner:
            inner = replicate(loans, given, own)

            def add_page(page: Array, sums: tuple[Any, ...]) -> tuple[Any, ...]:
                losses, parts, draw = inner.page(page)
                return record(sums, losses, parts * weights[draw][:, None], draw)

            sums = lax.fori_loop(0, inner.pages, add_page, sums)
        else:
            found = Outcomes.of(loans, given, plan, scheme, own)
            sums = record(
                sums, found.loss[:, None], (weights * found.ratio)[:, None], jnp.arange(size)
            )
        histogram, by_draw, products = sums
        if moments is not None:
            by_set = by_draw.reshape(3, -1, scheme.strata).sum(axis=2)
            terms = by_set.sum(axis=1), products, by_draw @ by_draw.T, by_set @ by_set.T
            moments = tuple(a + b for a, b in zip(moments, terms, strict=True))
        return histogram, moments

    start: Any = run.histogram, run.moments and run.moments[1:]
    maxima = Histogram(False, True), False  # type: ignore[arg-type]
    histogram, sums = loans.machine.share_out(run.blocks, stop, add_block, start, maxima)
    moments = run.moments and Moments(run.moments.probes, *sums)
    return Run(run.samples, run.cuts, histogram, moments, stop, stop < last, stop / last)
