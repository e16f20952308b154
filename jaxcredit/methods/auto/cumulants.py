"""The first six conditional cumulants of a range of rows, summed directly or read from a table."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.losses.base import Economy
from jaxcredit.methods.auto.sector_table import (
    ORDER,
    STEEPEST,
    Table,
    interpolate,
    powers,
    pull_table,
)
from jaxcredit.models.base import Loans, Problem
from jaxcredit.models.sorted_book import GROUPED_FROM
from jaxcredit.numerics.blocks import Span, add, pull_blocks, sum_blocks

# The fewest rows in a block, and the draws that it is multiplied by.
BLOCK, BATCH = 64, 128


class Cumulants(NamedTuple):
    """Rows `start` to `stop` of some loans, whose length is a multiple of 8 times `BLOCK`.

    Attributes:
        tabulated: Whether `table` serves. Loops over the unused route have no steps.
        table: None where the book's form rules a table out.
    """

    start: Array
    stop: Array
    tabulated: Array
    table: Table | None

    @classmethod
    def empty(cls, problem: Problem) -> "Cumulants":
        """No rows."""
        sectors, table = problem.factors.sector_count, None
        if sectors is not None and problem.loans.response.sector is not None:
            table = Table.empty(sectors)
        return cls(jnp.array(0), jnp.array(0), jnp.array(False), table)

    @classmethod
    def of(
        cls,
        problem: Problem,
        start: Array,
        stop: Array,
        reuse: "tuple[Array, Cumulants] | None" = None,
    ) -> "Cumulants":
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
        plan = plan._replace(tabulated=~steep.any() & (stop - start > 8 * table.values.shape[1]))
        return plan._replace(table=table.refilled(loans, plan._span(loans, plan.tabulated), holds))

    @property
    def values(self) -> Array | None:
        """The table's."""
        return None if self.table is None else self.table.values

    def at(self, problem: Problem, economy: Economy, draws: int) -> Array:
        """Orders by draws."""
        total = (
            jnp.zeros((ORDER, draws)) if self.values is None else interpolate(self.values, economy)
        )
        span = self._span(problem.loans, ~self.tabulated)
        return sum_blocks(self._term, span, problem.loans, economy, total)

    def pull(
        self, problem: Problem, economy: Economy, cotangent: Array, totals: "Pulled", view: Any
    ) -> "Pulled":
        """Add the adjoint of `at` to `totals`. `view` cuts off derivatives that nobody wants."""
        by_loans, by_economy = pull_blocks(
            lambda index, block, economy: self._term(index, *view(block, economy)),
            self._span(problem.loans, ~self.tabulated),
            problem.loans,
            economy,
            cotangent,
            (totals.loans, totals.economy),
        )
        if self.values is None:
            return Pulled(by_loans, by_economy, None)

        def read(values: Array, economy: Economy) -> Array:
            return interpolate(values, view(problem.loans, economy)[1])

        by_table, through_table = jax.vjp(read, self.values, economy)[1](cotangent)
        return Pulled(by_loans, add(by_economy, through_table), totals.table + by_table)

    def pull_table(self, loans: Loans, by_table: Array, view: Any, totals: Any) -> Any:
        """See `sector_table.pull_table`."""
        return pull_table(loans, self._span(loans, self.tabulated), by_table, view, totals)

    def _span(self, loans: Loans, used: Array) -> Span:
        length, machine = len(loans.loss), loans.machine
        size = (
            machine.cells // BATCH if machine.wide else BLOCK * (4 if length > GROUPED_FROM else 1)
        )
        # The largest power of two that divides the length leaves two blocks at least.
        size = max(min(size, machine.cells // BATCH, (length & -length) // 2), BLOCK)
        return Span(self.start, jnp.where(used, self.stop, 0), size)

    def _term(self, index: Array, block: Loans, economy: Economy) -> Array:
        orders = block.given(economy, narrow=True).cumulants(ORDER)
        weights = powers(
            jnp.where((index >= self.start) & (index < self.stop), block.number, 0.0), block
        )
        return jnp.stack(
            [block.machine.dot(w, k) for w, k in zip(weights[1:], orders, strict=True)]
        )


class Pulled(NamedTuple):
    """Running derivatives in the rows, in one batch of factor states, and in the table."""

    loans: Loans
    economy: Economy
    table: Any
