"""Uniforms and numbers of defaults, for every row of a block of scenarios."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.numerics.special import quick_log1p

# Up to this mean, a binomial count is found by walking up its distribution function.
_FEW = 8.0
_LONGEST_WALK = 64


def seed_of(key: Array) -> Array:
    """Where the key's stream of uniforms begins."""
    return jax.random.bits(key, (), jnp.uint64)


def uniforms(seed: Array, shape: tuple[int, ...], turn: Array | int = 0) -> Array:
    """The stream's block with this number: 52 bits each, strictly between 0 and 1.

    The generator is SplitMix64 (Steele, Lea and Flood, 2014). It takes a tenth of the time of
    JAX's own, which would cost more than all else in a scenario.
    """
    size = int(np.prod(shape))
    index = lax.iota(jnp.uint64, size).reshape(shape) + jnp.uint64(turn) * np.uint64(size)
    z = seed + index * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ (z >> np.uint64(shift))) * np.uint64(factor)
    bits = (z ^ (z >> np.uint64(31))) >> np.uint64(12)
    return (bits.astype(jnp.int64).astype(float) + 0.5) * 2.0**-52


def defaults(key: Array, counts: Array | None, p: Array) -> Array:
    """The number of defaults among each row's obligors, rows by scenarios."""
    u = uniforms(seed_of(key), p.shape)
    if counts is None:
        return (u < p).astype(float)
    n, rare = counts[:, None], jnp.minimum(p, 1 - p)
    crowded = jnp.any(n * rare > _FEW, axis=1)
    odds = rare / (1 - rare)

    def climb(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        k, found, left, mass = state
        mass *= odds * (n - k) / (k + 1)
        return k + 1, found + ((left > 0) & (mass > 0)), jnp.where(mass > 0, left - mass, 0.0), mass

    none = jnp.exp(n * quick_log1p(-rare))
    start = jnp.zeros(()), jnp.zeros_like(p), jnp.where(crowded[:, None], 0.0, 1 - u - none), none
    found = lax.while_loop(lambda s: (s[0] < _LONGEST_WALK) & (s[2].max() > 0), climb, start)[1]
    rows = jnp.nonzero(crowded, size=len(counts))[0]

    def redraw(i: Array, found: Array) -> Array:
        row = rows[i]
        return found.at[row].set(
            jax.random.binomial(jax.random.fold_in(key, row), counts[row], rare[row])
        )

    found = lax.fori_loop(0, crowded.sum(), redraw, found)
    return jnp.where(p > 0.5, n - found, found)
