"""Five-row books of each kind on one Gaussian factor, and their laws by enumeration in SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import stats

import jaxcredit as jc
from tests.books import EAD, LGD, PD, RHO

ROWS = {"ead": EAD[:5], "lgd": LGD[:5], "rho": RHO[:5], "ids": list("abcde")}
MATRIX = np.array([[0.9, 0.08, 0.02, 0.0], [0.06, 0.82, 0.1, 0.02], [0.01, 0.12, 0.77, 0.1]])
MOVES = jc.Transitions(MATRIX, ["A", "B", "C", "D"])
RATING = np.array([0, 2, 1, 1, 0])
VALUES = 1 + np.outer([1.0, 0.7, 1.3, 0.9, 1.1], [0.03, -0.02, -0.17])
TIMES = [0.5, 1.0, 3.0]
CURVE = np.outer(PD[:5], [0.4, 1.0, 2.7])
PROFILE = np.array([1.0, 0.83, 0.31])
CONTAGION = np.array([0.0, 0.0, 0.6, 0.3, 0.8])
SIDES = np.array([1, -1, 1, 1, -1])


def plain(**changes):
    return jc.Portfolio(**ROWS | {"pd": PD[:5]} | changes)


def hedged(**changes):
    return plain(**{"ead": SIDES * EAD[:5], "shorts": True} | changes)


def bonds(**changes):
    own = {"rating": RATING, "transitions": MOVES, "values": VALUES}
    return jc.Portfolio(**ROWS | own | changes)


def term(**changes):
    own = {"times": TIMES, "pd_curve": CURVE, "profile": PROFILE}
    return jc.Portfolio(**ROWS | own | changes)


def groups(**changes):
    return plain(**{"parent": ["", "", "a", "a", "b"], "contagion": CONTAGION} | changes)


class Outcomes(NamedTuple):
    """Each outcome's probability, and each row's state and loss for each unit of ead in it."""

    mass: np.ndarray
    state: np.ndarray
    unit_loss: np.ndarray
    ead: np.ndarray

    @property
    def loss(self):
        return self.unit_loss @ self.ead

    def var(self, level):
        order = np.argsort(self.loss)
        return self.loss[order][np.argmax(np.cumsum(self.mass[order]) >= level)]

    def tail(self, level):
        """The outcomes' weights in the ES."""
        gap = self.loss - self.var(level)
        beyond, at = self.mass * (gap > 1e-9), self.mass * (abs(gap) <= 1e-9)
        return (beyond + at * (1 - level - beyond.sum()) / at.sum()) / (1 - level)

    def es(self, level):
        return self.tail(level) @ self.loss


def outcomes(book):
    """States run from the best to the worst."""
    lgd, rho, rows = np.asarray(book.lgd)[:, None], np.asarray(book.rho)[:, None], len(book)
    if book.rating is not None:
        worse = np.cumsum(np.asarray(book.transitions)[book.rating, :0:-1], axis=1)[:, ::-1]
        values = np.hstack([book.values, 1 - lgd])
        losses = values[range(rows), book.rating][:, None] - values
    else:
        worse = np.asarray(book.pd_curve if book.times else book.pd).reshape(rows, -1)[:, ::-1]
        profile = np.ones_like(worse) if book.profile is None else np.asarray(book.profile)
        losses = np.hstack([0 * lgd, lgd * profile[:, ::-1]])
    z = np.arange(-8, 8, 0.2)
    edges = stats.norm.ppf(np.minimum(worse, 1)) - z[:, None, None] * rho**0.5
    chances = -np.diff(stats.norm.cdf(edges / (1 - rho) ** 0.5), prepend=1, append=0)
    state = np.indices([losses.shape[1]] * rows).reshape(rows, -1).T
    each = chances[:, range(rows), state]
    if book.parent is not None:
        hit = np.asarray(book.contagion) * (book.parent >= 0) * state[:, book.parent]
        each = each * (1 - hit) + hit * state
    mass = stats.norm.pdf(z) @ each.prod(axis=2)
    return Outcomes(mass / mass.sum(), state, losses[range(rows), state], np.asarray(book.ead))
