"""Where a book's losses can lie, as far as that is known before any draw."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.queries import ON_LATTICE, Query, last_point_outside_tail
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio


class Support(NamedTuple):
    """In the units of the sorted book.

    Attributes:
        step: The step of their lattice, or 0.
        smallest: The smallest loss above zero.
        has_least: False for a continuous severity, where `smallest` is only a convention.
    """

    step: Array
    smallest: Array
    has_least: Array

    @classmethod
    def of(cls, book: SortedBook) -> "Support":
        return cls(book.lattice_step, book.smallest_loss, book.problem.loans.least_severity.any())

    def least(self, query: Query) -> Array:
        """`smallest`; but a continuous severity takes even a smaller given loss as it is."""
        given = jnp.clip(query.argument, 1e-30, self.smallest)
        return jnp.where(query.at_level | self.has_least, self.smallest, given)

    def edge(self, query: Query) -> Array:
        """For a given loss, a point with the same tail, halfway between two of any lattice."""
        below = last_point_outside_tail(ratio(query.argument, self.step), query.inclusive)
        edge = jnp.where(self.step > 0, (below + 0.5) * self.step, query.argument)
        least = self.least(query)
        return jnp.where(edge < least * (1 - ON_LATTICE), least / 2, edge)
