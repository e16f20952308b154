"""One measure, with its noise and its bias, from replicates of a spectrum.

Everything here is in units of the threshold of interest.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.queries import Kind, Point, Query
from jaxcredit.methods.auto.bias import ISOLATED, filter_bias
from jaxcredit.methods.auto.inversion import Filter, Local, Series, Spectrum
from jaxcredit.numerics.blocks import ratio
from jaxcredit.numerics.errors import quantile_error, replicate_error

# Rounding, and the filters' cut-off, leave about this much in a probability.
_FLOOR = 2e-13


class InversionSetup(NamedTuple):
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

    def loss_at(self, y: Array, density: Array, density_slope: Array) -> Array:
        """The quantile of the true law that a quantile `y` of the filtered one stands for."""
        loss, step = self.filter.unblur(y, density, density_slope), self.filter.step
        loss = jnp.where(step > 0, jnp.round(ratio(loss, step)) * step, loss)
        return jnp.where(y <= self.least, 0.0, loss)

    def move_of_loss(self, y: Array, mean: Local, shift: Array) -> Array:
        """What a bias of `shift` in `y` does to that quantile. On a lattice: a step, or nothing."""
        moved = self.loss_at(
            y + jnp.array([0.0, -2.0, 2.0]) * shift, mean.density, mean.density_slope
        )
        return jnp.where(self.filter.step > 0, jnp.abs(moved - moved[0]).max() / 2, shift)

    def stop_loss(self, local: Local, gap: Array) -> Array:
        """The stop-loss without the filter's own spread, `gap` away from a lattice point."""
        between = jnp.where(self.filter.step > 0, gap**2 / 2, 0.0)
        spread = jnp.where(self.filter.sharp, self.filter.blur**2, -between)
        return local.stop_loss.real + self.excess - spread * local.density.real


class Inversion(NamedTuple):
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


def invert(query: Query, spectra: Spectrum, setting: InversionSetup) -> Inversion:
    """Read the measure, with `query.argument` in the spectra's units if it is a loss."""
    filter_, length = setting.filter, spectra.transform.shape[-1]
    fine, coarse = filter_.series(length), filter_.series(length, coarse=True)
    pooled = jax.tree.map(lambda x: x.mean(0), spectra)
    curve, window = fine.curve(pooled), filter_.window(setting.least)
    wanted = 1 - query.argument

    start = jnp.where(query.at_level, curve.roots(wanted[None], window)[0][0], setting.edge)
    # A quantile of 0 is no root: it is read like a given loss.
    is_root = query.at_level & (start > setting.least)
    place, skipped = _settle(query, fine, pooled, setting, start, is_root)
    local = fine.at(spectra, place)
    mean = Local(*(x.mean().real for x in local))
    quantile = setting.loss_at(place, mean.density, mean.density_slope)
    threshold = jnp.where(query.at_level, quantile, query.argument)

    gap = jnp.where(is_root, quantile - place, filter_.step / 2)
    tails, stop_losses = local.tail.real, setting.stop_loss(local, gap)
    tail = jnp.where(is_root, wanted, jnp.clip(mean.tail, 0.0, 1.0))
    lever = place - threshold
    point = Point(threshold, tail, jnp.maximum(stop_losses.mean() + lever * tail, 0), mean.density)
    by_tail, by_stop_loss = query.weights(point)
    by_tail += jnp.where(is_root, 0.0, by_stop_loss * lever)

    is_var = query.asks(Kind.VALUE_AT_RISK)
    deviations = by_tail * (tails - mean.tail) + by_stop_loss * (stop_losses - stop_losses.mean())
    deviations = jnp.where(is_var & ~is_root, 0.0, deviations)
    var_noise = quantile_error(
        lambda p: setting.loss_at(*curve.roots(p, window)), wanted, replicate_error(tails)
    )
    noise = jnp.where(is_var, var_noise, replicate_error(deviations))
    moves = jnp.where(is_root, ratio(tails - mean.tail, mean.density), 0.0)
    # Beyond the filter's width, a first-order move means nothing.
    limit = jnp.where(filter_.sharp, filter_.blur, 0.5 / filter_.size)
    moves *= jnp.minimum(1.0, ratio(limit, jnp.abs(moves).max()))

    band = jax.tree.map(jnp.subtract, local, coarse.at(spectra, place))
    blurred = filter_bias(filter_, query.at_level, mean, band, setting.stairs)
    tail_bias = blurred.tail + skipped
    bias = jnp.hypot(by_tail * (tail_bias + _FLOOR), by_stop_loss * (blurred.stop_loss + _FLOOR))
    shift = jnp.where(filter_.sharp, blurred.quantile, bias)
    var_bias = jnp.where(is_root, setting.move_of_loss(place, mean, shift), 0.0)
    bias = jnp.where(is_var, var_bias, bias)
    misplaced = jnp.minimum(tail_bias / jnp.maximum(tail, 1000 * _FLOOR), 1.0)
    # Ripples as high as that can put a root anywhere in the filter's width.
    rippled = query.at_level & ~filter_.sharp & ((misplaced > 0.05) | (mean.density <= 0))
    bias = jnp.where(rippled, jnp.maximum(bias, 4 / filter_.size), bias)
    unsteady = jnp.minimum(ratio(blurred.density, mean.density), 1.0)
    value = query.value(point)
    return Inversion(point, place, value, noise, bias, deviations, moves, misplaced, unsteady)


def _settle(
    query: Query,
    series: Series,
    pooled: Spectrum,
    setting: InversionSetup,
    y: Array,
    is_root: Array,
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
    hops = ~query.at_level & (doubt < ISOLATED * filter_.blur) & (is_at | (distance > 3 * doubt))
    hops &= (distance < 5 * filter_.blur) & (local.density > 0)
    side = jnp.where(jnp.where(is_at, query.inclusive, atom > y), -1.0, 1.0)
    landing = atom + side * 6.5 * filter_.blur
    tails = jax.vmap(lambda x: series.at(pooled, x))(jnp.stack([atom, landing]))
    half = tails.density[0].real * filter_.blur * math.sqrt(2 * math.pi) / 2
    skipped = jnp.abs(tails.tail[1].real - tails.tail[0].real + side * half)
    place = jnp.where(is_root, y + newton, jnp.where(hops, landing, y))
    return place, jnp.where(hops, skipped, 0.0)
