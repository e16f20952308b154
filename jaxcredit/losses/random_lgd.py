"""Random losses given default, as the methods see them: fractions of each row's `loss`."""

import abc
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.numerics.variates import standard_normals


class Family(abc.ABC):
    """A law on [0, 1] with a linear predictor `eta` and a `shape`. Static under `jit`."""

    @abc.abstractmethod
    def mean(self, eta: Array, shape: Array, spread: Any = None) -> Array:
        """Its mean, averaged over a normal error of this size in `eta` if there is one."""

    @abc.abstractmethod
    def moments(self, eta: Array, shape: Array, order: int) -> list[Array]:
        """From the first up."""

    @abc.abstractmethod
    def tilted(self, eta: Array, shape: Array, t: Array, order: int) -> tuple[Array, ...]:
        """log M(t), and M⁽ᵏ⁾(t) / M(t) from the first up, for its moment generating function M."""

    @abc.abstractmethod
    def from_normal(self, eta: Array, shape: Array, z: Array) -> tuple[Array, Array]:
        """A fraction for each standard normal, and the weight that makes their law exact."""

    def draw(self, eta: Array, shape: Array, key: Array) -> Array:
        """Independent fractions. This serves where all those weights are 1."""
        return self.from_normal(eta, shape, standard_normals(key, eta.shape))[0]

    def positive(self, eta: Array, shape: Array) -> Array:
        """The chance that it is not 0."""
        return jnp.ones_like(eta)


class Fraction(NamedTuple):
    """The law of the fraction that a default loses, given the factors: rows by draws."""

    family: Family
    eta: Array
    shape: Array

    @property
    def mean(self) -> Array:
        return self.family.mean(self.eta, self.shape)

    def tilted(self, t: Array, order: int) -> tuple[Array, ...]:
        return self.family.tilted(self.eta, self.shape, jnp.broadcast_to(t, self.eta.shape), order)

    def from_normal(self, z: Array) -> tuple[Array, Array]:
        return self.family.from_normal(self.eta, self.shape, z)

    def draw(self, key: Array) -> Array:
        return self.family.draw(self.eta, self.shape, key)


class Severity(NamedTuple):
    """Each row's law of that fraction. Rows of zeros are valid padding.

    Attributes:
        direction: Turns the factors into the row's standardized systematic factor Y. With
            `sector` it is one column.
        slope: Of the predictor in Y.
        effect: Of the predictor in the common random intercept, if there is one.
        drift: Of the shape in Y.
        given_default: The mean fraction that the row's defaults lose, over all economies.
    """

    family: Family
    direction: Array
    sector: Array | None
    intercept: Array
    slope: Array
    effect: Array | None
    shape: Array
    drift: Array
    given_default: Array

    def given(self, economy: Any) -> Fraction:
        if self.sector is None:
            y = self.direction @ economy.factors
        else:
            y = self.direction * economy.factors[self.sector]
        fraction = self.at(y)
        if self.effect is None:
            return fraction
        return fraction._replace(eta=fraction.eta + self.effect[:, None] * economy.extra[None])

    def at(self, y: Array) -> Fraction:
        """At these values of Y, with no random intercept."""
        # Draws from the heavy tails of a proposal have no weight, and must not overflow.
        y = jnp.clip(y, -40.0, 40.0)
        eta = self.intercept[:, None] + self.slope[:, None] * y
        return Fraction(self.family, eta, self.shape[:, None] + self.drift[:, None] * y)


class Given(NamedTuple):
    """One obligor of each row, given the factors: its PD, and the fraction if that is random."""

    p: Array
    fraction: Fraction | None

    def mean_loss(self, loss: Array) -> Array:
        """The mean loss of a default: one column, or one for each draw."""
        return loss[:, None] if self.fraction is None else loss[:, None] * self.fraction.mean

    def cumulants(self, order: int) -> list[Array]:
        """Of its loss over the row's `loss`, from the first up to at most the sixth."""
        p = self.p
        if (f := self.fraction) is not None:
            return cumulants_of([p * x for x in f.family.moments(f.eta, f.shape, order)])
        v, skew = p * (1 - p), 1 - 2 * p
        higher = v * (1 - 6 * v), v * skew * (1 - 12 * v), v * (1 + v * (120 * v - 30))
        return [p, v, v * skew, *higher][:order]


def cumulants_of(moments: list[Array]) -> list[Array]:
    """From raw moments, both from the first up."""
    found: list[Array] = []
    for n, moment in enumerate(moments):
        found.append(
            moment - sum(math.comb(n, k) * found[k] * moments[n - 1 - k] for k in range(n))
        )
    if len(found) > 1:
        found[1] = jnp.maximum(found[1], 0.0)
    return found
