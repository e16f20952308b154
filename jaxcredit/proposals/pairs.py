"""A part of a proposal in which two causes of loss strike together.

Far in the tail, no single sector may be able to lose enough. A draw of this part picks two of the
mixture's directions independently, with the chances t, and moves a standard normal by b along each:

    q(z) / φ(z) = Σ_jk u_j · exp(-b² d_j · d_k) · u_k,    u_j = t_j · exp(b z · d_j - b² / 2).

That quadratic form costs one matrix product, however many pairs there are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.numerics.blocks import ratio

# In a pilot sample, pairs get this share, and their b is this part of a single cause's shift.
_PILOT_SHARE, _PILOT_SHIFT = 0.25, 0.8
# Fitted pairs are dropped below the first share, and get no more than the second.
_SHARES = 0.02, 0.6


class Pairs(NamedTuple):
    """Their share of all draws, the shift b, and the chances t."""

    share: Array
    shift: Array
    chances: Array

    @classmethod
    def among(cls, is_cause: Array) -> "Pairs":
        """Of the marked directions, with no share yet."""
        return cls(jnp.zeros(()), jnp.zeros(()), is_cause / is_cause.sum())

    def on_trial(self, single_shift: Array) -> "Pairs":
        """With a share for a pilot sample, if there are several causes."""
        share = jnp.where(self.chances.max() < 1, _PILOT_SHARE, 0.0)
        return self._replace(share=share, shift=_PILOT_SHIFT * single_shift)

    def with_share(self, share: Array) -> "Pairs":
        """With this share, within its limits."""
        least, most = _SHARES
        return self._replace(share=jnp.where(share < least, 0.0, jnp.minimum(share, most)))

    def choose(self, u: Array) -> tuple[Array, Array, Array]:
        """From uniforms: the two directions, and further uniforms."""
        first, u = pick(self.chances, u)
        return first, *pick(self.chances, u)

    def log_density(self, along: Array, direction: Array) -> tuple[Array, Array]:
        """log q / φ, from the coordinates z · d; and their mean over the pair that gave z."""
        exponent = jnp.where(self.chances[None] > 0, self.shift * along, -jnp.inf)
        top = exponent.max(axis=1)
        u = self.chances[None] * jnp.exp(exponent - top[:, None])
        terms = u * (u @ jnp.exp(-(self.shift**2) * (direction @ direction.T)))
        total = terms.sum(axis=1)
        return 2 * top - self.shift**2 + jnp.log(total), ratio(jnp.sum(terms * along, 1), total)


def pick(shares: Array, u: Array) -> tuple[Array, Array]:
    """The share into which each uniform falls, and its place within that, which is uniform too."""
    edges = jnp.cumsum(shares)
    j = jnp.sum(u[:, None] >= edges[None, :-1], axis=1)
    return j, jnp.clip((u - edges[j]) / shares[j] + 1, 1e-12, 1 - 1e-12)
