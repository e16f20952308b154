"""A second conditional law, which treats the largest names exactly. It checks the approximations.

Large names give the conditional law several modes. No term of an expansion about one mode shows
that, yet `Normal` and `Saddlepoint` can then be wrong by a factor of four. So split L = A + R:

    P(L > x | Z) = Σⱼ P(A = j h | Z) · P(R > x - j h | Z)

The law of A, the loss on the large names, comes from a recursion on a lattice of step h. The rest
R is taken to be a shifted Poisson variable with R's first three cumulants.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.draws.proposals.poisson_approximation import poisson_score
from jaxcredit.methods.laws.base import Rows
from jaxcredit.models.loans import Loans
from jaxcredit.numerics.special import normal_cdf

# Lattice steps up to the threshold. Splitting a loss between two points blurs it by 0.8% at most.
STEPS = 64
# The law is read so many steps from the threshold, which shows a quantile up to 12% away.
OFFSETS = np.array([-8, -4, -2, -1, 0, 1, 2, 4, 8])
MIDDLE = len(OFFSETS) // 2
_POINTS = STEPS + OFFSETS[-1] + 1
# A name is large above this part of the threshold. The recursion takes at most so many rows.
LARGE, MOST_ROWS = 1 / 32, 128
# The least skewness given to R. A Poisson law with so little is as good as normal.
_LEAST_SKEWNESS = 0.02
# Closer to the mean than this, in standard deviations, two ratios 0 / 0 are taken at their limits.
_AT_THE_MEAN = 1e-3


class LargeNames(NamedTuple):
    """The large names for the threshold x, in a book that is sorted by falling loss.

    Attributes:
        rows: How many of the first rows they fill.
    """

    x: Array
    rows: Array

    @classmethod
    def of(cls, loans: Loans, x: Array) -> "LargeNames":
        """Each name must lose all or nothing."""
        return cls(x, jnp.sum((loans.loss[:MOST_ROWS] > LARGE * x) & (x > 0)))

    @property
    def thresholds(self) -> Array:
        return self.x * (1 + OFFSETS / STEPS)

    def tails(self, rows: Rows) -> Array:
        """The tail and the stop-loss at each of `thresholds`, summed over the nodes."""
        step, mass = self.x / STEPS, self._lattice_law(rows)
        large = np.arange(len(rows.number)) < self.rows
        rest = rows._replace(number=jnp.where(large, 0.0, rows.number))
        # R's thresholds, from the highest down: that for A = 0 at the last offset comes first.
        left = step * (_POINTS - 1 - np.arange(_POINTS + np.ptp(OFFSETS)))
        of_rest = shifted_poisson(rest.mean, rest.variance, rest.cumulant(3), left[:, None])
        # The chance of any loss is at most the expected number of defaults.
        defaults = (rest.number * (rest.loss[:, 0] > 0)) @ rest.p
        of_rest = of_rest.at[0].min(jnp.where(left[:, None] < 0, 1.0, defaults[None]))
        pairs = jnp.einsum("jn,qkn->qjk", mass * rows.weights[None], of_rest)
        point = np.arange(_POINTS)[None]
        inside = pairs[:, point, point + (OFFSETS[-1] - OFFSETS)[:, None]].sum(axis=2)
        # Where A lies past the lattice, L exceeds every threshold.
        past = 1 - mass.sum(axis=0)
        mean_past = rows.mean - step * point[0] @ mass - (1 - past) * rest.mean
        past, mean_past = past @ rows.weights, mean_past @ rows.weights
        return inside + jnp.stack([past + 0 * OFFSETS, mean_past - past * self.thresholds])

    def _lattice_law(self, rows: Rows) -> Array:
        """P(A = j h | Z), points by nodes. Each loss is split so as to keep its mean."""

        def add_row(i: Array, mass: Array) -> Array:
            p, number = jnp.clip(rows.p[i], 1e-300, 1 - 2**-53), rows.number[i]
            steps, log_spared = rows.loss[i, 0] * STEPS / self.x, jnp.log1p(-p)
            padded, log_odds = jnp.pad(mass, ((_POINTS + 1, 0), (0, 0))), jnp.log(p) - log_spared

            def add_defaults(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                """The binomial term of k defaults, from the logarithm of that of k - 1."""
                log_chance = carry[1] + log_odds + jnp.log((number - k + 1) / k)
                below, up = jnp.floor(k * steps).astype(int), k * steps % 1
                moved = lax.dynamic_slice_in_dim(padded, _POINTS - below, _POINTS + 1)
                split = (1 - up) * moved[1:] + up * moved[:-1]
                return carry[0] + jnp.exp(log_chance)[None] * split, log_chance

            most = jnp.minimum(number, _POINTS // steps).astype(int)
            none = jnp.exp(number * log_spared)[None] * mass, number * log_spared
            return lax.fori_loop(1, most + 1, add_defaults, none)[0]

        no_loss = jnp.zeros((_POINTS, rows.p.shape[1])).at[0].set(1.0)
        return lax.fori_loop(0, self.rows, add_row, no_loss)


def shifted_poisson(
    mean: Array, variance: Array, third: Array, x: Array, lowest: float = 0.0
) -> Array:
    """The tail and the stop-loss at each x of a + j N, for a Poisson N with these cumulants.

    With the jump j = third / variance, the intensity λ = variance / j² and u = λ + (x - mean) / j,

        P(N > u) ≈ Φ(-W - log(U / W) / W),    E[(N - u)⁺] ≈ (u - λ) (φ(W) / W - Φ(-W))

    where W² = 2 (u log(u / λ) - u + λ) and U = (u - λ) / √λ. The first is Barndorff-Nielsen's form
    of the saddlepoint formula, which stays in [0, 1]. Both hold at half-integers, even for a
    small λ, and pass smoothly between them. Below u = 1/2 the tail is flat. The sum exceeds
    any x below its `lowest` value.
    """
    mean, variance, third = mean[None], variance[None] + 1e-60, third[None]
    jump = jnp.maximum(third / variance, _LEAST_SKEWNESS * jnp.sqrt(variance))
    intensity = jnp.maximum(variance / jump**2, 1e-30)
    place = intensity + (x - mean) / jump
    u, root = jnp.maximum(place, 0.5), jnp.sqrt(intensity)
    w = poisson_score(intensity, intensity, u)
    near = jnp.abs(w) < _AT_THE_MEAN
    u_over_w = jnp.where(near, 1.0, (u - intensity) / (root * w))
    tail = normal_cdf(-w - jnp.where(near, 1 / (6 * root), jnp.log(u_over_w) / w))
    phi = jnp.exp(-w * w / 2) / math.sqrt(2 * math.pi)
    excess = root * u_over_w * (phi - w * normal_cdf(-w)) + (u - place) * tail
    certain = (place < 0) & (x < mean) | (x < lowest)
    excess = jnp.where(certain, mean - x, jnp.maximum(jump * excess, mean - x))
    return jnp.stack([jnp.where(certain, 1.0, tail), excess])
