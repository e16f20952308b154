"""Gradients and contributions, from one more sweep over the mesh of a solution."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.laws.base import SLOPED, Law, Local, Rows, only
from jaxcredit.laws.saddlepoint_shares import Joint, Shares
from jaxcredit.measures.queries import Gradient, Query, Spread
from jaxcredit.methods.quadrature.solver import Solved, as_tail_query
from jaxcredit.models.base import Loans, Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import add, choose, is_float, ratio, scaled, zeros_like
from jaxcredit.runtime.stage import hot_stage

# Named contributions need not add up, but if they miss by this much their formula has failed.
_MISMATCH = 0.1


class _Sums(NamedTuple):
    """For each row, its defaults jointly with L = x and with L > x; and what they are shares of.

    The first two are also the derivatives of the tail and of the stop-loss in the row's loss.
    """

    edge: Array
    beyond: Array
    density: Array
    tail: Array
    descent: Array

    def shares(self, query: Query, is_zero: Array) -> Array:
        """The expected defaults of each row, given the event that the query splits."""
        edge = jnp.where(is_zero, 0.0, ratio(self.edge, self.density))
        tail = jnp.where(query.at_level, 1 - query.argument, self.tail)
        mean = ratio(self.beyond + (tail - self.descent) * edge, tail)
        return jnp.where(query.splits_mean, mean, edge)


class Allocation(NamedTuple):
    """A gradient; the contributions, which are its `loss` unless clipped; and whether they were."""

    gradient: Gradient
    shares: Array
    failed: Array


@hot_stage
def differentiate(
    solved: tuple[Query | Spread, Solved],
    book: SortedBook,
    *,
    law: Law,
    exposures_only: bool,
    formula: Shares | None,
) -> Allocation:
    """Differentiate one solved query, or allocate it by a named `formula`."""
    asked, state = solved
    query, loans, point = as_tail_query(book, asked), book.problem.loans, state.point
    by_tail, by_stop_loss = query.weights(point)
    lag = by_stop_loss * ratio(point.tail - state.descent, point.density)
    weights = by_tail + jnp.where(query.at_level & law.approximate, lag, 0.0), by_stop_loss
    problem, sums, deviations, beside = _sweeps(
        law, book, query, state, None if exposures_only else weights, formula
    )

    is_zero, value = query.at_level & (point.threshold == 0), query.value(point)
    shares, linear = jax.linearize(lambda s: s.shares(query, is_zero), sums)
    moves = jax.vmap(linear)(deviations)
    # Outcomes that the law cannot tell apart may be made up differently.
    both = scaled(add(sums, beside), 0.5).shares(query, is_zero)
    blurred = 2 * (both * ratio(shares @ loans.loss, both @ loans.loss) - shares)
    # A quantile moves with the tail, and its parts with it.
    swing = deviations.tail * ratio(state.noise, jnp.linalg.norm(deviations.tail))
    moves += jnp.where(query.at_level & ~query.splits_mean, swing, 0.0)[:, None] * shares[None]
    plain = by_tail * sums.edge + by_stop_loss * sums.beyond
    if isinstance(asked, Spread):
        sd = jnp.sqrt(value)
        shares = by_loss = ratio(plain, 2 * sd)
        # The sum of the contributions is the variance, so it has twice the relative error.
        moves = ratio(deviations.beyond, 2 * sd)
        moves -= ratio(moves @ loans.loss, 2 * sd)[:, None] * shares[None]
        scale, failed = ratio(book.currency, 2 * sd), jnp.array(False)
    else:
        total, scale = query.total(value), query.value_unit(book.currency)
        shares = jnp.where(state.jump, _at_jump(loans, query, state, sums), shares)
        failed = jnp.abs(shares @ loans.loss - total) > _MISMATCH * total
        if formula is None:
            shares *= jnp.where(total > 0, ratio(total, shares @ loans.loss), 1.0)
        clipped = jnp.clip(shares, 0.0, loans.number)
        slack = 1e-6 * loans.number + 3 * jnp.linalg.norm(moves, axis=0)
        failed |= law.approximate & jnp.any((jnp.abs(clipped - shares) > slack) & loans.at_risk)
        bounded = clipped if formula else _made_up(clipped, total, loans)
        blurred = jnp.hypot(blurred, 0.0 if law.approximate else bounded - shares)
        by_loss = shares if law.approximate else bounded
        by_loss, shares = (
            jnp.where(query.is_allocated, by_loss, plain * scale / book.currency),
            bounded,
        )

    # No node sees how a jump moves with anything but the losses.
    problem = scaled(problem, scale * jnp.where(state.jump, jnp.nan, 1.0))
    problem = problem._replace(loans=problem.loans._replace(loss=by_loss))
    blurred = jnp.hypot(blurred, state.guess.mesh.hidden * shares)
    moves = jnp.concatenate([moves, state.bias * shares[None]])
    return Allocation(Gradient(problem, moves, blurred), shares, failed)


def _sweeps(
    law: Law, book: SortedBook, query: Query, state: Solved, weights: Any, formula: Shares | None
) -> tuple[Problem, _Sums, _Sums, _Sums]:
    """As `_sweep`, and last the sums beside the threshold, or else again those at it."""

    def at(aim: Any) -> tuple[Problem, _Sums, _Sums]:
        return _sweep(law, book, query, state._replace(aim=aim), weights, formula)

    if (aside := law.aside(state.aim)) is None:
        found = at(state.aim)
        return *found, found[1]

    def step(i: Array, carry: Any) -> Any:
        found = at(choose(i == 0, state.aim, aside[0]))
        return *choose(i == 0, found, carry[:3]), found[1]

    blank = zeros_like(jax.eval_shape(at, state.aim))
    return lax.fori_loop(0, 1 + (aside[1] & query.is_allocated), step, (*blank, blank[1]))


def _sweep(
    law: Law, book: SortedBook, query: Query, state: Solved, weights: Any, formula: Shares | None
) -> tuple[Problem, _Sums, _Sums]:
    """The gradient of the weighted tail and stop-loss, the sums, and their deviations."""
    problem, mesh = book.problem, state.guess.mesh
    plan = law.plan(state.aim, book, query)
    bound = law.bound(state.aim, book, state.guess.floor)
    # With a copy of the losses for each node, their derivatives come apart by node.
    loss = jnp.broadcast_to(problem.loans.loss[:, None], (len(problem.loans.loss), mesh.width))

    def by_gradient(nodes: Any) -> tuple[Problem, _Sums]:
        def values(problem: Problem, loss: Array) -> tuple[Array, Local]:
            if weights is None:
                problem = lax.stop_gradient(problem)
            local = law.block(plan, bound, problem, loss, nodes, SLOPED)[0]
            return jnp.stack([local.tail.sum(), local.stop_loss.sum()]), local

        _, pull, local = jax.vjp(values, problem, loss, has_aux=True)
        edge, beyond = jax.vmap(lambda unit: pull(unit)[1])(jnp.eye(2))
        gradient = zeros_like(problem) if weights is None else pull(jnp.stack(weights))[0]
        gradient = jax.tree.map(lambda x, like: x if is_float(like) else like, gradient, problem)
        return gradient, _Sums(edge, beyond, local.density, local.tail, local.descent)

    def by_formula(nodes: Any) -> tuple[Problem, _Sums]:
        assert formula is not None
        rows = Rows.at(problem, loss[:, :1], nodes)
        needed = bound.undecided(rows.p, rows.weights)
        above = jnp.where(rows.mean > bound.x, 1.0, 0.0)
        limit = Joint(0 * rows.p, above[None] * rows.p), Joint(0 * above, above)
        found = lax.cond(
            needed.any(), lambda: formula.joint(plan, only(rows, needed)), lambda: limit
        )
        each, whole = choose(needed[None], found[0], limit[0]), choose(needed, found[1], limit[1])
        edge, beyond = (rows.number[:, None] * x * rows.weights[None] for x in each)
        density, tail = (x * rows.weights for x in whole)
        return zeros_like(problem), _Sums(edge, beyond, density, tail, tail)

    def term(i: Array) -> tuple[Problem, _Sums]:
        gradient, sums = (by_formula if formula else by_gradient)(mesh.nodes(problem.factors, i))
        probes = jnp.concatenate([jnp.ones((1, mesh.width)), mesh.probes(i)])
        return gradient, _Sums(*(probes @ x.T for x in sums))

    per_row = jnp.zeros((1 + len(mesh.probes(jnp.array(0))), len(loss)))
    empty = zeros_like(problem), _Sums(per_row, per_row, *[per_row[:, 0]] * 3)
    blocks = jnp.where(query.active, mesh.blocks, 0)
    gradient, sums = problem.loans.machine.share_out(
        0, blocks, lambda i, total: add(total, term(i)), empty
    )
    return gradient, _Sums(*(x[0] for x in sums)), _Sums(*(x[1:] for x in sums))


def _at_jump(loans: Loans, query: Query, state: Solved, sums: _Sums) -> Array:
    """Shares where the quantile is an atom: one name's whole loss, or else like the tail's."""
    x, tail = state.point.threshold, 1 - query.argument
    alone = jnp.where(jnp.abs(loans.loss - x) < 1e-8 * x, loans.number * loans.pd, 0.0)
    like = jnp.where(sums.beyond @ loans.loss > 0, sums.beyond, loans.number * loans.pd)
    edge = jnp.where(alone.any(), alone, like)
    edge *= ratio(x, edge @ loans.loss)
    return jnp.where(query.splits_mean, (sums.beyond + (tail - sums.descent) * edge) / tail, edge)


def _made_up(clipped: Array, total: Array, loans: Loans) -> Array:
    """Give what clipping took or added to the rows that have room, so that the sum holds."""
    missing = total - clipped @ loans.loss
    room = jnp.where(missing > 0, clipped * (1 - ratio(clipped, loans.number)), clipped)
    return clipped + room * jnp.clip(ratio(missing, room @ loans.loss), -1.0, 1.0)
