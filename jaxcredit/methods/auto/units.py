"""A sorted book in units of the threshold, with the largest losses capped."""

import math

import jax.numpy as jnp
from jax import Array

from jaxcredit.losses.sampled_transform import CAP
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook


def _cap(book: SortedBook) -> float:
    """A fixed loss's excess over `CAP` adds to the stop-loss exactly, and is not integrated."""
    return CAP if book.problem.loans.severity is None else math.inf


def in_units(book: SortedBook, unit: Array) -> Problem:
    """The problem with losses divided by `unit`, and capped."""
    loans = book.problem.loans
    return book.problem._replace(
        loans=loans._replace(loss=jnp.minimum(loans.loss / unit, _cap(book)))
    )


def excess(book: SortedBook, unit: Array) -> Array:
    """The expected loss that `in_units` cuts off, in its units."""
    loans = book.problem.loans
    return jnp.sum(loans.number * loans.pd * jnp.maximum(loans.loss / unit - _cap(book), 0.0))


def pull_units(
    book: SortedBook, unit: Array, by_loss: Array, by_excess: Array
) -> tuple[Array, Array, Array]:
    """Derivatives in loss and PD, from those in `in_units` and `excess`; and the first's gain."""
    loans = book.problem.loans
    over = jnp.maximum(loans.loss / unit - _cap(book), 0.0)
    by_loss = jnp.where(over > 0, by_excess * loans.number * loans.pd, by_loss)
    return by_loss / unit, by_excess * loans.number * over, jnp.where(over > 0, 0.0, 1 / unit)
