"""The small rows of a book, which enter its transform by their first six conditional cumulants.

Those are summed row by row, or are read from a table for each sector.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.losses.base import Economy
from jaxcredit.methods.auto.sector_table import (
    ORDER,
    STEEPEST,
    SectorTable,
    interpolate,
    powers,
)
from jaxcredit.models.base import Loans, Problem
from jaxcredit.models.sorted_book import GROUPED_FROM
from jaxcredit.numerics.blocks import Span, add, pull_blocks, sum_blocks

# The fewest rows in a block, and the draws in a batch. Their product fits a processor's cache.
BLOCK, BATCH = 64, 128
# A book that is grouped by sector takes blocks this many times as long, to shorten the loop.
_LONGER = 4
# A table pays for itself from this many rows for each sector.
_ROWS_TO_TABULATE = 8


class SmallRows(NamedTuple):
    """Rows `start` to `stop` of some loans, whose length is a multiple of 8 times `BLOCK`.

    Attributes:
        tabulated: Whether `table` serves. Loops over the unused route have no steps.
        table: None where the book's form rules a table out.
    """

    start: Array
    stop: Array
    tabulated: Array
    table: SectorTable | None

    @classmethod
    def empty(cls, problem: Problem) -> "SmallRows":
        """No rows."""
        sectors, table = problem.factors.sector_count, None
        if sectors is not None and problem.loans.response.sector is not None:
            table = SectorTable.empty(sectors)
        return cls(jnp.array(0), jnp.array(0), jnp.array(False), table)

    @classmethod
    def of(
        cls,
        problem: Problem,
        start: Array,
        stop: Array,
        reuse: "tuple[Array, SmallRows] | None" = None,
    ) -> "SmallRows":
        """Choose the route for these rows, and fill the table if it is the one.

        `reuse` is a flag and an earlier result, whose table still holds if the flag is set.
        """
        loans, plan = problem.loans, cls.empty(problem)._replace(start=start, stop=stop)
        holds, (*_, table) = reuse or (jnp.array(False), plan)
        if table is None:
            return plan
        index = jnp.arange(len(loans.loss))
        steep = (index >= start) & (index < stop) & (loans.response.steepness > STEEPEST)
        steep |= loans.marginal.steepness > STEEPEST
        pays = stop - start > _ROWS_TO_TABULATE * table.values.shape[1]
        plan = plan._replace(tabulated=pays & ~steep.any())
        return plan._replace(table=table.refilled(loans, plan.span(loans, plan.tabulated), holds))

    @property
    def values(self) -> Array | None:
        """The table's."""
        return None if self.table is None else self.table.values

    def at(self, problem: Problem, economy: Economy, draws: int) -> Array:
        """The cumulants of the rows' total loss in these states, orders by draws."""
        values = self.values
        total = jnp.zeros((ORDER, draws)) if values is None else interpolate(values, economy)
        span = self.span(problem.loans, ~self.tabulated)
        return sum_blocks(self._term, span, problem.loans, economy, total)

    def pull(
        self, problem: Problem, economy: Economy, cotangent: Array, totals: "Cotangents", view: Any
    ) -> "Cotangents":
        """Add the pullback of `at` to `totals`. `view` cuts off derivatives that nobody wants."""

        def term(index: Array, block: Loans, economy: Economy) -> Array:
            return self._term(index, *view(block, economy))

        loans, span = problem.loans, self.span(problem.loans, ~self.tabulated)
        by_loans, by_economy = pull_blocks(term, span, loans, economy, cotangent, totals[:2])
        if self.values is None:
            return Cotangents(by_loans, by_economy, None)

        def read(values: Array, economy: Economy) -> Array:
            return interpolate(values, view(problem.loans, economy)[1])

        by_table, through_table = jax.vjp(read, self.values, economy)[1](cotangent)
        return Cotangents(by_loans, add(by_economy, through_table), totals.table + by_table)

    def span(self, loans: Loans, used: Array) -> Span:
        length, machine = len(loans.loss), loans.machine
        cached = BLOCK * (_LONGER if length > GROUPED_FROM else 1)
        size = machine.cells // BATCH if machine.wide else cached
        # The largest power of two that divides the length leaves two blocks at least.
        size = max(min(size, machine.cells // BATCH, (length & -length) // 2), BLOCK)
        return Span(self.start, jnp.where(used, self.stop, 0), size)

    def _term(self, index: Array, block: Loans, economy: Economy) -> Array:
        orders = block.given(economy, narrow=True).cumulants(ORDER)
        number = jnp.where((index >= self.start) & (index < self.stop), block.number, 0.0)
        terms = zip(powers(number, block), orders, strict=True)
        return jnp.stack([block.machine.dot(w, k) for w, k in terms])


class Cotangents(NamedTuple):
    """Running derivatives in the rows, in one batch of factor states, and in the table."""

    loans: Loans
    economy: Economy
    table: Any
