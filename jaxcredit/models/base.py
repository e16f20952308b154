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

from jaxcredit.book.outcomes import outcomes_of
from jaxcredit.book.portfolio import Arrays, Portfolio, features
from jaxcredit.losses.base import ConditionalLoss, Economy
from jaxcredit.losses.contagion import Groups
from jaxcredit.models.outcomes import with_signs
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
        """Conditional PDs, rows by draws. A model that needs float64 ignores `dtype`.

        With several thresholds it gives `Outcomes.tails`, rows by outcomes by draws.
        """


class Loans(NamedTuple):
    """The rows of a book under a model.

    Attributes:
        loss: The most that one obligor of each row can lose or gain.
        counts: The obligors in each row, or None where every row is one.
        response: Each row's PD as a function of the factors.
        marginal: The law of the fraction of `loss` that an obligor loses, over all economies.
        machine: The devices, the precision and the size of blocks to work with.
        groups: The parents and their dependants, if any. `marginal` then counts defaults from
            either cause, and `given` those from a row's own.
    """

    loss: Array
    counts: Array | None
    response: Response
    marginal: ConditionalLoss
    machine: Machine = Machine()
    groups: Groups | None = None

    def given(self, economy: Economy, *, narrow: bool = False) -> ConditionalLoss:
        """The law of the lost fraction in these states. With `narrow`, PDs may stay in float32."""
        p = self.response.probability(economy, self.machine.dtype)
        return self.marginal.given(p if narrow else p.astype(float), economy)

    def moments(self, given: ConditionalLoss) -> tuple[Array, Array]:
        """The conditional mean and variance of the whole loss."""
        if self.groups is not None:
            return self.groups.moments(given, self.loss, self.number)
        exposure, (mean, variance) = self.number * self.loss, given.cumulants(2)
        return exposure @ mean, (exposure * self.loss) @ variance

    def log_transform(self, given: ConditionalLoss, t: Array) -> Array:
        """log E[exp(Σ t Y)] over all obligors, for t in rows by draws."""
        if self.groups is not None:
            return self.groups.log_transform(given, t, self.number)
        return self.number @ given.log_transform(t)

    def without_groups(self) -> Self:
        """Independent rows with about the same tail: a parent loses what it causes on average."""
        if (groups := self.groups) is None:
            return self
        caused = groups.total((groups.chance * self.number * self.loss)[:, None])[:, 0]
        return self._replace(loss=self.loss + caused, groups=None)

    def _column(self, x: Any) -> Array:
        return jnp.broadcast_to(x, self.marginal.p.shape)[:, 0]

    @property
    def signed(self) -> bool:
        """Whether the loss can be negative."""
        return self.marginal.signed

    @property
    def side(self) -> Array:
        """-1 in the rows that gain by a default, and else 1."""
        return self._column(self.marginal.side)

    @property
    def sizes(self) -> Array:
        """About each row's root mean square loss, times its count."""
        return self.number * self.loss * self.marginal.typical_severity[:, 0]

    @property
    def severity_range(self) -> tuple[Array, Array]:
        """Each row's lowest and highest fraction of `loss`."""
        return self._column(self.marginal.lowest), self._column(self.marginal.highest)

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
        """Whether a row can lose or gain anything."""
        lowest, highest = self.severity_range
        return (self.loss > 0) & (self.pd > 0) & (self.number > 0) & (highest > lowest)

    @property
    def is_padding(self) -> Array:
        """Whether a row has neither a loss nor a PD, and so no derivative in either."""
        return (self.loss == 0) & (self.pd == 0)

    @property
    def least_severity(self) -> Array:
        """Each row's least severity above 0; 0 where severities are continuous."""
        return self._column(self.marginal.least)

    @property
    def is_bounded(self) -> bool:
        """Whether no name can lose more than once."""
        return self.marginal.trials == 1

    @property
    def largest_loss(self) -> Array:
        """The loss when every obligor has its worst outcome."""
        highest = self.severity_range[1]
        return jnp.sum(jnp.where(self.at_risk, self.number * self.loss * highest, 0.0))

    @property
    def lowest_loss(self) -> Any:
        """The loss when every obligor has its best: 0, or less if there are gains."""
        return (self.number * self.loss) @ self.severity_range[0] if self.signed else 0.0

    @property
    def smallest_loss(self) -> Array:
        """The smallest possible loss above 0. For a continuous LGD, see `_NEGLIGIBLE_SEVERITY`."""
        severity = jnp.where(self.least_severity > 0, self.least_severity, _NEGLIGIBLE_SEVERITY)
        least = jnp.min(jnp.where(self.at_risk, self.loss * severity, jnp.inf))
        return jnp.where(least < jnp.inf, least, 1.0)

    @property
    def loses_for_certain(self) -> Array:
        """Whether a row always loses all of its `loss`."""
        if not self.marginal.is_discrete:
            return jnp.zeros_like(self.pd, bool)
        return (self.marginal.any_loss[:, 0] == 1) & (self.least_severity == 1)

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

    def losses_only(self) -> "Problem":
        """The form of a gradient in the exposures alone: without the rows' other numbers."""
        return self.with_loans(response=None, marginal=None, groups=None)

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

    @property
    def _takes(self) -> tuple[str, ...]:
        """The `features` of a book that it can bind."""
        return ("short rows",)

    def _check_features(self, book: Portfolio) -> None:
        """Raise if the book has one that it cannot."""
        if others := [name for name in features(book) if name not in self._takes]:
            lgd = " with a random LGD" * (getattr(self, "lgd", None) is not None)
            raise ValueError(
                f"{type(self).__name__}{lgd} does not take a book with {others[0]}: use "
                f"Gaussian or StudentT{' with a fixed LGD' * (others[0] == 'contagion')}"
            )

    def _problem(self, book: Arrays) -> tuple[Problem, Array]:
        """`_bind`, with one row for each borrower and no negative exposure."""
        random_lgd = getattr(self, "lgd", None) is not None
        outcomes, valid = outcomes_of(book)
        if outcomes is not None:
            book = book._replace(outcomes=outcomes if random_lgd else outcomes.with_lgd(book.lgd))
        if book.borrowers is not None:
            book, agree = book.borrowers.merged(book, random_lgd)
            valid &= agree
        if book.shorts is not None:
            sign = jnp.where(book.ead < 0, -1.0, 1.0)
            outcomes = book.outcomes and book.outcomes.times(sign, sign)
            book = book._replace(ead=sign * book.ead, outcomes=outcomes)
        problem, sound = self._bind(book)
        if book.shorts is not None and book.outcomes is None:
            problem = problem.with_loans(marginal=with_signs(problem.loans.marginal, sign))
        return problem, valid & sound

    @abc.abstractmethod
    def _suited_to(self, book: Portfolio) -> "Model":
        """The model with its parameters in the book's order. Raises if the two do not fit."""

    @abc.abstractmethod
    def _bind(self, book: Arrays) -> tuple[Problem, Array]:
        """The problem to solve, and whether the inputs are valid. Traced inputs cannot raise."""
