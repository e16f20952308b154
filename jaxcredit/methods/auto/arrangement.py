"""The order and the length in which `Auto` takes the rows for a tail measure."""

import jax.numpy as jnp
from jax import Array

from jaxcredit.methods.auto.base import SobolEstimator
from jaxcredit.methods.auto.layout import BAND
from jaxcredit.methods.auto.sector_table import has_table, too_steep
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook, sort_book

# Steep rows are taken exactly up to this number, and while their frequencies are at most so many
# for each row of the book. More would cost more than the table saves.
_MOST_EXACT, _EXACT_SHARE = 512, 3


def arranged(problem: Problem) -> tuple[SortedBook, Array]:
    """A few steep rows, and then all others by falling loss; and each one's file position."""
    return sort_book(problem, length=SobolEstimator.length(problem), first=_few_steep_rows)


def _few_steep_rows(problem: Problem) -> Array:
    """The rows that would keep the others out of the table, if they can all be taken exactly."""
    real = ~problem.loans.is_padding
    steep = too_steep(problem.loans) & has_table(problem)
    few = jnp.sum(steep & real) * BAND <= jnp.minimum(_EXACT_SHARE * real.sum(), _MOST_EXACT * BAND)
    return steep & few
