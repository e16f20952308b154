"""The second law of `large_names.py`, for rows with gains or with several outcomes.

Here A sums the large outcomes, and R all others. Those two are taken to be independent, though one
name may have both kinds. The lattice of A reaches below 0 and past the threshold, since gains and
losses offset each other. What leaves it at either end is kept as one atom, at its mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.laws.amounts import Amounts
from jaxcredit.laws.base import Rows
from jaxcredit.laws.large_names import LARGE, MOST_ROWS, OFFSETS, STEPS, shifted_poisson
from jaxcredit.losses.saddlepoint import cumulants_of
from jaxcredit.models.loans import Loans
from jaxcredit.numerics.blocks import ratio

_POINTS = 256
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
        """With a constant added, which is split between two points so as to keep its mean."""
        below, up = jnp.floor(steps), steps % 1
        start = (_POINTS + 1 - jnp.clip(below, -_POINTS - 1, _POINTS)).astype(int)
        padded = jnp.pad(self.mass, ((_POINTS + 2, _POINTS + 1), (0, 0)))
        window = lax.dynamic_slice_in_dim(padded, start, _POINTS + 1)
        place = np.arange(_POINTS)[None] + below + np.arange(2)[:, None]
        leaves = jnp.stack([place < 0, place >= _POINTS]) * jnp.stack([1 - up, up])[None, :, None]
        outside = self.outside + leaves.sum(axis=1) @ self.mass
        moment = self.moment + steps * self.outside + (leaves * place[None]).sum(axis=1) @ self.mass
        return _Sum((1 - up) * window[1:] + up * window[:-1], outside, moment)


class LargeOutcomes(NamedTuple):
    """The large outcomes for the threshold x, in a book that is sorted by falling loss.

    Attributes:
        step: That of the lattice.
        zero: The lattice's point of no loss.
        large: Rows by outcomes.
        rows: How many of the first rows hold them.
    """

    x: Array
    step: Array
    zero: Array
    large: Array
    rows: Array

    @classmethod
    def of(cls, loans: Loans, x: Array, size: Array) -> "LargeOutcomes":
        """`size` is what differences from x are measured against."""
        amounts, row = Amounts.on_average(loans), np.arange(len(loans.loss))
        large = (jnp.abs(amounts.loss) > LARGE * size) & (amounts.chances > 0) & (size > 0)
        large &= (row < MOST_ROWS)[:, None]
        gains, losses = (
            jnp.max(sign * large * amounts.loss, axis=1, initial=0) for sign in (-1, 1)
        )
        # A gain that no loss can offset needs no room.
        depth = jnp.clip(2 * jnp.minimum(gains.max(), losses.max()), size, _DEEPEST * size)
        depth = jnp.minimum(depth, loans.number @ gains)
        width = jnp.abs(x) + size * OFFSETS[-1] / STEPS + 2 * depth
        step = jnp.maximum(size / STEPS, width / (_POINTS - 2))
        zero = jnp.ceil(ratio(depth + jnp.maximum(-x, 0.0), step)).astype(int)
        return cls(x, step, zero, large, jnp.max(large.any(axis=1) * (row + 1)))

    @property
    def thresholds(self) -> Array:
        return self.x + self.step * OFFSETS

    def tails(self, rows: Rows) -> Array:
        """The tail and the stop-loss at each of `thresholds`, summed over the nodes."""
        loss, chances = Amounts.of(rows.given, rows.loss)
        chances = jnp.maximum(chances, 0.0)
        total = self._lattice_law(loss[:, :, 0] / self.step, chances, rows.number)
        small = jnp.where(self.large[:, :, None], 0.0, loss)
        moments = [jnp.sum(chances * small**k, axis=1) for k in (1, 2, 3)]
        mean, variance, third = (rows.number @ x for x in cumulants_of(moments))

        # R's thresholds, from the highest down, and then those for the two atoms.
        places = OFFSETS[-1] - np.arange(_POINTS + np.ptp(OFFSETS))[:, None] + 0 * mean[None]
        atoms = OFFSETS[:, None, None] - ratio(total.moment, total.outside)[None]
        places = jnp.concatenate([places, atoms.reshape(-1, len(rows.weights))])
        of_rest = _either_skew(mean, variance, third, self.x + self.step * (self.zero + places))
        mass, outside = (x * rows.weights[None] for x in (total.mass, total.outside))
        windows = (of_rest[:, first : first + _POINTS] for first in OFFSETS[-1] - OFFSETS)
        inside = jnp.stack([jnp.einsum("qjn,jn->q", x, mass) for x in windows], axis=1)
        of_atoms = of_rest[:, _POINTS + np.ptp(OFFSETS) :].reshape(2, *atoms.shape)
        return inside + jnp.einsum("qksn,sn->qk", of_atoms, outside)

    def _lattice_law(self, steps: Array, chances: Array, number: Array) -> _Sum:
        """The law of A. A row adds k large outcomes with a binomial probability."""
        nodes = chances.shape[2]
        nothing = _Sum(jnp.zeros((_POINTS, nodes)), *jnp.zeros((2, 2, nodes)))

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

            least = jnp.min(jnp.where(large, jnp.abs(steps[i]), jnp.inf))
            most = jnp.minimum(n, jnp.ceil(_POINTS / least)).astype(int)
            log_none = n * jnp.log1p(-p)
            left = jnp.stack([-jnp.expm1(log_none), n * p])
            first = nothing.plus(before, jnp.exp(log_none)), before, log_none, left
            total, _, _, left = lax.fori_loop(1, most + 1, add_event, first)
            # Still more events carry the sum off the lattice.
            chance, events = jnp.where(most < n, jnp.maximum(left, 0.0), 0.0)
            each = (large * steps[i]) @ shares
            mean = np.arange(_POINTS) @ before.mass + before.moment.sum(axis=0)
            side = jnp.stack([each < 0, each >= 0])
            moment = total.moment + side * (chance * mean + events * each)[None]
            return _Sum(total.mass, total.outside + side * chance[None], moment)

        no_loss = nothing._replace(mass=nothing.mass.at[self.zero].set(1.0))
        return lax.fori_loop(0, self.rows, add_row, no_loss)


def _either_skew(mean: Array, variance: Array, third: Array, x: Array) -> Array:
    """`shifted_poisson`; or where the skewness is negative, its mirror image."""
    sign = jnp.where(third < 0, -1.0, 1.0)
    tail, excess = shifted_poisson(sign * mean, variance, sign * third, sign[None] * x, signed=True)
    mirrored = 1 - tail, jnp.maximum(excess + mean[None] - x, 0.0)
    return jnp.where((third < 0)[None, None], jnp.stack(mirrored), jnp.stack([tail, excess]))
