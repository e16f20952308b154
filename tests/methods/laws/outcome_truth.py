"""Exact laws of books with shorts, ratings or default times on one factor, in NumPy and SciPy."""

import functools

import numpy as np
from scipy import special

import jaxcredit as jc
from tests.truth import Law

MATRIX = np.array([[0.9, 0.08, 0.02, 0], [0.06, 0.85, 0.07, 0.02], [0.01, 0.09, 0.8, 0.1]])
MOVES = jc.Transitions(MATRIX, ["A", "B", "C", "D"])


def states(book, lgd=None):
    """Rows by intervals of the latent variable, from the lowest: upper edges as chances; losses."""
    lgd = np.asarray(book.lgd if lgd is None else lgd) * np.ones(len(book))
    ones = np.ones((len(book), 1))
    if book.transitions is not None:
        rating = np.asarray(book.rating)
        edges = np.cumsum(np.asarray(book.transitions.matrix)[rating, :0:-1], axis=1)
        values = np.column_stack([np.asarray(book.values) * ones, 1 - lgd])
        lost = values[np.arange(len(book)), rating, None] - values[:, ::-1]
    else:
        edges = np.asarray(book.pd)[:, None] if book.times is None else np.asarray(book.pd_curve)
        profile = np.ones(edges.shape) if book.profile is None else np.asarray(book.profile)
        lost = np.column_stack([profile * lgd[:, None], 0 * ones])
    return np.column_stack([np.minimum(edges, 1), ones]), np.asarray(book.ead)[:, None] * lost


def chances_at(book, z):
    """Each interval's probability given the factor: nodes by rows by intervals."""
    rho = np.asarray(book.rho)[:, None]
    scores = special.ndtri(states(book)[0]) - np.sqrt(rho) * np.asarray(z)[:, None, None]
    return np.diff(special.ndtr(scores / np.sqrt(1 - rho)), axis=2, prepend=0)


def _nodes(book):
    z = np.arange(-9.0, 9.0, min(0.1, 0.5 / np.sum(book.count) ** 0.5))
    return np.exp(-z * z / 2) / np.exp(-z * z / 2).sum(), chances_at(book, z)


def enumerated(book):
    """Every combination of every obligor's states."""
    (weights, p), lost = _nodes(book), states(book)[1]
    row = np.repeat(np.arange(len(book)), book.count)

    def joint(rows):
        def times(mass, i):
            return (mass[:, :, None] * p[:, i, None]).reshape(len(p), -1)

        return functools.reduce(times, rows, np.ones((len(p), 1)))

    half = len(row) // 2
    mass = ((weights[:, None] * joint(row[:half])).T @ joint(row[half:])).ravel()
    state = np.indices([lost.shape[1]] * len(row)).reshape(len(row), -1).T
    by_row = lost[row, state] @ np.eye(len(book))[row]
    loss = by_row.sum(1).round(12)
    order = np.argsort(loss, kind="stable")
    order = order[mass[order] > 1e-100]
    return Law(loss[order], mass[order], by_row[order])


def by_fft(book, step=1.0, lgds=None):
    """For losses that are multiples of `step`. Each default draws one of `lgds`, if given."""
    weights, p = _nodes(book)
    steps = np.stack([states(book, lgd)[1] for lgd in lgds or [None]], axis=2) / step
    assert np.allclose(steps, steps.round())
    low, high = (round(book.count @ end(steps, (1, 2))) for end in (np.min, np.max))
    size = high - low + 1
    turn = -2j * np.pi * np.arange(size // 2 + 1) / size
    powers = np.exp(steps[..., None] * turn)
    plain, sized = powers.mean(axis=2), (powers * steps[..., None] * step).mean(axis=2)
    total = np.zeros((1 + len(book), len(turn)), complex)
    for weight, chances in zip(weights, p, strict=True):
        own, part = (np.einsum("ij,ijf->if", chances, x) for x in (plain, sized))
        whole = weight * np.prod(own ** book.count[:, None], axis=0)
        total += whole * np.vstack(
            [np.ones(len(turn)), book.count[:, None] * part / (own + 1e-300)]
        )
    mass, *joint = np.fft.irfft(total * np.exp(-low * turn), size)
    seen = mass > 1e-15
    return Law(step * np.arange(low, high + 1)[seen], mass[seen], (joint / (mass + 1e-300)).T[seen])


def small_book(kind, seed, on_lattice):
    """Four rows, of which one may be a pool. A seed of 0 modulo 4 makes any shorts all of them."""
    random = np.random.default_rng(seed)
    ead = random.integers(1, 30, 4) if on_lattice else np.exp(random.uniform(0, 3.5, 4))
    sign = np.where(random.random(4) < [1, 0.2, 0.5, 0.7][seed % 4], -1, 1)
    common = {"lgd": 0.5, "rho": random.uniform(0, 0.6, 4), "count": [1, 1, 1, 1 + seed % 3]}
    if kind == "hedged":
        return jc.Portfolio(ead=sign * ead, pd=random.uniform(0.002, 0.2, 4), shorts=True, **common)
    if kind == "bonds":
        # With round values, a pool's gains can cancel its losses: an atom that rounding does cut.
        lowest = 0.85 if on_lattice else 0.8537
        rating, values = random.integers(0, 3, 4), np.array([1.05, 1.0, lowest])
        return jc.Portfolio(
            ead=sign * ead, rating=rating, transitions=MOVES, values=values, shorts=True, **common
        )
    curve = np.cumsum(random.uniform(0.001, 0.06, (4, 3)), axis=1)
    profile = random.integers(0, 5, (4, 3)) / 4
    return jc.Portfolio(ead=1.0 * ead, times=[1, 2, 3], pd_curve=curve, profile=profile, **common)


def pooled_book(kind, seed):
    """Two pools beside two larger rows. A seed of 0 modulo 4 has no large name."""
    random = np.random.default_rng(seed)
    sizes = [[2, 3], [25, 60], [150, 40], [12, 9]][seed % 4]
    ead = np.array([1, 2, *random.integers(sizes, 2 * np.array(sizes))], float)
    count = [[400, 150, 40, 30], [200, 60, 2, 1], [60, 20, 1, 1], [5, 3, 12, 8]][seed % 4]
    common = {"rho": random.uniform(0.05, 0.4, 4), "count": count}
    if kind == "term":
        curve = np.cumsum(random.uniform(0.001, 0.02, (4, 3)), axis=1)
        profile = random.integers(1, 5, (4, 3)) / 4
        return jc.Portfolio(ead=ead, times=[1, 2, 3], pd_curve=curve, profile=profile, **common)
    common |= {"ead": ead * np.where(random.random(4) < 0.4, -1, 1), "shorts": True}
    if kind == "hedged":
        return jc.Portfolio(pd=np.exp(random.uniform(-6, -2.5, 4)), **common)
    rating, values = random.integers(0, 3, 4), np.array([1.25, 1.0, 0.75])
    return jc.Portfolio(rating=rating, transitions=MOVES, values=values, **common)
