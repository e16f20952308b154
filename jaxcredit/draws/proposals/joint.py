"""A part of a proposal in which two or more causes of loss strike together.

Far in the tail, no single sector may be able to lose enough. Each cause has an axis e_j, and the
axes are orthonormal, so the coordinates x_j = z · e_j are independent. A draw of this part picks
two causes in proportion to their weights w_j, and each other one with the small chance c_j. It
gives their coordinates Student's t with two degrees of freedom. With r_j that law's density over
the normal's at x_j, f_j = 1 - c_j + c_j r_j and g_j = w_j r_j / f_j,

    q(z) / φ(z) = Π_j f_j · Σ_{j ≠ k} g_j g_k / (1 - w_j).

That covers every set of causes, with one term for each cause.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.numerics.blocks import ratio
from jaxcredit.numerics.special import normal_cdf
from jaxcredit.numerics.variates import normals_from, student_from

# The share of a pilot sample, which leaves most of it to the single causes.
_PILOT_SHARE = 0.25
# There, so many further causes strike on average: pairs and triples are then both common.
_PILOT_FURTHER = 0.5
# Its first shift is this part of a single cause's, which has to reach the threshold alone.
_PILOT_SHIFT = 0.8
# Its scale is the one that comes closest to a standard normal.
_PILOT_SCALE = 0.85
# A fit keeps at least so many further causes, for larger sets than the pilot sample needed.
_FEWEST_FURTHER = 0.2
# The chance stays below this, so that no cause is always shifted.
_MOST_CHANCE = 0.5
# This part of the weights is spread evenly, for the causes that a pilot sample has missed.
_EVEN_PART = 0.2
# The scale is no less, since the causes share it but differ in their best shift.
_LEAST_SCALE = 0.25
# A fitted share below this is dropped.
_LEAST_SHARE = 0.02
# The single causes keep the rest of this.
_MOST_SHARE = 0.8
# Among so many unrelated causes, a pilot sample can miss that they matter together.
_MANY_CAUSES = 8
# This share then stays, whatever the pilot saw.
_GUARD_SHARE = 1 / 32
# A direction is new if this much of its length lies outside the earlier axes.
_NEW = 0.3
# It is unrelated to them if this much does: a correlation of about 0.3 between many sectors.
_UNRELATED = 0.8
# An exponent is cut off here, where the draw's weight is 0 in effect.
_LARGEST_EXPONENT = 300.0


class Joint(NamedTuple):
    """Its share of all draws, and the law of each cause.

    Attributes:
        axes: Causes by dimensions. An unused place holds zeros.
        weights: The w_j, which add up to 1.
        further: The mean number of causes that strike beside the two.
        least_share: What it keeps even if a pilot sample sees no need for it.
    """

    share: Array
    axes: Array
    weights: Array
    further: Array
    location: Array
    scale: Array
    least_share: Array

    @classmethod
    def among(cls, directions: Array, single_shift: Array) -> "Joint":
        """With no share yet, on these unit vectors. Zeros among them are left out."""
        axes, lengths = _orthonormal(directions)
        least_share = jnp.where(jnp.sum(lengths > _UNRELATED) >= _MANY_CAUSES, _GUARD_SHARE, 0.0)
        is_new, zero = 1.0 * (lengths > _NEW), jnp.zeros(())
        weights = ratio(is_new, is_new.sum())
        location = _PILOT_SHIFT * single_shift
        return cls(zero, axes, weights, zero, location, zero + _PILOT_SCALE, least_share)

    @property
    def chances(self) -> Array:
        """The c_j."""
        return jnp.minimum(self.further * self.weights, _MOST_CHANCE)

    def on_trial(self) -> "Joint":
        """Broad, and with a share for a pilot sample if there are several causes."""
        return self._replace(
            share=jnp.where(jnp.sum(self.weights > 0) > 1, _PILOT_SHARE, 0.0),
            further=jnp.full_like(self.further, _PILOT_FURTHER),
            scale=jnp.full_like(self.scale, _PILOT_SCALE),
        )

    def with_share(self, share: Array) -> "Joint":
        """With this share, within its limits."""
        share = jnp.where(share < _LEAST_SHARE, 0.0, jnp.minimum(share, _MOST_SHARE))
        return self._replace(share=jnp.maximum(share, self.least_share))

    def sample(self, first: Array, others: Array) -> Array:
        """A draw [D], from a uniform for the first coordinate and standard normals for the rest."""
        one, first = pick(self.weights, first)
        # The second pick steps over the first one's part of the unit interval.
        place = jnp.arange(len(self.weights))
        taken, before = self.weights @ (place == one), self.weights @ (place < one)
        first *= 1 - taken
        other, first = pick(self.weights, jnp.where(first < before, first, first + taken))
        chance = jnp.where((place == one) | (place == other), 1.0, self.chances)

        # Each coordinate's uniform tells whether its cause strikes, and then where.
        normals = jnp.append(normals_from(first), others)
        x = self.axes @ normals
        u = normal_cdf(x)
        strikes = u <= chance
        v = _inside(jnp.where(strikes, ratio(u, chance), ratio(u - chance, 1 - chance)))
        moved = jnp.where(strikes, self.location + self.scale * student_from(v), normals_from(v))
        return normals + (moved - x) @ self.axes

    def over_normal(self, z: Array) -> Array:
        """q / φ at each of the draws [N, D]."""
        ratios, chances = self._ratios(z)[0], self.chances[None]
        factors = 1 - chances + chances * ratios
        g = self.weights[None] * ratios / factors
        pairs = (g * (g.sum(axis=1, keepdims=True) - g)) @ ratio(1.0, 1 - self.weights)
        largest = math.exp(_LARGEST_EXPONENT)
        return jnp.minimum(factors.prod(axis=1), largest) * jnp.clip(pairs, 0.0, largest)

    def refit(self, z: Array, mass: Array, prior: Array) -> "Joint":
        """One step of EM on draws of this `mass`, in which the present law counts as `prior`."""
        ratios, gap, nearness = self._ratios(z)
        # About the chance that a cause struck in a draw, and its weight in EM for Student's t.
        before = jnp.minimum((2 + self.further) * self.weights, 1.0)[None]
        struck = mass[:, None] * ratio(before * ratios, 1 - before + before * ratios)
        pull = 3 * nearness * struck
        move = jnp.sum(pull * gap) / (pull.sum() + 2 * prior)
        squares = jnp.sum(pull * (gap - move) ** 2) + 2 * prior * self.scale**2
        total, is_used = struck.sum() + 2 * prior, self.weights > 0
        # The prior gives each cause about half a draw.
        counts = struck.sum(axis=0) + prior / 4 * is_used.sum() * self.weights
        even = ratio(1.0 * is_used, 1.0 * is_used.sum())
        return self._replace(
            weights=(1 - _EVEN_PART) * ratio(counts, counts.sum()) + _EVEN_PART * even,
            further=jnp.maximum(total / (mass.sum() + prior) - 2, _FEWEST_FURTHER),
            location=self.location + move,
            scale=jnp.sqrt(jnp.maximum(squares / total, _LEAST_SCALE**2)),
        )

    def _ratios(self, z: Array) -> tuple[Array, Array, Array]:
        """Draws by causes: r, the gap from x to the location, and 1 / (2 + (gap / scale)²)."""
        x = z @ self.axes.T
        gap = x - self.location
        nearness = 1 / (2 + (gap / self.scale) ** 2)
        over_normal = math.sqrt(2 * math.pi) * jnp.exp(jnp.minimum(x * x / 2, _LARGEST_EXPONENT))
        return nearness * jnp.sqrt(nearness) / self.scale * over_normal, gap, nearness


def pick(shares: Array, u: Array) -> tuple[Array, Array]:
    """The share into which a uniform falls, and its place within that, which is uniform too."""
    edges = jnp.cumsum(shares)
    j = jnp.sum(u >= edges[:-1])
    return j, _inside(ratio(u - edges[j], shares[j]) + 1)


def _inside(u: Array) -> Array:
    return jnp.clip(u, 1e-12, 1 - 1e-12)


def _orthonormal(directions: Array) -> tuple[Array, Array]:
    """Gram and Schmidt's axes, 0 for a direction that is not new; and the length that was new."""

    def add(axes: Array, i: Array) -> tuple[Array, Array]:
        rest = directions[i] - (axes @ directions[i]) @ axes
        length = jnp.linalg.norm(rest)
        return axes.at[i].set(ratio(rest, length) * (length > _NEW)), length

    return lax.scan(add, jnp.zeros_like(directions), jnp.arange(len(directions)))
