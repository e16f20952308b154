"""What a model gives the methods."""

import abc
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.portfolio import Arrays, Portfolio


class Economy(NamedTuple):
    """States of the common factors: factors by draws, and the t copula's scale of thresholds."""

    factors: Array
    scale: Array | None


class Factors(Protocol):
    """The law of the common factors: a pytree of the parameters that all rows share."""

    @property
    def dimension(self) -> int:
        """The number of standard normals that make one state."""

    @property
    def gamma_shapes(self) -> Array:
        """The shapes of the gamma variables that the first normals stand for: see `gamma_axes`."""

    def state(self, log_gammas: Array, normals: Array) -> Economy:
        """The states for the logs of those gammas over their means, and for the other normals."""

    def directions(self, obligors: Any) -> Array:
        """For each row, the direction in the normals along which its default gets likelier."""

    def pd_range(
        self, obligors: Any, frame: Array, centre: Array, below: Array, above: Array, power: int
    ) -> tuple[Array, Array]:
        """The least and greatest PDs, rows by centres, within a reach along `frame`'s columns.

        A `power` of 1 gives the extremes over the box, and 2 those over the ellipsoid inside it.
        """

    def mirror(self, z: Array) -> Array:
        """Normals of the same law as `z` under which every loading acts with the other sign."""

    @property
    def sector_count(self) -> int | None:
        """The number of sectors, if each has one standard normal factor and nothing else acts.

        The obligors then also have `probability_at`, for values of their own sector.
        """


class Obligors(Protocol):
    """Each row's response to the factors: a pytree whose leaves have a first axis of rows."""

    @property
    def sector(self) -> Array | None:
        """The one factor that each row follows, or None if rows follow several."""

    @property
    def steepness(self) -> Array:
        """How many of the row's own standard deviations a unit move of the factors is worth."""

    def probability(self, economy: Economy) -> Array:
        """Default probabilities, rows by draws."""


class Loans(NamedTuple):
    """The rows of a book under a model. `counts` is None where every row is one obligor."""

    loss: Array
    pd: Array
    counts: Array | None
    obligors: Obligors

    @property
    def number(self) -> Array:
        """The obligors in each row."""
        return jnp.ones_like(self.loss) if self.counts is None else self.counts

    @property
    def expected_losses(self) -> Array:
        """Each row's expected loss."""
        return self.number * self.pd * self.loss

    @property
    def at_risk(self) -> Array:
        """Whether a row can lose anything."""
        return (self.loss > 0) & (self.pd > 0) & (self.number > 0)

    @property
    def largest_loss(self) -> Array:
        """The loss when all who can default do."""
        return jnp.sum(jnp.where(self.at_risk, self.number * self.loss, 0.0))

    def exposures_only(self) -> Self:
        """The same rows, with derivatives cut off from everything but `loss`."""
        return jax.lax.stop_gradient(self)._replace(loss=self.loss)


class Problem(NamedTuple):
    """A book under a model: all that a method sees, and what it differentiates."""

    loans: Loans
    factors: Factors


class Model(abc.ABC):
    """A law of joint defaults. Subclasses are pytrees of their parameters."""

    @abc.abstractmethod
    def _suited_to(self, book: Portfolio) -> "Model":
        """The model with its parameters in the book's order. Raises if the two do not fit."""

    @abc.abstractmethod
    def _bind(self, book: Arrays) -> tuple[Problem, Array]:
        """The problem to solve, and whether `_suited_to` would have passed it."""
