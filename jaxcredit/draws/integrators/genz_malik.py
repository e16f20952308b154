"""The `GenzMalik` integrator."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.checks import whole_number
from jaxcredit.draws.integrators.boxes import BoxRule, BoxValues, Regions, Subdividing
from jaxcredit.draws.integrators.substitution import UNIFORM, Substitution
from jaxcredit.numerics.blocks import ratio
from jaxcredit.runtime.tracing import settings_pytree, static_field

# 0, then ±λ₂, ±λ₃ (which is also λ₄) and ±λ₅.
_PLACES = np.append(0.0, np.outer(np.sqrt([9 / 70, 9 / 10, 9 / 19]), [1, -1]))
# A little wider than the normal, so that the outer points reach further into its tails.
_TEMPERED = Substitution(1.2)
# In those coordinates the midpoint rule's error would swamp the ranking at its full weight.
_MIDPOINT = 0.03
# The estimate of what the points miss is on the high side, which suits the choice of boxes to
# split. Only this part of it enters the error.
_HIDDEN_SHARE = 0.3


class Embedded(NamedTuple):
    """The points of Genz and Malik (1980), as indices into `_PLACES`, and their mean weights."""

    places: np.ndarray
    degree_7: np.ndarray
    degree_5: np.ndarray

    @property
    def points(self) -> np.ndarray:
        """On the cube [-1, 1]^d."""
        return _PLACES[self.places]


@functools.cache
def embedded_rules(d: int) -> Embedded:
    """The centre comes first, and then for each of +λ₂, -λ₂, +λ₃ and -λ₃ a point on each axis."""
    eye = np.eye(d, dtype=int)
    pairs = [
        a * eye[i] + b * eye[j]
        for i, j in itertools.combinations(range(d), 2)
        for a, b in itertools.product((3, 4), repeat=2)
    ]
    orbits = [[0 * eye[0]], [*eye, *2 * eye], [*3 * eye, *4 * eye], pairs]
    orbits.append([np.array(corner) for corner in itertools.product((5, 6), repeat=d)])
    seven = np.array([12824 - 9120 * d + 400 * d * d, 2940, 1820 - 400 * d, 200, 6859 / 2**d])
    five = np.array([1458 - 1900 * d + 100 * d * d, 735, 265 - 100 * d, 50, 0])
    sizes = [len(orbit) for orbit in orbits]
    index = np.array([point for orbit in orbits for point in orbit])
    return Embedded(index, np.repeat(seven / 19683, sizes), np.repeat(five / 1458, sizes))


def fourth_differences(values: Array, d: int) -> Array:
    """Boxes by axes. Eq. 11 of Huang and Oosterlee (2007) has the ratio λ₃²/λ₂² = 7 upside down."""
    second = values[:, 1 : 1 + 4 * d].reshape(-1, 2, 2, d).sum(2) - 2 * values[:, :1, None]
    return jnp.abs(second[:, 1] - 7 * second[:, 0])


@dataclasses.dataclass(frozen=True)
class _GenzMalikRule(BoxRule):
    """The rule of degree 7. Its difference from that of degree 5 is the null rule."""

    probed = True
    random = False

    @property
    def weights(self) -> np.ndarray:
        return embedded_rules(self.dimension).degree_7

    @property
    def nulls(self) -> np.ndarray:
        return (self.weights - embedded_rules(self.dimension).degree_5)[None]

    def place(self, low: Array, high: Array, key: Array) -> tuple[Array, Array]:
        rules = embedded_rules(self.dimension)
        fractions = (1 + _PLACES[None, None]) / 2
        places = self.substitution.at(low[..., None], high[..., None], fractions)
        picks = rules.places[..., None] + len(_PLACES) * np.arange(self.dimension)[None, :, None]
        picks = (picks.ravel()[None] == np.arange(places[0].size)[:, None]) * 1.0
        z = (places.reshape(len(low), -1) @ picks).reshape(len(low), *rules.places.shape)
        return z, jnp.broadcast_to(rules.points, z.shape)

    def assess(self, boxes: BoxValues) -> tuple[Regions, Array]:
        values, room = boxes.f * boxes.density, boxes.upper - boxes.lower
        rule, total = values @ self.weights, boxes.density.sum(axis=1)
        difference = jnp.abs(values @ self.nulls[0])
        error = jnp.minimum(difference, room)
        # The mean of f lies within its bounds, so a blend with it can give the clipped value.
        # Stop-losses and gradients then have weights that agree with the clipping.
        mean, value = ratio(values.sum(axis=1), total), jnp.clip(rule, boxes.lower, boxes.upper)
        blend = jnp.minimum(ratio(jnp.abs(rule - value), jnp.abs(rule - mean)), 1.0)

        plain = self.substitution == UNIFORM
        midpoint = jnp.abs(rule - values[:, 0]) * (1.0 if plain else _MIDPOINT)
        priority = jnp.minimum(jnp.maximum(difference, midpoint), room)
        fourth = fourth_differences(values, self.dimension)
        uninformative = (boxes.hidden > priority) | (fourth.max(axis=1) == 0)
        split = boxes.split(fourth, uninformative, plain)
        by_null = jnp.where(difference > room, error / difference, 1)
        estimate = value, error, _HIDDEN_SHARE * boxes.hidden, boxes.lower, boxes.upper
        kept = Regions(*estimate, *split, 1 - blend, ratio(blend, total), by_null)
        return kept, jnp.maximum(priority, boxes.hidden)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class GenzMalik(Subdividing):
    """Adaptive cubature of degree 7 (Huang and Oosterlee, 2007, Algorithm 2), for 2 to 8 factors.

        E[f(Z)] ≈ Σ over the boxes of the rule of degree 7,    error² ≈ Σ (degree 7 - degree 5)²

    Here f is the method's conditional law. Each step halves a batch of the worst boxes. It takes
    up to 10 factors, the t copula's scale among them. With neither a budget nor a tolerance, it
    works to 0.5% or a million evaluations.

    Args:
        max_evaluations: The budget for building the mesh; a million if only `rtol` is given.
        rtol: Stop once the error is below this fraction of the measure.
        window: Stop instead once the estimate has moved by less than `rtol` over this many splits.
        batch: The most boxes to split in one step. The paper has 1.
        bound: The range of each axis, in standard deviations. What is left out enters the error.
        transform: Whether to turn the axes onto the loadings, and to lay the rule out by the
            normal law. The paper has False, with a bound of 5.

    Example:
        >>> from jaxcredit import Normal
        >>> integrator = Normal(GenzMalik(rtol=0.001)).integrator
        >>> integrator.rtol, integrator.batch
        (0.001, 64)
    """

    window: int | None = static_field(None)

    # The rule has more than 2^d points in each box: 1,245 in ten dimensions.
    _limit = 10, "AdaptiveMonteCarlo or Sobol, or reduce_factors"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window is not None:
            if self.rtol is None:
                raise ValueError("window needs rtol: give the change over it that is negligible")
            self._store_checked(whole_number("window", 1), kind=int)

    def _rule(self, dimension: int) -> BoxRule:
        return _GenzMalikRule(dimension, _TEMPERED if self.transform else UNIFORM)
