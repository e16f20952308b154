"""The groups' part of the transform: see `losses/contagion.py`.

They are the first rows of the sorted book, each with its parent last. With A and B the products of
a group's factors if its parent survives and if it defaults, the group's is (1 - P) A + P B.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.methods.auto.derivatives import Derivatives, View
from jaxcredit.methods.auto.exact_rows import Band, Product
from jaxcredit.methods.auto.layout import Layout
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import Economy, Pair
from jaxcredit.models.losses.contagion import ALONE, PARENT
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
        parents = jnp.nonzero(groups.role == PARENT, size=len(groups.role) // 2)[0]
        counts = jnp.sum(groups.role == PARENT), jnp.sum(groups.role != ALONE)
        return cls(*counts, jnp.append(0, parents + 1))

    def multiply(self, loans: Loans, band: Band, product: Product) -> Product:
        """The product, with the groups put in."""

        def times_group(group: Array, product: Product) -> Product:
            p, (a, b), means = self._products(loans, group, band)
            mean = means[0] + p * (means[1] - means[0])
            return Product(product.transform * (a + p[None] * (b - a)), product.mean + mean)

        return product.times_each(times_group, Span(0, self.groups, 1), Layout.of(loans).lanes)

    def pull(
        self, loans: Loans, band: Band, by: Pair, totals: Derivatives, view: View
    ) -> Derivatives:
        """Add their part of `Transform.pull_band` to the derivatives in rows and economy."""

        def pull_group(group: Array, totals: Derivatives) -> Derivatives:
            p, (a, b), means = self._products(loans, group, band)
            whole = a + p[None] * (b - a)
            by_whole = by[0] * whole.conj() / (whole.real**2 + whole.imag**2 + 1e-300)
            by_p = jnp.sum((by_whole * (b - a)).real, axis=0) + by[1] * (means[1] - means[0])
            by_fate = [(by_whole * x * q[None], by[1] * q) for x, q in ((a, 1 - p), (b, p))]

            def term(index: Array, row: Loans, economy: Economy) -> Array:
                row, economy = view(row, economy)
                assert row.groups is not None
                given, noise = row.given(economy), band.noise(loans, index[0])
                pairs = zip(row.groups.by_fate(given), by_fate, strict=True)
                terms = sum(
                    law.transform_terms(row.loss, band.s, noise, *own) for law, own in pairs
                )
                return row.number @ (terms + jnp.where(row.groups.is_parent, given.p, 0.0) @ by_p)

            return pull_blocks(term, self._span(group), loans, band.economy, 1.0, totals)

        return lax.fori_loop(0, self.groups, pull_group, totals)

    def _span(self, group: Array) -> Span:
        return Span(self.edges[group], jnp.where(group < self.groups, self.edges[group + 1], 0), 1)

    def _products(
        self, loans: Loans, group: Array, band: Band
    ) -> tuple[Array, list[Array], list[Array]]:
        """P; A and B; and the group's mean loss in the two cases."""

        def times_row(position: Array, carry: Any) -> Any:
            row = block_of(loans, position, 1)
            assert row.groups is not None
            given, noise = row.given(band.economy), band.noise(loans, position)
            products, means = [], []
            for law, product, mean in zip(row.groups.by_fate(given), *carry[1:], strict=True):
                ((real, imag),), own = law.transforms(row.loss, band.s, noise)
                factor = lax.complex(1 + real, imag)
                if row.counts is None:
                    products.append(product * factor)
                else:
                    products.append(times_power(product, factor, row.counts[0].astype(int)))
                means.append(mean + (row.number * row.loss) @ own)
            return given.p[0], products, means

        zeros = jnp.zeros(band.economy.factors.shape[1])
        ones = jnp.ones((len(band.s), len(zeros)), complex)
        return self._span(group).fold(times_row, (zeros, [ones, ones], [zeros, zeros]))


def in_group_order(loans: Loans, exact: Count) -> Array:
    """Whether the rows are as `sort_book` would put them, and all groups among the exact ones."""
    assert loans.groups is not None
    (role, head, _), place = loans.groups, np.arange(len(loans.loss))
    onward = lax.cummin(jnp.where(role == PARENT, place, len(place)), reverse=True)
    rows = jnp.sum(role != ALONE)
    return jnp.all((role == ALONE) | (head == onward) & (place < rows)) & (rows <= exact)
