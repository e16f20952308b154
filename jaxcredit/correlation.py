"""Correlation matrices of the common factors: their checks and their square root."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.checks import concrete

# Room for floating-point rounding, not for a matrix that was printed to few digits.
_SLACK = 1e-8


def check_correlation(matrix: Array, names: Sequence[str]) -> None:
    """Raise unless a square matrix is a correlation matrix. A singular one is valid."""
    known = concrete(matrix)
    if known is None:
        return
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
    smallest = np.linalg.eigvalsh(known)[0]
    if smallest < -_SLACK:
        raise ValueError(
            f"correlation is not positive semidefinite (smallest eigenvalue {smallest:.3g}): "
            "its entries contradict each other; give more digits or shrink them toward 0"
        )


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
