"""How far a filter may have moved the law at one point."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.methods.auto.inversion import Filter, Local
from jaxcredit.numerics.blocks import choose, ratio
from jaxcredit.numerics.errors import replicate_error

# An atom stands alone if the doubt about its place is below this part of the blur.
ISOLATED = 0.01


class Bias(NamedTuple):
    """Typical sizes, not bounds. `quantile` is for the sharp filter only."""

    tail: Array
    stop_loss: Array
    density: Array
    quantile: Array


def filter_bias(filter_: Filter, at_level: Array, mean: Local, band: Local, stairs: Array) -> Bias:
    """The bias, from the pooled law and from replicates of the fine less the coarse filter's."""
    density, doubt, blur = jnp.abs(mean.density), filter_.doubt(mean), filter_.blur
    smooth = Bias(
        tail=filter_.band_gain * _signal(band.tail) + stairs * density,
        stop_loss=filter_.band_gain * _signal(band.stop_loss),
        density=filter_.band_gain * _signal(band.density),
        quantile=jnp.zeros(()),
    )

    peak = _signal(band.density.real)
    # An atom right at the point is cut in half by both filters, but it shows in their densities.
    at_loss = jnp.hypot(_signal(band.tail.real), 1.5 * math.sqrt(2 * math.pi) * blur * peak)
    # At a level the cut is wanted, and only telling one atom from the next can go wrong.
    tail = jnp.where(at_level, jnp.minimum(at_loss, doubt * density), at_loss)
    # An atom that stands alone has no unseen steps in it.
    crowded = jnp.minimum(ratio(doubt, blur), 1.0) ** 2
    flank = blur * jnp.abs(ratio(mean.density_slope, mean.density))
    sharp = Bias(
        tail=tail + crowded * stairs * density,
        stop_loss=jnp.where(at_level, doubt, blur) ** 2 * density / 2,
        density=jnp.minimum(3 * peak, ratio(doubt, ISOLATED * blur) * density),
        # Half the doubt, and more on the flank of a peak that is narrower than the blur.
        quantile=doubt * jnp.clip(flank / 2, 0.5, 2.0),
    )
    return choose(filter_.sharp, sharp, smooth)


def _signal(replicates: Array) -> Array:
    """The modulus of the mean, less what sampling noise alone could make it."""
    power = jnp.abs(replicates.mean()) ** 2 - 6 * replicate_error(replicates) ** 2
    return jnp.sqrt(jnp.maximum(power, 0.0))
