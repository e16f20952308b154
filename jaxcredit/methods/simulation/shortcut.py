"""Inner replications by the geometric shortcut: Sak (2010), Algorithm 2, lines 4 to 13.

Over the replications of one factor draw, a row's defaults are Bernoulli trials, so the gaps between
them are geometric. Many walkers run side by side, each through some rows of one draw. A step is one
geometric variate: it lands on the row's next default, or else ends the row. So a walk takes one
step for each row and one for each default, and needs no buffer of defaults.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import ConditionalLoss
from jaxcredit.numerics.blocks import gather
from jaxcredit.numerics.special import quick_log, quick_log1p
from jaxcredit.numerics.variates import seed_of, uniforms

# About so many walkers fill the vector units. They take so many steps between two tests for the
# end, which spreads the cost of that test and of adding up their losses.
_WALKERS, _STEPS_AT_ONCE = 512, 32
# Steps that end a row write to so many spare places, so that they do not all write to one.
_SPARE = 64
# A draw's replications begin at a multiple of this, so that the draw is looked up once for so many.
_ALIGN = 8
# Losses go to the histogram in pages of this fixed size, since their number varies.
PAGE = 128 * _ALIGN
# On a GPU a page is as long as leaves at most so many.
_WIDE_PAGES = 32


class Replications(NamedTuple):
    """The losses of all draws' replications, end to end; each draw's count and first position."""

    losses: Array
    counts: Array
    starts: Array
    page_size: int

    @property
    def pages(self) -> Array:
        """How many pages are in use."""
        return -(-(self.starts[-1] + self.counts[-1]) // self.page_size)

    def page(self, index: Array) -> tuple[Array, Array, Array]:
        """One page's losses in rows of `_ALIGN`, their weights 1 / count, and each row's draw."""
        size = self.page_size
        first = index * size + jnp.arange(0, size, _ALIGN)
        search = "compare_all" if size == PAGE else "scan_unrolled"
        draw = jnp.searchsorted(self.starts[1:], first, side="right", method=search)
        place = (first - self.starts[draw])[:, None] + np.arange(_ALIGN)[None]
        count = self.counts[draw]
        losses = lax.dynamic_slice_in_dim(self.losses, index * size, size).reshape(-1, _ALIGN)
        return losses, jnp.where(place < count[:, None], 1 / count[:, None], 0.0), draw


def replicate(loans: Loans, given: ConditionalLoss, key: Array) -> Replications:
    """Simulate min(⌊1 / mean PD⌋, obligors) losses for each column of PDs."""
    p, (rows, draws) = given.p, given.p.shape
    # A walker's place is packed into one integer, since an XLA kernel has one result. The high bits
    # hold the row. The low `bits` hold the trial of the row's last default, or 0 as the row begins.
    bits = 62 - (rows + _WALKERS * _STEPS_AT_ONCE).bit_length()
    # Only pools can make the rule ask for more than this.
    most = -(-max(rows, PAGE) // _ALIGN) * _ALIGN
    obligors = loans.number.sum() / given.trials
    counts = jnp.floor(obligors / (loans.number @ p + 1e-300))
    counts = jnp.minimum(counts, jnp.minimum(obligors, most))
    counts = jnp.maximum(jnp.minimum(counts, (2**bits - 1) // loans.number.max()), 1).astype(int)
    padded = -(-counts // _ALIGN) * _ALIGN
    starts = jnp.cumsum(padded) - padded

    stride = max(min(_WALKERS // draws, rows // 16), 1)
    draw = np.tile(np.arange(draws, dtype=np.int32), stride)
    count, start = counts[draw], starts[draw]
    mean_wait = -1 / jnp.minimum(quick_log1p(-p), -1e-300)
    page = PAGE * (-(-draws * most // (PAGE * _WIDE_PAGES)) if loans.machine.wide else 1)
    seed, size = seed_of(jax.random.fold_in(key, 2)), -(-draws * most // page) * page
    mask = 2**bits - 1

    def row_of(place: Array) -> Array:
        return jnp.minimum(place >> bits, rows - 1).astype(jnp.int32)

    def step(place: Array, wait: Array) -> tuple[Array, Array]:
        row, trials = row_of(place), count
        if loans.counts is not None:
            trials *= gather(loans.counts, row).astype(int)
        gap = jnp.minimum(wait * gather(mean_wait, (row, draw)), 2.0**bits).astype(int) + 1
        trial = (place & mask) + gap
        # All ones if the row has ended. A branch here would be mispredicted half the time.
        ended = ((trials - trial) | (rows - 1 - (place >> bits))) >> 63
        place = (((place >> bits) + (stride & ended)) << bits) | (trial & ~ended)
        return place, place

    def walk(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, place, losses = state
        waits = -quick_log(uniforms(seed, (_STEPS_AT_ONCE, len(draw)), turn))
        place, visited = lax.scan(step, place, waits)
        trial = (visited & mask) - 1
        replication = trial if loans.counts is None else lax.rem(trial, count[None])
        # Steps that end a row go to spare places past the end.
        spare = size + np.arange(len(draw))[None] % _SPARE
        slot = jnp.where(trial >= 0, start[None] + replication, spare)
        row, own = row_of(visited), jax.random.fold_in(jax.random.fold_in(key, 3), turn)
        amounts = gather(loans.loss, row) * given.draw_severities(own, row, jnp.asarray(draw[None]))
        losses = losses.at[slot].add(amounts, mode="promise_in_bounds", wrap_negative_indices=False)
        return turn + 1, place, losses

    first = jnp.asarray(np.repeat(np.arange(stride), draws)) << bits
    begin = jnp.array(0), first, jnp.zeros(size + _SPARE)
    losses = lax.while_loop(lambda state: state[1].min() >> bits < rows, walk, begin)[2]
    return Replications(losses, counts, starts, page)
