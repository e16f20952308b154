"""One measure, with its noise and its bias, from replicates of a spectrum.

Everything here is in units of the threshold of interest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.auto.inversion import Filter, Local, Series, Spectrum
from jaxcredit.method import Kind, Point, Query, ratio
from jaxcredit.numerics.errors import quantile_error, replicate_error

# Rounding, and the filters' cut-off, leave about this much in a probability.
_FLOOR = 2e-13
# An atom stands alone if the doubt about its place is below this part of the blur.
_ISOLATED = 0.01
_ROOT_2PI = math.sqrt(2 * math.pi)


class Setting(NamedTuple):
    """What a reading needs beside the spectrum.

    Attributes:
        edge: For a given loss, a point with the same tail that keeps clear of known atoms.
        least: Half the smallest loss. Below it the tail is flat, and a quantile is 0.
        excess: The stop-loss that was cut off the largest names.
        stairs: The error in a quantile from steps that the filter cannot see.
    """

    filter: Filter
    edge: Array
    least: Array
    excess: Array
    stairs: Array


class Reading(NamedTuple):
    """A measure and what is known of its error.

    Attributes:
        place: Where the filtered law was read; close to the threshold, but not always at it.
        deviations: Each replicate's value less the pooled one, to first order.
        moves: Each replicate's `place` less the pooled one, to first order.
        misplaced: The part of the tail that the filter may have put on the wrong side.
        unsteady: The part of the density that the filter may have taken from other losses.
    """

    point: Point
    place: Array
    value: Array
    noise: Array
    bias: Array
    deviations: Array
    moves: Array
    misplaced: Array
    unsteady: Array

    @classmethod
    def blank(cls, replicates: int) -> "Reading":
        """Placeholders of the right shapes."""
        zero, zeros = jnp.zeros(()), jnp.zeros(replicates)
        return cls(
            Point(zero, zero, zero, zero), zero + 1, zero, zero, zero, zeros, zeros, zero, zero
        )


def read(query: Query, spectra: Spectrum, setting: Setting) -> Reading:
    """Read the measure, with `query.argument` in the spectra's units if it is a loss."""
    filter_, length = setting.filter, spectra.transform.shape[-1]
    fine, coarse = filter_.series(length), filter_.series(length, coarse=True)
    pooled = jax.tree.map(lambda x: x.mean(0), spectra)
    curve, window = fine.curve(pooled), filter_.window(setting.least)
    wanted = 1 - query.argument

    start = jnp.where(query.at_level, curve.roots(wanted[None], window)[0][0], setting.edge)
    is_zero = query.at_level & (start <= setting.least)
    place, skipped = _settle(query, fine, pooled, setting, start, is_zero)
    local = fine.at(spectra, place)
    band = jax.tree.map(jnp.subtract, local, coarse.at(spectra, place))
    mean = Local(*(x.mean().real for x in local))

    def snapped(y: Array, density: Array, density_slope: Array) -> Array:
        loss = filter_.unblur(y, density, density_slope)
        on_lattice = jnp.round(ratio(loss, filter_.step)) * filter_.step
        return jnp.where(y <= setting.least, 0.0, jnp.where(filter_.step > 0, on_lattice, loss))

    quantile = snapped(place, mean.density, mean.density_slope)
    threshold = jnp.where(query.at_level, quantile, query.argument)
    # E[L; L > place] is exact at atoms, once the filter's own spread is taken out of it.
    gap = jnp.where(query.at_level & ~is_zero, quantile - place, filter_.step / 2)
    spread = jnp.where(filter_.sharp, filter_.blur**2, -jnp.where(filter_.step > 0, gap**2 / 2, 0))
    tails = local.tail.real
    beyond = local.stop_loss.real + setting.excess - spread * local.density.real
    lever = place - threshold
    tail = jnp.where(query.at_level & ~is_zero, wanted, jnp.clip(mean.tail, 0.0, 1.0))
    point = Point(threshold, tail, jnp.maximum(beyond.mean() + lever * tail, 0.0), mean.density)
    value = query.value(point)

    by_tail, by_stop_loss = query.weights(point)
    by_tail += jnp.where(query.at_level & ~is_zero, 0.0, by_stop_loss * lever)
    moves = jnp.where(query.at_level & ~is_zero, ratio(tails - mean.tail, mean.density), 0.0)
    limit = jnp.where(filter_.sharp, filter_.blur, 0.5 / filter_.size)
    moves *= jnp.minimum(1.0, ratio(limit, jnp.abs(moves).max()))
    is_var = query.asks(Kind.VALUE_AT_RISK)
    deviations = by_tail * (tails - mean.tail) + by_stop_loss * (beyond - beyond.mean())
    deviations = jnp.where(is_var & is_zero, 0.0, deviations)
    var_noise = quantile_error(
        lambda p: snapped(*curve.roots(p, window)), wanted, replicate_error(tails)
    )
    noise = jnp.where(is_var, var_noise, replicate_error(deviations))

    doubt = filter_.doubt(mean)
    tail_bias, stop_loss_bias, density_bias = _filter_bias(query, filter_, mean, band, doubt)
    # An atom that stands alone has no unseen steps in it.
    crowded = jnp.where(filter_.sharp, jnp.minimum(ratio(doubt, filter_.blur), 1.0) ** 2, 1.0)
    tail_bias += skipped + _FLOOR + crowded * setting.stairs * jnp.abs(mean.density)
    bias = jnp.hypot(by_tail * tail_bias, by_stop_loss * (stop_loss_bias + _FLOOR))
    # A quantile on a lattice moves by whole steps or not at all.
    shift = jnp.where(
        filter_.sharp, _quantile_bias(filter_, mean, band, doubt), by_tail * tail_bias
    )
    moved = snapped(place + jnp.array([-2.0, 2.0]) * shift, mean.density, mean.density_slope)
    steps = jnp.abs(moved - quantile).max() / 2
    bias = jnp.where(
        is_var, jnp.where(is_zero, 0.0, jnp.where(filter_.step > 0, steps, shift)), bias
    )

    # No filter lowers the floor, so it must not call for a finer one.
    misplaced = jnp.minimum((tail_bias - _FLOOR) / jnp.maximum(tail, 1000 * _FLOOR), 1.0)
    # Ripples as high as that can put a root anywhere in the filter's width.
    rippled = query.at_level & ~filter_.sharp & ((misplaced > 0.05) | (mean.density <= 0))
    bias = jnp.where(rippled, jnp.maximum(bias, 4 / filter_.size), bias)
    unsteady = jnp.minimum(ratio(density_bias, mean.density), 1.0)
    return Reading(point, place, value, noise, bias, deviations, moves, misplaced, unsteady)


def _settle(
    query: Query, series: Series, pooled: Spectrum, setting: Setting, y: Array, is_zero: Array
) -> tuple[Array, Array]:
    """Polish a root, or move a given loss off an isolated atom, to the side that it is on.

    Also returns the probability of whatever else the move passed over.
    """
    filter_ = setting.filter
    local = Local(*(x.real for x in series.at(pooled, y)))
    cell = 1 / len(series.s)
    newton = jnp.clip(ratio(local.tail - (1 - query.argument), local.density), -cell / 8, cell / 8)

    atom, doubt = filter_.unblur(y, local.density, local.density_slope), filter_.doubt(local)
    distance = jnp.abs(atom - y)
    is_at = distance < 1e-7
    hops = ~query.at_level & (doubt < _ISOLATED * filter_.blur) & (is_at | (distance > 3 * doubt))
    hops &= (distance < 5 * filter_.blur) & (local.density > 0)
    side = jnp.where(jnp.where(is_at, query.inclusive, atom > y), -1.0, 1.0)
    landing = atom + side * 6.5 * filter_.blur
    tails = jax.vmap(lambda x: series.at(pooled, x))(jnp.stack([atom, landing]))
    half = tails.density[0].real * filter_.blur * _ROOT_2PI / 2
    skipped = jnp.abs(tails.tail[1].real - tails.tail[0].real + side * half)
    place = jnp.where(query.at_level & ~is_zero, y + newton, jnp.where(hops, landing, y))
    return place, jnp.where(hops, skipped, 0.0)


def _filter_bias(
    query: Query, filter_: Filter, mean: Local, band: Local, doubt: Array
) -> tuple[Array, Array, Array]:
    """The bias of the tail, the stop-loss and the density, from the fine less the coarse filter."""

    def envelope(x: Array) -> Array:
        # A band that holds only sampling noise says nothing about bias.
        return jnp.sqrt(jnp.maximum(jnp.abs(x.mean()) ** 2 - 6 * replicate_error(x) ** 2, 0.0))

    smooth = [filter_.band_gain * envelope(x) for x in band[:3]]

    blur, density = filter_.blur, envelope(band.density.real)
    # An atom right at the point is cut in half by both filters, but it shows in their densities.
    at_loss = jnp.hypot(envelope(band.tail.real), 1.5 * _ROOT_2PI * blur * density)
    # At a level the cut is wanted, and only telling one atom from the next can go wrong.
    tail = jnp.where(query.at_level, jnp.minimum(at_loss, doubt * jnp.abs(mean.density)), at_loss)
    stop_loss = jnp.where(query.at_level, doubt, blur) ** 2 * jnp.abs(mean.density) / 2
    sharp = (
        tail,
        stop_loss,
        jnp.minimum(3 * density, ratio(doubt, _ISOLATED * blur) * jnp.abs(mean.density)),
    )
    return tuple(jnp.where(filter_.sharp, a, b) for a, b in zip(sharp, smooth, strict=True))  # type: ignore[return-value]


def _quantile_bias(filter_: Filter, mean: Local, band: Local, doubt: Array) -> Array:
    """Under the sharp filter: half the doubt, and more on the flank of a narrow peak."""
    flank = filter_.blur * jnp.abs(ratio(mean.density_slope, mean.density))
    return doubt * jnp.clip(flank / 2, 0.5, 2.0)
