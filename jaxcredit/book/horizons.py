"""Roots and logarithms of a transition matrix, repaired so that they hold no negative chance.

All of it is NumPy and SciPy, on known numbers. The last state is default.
"""

import math

import numpy as np

GENERATOR_REPAIRS = "weighted", "diagonal"
# An eigenvalue this close to 0 or to the negative axis leaves a logarithm with no correct digit.
_NEAR_THE_CUT = 1e-8


def repaired_root(matrix: np.ndarray, part: float) -> np.ndarray:
    """P^part for 0 < part < 1, with each row moved to the nearest probability vector.

    This is the quasi-optimisation (QOM) of Kreinin and Sidelnikova (2001). In addition, no PD may
    exceed that of the whole period: any excess stays in the rating.
    """
    from scipy.linalg import fractional_matrix_power

    _require_logarithm(matrix)
    root = np.eye(len(matrix))
    root[:-1] = [_nearest_probabilities(x) for x in fractional_matrix_power(matrix, part).real[:-1]]
    excess = np.maximum(root[:, -1] - matrix[:, -1], 0.0)
    root[:, -1] = np.minimum(root[:, -1], matrix[:, -1])
    return root + np.diag(excess)


def compounded(root: np.ndarray, part: float) -> np.ndarray:
    """The matrix of a whole period that follows from that of a part of it: root^(1 / part)."""
    from scipy.linalg import fractional_matrix_power

    steps = 1 / part
    if math.isclose(steps, round(steps)):
        return np.linalg.matrix_power(root, round(steps))
    return fractional_matrix_power(root, steps).real


def repaired_generator(matrix: np.ndarray, method: str) -> np.ndarray:
    """log P with its negative rates set to 0, as in Israel, Rosenthal and Wei (2001).

    So that each row still sums to 0, what was added is taken from its diagonal ("diagonal"), or
    from all its entries in proportion to their absolute size ("weighted"). P's rows must sum to 1.
    """
    from scipy.linalg import logm

    _require_logarithm(matrix)
    rates, diagonal = logm(matrix).real, np.eye(len(matrix), dtype=bool)
    added = np.where(diagonal, 0.0, np.maximum(-rates, 0.0))
    rates = rates + added
    if method == "weighted":
        size = np.abs(rates).sum(1, keepdims=True)
        rates -= np.abs(rates) * added.sum(1, keepdims=True) / np.where(size > 0, size, 1.0)
    rates = np.where(diagonal, 0.0, np.maximum(rates, 0.0))
    rates[-1] = 0.0
    return rates - np.diag(rates.sum(1))


def exponential(rates: np.ndarray, time: float) -> np.ndarray:
    """exp(time · Q), without the floating-point noise that could leave [0, 1]."""
    from scipy.linalg import expm

    matrix = np.clip(expm(time * rates), 0.0, 1.0)
    matrix[-1] = np.eye(len(rates))[-1]
    return matrix


def with_rounding_on_diagonal(matrix: np.ndarray) -> np.ndarray:
    """The matrix with rows that sum to 1: what rounding lost or added stays in the rating."""
    return matrix + np.diag(1 - matrix.sum(1))


def _nearest_probabilities(row: np.ndarray) -> np.ndarray:
    """The Euclidean projection on the simplex: max(row - c, 0), with c such that it sums to 1."""
    falling = np.sort(row)[::-1]
    shifts = (np.cumsum(falling) - 1) / np.arange(1, len(row) + 1)
    return np.maximum(row - shifts[falling > shifts][-1], 0.0)


def _require_logarithm(matrix: np.ndarray) -> None:
    values = np.linalg.eigvals(matrix)
    on_cut = (values.real < _NEAR_THE_CUT) & (np.abs(values.imag) < _NEAR_THE_CUT)
    if on_cut.any():
        raise ValueError(
            f"the matrix has the eigenvalue {values.real[on_cut].min():.3g}, which is not "
            "positive, so it has no real principal root or logarithm: use whole periods, or a "
            "matrix of a shorter period"
        )
