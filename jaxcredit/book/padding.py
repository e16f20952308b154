"""Books padded to a few shared shapes, so that a book's own size reaches no compiled program.

A padding row has no exposure and no PD, and a padding factor is independent and moves no row.
Known numbers are padded by NumPy, which compiles nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.portfolio import Arrays
from jaxcredit.runtime.tracing import is_traced

# Sizes are rounded up to this many binary digits, which adds an eighth at most.
_DIGITS = 4
# Each factor costs time in every draw, so factors are only padded to 4, or to a multiple of 8.
_FEW_FACTORS, _FACTOR_STEP = 4, 8
# Beyond a method's least length, lengths are multiples of so many times that.
_GROWTH = 4


def rounded_up(size: int, least_step: int = 1) -> int:
    """`size` plus at most an eighth of it, or else up to the next multiple of `least_step`."""
    step = max(least_step, 2 ** max(size.bit_length() - _DIGITS, 0))
    return -(-size // step) * step


class Padding(NamedTuple):
    """How far a method can pad a book at little cost.

    Attributes:
        least_rows: Every book gets this many, if the method's loops stop at the last real row.
        factors: Whether the factors are padded too.
    """

    least_rows: int = 0
    factors: bool = False

    def length(self, rows: int) -> int:
        """The padded number of rows."""
        if rows <= self.least_rows:
            return self.least_rows
        return rounded_up(rows, _GROWTH * self.least_rows)

    def width(self, factors: int) -> int:
        """The padded number of factors."""
        if not self.factors or factors == 1:
            return factors
        return _FEW_FACTORS if factors <= _FEW_FACTORS else rounded_up(factors, _FACTOR_STEP)

    def apply(self, book: Arrays) -> Arrays:
        """The padded book. Its first rows and factors are the real ones."""
        rows = len(book.ead)
        more = self.length(rows) - rows
        changes = {name: extended(getattr(book, name), more) for name in ("ead", "pd")}
        # Copies of the last row are valid under any model, since that row is.
        for name in ("lgd", "lgd_std", "rho", "loadings", "sector"):
            changes[name] = _repeated(getattr(book, name), more)
        if book.count is not None:
            changes["count"] = np.append(book.count, np.ones(more))
        if book.borrowers is not None:
            changes["borrowers"] = padded_borrowers(book.borrowers, rows + more)
        if (loadings := changes["loadings"]) is not None:
            factors = loadings.shape[1]
            changes["loadings"] = extended(loadings, 0, self.width(factors) - factors)
        if (matrix := book.correlation) is not None:
            factors, width = len(matrix), self.width(len(matrix))
            matrix = extended(matrix, width - factors, width - factors)
            changes["correlation"] = matrix + np.diag(1.0 * (np.arange(width) >= factors))
        return book._replace(**changes)


def padded_borrowers(borrowers: Borrowers, length: int) -> Borrowers:
    """As many borrowers as loans. The padding loans belong to the last, which is not a real one."""

    def filled(x: np.ndarray) -> np.ndarray:
        return np.append(x, np.full(length - len(x), length - 1))

    return Borrowers(filled(borrowers.index), filled(borrowers.first))


def extended(values: Any, *more: int) -> Any:
    """With so many zeros appended along the first axes."""
    widths = [(0, x) for x in more] + [(0, 0)] * (values.ndim - len(more))
    return jnp.pad(values, widths) if is_traced(values) else np.pad(np.asarray(values), widths)


def _repeated(values: Any, more: int) -> Any:
    if values is None or not more:
        return values
    if not is_traced(values):
        return np.pad(np.asarray(values), [(0, more)] + [(0, 0)] * (values.ndim - 1), mode="edge")
    return jnp.concatenate([values, jnp.repeat(jax.lax.stop_gradient(values[-1:]), more, 0)])


def trimmed(values: Any, rows: int) -> Any:
    """The real rows, along the last axis."""
    if is_traced(values) or values.committed:
        return values[..., :rows]
    return jax.device_put(np.asarray(values)[..., :rows])
