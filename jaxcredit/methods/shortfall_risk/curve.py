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

from jaxcredit.measures.loss_functions import Shortfall, ShortfallRoot
from jaxcredit.numerics.blocks import ratio

# The most knots, which fixes the arrays' size; and the atoms that stand for the law in an interval.
_KNOTS, _CELLS = 128, 64
# Past the last knot the curve is followed for so many mean excesses, over which an exponential tail
# falls by 1e-13. A further knot goes the second number of them out, where it has fallen to 5%.
_EXTRAPOLATION, _STEP_OUT = 30.0, 3
# No knot is put beyond one whose stop-loss is within so many standard errors of 0.
_SIGNIFICANT_ERRORS = 3


class Knots(NamedTuple):
    """The law at each knot, by rising `loss`. No loss is below the first; unused ones are ∞."""

    loss: Array
    stop_loss: Array
    tail: Array
    density: Array
    error: Array
    status: Array

    @classmethod
    def empty(cls) -> "Knots":
        zeros = jnp.zeros(_KNOTS)
        return cls(zeros + jnp.inf, zeros, zeros, zeros, zeros, zeros.astype(int))

    def with_one_more(self, *knot: Array | float) -> "Knots":
        fuller = Knots(*(x.at[-1].set(new) for x, new in zip(self, knot, strict=True)))
        order = jnp.argsort(fuller.loss)
        return Knots(*(x[order] for x in fuller))


class LossRange(NamedTuple):
    """What is known in advance: the lattice's step or 0, the largest name's loss, the largest L."""

    step: Array
    largest_name: Array
    total: Array


class Interpolated(NamedTuple):
    """The shortfall risk of the interpolated law. Vectors have an entry for each interval.

    Attributes:
        root: The shortfall risk.
        by_knot: Its derivative in the stop-loss at each knot.
        interpolation_error: The error in it from interpolating a smooth law.
        atom_error: The further error if the law has atoms between the knots.
        split: The best place for one more knot, or NaN if there is none.
        centre: The loss at which the curve matters most.
        by_centre: The risk's derivative in the log of the stop-loss there.
        by_mean: Its further derivative in the expected loss, one number.
    """

    root: ShortfallRoot
    by_knot: Array
    interpolation_error: Array
    atom_error: Array
    split: Array
    centre: Array
    by_centre: Array
    by_mean: Array


class _Intervals(NamedTuple):
    """The intervals from each knot to the next, or from the last one on.

    Attributes:
        start: The knot.
        width: 0 for an unused one.
        power: The q for which the stop-loss to the power q is taken to be linear.
        last: Whether it lies beyond the last knot.
        empty: Whether it holds no point of the lattice, so that its stop-loss is linear.
    """

    start: Array
    width: Array
    power: Array
    last: Array
    empty: Array

    @classmethod
    def of(cls, knots: Knots, bounds: LossRange) -> "_Intervals":
        used, after = knots.loss < jnp.inf, _next(knots.loss, jnp.inf)
        a, b, last = knots.stop_loss, _next(knots.stop_loss, 0.0), used & (after == jnp.inf)
        final = jnp.max(jnp.where(used, knots.loss, -jnp.inf))
        far = _EXTRAPOLATION * ratio(a, knots.tail) + 2 * bounds.largest_name
        far = jnp.minimum(far, bounds.total - final)
        width = jnp.where(last, far, jnp.where(used, after - knots.loss, 0.0))
        start = jnp.where(used, knots.loss, final + jnp.sum(jnp.where(last, far, 0.0)))
        fitted = 1 - jnp.log(knots.tail / _next(knots.tail, 0.0)) / jnp.log(a / b)
        power = jnp.where((b > 0) & (a > b) & (fitted < jnp.inf), fitted, 1.0)
        power = jnp.where(b > 0, jnp.clip(power, -1.0, 1.0), ratio(a, width * knots.tail))
        empty = width < 1.5 * bounds.step
        power = jnp.where(empty | (power == 0), 1.0, jnp.minimum(power, 1.0))
        return cls(start, width, jnp.where(jnp.abs(power) < 1e-6, 1e-6, power), last, empty)

    @property
    def points(self) -> Array:
        return self.start[:, None] + self.width[:, None] * np.linspace(0, 1, _CELLS + 1)[None]

    def curve(self, stop_loss: Array) -> Array:
        """The interpolated stop-loss at `points`, from its values at the knots."""
        a, b, q = stop_loss[:, None], _next(stop_loss, 0.0)[:, None], self.power[:, None]
        t = np.linspace(0, 1, _CELLS + 1)[None, :-1]
        fall = jnp.where(b > 0, jnp.expm1(q * jnp.log(jnp.where(a * b > 0, ratio(b, a), 1.0))), -1)
        return jnp.hstack([a * jnp.exp(jnp.log1p(t * fall) / q), b])

    def tails(self, stop_loss: Array) -> Array:
        """The tail probability in each cell between two `points`: minus the curve's slope."""
        return ratio(-jnp.diff(self.curve(stop_loss), axis=1), self.width[:, None] / _CELLS)


def interpolated_risk(query: Shortfall, knots: Knots, bounds: LossRange) -> Interpolated:
    """The shortfall risk of the interpolated law, and how it depends on each interval."""
    cells = _Intervals.of(knots, bounds)
    points, tails = cells.points, cells.tails(knots.stop_loss)
    masses = -jnp.diff(tails.ravel(), prepend=1.0)
    root = query.solve(points[:, :-1].ravel(), masses, knots.stop_loss[0] + bounds.largest_name)

    # The expected penalty is f(a - s) + f'(a - s) E[L - a] + ∫ f''(x - s) E[(L - x)⁺] dx, where
    # a is the first knot.
    x, curve = points - root.value, cells.curve(knots.stop_loss)
    rises = jnp.diff(query.penalty(x), axis=1) / root.mean_slope
    by_knot = jax.vjp(cells.tails, knots.stop_loss)[1](rises)[0]
    bends = jnp.diff(query.penalty_slope(x), axis=1) / root.mean_slope
    middle, height = ((y[:, 1:] + y[:, :-1]) / 2 for y in (points, curve))
    emphasis = bends * ratio(height, height[:, :1]) ** (1 - cells.power[:, None])
    centre = ratio(jnp.sum(emphasis * middle, axis=1), emphasis.sum(axis=1))
    by_centre = jnp.sum(bends * height, axis=1)

    # Only the ratio of the slopes at the two ends was fitted, so their misfits measure the error.
    misfit = jnp.abs(1.5 * tails[:, 0] - 0.5 * tails[:, 1] - knots.tail)
    misfit += jnp.abs(1.5 * tails[:, -1] - 0.5 * tails[:, -2] - _next(knots.tail, 0.0))
    misfit += (tails[:, 0] - tails[:, -1]) / _CELLS**2
    errors = misfit * cells.width / 12 * bends.sum(axis=1)
    errors = jnp.where(cells.last, _beyond(query, knots, cells, bounds, root) + by_centre, errors)
    errors = jnp.where(cells.empty, 0.0, errors)
    # An atom of mass m midway fits both slopes, yet moves the mean of the curve by m · width / 24.
    # It shows as a fall of the tail that the densities at the two knots do not account for.
    fall = jnp.maximum(knots.tail - _next(knots.tail, 0.0), 0.0)
    unexplained = fall - cells.width * (knots.density + _next(knots.density, 0.0)) / 2
    atom_error = jnp.minimum(jnp.abs(unexplained), fall) * cells.width / 24 * bends.sum(axis=1)
    atom_error = jnp.where(cells.empty | cells.last, 0.0, atom_error)

    outward = jnp.minimum(_STEP_OUT * ratio(knots.stop_loss, knots.tail), cells.width / 2)
    step = jnp.where(cells.last, outward, cells.width / 2)
    step = jnp.where(bounds.step > 0, jnp.ceil(ratio(step, bounds.step) - 1e-6) * bounds.step, step)
    lost_in_noise = cells.last & (knots.stop_loss <= _SIGNIFICANT_ERRORS * knots.error)
    indivisible = cells.empty | lost_in_noise | (step <= 1e-9 * jnp.abs(cells.start))
    split = jnp.where(indivisible, jnp.nan, cells.start + step)
    by_mean = query.penalty_slope(knots.loss[0] - root.value) / root.mean_slope
    return Interpolated(root, by_knot, errors, atom_error, split, centre, by_centre, by_mean)


def _beyond(
    query: Shortfall, knots: Knots, cells: _Intervals, bounds: LossRange, root: ShortfallRoot
) -> Array:
    """The most that the tail past the last knot can add: all of it at the far end.

    A function of unknown growth may be ruled by the largest total loss, if there is one.
    """
    width = cells.width
    if not query.is_polynomial:
        width = jnp.where(bounds.total < jnp.inf, bounds.total - cells.start, width)
    x = cells.start - root.value
    secant = ratio(query.penalty(x + width) - query.penalty(x), width)
    above_tangent = secant - query.penalty_slope(x)
    size = knots.stop_loss + knots.error
    bound = size * jnp.maximum(above_tangent, 0.0) / root.mean_slope
    return jnp.where(size == 0, 0.0, bound)


def _next(values: Array, end: float) -> Array:
    return jnp.append(values[1:], end)
