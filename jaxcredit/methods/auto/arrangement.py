"""The order in which `Auto` takes the rows for a tail measure, and the routes that a book needs."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.draws.proposals.guesses import may_have_several_causes
from jaxcredit.methods.auto.base import SobolEstimator
from jaxcredit.methods.auto.layout import BAND, SHORT_BOOK
from jaxcredit.methods.auto.row_sample import SAMPLE_ROWS, SAMPLED_FROM
from jaxcredit.methods.auto.sector_table import has_table, table_serves, too_steep
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook, sort_book
from jaxcredit.numerics.blocks import Flag
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import unwrapped

# Rows that are too steep for the table are taken exactly up to this number.
_MOST_EXACT = 512
# Their frequencies may be so many for each row of the book. More would cost what the table saves.
_EXACT_SHARE = 3


class Routes(NamedTuple):
    """Python's booleans where they are known, so that only the code in use is compiled.

    Attributes:
        tabulated: Whether the small rows go by a table for each sector.
        sampled: Whether the coarse transform takes a sample of them.
        joint: Whether several causes of loss may have to be shifted together.
    """

    tabulated: Flag
    sampled: Flag
    joint: Flag

    @classmethod
    def of(cls, book: SortedBook) -> "Routes":
        """Those that `arranged` found."""
        flags = unwrapped(book.routes)
        return cls(*(can and flags[i] for i, can in enumerate(_possible(book.problem))))


def _possible(problem: Problem) -> Routes:
    """What the book's shape allows."""
    # A sample of the rows can stand for the fates of far fewer names than it has rows.
    can_sample = len(problem.loans.loss) > SHORT_BOOK and problem.factors.width < SAMPLE_ROWS // 8
    return Routes(has_table(problem), can_sample, problem.factors.dimension > 1)


def arranged(problem: Problem) -> tuple[SortedBook, Array]:
    """A few steep rows, and then all others by falling loss; and each one's file position."""
    book, order = sort_book(problem, length=SobolEstimator.length(problem), first=_few_steep_rows)
    return book._replace(routes=_routes(book)), order


@stage
def _routes(book: SortedBook) -> Array:
    tabulated = table_serves(book.problem, book.leading, book.rows)
    sampled = ~tabulated & (book.rows >= SAMPLED_FROM)
    flags = jnp.stack([tabulated, sampled, may_have_several_causes(book)])
    return flags & np.array(_possible(book.problem))


def _few_steep_rows(problem: Problem) -> Array:
    """The rows that would keep the others out of the table, if they can all be taken exactly."""
    real = ~problem.loans.is_padding
    steep = too_steep(problem.loans) & has_table(problem)
    few = jnp.sum(steep & real) * BAND <= jnp.minimum(_EXACT_SHARE * real.sum(), _MOST_EXACT * BAND)
    return steep & few
