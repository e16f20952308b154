"""What `Auto`'s estimators share."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcredit.book.padding import rounded_up
from jaxcredit.methods.auto.budget import Budget
from jaxcredit.methods.auto.layout import BAND, BATCH, BLOCK
from jaxcredit.methods.auto.sector_table import has_table, too_steep
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook, sort_book
from jaxcredit.runtime.machine import Footprint
from jaxcredit.solve.contract import Estimator

# A sorted book's length is a multiple of this, which every block size divides.
LEAST_LENGTH = 8 * BLOCK
# Steep rows are taken exactly up to this number, and while their frequencies are at most so many
# for each row of the book. More would cost more than the table saves.
_MOST_EXACT, _EXACT_SHARE = 512, 3
# Bytes for each row (the gradient's replicates), for the spectra, for each factor (its table), for
# each pair of factors (the search for shifts), and for each row and draw of a block.
_ROW_BYTES, _FIXED_BYTES, _FACTOR_BYTES, _PAIR_BYTES, _CELL_BYTES = 700, 2e7, 2e5, 300, 300


@dataclasses.dataclass(frozen=True)
class SobolEstimator(Estimator):
    """An average over replicates of shifted Sobol draws, on a sorted book, within a budget."""

    budget: Budget

    def footprint(self, problem: Problem) -> Footprint:
        loans, factors = problem.loans, problem.factors.dimension
        fixed = _ROW_BYTES * len(loans.loss) + factors * (_FACTOR_BYTES + _PAIR_BYTES * factors)
        per_cell = _CELL_BYTES * loans.marginal.relative_time
        return Footprint(_FIXED_BYTES + fixed, per_cell, BLOCK * BATCH)

    def arrange(self, problem: Problem) -> tuple[SortedBook, Array]:
        length = rounded_up(len(problem.loans.loss), LEAST_LENGTH)
        return sort_book(problem, length=length, first=_few_steep_rows)


def _few_steep_rows(problem: Problem) -> Array:
    """The rows that would keep the others from being tabulated, if they can all be taken exactly."""
    real = ~problem.loans.is_padding
    steep = too_steep(problem.loans) & has_table(problem)
    few = jnp.sum(steep & real) * BAND <= jnp.minimum(_EXACT_SHARE * real.sum(), _MOST_EXACT * BAND)
    return steep & few
