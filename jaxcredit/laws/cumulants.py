"""The first six conditional cumulants of a range of rows, summed directly or read from a table.

Where each row follows one sector, a sector's cumulants are smooth functions of one number. Once
they are tabulated, the cost of a factor draw no longer depends on the number of rows.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.models.base import Economy, Loans, Problem
from jaxcredit.models.severity import Given
from jaxcredit.numerics.blocks import Span, block_of, choose, pull_blocks, sum_blocks, zeros_like

ORDER = 6
BLOCK = 64
_GRID = np.linspace(-9.0, 9.0, 64)
_STEP = _GRID[1] - _GRID[0]
_STENCIL = 6
# Up to this steepness (rho of 0.6) interpolation errs by less than 1e-4 of a conditional PD
# above 0.1%.
_STEEPEST = 1.25
# A bound on what that does to a sum over the factors, relative to it.
TABLE_ERROR = 1e-5


class Cumulants(NamedTuple):
    """Rows `start` to `stop` of some loans, whose length is a multiple of `BLOCK`.

    Attributes:
        tabulated: Whether `table` serves. Loops over the unused route have no steps.
        table: Sectors by grid points by orders; None where the book's form rules a table out.
    """

    start: Array
    stop: Array
    tabulated: Array
    table: Array | None

    @classmethod
    def empty(cls, problem: Problem) -> "Cumulants":
        """No rows."""
        sectors, table = problem.factors.sector_count, None
        if sectors is not None and problem.loans.obligors.sector is not None:
            table = jnp.zeros((sectors, len(_GRID), ORDER))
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
        if (zeros := plan.table) is None:
            return plan
        index = jnp.arange(len(loans.loss))
        steep = (index >= start) & (index < stop) & (loans.obligors.steepness > _STEEPEST)
        if (law := loans.severity) is not None:
            steep |= jnp.maximum(jnp.abs(law.slope), jnp.abs(law.drift)) > _STEEPEST
        plan = plan._replace(tabulated=~steep.any() & (stop - start > 8 * len(zeros)))
        holds, earlier = reuse or (jnp.array(False), plan)

        def fill(offset: Array, table: Array) -> Array:
            return table + plan._table_term(
                offset + np.arange(BLOCK), block_of(loans, offset, BLOCK)
            )

        table = choose(holds, earlier.table, zeros)
        return plan._replace(table=plan._span(plan.tabulated & ~holds).fold(fill, table))

    def at(self, problem: Problem, economy: Economy, draws: int) -> Array:
        """Orders by draws."""
        total = jnp.zeros((ORDER, draws))
        if self.table is not None:
            total = _interpolate(self.table, economy)
        return sum_blocks(self._term, self._span(~self.tabulated), problem.loans, economy, total)

    def pull(
        self, problem: Problem, economy: Economy, cotangent: Array, totals: "Pulled", view: Any
    ) -> "Pulled":
        """Add the adjoint of `at` to `totals`. `view` cuts off derivatives that nobody wants."""
        by_loans, by_economy = pull_blocks(
            lambda index, block, economy: self._term(index, *view(block, economy)),
            self._span(~self.tabulated),
            problem.loans,
            economy,
            cotangent,
            (totals.loans, totals.economy),
        )
        if self.table is None:
            return Pulled(by_loans, by_economy, None)

        def read(table: Array, economy: Economy) -> Array:
            return _interpolate(table, view(problem.loans, economy)[1])

        by_table, through_table = jax.vjp(read, self.table, economy)[1](cotangent)
        by_economy = jax.tree.map(jnp.add, by_economy, through_table)
        return Pulled(by_loans, by_economy, totals.table + by_table)

    def pull_table(self, loans: Loans, by_table: Array, view: Any) -> tuple[Loans, Array]:
        """Carry replicates of a derivative in the table back to the rows.

        Returns the derivative of their mean, and each one's deviation from it in `loss`. The
        deviations only size an error bar, so they follow the first cumulant alone.
        """
        mean = by_table.mean(0)
        deviation = (by_table - mean[None])[..., 0].transpose(1, 0, 2)

        def term(index: Array, rows: tuple[Loans, Array], _: None) -> Array:
            block, probe = view(rows[0], None)[0], rows[1]
            sector = block.obligors.sector
            fixed = jax.lax.stop_gradient(block)
            p = self._weights(index, fixed)[0][:, None] * _on_grid(fixed).cumulants(1)[0]
            spread = jnp.einsum("irg,ig->ir", deviation[sector], p)
            return jnp.sum(mean * self._table_term(index, block)) + jnp.sum(probe * spread)

        rows = loans, jnp.zeros((len(loans.loss), len(by_table)))
        span = self._span(self.tabulated)
        by_loans, spread = pull_blocks(term, span, rows, None, 1.0, (zeros_like(rows), None))[0]
        return by_loans, spread.T

    def _span(self, used: Array) -> Span:
        return Span(self.start, jnp.where(used, self.stop, 0), BLOCK)

    def _weights(self, index: Array, block: Loans) -> list[Array]:
        """count · loss^j for j from 0 to `ORDER`, and zero outside the range."""
        powers = [jnp.where((index >= self.start) & (index < self.stop), block.number, 0.0)]
        for _ in range(ORDER):
            powers.append(powers[-1] * block.loss)
        return powers

    def _term(self, index: Array, block: Loans, economy: Economy) -> Array:
        orders = block.given(economy).cumulants(ORDER)
        weights = self._weights(index, block)[1:]
        return jnp.stack([w @ k for w, k in zip(weights, orders, strict=True)])

    def _table_term(self, index: Array, block: Loans) -> Array:
        assert self.table is not None and block.obligors.sector is not None
        member = np.arange(len(self.table))[:, None] == block.obligors.sector[None]
        orders = _on_grid(block).cumulants(ORDER)
        weights = (jnp.where(member, w[None], 0.0) for w in self._weights(index, block)[1:])
        return jnp.stack([w @ k for w, k in zip(weights, orders, strict=True)], axis=-1)


class Pulled(NamedTuple):
    """Running derivatives in the rows, in one batch of factor states, and in the table."""

    loans: Loans
    economy: Economy
    table: Any


def _on_grid(block: Loans) -> Given:
    obligors: Any = block.obligors
    law = block.severity
    fraction = None if law is None else law.at(law.direction * _GRID[None])
    return Given(obligors.probability_at(_GRID), fraction)


def _interpolate(table: Array, economy: Economy) -> Array:
    """Lagrange interpolation in each sector's table, summed over the sectors."""
    place = (jnp.clip(economy.factors, _GRID[0], _GRID[-1]) - _GRID[0]) / _STEP
    first = jnp.clip(place.astype(jnp.int32) - (_STENCIL // 2 - 1), 0, len(_GRID) - _STENCIL)
    t = place - first.astype(float)
    sector = jnp.arange(len(table))[:, None]
    total = jnp.zeros((*t.shape, ORDER))
    for i in range(_STENCIL):
        others = [j for j in range(_STENCIL) if j != i]
        basis = math.prod(t - j for j in others) / math.prod(i - j for j in others)
        total += jnp.asarray(basis)[..., None] * table[sector, first + i]
    return jnp.tensordot(jnp.ones(len(table)), total, 1).T
