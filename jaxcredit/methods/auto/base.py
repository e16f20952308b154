"""What `Auto`'s estimators share."""

import dataclasses

from jaxcredit.methods.auto.budget import Budget
from jaxcredit.methods.auto.layout import BATCH, BLOCK, is_tiny
from jaxcredit.methods.solve.contract import Estimator
from jaxcredit.models.base import Problem
from jaxcredit.models.padding import rounded_up
from jaxcredit.runtime.machine import Footprint

# A sorted book's length is a multiple of this, which every block size divides.
LEAST_LENGTH = 8 * BLOCK
_FIXED_BYTES = 2e7  # The spectra.
_ROW_BYTES = 700  # A row's replicates of the gradient.
_FACTOR_BYTES = 2e5  # A sector's table.
_PAIR_BYTES = 300  # The search for shifts, for each pair of factors.
_CELL_BYTES = 300  # A row at one draw of a block.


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
        fixed += _CELL_BYTES * BATCH * problem.factors.width
        per_cell = _CELL_BYTES * loans.marginal.relative_time
        return Footprint(_FIXED_BYTES + fixed, per_cell, BLOCK * BATCH)
