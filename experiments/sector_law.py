"""The exact law of a book with whole losses and equally correlated sectors, by convolution.

Given the factor that all sectors share, they are independent. So the loss's transform is a mean of
products of one-dimensional integrals. It shares no code with the library.
"""

import numpy as np
from scipy import stats

# The nodes for a sector's factor and for the shared one. Trapezoids converge geometrically here.
OWN, SHARED = np.linspace(-8.5, 8.5, 341), np.linspace(-8.0, 8.0, 129)


def loss_law(book):
    """P(L = k) for k = 0, 1, ..., under the Gaussian copula."""
    loss = np.asarray(book.ead * book.lgd).round().astype(int)
    pd, rho, common = np.asarray(book.pd), np.asarray(book.rho), float(book.correlation[0, 1])
    size = loss.sum() + 1
    angles = -2j * np.pi * np.arange(size // 2 + 1) / size
    kernel = stats.norm.pdf(OWN[None], np.sqrt(common) * SHARED[:, None], np.sqrt(1 - common))
    kernel /= kernel.sum(axis=1, keepdims=True)
    whole = np.ones((len(SHARED), len(angles)), complex)
    for sector in np.unique(book.sector):
        own = np.ones((len(OWN), len(angles)), complex)
        for i in np.flatnonzero(book.sector == sector):
            p = stats.norm.cdf(stats.norm.ppf(pd[i]), np.sqrt(rho[i]) * OWN, np.sqrt(1 - rho[i]))
            own *= 1 + np.outer(p, np.expm1(angles * loss[i]))
        whole *= kernel @ own
    weights = stats.norm.pdf(SHARED)
    return np.fft.irfft(weights / weights.sum() @ whole, size)


def var_and_es(law, level):
    """From such a law."""
    losses = np.arange(len(law))
    var = np.argmax(np.cumsum(law[::-1])[::-1][1:] <= 1 - level)
    return {"var": float(var), "es": var + np.maximum(losses - var, 0) @ law / (1 - level)}
