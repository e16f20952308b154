"""Correlation matrices of the common factors: their checks, repair and square root."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.checks import Rule, as_floats, as_scalar
from jaxcredit.runtime.tracing import concrete, is_traced

# Room for floating-point rounding, not for a matrix that was printed to few digits.
_SLACK = 1e-8


def check_correlation(matrix: Array, names: Sequence[str]) -> None:
    """Raise unless a square matrix is a correlation matrix. A singular one is valid."""
    known = concrete(matrix)
    if known is None:
        return
    _check_entries(known, names)
    smallest = np.linalg.eigvalsh(known)[0]
    if smallest < -_SLACK:
        raise ValueError(
            f"correlation is not positive semidefinite (smallest eigenvalue {smallest:.3g}): its "
            "entries contradict each other; give more digits, or ask for repair_correlation"
        )


def _check_entries(known: np.ndarray, names: Sequence[Any]) -> None:
    faults = (
        (~(np.abs(known) <= 1 + _SLACK), "give correlations between -1 and 1"),
        (np.diag(np.abs(np.diag(known) - 1) > _SLACK), "put 1 on the diagonal"),
        (np.abs(known - known.T) > _SLACK, "its mirror entry differs; make the matrix symmetric"),
    )
    for broken, remedy in faults:
        if broken.any():
            i, j = np.argwhere(broken)[0]
            raise ValueError(
                f"correlation is {known[i, j]:.12g} in row {names[i]!r}, "
                f"column {names[j]!r}: {remedy}"
            )


def repair_correlation(matrix: Any, *, max_change: float = 0.05) -> Any:
    """The nearest valid correlation matrix to one that is slightly indefinite (Higham, 2002).

    A valid matrix comes back as it is. A pandas data frame keeps its names.

    Args:
        matrix: Symmetric, with 1 on the diagonal.
        max_change: Refuse if any entry would have to move by more than this.

    >>> repair_correlation([[1, 0.9, 0.6], [0.9, 1, 0.9], [0.6, 0.9, 1]])[0].round(3).tolist()
    [1.0, 0.895, 0.603]
    """
    limit = as_scalar(Rule("max_change", lambda x: x >= 0, "give a number, 0 or more"), max_change)
    if is_traced(given := as_floats("correlation", matrix)):
        raise ValueError("a traced correlation matrix cannot be repaired: do that outside jit")
    if given.ndim != 2 or not given.size or given.shape[0] != given.shape[1]:
        raise ValueError(f"correlation has shape {given.shape}: give a square matrix")
    is_frame = hasattr(matrix, "columns") and hasattr(matrix, "index")
    _check_entries(given, list(matrix.columns) if is_frame else range(len(given)))
    nearest = given if np.linalg.eigvalsh(given)[0] >= -_SLACK else _nearest(given)
    if (change := np.abs(nearest - given).max()) > limit:
        raise ValueError(
            f"correlation is far from valid: a repair would move an entry by {change:.3g}, and "
            f"the limit is {limit:g}: correct the entries that contradict each other"
        )
    return type(matrix)(nearest, matrix.index, matrix.columns) if is_frame else nearest


def _nearest(matrix: np.ndarray) -> np.ndarray:
    """Alternating projections with Dykstra's correction, which acts on the diagonal alone."""
    shifted = (matrix + matrix.T) / 2
    for _ in range(1000):
        values, vectors = np.linalg.eigh(shifted)
        root = vectors * np.sqrt(np.maximum(values, 0.0))
        gap = 1 - np.sum(root**2, axis=1)
        if np.abs(gap).max() < 1e-10:
            break
        shifted += np.diag(gap)
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return np.where(np.eye(len(root)), 1.0, np.clip(root @ root.T, -1.0, 1.0))


def correlation_root(matrix: Array) -> tuple[Array, Array]:
    """A matrix R with R Rᵀ = `matrix`, and whether `matrix` is a correlation matrix.

    The Cholesky factor is differentiable where eigenvalues repeat, as in the identity. The ridge
    lets it take singular matrices.
    """
    ridge = 2 * _SLACK
    root = jnp.linalg.cholesky((matrix + ridge * jnp.eye(len(matrix))) / (1 + ridge))
    valid = (
        jnp.isfinite(root).all()
        & (jnp.abs(matrix - matrix.T) <= _SLACK).all()
        & (jnp.abs(jnp.diag(matrix) - 1) <= _SLACK).all()
    )
    return root, valid
