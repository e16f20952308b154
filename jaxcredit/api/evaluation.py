"""The path that every measure takes: check, bind the model, solve, and report."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.checks import Rule, as_floats, require_float64, typed_key
from jaxcredit.book.padding import extended, padded_borrowers, trimmed
from jaxcredit.book.portfolio import RULES, Arrays, Portfolio, arrays_of, check_book
from jaxcredit.measures.closed_forms import closed_contributions, closed_form
from jaxcredit.measures.estimate import Contributions, Estimate, Status, unless, warn_of
from jaxcredit.measures.queries import Kind, Query, StandardDeviation
from jaxcredit.methods.auto.method import Auto
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model, Problem
from jaxcredit.numerics.blocks import choose, moved, zeros_like
from jaxcredit.runtime.machine import Machine
from jaxcredit.runtime.stage import hot_stage, is_eager, stage
from jaxcredit.runtime.tracing import concrete
from jaxcredit.solve.autodiff import solve, solve_with_gradient
from jaxcredit.solve.contract import Estimator
from jaxcredit.solve.driver import Solution

AUTO = Auto()
LEVEL = Rule(
    "level", lambda x: (x > 0) & (x < 1), "give a fraction between 0 and 1 (99.9% is 0.999)"
)
LOSS = Rule("loss", lambda x: abs(x) < np.inf, "give a finite amount, in the currency of ead")
# The book is bound, sorted and rescaled, and its gradient is summed and put back in order.
_COPIES = 7
# A rise in a tail curve of more than this many errors shows that something has failed.
_PLAUSIBLE = 5.0


class Request(NamedTuple):
    """Queries, flattened, the shape that the caller gave them, and their argument's name."""

    queries: Any
    shape: tuple[int, ...]
    argument: str | None = None


def request(
    kind: Kind, argument: Any, *, inclusive: bool = False, allocate: bool = False
) -> Request:
    """Check a level or loss, and make a query of each of its entries."""
    rule = LEVEL if kind >= Kind.VALUE_AT_RISK else LOSS
    values = as_floats(rule.name, argument)
    if not values.size:
        raise ValueError(f"{rule.name} is empty: give at least one")
    rule.enforce(values)
    fields: list[Any] = [np.full(values.size, x) for x in (int(kind), inclusive, allocate, True)]
    return Request(Query(fields[0], values.reshape(-1), *fields[1:]), values.shape, rule.name)


def deviation_request() -> Request:
    """The request for the standard deviation. `_screen` moves its threshold to the mean."""
    return Request(StandardDeviation(*request(Kind.STOP_LOSS, 0.0).queries), ())


def bind(book: Portfolio, model: Model, method: Method = AUTO) -> tuple[Problem, Array]:
    """The book, padded for the method, under the model; and whether its traced numbers are valid.

    Known numbers must be valid.
    """
    check_book(book)
    if not isinstance(model, Model):
        raise ValueError(f"model is {model!r}: give one such as Gaussian() or StudentT(df=6)")
    if not isinstance(method, Method):
        raise ValueError(f"method is {method!r}: give one such as Auto() or MonteCarlo()")
    binder = _hot_bind if model._binds_slowly else _bind
    model = model._suited_to(book)
    arrays = arrays_of(book)
    problem, valid = binder(method._padding(arrays, model).apply(arrays), model)
    if (known := concrete(valid)) is not None and not known:
        # The book came from a pytree operation, past its constructor. Let that name the fault.
        book.replace()
        if model._fault:
            raise ValueError(model._fault)
    return problem, valid


def check_method(method: Method, key: Array | None) -> Array:
    """Check the two, and return the key as a typed one."""
    if not isinstance(method, Method):
        raise ValueError(f"method is {method!r}: give one such as Auto() or MonteCarlo()")
    return typed_key(key)


def require_eager(what: str, *inputs: Any) -> None:
    """Raise under a transformation, for a result that has no fixed size."""
    if not is_eager(inputs):
        raise ValueError(f"{what} cannot be traced, having no fixed size: call this outside jit")


def evaluate(
    book: Portfolio, asked: Request, model: Model, method: Method, key: Any, *, by_row: bool = False
) -> Any:
    """The requested measure, or with `by_row` its contributions. It warns if it is unsound."""
    require_float64()
    problem, valid = bind(book, model, method)
    estimate: Any = solution_of(problem, valid, asked, method, check_method(method, key), by_row)[0]
    if by_row:
        estimate = by_loan(estimate, book)
    warn_of(estimate)
    if asked.argument is None:
        return estimate
    at = asked.queries.argument.reshape(asked.shape)
    return dataclasses.replace(estimate, _at={asked.argument: at})


def by_loan(shares: Contributions, book: Portfolio) -> Contributions:
    """From the contributions of the padded book's borrowers, those of the book's own rows."""
    if book._structure.borrowers is not None:
        shares = _split(shares, *padded_loans(book, shares.value.shape[-1]))
    value, error = (trimmed(x, len(book)) for x in (shares.value, shares.error))
    return dataclasses.replace(shares, value=value, error=error, _rows=book._structure)


def padded_loans(book: Portfolio, length: int) -> tuple[Any, Array, Array]:
    """The borrowers, if the book has any, and each loan's `ead` and `lgd`, at this length."""
    borrowers, more = book._structure.borrowers, length - len(book)
    borrowers = borrowers and padded_borrowers(borrowers, length)
    return borrowers, extended(book.ead, more), extended(book.lgd, more)


def solution_of(
    problem: Problem, valid: Array, asked: Request, method: Method, key: Array, by_row: bool = False
) -> tuple[Estimate, Solution]:
    """The estimate for a book that is bound to its model, and the method's own answer."""
    estimator = method._estimator(problem, asked.queries)
    problem = on_machine(problem, method, estimator)
    (queries, valid), parts = _screen(problem, asked.queries, valid), None
    if by_row:
        puller = method._for_contributions(estimator)
        solution, gradient = solve_with_gradient(problem, queries, estimator, puller, key, True)
        solution, parts = solution._replace(status=gradient.status), gradient[1:4]
    else:
        solution = solve(problem, queries, estimator, key)
    found = problem, (queries, valid), solution._replace(estimate=None), parts
    return _assemble(*found, shape=asked.shape, levelled=estimator.levels_tails), solution


def on_machine(problem: Problem, method: Method, estimator: Estimator) -> Problem:
    """The problem on the method's devices, with blocks that keep the work within its budget."""
    book = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(problem))
    own = estimator.footprint(problem)
    job = f"{type(method).__name__} on up to {len(problem.loans.loss):,} rows"
    footprint = own._replace(fixed=own.fixed + _COPIES * book)
    machine = Machine.of(method.devices, method.precision, method.memory, footprint, job)
    return machine.place(problem.with_loans(machine=machine))


def poison(valid: Array) -> Array:
    """The factor that makes a value and its derivatives NaN where the input was not valid."""
    return jnp.where(valid, 1.0, jnp.nan)


def _bound(book: Arrays, model: Model) -> tuple[Problem, Array]:
    problem, valid = model._problem(book)
    for rule in RULES:
        if (values := getattr(book, rule.name)) is not None:
            valid &= rule.flag(values)
    return problem, valid


_bind, _hot_bind = stage(_bound), hot_stage(_bound)


@stage
def _split(shares: Contributions, borrowers: Borrowers, ead: Array, lgd: Array) -> Contributions:
    """From borrowers to their loans, in proportion to what each loses on default."""
    weights, parts = borrowers.shares(ead * lgd), {}
    for name in ("value", "error", "_deviations", "_own_error"):
        each = getattr(shares, name)[..., borrowers.index]
        parts[name] = each * jnp.broadcast_to(weights, each.shape)
    return dataclasses.replace(shares, **parts)


@stage
def _screen(problem: Problem, queries: Any, valid: Array) -> tuple[Any, Array]:
    """Switch off the queries that are invalid or have a closed form."""
    valid = valid[None]
    if isinstance(queries, StandardDeviation):
        mean = jax.lax.stop_gradient(problem.loans.expected_losses.sum())
        queries = queries._replace(argument=mean[None])
    elif isinstance(queries, Query):
        x = queries.argument
        valid &= jnp.where(queries.at_level, LEVEL.holds(x), LOSS.holds(x))
    else:
        least = -jnp.inf if queries.form.rule is None else 0.0
        valid &= (queries.limit > least) & (queries.limit < jnp.inf)
    return queries._replace(active=valid & ~closed_form(problem, queries).applies), valid


@stage
def _assemble(
    problem: Problem, screened: Any, solution: Solution, parts: Any, *, shape: Any, levelled: bool
) -> Estimate:
    """The estimate, with closed forms put in. `parts` are those of a `Gradient`, or None."""
    (queries, valid), loans = screened, problem.loans
    known, active = closed_form(problem, queries), queries.active
    if len(active) > 1 and queries.is_tail_measure and parts is None:
        solution = _never_rising(queries, solution, levelled)
    status = jnp.where(active, solution.status, known.status)
    status = jnp.where(valid, status, int(Status.INVALID_INPUT))
    factor = poison(status < int(Status.UNDEFINED))
    common = status.astype(jnp.int32), jax.lax.stop_gradient(solution.report)
    if parts is None:
        value = jnp.where(active, solution.value, known.value) * factor
        error = jax.lax.stop_gradient(jnp.where(active, solution.error, 0.0) * factor)
        estimate = Estimate(value, error, *common)
    else:
        exact = closed_contributions(loans, queries, known.value)
        slope, deviations, own = jax.vmap(choose)(active, parts, zeros_like(parts))
        scale = factor[:, None] * loans.loss[None]
        value = scale * slope + jnp.where(active[:, None], 0.0, exact)
        deviations, own = scale[:, None] * deviations, scale * own
        error = jnp.sqrt(_sum_of_squares(deviations) + own**2)
        estimate = Contributions(value, error, *common, deviations, own)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), estimate)


def _never_rising(queries: Query, solution: Solution, levelled: bool) -> Solution:
    """Level a tail curve where it rises. Sound values bound the failed ones, and not back."""
    order, value = jnp.argsort(queries.argument), jax.lax.stop_gradient(solution.value)
    tail, active, is_ok = value[order], queries.active[order], solution.status == int(Status.OK)
    sound = active & is_ok[order]
    raised = jnp.maximum(tail, jax.lax.cummax(jnp.where(sound, tail, 0.0), reverse=True))
    level = jax.lax.cummin(jnp.where(active, jnp.where(sound, tail, raised), 1.0))
    is_curve = queries.asks(Kind.TAIL_CURVE) | queries.asks(Kind.TAIL_PROBABILITY) & levelled
    level = jnp.where(is_curve, value.at[order].set(level), value)
    explained = ~is_ok | (jnp.abs(level - value) <= _PLAUSIBLE * solution.error + 1e-8 * value)
    status = jnp.maximum(solution.status, unless(Status.APPROXIMATION_FAILED, explained))
    value = jnp.where(is_curve, moved(solution.value, level), solution.value)
    return solution._replace(value=value, status=status)


def _sum_of_squares(deviations: Array) -> Array:
    """Over the middle axis. A plain sum would hold two more copies of a large array."""
    first = jnp.zeros_like(deviations[:, 0])
    return jax.lax.fori_loop(0, deviations.shape[1], lambda i, x: x + deviations[:, i] ** 2, first)
