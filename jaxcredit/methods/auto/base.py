"""What `Auto`'s estimators share."""

import dataclasses

from jaxcredit.book.padding import rounded_up
from jaxcredit.methods.auto.budget import Budget
from jaxcredit.methods.auto.layout import BATCH, BLOCK, is_tiny
from jaxcredit.models.base import Problem
from jaxcredit.runtime.machine import Footprint
from jaxcredit.solve.contract import Estimator

# A sorted book's length is a multiple of this, which every block size divides.
LEAST_LENGTH = 8 * BLOCK
# Bytes for each row (the gradient's replicates), for the spectra, for each factor (its table), for
# each pair of factors (the search for shifts), and for each row and draw of a block.
_ROW_BYTES, _FIXED_BYTES, _FACTOR_BYTES, _PAIR_BYTES, _CELL_BYTES = 700, 2e7, 2e5, 300, 300


@dataclasses.dataclass(frozen=True)
class SobolEstimator(Estimator):
    """An average over replicates of shifted Sobol draws, within a budget."""

    budget: Budget

    can_freeze = True

    @staticmethod
    def length(problem: Problem) -> int:
        """That of the sorted book for a tail measure."""
        length = len(problem.loans.loss)
        return length if is_tiny(problem.loans) else rounded_up(length, LEAST_LENGTH)

    def footprint(self, problem: Problem) -> Footprint:
        loans, factors = problem.loans, problem.factors.dimension
        fixed = _ROW_BYTES * len(loans.loss) + factors * (_FACTOR_BYTES + _PAIR_BYTES * factors)
        per_cell = _CELL_BYTES * loans.marginal.relative_time
        return Footprint(_FIXED_BYTES + fixed, per_cell, BLOCK * BATCH)
