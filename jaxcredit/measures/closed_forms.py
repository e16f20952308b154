"""The queries that need no method, such as those at a threshold outside the loss's range."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.queries import ROUNDING, Kind, Point, StandardDeviation
from jaxcredit.measures.status import Status, unless
from jaxcredit.models.base import Problem
from jaxcredit.models.loans import Loans
from jaxcredit.numerics.blocks import ratio


class ClosedForm(NamedTuple):
    """For each query: whether the answer is known, its status, its value and its error."""

    applies: Array
    status: Array
    value: Array
    error: Any = 0.0


def closed_form(problem: Problem, queries: Any) -> ClosedForm:
    """The known answers, differentiable in the book and in the level or loss."""
    loans = problem.loans
    certain = jnp.all(~loans.at_risk | loans.loses_for_certain)
    if isinstance(queries, StandardDeviation):
        return ClosedForm(certain[None], jnp.zeros(1, int), jnp.zeros(1))
    if isinstance(queries, Shortfall):
        return jax.vmap(lambda query: _shortfall(problem, query, certain))(queries)
    x, largest = queries.argument, loans.largest_loss
    is_stop_loss = queries.asks(Kind.STOP_LOSS)
    lowest, up_to = loans.lowest_loss, queries.inclusive | is_stop_loss
    below = ~queries.at_level & jnp.where(up_to, x <= lowest, x < lowest * (1 + ROUNDING))
    past_largest = x > largest * (1 + ROUNDING), x >= largest * (1 - ROUNDING)
    beyond = jnp.where(queries.inclusive, *past_largest) & ~queries.at_level
    # The VaR is 0 if P(L > 0) ≤ 1 - level, and the sum of the PDs bounds that probability.
    any_loss = jnp.sum(jnp.where(loans.at_risk, loans.number * loans.pd, 0.0))
    # The ES's slope in a row with no exposure needs a method, unless the row's PD fits in too.
    dormant = jnp.max(jnp.where(loans.loss == 0, loans.number * loans.pd, 0.0))
    dormant = jnp.where(queries.splits_mean & (any_loss > 0), dormant, 0.0)
    is_zero = queries.at_level & (any_loss + dormant <= (1 - x) * (1 + ROUNDING))
    is_zero &= (any_loss == 0) | (loans.mean is None)
    splits_zero = queries.allocate & ~queries.splits_mean & (x == 0)
    if loans.signed:
        # Gains and losses can cancel, so a loss of 0 is like any other.
        is_zero, splits_zero = queries.at_level & (any_loss == 0), splits_zero & (any_loss == 0)
        below &= ~(queries.allocate & ~queries.splits_mean) | (x < lowest * (1 + ROUNDING))

    zero = jnp.zeros_like(x)
    threshold = jnp.where(is_stop_loss, x, 0.0)
    stop_loss = jnp.where(beyond, 0.0, loans.expected_losses.sum() - threshold)
    point = Point(threshold, jnp.where(beyond, 0.0, zero + 1), stop_loss, zero)
    no_such_loss = (beyond | below & (x != 0)) & queries.allocate & ~queries.splits_mean
    status = unless(Status.UNDEFINED, ~(beyond & queries.splits_mean | no_such_loss))
    error = jnp.where(below & queries.uses_stop_loss, loans.mean_error, 0.0)
    return ClosedForm(below | beyond | is_zero | splits_zero, status, queries.value(point), error)


def _shortfall(problem: Problem, query: Shortfall, certain: Array) -> ClosedForm:
    """The shortfall risk is known if the loss is certain, or if its equation has no root."""
    root, mean = query.at_zero_loss(), problem.loans.expected_losses.sum()
    infinite = (root.no_root > 0) | _diverges(*jax.lax.stop_gradient((problem, query)))
    value = jnp.where(infinite, 1.0, root.value) + mean
    root = root._replace(value=value, no_root=jnp.where(infinite, 1, root.no_root))
    point, status = query.at_root(root)
    return ClosedForm(certain | (root.no_root != 0), status, point.threshold)


def _diverges(problem: Problem, query: Shortfall) -> Array:
    """Whether the loss function grows as fast as an unbounded loss's tail falls."""
    if not problem.factors.closed_form or query.is_polynomial:
        return jnp.array(False)
    book = problem.closed_form
    if query.is_exponential:
        return book.cgf(query.parameter) == jnp.inf
    # The rate of growth is read as far out as the function stays finite.
    x = (book.loss @ book.intensity.sum(axis=1) + book.loss.max()) * 2.0 ** np.arange(-20, 40)
    rates = jnp.diff(jnp.log(query.penalty_slope(x))) / jnp.diff(x)
    last = jnp.max(jnp.where(jnp.isfinite(rates), np.arange(len(rates)), -1))
    return (last >= 0) & (book.cgf(rates[last]) == jnp.inf)


def closed_multiple(loans: Loans, queries: Any, value: Array) -> Array:
    """The contributions over the rows' expected losses, for a closed form. Only a mean has any."""
    if isinstance(queries, StandardDeviation):
        return jnp.zeros_like(value)
    # With gains the only such mean is that of all outcomes, and it may be 0.
    multiple = 1.0 if loans.signed else ratio(value, loans.expected_losses.sum())
    return jnp.where(queries.splits_mean, multiple, 0.0)
