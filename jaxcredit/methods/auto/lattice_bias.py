"""A guard against losses that lie close to a lattice, but not on it.

Equal-sized loans make a staircase whose spectrum dies away and then comes back at the frequency
of the steps. No comparison of low frequencies can see that, so it is predicted from the book.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.proposals.mixture import Mixture

_SIDE = 80
_CAUSES = 4
FREQUENCIES = _SIDE**2


def by_frequency(sample: Problem, mixture: Mixture, unit: Array, step: Array) -> Array:
    """At frequencies 1, 2, ..., the typical error in a quantile from ignoring a revival there.

    Near each main cause, defaults are roughly Poisson with a mean loss of one unit, so the
    transform's modulus is exp(-Σ intensity · (1 - cos(frequency · loss))). Half the exponent is
    used, to be safe. Steps that the known lattice `step` explains do not count.
    """
    share, main = lax.top_k(mixture.share[:-1], min(_CAUSES, len(mixture.share) - 1))
    z = mixture.direction[main] * mixture.location[main][:, None]
    loans = sample.loans
    given = loans.given(from_normals(sample.factors, z)[0])
    loss, p = (loans.loss[:, None] / unit * given.mean_severity)[:, 0], given.p.T
    p /= jnp.maximum(p @ (loans.number * jnp.minimum(loss, 1.0)), 1e-300)[:, None]
    intensity = loans.number[None] * p / (1 + p)

    # cos((a + b) · loss) for all a and b is two matrix products.
    coarse = math.pi * _SIDE * np.arange(_SIDE)[:, None] * loss[None]
    fine = math.pi * np.arange(1, _SIDE + 1)[:, None] * loss[None]
    cosines = jnp.einsum("ci,ai,bi->cab", intensity, jnp.cos(coarse), jnp.cos(fine))
    cosines -= jnp.einsum("ci,ai,bi->cab", intensity, jnp.sin(coarse), jnp.sin(fine))
    exponent = intensity.sum(1)[:, None] - cosines.reshape(len(main), -1)

    k = np.arange(1.0, FREQUENCIES + 1)
    mean, square = given.severity_moments(2)
    variances = jnp.maximum(square - mean**2, 0) * (loans.loss[:, None] / unit) ** 2
    blur = jnp.sum(intensity * variances.T, axis=1)
    octave = np.log2(k).astype(int)
    lower = np.arange(octave[-1] + 1)[:, None] > octave[None]
    peak_below = jnp.where(lower[None], exponent[:, None], 0.0).max(axis=2)[:, octave]
    revived = (exponent < 0.4 * peak_below) & (k * step <= 1.01 * unit)[None]
    # A staircase of period 2 / k is off its smooth version by 0.58 / k in root mean square.
    return (
        share
        @ jnp.where(
            revived, jnp.exp(-(exponent + jnp.outer(blur, (math.pi * k) ** 2 / 2)) / 2), 0.0
        )
        * 0.58
        / k
    )


def unresolved(heights: Array, size: Array) -> Array:
    """The largest such error that `size` frequencies are blind to."""
    return jnp.max(jnp.where(np.arange(1, len(heights) + 1) > size / 2, heights, 0.0))
