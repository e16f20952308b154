"""The two legs of an nth-to-default swap, given the factors.

Names are then independent, and name i has defaulted by the date t with the probability pᵢ(t). It
is the nth to default if n - 1 of the others went before it, so with N the number of defaults

    dP(N(t) ≥ n) = Σᵢ P(N₋ᵢ(t) = n - 1) dpᵢ(t)

The same sum with each name's loss as a weight is what the swap pays. One recursion over the names
gives both sums, and the law of N.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models.base import Problem
from jaxcredit.models.losses.base import Economy
from jaxcredit.numerics.blocks import moved

# The legs are summed over every date of the grid, over every second and over every fourth. Their
# errors fall with the square of the step, so each pair extrapolates to a step of 0 (Richardson).
STRIDES = 1, 2, 4
_EXTRAPOLATION = np.array([[4.0, -1.0, 0.0], [0.0, 4.0, -1.0]]) / 3
# Keeps ratios and logarithms finite, also when it is squared in a derivative.
_TINY = 1e-100
# A step's chance of the nth default is a difference of numbers near 1. Below this it may be mere
# rounding, and the mean loss beside it a ratio of such noise, whose derivative is left out.
_RESOLVED = 1e-14


class Basket(NamedTuple):
    """A basket on a grid of dates.

    Attributes:
        problem: The names under the model, once for each date after 0, and then any padding.
        dates: The grid, from 0. It holds every payment date.
        discount: The discount factor at each.
        accrued: For each step, how long the premium has accrued at its start.
        payments: At each date, the premium that is due per unit of spread.
        notional: The amount on which the premium is paid, times the day count's accrual.
    """

    problem: Problem
    dates: Array
    discount: Array
    accrued: Array
    payments: Array
    notional: Array


def conditional_legs(basket: Basket, economy: Economy, names: int, ranks: tuple[int, ...]) -> Array:
    """The values of the protection and of a unit spread: two legs by two grids by n by draws.

    The first grid gives the result. The second is twice as coarse, and shows its error.
    """
    loans, steps = basket.problem.loans, len(basket.dates) - 1
    given = loans.given(economy)
    # The model moves a PD of 0 inward, to keep its derivative.
    p = moved(given.p, jnp.where(loans.marginal.p == 0, 0.0, given.p))[: steps * names]
    p = jnp.pad(p.reshape(steps, names, -1).swapaxes(0, 1), ((0, 0), (1, 0), (0, 0)))
    severity = jnp.broadcast_to(given.mean_severity, given.p.shape)[:names]
    loss = loans.loss[:names, None] * severity

    # N is needed at the dates, and the two sums in the middle of each step.
    rises = [jnp.diff(p[:, ::stride], axis=1) for stride in STRIDES]
    middles = [p[:, :-1:stride] + rise / 2 for stride, rise in zip(STRIDES, rises, strict=True)]
    at, rise = jnp.concatenate([p, *middles], 1), jnp.concatenate([0 * p, *rises], 1)
    rise = jnp.maximum(rise, 0.0)
    counts = None if loans.counts is None else loans.counts[:names]
    law, nth, paid = _by_count(at, rise, loss, counts, max(ranks))

    chosen = np.array(ranks) - 1
    alive = jnp.cumsum(law[:, : steps + 1], axis=0)[chosen]
    # Where both sums underflow, any name that may default in the step is as likely as another.
    chances = _TINY * loans.number[:names, None, None] * rise
    paid = paid[chosen] + jnp.sum(chances * loss[:, None], axis=0)[None]
    mean_loss = paid / jnp.maximum(nth[chosen] + chances.sum(axis=0)[None], _TINY * 1e-30)
    starts = steps + 1 + np.cumsum([0, *(steps // stride for stride in STRIDES)])
    sums = [
        _legs(basket, alive, mean_loss[:, start:stop], stride)
        for stride, start, stop in zip(STRIDES, starts, starts[1:], strict=False)
    ]
    return jnp.einsum("gs,slnd->lgnd", _EXTRAPOLATION, jnp.stack(sums))


def _legs(basket: Basket, alive: Array, mean_loss: Array, stride: int) -> Array:
    """From P(N < n) by date and the nth's mean loss by step, with defaults in mid-step."""
    ends, discount = -jnp.diff(alive[:, ::stride], axis=1), basket.discount[::stride]
    midway = jnp.sqrt(discount[:-1] * discount[1:])
    accrued = basket.accrued[::stride] + jnp.diff(basket.dates[::stride]) / 2
    mean_loss = jnp.where(ends > _RESOLVED, mean_loss, lax.stop_gradient(mean_loss))
    premium = (basket.discount * basket.payments) @ alive + (midway * accrued) @ ends
    return jnp.stack([midway @ (ends * mean_loss), basket.notional * premium])


def _by_count(p: Array, rise: Array, loss: Array, counts: Array | None, size: int) -> Array:
    """For j below `size`: P(N = j), Σᵢ P(N₋ᵢ = j) riseᵢ, and that sum weighted by the losses.

    `p` and `rise` are names by dates by draws, and each result is j by dates by draws. No term is
    subtracted, so small sums keep their digits.
    """

    @jax.checkpoint
    def add(state: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        p, rise, loss, count = row
        if counts is not None:
            p = jnp.where(count > 0, p, 0.0)
            state = _with_pool(state, p, jnp.maximum(count - 1, 0.0))
        weights = count * jnp.stack([0 * rise, rise, rise * loss[None]])
        one_more = jnp.pad(state[:, :-1], ((0, 0), (1, 0), (0, 0), (0, 0)))
        p = p[None, None]
        return (1 - p) * state + p * one_more + weights[:, None] * state[:1], None

    start = jnp.zeros((3, size, *p.shape[1:])).at[0, 0].set(1.0)
    return lax.scan(add, start, (p, rise, loss, jnp.ones(len(p)) if counts is None else counts))[0]


def _with_pool(state: Array, p: Array, count: Array) -> Array:
    """The state with so many more names, whose number of defaults is binomial."""
    size = state.shape[1]
    p = moved(p, jnp.clip(p, _TINY, 1 - 1e-16))
    log_p, log_q = jnp.log(p), jnp.log1p(-p)
    padded = jnp.pad(state, ((0, 0), (size, 0), (0, 0), (0, 0)))

    @jax.checkpoint
    def add(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        total, log_choices = carry
        log = log_choices + k * log_p + jnp.maximum(count - k, 0.0) * log_q
        mass = jnp.where(k <= count, jnp.exp(log), 0.0)
        total += mass[None, None] * lax.dynamic_slice_in_dim(padded, size - k, size, 1)
        return (total, log_choices + jnp.log(jnp.maximum(count - k, 1.0) / (k + 1))), None

    return lax.scan(add, (jnp.zeros_like(state), jnp.zeros(())), jnp.arange(size))[0][0]
