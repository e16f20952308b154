"""A sorted book in units of the threshold, with the largest losses capped.

A row whose every loss is far above the threshold is in the tail however large it is. So it is cut
down, and the expected loss that is cut off is added to the stop-loss exactly.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.models.base import Problem
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.random_lgd import LOSS_CAP
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import add


def _cap(loans: Loans) -> Array:
    """The `loss` at which a row's least loss is `LOSS_CAP` thresholds.

    It is infinite if the row has none, or if what is cut off would have no exact mean.
    """
    return (LOSS_CAP if loans.mean is None else jnp.inf) / lax.stop_gradient(loans.least_severity)


def is_capped(loans: Loans, unit: Array) -> Array:
    """The rows that `in_units` cuts down."""
    return loans.loss / unit > _cap(loans)


def in_units(problem: Problem, unit: Array) -> Problem:
    """The problem with losses divided by `unit`, and capped."""
    loans = problem.loans
    return problem.with_loans(loss=jnp.minimum(loans.loss / unit, _cap(loans)))


def origin_in_units(origin: Array | None, unit: Array) -> Array | None:
    """The same for the origin of a loss that can be negative."""
    return None if origin is None else origin / unit


def excess(loans: Loans, unit: Array) -> Array:
    """The expected loss that `in_units` cuts off, in its units."""
    over = jnp.maximum(loans.loss / unit - _cap(loans), 0.0)
    return loans._replace(loss=over).expected_losses.sum()


def pull_units(
    book: SortedBook, unit: Array, by_loans: Loans, by_excess: Array
) -> tuple[Loans, Array]:
    """The derivative in the rows, from those in `in_units` and `excess`.

    Also returns the derivative of each row's capped loss in its loss.
    """
    loans = book.problem.loans
    gain = jnp.where(is_capped(loans, unit), 0.0, 1 / unit)
    through_excess = jax.vjp(lambda loans: excess(loans, unit), loans)[1](by_excess)[0]
    return add(by_loans._replace(loss=by_loans.loss * gain), through_excess), gain
