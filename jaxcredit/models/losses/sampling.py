"""Numbers of credit events, and their severities, for a block of scenarios."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.numerics.special import quick_log1p
from jaxcredit.numerics.variates import seed_of, uniforms

# Up to this mean, a binomial count is found by walking up its distribution function.
_FEW = 8.0
# With that mean, a count above this has a probability below 1e-30.
_LONGEST_WALK = 64
# Severities are drawn for so many events at a time, since their number is not known in advance.
_PAGE = 1024
# In a block of more entries than the first number, as on a GPU, a page has one event for every so
# many entries.
_WIDE_BLOCK, _ENTRIES_PER_EVENT = 2**22, 256


def count_events(key: Array, counts: Array | None, p: Array) -> Array:
    """The binomial number of events among each row's obligors, rows by scenarios."""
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
        drawn = jax.random.binomial(jax.random.fold_in(key, row), counts[row], rare[row])
        return found.at[row].set(drawn)

    found = lax.fori_loop(0, crowded.sum(), redraw, found)
    return jnp.where(p > 0.5, n - found, found)


def sum_severities(key: Array, draw: Callable[..., Array], events: Array) -> tuple[Array, Array]:
    """The sum of `draw(key, row, scenario)` over each entry's events, and its last term."""
    ends = jnp.cumsum(events.ravel().astype(int))
    size = events.size // _ENTRIES_PER_EVENT if events.size > _WIDE_BLOCK else _PAGE

    def add_page(page: Array, sums: Array) -> Array:
        event = page * size + jnp.arange(size)
        cell = jnp.searchsorted(ends, event, side="right")
        within = jnp.minimum(cell, len(ends) - 1)
        drawn = draw(jax.random.fold_in(key, page), *jnp.divmod(within, events.shape[1]))
        last = jnp.where(event == ends[within] - 1, drawn, 0.0)
        return sums.at[cell].add(lax.complex(drawn, last), mode="drop")

    sums = lax.fori_loop(0, -(-ends[-1] // size), add_page, jnp.zeros(len(ends), complex))
    return sums.real.reshape(events.shape), sums.imag.reshape(events.shape)
