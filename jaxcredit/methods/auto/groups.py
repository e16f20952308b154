"""The groups' part of the transform: see `losses/contagion.py`.

They are the first rows of the sorted book, each with its parent last. With A and B the products of
a group's factors if its parent survives and if it defaults, the group's is (1 - P) A + P B.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.losses.base import Economy, Noise, Pair
from jaxcredit.losses.contagion import ALONE, PARENT
from jaxcredit.models.loans import Loans
from jaxcredit.numerics.blocks import Span, block_of, pull_blocks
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

    def multiply(self, loans: Loans, economy: Economy, s: Array, seed: Array, carry: Pair) -> Pair:
        """The transform (frequencies by draws) and the mean, with the groups put in."""

        def times_group(group: Array, carry: Pair) -> Pair:
            p, (a, b), means = self._products(loans, group, economy, s, seed)
            return carry[0] * (a + p[None] * (b - a)), carry[1] + means[0] + p * (
                means[1] - means[0]
            )

        return lax.fori_loop(0, self.groups, times_group, carry)

    def pull(
        self,
        loans: Loans,
        economy: Economy,
        s: Array,
        seed: Array,
        by: Pair,
        totals: Any,
        view: Any,
    ) -> Any:
        """Add their part of `Transform.pull_band` to the derivatives in rows and economy."""

        def pull_group(group: Array, totals: Any) -> Any:
            p, (a, b), means = self._products(loans, group, economy, s, seed)
            whole = a + p[None] * (b - a)
            by_whole = by[0] * whole.conj() / (whole.real**2 + whole.imag**2 + 1e-300)
            by_p = jnp.sum((by_whole * (b - a)).real, axis=0) + by[1] * (means[1] - means[0])
            by_fate = [(by_whole * x * q[None], by[1] * q) for x, q in ((a, 1 - p), (b, p))]

            def term(index: Array, row: Loans, economy: Economy) -> Array:
                row, economy = view(row, economy)
                assert row.groups is not None
                given, noise = row.given(economy), Noise(seed, index[0], loans.counts is not None)
                pairs = zip(row.groups.by_fate(given), by_fate, strict=True)
                terms = sum(law.transform_terms(row.loss, s, noise, *own) for law, own in pairs)
                return row.number @ (terms + jnp.where(row.groups.is_parent, given.p, 0.0) @ by_p)

            return pull_blocks(term, self._span(group), loans, economy, 1.0, totals)

        return lax.fori_loop(0, self.groups, pull_group, totals)

    def _span(self, group: Array) -> Span:
        return Span(self.edges[group], self.edges[group + 1], 1)

    def _products(
        self, loans: Loans, group: Array, economy: Economy, s: Array, seed: Array
    ) -> tuple[Array, list[Array], list[Array]]:
        """P; A and B; and the group's mean loss in the two cases."""

        def times_row(position: Array, carry: Any) -> Any:
            row = block_of(loans, position, 1)
            assert row.groups is not None
            given, noise = row.given(economy), Noise(seed, position, loans.counts is not None)
            products, means = [], []
            for law, product, mean in zip(row.groups.by_fate(given), *carry[1:], strict=True):
                ((real, imag),), own = law.transforms(row.loss, s, noise)
                factor = lax.complex(1 + real, imag)
                if row.counts is None:
                    products.append(product * factor)
                else:
                    products.append(times_power(product, factor, row.counts[0].astype(int)))
                means.append(mean + (row.number * row.loss) @ own)
            return given.p[0], products, means

        zeros = jnp.zeros(economy.factors.shape[1])
        ones = jnp.ones((len(s), len(zeros)), complex)
        return self._span(group).fold(times_row, (zeros, [ones, ones], [zeros, zeros]))


def outside_groups(block: Loans) -> Loans:
    """The rows, with no loss in those that `GroupRows` takes."""
    if block.groups is None:
        return block
    return block._replace(loss=jnp.where(block.groups.role == ALONE, block.loss, 0.0))


def in_group_order(loans: Loans, exact: Any) -> Array:
    """Whether the rows are as `sort_book` would put them, and all groups among the exact ones."""
    assert loans.groups is not None
    (role, head, _), place = loans.groups, np.arange(len(loans.loss))
    onward = lax.cummin(jnp.where(role == PARENT, place, len(place)), reverse=True)
    rows = jnp.sum(role != ALONE)
    return jnp.all((role == ALONE) | (head == onward) & (place < rows)) & (rows <= exact)
