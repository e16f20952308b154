"""The conditional Laplace transform E[exp(-sL) | factors] at s = DAMPING + iπk, and its pullback.

Rows come sorted by loss, largest first, and losses are in units of the threshold of interest. The
large rows enter by their exact factors, and the small ones by the cumulants κ of their sum:

    φ(s) = Π_large E[exp(-s · loss · Y)]^count · exp(Σ_j κ_j (-s)^j / j!).

The very largest may enter together: see `decisive_rows.py`. For parents with their dependants see
`groups.py`, and for a loss that can be negative `gains.py`.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.losses.base import Economy, Noise, Pair
from jaxcredit.methods.auto import decisive_rows, gains, wide_rows
from jaxcredit.methods.auto.cumulants import Cotangents, SmallRows
from jaxcredit.methods.auto.gains import DAMPING, Screen
from jaxcredit.methods.auto.groups import GroupRows, outside_groups
from jaxcredit.methods.auto.layout import is_tiny
from jaxcredit.methods.auto.sector_table import ORDER
from jaxcredit.models.base import Problem
from jaxcredit.models.loans import Loans
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Span, block_of, pull_blocks
from jaxcredit.numerics.special import quick_exp, times_power

# The number of exact rows is a multiple of this, and so of every kind's `rows_at_once`.
_ROWS = 16
# A row is large if |s| · loss is above this at the highest frequency. Below it, the series of six
# cumulants cannot grow.
_SERIES_BOUND = 3.0


def frequencies(k: Array | np.ndarray) -> Array:
    """The arguments s of the transform."""
    return lax.complex(jnp.full(k.shape, DAMPING), math.pi * jnp.asarray(k, dtype=float))


class Transform(NamedTuple):
    """A book, split for one range of frequencies.

    Attributes:
        pools: In a book with counts, the positions of the rows that are taken one at a time and
            raised to their count. They are in order, and padded past the end.
        decisive: The number of first rows that enter together; None in a short book.
        origin: With gains, what is taken off the loss; and `lowest` is then its lowest value.
    """

    problem: Problem
    rest: SmallRows
    pools: Array | None
    decisive: Array | None
    groups: GroupRows | None = None
    origin: Array | None = None
    lowest: Any = None

    @staticmethod
    def exact_rows(book: SortedBook, size: Array) -> Array:
        """How many of the sorted rows are too large for cumulants, up to frequency `size`."""
        if is_tiny(book.problem.loans):
            return book.rows
        loss, leading = book.problem.loans.loss, 0 if book.leading is None else book.leading
        place = jnp.arange(1, len(loss) + 1)
        large = jnp.max(jnp.where(Transform.is_large(loss, size), place, leading))
        return jnp.minimum(Transform.whole_blocks(large), book.rows)

    @staticmethod
    def is_large(loss: Any, size: Any) -> Any:
        """Whether a loss is too large for cumulants, up to frequency `size`."""
        return loss * (math.pi * size) > _SERIES_BOUND

    @staticmethod
    def whole_blocks(rows: Any) -> Any:
        """A number of exact rows, rounded up."""
        return -(-rows // _ROWS) * _ROWS

    @classmethod
    def of(cls, problem: Problem, rest: SmallRows, origin: Array | None) -> "Transform":
        """The transform in which every row before `rest` is exact."""
        loans, pools, decisive = problem.loans, None, None
        # How many rows are decisive depends on the book, which a loop of known length must not.
        if not loans.machine.wide and not isinstance(rest.start, int):
            decisive = decisive_rows.count(loans, rest.start)
        groups = GroupRows.of(loans)
        if not loans.machine.wide and (count := loans.counts) is not None:
            alone = (count != 1) | (loans.marginal.rows_at_once == 1)
            if (first := decisive if groups is None else groups.rows) is not None:
                alone &= np.arange(len(count)) >= first
            pools = jnp.nonzero(alone, size=len(count), fill_value=len(count))[0]
        return cls(problem, rest, pools, decisive, groups, origin, loans.lowest_loss)

    def screen(self, economy: Economy, cumulants: Array) -> Screen | None:
        """With gains, the draws that stay."""
        if self.origin is None:
            return None
        return gains.screen(
            self.problem.loans, self.exact, self.origin, self.lowest, economy, cumulants
        )

    def cumulants(self, economy: Economy, *sample: Any) -> Array:
        """Those of the small rows: see `SmallRows.at`."""
        if is_tiny(self.problem.loans):
            return jnp.zeros((ORDER, economy.factors.shape[1]))
        return self.rest.at(self.problem, economy, *sample)

    def pull_cumulants(
        self, economy: Economy, by: Array, totals: Cotangents, view: Any
    ) -> Cotangents:
        """See `SmallRows.pull`."""
        if is_tiny(self.problem.loans):
            return totals
        return self.rest.pull(self.problem, economy, by, totals, view)

    @property
    def _singles(self) -> Span:
        """The rows that have a factor of their own."""
        first: Any = 0 if self.decisive is None else self.decisive
        first = first if self.groups is None else self.groups.rows
        return Span(first, self.exact, self.problem.loans.marginal.rows_at_once)

    @property
    def exact(self) -> Array:
        """The number of rows that enter exactly."""
        return self.rest.start

    def band(
        self, economy: Economy, cumulants: Array, s: Array, seed: Array, screen: Screen | None
    ) -> tuple[Array, Array]:
        """The transform (frequencies by draws) and the mean, given the rest's cumulants.

        `seed` is for kinds of loss that estimate their transform: see `Noise`.
        """
        if self.origin is not None:
            cumulants = cumulants.at[0].add(-self.origin)
        carry = self._of_rest(cumulants, s), cumulants[0]
        if self.groups is not None:
            carry = self.groups.multiply(self.problem.loans, economy, s, seed, carry)
        transform, mean = self._with_exact_rows(economy, s, seed, carry)
        if screen is None:
            return transform, mean
        return jnp.where(screen.kept[None], transform, 1), jnp.where(screen.kept, mean, 0.0)

    def _of_rest(self, cumulants: Array, s: Array) -> Array:
        loans = self.problem.loans

        def of_rest() -> Array:
            series = _series(s)
            return quick_exp(series.real @ cumulants, series.imag @ cumulants)

        def without() -> Array:
            shift = 1 if self.origin is None else jnp.exp(s * self.origin)[:, None]
            return jnp.ones((len(s), cumulants.shape[1]), complex) * shift

        has_rest = self.rest.stop > self.rest.start
        if is_tiny(loans) or has_rest is False:
            return without()
        if loans.machine.wide or has_rest is True:
            return of_rest()
        return lax.cond(has_rest, of_rest, without)

    def _with_exact_rows(self, economy: Economy, s: Array, seed: Array, carry: Pair) -> Pair:
        if (loans := self.problem.loans).machine.wide:
            return wide_rows.multiply(loans, self.exact, economy, s, seed, carry)
        at_once, pools = loans.marginal.rows_at_once, self.pools

        def factors(rows: Loans, loss: Array, first: Array) -> tuple[list[Array], Array]:
            noise = Noise(seed, first, loans.counts is not None)
            changes, means = rows.given(economy).transforms(loss, s, noise)
            return [lax.complex(1 + real, imag) for real, imag in changes], means

        def times_block(offset: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            block = outside_groups(block_of(loans, offset, at_once))
            single = jnp.where(block.number == 1, block.loss, 0.0)
            terms, means = factors(block, single, offset)
            return math.prod(terms, start=carry[0]), carry[1] + single @ means

        def times_pool(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            assert pools is not None
            pool = block_of(loans, pools[i], 1)
            (factor,), means = factors(pool, pool.loss, pools[i])
            product = times_power(carry[0], factor, pool.number[0].astype(int))
            return product, carry[1] + (pool.number * pool.loss) @ means

        if self.decisive is not None:
            carry = decisive_rows.multiply(loans, self.decisive, economy, s, *carry)
        if pools is None or at_once > 1:
            carry = self._singles.fold(times_block, carry)
        if pools is None:
            return carry
        return lax.fori_loop(0, jnp.sum(pools < self.exact), times_pool, carry)

    def pull_band(
        self, economy: Economy, s: Array, seed: Array, by: Pair, totals: Cotangents, view: Any
    ) -> tuple[Cotangents, Array]:
        """Differentiate Re Σ by_log · log(transform) + Σ by_mean · mean, for `by` those two.

        Returns `totals` with the exact rows' part added, and the derivative in the cumulants.
        """

        loans, (by_log, by_mean) = self.problem.loans, by

        def term(index: Array, block: Loans, economy: Economy) -> Array:
            block, economy = view(block, economy)
            noise = Noise(seed, index[0], loans.counts is not None)
            loss = outside_groups(block).loss
            terms = block.given(economy).transform_terms(loss, s, noise, by_log, by_mean)
            return block.number @ terms

        if loans.machine.wide:
            sums = wide_rows.pull(loans, self.exact, economy, s, seed, by, totals[:2], view)
        else:
            sums = pull_blocks(term, self._singles, loans, economy, 1.0, totals[:2])
        if self.decisive is not None:
            sums = decisive_rows.pull(loans, self.decisive, economy, s, by, sums, view)
        if self.groups is not None:
            sums = self.groups.pull(loans, economy, s, seed, by, sums, view)
        series = _series(s)
        by_cumulants = series.real.T @ by_log.real - series.imag.T @ by_log.imag
        return Cotangents(sums[0], sums[1], totals.table), by_cumulants.at[0].add(by_mean)


def _series(s: Array) -> Array:
    """(-s)^j / j!, frequencies by orders."""
    return jnp.stack([(-s) ** j / math.factorial(j) for j in range(1, ORDER + 1)], axis=1)
