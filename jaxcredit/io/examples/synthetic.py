"""Synthetic books of any size, in the shape of a bank's: skewed exposures and six ratings."""

from typing import Any

import numpy as np

from jaxcredit.book.limits import check_size
from jaxcredit.book.portfolio import Portfolio

_RATINGS = np.array([0.0003, 0.0007, 0.0022, 0.009, 0.038, 0.12])
_SHARES = np.array([0.06, 0.16, 0.32, 0.28, 0.14, 0.04])


def sector_book(rows: int, sectors: int = 50) -> Portfolio:
    """Each row follows one of several correlated sectors of unequal size."""
    check_size(rows, sectors)
    random = np.random.default_rng(0)
    common = np.sqrt(random.uniform(0.45, 0.7, sectors))
    matrix = np.outer(common, common)
    np.fill_diagonal(matrix, 1.0)
    sector = random.choice(sectors, rows, p=random.dirichlet(np.full(sectors, 3.0)))
    rho = random.uniform(0.12, 0.24, rows)
    return Portfolio(**_loans(random, rows), rho=rho, sector=sector, correlation=matrix)


def dense_book(rows: int, factors: int = 50, total: float | None = None) -> Portfolio:
    """Each row has its own loadings on independent factors. With `total`, they add up to that."""
    check_size(rows, factors, dense=True)
    random = np.random.default_rng(0)
    loadings = random.exponential(size=(rows, factors)) ** 2
    loadings[:, 0] += 0.3 * loadings.sum(axis=1)
    if total is None:
        size = np.sqrt(random.uniform(0.12, 0.3, rows)) / np.linalg.norm(loadings, axis=1)
    else:
        size = total / loadings.sum(axis=1)
    return Portfolio(**_loans(random, rows), loadings=loadings * size[:, None])


def _loans(random: np.random.Generator, rows: int) -> dict[str, Any]:
    return {
        "ead": random.lognormal(12.5, 1.6, rows),
        "pd": random.choice(_RATINGS, rows, p=_SHARES) * random.uniform(0.8, 1.25, rows),
        "lgd": random.uniform(0.2, 0.7, rows),
    }
