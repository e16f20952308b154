"""Small random books with every kind of row and link, and their exact laws by enumeration.

The laws are found from a description of the names and their loans, and not from the `Portfolio`.
"""

import dataclasses
import itertools

import numpy as np
from scipy import stats

import jaxcredit as jc
from tests.ordered_truth import nodes
from tests.truth import Law

TIMES = [0.5, 1.0]
MATRIX = np.array([[0.9, 0.08, 0.02], [0.1, 0.83, 0.07], [0.0, 0.0, 1.0]])
VALUES, PROFILE, LGD = np.array([1.0, 0.75]), np.array([1.0, 0.5]), 0.5
KINDS = "loan", "bond", "hedge", "term"


def gaussian(below, rho, z, scale):
    return stats.norm.cdf((stats.norm.ppf(below) - np.sqrt(rho) * z) / np.sqrt(1 - rho))


def student(df):
    def below(p, rho, z, scale):
        return stats.norm.cdf((stats.t.ppf(p, df) * scale - np.sqrt(rho) * z) / np.sqrt(1 - rho))

    return below


@dataclasses.dataclass
class Described:
    """The first five fields have an entry for each name, and the others one for each loan."""

    pd: np.ndarray
    rho: np.ndarray
    rating: np.ndarray
    parent: np.ndarray
    contagion: np.ndarray
    owner: np.ndarray
    kind: np.ndarray
    ead: np.ndarray
    guarantor: np.ndarray
    cover: np.ndarray

    @classmethod
    def random(cls, seed, kinds=KINDS, names=5, loans=9):
        """Each name's links lead to earlier names, so there is no cycle. Losses are whole."""
        random = np.random.default_rng(seed)
        owner = np.append(np.arange(names), random.integers(0, names, loans - names))
        kind = np.resize(np.array(kinds), loans)
        owner, kind = (
            x[np.argsort([KINDS.index(k) for k in kind], kind="stable")] for x in (owner, kind)
        )
        is_rated = np.isin(np.arange(names), owner[kind == "bond"])
        rating = np.where(is_rated, random.integers(0, 2, names), -1)
        pd = np.where(is_rated, MATRIX[rating, -1], random.uniform(0.01, 0.08, names))

        def earlier(than):
            return np.where(
                random.random(len(than)) < 0.6, np.ceil(random.random(len(than)) * than) - 1, -1
            ).astype(int)

        parent, guarantor = earlier(np.arange(names)), earlier(owner)
        ead = 8.0 * random.integers(1, 6, loans) * np.where(kind == "hedge", -1, 1)
        contagion = random.choice([0.3, 0.7, 1.0], names) * (parent >= 0)
        cover = random.choice([0.5, 1.0], loans) * (guarantor >= 0)
        rho = random.uniform(0.05, 0.4, names)
        return cls(pd, rho, rating, parent, contagion, owner, kind, ead, guarantor, cover)

    @property
    def curve(self):
        return 1 - (1 - self.pd[:, None]) ** np.array(TIMES)[None]

    def book(self):
        def part(kind):
            own, at = self.owner[self.kind == kind], self.kind == kind
            given = {"ead": self.ead[at], "lgd": LGD, "rho": self.rho[own]}
            given["obligor"] = [f"name {x}" for x in own]
            links = ("parent", self.parent[own]), ("guarantor", self.guarantor[at])
            given |= {k: [f"name {x}" if x >= 0 else "" for x in v] for k, v in links}
            given |= {"contagion": self.contagion[own], "cover": self.cover[at]}
            if kind == "bond":
                moves = jc.Transitions(MATRIX, ["A", "B", "D"])
                given |= {"rating": self.rating[own], "transitions": moves, "values": VALUES}
            elif kind == "term":
                given |= {"times": TIMES, "pd_curve": self.curve[own], "profile": PROFILE}
            else:
                given |= {"pd": self.pd[own], "shorts": kind == "hedge"}
            return jc.Portfolio(**given)

        return jc.combine(*(part(kind) for kind in KINDS if kind in self.kind))

    def law(self, conditional=gaussian, df=None):
        """A name's own state is a default in period 0 or 1, or else rating B (2) or A (3)."""
        (z, scale, weights), names = nodes(df), len(self.pd)
        in_b = np.where(self.rating < 0, 0.0, MATRIX[self.rating, 1])
        below = np.column_stack([self.curve, self.pd + in_b])
        tails = conditional(below[:, :, None], self.rho[:, None, None], z, scale)
        chances = np.diff(tails, axis=1, prepend=0, append=1)
        own = np.array(list(itertools.product(range(4), repeat=names)))
        mass = np.array([chances[np.arange(names), x].prod(axis=0) @ weights for x in own])

        masses, by_row = [], []
        for passes in itertools.product([False, True], repeat=names):
            state = own.copy()
            for i in np.flatnonzero(np.array(passes) & (self.parent >= 0)):
                above = state[:, self.parent[i]]
                state[:, i] = np.where(above < 2, np.minimum(state[:, i], above), state[:, i])
            masses.append(mass * np.where(passes, self.contagion, 1 - self.contagion).prod())
            by_row.append(self._losses(state))
        mass, by_row = np.concatenate(masses), np.concatenate(by_row)
        mass, by_row = mass[mass != 0], by_row[mass != 0]
        total = by_row.sum(axis=1).round(10)
        order = np.argsort(total, kind="stable")
        return Law(total[order], mass[order], by_row[order])

    def _losses(self, states):
        state, is_bond = states[:, self.owner], self.kind == "bond"
        stands = (self.guarantor >= 0) & (states[:, self.guarantor] >= 2)
        lost = LGD * (1 - self.cover * stands)
        lost = lost * np.where(self.kind == "term", PROFILE[np.minimum(state, 1)], 1)
        today = VALUES[self.rating[self.owner]]
        moved = today - VALUES[np.where(state == 2, 1, 0)]
        return self.ead * np.where(state < 2, lost + is_bond * (today - 1), is_bond * moved)
