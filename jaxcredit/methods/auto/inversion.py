"""From the loss's Laplace transform to its tail, by a filtered Fourier series.

The series is that of Abate and Whitt (1992), with a period of two units. Cutting it off smooths
the law, and the filter decides how. The smooth filter is flat at low frequencies, so a smooth law
comes out unbiased from few of them. The sharp filter adds a small normal error to the loss, so
probabilities stay monotone, and Tweedie's formula puts an isolated atom back in its exact place.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.methods.auto.transform import DAMPING, frequencies
from jaxcredit.numerics.blocks import ratio
from jaxcredit.numerics.special import normal_cdf

# The sharp filter is cut off at this many standard deviations, where it is 6e-13.
_REACH = 7.5
_GRID_PER_FREQUENCY = 4


class Spectrum(NamedTuple):
    """1 - E[exp(-sL)] along the last axis, and E[L]. Both average over factor draws."""

    transform: Array
    mean: Array


class Local(NamedTuple):
    """The filtered law at one point. Real parts are the values; moduli are their envelopes."""

    tail: Array
    stop_loss: Array
    density: Array
    density_slope: Array
    density_curvature: Array


class Filter(NamedTuple):
    """How a spectrum is cut off.

    Attributes:
        size: The number of frequencies in use.
        step: The step of the losses' lattice, or 0.
    """

    size: Array
    sharp: Array
    step: Array

    @property
    def blur(self) -> Array:
        """The standard deviation of the sharp filter's error; 0 for the smooth filter."""
        return jnp.where(self.sharp, _REACH / (math.pi * self.size), 0.0)

    @property
    def _passband(self) -> tuple[Array, Array, Array]:
        """The smooth filter's cut-off, the coarse one's, and the width of their normal edges.

        The width keeps the bulk of the law, one unit away, from leaking in. The margins at either
        end keep the filters flat at 0 and nil at `size`.
        """
        width = jnp.maximum(3.2, self.size / 28)
        cutoff = self.size - width * jnp.minimum(7 + (self.size - 48) / 32, 8.5)
        return cutoff, jnp.maximum(0.6 * cutoff, 6.8 * width), width

    @property
    def band_gain(self) -> Array:
        """What scales the gap between the fine and coarse smooth filters to a size of bias.

        An atom at the threshold then shows as a fifth of its mass, and smooth laws as more than
        their bias.
        """
        fine, coarse, _ = self._passband
        return 0.2 * math.pi / jnp.log(fine / coarse)

    def series(self, length: int, coarse: bool = False) -> "Series":
        """The series on arrays of this length. The coarse one shows the fine one's bias."""
        k = jnp.arange(float(length))
        s = frequencies(k)
        *cutoffs, width = self._passband
        smooth = normal_cdf((cutoffs[coarse] - k) / width)
        sharp = jnp.exp((_complex(self.blur * (1.5 if coarse else 1.0)) * s) ** 2 / 2)
        weights = jnp.where(self.sharp, sharp, _complex(smooth))
        weights = jnp.where(k < self.size, weights, 0) * jnp.where(k == 0, 0.5 + 0j, 1)
        # On a lattice, sums replace integrals, and the smooth filter is then exact at its points.
        discrete = ~self.sharp & (self.step > 1e-5)
        half = _complex(jnp.where(discrete, self.step / 2, 1.0))
        integrate = jnp.where(discrete & (k < self.size), half / jnp.sinh(s * half), 1 / s)
        return Series(s, weights, integrate)

    def window(self, least: Array) -> tuple[Array, Array]:
        """The range in which the series holds, down to no less than `least`."""
        low = jnp.where(self.sharp, 7 * self.blur, 0.75)
        return jnp.maximum(low, least), jnp.where(self.sharp, 1.6, 1.25)

    def unblur(self, y: Array, density: Array, density_slope: Array) -> Array:
        """The mean loss given that the blurred loss is `y`: Tweedie's formula (Efron, 2011)."""
        reach = _REACH * self.blur
        return y + jnp.clip(self.blur**2 * ratio(density_slope, density), -reach, reach)

    def doubt(self, local: Local) -> Array:
        """The standard deviation of the loss given the blurred loss: 0 at an isolated atom."""
        density = local.density.real
        curvature = ratio(local.density_curvature.real, density)
        curvature -= ratio(local.density_slope.real, density) ** 2
        return self.blur * jnp.sqrt(jnp.clip(1 + self.blur**2 * curvature, 0.0, 4.0))


class Series(NamedTuple):
    """The terms' arguments and weights, and the factor that integrates the law once."""

    s: Array
    weights: Array
    integrate: Array

    def kernels(self, y: Array) -> tuple[Spectrum, Spectrum]:
        """What to multiply a spectrum by, and sum, for the tail and for the stop-loss at `y`."""
        wave = self.weights * jnp.exp(self.s * _complex(y))
        tail = wave * self.integrate
        return Spectrum(tail, jnp.zeros((), complex)), Spectrum(
            -tail * self.integrate, wave @ (1 / self.s)
        )

    def at(self, spectrum: Spectrum, y: Array) -> Local:
        """The law at `y`, for each leading index of the spectrum."""
        (tail, _), stop_loss = self.kernels(y)
        slopes = (spectrum.transform @ (-tail * self.s**order) for order in (1, 2, 3))
        beyond = spectrum.transform @ stop_loss.transform + _complex(spectrum.mean) * stop_loss.mean
        return Local(spectrum.transform @ tail, beyond, *slopes)

    def curve(self, spectrum: Spectrum) -> "Curve":
        """The law on a fine grid over the whole period."""
        points = _GRID_PER_FREQUENCY * len(self.s)
        tail = self.integrate * self.weights * spectrum.transform
        terms = jnp.stack([tail, -tail * self.s, -tail * self.s**2]).at[:, 0].multiply(2)
        y = jnp.arange(float(points)) * (2 / points)
        return Curve(*(jnp.fft.irfft(terms, points) * (points / 2 * jnp.exp(DAMPING * y))[None]))


class Curve(NamedTuple):
    """The filtered law at equal steps from 0 to 2."""

    tail: Array
    density: Array
    density_slope: Array

    def roots(self, tails: Array, window: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """Where the tail has each value, or the window ends; and the density and slope there."""
        points = len(self.tail)
        low, high = (jnp.ceil(end * points / 2).astype(int) for end in window)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) // 2
            above = self.tail[middle] > tails
            return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

        ends = jnp.full(tails.shape, low), jnp.full(tails.shape, high)
        left = lax.fori_loop(0, points.bit_length(), halve, ends)[0]
        part = ratio(self.tail[left] - tails, self.tail[left] - self.tail[left + 1])
        below = self.tail[low] <= tails
        left, part = jnp.where(below, low, left), jnp.where(below, 0.0, jnp.clip(part, 0.0, 1.0))
        density, slope = (x[left] + part * (x[left + 1] - x[left]) for x in self[1:])
        return jnp.where(below, window[0], (left + part) * (2 / points)), density, slope


def _complex(x: Array) -> Array:
    return x.astype(complex)
