"""The conditional Laplace transform E[exp(-sL) | factors] at s = DAMPING + iπk, and its adjoint.

Rows come sorted by loss, largest first, and losses are in units of the threshold of interest. A
row with |s| · loss above 3 at the highest frequency enters by its exact factor. The rest enter by
six cumulants, whose series cannot grow below that bound.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.losses.sampled_transform import row_terms
from jaxcredit.methods.auto.cumulants import Cumulants, Pulled
from jaxcredit.methods.auto.sector_table import ORDER
from jaxcredit.models.base import Economy, Loans, Problem
from jaxcredit.numerics.blocks import Span, block_of, pull_blocks, take

# Inversion wraps the tail beyond three units back onto the threshold, damped by exp(-2 DAMPING).
DAMPING = 6.0
# Frequencies and exact rows are taken this many at a time.
BAND = 48
_ROWS = 16
_SERIES_BOUND = 3.0


def frequencies(k: Array | np.ndarray) -> Array:
    """The arguments s of the transform."""
    return lax.complex(jnp.full(k.shape, DAMPING), math.pi * jnp.asarray(k, dtype=float))


class Transform(NamedTuple):
    """A book, split for one range of frequencies.

    Attributes:
        pools: The positions of rows whose count is not 1, in order, padded past the end.
    """

    problem: Problem
    rest: Cumulants
    pools: Array | None

    @staticmethod
    def exact_rows(loss: Array, rows: Array, size: Array) -> Array:
        """How many of the sorted rows are too large for cumulants, up to frequency `size`."""
        place = jnp.arange(1, len(loss) + 1)
        large = jnp.max(jnp.where(loss * (math.pi * size) > _SERIES_BOUND, place, 0))
        return jnp.minimum(-(-large // _ROWS) * _ROWS, rows)

    @classmethod
    def of(cls, problem: Problem, rest: Cumulants) -> "Transform":
        """The transform in which every row before `rest` is exact."""
        if (count := problem.loans.counts) is None:
            return cls(problem, rest, None)
        return cls(
            problem, rest, jnp.nonzero(count != 1, size=len(count), fill_value=len(count))[0]
        )

    @property
    def exact(self) -> Array:
        """The number of rows that enter exactly."""
        return self.rest.start

    def band(
        self, economy: Economy, cumulants: Array, s: Array, seed: Array
    ) -> tuple[Array, Array]:
        """The transform (frequencies by draws) and the mean, given the rest's cumulants.

        `seed` is for random losses: see `sampled_transform`.
        """
        loans = self.problem.loans
        series = _series(s)
        transform = lax.cond(
            self.rest.stop > self.rest.start,
            lambda: jnp.exp(lax.complex(series.real @ cumulants, series.imag @ cumulants)),
            lambda: jnp.ones((len(s), cumulants.shape[1]), complex),
        )

        if loans.severity is not None:

            def times_row(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                row = block_of(loans, i, 1)
                real, imag, mean = row_terms(row, economy, seed, i, s)
                factor, count = lax.complex(1 + real, imag), row.number[0]
                if row.counts is None:
                    return carry[0] * factor, carry[1] + mean
                return _times_power(carry[0], factor, count.astype(int)), carry[1] + count * mean

            return lax.fori_loop(0, self.exact, times_row, (transform, cumulants[0]))

        def times_rows(offset: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            transform, mean = carry
            block = block_of(loans, offset, _ROWS)
            p = block.given(economy).p
            mean += (block.number * block.loss) @ p
            jump = _jump(jnp.where(block.number == 1, block.loss, 0.0), s)
            # Unrolled, the product stays in registers.
            for i in range(_ROWS):
                transform *= _factor(p[i], jump[i])
            return transform, mean

        transform, mean = Span(0, self.exact, _ROWS).fold(times_rows, (transform, cumulants[0]))
        if (pools := self.pools) is None:
            return transform, mean

        def times_pool(i: Array, transform: Array) -> Array:
            pool = take(loans, pools[i][None])
            factor = _factor(pool.given(economy).p[0], _jump(pool.loss, s)[0])
            return _times_power(transform, factor, pool.number[0].astype(int))

        return lax.fori_loop(0, jnp.sum(pools < self.exact), times_pool, transform), mean

    def pull_band(
        self,
        economy: Economy,
        s: Array,
        seed: Array,
        by_log: Array,
        by_mean: Array,
        totals: Pulled,
        view: Any,
    ) -> tuple[Pulled, Array]:
        """Differentiate Re Σ by_log · log(transform) + Σ by_mean · mean.

        Returns `totals` with the exact rows' part added, and the derivative in the cumulants.
        """

        def term(_: Array, block: Loans, economy: Economy) -> Array:
            block, economy = view(block, economy)
            p = block.given(economy).p
            fixed_p, jump = lax.stop_gradient((p, _jump(block.loss, s)))

            a, b = (part[:, :, None] * fixed_p[:, None] for part in (jump.real, jump.imag))
            c, d = by_log.real[None], by_log.imag[None]

            def pulled(change: Array) -> Array:
                """Re by_log · change / (1 + a + ib): rows by frequencies by draws."""
                e, f = change.real[:, :, None], change.imag[:, :, None]
                top = (c * e - d * f) * (1 + a) + (c * f + d * e) * b
                return top / ((1 + a) ** 2 + b**2 + 1e-300)

            # A function with the gradient of the logarithm, whose value nobody needs.
            by_p = jnp.einsum("ik,ikb->ib", jnp.ones(jump.shape), pulled(jump))
            by_loss = jnp.einsum("ikb,ib->ik", pulled(-s[None] * (jump + 1)), fixed_p).sum(1)
            return block.number @ (jnp.sum(p * by_p, 1) + block.loss * (by_loss + p @ by_mean))

        def sampled_term(index: Array, row: Loans, economy: Economy) -> Array:
            row, economy = view(row, economy)
            real, imag, mean = row_terms(row, economy, seed, index[0], s, sloped=True)
            # Re by_log · change / (a + ib), in real numbers, which XLA vectorises.
            (a, b), c, d = lax.stop_gradient((1 + real, imag)), by_log.real, by_log.imag
            size = a * a + b * b + 1e-300
            change = (c * a + d * b) / size * real + (c * b - d * a) / size * imag
            return row.number[0] * (jnp.sum(change) + mean @ by_mean)

        fixed = self.problem.loans.severity is None
        span = Span(0, self.exact, _ROWS if fixed else 1)
        by_loans, by_economy = pull_blocks(
            term if fixed else sampled_term,
            span,
            self.problem.loans,
            economy,
            1.0,
            (totals.loans, totals.economy),
        )
        series = _series(s)
        by_cumulants = series.real.T @ by_log.real - series.imag.T @ by_log.imag
        return Pulled(by_loans, by_economy, totals.table), by_cumulants.at[0].add(by_mean)


def _times_power(product: Array, base: Array, exponent: Array) -> Array:
    """product · base^exponent by squaring, which is several times as fast as a complex log."""

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        product, base, exponent = state
        return jnp.where(exponent & 1 == 1, product * base, product), base * base, exponent >> 1

    return lax.while_loop(lambda state: state[2] > 0, halve, (product, base, exponent))[0]


def _series(s: Array) -> Array:
    """(-s)^j / j!, frequencies by orders."""
    return jnp.stack([(-s) ** j / math.factorial(j) for j in range(1, ORDER + 1)], axis=1)


def _jump(loss: Array, s: Array) -> Array:
    """exp(-s · loss) - 1, rows by frequencies."""
    # The band is evenly spaced, so its 48 exponentials are products of 6 and 8 others.
    exponents = jnp.concatenate([s[::8], s[:8] - s[0]])
    powers = jnp.exp(-loss.astype(complex)[:, None] * exponents[None])
    k = np.arange(BAND)
    return powers[:, k // 8] * powers[:, BAND // 8 + k % 8] - 1


def _factor(p: Array, jump: Array) -> Array:
    """One obligor's transform, frequencies by draws."""
    return lax.complex(1 + jump.real[:, None] * p[None], jump.imag[:, None] * p[None])
