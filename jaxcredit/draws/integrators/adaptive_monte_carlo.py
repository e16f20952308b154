"""The `AdaptiveMonteCarlo` integrator."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.checks import Rule
from jaxcredit.draws.integrators.boxes import BoxRule, BoxValues, Regions, Subdividing
from jaxcredit.draws.integrators.substitution import NORMAL, UNIFORM
from jaxcredit.numerics.blocks import ratio
from jaxcredit.runtime.tracing import settings_pytree, static_field

_SAMPLES = Rule(
    "samples", lambda x: (x >= 4) & (x <= 1000) & (x % 2 == 0), "give an even number, 4 to 1,000"
)

# The points say little about a box if the largest value at them is below this part of its bound.
_FAR_BELOW_BOUND = 0.1


@dataclasses.dataclass(frozen=True)
class _AntitheticRule(BoxRule):
    """Pairs of antithetic points. The null rules give the pairs' standard error."""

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
        return self.substitution.at(low[:, None], high[:, None], (1 + offsets) / 2), offsets

    def assess(self, boxes: BoxValues) -> tuple[Regions, Array]:
        values, one = boxes.f * boxes.density, jnp.ones_like(boxes.lower)
        plain = self.substitution == UNIFORM
        error = jnp.linalg.norm(values @ self.nulls.T, axis=1)
        # Eq. 22. With few pairs it often ties, which the loadings then settle.
        odd = jnp.abs(jnp.sum(values[..., None] * jnp.sign(boxes.offsets), axis=1))
        if not plain:
            odd = (odd + odd.max(axis=1, keepdims=True)) * boxes.sensitivity
        uninformative = odd.max(axis=1) == 0
        uninformative |= (not plain) & (boxes.f.max(axis=1) < _FAR_BELOW_BOUND * boxes.upper)
        split = boxes.split(odd, uninformative, plain)

        # Eq. 21 as printed is no bound: the range of f φ also depends on how φ varies in the box.
        low, high, lower, upper = boxes.low, boxes.high, boxes.lower, boxes.upper
        nearest, farthest = jnp.clip(0.0, low, high), jnp.maximum(-low, high)
        flat = ratio(self.substitution.volume(low, high), NORMAL.volume(low, high))
        densities = (jnp.exp(self.substitution.log_density(z)) for z in (nearest, farthest))
        most, least = (flat * density for density in densities)
        priority = jnp.where(upper > lower, upper * most - lower * least, 0.0)
        priority = jnp.where(jnp.isfinite(upper), priority, error)
        estimate = values.mean(axis=1), error, 0 * one, lower, upper
        return Regions(*estimate, *split, one, 0 * one, one), priority


@settings_pytree
@dataclasses.dataclass(frozen=True)
class AdaptiveMonteCarlo(Subdividing):
    """Stratified Monte Carlo in adaptively halved boxes (Huang and Oosterlee, 2007, Algorithm 3).

        E[f(Z)] ≈ Σ over the boxes B of P(Z ∈ B) · the mean of f at antithetic points in B

    Here f is the method's conditional law. It splits the boxes with the largest bound on their
    variance. The estimate then comes from fresh points, so it is unbiased. With neither a budget
    nor a tolerance, it works to 0.5% or a million evaluations.

    Args:
        max_evaluations: The budget, fresh points included; a million if only `rtol` is given.
        rtol: Stop once the standard error is below this fraction of the measure.
        samples: The points in each box.
        batch: The most boxes to split in one step. The paper has 1.
        bound: The range of each axis, in standard deviations. What is left out enters the error.
        transform: Whether to turn the axes onto the loadings, and to draw by the normal law within
            each box. The paper has False, with a bound of 5.

    Example:
        >>> from jaxcredit import Normal
        >>> integrator = Normal(AdaptiveMonteCarlo(100_000)).integrator
        >>> integrator.max_evaluations, integrator.samples
        (100000, 10)
    """

    samples: int = static_field(10)
    batch: int = static_field(256)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store_checked(_SAMPLES, kind=int)

    def _rule(self, dimension: int) -> BoxRule:
        return _AntitheticRule(dimension, NORMAL if self.transform else UNIFORM, self.samples // 2)
