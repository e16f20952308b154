"""Gradients and contributions from scenarios.

A sampled default has no derivative, so each obligor's own default is averaged out instead:
E[g(L)] changes with its conditional PD by E[g(L with it) - g(L without it)]. A contribution is a
ratio, and the default is averaged out of both its parts. That never raises the variance, whereas
averaging the numerator alone would for a name that nearly always defaults in the tail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.measures.queries import Query, StandardDeviation
from jaxcredit.methods.simulation.run import RunPlan
from jaxcredit.methods.simulation.scheme import Draws, Outcomes, Scheme
from jaxcredit.models.base import Loans, Problem
from jaxcredit.numerics.blocks import add, ratio, scaled, zeros_like
from jaxcredit.numerics.errors import deviations_of, replicate_error
from jaxcredit.numerics.variates import key_from
from jaxcredit.runtime.stage import hot_stage
from jaxcredit.solve.contract import Pullback, TailEstimate

# Sets of scenarios are dealt to this many groups, whose spread gives the error of contributions.
_GROUPS = 16
# Even a share that all groups agree on is taken to be uncertain by this part of itself.
_CERTAIN = 1e-6

Payoff = Callable[[Array], Array]


class _Joint(NamedTuple):
    """For a function h, groups by rows: E[defaults · h(L)], and E[h(L)] as each row sees it."""

    defaults: Array
    whole: Array

    @property
    def given(self) -> Array:
        """Each row's expected defaults under the weight h."""
        return ratio(self.defaults.mean(0), self.whole.mean(0))

    def about(self, base: Array, whole: Array) -> Array:
        """Replicates of the same for a known E[h(L)], whose excess defaults as `base` says."""
        return base[None] + ratio(self.defaults - base[None] * self.whole, whole)

    def own(self) -> Array:
        """Replicates of `given`."""
        return self.about(self.given, self.whole.mean(0, keepdims=True))


class _Functions(NamedTuple):
    """Of the loss: g, its slope, and each h. All are 0 below `floor`, if there is one."""

    payoff: Payoff
    slope: Payoff
    weights: tuple[Payoff, ...]
    floor: Array | None


class _Means(NamedTuple):
    """The gradient of E[g(L)] through the model; a `_Joint` for each h; and E[g(L)] by group."""

    gradient: Problem
    joints: tuple[_Joint, ...]
    payoffs: Array


@hot_stage
def pull_scenarios(
    problem: Problem, query: Any, estimate: TailEstimate, *, scheme: Scheme, exposures_only: bool
) -> Pullback:
    """Differentiate one solved query on its own factor draws, with one scenario for each."""

    def average(payoff: Payoff, slope: Payoff, *weights: Payoff, floor: Any = None) -> _Means:
        functions = _Functions(payoff, slope, weights, floor)
        return _average(problem, estimate.state[0], scheme, functions, exposures_only)

    if query.is_tail_measure:
        return _tail(query, estimate, average)
    if isinstance(query, StandardDeviation):
        return _deviation(query, estimate, problem.loans, average)
    s, fall = estimate.point[:2]

    def slope(loss: Array) -> Array:
        return query.marginal(loss - s) / fall

    means = average(lambda loss: query.penalty(loss - s) / fall, slope, slope)
    return Pullback(means.gradient.with_loans(loss=means.joints[0].given))


def _tail(query: Query, estimate: TailEstimate, average: Callable[..., _Means]) -> Pullback:
    sample, point = estimate.state[1], estimate.point
    by_tail, by_stop_loss = query.weights(point)

    def beyond(loss: Array) -> Array:
        return jnp.where(loss > sample.at[1], 1.0, jnp.where(loss >= sample.at[0], sample.part, 0))

    def near(loss: Array) -> Array:
        return ((loss >= sample.near[0]) & (loss <= sample.near[1])).astype(float)

    def payoff(loss: Array) -> Array:
        return by_tail * beyond(loss) + by_stop_loss * jnp.maximum(loss - point.threshold, 0.0)

    def slope(loss: Array) -> Array:
        step = by_tail * ratio(point.density, sample.near_mass)
        return jnp.where(point.threshold > 0, step, 0.0) * near(loss) + by_stop_loss * beyond(loss)

    floor = jnp.minimum(jnp.minimum(sample.at[0], sample.near[0]), point.threshold)
    means = average(payoff, slope, beyond, near, lambda x: near(x) * beyond(x), floor=floor)
    in_tail, at_edge, upper = means.joints
    is_zero = query.at_level & (point.threshold == 0)
    edge = jnp.where(is_zero, 0.0, at_edge.given)
    # At a level, a group with too much tail would have had a higher quantile.
    mean = jnp.where(query.at_level, in_tail.about(edge, 1 - query.argument), in_tail.own())
    shares = jnp.where(query.splits_mean, mean, at_edge.own())
    shares = jnp.where(is_zero & ~query.splits_mean, 0.0, shares)
    moves_total = query.splits_mean | query.at_level & ~is_zero
    pulled = _from_groups(means, shares, moves_total * _noise(means, estimate))
    plain = by_tail * point.density * edge + by_stop_loss * point.tail * in_tail.given
    gradient = means.gradient.with_loans(loss=jnp.where(query.is_allocated, shares.mean(0), plain))
    # A quantile may hop to the next atom, in which other names default. No replicate sees that.
    lower = _Joint(at_edge.defaults - upper.defaults, at_edge.whole - upper.whole)
    gap = upper.own() - lower.own()
    signal = gap.mean(0) ** 2 - 4 * replicate_error(gap) ** 2
    seen = (upper.whole.mean(0) > 0) & (lower.whole.mean(0) > 1e-9 * at_edge.whole.mean(0))
    hop = jnp.where(seen & ~is_zero, jnp.sqrt(jnp.maximum(signal, 0.0)), 0.0)
    return pulled._replace(gradient=gradient, own_error=sample.slip * hop)


def _deviation(
    query: Query, estimate: TailEstimate, loans: Loans, average: Callable[..., _Means]
) -> Pullback:
    deviation, mean = query.value(estimate.point), query.argument

    def slope(loss: Array) -> Array:
        return ratio(loss - mean, deviation)

    means = average(lambda loss: slope(loss) * (loss - mean) / 2, slope, slope)
    joint, noise = means.joints[0], _noise(means, estimate)
    shares = joint.defaults - ratio(loans.expected_losses, loans.loss)[None] * joint.whole
    shares -= ratio(noise, deviation)[:, None] * shares.mean(0, keepdims=True)
    return _from_groups(means, shares, noise)


def _noise(means: _Means, estimate: TailEstimate) -> Array:
    """Each group's deviation in the measure, at the size of the measure's own error."""
    size = jnp.linalg.norm(deviations_of(means.payoffs))
    return (means.payoffs - means.payoffs.mean()) * ratio(estimate.noise, size)


def _from_groups(means: _Means, shares: Array, totals: Array) -> Pullback:
    """From each group's shares and total. Rows make up the total by how uncertain they are."""
    mean, deviations = shares.mean(0), deviations_of(shares)
    slack = jnp.clip(jnp.linalg.norm(deviations, axis=0), _CERTAIN * jnp.abs(mean), jnp.abs(mean))
    gradient = means.gradient.with_loans(loss=mean)
    return Pullback(gradient, deviations, deviations_of(totals), slack=slack)


def _average(
    problem: Problem, plan: RunPlan, scheme: Scheme, functions: _Functions, exposures_only: bool
) -> _Means:
    key = key_from(plan.key)
    size, loans = scheme.block_size(problem), problem.loans
    payoff, slope, weights, floor = functions
    full, n, sets = loans.loss[:, None], loans.number[:, None], plan.samples // scheme.strata

    def add_block(index: Array, total: _Means) -> _Means:
        if floor is None or plan.change is not None:
            return add(total, term(index))
        # Few blocks of a plain sample come within one default of the tail.
        own = jax.random.fold_in(key, index)
        given = Draws.of(problem, None, scheme, own).fixed(loans)
        reach = Outcomes.of(loans, given, None, scheme, own).loss.max() + loans.loss.max()
        return jax.lax.cond(
            reach < floor * (1 - 1e-6), lambda x: x, lambda x: add(x, term(index)), total
        )

    def term(index: Array) -> _Means:
        if exposures_only:
            return _Means(zeros_like(problem), *with_surrogate(problem, index)[1])
        gradient, sums = jax.grad(with_surrogate, has_aux=True, allow_int=True)(problem, index)
        return _Means(gradient, *sums)

    def with_surrogate(problem: Problem, index: Array) -> tuple[Array, Any]:
        """A number with the block's gradient of E[g(L)]; and the block's other sums."""
        own, place = jax.random.fold_in(key, index), index * size + jnp.arange(size)
        draws = Draws.of(problem, plan.change, scheme, own)
        moving = draws.given.unbiased_outcomes(jax.random.fold_in(own, 4))
        outcomes, p, weight = lax.stop_gradient((moving, draws.given.p, draws.weights))
        found = Outcomes.of(loans, draws.fixed(loans), plan.change, scheme, own)
        inner = jnp.where(place < plan.samples, found.ratio, 0.0)
        weight, loss, (events, _, one) = inner * weight, found.loss[None], found.sample
        # The obligors that were spared and those that were hit, by the weight of all the others.
        spared, hit = (n - events) * weight[None] * found.spared, events * weight[None] * found.hit
        less = loss - full * one
        # The loss if one of each were given this outcome. For a sole outcome, a hit stays as it is.
        added = [
            (loss + full * y, loss if given.severity is one else less + full * y)
            for (y, _), given in zip(outcomes, moving, strict=True)
        ]
        member = (place // scheme.strata % _GROUPS)[None] == jnp.arange(_GROUPS)[:, None]

        def by_group(x: Any) -> Array:
            return (x @ member.T.astype(float)).T

        def at(h: Payoff, losses: tuple[Array, Array]) -> Array:
            return _times(spared, h(losses[0])) + _times(hit, h(losses[1]))

        def joint(h: Payoff) -> _Joint:
            terms = [(y, chance * at(h, x)) for (y, chance), x in zip(outcomes, added, strict=True)]
            whole = by_group(sum(x for _, x in terms) + (1 - p) * at(h, (loss, less)))
            return _Joint(by_group(sum(y * x for y, x in terms)), ratio(whole, n.T))

        here = payoff(loss)
        surrogate = draws.weights @ _times(inner, here[0])
        for (y, chance), fixed, x in zip(moving, outcomes, added, strict=True):
            change = _times(spared, payoff(x[0]) - here) + _times(hit, payoff(x[1]) - payoff(less))
            surrogate += jnp.sum(chance * change + y * (fixed.chance * full * at(slope, x)))
        return surrogate, (tuple(map(joint, weights)), by_group(_times(weight, here[0])))

    by_row = jnp.zeros((_GROUPS, len(loans.loss)))
    empty = _Means(zeros_like(problem), (_Joint(by_row, by_row),) * len(weights), by_row[:, 0])
    total = loans.machine.share_out(0, -(-plan.samples // size), add_block, empty)
    # The first groups may have one set more than the others.
    each = ratio(1.0, 1.0 * scheme.strata * ((sets + _GROUPS - 1 - jnp.arange(_GROUPS)) // _GROUPS))
    joints = jax.tree.map(lambda x: x * each[:, None], total.joints)
    return _Means(
        scaled(total.gradient, ratio(1.0, 1.0 * plan.samples)), joints, total.payoffs * each
    )


def _times(weight: Array, value: Array) -> Array:
    """A penalty may overflow where it has no weight."""
    return jnp.where(weight > 0, weight * value, 0.0)
