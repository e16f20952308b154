"""Shortfall risk from any method's stop-losses, at knots that go where the answer needs them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.estimate import Status
from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.queries import Gradient, Kind, Method, Queries, Query, Solution, status_of
from jaxcredit.methods.shortfall_risk.curve import KNOTS, Knots, Range, Reading, read
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import add, choose, ratio, scaled, take, zeros_like
from jaxcredit.runtime.control import for_each, repeat
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import hot_stage, stage
from jaxcredit.runtime.tracing import settings_pytree


@settings_pytree
@dataclasses.dataclass(frozen=True)
class ByStopLosses(Method):
    """Adds knots until interpolation errs by less than `goal` of the value, or than the noise.

    An error above `rtol` of it shows in the status.
    """

    method: Method
    goal: float | Array
    rtol: float | Array

    def _footprint(self, problem: Problem) -> Footprint:
        return self.method._footprint(problem)

    def _solve(self, problem: Problem, queries: Queries, key: Array) -> Solution:
        return for_each(_solve_one, queries, problem, self, key)

    def _differentiate(
        self,
        problem: Problem,
        queries: Queries,
        key: Array,
        solution: Solution,
        exposures_only: bool,
    ) -> Gradient:
        solved = queries.active, solution.state
        shared = problem, self.method, key
        return for_each(_differentiate_one, solved, *shared, exposures_only=exposures_only)


class KnotReport(NamedTuple):
    """The number of stop-losses, and the method's report on the one that matters most."""

    knots: Any
    inner: Any

    def describe(self) -> str:
        if not self.knots:
            return "closed form"
        return f"{self.knots} stop-losses, such as by {self.inner.describe()}"


class _Search(NamedTuple):
    """`next` is the query for the coming knot. `reports` has an entry for each knot."""

    knots: Knots
    known: Range
    next: Query
    running: Array
    reading: Any
    reports: Any


def _solve_one(query: Shortfall, problem: Problem, outer: ByStopLosses, key: Array) -> Solution:
    def turn(search: _Search) -> _Search:
        found = outer.method._solve(problem, search.next, key)
        return _record(query, search, found._replace(state=None, common=None), outer.goal)

    # The first turn gives the loop's state its shapes.
    search = repeat(lambda search: search.running, turn, turn(_begin(query, problem)))
    return _finish(query, search, outer.rtol)


def _stop_loss_at(loss: Array, active: Array) -> Query:
    no = jnp.zeros(1, bool)
    return Query(jnp.full(1, int(Kind.STOP_LOSS)), loss[None], no, no, active[None])


@stage
def _begin(query: Shortfall, problem: Problem) -> _Search:
    loans, book = problem.loans, SortedBook.in_file_order(problem)
    name, step = book.currency, book.lattice_step * book.currency
    known = Range(step, name, jnp.where(loans.is_bounded, loans.largest_loss, jnp.inf))
    mean, any_loss = (
        loans.expected_losses.sum(),
        jnp.minimum(loans.number @ (loans.pd * loans.at_risk), 1.0),
    )
    zeros = jnp.zeros(KNOTS)
    knots = Knots(zeros + jnp.inf, zeros, zeros, zeros, zeros.astype(int))
    knots = knots.with_one_more(0.0, mean, any_loss, 0.0, 0)
    first = jnp.minimum(ratio(mean, any_loss), known.total / 2)
    first = jnp.where(step > 0, jnp.ceil(ratio(first, step)) * step, first)
    return _Search(knots, known, _stop_loss_at(first, query.active), query.active, None, None)


@hot_stage
def _record(query: Shortfall, search: _Search, found: Solution, goal: float | Array) -> _Search:
    found, loss = take(found, 0), search.next.argument[0]
    usable = found.value > 0
    value, tail = choose(usable, (found.value, jnp.maximum(-found.slope, 0.0)), (0.0, 0.0))
    knots = search.knots.with_one_more(loss, value, tail, found.error, found.status)
    reading = read(query, knots, search.known)

    reports = search.reports
    if reports is None:
        reports = jax.tree.map(lambda x: jnp.zeros(KNOTS, x.dtype), found.report)
    order = jnp.argsort(search.knots.loss.at[-1].set(loss))
    reports = jax.tree.map(lambda x, new: x.at[-1].set(new)[order], reports, found.report)

    gaps = jnp.where(jnp.isnan(reading.split), 0.0, jnp.nan_to_num(reading.gaps, nan=jnp.inf))
    bearable = goal * _yardstick(knots, reading) + _noise(knots, reading)
    running = query.active & (jnp.linalg.norm(gaps) > bearable) & (knots.loss[-1] == jnp.inf)
    running &= reading.root.miss == 0
    onward = _stop_loss_at(reading.split[jnp.argmax(gaps)], running)
    return _Search(knots, search.known, onward, running, reading, reports)


def _noise(knots: Knots, reading: Reading) -> Array:
    """All knots share one key, so their errors may well add up."""
    return jnp.sum(jnp.where(knots.error > 0, jnp.abs(reading.by_knot) * knots.error, 0.0))


def _yardstick(knots: Knots, reading: Reading) -> Array:
    return jnp.maximum(jnp.abs(reading.root.value), knots.stop_loss[0])


@stage
def _finish(query: Shortfall, search: _Search, rtol: float | Array) -> Solution:
    knots, reading = search.knots, search.reading
    error = jnp.hypot(_noise(knots, reading), jnp.linalg.norm(reading.gaps))
    part = jnp.where(knots.stop_loss > 0, jnp.abs(reading.by_knot) * knots.stop_loss, 0.0)
    failed = (knots.status == int(Status.APPROXIMATION_FAILED)) & (part > 0.05 * part.sum())
    reached = error <= rtol * _yardstick(knots, reading)
    status = jnp.where(reached, int(Status.OK), int(Status.TOLERANCE_NOT_REACHED))
    status = jnp.where(failed.any(), int(Status.APPROXIMATION_FAILED), status)
    count = jnp.where(query.active, jnp.sum(knots.loss < jnp.inf) - 1, 0)
    report = KnotReport(count, take(search.reports, 1 + jnp.argmax(part[1:])))
    value, status = status_of(reading.root, status)
    return Solution(value, error, status, reading.root.slopes, report, reading)


class _Sum(NamedTuple):
    """A gradient so far, the parts still to come, and the query for the largest of them."""

    gradient: Problem
    parts: Array
    next: Query
    running: Array


def _differentiate_one(
    solved: tuple[Array, Reading],
    problem: Problem,
    method: Method,
    key: Array,
    *,
    exposures_only: bool,
) -> Gradient:
    """One stop-loss for each interval. On a lattice, knots would lie on the gradient's jumps."""
    active, reading = solved

    def turn(total: _Sum) -> _Sum:
        found = method._solve(problem, total.next, key)
        gradient = method._differentiate(problem, total.next, key, found, exposures_only)
        return _add(total, reading, found.value, gradient.problem)

    total = repeat(lambda total: total.running, turn, _begin_sum(problem, active, reading))
    return Gradient.without_errors(total.gradient)


def _pending(gradient: Problem, parts: Array, reading: Reading) -> _Sum:
    running = parts.max() > 1e-7 * reading.by_centre.sum()
    return _Sum(gradient, parts, _stop_loss_at(reading.centre[jnp.argmax(parts)], running), running)


@stage
def _begin_sum(problem: Problem, active: Array, reading: Reading) -> _Sum:
    pull = jax.vjp(lambda problem: problem.loans.expected_losses.sum(), problem)[1]
    gradient = add(zeros_like(problem), pull(reading.by_mean)[0])
    return _pending(gradient, jnp.where(active, reading.by_centre, 0.0), reading)


@stage
def _add(total: _Sum, reading: Reading, stop_loss: Array, gradient: Problem) -> _Sum:
    index = jnp.argmax(total.parts)
    term = scaled(take(gradient, 0), ratio(total.parts[index], stop_loss[0]))
    return _pending(add(total.gradient, term), total.parts.at[index].set(0.0), reading)
