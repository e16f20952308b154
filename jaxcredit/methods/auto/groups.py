"""The groups' part of the transform: see `models/links/groups.py`.

They are the first rows of the sorted book. For each joint fate s of a group's names, the product
of its rows' factors is built up side by side.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.methods.auto.derivatives import Derivatives, View
from jaxcredit.methods.auto.exact_rows import Band, Product
from jaxcredit.methods.auto.layout import Layout
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import ConditionalLoss, Economy, Pair
from jaxcredit.numerics.blocks import Count, Span, block_of, pull_blocks
from jaxcredit.numerics.special import times_power


class GroupRows(NamedTuple):
    """The number of groups and of their rows, and each group's first row and the row past it."""

    groups: Array
    rows: Array
    edges: Array

    @classmethod
    def of(cls, loans: Loans) -> "GroupRows | None":
        if (groups := loans.groups) is None:
            return None
        is_last = groups.is_member & (jnp.diff(groups.group, append=0) != 0)
        ends = jnp.nonzero(is_last, size=len(is_last) // 2)[0] + 1
        return cls(is_last.sum(), groups.is_member.sum(), jnp.append(0, ends))

    def multiply(self, loans: Loans, band: Band, product: Product) -> Product:
        """The product, with the groups put in."""
        assert loans.groups is not None

        def times_group(group: Array, product: Product) -> Product:
            whole = _mixed(*self._products(loans, group, band))
            return Product(product.transform * whole.transform, product.mean + whole.mean)

        lanes = max(Layout.of(loans).lanes * loans.marginal.rows_at_once // loans.groups.size, 1)
        lanes = min(lanes, Layout.of(loans).lanes)
        return product.times_each(times_group, Span(0, self.groups, 1), lanes)

    def pull(
        self, loans: Loans, band: Band, by: Pair, totals: Derivatives, view: View
    ) -> Derivatives:
        """Add their part of `Transform.pull_band` to the derivatives in rows and economy."""

        def pull_group(group: Array, totals: Derivatives) -> Derivatives:
            weights, each = self._products(loans, group, band)
            whole, mean = _mixed(weights, each)
            by_whole = by[0] * whole.conj() / (whole.real**2 + whole.imag**2 + 1e-300)
            by_log = by_whole[None] * each.transform * weights[:, None].astype(complex)
            by_log_weight = by_log.real.sum(axis=1) - weights * by[0].real.sum(axis=0)[None]
            by_log_weight += weights * by[1][None] * (each.mean - mean[None])

            def term(index: Array, row: Loans, economy: Economy) -> Array:
                (row, economy), noise = view(row, economy), band.noise(loans, index[0])
                assert row.groups is not None

                def terms(law: ConditionalLoss, *by_state: Array) -> Array:
                    return row.number @ law.transform_terms(row.loss, band.s, noise, *by_state)

                by_state = by_log, weights * by[1][None]
                chances, each = row.groups.over_states(row, economy, terms, *by_state)
                return each.sum() + jnp.sum(by_log_weight * jnp.log(chances[:, 0]))

            return pull_blocks(term, self._span(group), loans, band.economy, 1.0, totals)

        return lax.fori_loop(0, self.groups, pull_group, totals)

    def log_growth(self, loans: Loans, economy: Economy, tilts: np.ndarray) -> Array:
        """No less than log E[exp(tL)] of all groups' loss, tilts by draws."""
        start = jnp.ones((len(tilts), economy.factors.shape[1]))

        def times_row(row: Loans, _: Array, law: ConditionalLoss, product: Array) -> Array:
            factor = 1 + jnp.maximum(law.growth_bound(row.loss[:, None] * tilts[None])[0], -1)
            return product * (factor if row.counts is None else factor ** row.counts[0])

        def add_group(group: Array, total: Array) -> Array:
            weights, products = self._fold(loans, group, economy, times_row, start)
            return total + jnp.log(jnp.sum(weights[:, None] * products, axis=0))

        logs = lax.fori_loop(0, self.groups, add_group, 0 * start)
        return jnp.where(jnp.isfinite(logs), logs, jnp.inf)

    def _span(self, group: Array) -> Span:
        return Span(self.edges[group], jnp.where(group < self.groups, self.edges[group + 1], 0), 1)

    def _products(self, loans: Loans, group: Array, band: Band) -> tuple[Array, Product]:
        """w(s) [S, N], and the group's `Product` given each s."""

        def times_row(row: Loans, place: Array, law: ConditionalLoss, product: Product) -> Product:
            ((real, imag),), mean = law.transforms(row.loss, band.s, band.noise(loans, place))
            factor, mean = (
                lax.complex(1 + real, imag),
                product.mean + (row.number * row.loss) @ mean,
            )
            if row.counts is None:
                return Product(product.transform * factor, mean)
            return Product(times_power(product.transform, factor, row.counts[0].astype(int)), mean)

        zeros = jnp.zeros(band.economy.factors.shape[1])
        start = Product(jnp.ones((len(band.s), len(zeros)), complex), zeros)
        return self._fold(loans, group, band.economy, times_row, start)

    def _fold(
        self, loans: Loans, group: Array, economy: Economy, step: Callable[..., Any], start: Any
    ) -> tuple[Array, Any]:
        """w(s); and for each s, what `step(row, position, law, carry)` makes of the group."""
        groups: Any = loans.groups

        def visit(position: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            row: Any = block_of(loans, position, 1)
            own = functools.partial(step, row, position)
            chances, each = row.groups.over_states(row, economy, own, carry[1])
            return carry[0] * chances[:, 0], each

        first = jax.tree.map(lambda x: jnp.broadcast_to(x, (groups.size, *x.shape)), start)
        ones = jnp.ones((groups.size, economy.factors.shape[1]))
        weights, each = self._span(group).fold(visit, (ones, first))
        return weights / weights.sum(axis=0, keepdims=True), each


def _mixed(weights: Array, each: Product) -> Product:
    terms = jnp.unstack(weights[:, None].astype(complex) * each.transform)
    return Product(sum(terms[1:], terms[0]), jnp.sum(weights * each.mean, axis=0))


def in_group_order(loans: Loans, exact: Count) -> Array:
    """Whether the rows are as `sort_book` would put them, and all groups among the exact ones."""
    assert loans.groups is not None
    rank = jnp.where(loans.groups.is_member, loans.groups.group, len(loans.loss) + 1)
    return jnp.all(jnp.diff(rank) >= 0) & (loans.groups.is_member.sum() <= exact)
