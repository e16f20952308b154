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

from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.queries import Gradient, Kind, Query, Spread
from jaxcredit.methods.simulation.scheme import Draws, Outcomes, Plan, Scheme
from jaxcredit.models.base import Loans, Problem
from jaxcredit.numerics.blocks import add, ratio, scaled, zeros_like
from jaxcredit.numerics.errors import deviations_of, replicate_error
from jaxcredit.runtime.stage import hot_stage

# Sets of scenarios are dealt to this many groups, whose spread gives the error of contributions.
_GROUPS = 16

Payoff = Callable[[Array], Array]


class Solved(NamedTuple):
    """Enough to revisit the factor draws of a solution. `state` is the summary's own."""

    state: Any
    error: Array
    samples: Array
    plan: Plan | None

    @property
    def threshold(self) -> Array:
        return self.state.threshold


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
def differentiate(
    asked: tuple[Any, Solved], problem: Problem, key: Array, *, scheme: Scheme, exposures_only: bool
) -> Gradient:
    """Differentiate one solved query on its own factor draws, with one scenario for each."""
    query, solved = asked

    def average(payoff: Payoff, slope: Payoff, *weights: Payoff, floor: Any = None) -> _Means:
        functions = _Functions(payoff, slope, weights, floor)
        return _average(problem, solved, key, scheme, functions, exposures_only)

    if isinstance(query, Spread):
        return _spread(solved, problem.loans, average)
    if isinstance(query, Shortfall):
        s, fall = solved.state

        def slope(loss: Array) -> Array:
            return query.marginal(loss - s) / fall

        means = average(lambda loss: query.penalty(loss - s) / fall, slope, slope)
        return _gradient(means, means.joints[0].given, jnp.zeros_like(means.joints[0].whole))
    return _tail(query, solved, problem.loans, average)


def _tail(query: Query, solved: Solved, loans: Loans, average: Callable[..., _Means]) -> Gradient:
    sample, point = solved.state, solved.state.point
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
    totals = query.total(query.value(point) + _noise(means, solved))
    totals = jnp.where(query.asks(Kind.VALUE_AT_RISK) & is_zero, 0.0, totals)
    shares = jnp.where(is_zero & ~query.splits_mean, 0.0, shares)
    allocated, replicates = _reconcile(shares, totals, loans)
    plain = by_tail * point.density * edge + by_stop_loss * point.tail * in_tail.given
    gradient = _gradient(means, jnp.where(query.is_allocated, allocated, plain), replicates)
    # A quantile may hop to the next atom, in which other names default. No replicate sees that.
    lower = _Joint(at_edge.defaults - upper.defaults, at_edge.whole - upper.whole)
    gap = upper.own() - lower.own()
    signal = gap.mean(0) ** 2 - 4 * replicate_error(gap) ** 2
    seen = (upper.whole.mean(0) > 0) & (lower.whole.mean(0) > 1e-9 * at_edge.whole.mean(0))
    hop = jnp.where(seen & ~is_zero, jnp.sqrt(jnp.maximum(signal, 0.0)), 0.0)
    return gradient._replace(own_error=sample.slip * hop)


def _spread(solved: Solved, loans: Loans, average: Callable[..., _Means]) -> Gradient:
    deviation, mean = solved.state, loans.expected_losses.sum()

    def slope(loss: Array) -> Array:
        return ratio(loss - mean, deviation)

    means = average(lambda loss: slope(loss) * (loss - mean) / 2, slope, slope)
    joint, noise = means.joints[0], _noise(means, solved)
    shares = joint.defaults - ratio(loans.expected_losses, loans.loss)[None] * joint.whole
    shares -= ratio(noise, deviation)[:, None] * shares.mean(0, keepdims=True)
    return _gradient(means, *_reconcile(shares, deviation + noise, loans))


def _noise(means: _Means, solved: Solved) -> Array:
    """Each group's deviation in the measure, at the size of the measure's own error."""
    size = jnp.linalg.norm(deviations_of(means.payoffs))
    return (means.payoffs - means.payoffs.mean()) * ratio(solved.error, size)


def _reconcile(replicates: Array, totals: Array, loans: Loans) -> tuple[Array, Array]:
    """Make contributions add up. What is missing goes to the rows by how uncertain they are."""
    replicates = jnp.where(loans.pd[None] > 0, replicates, 0.0)
    mean = replicates.mean(0)
    doubt = jnp.minimum(jnp.linalg.norm(deviations_of(replicates), axis=0), jnp.abs(mean))
    doubt += 1e-6 * jnp.abs(mean)
    replicates += jnp.outer(totals - replicates @ loans.loss, ratio(doubt, doubt @ loans.loss))
    return replicates.mean(0), replicates


def _gradient(means: _Means, by_loss: Array, replicates: Array) -> Gradient:
    gradient = means.gradient._replace(loans=means.gradient.loans._replace(loss=by_loss))
    return Gradient(gradient, deviations_of(replicates), jnp.zeros_like(by_loss))


def _average(
    problem: Problem,
    solved: Solved,
    key: Array,
    scheme: Scheme,
    functions: _Functions,
    exposures_only: bool,
) -> _Means:
    size, loans = scheme.block_size(problem), problem.loans
    payoff, slope, weights, floor = functions
    full, n, sets = loans.loss[:, None], loans.number[:, None], solved.samples // scheme.strata

    def add_block(index: Array, total: _Means) -> _Means:
        if floor is None or solved.plan is not None:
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
        draws = Draws.of(problem, solved.plan, scheme, own)
        moving = draws.given.unbiased_outcomes(jax.random.fold_in(own, 4))
        outcomes, p, weight = lax.stop_gradient((moving, draws.given.p, draws.weights))
        found = Outcomes.of(loans, draws.fixed(loans), solved.plan, scheme, own)
        inner = jnp.where(place < solved.samples, found.ratio, 0.0)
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
    total = loans.machine.share_out(0, -(-solved.samples // size), add_block, empty)
    # The first groups may have one set more than the others.
    each = ratio(1.0, 1.0 * scheme.strata * ((sets + _GROUPS - 1 - jnp.arange(_GROUPS)) // _GROUPS))
    joints = jax.tree.map(lambda x: x * each[:, None], total.joints)
    return _Means(
        scaled(total.gradient, ratio(1.0, 1.0 * solved.samples)), joints, total.payoffs * each
    )


def _times(weight: Array, value: Array) -> Array:
    """A penalty may overflow where it has no weight."""
    return jnp.where(weight > 0, weight * value, 0.0)
