"""Plain Monte Carlo in vectorized NumPy: the baseline for speed, and a check that shares no code.

It compares each obligor's own normal shock with its conditional threshold, so it needs no normal
distribution function, and it works in place on blocks that fit in the cache.
"""

import numpy as np
from scipy import stats

from experiments.sector_law import states


def simulate(book, df, scenarios, seed):
    """The loss in each scenario."""
    return np.concatenate([loss for loss, _ in blocks(book, df, scenarios, seed)])


def blocks(book, df, scenarios, seed):
    """Yield each block's losses, and who defaulted: scenarios by obligors."""
    random = np.random.default_rng(seed)
    rows = np.repeat(np.arange(len(book)), book.count)
    if book.loadings is None:
        factors = 1 if book.correlation is None else len(book.correlation)
        member = np.eye(factors)[np.zeros(len(book), int) if book.sector is None else book.sector]
        loadings = np.sqrt(np.asarray(book.rho))[:, None] * member
    else:
        loadings = np.asarray(book.loadings)
    if book.correlation is not None:
        loadings = loadings @ np.linalg.cholesky(np.asarray(book.correlation))
    law = stats.norm if df is None else stats.t(df)
    if book.transitions is not None or book.times is not None:
        assert df is None and len(rows) == len(book)
        yield from _ordered_blocks(book, loadings, scenarios, random)
        return
    thresholds = law.ppf(np.asarray(book.pd)).clip(-1e30, 1e30)
    # One product gives (scale · threshold - loadings · factors) / own standard deviation.
    matrix = (np.vstack([thresholds, -loadings.T]) / np.sqrt(1 - (loadings**2).sum(1)))[:, rows]
    loss = (np.asarray(book.ead) * np.asarray(book.lgd))[rows]

    size = max(2**16 // len(rows), 4)
    shocks, limits = np.empty((2, size, len(rows)))
    for start in range(0, scenarios, size):
        economy = random.standard_normal((size, len(matrix)))
        economy[:, 0] = 1 if df is None else np.sqrt(random.chisquare(df, size) / df)
        np.matmul(economy, matrix, out=limits)
        np.less(random.standard_normal(out=shocks), limits, out=shocks)
        defaults = shocks[: scenarios - start]
        yield defaults @ loss, defaults


def _ordered_blocks(book, loadings, scenarios, random):
    """Under migration or default times. Only those who leave their state are looked at further."""
    (chances, losses), own = states(book), np.sqrt(1 - (loadings**2).sum(1))
    edges = stats.norm.ppf(np.cumsum(chances, axis=1)[:, :-1].clip(0, 1)) / own[:, None]
    stays = edges.shape[1] - (0 if book.rating is None else book.rating)
    ends = np.pad(edges, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    low, high = (ends[np.arange(len(book)), stays + side] for side in (0, 1))
    matrix, size = loadings.T / own, max(2**16 // len(book), 4)
    shocks, latent = np.empty((2, size, len(book)))
    for start in range(0, scenarios, size):
        np.matmul(random.standard_normal((size, len(matrix))), matrix, out=latent)
        latent += random.standard_normal(out=shocks)
        moved = (latent < low) if book.rating is None else (latent < low) | (latent > high)
        scenario, row = np.divmod(flat := np.flatnonzero(moved), len(book))
        state = (latent.ravel()[flat, None] > edges[row]).sum(axis=1)
        yield np.bincount(scenario, losses[row, state], size)[: scenarios - start], moved


def var_and_es(losses, level):
    """Each with its standard error: VaR's from order statistics, ES's from the excess losses."""
    losses, count = np.sort(losses), len(losses)
    rank = count - int(round(count * (1 - level), 6)) - 1
    reach = int(np.ceil(2 * np.sqrt(count * level * (1 - level))))
    excess = np.maximum(losses - losses[rank], 0) / (1 - level)
    return {
        "var": (losses[rank], (losses[rank + reach] - losses[rank - reach]) / 4),
        "es": (losses[rank] + excess.mean(), excess.std() / np.sqrt(count)),
    }
