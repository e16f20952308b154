"""The rows that enter the transform by their own factors, E[exp(-s · loss · Y)]^count.

Single obligors are taken a few at a time, with their product unrolled so that it stays in
registers. A pool's factor is raised to its count by squaring. On a GPU several such steps run side
by side, in `Layout.lanes`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.methods.auto.derivatives import Derivatives, View
from jaxcredit.methods.auto.layout import Layout
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import Economy, Noise, Pair
from jaxcredit.numerics.blocks import Count, Span, block_of, pull_blocks
from jaxcredit.numerics.special import times_power


class Band(NamedTuple):
    """Where a transform is wanted: N states, BAND frequencies s, and the seeds of its `Noise`."""

    economy: Economy
    s: Array
    seeds: Array

    def noise(self, loans: Loans, position: Array) -> Noise:
        return Noise(self.seeds, position, loans.counts is not None)


class Product(NamedTuple):
    """The transform of some rows' loss [BAND, N], and that loss's mean [N]."""

    transform: Array
    mean: Array

    def times_each(
        self, step: Callable[[Array, "Product"], "Product"], span: Span, lanes: int
    ) -> "Product":
        """`span.fold(step, self)`, in so many lanes. A step past the span must change nothing."""
        if lanes == 1:
            return span.fold(step, self)

        def wide_step(offset: Array, each: Product) -> Product:
            return jax.vmap(step)(offset + span.size * np.arange(lanes), each)

        ones = jnp.ones((lanes, *self.transform.shape), complex)
        start = Product(ones, jnp.zeros((lanes, len(self.mean))))
        each = span._replace(size=span.size * lanes).fold(wide_step, start)
        return Product(self.transform * each.transform.prod(0), self.mean + each.mean.sum(0))


class ExactRows(NamedTuple):
    """Rows `start` to `stop`, but for those in groups.

    Attributes:
        pools: In a book with counts, the positions of the rows that are raised to their count, in
            order and padded past the end.
    """

    start: Count
    stop: Count
    pools: Array | None

    @classmethod
    def of(cls, loans: Loans, start: Count, stop: Count) -> "ExactRows":
        if (count := loans.counts) is None:
            return cls(start, stop, None)
        is_pool = (count != 1) | (loans.marginal.rows_at_once == 1)
        is_pool &= np.arange(len(count)) >= start
        return cls(start, stop, jnp.nonzero(is_pool, size=len(count), fill_value=len(count))[0])

    def multiply(self, loans: Loans, band: Band, product: Product) -> Product:
        """The product, with these rows put in."""
        at_once, pools = loans.marginal.rows_at_once, self.pools
        lanes = Layout.of(loans).lanes

        def factors(rows: Loans, loss: Array, position: Array) -> tuple[list[Array], Array]:
            given = rows.given(band.economy)
            changes, means = given.transforms(loss, band.s, band.noise(loans, position))
            return [lax.complex(1 + real, imag) for real, imag in changes], means

        def times_block(offset: Array, product: Product) -> Product:
            block = block_of(loans, offset, at_once)
            is_single = self._holds(block, offset + np.arange(at_once)) & (block.number == 1)
            loss = jnp.where(is_single, block.loss, 0.0)
            terms, means = factors(block, loss, offset)
            return Product(math.prod(terms, start=product.transform), product.mean + loss @ means)

        def times_pool(i: Array, product: Product) -> Product:
            assert pools is not None
            pool = block_of(loans, pools[i], 1)
            (factor,), means = factors(pool, pool.loss, pools[i])
            count = jnp.where(pools[i] < self.stop, pool.number, 0.0)
            transform = times_power(product.transform, factor, count[0].astype(int))
            return Product(transform, product.mean + (count * pool.loss) @ means)

        if pools is None or at_once > 1:
            product = product.times_each(times_block, Span(self.start, self.stop, at_once), lanes)
        if pools is None:
            return product
        return product.times_each(times_pool, Span(0, jnp.sum(pools < self.stop), 1), lanes)

    def pull(
        self, loans: Loans, band: Band, by: Pair, totals: Derivatives, view: View
    ) -> Derivatives:
        """Add their part of `Transform.pull_band` to the derivatives in rows and economy."""
        at_once, lanes = loans.marginal.rows_at_once, Layout.of(loans).lanes

        def term(index: Array, block: Loans, economy: Economy) -> Array:
            block, economy = view(block, economy)

            def lane(rows: Loans, position: Array) -> Array:
                noise = band.noise(loans, position)
                return rows.given(economy).transform_terms(rows.loss, band.s, noise, *by)

            number = jnp.where(self._holds(block, index), block.number, 0.0)
            if lanes == 1:
                return number @ lane(block, index[0])
            each = jax.tree.map(lambda x: x.reshape(lanes, at_once, *x.shape[1:]), block)
            return number @ jax.vmap(lane)(each, index[::at_once]).ravel()

        span = Span(self.start, self.stop, at_once * lanes)
        return pull_blocks(term, span, loans, band.economy, 1.0, totals)

    def _holds(self, block: Loans, index: Array) -> Array:
        inside = (index >= self.start) & (index < self.stop)
        return inside if block.groups is None else inside & ~block.groups.is_member
