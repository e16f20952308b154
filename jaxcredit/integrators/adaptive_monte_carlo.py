"""The `AdaptiveMonteCarlo` integrator."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.checks import Rule, as_scalar
from jaxcredit.integrators.boxes import BoxRule, Regions, Seen, Subdividing
from jaxcredit.integrators.substitution import NORMAL, UNIFORM
from jaxcredit.numerics.blocks import ratio
from jaxcredit.runtime.tracing import settings_pytree, static_field

_SAMPLES = Rule(
    "samples", lambda x: (x >= 4) & (x <= 1000) & (x % 2 == 0), "give an even number, 4 to 1,000"
)


@dataclasses.dataclass(frozen=True)
class _Rule(BoxRule):
    probed = False
    random = True
    pairs: int

    @property
    def weights(self) -> np.ndarray:
        return np.full(2 * self.pairs, 0.5 / self.pairs)

    @property
    def nulls(self) -> np.ndarray:
        n = self.pairs
        return np.tile(np.eye(n) - 1 / n, 2) / (2 * np.sqrt(n * (n - 1)))

    def place(self, low: Array, high: Array, key: Array) -> tuple[Array, Array]:
        half = jax.random.uniform(key, (len(low), self.pairs, self.dimension), minval=-1 + 1e-15)
        offsets = jnp.concatenate([half, -half], axis=1)
        return self.stretch.at(low[:, None], high[:, None], (1 + offsets) / 2), offsets

    def judge(self, seen: Seen) -> tuple[Regions, Array]:
        values, one = seen.f * seen.density, jnp.ones_like(seen.lower)
        error = jnp.linalg.norm(values @ self.nulls.T, axis=1)
        # Eq. 22. With few pairs it often ties, which the loadings then settle.
        odd = jnp.abs(jnp.sum(values[..., None] * jnp.sign(seen.offsets), axis=1))
        if self.stretch != UNIFORM:
            odd = (odd + odd.max(axis=1, keepdims=True)) * seen.spread
        blind = odd.max(axis=1) == 0
        blind |= (self.stretch != UNIFORM) & (seen.f.max(axis=1) < 0.1 * seen.upper)
        split = seen.split(odd, blind, self.stretch == UNIFORM)

        # Eq. 21 as printed is no bound: the range of f φ also depends on how φ varies in the box.
        nearest, farthest = jnp.clip(0.0, seen.low, seen.high), jnp.maximum(-seen.low, seen.high)
        flat = ratio(self.stretch.volume(seen.low, seen.high), NORMAL.volume(seen.low, seen.high))
        most, least = (flat * jnp.exp(self.stretch.log_density(z)) for z in (nearest, farthest))
        urgency = jnp.where(seen.upper > seen.lower, seen.upper * most - seen.lower * least, 0.0)
        urgency = jnp.where(jnp.isfinite(seen.upper), urgency, error)
        bounds = seen.lower, seen.upper
        return Regions(
            values.mean(axis=1), error, 0 * one, *bounds, *split, one, 0 * one, one
        ), urgency


@settings_pytree
@dataclasses.dataclass(frozen=True)
class AdaptiveMonteCarlo(Subdividing):
    """Antithetic points in adaptively halved boxes (Huang and Oosterlee, 2007, Algorithm 3).

    It splits the boxes with the largest bound on their variance. The estimate then comes from fresh
    points, so it is unbiased. With neither a budget nor a tolerance, it works to 0.5% or a million
    evaluations.

    Args:
        max_evaluations: The budget, fresh points included; a million if only `rtol` is given.
        rtol: Stop once the standard error is below this fraction of the measure.
        samples: The points in each box.
        batch: The most boxes to split in one step. The paper has 1.
        bound: The range of each axis, in standard deviations. What is left out enters the error.
        transform: Whether to turn the axes onto the loadings, and to draw by the normal law within
            each box. The paper has False, with a bound of 5.
    """

    samples: int = static_field(10)
    batch: int = static_field(256)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "samples", int(as_scalar(_SAMPLES, self.samples)))

    def _rule(self, dimension: int) -> BoxRule:
        return _Rule(dimension, NORMAL if self.transform else UNIFORM, self.samples // 2)
