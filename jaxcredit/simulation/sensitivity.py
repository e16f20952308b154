"""Gradients from plain scenarios.

A sampled default has no derivative, so each obligor's own default is averaged out instead:
E[g(L)] changes with its conditional PD by E[g(L with it) - g(L without it)], and with its loss by
E[PD · g'(L with it)].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.method import Gradient, Kind, Query, Spread, allocate, ratio
from jaxcredit.models.base import Problem
from jaxcredit.numerics.blocks import add, scaled, zeros_like
from jaxcredit.numerics.errors import deviations_of
from jaxcredit.runtime.stage import hot_stage
from jaxcredit.simulation.scenarios import GROUPS, block_size, simulate
from jaxcredit.simulation.summary import TailSample

Payoff = Callable[[Array], Array]


class _Means(NamedTuple):
    """The gradient of E[g(L)] through the PDs; and by group, E[defaults · h(L)] and E[h(L)]."""

    gradient: Problem
    joint: tuple[Array, ...]
    alone: tuple[Array, ...]


@hot_stage
def differentiate_tail(
    solved: tuple[Query, TailSample, Array], problem: Problem, key: Array, *, exposures_only: bool
) -> Gradient:
    """Differentiate one solved query on the scenarios that solved it."""
    query, sample, samples = solved
    point = sample.point
    by_tail, by_stop_loss = query.weights(point)

    def beyond(loss: Array) -> Array:
        return jnp.where(loss > sample.at[1], 1.0, jnp.where(loss >= sample.at[0], sample.part, 0))

    def near(loss: Array) -> Array:
        return ((loss >= sample.near[0]) & (loss <= sample.near[1])).astype(float)

    def payoff(loss: Array) -> Array:
        return by_tail * beyond(loss) + by_stop_loss * jnp.maximum(loss - point.threshold, 0.0)

    means = _average(problem, key, samples, payoff, (beyond, near, payoff), exposures_only)
    (in_tail, at_edge, _), (tail, edge, value) = means.joint, means.alone
    given_edge = ratio(at_edge.mean(0), edge.mean())
    # At a level, a group with too much tail would have had a higher quantile.
    surplus = jnp.where(query.at_level, tail - tail.mean(), 0.0)
    shares = jnp.where(query.splits_mean, in_tail - surplus[:, None] * given_edge[None], at_edge)
    totals = query.total(query.value(point) + value - value.mean())
    totals = jnp.where(query.asks(Kind.VALUE_AT_RISK) & (point.threshold == 0), 0.0, totals)
    allocated, replicates = allocate(shares, totals, problem.loans)
    plain = by_tail * point.density * given_edge + by_stop_loss * in_tail.mean(0)
    return _gradient(means, jnp.where(query.is_allocated, allocated, plain), replicates)


@hot_stage
def differentiate_spread(
    solved: tuple[Spread, Array, Array], problem: Problem, key: Array, *, exposures_only: bool
) -> Gradient:
    """Differentiate the standard deviation on the scenarios that gave it."""
    _, deviation, samples = solved
    mean = problem.loans.expected_losses.sum()

    def slope(loss: Array) -> Array:
        return ratio(loss - mean, deviation)

    def payoff(loss: Array) -> Array:
        return slope(loss) * (loss - mean) / 2

    means = _average(problem, key, samples, payoff, (slope, payoff), exposures_only)
    totals = deviation + means.alone[1] - means.alone[1].mean()
    return _gradient(means, *allocate(means.joint[0], totals, problem.loans))


def _gradient(means: _Means, by_loss: Array, replicates: Array) -> Gradient:
    gradient = means.gradient._replace(loans=means.gradient.loans._replace(loss=by_loss))
    return Gradient(gradient, deviations_of(replicates), jnp.zeros_like(by_loss))


def _average(
    problem: Problem,
    key: Array,
    samples: Array,
    payoff: Payoff,
    slopes: tuple[Payoff, ...],
    exposures_only: bool,
) -> _Means:
    size, loans = block_size(problem), problem.loans

    def term(index: Array) -> _Means:
        def probabilities(problem: Problem) -> tuple[Array, Any]:
            block = simulate(problem, key, index)
            return block.probability, block

        p, pull, block = jax.vjp(probabilities, problem, has_aux=True)
        used = (index * size + jnp.arange(size) < samples).astype(float)[None]
        down, up = block.defaults * used, (loans.number[:, None] - block.defaults) * used
        loss = block.loss[None]
        less, more = loss - loans.loss[:, None], loss + loans.loss[:, None]
        change = up * (payoff(more) - payoff(loss)) + down * (payoff(loss) - payoff(less))

        def by_group(x: Array) -> Array:
            return x.reshape(len(x), -1, GROUPS).sum(1).T * GROUPS

        return _Means(
            zeros_like(problem) if exposures_only else pull(change)[0],
            tuple(by_group(p * (up * h(more) + down * h(loss))) for h in slopes),
            tuple(by_group(used * h(loss))[:, 0] for h in slopes),
        )

    by_row = jnp.zeros((GROUPS, len(loans.loss)))
    empty = _Means(zeros_like(problem), (by_row,) * len(slopes), (by_row[:, 0],) * len(slopes))
    total = lax.fori_loop(0, -(-samples // size), lambda i, total: add(total, term(i)), empty)
    return scaled(total, ratio(1.0, samples.astype(float)))
