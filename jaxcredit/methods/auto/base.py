"""What `Auto`'s estimators share."""

import dataclasses

from jax import Array

from jaxcredit.methods.auto.budget import Budget
from jaxcredit.methods.auto.cumulants import BATCH, BLOCK
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook, sort_book
from jaxcredit.runtime.machine import Footprint
from jaxcredit.solve.contract import Estimator

# Rows are padded to a power of two up to this many, and beyond it to a multiple of it. Loops stop
# at the last real row, so padding is cheap, and books of similar size compile once.
_LARGEST_PADDING = 16384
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
        rows = len(problem.loans.loss)
        step = max(8 * BLOCK, min(2 ** (rows - 1).bit_length(), _LARGEST_PADDING))
        return sort_book(problem, length=-(-rows // step) * step)
