"""Exact laws of small books with shorts, migration, default times or contagion, by enumeration.

It shares no code with the library. Books have one factor.
"""

import itertools

import numpy as np
from scipy import stats

from experiments.sector_law import states
from tests.truth import Law

_Z = np.linspace(-8.5, 8.5, 171)


def nodes(df=None):
    """The factor, the t copula's scale, and the weight of each node."""
    weights = stats.norm.pdf(_Z) / stats.norm.pdf(_Z).sum()
    if df is None:
        return _Z, np.ones_like(_Z), weights
    scale = np.sqrt(stats.chi2.ppf(stats.norm.cdf(_Z[10:-10:2]), df) / df)
    both = np.outer(weights[10:-10:2], weights).ravel()
    return np.tile(_Z, len(scale)), np.repeat(scale, len(_Z)), both / both.sum()


def enumerated(book, df=None):
    """Every combination of the borrowers' states. Each row must be one obligor."""
    (z, scale, weights), (chances, losses) = nodes(df), states(book)
    below = np.minimum(np.cumsum(chances, axis=1)[:, :-1], 1)
    edges = stats.norm.ppf(below) if df is None else stats.t.ppf(below, df)
    rho = np.asarray(book.rho)[:, None, None]
    tails = stats.norm.cdf((edges[:, :, None] * scale - np.sqrt(rho) * z) / np.sqrt(1 - rho))
    given = np.diff(tails, axis=1, prepend=0, append=1)
    names = [name or str(i) for i, name in enumerate(book.obligor or [""] * len(book))]
    _, first, owner = np.unique(names, return_index=True, return_inverse=True)

    mass, by_row, rows = [], [], np.arange(len(book))
    for combination in itertools.product(range(chances.shape[1]), repeat=len(first)):
        state = np.array(combination)[owner]
        each = given[rows, state]
        if book.parent is not None:
            spared = 1 - np.asarray(book.contagion) * (book.parent >= 0) * (state[book.parent] == 0)
            survives = given[:, 1] * spared[:, None]
            each = np.where(state[:, None] == 0, 1 - survives, survives)
        mass.append(weights @ each[first].prod(axis=0))
        by_row.append(losses[rows, state])
    mass, by_row = np.array(mass), np.array(by_row)
    total = by_row.sum(axis=1).round(10)
    order = np.argsort(total, kind="stable")
    return Law(total[order], mass[order], by_row[order])
