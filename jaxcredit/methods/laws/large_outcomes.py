"""The second law of `large_names.py`, for rows with gains, several outcomes or a random LGD.

Here A sums the large outcomes, and R all others. Those two are taken to be independent, though one
name may have both kinds. The lattice of A reaches below 0 and past the threshold, since gains and
losses offset each other. What leaves it at either end is kept as one atom, at its mean.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.methods.laws.amounts import Amounts
from jaxcredit.methods.laws.base import Rows
from jaxcredit.methods.laws.large_names import LARGE, MOST_ROWS, OFFSETS, STEPS, shifted_poisson
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.saddlepoint import cumulants_of
from jaxcredit.numerics.blocks import ratio

# The lattice's points, without gains and with them.
_POINTS = 80, 256
# A continuous severity blurs the modes, so only outcomes this many times as large need the lattice.
_BLURRED = 2.0
# The lattice has room for gains of at most so many times the threshold's size. Its step is then
# 1/35 of that size, and without gains 1/64.
_DEEPEST = 3.0


class _Sum(NamedTuple):
    """The law of a sum at each node, in steps from the lattice's first point.

    Attributes:
        mass: Points by nodes.
        outside: The probability below the lattice and above it, by nodes.
        moment: E[sum; outside], in the same way.
    """

    mass: Array
    outside: Array
    moment: Array

    def plus(self, other: "_Sum", weight: Array) -> "_Sum":
        return _Sum(*(x + weight[None] * y for x, y in zip(self, other, strict=True)))

    def moved(self, steps: Array) -> "_Sum":
        """With a constant added, for all nodes or for each. It is split so as to keep its mean."""
        below, up, points = jnp.floor(steps)[None], (steps % 1)[None], len(self.mass)
        start = (points + 1 - jnp.clip(below, -points - 1, points)).astype(int)
        padded = jnp.pad(self.mass, ((points + 2, points + 1), (0, 0)))
        index = start + np.arange(points + 1)[:, None]
        window = jnp.take_along_axis(padded, index, axis=0, mode="promise_in_bounds")
        place = np.arange(points)[:, None] + steps[None]
        ends = jnp.stack([jnp.minimum(place, -1), jnp.maximum(place, points)])
        leaves = jnp.clip(jnp.stack([-place, place + 1 - points]), 0, 1) * self.mass[None]
        moment = self.moment + steps[None] * self.outside + (leaves * ends).sum(axis=1)
        mass = (1 - up) * window[1:] + up * window[:-1]
        return _Sum(mass, self.outside + leaves.sum(axis=1), moment)


class LargeOutcomes(NamedTuple):
    """The large outcomes for the threshold x, in a book that is sorted by falling loss.

    Attributes:
        step: That of the lattice.
        zero: The lattice's point of no loss.
        large: The first rows by their outcomes.
        most: For each of those rows, the events that surely carry a sum off the lattice.
        rows: How many of them hold large outcomes.
    """

    x: Array
    step: Array
    zero: Array
    large: Array
    most: Array
    rows: Array

    @classmethod
    def of(cls, loans: Loans, x: Array, size: Array) -> "LargeOutcomes":
        """`size` is what differences from x are measured against."""
        loss, chances = (x[:, :, 0] for x in _of_first_rows(loans.marginal, loans.loss[:, None]))
        points, row = _POINTS[bool(loans.signed)], np.arange(len(loss))
        least = LARGE * size * (1.0 if loans.marginal.is_discrete else _BLURRED)
        large = (jnp.abs(loss) > least) & (chances > 0) & (size > 0)
        gains, losses = (jnp.max(sign * large * loss, axis=1, initial=0) for sign in (-1, 1))
        # A gain that no loss can offset needs no room.
        depth = jnp.clip(2 * jnp.minimum(gains.max(), losses.max()), size, _DEEPEST * size)
        depth = jnp.minimum(depth, loans.number[:MOST_ROWS] @ gains)
        width = jnp.abs(x) + size * OFFSETS[-1] / STEPS + 2 * depth
        step = jnp.maximum(size / STEPS, width / (points - 2))
        zero = jnp.ceil(ratio(depth + jnp.maximum(-x, 0.0), step)).astype(int)
        most = jnp.ceil(points * step / jnp.where(large, jnp.abs(loss), jnp.inf).min(axis=1))
        return cls(x, step, zero, large, most, jnp.max(large.any(axis=1) * (row + 1)))

    @property
    def thresholds(self) -> Array:
        return self.x + self.step * OFFSETS

    def tails(self, rows: Rows) -> Array:
        """The tail and the stop-loss at each of `thresholds`, summed over the nodes."""
        loss, chances = _of_first_rows(rows.given, rows.loss)
        chances = jnp.maximum(chances, 0.0)
        points = _POINTS[bool(rows.given.signed)]
        total = self._lattice_law(loss / self.step, chances, rows.number, points)
        small = jnp.where(self.large[:, :, None], 0.0, loss)
        moments = [jnp.sum(chances * small**k, axis=1) for k in (1, 2, 3)]
        later = rows._replace(number=rows.number * (np.arange(len(rows.number)) >= MOST_ROWS))
        mean, variance, third = (
            rows.number[:MOST_ROWS] @ x + later.cumulant(order)
            for order, x in enumerate(cumulants_of(moments), 1)
        )

        # R's thresholds, from the highest down, and then those for the two atoms.
        places = OFFSETS[-1] - np.arange(points + np.ptp(OFFSETS))[:, None] + 0 * mean[None]
        atoms = OFFSETS[:, None, None] - ratio(total.moment, total.outside)[None]
        places = jnp.concatenate([places, atoms.reshape(-1, len(rows.weights))])
        of_rest = _either_skew(mean, variance, third, self.x + self.step * (self.zero + places))
        mass, outside = (x * rows.weights[None] for x in (total.mass, total.outside))
        windows = (of_rest[:, first : first + points] for first in OFFSETS[-1] - OFFSETS)
        inside = jnp.stack([jnp.einsum("qjn,jn->q", x, mass) for x in windows], axis=1)
        of_atoms = of_rest[:, points + np.ptp(OFFSETS) :].reshape(2, *atoms.shape)
        return inside + jnp.einsum("qksn,sn->qk", of_atoms, outside)

    def _lattice_law(self, steps: Array, chances: Array, number: Array, points: int) -> _Sum:
        """The law of A. A row adds k large outcomes with a binomial probability."""
        nodes = chances.shape[2]
        nothing = _Sum(jnp.zeros((points, nodes)), *jnp.zeros((2, 2, nodes)))

        def add_row(i: Array, before: _Sum) -> _Sum:
            large, n = self.large[i], number[i]
            p, which = (1.0 * large) @ chances[i], jnp.nonzero(large, size=len(large))[0]
            shares, p = ratio(chances[i], p[None]), jnp.clip(p, 1e-300, 1 - 2**-53)
            log_odds = jnp.log(p) - jnp.log1p(-p)

            def add_event(k: Array, carry: tuple[_Sum, _Sum, Array, Array]) -> tuple:
                total, last, log_chance, left = carry

                def add_outcome(j: Array, law: _Sum) -> _Sum:
                    return law.plus(last.moved(steps[i, which[j]]), shares[which[j]])

                law = lax.fori_loop(0, large.sum(), add_outcome, nothing)
                chance = jnp.exp(log_chance := log_chance + log_odds + jnp.log((n - k + 1) / k))
                left -= jnp.stack([chance, k * chance])
                return total.plus(law, chance), law, log_chance, left

            most = jnp.minimum(n, self.most[i]).astype(int)
            log_none = n * jnp.log1p(-p)
            left = jnp.stack([-jnp.expm1(log_none), n * p])
            first = nothing.plus(before, jnp.exp(log_none)), before, log_none, left
            total, _, _, left = lax.fori_loop(1, most + 1, add_event, first)
            # Still more events carry the sum off the lattice.
            chance, events = jnp.where(most < n, jnp.maximum(left, 0.0), 0.0)
            each = (1.0 * large) @ (steps[i] * shares)
            mean = np.arange(points) @ before.mass + before.moment.sum(axis=0)
            side = jnp.stack([each < 0, each >= 0])
            moment = total.moment + side * (chance * mean + events * each)[None]
            return _Sum(total.mass, total.outside + side * chance[None], moment)

        no_loss = nothing._replace(mass=nothing.mass.at[self.zero].set(1.0))
        return lax.fori_loop(0, self.rows, add_row, no_loss)


def _of_first_rows(given: Any, loss: Array) -> Amounts:
    return Amounts.of(*jax.tree.map(lambda x: x[:MOST_ROWS], (given, loss)))


def _either_skew(mean: Array, variance: Array, third: Array, x: Array) -> Array:
    """`shifted_poisson`; or where the skewness is negative, its mirror image."""
    sign = jnp.where(third < 0, -1.0, 1.0)
    tail, excess = shifted_poisson(sign * mean, variance, sign * third, sign[None] * x, -np.inf)
    mirrored = 1 - tail, jnp.maximum(excess + mean[None] - x, 0.0)
    return jnp.where((third < 0)[None, None], jnp.stack(mirrored), jnp.stack([tail, excess]))
