"""The loop that halves a batch of the worst boxes at a time, in arrays of a fixed size."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.draws.integrators.boxes import Boxes, BoxRule, Regions, Subdividing
from jaxcredit.measures.queries import Query
from jaxcredit.methods.laws.base import Law
from jaxcredit.methods.quadrature.box_integrand import BoxIntegrand, evaluations
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.numerics.variates import key_from

# The budget and the tolerance where the user gives neither.
_BUDGET, _RTOL = 10**6, 0.005
# Without a tolerance: the relative error at which to stop, and that above which to warn.
_ENOUGH, _TRUSTED = 1e-7, 0.1
# A step splits at most a third of the boxes, and none whose priority is 30 times below the first's.
# That keeps a batch close to what splitting one box at a time would do.
_PART, _FAR = 3, 30.0
# Rows times nodes in a block of a cheap law, and nodes in a block of a costly one.
_CHEAP_BLOCK, COSTLY_BLOCK = 2**13, 64
# A point is skipped if it moves the integral by less than this part of it.
_NEGLIGIBLE = 1e-11
# The loop stops at this part of its target, since the final sum has an error estimate of its own.
# With random points it needs so many boxes first, as a few can agree by chance.
_MARGIN, _LEAST_RANDOM_BOXES = 0.9, 200
# Budgets below this many boxes all share one compiled loop.
_LEAST_CAPACITY = 256


class Goal(NamedTuple):
    """When to stop.

    Attributes:
        budget: The most evaluations of the conditional law.
        target: The relative error of the integral at which to stop.
        rtol: The relative error of the measure above which to warn.
        bound: The range of each axis, in standard deviations.
    """

    budget: Any
    target: Any
    rtol: Any
    bound: Any


@dataclasses.dataclass(frozen=True)
class Loop:
    """All that is fixed when the loop is compiled.

    Attributes:
        capacity: The room for boxes: a power of two, so that similar budgets compile once.
        batch: The most boxes to split in a step.
        chunk: The boxes that are evaluated at once.
        window: As in `GenzMalik`.
    """

    rule: BoxRule
    capacity: int
    batch: int
    chunk: int
    window: int | None


def loop_for(integrator: Subdividing, dimension: int, rows: int, law: Law) -> tuple[Loop, Goal]:
    """The loop's settings."""
    rule = integrator._rule(dimension - law.lines)
    budget, rtol, points = integrator.max_evaluations, integrator.rtol, len(rule.weights)
    rtol = _RTOL if budget is None and rtol is None else rtol
    budget = max(budget or _BUDGET, _split_cost(rule, law))
    capacity = max(2 ** (budget // _split_cost(rule, law) + 1).bit_length(), _LEAST_CAPACITY)
    nodes = COSTLY_BLOCK if law.costly or law.lines else max(_CHEAP_BLOCK // rows, COSTLY_BLOCK)
    batch = min(integrator.batch, capacity // 2)
    chunk = 2 ** (min(max(nodes // points, 1), 2 * batch).bit_length() - 1)
    window = getattr(integrator, "window", None)
    trusted = _TRUSTED if rtol is None or window else rtol
    goal = Goal(budget, _ENOUGH if rtol is None else rtol, trusted, integrator.bound)
    return Loop(rule, capacity, batch, chunk, window), goal


def _split_cost(rule: BoxRule, law: Law) -> int:
    return 2 * evaluations(rule, law) + rule.random * len(rule.weights)


class _Subdivision(NamedTuple):
    """`table` has a column for each box: its `Regions`, and then its low and its high corner.

    Attributes:
        rank: The logarithm of each box's priority.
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
    book: SortedBook, query: Query, x: Array, goal: Goal, key: Array, law: Law, loop: Loop
) -> Boxes:
    """The mesh for the threshold x. The first step looks at the whole cube."""
    rule, capacity, batch = loop.rule, loop.capacity, loop.batch
    integrand, cost = BoxIntegrand.of(book, query, x, law, rule), _split_cost(rule, law)
    skipping = law.bound(integrand.threshold, book, jnp.zeros(()))
    most = jnp.clip((goal.budget + evaluations(rule, law)) // cost, 1, capacity).astype(int)
    seeds = jax.random.bits(key, (2, 2), jnp.uint32)
    steering = key_from(seeds[0])

    def step(state: _Subdivision) -> _Subdivision:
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

        def assess_chunk(i: Array, found: Array) -> Array:
            index = i * loop.chunk + jnp.arange(loop.chunk)
            boxes = low.at[index].get(mode="clip"), high.at[index].get(mode="clip")
            own = jax.random.fold_in(steering, 2 * state.boxes + index[0])
            values, unit = integrand.on(*boxes, own, bound)
            kept, priority = rule.assess(values)
            volume = unit * integrand.mass(*boxes)
            weights = {name: volume * getattr(kept, name) for name in Regions._fields[-3:]}
            columns = jnp.stack([*kept._replace(**weights), priority])
            return found.at[:, index].set(columns, mode="drop")

        empty = jnp.zeros((len(Regions._fields) + 1, 2 * batch))
        chunks = -(-children // loop.chunk)
        found = book.problem.loans.machine.sum_over(chunks, assess_chunk, empty)
        columns = jnp.concatenate([found[:-1], low.T, high.T])
        table = state.table.at[:, places].set(columns, mode="drop")
        priority = jnp.log(jnp.nan_to_num(jnp.maximum(found[-1], 0.0))).astype(jnp.float32)
        rank = state.rank.at[places].set(priority, mode="drop")
        regions, count, history = _unpack(table)[0], state.boxes + splits, state.history
        value = regions.value.sum()
        if loop.window is None:
            error = jnp.hypot(jnp.linalg.norm(regions.error), regions.hidden.sum())
        else:
            history = history.at[count].set(value)
            recent = jnp.arange(len(history)) >= jnp.minimum(count - loop.window, state.boxes)
            error = jnp.nanmax(jnp.where(recent, jnp.abs(history - value), 0.0))
            error = jnp.where(count > loop.window, error, jnp.inf)
        enough = count > _LEAST_RANDOM_BOXES * rule.random
        settled = (error < _MARGIN * goal.target * value) & enough
        running = (count < most) & ~settled & (rank.max() > -jnp.inf)
        return _Subdivision(table, rank, history, count, running)

    corners = jnp.repeat(jnp.stack([-goal.bound, goal.bound]), rule.dimension)
    column = jnp.append(jnp.zeros(len(Regions._fields)), corners)
    start = _Subdivision(
        jnp.broadcast_to(column[:, None], (len(column), capacity)),
        jnp.full(capacity, -jnp.inf, jnp.float32).at[0].set(0),
        jnp.full(capacity + 1 if loop.window else 0, jnp.nan),
        jnp.array(0),
        query.active,
    )
    end = lax.while_loop(lambda state: state.running, step, start)
    regions, low, high = _unpack(end.table)
    value = regions.value.sum()
    outside = 1 - integrand.mass(*corners.reshape(2, 1, -1))[0] - 1e-14
    outside = jnp.maximum(outside, rule.dimension * lax.erfc(goal.bound * math.sqrt(0.5)))
    # If no point saw anything, only the bounds say what there may be.
    unseen = jnp.where(value > 0, 0.0, jnp.minimum(regions.upper.sum(), 1.0))
    hidden, spent = ratio(regions.hidden.sum(), value), end.boxes * cost - evaluations(rule, law)
    known = jnp.asarray(goal.rtol), outside + unseen, hidden, spent
    boxes = low, high, regions, end.boxes, integrand.frame, seeds[1]
    return Boxes(*boxes, *known, rule, loop.chunk)


def _halves(low: Array, high: Array, parents: Regions, whole: Array) -> tuple[Array, Array]:
    """The corners of both halves of each box in turn; with `whole`, of the box itself."""
    chosen = (jnp.arange(low.shape[1])[None] == parents.axis[:, None]) & ~whole
    middle = parents.cut[:, None]
    lows = jnp.stack([low, jnp.where(chosen, middle, low)], axis=1)
    highs = jnp.stack([jnp.where(chosen, middle, high), high], axis=1)
    return lows.reshape(-1, low.shape[1]), highs.reshape(-1, low.shape[1])
