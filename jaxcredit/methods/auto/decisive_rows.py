"""Rows whose every loss lies far beyond the threshold, so that only their first default matters.

If none of them defaults with the probability Q, they enter the transform together, by the factor

    Q + (1 - Q) exp(-s · LOSS_CAP).

So their cost does not grow with the frequencies. At a threshold near 0, all rows are of this kind.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.methods.auto.derivatives import Derivatives, View
from jaxcredit.methods.auto.exact_rows import Band, Product
from jaxcredit.methods.auto.layout import BLOCK, SHORT_BOOK, Layout
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import Economy, Pair
from jaxcredit.models.losses.random_lgd import LOSS_CAP
from jaxcredit.numerics.blocks import Span, pull_blocks, sum_blocks


def count(loans: Loans, exact: Array) -> Array | None:
    """How many of the first `exact` rows are decisive, in whole blocks. Losses are in thresholds.

    None where they cannot save as much as it takes to compile them.
    """
    if len(loans.loss) <= SHORT_BOOK or not loans.marginal.all_or_nothing or loans.groups:
        return None
    place = jnp.arange(len(loans.loss))
    first_other = jnp.min(jnp.where(loans.loss < LOSS_CAP, place, len(place)))
    return jnp.minimum(first_other, exact) // BLOCK * BLOCK


def multiply(loans: Loans, rows: Array, band: Band, product: Product) -> Product:
    """The product, with the first `rows` put in."""

    def with_them() -> Product:
        spared, mean = _sums(loans, rows, band.economy)
        return Product(product.transform * _factor(spared, band.s), product.mean + mean)

    return lax.cond(rows > 0, with_them, lambda: product)


def pull(
    loans: Loans, rows: Array, band: Band, by: Pair, totals: Derivatives, view: View
) -> Derivatives:
    """Add their part of `Transform.pull_band` to the derivatives in the rows and the economy."""
    economy, s = band.economy, band.s

    def with_them() -> Derivatives:
        spared = _sums(loans, rows, economy)[0]
        slope = (1 - jnp.exp(-LOSS_CAP * s))[:, None] / _factor(spared, s)
        cotangent = jnp.stack([spared * jnp.sum(by[0] * slope, axis=0).real, by[1]])

        def term(index: Array, block: Loans, economy: Economy) -> Array:
            return _term(index < rows, *view(block, economy))

        return pull_blocks(
            term, Span(0, rows, Layout.of(loans).rows), loans, economy, cotangent, totals
        )

    return lax.cond(rows > 0, with_them, lambda: totals)


def _sums(loans: Loans, rows: Array, economy: Economy) -> tuple[Array, Array]:
    """Q, and the rows' mean loss."""
    span, start = Span(0, rows, Layout.of(loans).rows), jnp.zeros((2, economy.factors.shape[1]))
    log, mean = sum_blocks(lambda i, *x: _term(i < rows, *x), span, loans, economy, start)
    return jnp.exp(log), mean


def _term(counts: Array, block: Loans, economy: Economy) -> Array:
    p, number = block.given(economy).p, jnp.where(counts, block.number, 0.0)
    return jnp.stack([number @ jnp.log1p(-jnp.minimum(p, 1 - 1e-16)), (number * block.loss) @ p])


def _factor(spared: Array, s: Array) -> Array:
    spared = spared.astype(complex)[None]
    return spared + (1 - spared) * jnp.exp(-LOSS_CAP * s)[:, None]
