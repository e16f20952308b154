"""A lower bound on the stop-loss that rests on no draw, and so sees a tail that all draws missed.

Among many unrelated sectors, a far tail may need several to fall together. Let M be the sum of the
sectors' conditional mean losses, with their factors taken to be independent. Then

    E[(L - x)⁺] ≥ E[(M - x)⁺]

by Jensen's inequality, and because positive correlations only raise a supermodular mean of normals.
The law of M is a convolution, in which every set of sectors counts. All rounding is downward.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.methods.auto.arrangement import Routes
from jaxcredit.methods.auto.layout import BLOCK
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.models.losses.base import Economy
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Span, block_of
from jaxcredit.numerics.special import normal_cdf

# With no more sectors than this, a pilot run tries every small set of them.
_FEW_SECTORS = 8
# Only so many of the largest rows are taken, which bounds the cost.
_MOST_ROWS = 1024
# The upper ends of the cells of a sector's factor. A lower factor means more defaults.
_GRID = np.linspace(-7.0, 0.0, 192)
# The lattice of M has so many points.
_POINTS = 1024
# It spans so many thresholds. A larger loss wraps round to a smaller one.
_THRESHOLDS = 4
# The transforms leave less than this in a stop-loss, in thresholds.
_ROUNDING = 1e-12


class LowerBound(NamedTuple):
    """The bound at `_POINTS` losses, `step` apart from 0, in the units of the sorted book."""

    step: Array
    stop_loss: Array

    @classmethod
    def empty(cls, book: SortedBook) -> "LowerBound | None":
        """A bound of 0, or None for a book that needs none or can have none."""
        loans, sectors = book.problem.loans, book.problem.factors.sector_count or 0
        has_sectors = sectors > _FEW_SECTORS and loans.response.sector is not None
        if not has_sectors or loans.signed or Routes.of(book).joint is False:
            return None
        return cls(jnp.ones(()), jnp.zeros(_POINTS))

    @classmethod
    def near(cls, book: SortedBook, threshold: Array) -> "LowerBound":
        """For losses up to a few times the threshold."""
        step, means = _THRESHOLDS * threshold / _POINTS, _sector_means(book)
        points = jnp.minimum(means / step, _POINTS // 2).astype(int)
        cells = jnp.diff(normal_cdf(jnp.asarray(_GRID)), prepend=0.0)
        laws = jax.vmap(lambda at: jnp.bincount(at, cells, length=_POINTS))(points)
        laws = laws.at[:, 0].add(1 - cells.sum())
        law = jnp.fft.irfft(jnp.fft.rfft(laws).prod(axis=0), _POINTS)
        beyond = jax.lax.cumsum(law, reverse=True) - law
        stop_loss = step * jax.lax.cumsum(beyond, reverse=True) - _ROUNDING * threshold

        factors = book.problem.factors
        root = from_normals(factors, jnp.eye(factors.dimension))[0].factors
        holds = jnp.all(root @ root.T >= -1e-12) & jnp.all(jnp.diff(points, axis=1) <= 0)
        return cls(step, jnp.where(holds, stop_loss, 0.0))

    def at(self, loss: Array) -> Array:
        """The bound at any loss."""
        return jnp.interp(loss / self.step, np.arange(float(_POINTS)), self.stop_loss, right=0.0)


def _sector_means(book: SortedBook) -> Array:
    """Each sector's conditional mean loss on the grid [sectors, cells]."""
    loans, economy = book.problem.loans, Economy(jnp.asarray(_GRID[None]), None)

    def add_block(offset: Array, means: Array) -> Array:
        block = block_of(loans, offset, BLOCK)
        own = (block.number * block.loss)[:, None] * block.given(economy).mean
        return means.at[block.response.sector].add(own)

    start = jnp.zeros((book.problem.factors.sector_count, len(_GRID)))
    return Span(0, jnp.minimum(book.rows, _MOST_ROWS), BLOCK).fold(add_block, start)
