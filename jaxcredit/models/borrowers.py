"""A book with one row for each borrower, whose loans share one latent variable."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.book.borrowers import SHARED_BY_BORROWER
from jaxcredit.models.arrays import Arrays
from jaxcredit.numerics.blocks import is_float, moved, ratio


def merged(book: Arrays, random_lgd: bool) -> tuple[Arrays, Array]:
    """The book of the borrowers, and whether their loans agree.

    What the loans share is averaged, so that each has an equal part of its derivative.
    """
    borrowers: Any = book.borrowers

    def mean(values: Array, weights: Array) -> Array:
        return borrowers.total(values * weights.reshape(-1, *[1] * (values.ndim - 1)))

    def first(values: Array) -> Array:
        return values[borrowers.first]

    def common(values: Array) -> Array:
        # Rounding must not take a mean of ones off 1.
        return moved(mean(values, equal), first(values)) if is_float(values) else first(values)

    size = jnp.abs(book.ead) if book.shorts is not None else book.ead
    equal, by_size = borrowers.shares(jnp.ones_like(book.ead)), borrowers.shares(size)
    shared = {name: getattr(book, name) for name in (*SHARED_BY_BORROWER, "columns")}
    odd = [borrowers.differ(values).any() for values in jax.tree.leaves(shared)]
    rows = jax.tree.map(common, shared | {"count": None, "sector": book.sector})
    rows["count"] = jax.tree.map(first, book.count)
    exposed = book.ead * book.lgd
    rows["lgd"] = jnp.ones(len(borrowers.first))
    if random_lgd:
        # All loans share one LGD, on exposures that keep the mean loss of each.
        lgd = mean(book.lgd, by_size)
        rows["lgd"] = moved(lgd, jnp.minimum(lgd, 1.0))
        exposed = book.ead if book.outcomes is None else ratio(exposed, lgd[borrowers.index])
    rows["ead"] = borrowers.total(exposed)
    if (outcomes := book.outcomes) is not None:
        is_real = (book.pd > 0) | (size > 0) | (book.rating is not None and book.rating >= 0)
        rows["ead"] = 1.0 * (borrowers.total(1.0 * is_real) > 0)
        loans = outcomes.times(book.ead, exposed)
        rows["outcomes"] = loans._replace(
            tails=common(loans.tails) if loans.group is None else loans.tails,
            **jax.tree.map(first, {"group": loans.group, "downs": loans.downs, "ends": loans.ends}),
            **jax.tree.map(borrowers.total, {"fixed": loans.fixed, "exposed": loans.exposed}),
        )
    rows["lgd_std"] = jax.tree.map(lambda x: mean(x, by_size), book.lgd_std)
    return book._replace(**rows, borrowers=None), ~jnp.stack(odd).any()
