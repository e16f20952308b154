"""The exact rows' part of the transform on a GPU: a block of them side by side, as one array."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.losses.base import Economy, Noise, Pair
from jaxcredit.methods.auto.groups import outside_groups
from jaxcredit.methods.auto.layout import Layout
from jaxcredit.models.loans import Loans
from jaxcredit.numerics.blocks import Span, block_of, pull_blocks


def multiply(
    loans: Loans, rows: Any, economy: Economy, s: Array, seed: Array, carry: Pair
) -> tuple[Array, Array]:
    """The transform (frequencies by draws) and the mean, with the first `rows` put in."""
    span = _span(loans, rows)

    def one(row: Loans, position: Array) -> tuple[Pair, Array]:
        noise = Noise(seed, position, loans.counts is not None)
        changes, mean = row.given(economy).transforms(row.loss, s, noise)
        return changes[0], mean[0]

    def times_block(offset: Array, carry: Pair) -> Pair:
        index, block = offset + np.arange(span.size), block_of(loans, offset, span.size)
        block = outside_groups(block)
        (real, imag), means = jax.vmap(one)(_singly(block), index)
        number = jnp.where(index < rows, block.number, 0.0)
        if loans.counts is None:
            used = number[:, None, None]
            product = jnp.prod(lax.complex(1 + used * real, used * imag), axis=0)
        else:
            # log(1 + z), without losing the digits of a small z to a large power.
            square = jnp.maximum(real * (2 + real) + imag**2, -1 + 1e-16)
            logs = jnp.log1p(square) / 2, jnp.arctan2(imag, 1 + real)
            product = jnp.exp(lax.complex(*(jnp.tensordot(number, x, 1) for x in logs)))
        return carry[0] * product, carry[1] + (number * block.loss) @ means

    return span.fold(times_block, carry)


def pull(
    loans: Loans,
    rows: Any,
    economy: Economy,
    s: Array,
    seed: Array,
    by: Pair,
    totals: Any,
    view: Any,
) -> Any:
    """Add their part of `Transform.pull_band` to the derivatives in the rows and the economy."""

    def term(index: Array, block: Loans, economy: Economy) -> Array:
        block, economy = view(outside_groups(block), economy)

        def one(row: Loans, position: Array) -> Array:
            noise = Noise(seed, position, loans.counts is not None)
            return row.given(economy).transform_terms(row.loss, s, noise, *by)[0]

        return jnp.where(index < rows, block.number, 0.0) @ jax.vmap(one)(_singly(block), index)

    return pull_blocks(term, _span(loans, rows), loans, economy, 1.0, totals)


def _span(loans: Loans, rows: Any) -> Span:
    """A book that is one block needs no loop."""
    size = Layout.of(loans).exact_rows
    return Span(0, size if size == len(loans.loss) else rows, size)


def _singly(block: Loans) -> Loans:
    """A stack of books of one row."""
    return jax.tree.map(lambda x: x[:, None], block)
