"""The saddlepoint formulas of Huang (2009), chapter 7, in forms that have no pole at T = 0.

The notation is the thesis's. For a law with mean μ and cumulant generating function κ, the
saddlepoint T of the threshold K solves κ'(T) = K. There sd² = κ''(T), Z = T sd,
W = sign(T) √(2 (K T - κ(T))), and λ₃ and λ₄ are the standardised cumulants.

As printed the formulas subtract terms such as 1/Z and 1/W, which both blow up at T = 0. So W and
the distance from the mean are written as series in Z with exact remainders,

    W² = Z² (1 + Z a₁),      a₁ = -λ₃/3 + Z a₂,    a₂ = λ₄/12 - Z a₃/60,
    K - μ = Z sd (1 + Z g₁),  g₁ = -λ₃/2 + Z g₂,    g₂ = λ₄/6 - Z g₃/24,

and the poles are cancelled by hand. Away from zero the terms follow from W and μ. Near it they
follow from a₃ and g₃, which are averages of the fifth cumulant over [0, T].
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_SQRT_2PI = math.sqrt(2 * math.pi)
# From here on Mills' ratio comes from its asymptotic series, well before erfc underflows.
# JAX's erfcx changes over too late, and is 0 from 26.54 to 26.64.
_ASYMPTOTIC = 25.0


class Tilt(NamedTuple):
    """A law tilted by exp(T x), so that its mean is the threshold K.

    Attributes:
        rate: W²/2, which is K T less the cumulant generating function.
        shift: K - μ.
        fifth: The means of the fifth cumulant at u T, for u with densities 5u⁴ and 4u³.
        near: Whether T is small enough for `fifth` to be used, and not `rate` and `shift`.
    """

    root: Array
    rate: Array
    shift: Array
    second: Array
    third: Array
    fourth: Array
    fifth: tuple[Array, Array]
    near: Array


class Saddle(NamedTuple):
    """The terms that all formulas share.

    Attributes:
        root: The saddlepoint T.
        skew: λ₃; and `kurtosis` is λ₄.
        w_over_z: W / Z.
        shift_ratio: (K - μ) / (Z sd).
    """

    root: Array
    sd: Array
    skew: Array
    kurtosis: Array
    w_over_z: Array
    a: tuple[Array, Array, Array]
    shift_ratio: Array
    g: tuple[Array, Array]

    @classmethod
    def of(cls, tilt: Tilt) -> "Saddle":
        """The terms at a tilt with a positive variance."""
        sd, near = jnp.sqrt(tilt.second), tilt.near
        skew, kurtosis = tilt.third / tilt.second / sd, tilt.fourth / tilt.second / tilt.second
        z = tilt.root * sd
        a3, g3 = (x / tilt.second / tilt.second / sd for x in tilt.fifth)
        a2, g2 = kurtosis / 12 - z * a3 / 60, kurtosis / 6 - z * g3 / 24
        a1, g1 = z * a2 - skew / 3, z * g2 - skew / 2
        inverse = 1 / jnp.where(near, 1.0, z)
        square = jnp.where(near, 1 + z * a1, 2 * tilt.rate * inverse * inverse)
        shift_ratio = jnp.where(near, 1 + z * g1, tilt.shift * inverse / sd)
        a1 = jnp.where(near, a1, (square - 1) * inverse)
        a2 = jnp.where(near, a2, (a1 + skew / 3) * inverse)
        a3 = jnp.where(near, a3, (5 * kurtosis - 60 * a2) * inverse)
        g1 = jnp.where(near, g1, (shift_ratio - 1) * inverse)
        g2 = jnp.where(near, g2, (g1 + skew / 2) * inverse)
        series = jnp.sqrt(square), (a1, a2, a3), shift_ratio, (g1, g2)
        return cls(tilt.root, sd, skew, kurtosis, *series)

    @property
    def z(self) -> Array:
        return self.root * self.sd

    @property
    def phi(self) -> Array:
        """φ(W)."""
        return jnp.exp(-((self.z * self.w_over_z) ** 2) / 2) / _SQRT_2PI

    @property
    def normal_tail(self) -> Array:
        """1 - Φ(W)."""
        return lax.erfc(self.z * self.w_over_z * math.sqrt(0.5)) / 2

    @property
    def mean_gap(self) -> Array:
        """μ - K."""
        return -self.z * self.sd * self.shift_ratio

    @property
    def daniels(self) -> Array:
        """The relative correction to the density in eq. 7.8."""
        return self.kurtosis / 8 - 5 * self.skew**2 / 24

    @property
    def mills(self) -> Array:
        """(1 - Φ(Z)) / φ(Z); below the mean -Φ(Z) / φ(Z), for the complement of the tail."""
        sign = jnp.where(self.root < 0, -1.0, 1.0)
        size = sign * self.z
        low, square = jnp.minimum(size, _ASYMPTOTIC), jnp.maximum(size, _ASYMPTOTIC) ** -2
        direct = lax.erfc(low * math.sqrt(0.5)) * jnp.exp(low * low / 2) * _SQRT_2PI / 2
        series = jnp.ones_like(size)
        for k in range(15, 0, -2):
            series = 1 - k * square * series
        return sign * jnp.where(size < _ASYMPTOTIC, direct, series * jnp.sqrt(square))

    def density(self, higher: bool) -> Array:
        """Eq. 1.20, or with `higher` eq. 7.8."""
        return self.phi / self.sd * (1 + self.daniels if higher else 1.0)

    def tail(self, formula: int) -> Array:
        """P₁ to P₄: eqs. 7.10, 7.12, 7.14 and 7.16."""
        z, s, (a1, a2, a3) = self.z, self.w_over_z, self.a
        if formula <= 2:
            term = self.mills
            if formula == 2:
                term += self.skew / 6 * (z * z - 1 - term * z**3)
            return jnp.where(self.root < 0, 1.0, 0.0) + self.phi * term
        term = a1 / (s * (1 + s))
        if formula == 4:
            cubic = ((((15 * s + 45) * s + 48) * s + 24) * s + 8) / (8 * (s * (1 + s)) ** 3)
            term += a3 / 40 - 1.25 * self.skew * a2 + 15 / 8 * z * a2 * a2 - a1**3 * cubic
        return self.normal_tail + self.phi * term

    def stop_loss(self, formula: int) -> Array:
        """C₁ to C₄: eqs. 7.26, 7.28, 7.45 and 7.51; below the mean, 7.30 and 7.31."""
        z, s, (a1, a2, _), (g1, g2) = self.z, self.w_over_z, self.a, self.g
        if formula <= 2:
            term = 1 - z * self.mills
            if formula == 2:
                term += self.skew / 6 * (z - z * (z * z + 3) * term)
            return jnp.where(self.root < 0, self.mean_gap, 0.0) + self.phi * self.sd * term
        term = self.shift_ratio / s
        if formula == 4:
            quadratic = (((3 * s + 6) * s + 4) * s + 2) / (2 * s**3 * (1 + s) ** 2)
            term -= g2 - 1.5 * (a2 + a1 * g1) + a1 * a1 * quadratic * self.shift_ratio
        return self.mean_gap * self.normal_tail + self.phi * self.sd * term
