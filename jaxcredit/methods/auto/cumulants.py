"""The small rows of a book, which enter its transform by their first six conditional cumulants.

Those are summed row by row, or over a sample of the rows, or are read from a table for each sector.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.losses.base import Economy
from jaxcredit.methods.auto.layout import Layout
from jaxcredit.methods.auto.row_sample import SAMPLE_ROWS, RowSample
from jaxcredit.methods.auto.sector_table import (
    ORDER,
    SectorTable,
    has_table,
    interpolate,
    powers,
    too_steep,
)
from jaxcredit.models.base import Problem
from jaxcredit.models.loans import Loans
from jaxcredit.numerics.blocks import Span, add, block_of, choose, pull_blocks, select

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
        table = SectorTable.empty(problem.factors.sector_count) if has_table(problem) else None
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
        steep = (index >= start) & (index < stop) & too_steep(loans)
        pays = stop - start > _ROWS_TO_TABULATE * table.values.shape[1]
        plan = plan._replace(tabulated=pays & ~steep.any())
        return plan._replace(table=table.refilled(loans, plan.span(loans, plan.tabulated), holds))

    @property
    def values(self) -> Array | None:
        """The table's."""
        return None if self.table is None else self.table.values

    def at(
        self,
        problem: Problem,
        economy: Economy,
        sample: RowSample | None = None,
        sampled: Any = False,
    ) -> Array:
        """The cumulants of the rows' total loss in these states, orders by draws."""
        loans, values, draws = problem.loans, self.values, economy.factors.shape[1]
        total = jnp.zeros((ORDER, draws)) if values is None else interpolate(values, economy)
        span = self._direct(loans)
        if sample is not None:
            span = span._replace(size=min(span.size, SAMPLE_ROWS))
            ends = choose(sampled & ~self.tabulated, (0, SAMPLE_ROWS), span[:2])
            span = Span(*ends, span.size)

        def add_block(offset: Array, total: Array) -> Array:
            block = block_of(loans, offset, span.size)
            rows = block, offset + np.arange(span.size), block.number
            if sample is not None:
                rows = choose(sampled, tuple(block_of(sample, offset, span.size)), rows)
            return total + self._term(*rows, economy)

        return span.fold(add_block, total)

    def pull(
        self, problem: Problem, economy: Economy, cotangent: Array, totals: "Cotangents", view: Any
    ) -> "Cotangents":
        """Add the pullback of `at` to `totals`. `view` cuts off derivatives that nobody wants."""

        def term(index: Array, block: Loans, economy: Economy) -> Array:
            block, economy = view(block, economy)
            return self._term(block, index, block.number, economy)

        loans, span = problem.loans, self._direct(problem.loans)
        by_loans, by_economy = pull_blocks(term, span, loans, economy, cotangent, totals[:2])
        if self.values is None:
            return Cotangents(by_loans, by_economy, None)

        def read(values: Array, economy: Economy) -> Array:
            return interpolate(values, view(problem.loans, economy)[1])

        by_table, through_table = jax.vjp(read, self.values, economy)[1](cotangent)
        return Cotangents(by_loans, add(by_economy, through_table), totals.table + by_table)

    def span(self, loans: Loans, used: Any) -> Span:
        """The blocks for the table, or none unless it is `used`."""
        return Span(self.start, select(used, self.stop, 0), Layout.of(loans).table_rows)

    def _direct(self, loans: Loans) -> Span:
        return Span(self.start, select(self.tabulated, 0, self.stop), Layout.of(loans).rows)

    def _term(self, block: Loans, index: Array, number: Array, economy: Economy) -> Array:
        orders = block.given(economy, narrow=True).cumulants(ORDER)
        number = jnp.where((index >= self.start) & (index < self.stop), number, 0.0)
        terms = zip(powers(number, block), orders, strict=True)
        return jnp.stack([block.machine.dot(w, k) for w, k in terms])


class Cotangents(NamedTuple):
    """Running derivatives in the rows, in one batch of factor states, and in the table."""

    loans: Loans
    economy: Economy
    table: Any
