"""The exact law of a book with whole losses and equally correlated sectors, by convolution.

Given the factor that all sectors share, they are independent. So the loss's transform is a mean of
products of one-dimensional integrals. It shares no code with the library.
"""

import numpy as np
from scipy import stats

# The nodes for a sector's factor and for the shared one. Trapezoids converge geometrically here.
OWN, SHARED = np.linspace(-8.5, 8.5, 341), np.linspace(-8.0, 8.0, 129)


def states(book):
    """For each row, the probability and the loss of each state, from the lowest latent value up."""
    ead, lgd = (np.asarray(x)[:, None] for x in (book.ead, book.lgd))
    if book.transitions is not None:
        values = np.hstack([1 - lgd, np.asarray(book.values)[:, ::-1]])
        today = np.asarray(book.values)[np.arange(len(book)), book.rating][:, None]
        return np.asarray(book.transitions.matrix)[book.rating, ::-1], ead * (today - values)
    curve = np.asarray(book.pd)[:, None] if book.times is None else np.asarray(book.pd_curve)
    lost = ead * lgd * np.ones_like(curve)
    for factor in (book.profile, book.discount):
        lost = lost if factor is None else lost * np.asarray(factor)
    return np.diff(curve, axis=1, prepend=0, append=1), np.pad(lost, ((0, 0), (0, 1)))


def _sector_transform(book, sector, angles):
    """E[exp(angle · the sector's loss)] at each node of its factor. A group lies in one sector."""
    chances, losses = states(book)
    edges, rho = stats.norm.ppf(np.cumsum(chances, 1)[:, :-1].clip(0, 1)), np.asarray(book.rho)
    parent = np.full(len(book), -1) if book.parent is None else book.parent

    def given(i):
        below = stats.norm.cdf(edges[i], np.sqrt(rho[i]) * OWN[:, None], np.sqrt(1 - rho[i]))
        return np.diff(below, axis=1, prepend=0, append=1)

    whole = np.ones((len(OWN), len(angles)), complex)
    for i in np.flatnonzero((book.sector == sector) & (parent < 0)):
        powers = np.exp(np.outer(losses[i].round(), angles))
        if not (dependants := np.flatnonzero(parent == i)).size:
            whole *= given(i) @ powers
            continue
        hit, spared = (np.outer(p, z) for p, z in zip(given(i).T, powers, strict=True))
        for j in dependants:
            assert book.sector[j] == sector
            p, jump = given(j)[:, 0], np.expm1(angles * losses[j, 0].round())
            spared *= 1 + np.outer(p, jump)
            hit *= 1 + np.outer(p + (1 - p) * float(book.contagion[j]), jump)
        whole *= hit + spared
    return whole


def signed_law(book):
    """Under the Gaussian copula: the losses k, P(L = k), and E[the first sector's loss; L = k]."""
    losses, common = states(book)[1].round().astype(int), float(book.correlation[0, 1])
    support = np.arange(losses.min(1).sum(), losses.max(1).sum() + 1)
    size = len(support) + 1 - len(support) % 2
    angles = -2j * np.pi * np.arange(size // 2 + 1) / size
    kernel = stats.norm.pdf(OWN[None], np.sqrt(common) * SHARED[:, None], np.sqrt(1 - common))
    kernel /= kernel.sum(axis=1, keepdims=True)
    first, *others = (kernel @ _sector_transform(book, x, angles) for x in np.unique(book.sector))
    values = np.roll(support[0] + np.arange(size), support[0])
    weighted = np.fft.rfft(np.fft.irfft(first, size) * values)
    weights, rest = stats.norm.pdf(SHARED) / stats.norm.pdf(SHARED).sum(), np.prod(others, axis=0)
    return support, *(np.fft.irfft(weights @ (x * rest), size)[support] for x in (first, weighted))


def loss_law(book):
    """P(L = k) for k = 0, 1, ..., for a book without gains."""
    return signed_law(book)[1]


def var_and_es(law, level):
    """From such a law."""
    losses = np.arange(len(law))
    var = np.argmax(np.cumsum(law[::-1])[::-1][1:] <= 1 - level)
    return {"var": float(var), "es": var + np.maximum(losses - var, 0) @ law / (1 - level)}


def figures(signed, level):
    """From a `signed_law`: the VaR, the ES, and the first sector's contribution to the ES."""
    support, law, weighted = signed
    found = var_and_es(law, level)
    edge = int(found["var"])
    in_atom = (1 - level - law[edge + 1 :].sum()) * weighted[edge] / law[edge]
    part = (weighted[edge + 1 :].sum() + in_atom) / (1 - level)
    return {name: x + support[0] for name, x in found.items()} | {"es_of_s0": part}
