"""The small rows of a book, which enter its transform by their first six conditional cumulants.

Those are summed row by row, or over a sample of the rows, or are read from a table for each sector.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.methods.auto.derivatives import Cotangents, View
from jaxcredit.methods.auto.layout import Layout
from jaxcredit.methods.auto.row_sample import SAMPLE_ROWS, RowSample
from jaxcredit.methods.auto.sector_table import (
    ORDER,
    SectorTable,
    interpolate,
    powers,
)
from jaxcredit.models.base import Problem
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import Economy
from jaxcredit.numerics.blocks import Count, Flag, Span, add, block_of, choose, pull_blocks, select


class SmallRows(NamedTuple):
    """Rows `start` to `stop` of some loans, whose length is a multiple of 8 times `BLOCK`.

    Attributes:
        tabulated: Whether `table` serves. If that is a Python boolean, the other route is not
            compiled; and if it is traced, the other route's loops have no steps.
        table: None if it cannot serve.
    """

    start: Count
    stop: Count
    tabulated: Flag
    table: SectorTable | None

    def filled(self, loans: Loans, kept: Array) -> "SmallRows":
        """With the table made for the rows' present units; or if `kept`, as it is."""
        if self.table is None:
            return self
        return self._replace(table=self.table.refilled(loans, self.table_span(loans), kept))

    @property
    def values(self) -> Array | None:
        """The table's."""
        return None if self.table is None else self.table.values

    def at(
        self,
        problem: Problem,
        economy: Economy,
        sample: RowSample | None = None,
        sampled: Flag = False,
    ) -> Array:
        """The cumulants of the rows' total loss in these states [ORDER, N]."""
        loans, values, draws = problem.loans, self.values, economy.factors.shape[1]
        total = jnp.zeros((ORDER, draws)) if values is None else interpolate(values, economy)
        span = self._direct_span(loans)
        if sample is not None:
            ends = choose(sampled, (0, SAMPLE_ROWS), span[:2])
            span = Span(*ends, min(span.size, SAMPLE_ROWS))

        def add_block(offset: Array, total: Array) -> Array:
            block = block_of(loans, offset, span.size)
            rows = block, offset + np.arange(span.size), block.number
            if sample is not None:
                rows = choose(sampled, tuple(block_of(sample, offset, span.size)), rows)
            return total + self._term(*rows, economy)

        return span.fold(add_block, total)

    def pull(
        self, problem: Problem, economy: Economy, cotangent: Array, totals: Cotangents, view: View
    ) -> Cotangents:
        """Add the pullback of `at` to `totals`. `view` cuts off derivatives that nobody wants."""

        def term(index: Array, block: Loans, economy: Economy) -> Array:
            block, economy = view(block, economy)
            return self._term(block, index, block.number, economy)

        loans, span = problem.loans, self._direct_span(problem.loans)
        by_loans, by_economy = pull_blocks(term, span, loans, economy, cotangent, totals[:2])
        if self.values is None:
            return Cotangents(by_loans, by_economy, None)

        def read(values: Array, economy: Economy) -> Array:
            return interpolate(values, view(problem.loans, economy)[1])

        by_table, through_table = jax.vjp(read, self.values, economy)[1](cotangent)
        return Cotangents(by_loans, add(by_economy, through_table), totals.table + by_table)

    def table_span(self, loans: Loans) -> Span:
        """The blocks that go into the table."""
        return Span(self.start, select(self.tabulated, self.stop, 0), Layout.of(loans).table_rows)

    def _direct_span(self, loans: Loans) -> Span:
        ends = (select(self.tabulated, 0, x) for x in (self.start, self.stop))
        return Span(*ends, Layout.of(loans).rows)  # type: ignore[call-arg]

    def _term(self, block: Loans, index: Array, number: Array, economy: Economy) -> Array:
        orders = block.given(economy, narrow=True).cumulants(ORDER)
        number = jnp.where((index >= self.start) & (index < self.stop), number, 0.0)
        terms = zip(powers(number, block), orders, strict=True)
        return jnp.stack([block.machine.dot(w, k) for w, k in terms])
