"""How far cutting off the Fourier series may have moved the law at one point.

The same spectrum is read through a coarser filter too. What the two disagree on, beyond sampling
noise, lies in the top frequencies, and is taken as the size of what lies above them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.methods.auto.inversion import Filter, FilteredLaw
from jaxcredit.numerics.blocks import choose, ratio
from jaxcredit.numerics.errors import replicate_error

# An atom stands alone if the posterior standard deviation is below this part of the bandwidth.
ISOLATED = 0.01
# An atom of mass m at the point has the density m / (b √(2π)), which is this many times the gap
# between the two sharp filters' densities.
_GAP_TO_DENSITY = 3.0
# It moves the tail by m / 2, which is b times the gap times this.
_GAP_TO_TAIL = _GAP_TO_DENSITY * math.sqrt(2 * math.pi) / 2
# A quantile is off by half the posterior standard deviation. On the flank of a peak that is
# narrower than the bandwidth, it is off by up to twice that deviation.
_QUANTILE_BIAS = 0.5, 2.0
# A gap's square counts only beyond this many times its sampling variance, which noise seldom makes.
_NOISE_POWER = 6.0


class Bias(NamedTuple):
    """Typical sizes, not bounds. `quantile` is for the sharp filter only."""

    tail: Array
    stop_loss: Array
    density: Array
    quantile: Array


def filter_bias(
    filter_: Filter, at_level: Array, law: FilteredLaw, gap: FilteredLaw, lattice_bias: Array
) -> Bias:
    """From the pooled `law`, and from replicates of the `gap` between fine and coarse filter."""
    density, std, bandwidth = jnp.abs(law.density), filter_.posterior_std(law), filter_.bandwidth
    tail, stop_loss, in_density = (filter_.gap_to_bias * _beyond_noise(x) for x in gap[:3])
    smooth = Bias(tail + lattice_bias * density, stop_loss, in_density, jnp.zeros(()))

    # An atom right at the point is cut in half by both filters, but it shows in their densities.
    peak = _beyond_noise(gap.density.real)
    at_loss = jnp.hypot(_beyond_noise(gap.tail.real), _GAP_TO_TAIL * bandwidth * peak)
    # At a level the cut is wanted, and only telling one atom from the next can go wrong.
    tail = jnp.where(at_level, jnp.minimum(at_loss, std * density), at_loss)
    # An atom that stands alone has no unseen steps in it.
    crowded = jnp.minimum(ratio(std, bandwidth), 1.0) ** 2
    flank = bandwidth * jnp.abs(ratio(law.density_slope, law.density))
    tail += crowded * lattice_bias * density
    stop_loss = jnp.where(at_level, std, bandwidth) ** 2 * density / 2
    in_density = jnp.minimum(_GAP_TO_DENSITY * peak, ratio(std, ISOLATED * bandwidth) * density)
    sharp = Bias(tail, stop_loss, in_density, std * jnp.clip(flank / 2, *_QUANTILE_BIAS))
    return choose(filter_.sharp, sharp, smooth)


def _beyond_noise(replicates: Array) -> Array:
    """The modulus of the mean, less what sampling noise alone could make it."""
    power = jnp.abs(replicates.mean()) ** 2 - _NOISE_POWER * replicate_error(replicates) ** 2
    return jnp.sqrt(jnp.maximum(power, 0.0))
