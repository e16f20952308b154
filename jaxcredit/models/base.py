"""What a model gives the methods."""

import abc
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.book.portfolio import Arrays, Portfolio
from jaxcredit.losses.random_lgd import Given, Severity
from jaxcredit.runtime.machine import Machine


class Economy(NamedTuple):
    """States of the common factors.

    Attributes:
        factors: Factors by draws.
        scale: The t copula's multiplier of the thresholds.
        extra: Whatever else a model's rows read: an LGD's random intercept, or the factors' laws.
    """

    factors: Array
    scale: Array | None
    extra: Any = None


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

    def directions(self, obligors: Any, frame: Array) -> Array:
        """How much likelier each row's default gets along each column of `frame`."""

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

    def probability(self, economy: Economy, dtype: Any = float) -> Array:
        """PDs, rows by draws. A model that cannot spare digits ignores `dtype`."""


class Loans(NamedTuple):
    """The rows of a book under a model. `counts` is None where every row is one obligor.

    With a `severity`, a default loses a random fraction of `loss`.
    """

    loss: Array
    pd: Array
    counts: Array | None
    obligors: Obligors
    severity: Severity | None = None
    machine: Machine = Machine()

    def given(self, economy: Economy, *, narrow: bool = False) -> Given:
        """One obligor of each row in these states. With `narrow`, PDs may stay in float32."""
        fraction = None if self.severity is None else self.severity.given(economy)
        p = self.obligors.probability(economy, self.machine.dtype)
        return Given(p if narrow else p.astype(float), fraction)

    def moments(self, given: Given) -> tuple[Array, Array]:
        """The conditional mean and variance of the whole loss."""
        exposure, (mean, variance) = self.number * self.loss, given.cumulants(2)
        return exposure @ mean, (exposure * self.loss) @ variance

    @property
    def number(self) -> Array:
        """The obligors in each row."""
        return jnp.ones_like(self.loss) if self.counts is None else self.counts

    @property
    def expected_losses(self) -> Array:
        """Each row's expected loss."""
        fraction = 1.0 if self.severity is None else self.severity.given_default
        return self.number * self.pd * self.loss * fraction

    @property
    def at_risk(self) -> Array:
        """Whether a row can lose anything."""
        return (self.loss > 0) & (self.pd > 0) & (self.number > 0)

    @property
    def largest_loss(self) -> Array:
        """The loss when all who can default do."""
        return jnp.sum(jnp.where(self.at_risk, self.number * self.loss, 0.0))

    @property
    def smallest_loss(self) -> Array:
        """The smallest loss above zero that can occur; or if losses are random, that matters."""
        least = jnp.min(jnp.where(self.at_risk, self.loss, jnp.inf))
        return jnp.where(least < jnp.inf, least, 1.0) * (1.0 if self.severity is None else 1e-4)

    @property
    def is_certain(self) -> Array:
        """Whether the loss has one value only."""
        return jnp.all(~self.at_risk | (self.pd == 1) & (self.severity is None))

    def exposures_only(self) -> Self:
        """The same rows, with derivatives cut off from everything but `loss`."""
        return jax.lax.stop_gradient(self)._replace(loss=self.loss)


class Problem(NamedTuple):
    """A book under a model: all that a method sees, and what it differentiates."""

    loans: Loans
    factors: Factors


class Model(abc.ABC):
    """A law of joint defaults. Subclasses are pytrees of their parameters."""

    @property
    def _fault(self) -> str | None:
        """What is wrong if `_bind` fails a book that `_suited_to` has passed, and the remedy."""
        return None

    @property
    def _binds_slowly(self) -> bool:
        """Whether `_bind` takes longer to run than to optimise."""
        return False

    def _problem(self, book: Arrays) -> tuple[Problem, Array]:
        """`_bind`, with one row for each borrower."""
        if book.borrowers is None:
            return self._bind(book)
        merged, agree = book.borrowers.merged(book, getattr(self, "lgd", None) is not None)
        problem, valid = self._bind(merged)
        return problem, valid & agree

    @abc.abstractmethod
    def _suited_to(self, book: Portfolio) -> "Model":
        """The model with its parameters in the book's order. Raises if the two do not fit."""

    @abc.abstractmethod
    def _bind(self, book: Arrays) -> tuple[Problem, Array]:
        """The problem to solve, and whether `_suited_to` would have passed it."""
