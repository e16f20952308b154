"""The series' window for a loss that can be negative.

The series is taken for (L - origin) / unit, where the threshold is origin + unit. It has the period
2, and wraps a loss below -0.5 back onto the threshold, magnified by exp(2 · DAMPING). An origin at
the lowest possible loss would avoid that, but then most frequencies would go to gains that never
occur. So the origin lies nearer, and each draw of the factors gets two of Chernoff's bounds:

    wrapped = exp(2 · DAMPING) · P(L < -0.5 | Z),    dropped = P(L > 0.7 | Z).

If the second is the smaller, the draw is left out, as if its loss were 0. The mean of the smaller
bound is the leak. It enters the error, and the unit is widened until it is negligible.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.measures.queries import Extent
from jaxcredit.methods.auto.groups import GroupRows
from jaxcredit.methods.auto.layout import Layout
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import Economy
from jaxcredit.models.losses.saddlepoint import SATURATED
from jaxcredit.numerics.blocks import Count, Real, Span, select, sum_blocks
from jaxcredit.numerics.special import quick_log

# Inversion wraps the tail beyond three units back onto the threshold, damped by exp(-2 DAMPING).
DAMPING = 6.0
# The series is read no lower than this many units.
LOWEST_READING = 0.7
# Only a loss below this wraps onto the place where it is read.
_WRAPS_BELOW = -0.5
# The tilts of the bounds, on each side. A small row's series of cumulants holds up to the last.
_TILTS = np.array([9.0, 19.0, 40.0, 85.0])
_BOTH = np.concatenate([-_TILTS, _TILTS])
# The rows whose factors are multiplied before a logarithm is taken.
_ROWS_AT_ONCE = 16
# No draw is left out if the lowest possible loss is above this.
_SAFE = -0.01
# A unit reaches at least so many standard deviations below the mean, or below a lower threshold.
_BELOW_THE_MEAN = 2.0
# It has at least so many lattice steps.
_FEWEST_STEPS = 32
# It is at least this part of the threshold's size, so that exp(DAMPING · origin) is finite.
_PART_OF_THRESHOLD = 1 / 50
# The leak may be this part of the tolerance of the tail.
_LEAK_SHARE = 0.02
# A leak of this size is rounding, and is allowed in any case.
_ROUNDING = 1e-14
# A draw that wraps less than the exponential of this stays in any case. That keeps the edge of the
# draws that are left out far from the threshold, where it would make ripples.
_HARMLESS = -28.0
# The least and the most that a unit which leaks is multiplied by.
_WIDENING = 1.15, 2.0


class Screen(NamedTuple):
    """For each draw: whether it stays, and the bound on what goes wrong either way."""

    kept: Array
    leak: Array


def least_unit(extent: Extent, x: Array) -> Array:
    """That of every window at the threshold x. It never falls as x rises."""
    return jnp.minimum(
        jnp.maximum(x - extent.mean, 0) + _BELOW_THE_MEAN * extent.std, _widest(extent, x)
    )


def _widest(extent: Extent, x: Array) -> Array:
    return jnp.maximum(x - extent.lowest, extent.std)


def window_at(extent: Extent, step: Array, x: Array, wanted: Array) -> tuple[Array, Array]:
    """The origin and the unit for the threshold x. On a lattice, the origin is a point of it."""
    unit = jnp.clip(wanted, least_unit(extent, x), _widest(extent, x))
    origin = x - jnp.maximum(unit, jnp.maximum(_FEWEST_STEPS * step, _PART_OF_THRESHOLD * abs(x)))
    origin = jnp.where(step > 0, jnp.floor(origin / step + 1e-6) * step, origin)
    return origin, x - origin


def widening(leak: Array, tail: Array, rtol: Real) -> Array:
    """What to multiply the unit by, for a tail of this size: 1 if it does not leak too much.

    Under a normal law, the leak's logarithm falls with the square of the unit.
    """
    allowed = _LEAK_SHARE * rtol * jnp.clip(jnp.minimum(tail, 1 - tail), 0, 1) + _ROUNDING
    factor = _WIDENING[0] * jnp.sqrt(jnp.log(allowed) / jnp.log(jnp.minimum(leak, 0.5)))
    return jnp.where(leak <= allowed, 1.0, jnp.fmin(factor, _WIDENING[1]))


def screen(
    loans: Loans,
    groups: GroupRows | None,
    exact: Count,
    origin: Array,
    lowest: Real,
    economy: Economy,
    cumulants: Array,
) -> Screen:
    """From the first `exact` rows and the others' `cumulants`. All losses are in units."""
    needed = lowest - origin < _SAFE

    def term(index: Array, block: Loans, economy: Economy) -> Array:
        exponents, number = (
            block.loss[:, None] * _BOTH[None],
            jnp.where(index < exact, block.number, 0.0),
        )
        factors = 1 + jnp.maximum(block.given(economy).growth_bound(exponents), -1 + 1e-16)
        # A bound whose exponent was cut off, or whose product has overflowed, is no bound.
        lowest, highest = (x[:, None] for x in block.severity_range)
        cut = jnp.maximum(exponents * lowest, exponents * highest) > SATURATED
        cut = jnp.any(cut & (number > 0)[:, None], axis=0)[:, None]
        if groups is not None:
            number = jnp.where(index < groups.rows, 0.0, number)
        if loans.counts is not None:
            logs = jnp.sum(number[:, None, None] * quick_log(factors), axis=0)
            return jnp.where(cut, jnp.inf, logs)
        factors = jnp.where(number[:, None, None] > 0, factors, 1.0)
        lanes = factors.reshape(_ROWS_AT_ONCE, -1, *factors.shape[1:])
        product = jnp.asarray(math.prod(jnp.unstack(lanes)))
        logs = jnp.where(product == jnp.inf, jnp.inf, quick_log(product))
        return jnp.where(cut, jnp.inf, logs.sum(axis=0))

    series = np.stack([_BOTH ** (j + 1) / math.factorial(j + 1) for j in range(len(cumulants))], 1)
    layout, start = Layout.of(loans), series @ cumulants - (_BOTH * origin)[:, None]
    if groups is not None:
        start += groups.log_growth(loans, economy, _BOTH)
    rows = exact if isinstance(exact, int) else select(needed, exact, 0)
    size = max(layout.lanes * loans.marginal.rows_at_once, _ROWS_AT_ONCE)
    down, up = jnp.split(sum_blocks(term, Span(0, rows, size), loans, economy, start), 2)
    wrapped = 2 * DAMPING + jnp.min(down + (_TILTS * _WRAPS_BELOW)[:, None], axis=0)
    dropped = jnp.min(up - (_TILTS * LOWEST_READING)[:, None], axis=0)
    kept = wrapped < jnp.clip(dropped, _HARMLESS, 0.0)
    leak = jnp.exp(jnp.where(kept, wrapped, jnp.minimum(dropped, 0.0)))
    return Screen(~needed | kept, jnp.where(needed, leak, 0.0))
