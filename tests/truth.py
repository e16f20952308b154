"""Exact loss laws of small books, in NumPy and SciPy. Nothing here uses the package's numerics."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats


class Law(NamedTuple):
    """Outcomes in rising order of loss: their probabilities, and each row's loss in them."""

    loss: np.ndarray
    mass: np.ndarray
    by_row: np.ndarray

    def _beyond(self, x, inclusive):
        slack = 1e-11 * abs(x)
        return self.loss >= x - slack if inclusive else self.loss > x + slack

    def tail(self, x, inclusive=False):
        return self.mass[self._beyond(x, inclusive)].sum()

    def tail_contributions(self, x, inclusive=False):
        return self.mass * self._beyond(x, inclusive) @ self.by_row / self.tail(x, inclusive)

    def contributions_at(self, x):
        mass = self.mass * (self._beyond(x, True) & ~self._beyond(x, False))
        return mass @ self.by_row / mass.sum()

    def var(self, level):
        above = np.append(np.cumsum(self.mass[::-1])[::-1][1:], 0.0)
        return self.loss[np.argmax(above <= 1 - level)]

    def stop_loss(self, x):
        return self.mass @ np.maximum(self.loss - x, 0)

    def es(self, level):
        x = self.var(level)
        return x + self.stop_loss(x) / (1 - level)

    def es_contributions(self, level):
        x = self.var(level)
        beyond = self.mass * self._beyond(x, False) @ self.by_row
        return (beyond + (1 - level - self.tail(x)) * self.contributions_at(x)) / (1 - level)

    def std_contributions(self):
        centred = self.loss - self.mass @ self.loss
        return self.mass * centred @ self.by_row / np.sqrt(self.mass @ centred**2)


def conditional_pds(book, df=None):
    """Quadrature weights over at most two factors and the t scale, and the PDs at each node."""
    correlation = None if book.correlation is None else np.asarray(book.correlation)
    if book.loadings is not None:
        loadings = np.asarray(book.loadings)
    elif correlation is None:
        loadings = np.sqrt(book.rho)[:, None]
    else:
        loadings = np.sqrt(book.rho)[:, None] * np.eye(len(correlation))[book.sector]
    if correlation is not None:
        loadings = loadings @ np.linalg.cholesky(correlation)
    loadings = np.asarray(loadings)
    own = np.sqrt(1 - (loadings**2).sum(1))

    # The trapezoid rule is exact to many digits once its step is below every feature's width.
    width = np.min(own / np.sqrt(1.000001 - own**2)) / max(book.count.sum(), 4) ** 0.5
    axes = [np.arange(-9.0, 9.0, min(0.4, width))] * loadings.shape[1]
    axes += [] if df is None else [np.arange(-7.0, 7.0, 0.4)]
    z = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
    z = z[(z**2).sum(1) < (81 if df is None else 40)]
    weights = np.exp(-(z**2).sum(1) / 2)
    if df is None:
        thresholds = stats.norm.ppf(book.pd)
    else:
        scores, node = np.unique(z[:, -1], return_inverse=True)
        scale = np.sqrt(stats.chi2.ppf(stats.norm.cdf(scores), df) / df)
        thresholds = scale[node, None] * stats.t.ppf(book.pd, df)
    p = special.ndtr((thresholds - z[:, : loadings.shape[1]] @ loadings.T) / own)
    return weights / weights.sum(), p


def enumerate_law(book, df=None):
    """Every combination of numbers of defaults in the rows."""
    weights, p = conditional_pds(book, df)
    counts = book.count

    def joint(rows):
        mass = np.ones((len(p), 1))
        for i in rows:
            n, k, q = counts[i], np.arange(counts[i] + 1), p[:, i, None]
            ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
            own = np.exp(ways + special.xlogy(k, q) + special.xlog1py(n - k, -q))
            mass = (mass[:, :, None] * own[:, None]).reshape(len(p), -1)
        return mass

    half = (len(book) + 1) // 2
    mass = ((weights[:, None] * joint(range(half))).T @ joint(range(half, len(book)))).ravel()
    defaults = np.indices(counts + 1).reshape(len(book), -1).T
    by_row = defaults * np.asarray(book.ead) * np.asarray(book.lgd)
    order = np.argsort(by_row.sum(1), kind="stable")
    order = order[mass[order] > 1e-100]
    return Law(by_row.sum(1)[order], mass[order], by_row[order])
