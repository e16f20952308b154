"""The loop that halves a batch of the worst boxes at a time, in arrays of a fixed size."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.integrators.boxes import Boxes, BoxRule, Regions, Subdividing
from jaxcredit.integrators.substitution import UNIFORM
from jaxcredit.laws.base import Law
from jaxcredit.measures.queries import Query
from jaxcredit.methods.quadrature.box_integrand import BoxIntegrand, evaluations, principal_frame
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.numerics.variates import key_from

_BUDGET, _RTOL = 10**6, 0.005
# Without a tolerance: the relative error at which to stop, and that above which to warn.
_ENOUGH, _TRUSTED = 1e-7, 0.1
# A step splits at most this part of the boxes, and none that is far less urgent than the first.
_PART, _FAR = 3, 30.0
# Rows times nodes in a block of a cheap law, and nodes in a block of a costly one.
_CHEAP_BLOCK, COSTLY_BLOCK = 2**13, 64
_NEGLIGIBLE = 1e-11


class Goal(NamedTuple):
    """When to stop. `target` is the integral's relative error, and `rtol` the measure's."""

    budget: Any
    target: Any
    rtol: Any
    bound: Any


@dataclasses.dataclass(frozen=True)
class Layout:
    """All that is fixed when the loop is compiled. Budgets of like size share a `capacity`."""

    rule: BoxRule
    capacity: int
    batch: int
    chunk: int
    window: int | None


def lay_out(integrator: Subdividing, dimension: int, rows: int, law: Law) -> tuple[Layout, Goal]:
    """The loop's settings."""
    rule = integrator._rule(dimension - law.lines)
    budget, rtol, points = integrator.max_evaluations, integrator.rtol, len(rule.weights)
    rtol = _RTOL if budget is None and rtol is None else rtol
    budget = max(budget or _BUDGET, _split_cost(rule, law))
    capacity = max(2 ** (budget // _split_cost(rule, law) + 1).bit_length(), 256)
    nodes = _CHEAP_BLOCK // rows
    nodes = COSTLY_BLOCK if law.costly or law.lines else max(nodes, COSTLY_BLOCK)
    batch = min(integrator.batch, capacity // 2)
    chunk = 2 ** (min(max(nodes // points, 1), 2 * batch).bit_length() - 1)
    trusted = _TRUSTED if rtol is None or integrator._window else rtol
    goal = Goal(budget, _ENOUGH if rtol is None else rtol, trusted, integrator.bound)
    return Layout(rule, capacity, batch, chunk, integrator._window), goal


def _split_cost(rule: BoxRule, law: Law) -> int:
    return 2 * evaluations(rule, law) + rule.random * len(rule.weights)


class _State(NamedTuple):
    """`table` has a column for each box: its `Regions`, and then its low and its high corner.

    Attributes:
        rank: The logarithm of each box's urgency.
        history: The estimate when there were as many boxes as the index.
    """

    table: Array
    rank: Array
    history: Array
    boxes: Array
    running: Array


def _unpack(table: Array) -> tuple[Regions, Array, Array]:
    fields = len(Regions._fields)
    low, high = jnp.split(table[fields:].T, 2, axis=1)
    return Regions(*table[:fields]), low, high


def subdivide(
    book: SortedBook, query: Query, x: Array, goal: Goal, key: Array, law: Law, layout: Layout
) -> Boxes:
    """The mesh for the threshold x. The first step looks at the whole cube."""
    rule, capacity, batch = layout.rule, layout.capacity, layout.batch
    plain, cost = rule.stretch == UNIFORM, _split_cost(rule, law)
    frame = jnp.eye(rule.dimension) if plain or law.lines else principal_frame(book)
    integrand = BoxIntegrand.of(book, query, x, law, rule, frame)
    skipping = law.bound(integrand.threshold, book, jnp.zeros(()))
    most = jnp.clip((goal.budget + evaluations(rule, law)) // cost, 1, capacity).astype(int)
    seeds = jax.random.bits(key, (2, 2), jnp.uint32)
    steering = key_from(seeds[0])

    def step(state: _State) -> _State:
        top, worst = lax.top_k(state.rank, batch)
        splits = jnp.minimum(jnp.sum(top > top.max() - math.log(_FAR)), 1 + state.boxes // _PART)
        splits = jnp.clip(splits, 1, most - state.boxes)
        parents, low, high = _unpack(state.table[:, worst])
        low, high = _halves(low, high, parents, state.boxes == 0)
        places = jnp.stack([worst, state.boxes + jnp.arange(batch)], axis=1).ravel()
        children = jnp.where(state.boxes == 0, 1, 2 * splits)
        places = jnp.where(jnp.arange(2 * batch) < children, places, capacity)
        total = _unpack(state.table)[0].value.sum()
        bound = skipping._replace(floor=_NEGLIGIBLE * jnp.abs(total) + 1e-300)

        def look(i: Array, found: Array) -> Array:
            index = i * layout.chunk + jnp.arange(layout.chunk)
            boxes = low.at[index].get(mode="clip"), high.at[index].get(mode="clip")
            own = jax.random.fold_in(steering, 2 * state.boxes + index[0])
            seen, unit = integrand.on(*boxes, own, bound)
            kept, urgency = rule.judge(seen)
            volume = unit * integrand.mass(*boxes)
            weights = {name: volume * getattr(kept, name) for name in Regions._fields[-3:]}
            columns = jnp.stack([*kept._replace(**weights), urgency])
            return found.at[:, index].set(columns, mode="drop")

        empty = jnp.zeros((len(Regions._fields) + 1, 2 * batch))
        found = book.problem.loans.machine.share_out(0, -(-children // layout.chunk), look, empty)
        table = state.table.at[:, places].set(
            jnp.concatenate([found[:-1], low.T, high.T]), mode="drop"
        )
        urgency = jnp.log(jnp.nan_to_num(jnp.maximum(found[-1], 0.0))).astype(jnp.float32)
        rank = state.rank.at[places].set(urgency, mode="drop")
        regions, count, history = _unpack(table)[0], state.boxes + splits, state.history
        value = regions.value.sum()
        if layout.window is None:
            error = jnp.hypot(jnp.linalg.norm(regions.error), regions.hidden.sum())
        else:
            history = history.at[count].set(value)
            recent = jnp.arange(len(history)) >= jnp.minimum(count - layout.window, state.boxes)
            error = jnp.nanmax(jnp.where(recent, jnp.abs(history - value), 0.0))
            error = jnp.where(count > layout.window, error, jnp.inf)
        # A few random points can agree by chance.
        settled = (error < 0.9 * goal.target * value) & (count > 200 * rule.random)
        running = (count < most) & ~settled & (rank.max() > -jnp.inf)
        return _State(table, rank, history, count, running)

    corners = jnp.repeat(jnp.stack([-goal.bound, goal.bound]), rule.dimension)
    column = jnp.append(jnp.zeros(len(Regions._fields)), corners)
    start = _State(
        jnp.broadcast_to(column[:, None], (len(column), capacity)),
        jnp.full(capacity, -jnp.inf, jnp.float32).at[0].set(0),
        jnp.full(capacity + 1 if layout.window else 0, jnp.nan),
        jnp.array(0),
        query.active,
    )
    end = lax.while_loop(lambda state: state.running, step, start)
    regions, low, high = _unpack(end.table)
    value = regions.value.sum()
    outside = jnp.maximum(
        1 - integrand.mass(*corners.reshape(2, 1, -1))[0] - 1e-14,
        rule.dimension * lax.erfc(goal.bound * math.sqrt(0.5)),
    )
    # If no point saw anything, only the bounds say what there may be.
    unseen = jnp.where(value > 0, 0.0, jnp.minimum(regions.upper.sum(), 1.0))
    hidden, spent = ratio(regions.hidden.sum(), value), end.boxes * cost - evaluations(rule, law)
    known = jnp.asarray(goal.rtol), outside + unseen, hidden, spent
    return Boxes(low, high, regions, end.boxes, frame, seeds[1], *known, rule, layout.chunk)


def _halves(low: Array, high: Array, parents: Regions, whole: Array) -> tuple[Array, Array]:
    """The corners of both halves of each box in turn; with `whole`, of the box itself."""
    chosen = (jnp.arange(low.shape[1])[None] == parents.axis[:, None]) & ~whole
    middle = parents.cut[:, None]
    lows = jnp.stack([low, jnp.where(chosen, middle, low)], axis=1)
    highs = jnp.stack([jnp.where(chosen, middle, high), high], axis=1)
    return lows.reshape(-1, low.shape[1]), highs.reshape(-1, low.shape[1])
