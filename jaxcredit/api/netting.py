"""Contributions of a borrower's loans, where they are not in proportion to one loss on default.

Loans may offset each other, or lose in different outcomes. A loan's contribution is still its
exposure times the measure's derivative in that, which the chain rule gives from the derivatives in
the borrower's losses.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.book.portfolio import Portfolio, is_signed
from jaxcredit.measures.estimate import Contributions, ErrorSources
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.base import Model
from jaxcredit.models.loans import Loans
from jaxcredit.models.means import with_means
from jaxcredit.numerics.blocks import is_float, ratio
from jaxcredit.runtime.stage import hot_stage, stage


class BorrowerSlopes(NamedTuple):
    """A measure's derivatives in `floats` of the borrowers, and the errors of those in `loss`."""

    slopes: list[Array]
    error: Array
    own_error: Array


def is_netted(book: Portfolio) -> bool:
    """Whether the book has such loans."""
    has_outcomes = is_signed(book) or book.times is not None or book.guarantor is not None
    return book._structure.borrowers is not None and has_outcomes


def floats(loans: Loans) -> list[Array]:
    """The losses, and then the other numbers of the conditional loss."""
    return [loans.loss, *filter(is_float, jax.tree.leaves(loans.marginal))]


def expected_slopes(loans: Loans) -> list[Array]:
    """The expected loss's derivatives in the `floats`."""
    return floats_of(jax.grad(lambda x: x.expected_losses.sum(), allow_int=True)(loans), loans)


def floats_of(gradient: Loans, loans: Loans) -> list[Array]:
    """`floats` of a gradient, whose integer leaves have no type to tell them by."""
    pairs = zip(jax.tree.leaves(gradient.marginal), jax.tree.leaves(loans.marginal), strict=True)
    return [gradient.loss, *(x for x, like in pairs if is_float(like))]


@hot_stage
def netted_expected_losses(book: Arrays, model: Model, *, rows: int) -> Array:
    """Each loan's expected loss. `rows` is as for `with_means`."""

    def whole(ead: Array) -> Array:
        problem = model._problem(book._replace(ead=ead))[0]
        return with_means(problem, rows).loans.expected_losses.sum()

    return book.ead * jax.grad(whole)(book.ead)


@stage
def netted(shares: Contributions, book: Arrays, model: Model) -> Contributions:
    """From the borrowers' contributions, with their `BorrowerSlopes`, to those of the loans.

    As far as a loan's losses are a multiple of its borrower's, so is its error. The rest of its
    contribution gets the relative error of its borrower's loans, or if that is larger the book's.
    """
    assert book.borrowers is not None
    index, total = book.borrowers.index, book.borrowers.total
    (loss, *_), pull = jax.vjp(lambda ead: floats(_loans(book, model, ead)), book.ead)
    size = book.ead * jax.grad(lambda ead: _along_own_losses(_loans(book, model, ead)).sum())(
        book.ead
    )
    size, loss = lax.stop_gradient((size, loss))

    def split(value: Array, found: BorrowerSlopes) -> tuple[Array, Array, Array]:
        each = book.ead * pull(found.slopes)[0]
        each += ratio(value - total(each), loss)[index] * size
        typical = ratio(jnp.linalg.norm(loss * found.error), jnp.linalg.norm(value))
        typical = jnp.maximum(typical, ratio(loss * found.error, total(jnp.abs(each))))[index]
        rest = lax.stop_gradient(typical * (each - found.slopes[0][index] * size))
        return (
            each,
            jnp.hypot(found.error[index] * size, rest),
            found.own_error[index] * size + rest,
        )

    for _ in shares.value.shape[:-1]:
        split = jax.vmap(split)
    value, error, own = split(shares.value, shares._by_borrower)
    column = shares._sources.column[..., index]
    sources = ErrorSources(
        shares._sources.deviations, column, jnp.broadcast_to(size, error.shape), own
    )
    return dataclasses.replace(
        shares, value=value, error=error, _sources=sources, _by_borrower=None
    )


def _loans(book: Arrays, model: Model, ead: Array) -> Loans:
    return model._problem(book._replace(ead=ead))[0].loans


def _along_own_losses(loans: Loans) -> Array:
    """Each borrower's `loss`, as the projection of its losses by outcome on today's."""
    marginal: Any = loans.marginal
    fixed = lax.stop_gradient(marginal.by_outcome)
    fixed = jnp.where(fixed.any(axis=1, keepdims=True), fixed, 1.0)
    return loans.loss * jnp.sum(marginal.by_outcome * fixed, axis=1) / jnp.sum(fixed**2, axis=1)
