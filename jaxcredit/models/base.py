"""What a model gives the methods: the law of the factors, and each row's loss given them.

To add a model, subclass `Model`. Its `_bind` turns a book into a `Problem`, which has two parts.

1. `Factors` map independent standard normals to states of the economy.
2. `Loans` hold a `Response`, which gives each row's PD in those states, and a `ConditionalLoss`.

`gaussian.py` with `copula.py` is the example to follow. A one-factor model that only changes the
laws of the latent variable's two parts needs no more than a `FactorLaw`.
"""

import abc
import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.book.messages import without_lgd_std
from jaxcredit.book.portfolio import Portfolio, features
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.lgd.base import has_lgd_std
from jaxcredit.models.lgd.beta import BetaLGD
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import Economy
from jaxcredit.models.outcomes import outcomes_of
from jaxcredit.models.rows import with_signs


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

    def _for(self, book: Portfolio) -> "Model":
        """The model as it binds this book. Raises if the two do not fit."""
        model = self._with_lgd_of(book)
        model._check_features(book)
        return model._suited_to(book)

    def _with_lgd_of(self, book: Portfolio) -> "Model":
        """A book's `lgd_std` gives an independent beta LGD to a model that has none of its own."""
        if not has_lgd_std(book) or getattr(self, "lgd", None) is not None:
            return self
        if not hasattr(self, "lgd"):
            raise ValueError(
                f"{type(self).__name__} needs a fixed LGD, and the book has lgd_std: "
                f"use another model, or {without_lgd_std()}"
            )
        model = copy.copy(self)
        vars(model).update(lgd=BetaLGD())
        return model

    def _check_features(self, book: Portfolio) -> None:
        """Raise if the book has a feature that the model cannot bind."""
        if not (others := [name for name in features(book) if name not in self._takes]):
            return
        lgd = " with a random LGD" * (getattr(self, "lgd", None) is not None)
        remedy = "use Gaussian or StudentT"
        if others[0] == "contagion":
            remedy += " with a fixed LGD"
            remedy += f", and {without_lgd_std()}" * (book.lgd_std is not None)
        raise ValueError(
            f"{type(self).__name__}{lgd} does not take a book with {others[0]}: {remedy}"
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
