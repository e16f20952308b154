"""Gauss-Legendre rules on [-1, 1]."""

import functools

import numpy as np


@functools.cache
def gauss_legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights."""
    from scipy.special import roots_legendre  # Slow to import, and not every program needs it.

    return roots_legendre(order)


def legendre_rows(order: int) -> np.ndarray:
    """The orthonormal Legendre polynomials of degree below `order` at the rule's points."""
    values = np.polynomial.legendre.legvander(gauss_legendre(order)[0], order - 1)
    return values.T * np.sqrt(np.arange(order) + 0.5)[:, None]
