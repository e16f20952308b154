"""The stop-loss curve between a few knots, and the shortfall risk of the law that it implies.

Between two knots a power of the stop-loss is taken to be linear, as under a generalised Pareto
law. The power fits the ratio of the two slopes. So the curve is exact where no loss lies between
the knots, as on a lattice, and for an exponential tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.measures.loss_functions import Root, Shortfall
from jaxcredit.numerics.blocks import ratio

KNOTS = 128
_CELLS = 64
# Past the last knot the curve is followed for this many mean excesses.
_REACH = 30.0


class Knots(NamedTuple):
    """In rising order of `loss`, which is infinite in unused places. The first is at 0."""

    loss: Array
    stop_loss: Array
    tail: Array
    density: Array
    error: Array
    status: Array

    def with_one_more(self, *knot: Array | float) -> "Knots":
        fuller = Knots(*(x.at[-1].set(new) for x, new in zip(self, knot, strict=True)))
        order = jnp.argsort(fuller.loss)
        return Knots(*(x[order] for x in fuller))


class Range(NamedTuple):
    """What is known of the losses: the lattice's step or 0, the largest name, the largest total."""

    step: Array
    name: Array
    total: Array


class Interpolated(NamedTuple):
    """A shortfall risk, and a vector for each of the rest, with an entry for each interval.

    Attributes:
        by_knot: The value's derivative in the stop-loss at each knot.
        gaps: What interpolation may have done to the value.
        lumps: What it may have done besides, if the law has atoms between the knots.
        split: The best place for one more knot, or NaN if there is none.
        centre: Where the curve matters most.
        by_centre: The value's derivative in the log of the stop-loss there.
        by_mean: Its further derivative in the expected loss.
    """

    root: Root
    by_knot: Array
    gaps: Array
    lumps: Array
    split: Array
    centre: Array
    by_centre: Array
    by_mean: Array


class _Intervals(NamedTuple):
    """From each knot to the next, or from the last one on. Unused ones have no width."""

    start: Array
    width: Array
    power: Array
    last: Array
    empty: Array

    @classmethod
    def of(cls, knots: Knots, known: Range) -> "_Intervals":
        used, after = knots.loss < jnp.inf, _next(knots.loss, jnp.inf)
        a, b, last = knots.stop_loss, _next(knots.stop_loss, 0.0), used & (after == jnp.inf)
        final = jnp.max(jnp.where(used, knots.loss, 0.0))
        far = jnp.minimum(_REACH * ratio(a, knots.tail) + 2 * known.name, known.total - final)
        width = jnp.where(last, far, jnp.where(used, after - knots.loss, 0.0))
        start = jnp.where(used, knots.loss, final + jnp.sum(jnp.where(last, far, 0.0)))
        fitted = 1 - jnp.log(knots.tail / _next(knots.tail, 0.0)) / jnp.log(a / b)
        power = jnp.where((b > 0) & (a > b) & (fitted < jnp.inf), fitted, 1.0)
        power = jnp.where(b > 0, jnp.clip(power, -1.0, 1.0), ratio(a, width * knots.tail))
        empty = width < 1.5 * known.step
        power = jnp.where(empty | (power == 0), 1.0, jnp.minimum(power, 1.0))
        return cls(start, width, jnp.where(jnp.abs(power) < 1e-6, 1e-6, power), last, empty)

    @property
    def points(self) -> Array:
        return self.start[:, None] + self.width[:, None] * np.linspace(0, 1, _CELLS + 1)[None]

    def curve(self, stop_loss: Array) -> Array:
        """At the points."""
        a, b, q = stop_loss[:, None], _next(stop_loss, 0.0)[:, None], self.power[:, None]
        t = np.linspace(0, 1, _CELLS + 1)[None, :-1]
        fall = jnp.where(b > 0, jnp.expm1(q * jnp.log(jnp.where(a * b > 0, ratio(b, a), 1.0))), -1)
        return jnp.hstack([a * jnp.exp(jnp.log1p(t * fall) / q), b])

    def tails(self, stop_loss: Array) -> Array:
        """In each cell."""
        return ratio(-jnp.diff(self.curve(stop_loss), axis=1), self.width[:, None] / _CELLS)


def interpolated_risk(query: Shortfall, knots: Knots, known: Range) -> Interpolated:
    """The shortfall risk of the interpolated law, and how it depends on each interval."""
    cells = _Intervals.of(knots, known)
    points, tails = cells.points, cells.tails(knots.stop_loss)
    masses = -jnp.diff(tails.ravel(), prepend=1.0)
    root = query.solve(points[:, :-1].ravel(), masses, knots.stop_loss[0] + known.name)

    # The expected penalty is f(-s) + f'(-s) E[L] + ∫ f''(x - s) E[(L - x)⁺] dx.
    x, curve = points - root.value, cells.curve(knots.stop_loss)
    rises = jnp.diff(query.penalty(x), axis=1) / root.fall
    by_knot = jax.vjp(cells.tails, knots.stop_loss)[1](rises)[0]
    bends = jnp.diff(query.marginal(x), axis=1) / root.fall
    middle, height = ((y[:, 1:] + y[:, :-1]) / 2 for y in (points, curve))
    emphasis = bends * ratio(height, height[:, :1]) ** (1 - cells.power[:, None])
    centre = ratio(jnp.sum(emphasis * middle, axis=1), emphasis.sum(axis=1))
    by_centre = jnp.sum(bends * height, axis=1)

    # The slopes at the ends were not fitted, but for their ratio, and so show what was missed.
    misfit = jnp.abs(1.5 * tails[:, 0] - 0.5 * tails[:, 1] - knots.tail)
    misfit += jnp.abs(1.5 * tails[:, -1] - 0.5 * tails[:, -2] - _next(knots.tail, 0.0))
    misfit += (tails[:, 0] - tails[:, -1]) / _CELLS**2
    gaps = misfit * cells.width / 12 * bends.sum(axis=1)
    gaps = jnp.where(cells.last, _beyond(query, knots, cells, known, root) + by_centre, gaps)
    gaps = jnp.where(cells.empty, 0.0, gaps)
    # An atom of mass m midway fits both slopes, yet moves the mean of the curve by m · width / 24.
    # It shows as a fall of the tail that the densities at the two knots do not account for.
    fall = jnp.maximum(knots.tail - _next(knots.tail, 0.0), 0.0)
    unexplained = fall - cells.width * (knots.density + _next(knots.density, 0.0)) / 2
    lumps = jnp.minimum(jnp.abs(unexplained), fall) * cells.width / 24 * bends.sum(axis=1)
    lumps = jnp.where(cells.empty | cells.last, 0.0, lumps)

    step = jnp.where(
        cells.last,
        jnp.minimum(3 * ratio(knots.stop_loss, knots.tail), cells.width / 2),
        cells.width / 2,
    )
    step = jnp.where(known.step > 0, jnp.ceil(ratio(step, known.step) - 1e-6) * known.step, step)
    spent = cells.last & (knots.stop_loss <= 3 * knots.error)
    split = jnp.where(
        cells.empty | spent | (step <= 1e-9 * cells.start), jnp.nan, cells.start + step
    )
    by_mean = query.marginal(-root.value) / root.fall
    return Interpolated(root, by_knot, gaps, lumps, split, centre, by_centre, by_mean)


def _beyond(query: Shortfall, knots: Knots, cells: _Intervals, known: Range, root: Root) -> Array:
    """The most that the tail past the last knot can add: all of it at the far end.

    A function of unknown growth may be ruled by the largest total loss, if there is one.
    """
    width = cells.width
    if not query.is_polynomial:
        width = jnp.where(known.total < jnp.inf, known.total - cells.start, width)
    x = cells.start - root.value
    above_tangent = ratio(query.penalty(x + width) - query.penalty(x), width) - query.marginal(x)
    size = knots.stop_loss + knots.error
    bound = size * jnp.maximum(above_tangent, 0.0) / root.fall
    return jnp.where(size == 0, 0.0, bound)


def _next(values: Array, end: float) -> Array:
    return jnp.append(values[1:], end)
