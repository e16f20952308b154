"""Inner replications by the geometric shortcut: Sak (2010), Algorithm 2, lines 4 to 13.

Each lane walks through some rows of one factor draw. A step is one geometric variate: it lands on
the row's next default, or else ends the row. So a walk takes one step a row and one a default, for
as long as that may be, and no default has to wait in a buffer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models.base import Loans
from jaxcredit.models.gamma_mixture import TRIALS
from jaxcredit.numerics.special import quick_log, quick_log1p
from jaxcredit.simulation.randomness import seed_of, uniforms

_LANES = 512
_STEPS_AT_ONCE = 16
# A draw's replications begin at a multiple of this, so one owner is looked up for each so many.
_RUN = 8
PAGE = 128 * _RUN


class Replications(NamedTuple):
    """The losses of all draws' replications in a row; each draw's count, and where it begins."""

    losses: Array
    counts: Array
    starts: Array

    @property
    def pages(self) -> Array:
        """How many pages are in use."""
        return -(-(self.starts[-1] + self.counts[-1]) // PAGE)

    def page(self, index: Array) -> tuple[Array, Array, Array]:
        """Runs of losses, the weight of each among its draw's, and the draw of each run."""
        first = index * PAGE + np.arange(0, PAGE, _RUN)
        draw = jnp.sum(first[:, None] >= self.starts[None, 1:], axis=1)
        place, count = (
            (first - self.starts[draw])[:, None] + np.arange(_RUN)[None],
            self.counts[draw],
        )
        losses = lax.dynamic_slice_in_dim(self.losses, index * PAGE, PAGE).reshape(-1, _RUN)
        return losses, jnp.where(place < count[:, None], 1 / count[:, None], 0.0), draw


def replicate(loans: Loans, p: Array, key: Array) -> Replications:
    """Simulate min(⌊1 / mean PD⌋, obligors) losses for each column of PDs."""
    rows, draws = p.shape
    # Only pools can make the rule ask for more than this.
    most = -(-max(rows, PAGE) // _RUN) * _RUN
    obligors = jnp.sum(jnp.where(loans.number == TRIALS, 1.0, loans.number))
    counts = jnp.floor(obligors / (loans.number @ p + 1e-300))
    counts = jnp.clip(counts, 1, jnp.minimum(obligors, most)).astype(int)
    padded = -(-counts // _RUN) * _RUN
    starts = jnp.cumsum(padded) - padded

    stride = max(min(_LANES // draws, rows // 16), 1)
    draw = np.tile(np.arange(draws), stride)
    count, start = counts[draw].astype(float), starts[draw].astype(jnp.int32)
    hazard = jnp.maximum(-quick_log1p(-p), 1e-300).ravel()
    seed, size = seed_of(jax.random.fold_in(key, 2)), -(-draws * most // PAGE) * PAGE

    def at(values: Array, index: Array) -> Array:
        return values.at[index].get(mode="clip", wrap_negative_indices=False)

    def step(place: Array, wait: Array) -> tuple[Array, Array]:
        """A place is the row, and the trial of its last default, or 0 as it begins."""
        row = place.real.astype(jnp.int32)
        trial = place.imag + jnp.floor(wait / at(hazard, row * draws + draw.astype(np.int32))) + 1
        hit = (trial <= (count if loans.counts is None else count * at(loans.counts, row))) & (
            row < rows
        )
        place = lax.complex(place.real + jnp.where(hit, 0.0, stride), jnp.where(hit, trial, 0.0))
        return place, place

    def walk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, place, losses = state
        waits = -quick_log(uniforms(seed, (_STEPS_AT_ONCE, len(draw)), turn))
        place, visited = lax.scan(step, place, waits)
        trial = visited.imag - 1
        if loans.counts is not None:
            trial -= count[None] * jnp.floor((trial + 0.5) / count[None])
        slot = jnp.where(visited.imag > 0, start[None] + trial.astype(jnp.int32), size)
        amounts = at(loans.loss, visited.real.astype(jnp.int32))
        return turn + 1, place, losses.at[slot].add(amounts, mode="drop")

    first = jnp.asarray(np.repeat(np.arange(stride), draws), dtype=complex)
    begin = jnp.array(0), first, jnp.zeros(size)
    losses = lax.while_loop(lambda state: state[1].real.min() < rows, walk, begin)[2]
    return Replications(losses, counts, starts)
