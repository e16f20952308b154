"""Default rates that are linear in independent gamma factors of mean 1."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models import gamma_axes
from jaxcredit.models.copula_factors import linear_range
from jaxcredit.models.factors import Factors, Region
from jaxcredit.models.losses.base import Economy
from jaxcredit.models.losses.poisson import Poisson
from jaxcredit.runtime.machine import exact_dot
from jaxcredit.runtime.tracing import pytree

# The slope of Φ⁻¹(pd) in log pd, near a PD of 1%. It puts shares on the scale of a copula's
# loadings.
_PROBIT_SLOPE = 0.4
# Below this u, four terms of the series give -log(1 - u) / u to full precision.
_SERIES_BELOW = 1e-4
# A rate cannot reach 1 if all its gamma scales are below this fraction of the distance to 1.
_LEAST_SCALE = 1e-4
# For `cap_excess`: the bisections that find the saddlepoint to about 1e-6 of itself; the trapezoid
# rule's step and size, which reach sinh(12) = 8e4 widths out; and how far the hyperbola bends to
# the right, where exp(-t) damps the integrand.
_HALVINGS, _STEP, _NODES, _BEND = 24, 0.125, 96, 0.42


class MixtureResponse(NamedTuple):
    """The default rate is `rates[:, 0] + rates[:, 1:] @ factors`. Capped at 1, it is the PD."""

    rates: Array

    @property
    def sector(self) -> None:
        return None

    @property
    def shares(self) -> Array:
        return self.rates[:, 1:] / (self.rates.sum(axis=1, keepdims=True) + 1e-300)

    @property
    def steepness(self) -> Array:
        return _PROBIT_SLOPE * self.shares.sum(axis=1)

    def probability(self, economy: Economy, dtype: Any = float) -> Array:
        rates, factors = self.rates.astype(dtype), economy.factors.astype(dtype)
        return jnp.minimum(rates[:, :1] + exact_dot(rates[:, 1:], factors), 1.0)


@pytree
class GammaFactors(Factors):
    """The factors' variances, none of them 0. A high factor is a bad economy."""

    variances: Array

    bounds_pds = True

    @property
    def dimension(self) -> int:
        return len(self.variances)

    @property
    def gamma_shapes(self) -> Array:
        return 1 / self.variances

    def state(self, log_gammas: Array, normals: Array) -> Economy:
        return Economy(jnp.exp(log_gammas).T, None)

    def directions(self, response: MixtureResponse, frame: Array) -> Array:
        return _PROBIT_SLOPE * response.shares @ (jnp.sqrt(self.variances)[:, None] * frame)

    def pd_range(self, response: MixtureResponse, region: Region) -> tuple[Array, Array]:
        _, centre, below, above, power = region
        ends = jnp.stack([centre, centre - below, centre + above])
        middle, least, most = gamma_axes.gammas_at(self, ends)
        own, rates = response.rates[:, :1], response.rates[:, 1:]
        fall, rise = linear_range(rates, middle - least, most - middle, power)
        middle = own + rates @ middle.T
        return jnp.clip(middle - fall, 0.0, 1.0), jnp.minimum(middle + rise, 1.0)


@pytree
class PoissonFactors(GammaFactors):
    """The same factors under `Poisson` defaults, whose mixture has a closed form."""

    @property
    def closed_form(self) -> Callable[[Any], "MixedPoisson"]:
        return lambda loans: MixedPoisson(
            loans.loss, Poisson.trials * loans.response.rates, jnp.append(0.0, self.variances)
        )


class MixedPoisson(NamedTuple):
    """A book as a compound Poisson sum in each sector, whose intensity a gamma factor multiplies.

    Attributes:
        loss: The size of each row's jumps.
        intensity: Their mean number, rows by sectors.
        variances: Of the sectors' factors. Sector 0 is the idiosyncratic one, with none.
    """

    loss: Array
    intensity: Array
    variances: Array

    def growth(self, t: Array) -> Array:
        """Σ intensity · (exp(t · loss) - 1) for each sector: Li (2009), eq. 4.4."""
        return jnp.expm1(jnp.minimum(t * self.loss, 650.0)) @ self.intensity

    def cgf(self, t: Array) -> Array:
        """log E[exp(tL)] at one t (eq. 4.5a), which is infinite from its pole on."""
        return mixed_cgf(self.growth(t), self.variances).sum()

    @property
    def variance(self) -> Array:
        by_sector = self.loss @ self.intensity
        return self.loss**2 @ self.intensity.sum(axis=1) + self.variances @ by_sector**2


def mixed_cgf(growth: Array, variance: Array) -> Array:
    """log E[exp(g Z)] = -log(1 - variance · g) / variance, for a gamma Z of mean 1.

    The `growth` g may be complex. Where variance · g is small, the logarithm's series is used.
    """
    u = growth * variance.astype(growth.dtype)
    small, beyond = jnp.abs(u) < _SERIES_BELOW, (u.real >= 1) & (u.imag == 0)
    safe, tiny = jnp.where(small | beyond, 0.5, u), jnp.where(small, u, 0.0)
    if jnp.iscomplexobj(u):
        a, b = safe.real, safe.imag
        near = a * a + b * b < 0.25
        size = jnp.log1p(jnp.where(near, a * (a - 2) + b * b, 0.0))
        size += jnp.log(jnp.where(near, 1.0, (1 - a) ** 2 + b * b))
        log = lax.complex(size / 2, jnp.arctan2(-b, 1 - a))
    else:
        log = jnp.log1p(-safe)
    gain = jnp.where(small, 1 + tiny * (1 / 2 + tiny * (1 / 3 + tiny / 4)), -log / safe)
    return jnp.where(beyond, jnp.inf, growth * gain)


def cap_excess(rates: Array, variances: Array) -> Array:
    """E[(rate - 1)⁺] for each row: what capping a conditional PD at 1 takes off its mean.

    With K the rate's cumulant generating function, it is ∫ exp(K(t) - t) / t² dt / 2πi. The path is
    a hyperbola through the integrand's saddlepoint, on which the trapezoid rule converges
    geometrically. Rows whose rate has no real chance to reach 1 get 0.
    """
    exposed = (rates[:, 1:] * variances[None]).max(axis=1) > _LEAST_SCALE * (1 - rates.sum(axis=1))
    exposed &= rates[:, 1:].sum(axis=1) > 0
    rates = jnp.where(exposed[:, None], rates, 1 / rates.shape[1])

    def log_term(t: Array) -> Array:
        parts = rates.astype(complex)
        cgf = mixed_cgf(t[:, None] * parts[:, 1:], variances[None]).sum(axis=1)
        return cgf + t * (parts[:, 0] - 1) - 2 * jnp.log(t)

    fixed = lax.stop_gradient(rates)
    scales = fixed[:, 1:] * lax.stop_gradient(variances)[None]
    pole = 1 / scales.max(axis=1)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        t = jnp.sqrt(ends[0] * ends[1])
        rising = fixed[:, 0] + (fixed[:, 1:] / (1 - scales * t[:, None])).sum(axis=1) > 1 + 2 / t
        return jnp.where(rising, ends[0], t), jnp.where(rising, t, ends[1])

    # Half a unit from the pole costs a factor of 1.6 in cancellation, and keeps the rule wide.
    bracket = 1e-9 * pole, pole - jnp.minimum(0.5, pole / 4)
    saddle = lax.fori_loop(0, _HALVINGS, halve, bracket)[0]
    curvature = (fixed[:, 1:] * scales / (1 - scales * saddle[:, None]) ** 2).sum(axis=1)
    width = jnp.minimum((curvature + 2 / saddle**2) ** -0.5, pole - saddle)

    u = _STEP * (np.arange(_NODES) + 0.5)
    path = _BEND * (np.cosh(u) - 1) + 1j * np.sinh(u), _BEND * np.sinh(u) + 1j * np.cosh(u)

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        t = saddle.astype(complex) + width.astype(complex) * node[0]
        return total + (jnp.exp(log_term(t)) * node[1]).imag, None

    total = lax.scan(jax.checkpoint(add), jnp.zeros(len(rates)), path)[0]
    return jnp.where(exposed, total * width * _STEP / math.pi, 0.0)
