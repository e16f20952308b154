"""A sector book's conditional mean loss, as a sum of one tabulated function for each sector.

    E[L | Z] = Σ mₛ(Zₛ),    mₛ(z) = Σ count · loss · E[Y | Zₛ = z] over the rows of sector s

Once the mₛ are on a grid, the cost of a node no longer depends on the number of rows.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.methods.laws.base import Rows
from jaxcredit.models.base import Problem
from jaxcredit.models.losses.base import Economy
from jaxcredit.numerics.blocks import gather

# A standard normal factor lies outside this grid with a probability of 2e-19. Its step keeps the
# error of a conditional PD below 1e-6 up to a rho of 0.9.
_GRID = np.linspace(-9.0, 9.0, 256)
# The grid points through which one polynomial passes, counted from the left end of its cell.
_STENCIL = np.arange(-2, 4)
# From the values at those points to the polynomial's coefficients, from the constant up.
_TO_COEFFICIENTS = np.linalg.inv(np.vander(1.0 * _STENCIL, increasing=True))
# Lagrange's remainder in the middle of the cell, for a sixth difference of 1.
_REMAINDER = abs(np.prod(0.5 - _STENCIL)) / math.factorial(len(_STENCIL))
# On no more rows than this, the time that a table saves is less than it takes to compile.
_FEW_ROWS = 256


class SectorMeans(NamedTuple):
    """The functions mₛ, as piecewise polynomials of degree 5.

    Attributes:
        coefficients: Powers by sectors by cells of the grid.
        error: The largest error of their sum, estimated from the grid's sixth differences.
        least: The book's lowest loss, below which only ripples would take a mean.
    """

    coefficients: Array
    error: Array
    least: Array

    @classmethod
    def of(cls, problem: Problem) -> "SectorMeans | None":
        """The table, or None if the book is small or a row responds to more than one factor."""
        loans, sectors = problem.loans, problem.factors.sector_count or 0
        sector, has_scale = loans.response.sector, len(problem.factors.gamma_shapes) > 0
        if sectors < 2 or sector is None or has_scale or len(loans.loss) <= _FEW_ROWS:
            return None
        given = loans.given(Economy(jnp.asarray(_GRID[None]), None))
        rows = Rows.of(problem, loans.loss[:, None], given, jnp.ones(len(_GRID)))
        terms = rows.number[:, None] * rows.loss * rows.given.mean
        values = jax.ops.segment_sum(terms, sector, sectors)
        cells = np.arange(len(_GRID) - len(_STENCIL) + 1)
        windows = values[:, cells[:, None] + np.arange(len(_STENCIL))]
        error = _REMAINDER * jnp.abs(jnp.diff(values, len(_STENCIL))).max(axis=1).sum()
        coefficients = jnp.einsum("kj,scj->ksc", _TO_COEFFICIENTS, windows)
        return cls(coefficients, error, loans.lowest_loss)

    def at(self, economy: Economy) -> Array:
        """Each mₛ(Zₛ), sectors by states. Past an end of the grid, it keeps its value there."""
        _, sectors, cells = self.coefficients.shape
        place = (economy.factors - _GRID[-_STENCIL[0]]) / (_GRID[1] - _GRID[0])
        place = jnp.clip(place, 0, cells)
        cell = jnp.minimum(place.astype(jnp.int32), cells - 1)
        index, inside = cell + cells * np.arange(sectors, dtype=np.int32)[:, None], place - cell
        total = jnp.zeros_like(inside)
        for coefficient in self.coefficients[::-1]:
            total = total * inside + gather(coefficient.ravel(), index)
        return jnp.maximum(total, self.least)
