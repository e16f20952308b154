"""The one loop behind every measure: evaluate a plan, read it, move the threshold, refine."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.measures.estimate import Status, unless
from jaxcredit.measures.queries import Query
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose, scaled
from jaxcredit.runtime.control import branch, for_each_alike, for_each_prepared, iterate
from jaxcredit.runtime.stage import hot_stage, stage
from jaxcredit.solve.contract import Estimator, Round, TailEstimate
from jaxcredit.solve.quantile import Bracket


class Solution(NamedTuple):
    """The answer to a query, in currency. `solve_all` gives it a first axis of queries.

    Attributes:
        slope: The derivative in the level or loss; for a `Shortfall`, as in its `Root`.
        estimate: The last one, with the final status. The gradient starts from it.
        deviations: See `TailEstimate`.
    """

    value: Array
    error: Array
    status: Array
    slope: Array
    report: Any
    estimate: Any
    deviations: Array | None


class Arranged(NamedTuple):
    """The book as `Estimator.arrange` gives it, and the queries in its units."""

    book: SortedBook
    order: Array | None
    queries: Any

    @classmethod
    def of(cls, estimator: Estimator, problem: Problem, queries: Any) -> "Arranged":
        book, order = estimator.arrange(problem)
        # Only a measure with contributions is homogeneous. The others need a book in currency.
        rescaled = _in_units(queries, book.currency) if queries.has_contributions else queries
        return cls(book, order, rescaled)


_in_units = stage(Query.in_units)


class _Search(NamedTuple):
    plan: Any
    bracket: Bracket
    moves: Any


def solve_all(estimator: Estimator, arranged: Arranged, key: Array) -> Solution:
    """Answer a vector of queries."""
    book, _, queries = arranged
    if estimator.serves_all:
        return _solve_alone(queries, book, estimator, key)
    if estimator.is_fixed:
        return for_each_alike(_solve_alone, queries, book, estimator, key)
    aims = estimator.aims(queries)
    return for_each_prepared(_adapt, _solve_one, aims, queries, book, estimator, key)


def _solve_alone(query: Any, book: SortedBook, estimator: Estimator, key: Array) -> Solution:
    return solve_from(estimator, book, query, estimator.adapt(book, query, key))


def _adapt(aim: Any, book: SortedBook, estimator: Estimator, key: Array) -> Any:
    return estimator.adapt(book, aim, key)


def _solve_one(
    query: Any, plan: Any, book: SortedBook, estimator: Estimator, _: Array
) -> tuple[Solution, Any]:
    """Also returns the plan from which the next query of the same aim begins."""
    if not estimator.hands_on_plans:
        return solve_from(estimator, book, query, plan), plan
    solution, last = _iterated(estimator, book, query, plan)
    # Each level begins from the first plan, so that its figures are those of a call of its own.
    return solution, branch(query.at_level, lambda: plan, lambda: last)


def solve_from(estimator: Estimator, book: SortedBook, query: Any, plan: Any) -> Solution:
    """Answer one query, beginning with this plan. An estimator's pilot runs may call this too."""
    return (_fused_search if estimator.fused else _search)(estimator, book, query, plan)


def _search(estimator: Estimator, book: SortedBook, query: Any, plan: Any) -> Solution:
    if not estimator.iterates:
        return _read(estimator, book, query, plan, estimator.evaluate(book, query, plan))
    return _iterated(estimator, book, query, plan)[0]


def _iterated(
    estimator: Estimator, book: SortedBook, query: Any, plan: Any
) -> tuple[Solution, Any]:
    def turn(search: _Search) -> tuple[_Search, Solution, Array]:
        return _decide(estimator, book, query, search, estimator.evaluate(book, query, search.plan))

    search, solution = iterate(turn, _Search(plan, Bracket(), np.array(0)))
    return solution, search.plan


_fused_search = hot_stage(_search)


def expect_search(
    estimator: Estimator, book: SortedBook, query: Any, plan: Any, evaluation: Any
) -> None:
    """Let the driver compile meanwhile, for a plan and an evaluation of these shapes."""
    _decide.expect(estimator, book, query, _Search(plan, Bracket(), np.array(0)), evaluation)


@stage
def _decide(
    estimator: Estimator, book: SortedBook, query: Any, search: _Search, evaluation: Any
) -> tuple[_Search, Solution, Array]:
    """What to evaluate next, the solution so far, and whether to go on."""
    plan, bracket, moves = search
    estimate = estimator.read(book, query, plan, evaluation)
    threshold, searching = plan.threshold, jnp.array(False)
    if (step := estimate.step) is not None:
        std, origin = None, 0.0
        if query.extent is not None:
            std, origin = query.extent.std, query.extent.lowest - query.extent.std
        largest = book.problem.loans.largest_loss
        bracket = bracket.narrowed(threshold - origin, step.too_low, largest - origin)
        estimate = estimate._replace(at_jump=~step.found & bracket.closed)
        searching = ~step.found & ~bracket.closed
        bracket, onward = bracket.next(threshold - origin, step.move, book.smallest_loss, std)
        threshold, moves = jnp.where(searching, origin + onward, threshold), moves + searching
    plan, finer = estimator.refine(book, query, Round(plan, evaluation, estimate), threshold)
    # What a coarser plan said about the quantile's place no longer holds.
    search = _Search(plan, choose(finer, Bracket(), bracket), moves)
    again = query.active & (searching | finer) & (moves <= estimator.most_moves)
    return search, _concluded(estimator, book, query, estimate), again


@hot_stage
def _read(estimator: Estimator, book: SortedBook, query: Any, plan: Any, sums: Any) -> Solution:
    """The solution from a single evaluation, for one query or for a vector of them."""

    def one(query: Any) -> Solution:
        return _concluded(estimator, book, query, estimator.read(book, query, plan, sums))

    return lax.map(one, query) if estimator.serves_all else one(query)


def _concluded(
    estimator: Estimator, book: SortedBook, query: Any, estimate: TailEstimate
) -> Solution:
    """The measure in currency, with its error and its status."""
    point, error = estimate.point, jnp.hypot(estimate.noise, estimate.bias)
    value = query.value(point)
    reached = (error <= estimate.tolerance) | (estimate.tolerance == jnp.inf)
    if estimate.step is not None:
        # A quantile that the search never came to is not known at all.
        known = estimate.step.found | estimate.at_jump
        unknown = jnp.maximum(error, query.size_of_value(value))
        error, reached = jnp.where(known, error, unknown), reached & known
    status = jnp.maximum(estimate.status, unless(Status.TOLERANCE_NOT_REACHED, reached))
    status = jnp.maximum(status, unless(Status.APPROXIMATION_FAILED, ~jnp.isnan(value)))
    slope = query.slope(point) if estimate.slope is None else estimate.slope
    deviations = estimate.deviations
    if query.has_contributions:
        defined = query.is_defined(*(estimate.seen or (point.density > 0, point.tail > 0)))
        status = jnp.maximum(status, unless(Status.UNDEFINED, defined))
        unit = query.value_unit(book.currency)
        value, error, deviations = scaled((value, error, deviations), unit)
        slope *= unit / jnp.where(query.at_level, 1.0, book.currency)
    imprecise = status == int(Status.TOLERANCE_NOT_REACHED)
    # Fixed choices that no longer suit the book can also overflow.
    imprecise |= estimator.is_fixed & (status == int(Status.APPROXIMATION_FAILED))
    status = jnp.where(imprecise, int(estimator.when_imprecise), status)
    kept = estimate._replace(status=status, report=None, deviations=None)
    return Solution(value, error, status, slope, estimate.report, kept, deviations)
