"""What a model gives the methods: the law of the factors, and each row's loss given them.

To add a model, subclass `Model`. Its `_bind` turns a book into a `Problem`, which has two parts.

1. `Factors` map independent standard normals to states of the economy.
2. `Loans` hold a `Response`, which gives each row's PD in those states, and a `ConditionalLoss`.

`gaussian.py` with `copula.py` is the example to follow. A one-factor model that only changes the
laws of the latent variable's two parts needs no more than a `FactorLaw`.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.book.portfolio import Arrays, Portfolio
from jaxcredit.losses.base import ConditionalLoss, Economy
from jaxcredit.runtime.machine import Machine

# A continuous severity has no least value. Below this fraction of a row's loss, none is looked for.
_NEGLIGIBLE_SEVERITY = 1e-4


class Factors(abc.ABC):
    """The law of the common factors. Subclasses are pytrees of the parameters that rows share."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of standard normals that make one state."""

    @property
    def gamma_shapes(self) -> Array:
        """The shapes of the gamma factors, which are made of the first normals in `gamma_axes`."""
        return jnp.zeros(0)

    @property
    def sector_count(self) -> int | None:
        """The number of sectors, if each has one standard normal factor and nothing else acts."""
        return None

    @property
    def closed_form(self) -> Callable[["Loans"], Any] | None:
        """The function from `Loans` to their `MixedPoisson`, if the factors integrate out."""
        return None

    @property
    def has_second_derivatives(self) -> bool:
        """Whether the model's `_bind` and the PDs are twice differentiable, under a fixed LGD."""
        return False

    @abc.abstractmethod
    def state(self, log_gammas: Array, normals: Array) -> Economy:
        """The states of the economy. Both arguments are draws by dimensions.

        Args:
            log_gammas: log(G / E[G]) for each gamma factor G.
            normals: The remaining standard normals.
        """

    @abc.abstractmethod
    def directions(self, response: Any, frame: Array) -> Array:
        """The slope of each row's probit of the PD along each column of `frame`, rows by columns.

        It may be approximate: it points the search for mean shifts, and orders the axes.
        """

    @abc.abstractmethod
    def pd_range(self, response: Any, region: "Region") -> tuple[Array, Array]:
        """The least and the greatest PDs in each region, rows by regions."""

    def mirror(self, z: Array) -> Array:
        """Normals of the same law as `z` under which every loading acts with the other sign."""
        return -z


class Region(NamedTuple):
    """Boxes in the space of the standard normals, or the ellipsoids inside them.

    Attributes:
        frame: Its columns are the boxes' axes.
        centre: Regions by axes.
        below: How far each region extends down from its centre, along each axis.
        above: How far it extends up.
        power: 1 for boxes, and 2 for ellipsoids.
    """

    frame: Array
    centre: Array
    below: Array
    above: Array
    power: int


class Response(Protocol):
    """How each row's PD responds to the factors: a pytree with a first axis of rows."""

    @property
    def sector(self) -> Array | None:
        """The one factor that each row follows, or None if rows follow several."""

    @property
    def steepness(self) -> Array:
        """Each row's slope of Φ⁻¹(PD) in the factors: √(rho / (1 - rho)) under a copula."""

    def probability(self, economy: Economy, dtype: Any = float) -> Array:
        """Conditional PDs, rows by draws. A model that needs float64 ignores `dtype`."""


class Loans(NamedTuple):
    """The rows of a book under a model.

    Attributes:
        loss: The most that one obligor of each row can lose.
        counts: The obligors in each row, or None where every row is one.
        response: Each row's PD as a function of the factors.
        marginal: The law of the fraction of `loss` that an obligor loses, over all economies.
        machine: The devices, the precision and the size of blocks to work with.
    """

    loss: Array
    counts: Array | None
    response: Response
    marginal: ConditionalLoss
    machine: Machine = Machine()

    def given(self, economy: Economy, *, narrow: bool = False) -> ConditionalLoss:
        """The law of the lost fraction in these states. With `narrow`, PDs may stay in float32."""
        p = self.response.probability(economy, self.machine.dtype)
        return self.marginal.given(p if narrow else p.astype(float), economy)

    def moments(self, given: ConditionalLoss) -> tuple[Array, Array]:
        """The conditional mean and variance of the whole loss."""
        exposure, (mean, variance) = self.number * self.loss, given.cumulants(2)
        return exposure @ mean, (exposure * self.loss) @ variance

    @property
    def pd(self) -> Array:
        """Each row's probability of a credit event."""
        return self.marginal.p[:, 0]

    @property
    def number(self) -> Array:
        """The obligors in each row."""
        return jnp.ones_like(self.loss) if self.counts is None else self.counts

    @property
    def expected_losses(self) -> Array:
        """Each row's expected loss."""
        return self.number * self.marginal.mean[:, 0] * self.loss

    @property
    def at_risk(self) -> Array:
        """Whether a row can lose anything."""
        return (self.loss > 0) & (self.pd > 0) & (self.number > 0)

    @property
    def is_padding(self) -> Array:
        """Whether a row has neither a loss nor a PD, and so no derivative in either."""
        return (self.loss == 0) & (self.pd == 0)

    @property
    def least_severity(self) -> Array:
        """Each row's least severity above 0; 0 where severities are continuous."""
        return jnp.broadcast_to(self.marginal.least, self.marginal.p.shape)[:, 0]

    @property
    def is_bounded(self) -> bool:
        """Whether no name can lose more than once."""
        return self.marginal.trials == 1

    @property
    def largest_loss(self) -> Array:
        """The loss when all who can default do."""
        return jnp.sum(jnp.where(self.at_risk, self.number * self.loss, 0.0))

    @property
    def smallest_loss(self) -> Array:
        """The smallest possible loss above 0. For a continuous LGD, see `_NEGLIGIBLE_SEVERITY`."""
        severity = jnp.where(self.least_severity > 0, self.least_severity, _NEGLIGIBLE_SEVERITY)
        least = jnp.min(jnp.where(self.at_risk, self.loss * severity, jnp.inf))
        return jnp.where(least < jnp.inf, least, 1.0)

    @property
    def loses_for_certain(self) -> Array:
        """Whether a row always loses all of its `loss`."""
        return (self.pd == 1) & (self.least_severity == 1)

    def exposures_only(self) -> Self:
        """The same rows, with derivatives cut off from everything but `loss`."""
        return jax.lax.stop_gradient(self)._replace(loss=self.loss)


class Problem(NamedTuple):
    """A book under a model: all that a method sees, and what it differentiates."""

    loans: Loans
    factors: Factors

    def with_loans(self, **changes: Any) -> "Problem":
        """The same, with some fields of `loans` changed."""
        return self._replace(loans=self.loans._replace(**changes))

    @property
    def closed_form(self) -> Any:
        """The whole loss as a `MixedPoisson`, for factors that have a `closed_form`."""
        assert self.factors.closed_form is not None
        return self.factors.closed_form(self.loans)


class Traits(NamedTuple):
    """What a method may know of a model before it is bound, to choose the padding.

    Attributes:
        binds_slowly: Whether binding a row takes noticeable time.
        has_closed_form: Whether its `Factors` will have a `closed_form`.
        takes_idle_factors: Whether factors may be added, as they may if they have no parameters.
    """

    binds_slowly: bool = False
    has_closed_form: bool = False
    takes_idle_factors: bool = False


class Model(abc.ABC):
    """A law of joint defaults. Subclasses are pytrees of their parameters."""

    @property
    def _fault(self) -> str | None:
        """The error message for a book that passes `_suited_to` but that `_bind` finds invalid."""
        return None

    @property
    def _binds_slowly(self) -> bool:
        """Whether `_bind` does enough work to be worth compiling with XLA's optimisations."""
        return False

    @property
    def _traits(self) -> Traits:
        return Traits(self._binds_slowly)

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
        """The problem to solve, and whether the inputs are valid. Traced inputs cannot raise."""
