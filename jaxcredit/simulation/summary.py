"""Measures and their errors from a sample of losses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.estimate import Status
from jaxcredit.method import Kind, Point, Query, Solution, Spread, ratio
from jaxcredit.numerics.errors import quantile_error
from jaxcredit.simulation.histogram import Histogram

# Sums of the same losses in another order agree to this.
SLACK = 1e-12
# With fewer scenarios in the tail, a standard error is itself a guess.
_FEW = 20
# An atom with this many scenarios speaks for itself; otherwise its neighbours join it.
_ATOM = 50


class SampleReport(NamedTuple):
    """The size of the sample."""

    samples: Array

    def describe(self) -> str:
        return f"MonteCarlo: {self.samples:,} scenarios" if self.samples else "closed form"


class TailSample(NamedTuple):
    """Where the tail begins in a sample.

    Attributes:
        at: The range of losses that count as equal to the threshold.
        part: The fraction of those that belongs to the tail.
        near: The range of losses that stand in for the event L = threshold.
    """

    point: Point
    at: tuple[Array, Array]
    part: Array
    near: tuple[Array, Array]


def cut(query: Query) -> Array:
    """The loss above which a scenario is in the tail of a query at a loss."""
    return query.argument * jnp.where(query.inclusive, 1 - SLACK, 1 + SLACK)


def summarize_tail(query: Query, sample: Histogram) -> Solution:
    """One tail measure."""
    size, loss, wanted = sample.counts.sum(), sample.centre, 1 - query.argument
    own = sample.quantile_bins(wanted)
    threshold = jnp.where(query.at_level, loss[own], query.argument)
    ends = jnp.where(query.at_level, jnp.stack([sample.low[own], sample.high[own]]), threshold)
    at = ends[0] * (1 - SLACK), ends[1] * (1 + SLACK)
    above, atom = sample.mean(loss > at[1]), sample.mean((loss >= at[0]) & (loss <= at[1]))
    part = jnp.where(query.at_level, ratio(wanted - above, atom), query.inclusive)
    tail = above + part * atom

    # The density is the slope between two quantiles, which close in as the tail's sample grows.
    middle = jnp.where(query.at_level, wanted, above + atom / 2)
    width = jnp.minimum(middle, 1 - middle)
    width *= jnp.maximum(width * size, 16) ** -0.25
    # For the ES, the edge of the tail matters only as far as noise can move it.
    tail_error = jnp.sqrt(ratio(jnp.clip(wanted * (1 - wanted), 0, 1), size))
    width = jnp.where(query.asks(Kind.EXPECTED_SHORTFALL), 1.5 * tail_error, width)
    sides = sample.quantile_bins(middle + jnp.array([1.0, -1.0]) * width)
    density = ratio(2 * width, loss[sides[1]] - loss[sides[0]])
    wide = sample.low[sides[0]] * (1 - SLACK), sample.high[sides[1]] * (1 + SLACK)
    near = jnp.where(
        (atom * size >= _ATOM) & ~query.asks(Kind.EXPECTED_SHORTFALL),
        jnp.stack(at),
        jnp.stack(wide),
    )

    excess = jnp.maximum(loss - threshold, 0.0)
    point = Point(threshold, tail, sample.mean(excess), density)
    by_tail, by_stop_loss = query.weights(point)
    error = sample.error(by_tail * (loss > cut(query)) + by_stop_loss * excess)
    var_error = quantile_error(lambda p: loss[sample.quantile_bins(p)], wanted, tail_error)
    var_error = jnp.hypot(var_error, (ends[1] - ends[0]) / 2)
    # An event that was never seen may still have a chance of about one in the sample's size.
    unseen = query.select(probability=1.0, mean=0.0, stop_loss=sample.mean(loss), var=0.0, es=0.0)
    error = jnp.maximum(error, ratio(unseen, size))
    error = jnp.where(query.asks(Kind.VALUE_AT_RISK), var_error, error)

    status = jnp.where(tail * size < _FEW - 1e-6, int(Status.TOO_FEW_SAMPLES), int(Status.OK))
    undefined = (tail == 0) & (query.asks(Kind.TAIL_MEAN) | query.allocate)
    return Solution(
        value=query.value(point),
        error=error,
        status=jnp.where(undefined, int(Status.UNDEFINED), status),
        slope=query.slope(point),
        report=SampleReport(size.astype(int)),
        state=TailSample(point, at, part, (near[0], near[1])),
    )


def summarize_spread(_: Spread, sample: Histogram, mean: Array) -> Solution:
    """The standard deviation, about the exact mean."""
    squares = (sample.centre - mean) ** 2
    value = jnp.sqrt(sample.mean(squares))
    few = sample.counts @ (sample.centre > 0).astype(float) < _FEW
    return Solution(
        value=value,
        error=ratio(sample.error(squares), 2 * value),
        status=jnp.where(few, int(Status.TOO_FEW_SAMPLES), int(Status.OK)),
        slope=jnp.zeros(()),
        report=SampleReport(sample.counts.sum().astype(int)),
        state=value,
    )
