"""The conditional Laplace transform E[exp(-sL) | factors] at s = DAMPING + iπk, and its pullback.

Rows come sorted by loss, largest first, and losses are in units of the threshold of interest. The
large rows enter by their exact factors, and the small ones by the cumulants κ of their sum:

    φ(s) = Π_large E[exp(-s · loss · Y)]^count · exp(Σ_j κ_j (-s)^j / j!).

For a loss that can be negative see `gains.py`.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.methods.auto import decisive_rows, gains
from jaxcredit.methods.auto.cumulants import SmallRows
from jaxcredit.methods.auto.derivatives import Cotangents, View
from jaxcredit.methods.auto.exact_rows import Band, ExactRows, Product
from jaxcredit.methods.auto.gains import DAMPING, Screen
from jaxcredit.methods.auto.groups import GroupRows
from jaxcredit.methods.auto.layout import is_tiny
from jaxcredit.methods.auto.row_sample import RowSample
from jaxcredit.methods.auto.sector_table import ORDER
from jaxcredit.methods.auto.units import in_units
from jaxcredit.models.base import Problem
from jaxcredit.models.losses.base import Economy, Pair
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Count, Flag, Real
from jaxcredit.numerics.special import quick_exp

# The number of exact rows is a multiple of this, and so of every kind's `rows_at_once`.
_ROWS = 16
# A row is large if |s| · loss is above this at the highest frequency. Below it, the series of six
# cumulants cannot grow.
_SERIES_BOUND = 3.0


def frequencies(k: Array | np.ndarray) -> Array:
    """The arguments s of the transform."""
    return lax.complex(jnp.full(k.shape, DAMPING), math.pi * jnp.asarray(k, dtype=float))


class Transform(NamedTuple):
    """A book, split for one range of frequencies. Each class of rows has a file of its own.

    Attributes:
        decisive: The number of first rows that enter together; None in a short book.
        groups: The summed groups of linked rows, which come first in a book that has any.
        origin: With gains, what is taken off the loss; and `lowest` is then its lowest value.
    """

    problem: Problem
    decisive: Array | None
    groups: GroupRows | None
    exact: ExactRows
    rest: SmallRows
    origin: Array | None
    lowest: Real

    @staticmethod
    def exact_rows(book: SortedBook, unit: Array, size: Array) -> Array:
        """How many of the sorted rows are too large for cumulants, up to frequency `size`."""
        if is_tiny(book.problem.loans):
            return book.rows
        loss = in_units(book.problem, unit).loans.loss
        place = jnp.arange(1, len(loss) + 1)
        large = jnp.max(jnp.where(Transform.is_large(loss, size), place, book.leading))
        return jnp.minimum(Transform.whole_blocks(large), book.rows)

    @staticmethod
    def is_large(loss: Any, size: Count) -> Any:
        """Whether a loss is too large for cumulants, up to frequency `size`."""
        return loss * (math.pi * size) > _SERIES_BOUND

    @staticmethod
    def whole_blocks(rows: Count) -> Any:
        """A number of exact rows, rounded up."""
        return -(-rows // _ROWS) * _ROWS

    @classmethod
    def of(cls, problem: Problem, rest: SmallRows, origin: Array | None) -> "Transform":
        """The transform in which every row before `rest` is exact."""
        loans, groups = problem.loans, GroupRows.of(problem.loans)
        # How many rows are decisive depends on the book, which a loop of known length must not.
        decisive = None if isinstance(rest.start, int) else decisive_rows.count(loans, rest.start)
        first = groups.rows if groups is not None else 0 if decisive is None else decisive
        exact = ExactRows.of(loans, first, rest.start)
        return cls(problem, decisive, groups, exact, rest, origin, loans.lowest_loss)

    def screen(self, economy: Economy, cumulants: Array) -> Screen | None:
        """With gains, the draws that stay."""
        if self.origin is None:
            return None
        rows = self.problem.loans, self.groups, self.exact.stop
        return gains.screen(*rows, self.origin, self.lowest, economy, cumulants)

    def cumulants(self, economy: Economy, sample: RowSample | None, sampled: Flag) -> Array:
        """Those of the small rows: see `SmallRows.at`."""
        if is_tiny(self.problem.loans):
            return jnp.zeros((ORDER, economy.factors.shape[1]))
        return self.rest.at(self.problem, economy, sample, sampled)

    def pull_cumulants(
        self, economy: Economy, by: Array, totals: Cotangents, view: View
    ) -> Cotangents:
        """See `SmallRows.pull`."""
        if is_tiny(self.problem.loans):
            return totals
        return self.rest.pull(self.problem, economy, by, totals, view)

    def band(self, band: Band, cumulants: Array) -> Product:
        """The transform and the mean of the whole loss, given the small rows' cumulants."""
        loans = self.problem.loans
        if self.origin is not None:
            cumulants = cumulants.at[0].add(-self.origin)
        product = Product(self._of_rest(cumulants, band.s), cumulants[0])
        if self.groups is not None:
            product = self.groups.multiply(loans, band, product)
        if self.decisive is not None:
            product = decisive_rows.multiply(loans, self.decisive, band, product)
        return self.exact.multiply(loans, band, product)

    def _of_rest(self, cumulants: Array, s: Array) -> Array:
        def of_rest() -> Array:
            series = _series(s)
            return quick_exp(series.real @ cumulants, series.imag @ cumulants)

        def without() -> Array:
            shift = 1 if self.origin is None else jnp.exp(s * self.origin)[:, None]
            return jnp.ones((len(s), cumulants.shape[1]), complex) * shift

        has_rest = not is_tiny(self.problem.loans) and self.rest.stop > self.rest.start
        if isinstance(has_rest, bool):
            return of_rest() if has_rest else without()
        return lax.cond(has_rest, of_rest, without)

    def pull_band(
        self, band: Band, by: Pair, totals: Cotangents, view: View
    ) -> tuple[Cotangents, Array]:
        """Differentiate Re Σ by_log · log(transform) + Σ by_mean · mean, for `by` those two.

        Returns `totals` with the large rows' part added, and the derivative in the cumulants.
        """
        loans, (by_log, by_mean) = self.problem.loans, by
        sums = self.exact.pull(loans, band, by, totals[:2], view)
        if self.decisive is not None:
            sums = decisive_rows.pull(loans, self.decisive, band, by, sums, view)
        if self.groups is not None:
            sums = self.groups.pull(loans, band, by, sums, view)
        series = _series(band.s)
        by_cumulants = series.real.T @ by_log.real - series.imag.T @ by_log.imag
        return Cotangents(sums[0], sums[1], totals.table), by_cumulants.at[0].add(by_mean)


def _series(s: Array) -> Array:
    """(-s)^j / j! [BAND, ORDER]."""
    return jnp.stack([(-s) ** j / math.factorial(j) for j in range(1, ORDER + 1)], axis=1)
