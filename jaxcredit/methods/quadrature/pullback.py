"""Gradients and contributions, from one more pass over the mesh of a solution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.measures.queries import Point, Query
from jaxcredit.measures.status import Status, unless
from jaxcredit.methods.laws.base import DIFFERENTIATE, Law, Rows, TailValues, masked
from jaxcredit.methods.laws.saddlepoint_shares import ContributionFormula, EdgeAndTail
from jaxcredit.methods.solve.contract import Pullback, TailEstimate
from jaxcredit.models.base import Problem
from jaxcredit.models.loans import Loans
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import add, choose, is_float, ratio, scaled, zeros_like
from jaxcredit.runtime.stage import hot_stage

# Named contributions need not add up, but if they miss by this much their formula has failed.
_MISMATCH = 0.1
# A quantile that is this close to an atom, in relative terms, is that atom.
_SAME_LOSS = 1e-8


class _RowSums(NamedTuple):
    """Sums over the nodes, of which contributions are ratios. D is a row's number of defaults.

    Attributes:
        edge: E[D; L = x] as a density, which is the tail's derivative in the row's loss.
        beyond: E[D; L > x], which is the stop-loss's derivative in it.
        density: As in `TailValues`, and so are `tail` and `implied_tail`.
    """

    edge: Array
    beyond: Array
    density: Array
    tail: Array
    implied_tail: Array

    def shares(self, query: Query, is_zero: Array) -> Array:
        """The expected defaults of each row, given the event that the query splits."""
        edge = jnp.where(is_zero, 0.0, ratio(self.edge, self.density))
        tail = jnp.where(query.at_level, 1 - query.argument, self.tail)
        mean = ratio(self.beyond + (tail - self.implied_tail) * edge, tail)
        return jnp.where(query.splits_mean, mean, edge)


class MeshSolved(NamedTuple):
    """Enough to revisit the nodes of an estimate. `threshold` and `step` are a `LawEstimate`'s."""

    plan: Any
    threshold: Any
    implied_tail: Array
    step: Array


@hot_stage
def pull_mesh(
    book: SortedBook,
    query: Query,
    estimate: TailEstimate,
    *,
    law: Law,
    exposures_only: bool,
    formula: ContributionFormula | None,
) -> Pullback:
    """Differentiate one solved query, or allocate it by a named `formula`."""
    loans, point, state = book.problem.loans, estimate.point, estimate.state
    by_tail, by_stop_loss = query.gradient_weights(point)
    lag = by_stop_loss * ratio(point.tail - state.implied_tail, point.density)
    # An ES counts the part of the quantile's own probability that makes its tail up to 1 - level.
    lag = jnp.where(query.at_level, lag, 0.0)
    weights = [by_tail + (lag if law.approximate else 0.0), by_stop_loss, *[lag] * law.has_atoms]
    wanted = None if exposures_only else weights
    one_pass = functools.partial(_one_pass, law, book, query, state.plan, formula, wanted)
    gradient, sums, deviations, beside = _with_nearby(one_pass, law, query, state.threshold)
    plain = by_tail * sums.edge + by_stop_loss * sums.beyond
    if not query.is_tail_measure:
        moves = by_stop_loss * deviations.beyond
        # The sum of the derivatives moves as the variance does, and so twice as far as its root.
        hidden = state.plan.mesh.hidden * plain
        return Pullback(gradient.with_loans(loss=plain), moves, moves @ loans.loss / 2, hidden)

    is_zero, value = query.is_zero(point.threshold), query.size_of_value(query.value(point))
    shares, linear = jax.linearize(lambda s: s.shares(query, is_zero), sums)
    moves = jax.vmap(linear)(deviations)
    # Rounding blurs the threshold, and the losses on either side of it may come from other rows.
    both = scaled(add(sums, beside), 0.5).shares(query, is_zero)
    both *= 1.0 if loans.signed else ratio(shares @ loans.loss, both @ loans.loss)
    blurred = 2 * (both - shares)
    # A quantile moves with the tail, and its parts with it.
    swing = deviations.tail * ratio(estimate.noise, value * jnp.linalg.norm(deviations.tail))
    moves += jnp.where(query.at_level & ~query.splits_mean, swing, 0.0)[:, None] * shares[None]
    shares = jnp.where(estimate.at_jump, _at_jump(loans, query, point, sums), shares)
    total = query.total(query.value(point))
    adds_up = ~(jnp.abs(shares @ loans.loss - total) > _MISMATCH * query.size(total))

    # No node sees how a jump moves with anything but the losses.
    gradient = scaled(gradient, jnp.where(estimate.at_jump, jnp.nan, 1.0))
    return Pullback(
        gradient.with_loans(loss=jnp.where(query.is_allocated, shares, plain)),
        deviations=jnp.concatenate([moves, ratio(estimate.bias, value) * shares[None]]),
        own_error=jnp.hypot(blurred, state.plan.mesh.hidden * shares),
        slack=jnp.abs(shares) * (formula is None),
        status=unless(Status.APPROXIMATION_FAILED, adds_up),
    )


def _with_nearby(at: Any, law: Law, query: Query, threshold: Any) -> tuple[Any, ...]:
    """`at(threshold)`; and its sums at a nearby threshold if losses were rounded, else again."""
    if (nearby := law.nearby_threshold(threshold)) is None:
        found = at(threshold)
        return *found, found[1]

    def step(i: Array, carry: Any) -> Any:
        found = at(choose(i == 0, threshold, nearby[0]))
        return *choose(i == 0, found, carry[:3]), found[1]

    empty = zeros_like(jax.eval_shape(at, threshold))
    return lax.fori_loop(0, 1 + (nearby[1] & query.is_allocated), step, (*empty, empty[1]))


def _one_pass(
    law: Law, book: SortedBook, query: Query, plan: Any, formula: Any, weights: Any, threshold: Any
) -> tuple[Problem, _RowSums, _RowSums]:
    """The gradient of the tail and stop-loss with these `weights`, the sums, and their errors."""
    problem, mesh = book.problem, plan.mesh
    setup, bound = law.setup(threshold, book, query), law.bound(threshold, book, plan.floor)
    # With a copy of the losses for each node, their derivatives come apart by node.
    loss = jnp.broadcast_to(problem.loans.loss[:, None], (len(problem.loans.loss), mesh.width))

    def by_gradient(nodes: Any) -> tuple[Problem, _RowSums]:
        def sums_of(problem: Problem, loss: Array) -> tuple[Array, TailValues]:
            if weights is None:
                problem = lax.stop_gradient(problem)
            values = law.block(setup, bound, problem, loss, nodes, DIFFERENTIATE)[0]
            parts = values.tail, values.stop_loss, *[values.implied_tail] * law.has_atoms
            return jnp.stack([part.sum() for part in parts]), values

        _, pull, values = jax.vjp(sums_of, problem, loss, has_aux=True)
        edge, beyond = jax.vmap(lambda unit: pull(unit)[1])(jnp.eye(2, 2 + law.has_atoms))
        gradient = zeros_like(problem) if weights is None else pull(jnp.stack(weights))[0]
        gradient = jax.tree.map(lambda x, like: x if is_float(like) else like, gradient, problem)
        return gradient, _RowSums(edge, beyond, values.density, values.tail, values.implied_tail)

    def by_formula(nodes: Any) -> tuple[Problem, _RowSums]:
        rows = Rows.at(problem, loss[:, :1], nodes)
        needed = bound.undecided(rows.given, rows.weights)
        above = jnp.where(rows.mean > bound.x, 1.0, 0.0)
        limit = EdgeAndTail(0 * rows.p, above[None] * rows.p), EdgeAndTail(0 * above, above)
        chosen = masked(rows, needed)
        found = lax.cond(needed.any(), lambda: formula.joint(setup, chosen), lambda: limit)
        each, whole = choose(needed[None], found[0], limit[0]), choose(needed, found[1], limit[1])
        edge, beyond = (rows.number[:, None] * x * rows.weights[None] for x in each)
        density, tail = (x * rows.weights for x in whole)
        return zeros_like(problem), _RowSums(edge, beyond, density, tail, tail)

    def add_block(i: Array, total: tuple[Problem, _RowSums]) -> tuple[Problem, _RowSums]:
        gradient, sums = (by_formula if formula else by_gradient)(mesh.nodes(problem.factors, i))
        rules = jnp.concatenate([jnp.ones((1, mesh.width)), mesh.null_rules(i)])
        return add(total, (gradient, _RowSums(*(rules @ x.T for x in sums))))

    per_row = jnp.zeros((1 + len(mesh.null_rules(jnp.array(0))), len(loss)))
    empty = zeros_like(problem), _RowSums(per_row, per_row, *[per_row[:, 0]] * 3)
    blocks = jnp.where(query.active, mesh.blocks, 0)
    gradient, sums = problem.loans.machine.sum_over(blocks, add_block, empty)
    return gradient, _RowSums(*(x[0] for x in sums)), _RowSums(*(x[1:] for x in sums))


def _at_jump(loans: Loans, query: Query, point: Point, sums: _RowSums) -> Array:
    """Shares where the quantile is an atom: an end of the range, one name's, or like the tail's."""
    x, tail, gap = point.threshold, 1 - query.argument, _SAME_LOSS * query.size(point.threshold)
    alone = jnp.where(jnp.abs(loans.loss - x) < gap, loans.number * loans.pd, 0.0)
    like = jnp.where(sums.beyond.any(), sums.beyond, loans.number * loans.marginal.mean[:, 0])
    edge = jnp.where(alone.any(), alone, like)
    edge += jnp.abs(edge) * ratio(x - edge @ loans.loss, jnp.abs(edge) @ loans.loss)
    lowest, highest = (loans.number * y for y in loans.severity_range)
    edge = jnp.where(x <= loans.lowest_loss + gap, lowest, edge)
    edge = jnp.where(x > loans.largest_loss - gap, loans.at_risk * highest, edge)
    mean = (sums.beyond + (tail - sums.implied_tail) * edge) / tail
    return jnp.where(query.splits_mean, mean, edge)
