"""What a model gives the methods: the law of the factors, and each row's loss given them.

A model's `_bind` turns a book into a `Problem`, which has two parts.

1. `Factors` map independent standard normals to states of the economy.
2. `Loans` hold a `Response`, which gives each row's PD in those states, and a `ConditionalLoss`.

A `ThresholdModel` (`binding.py`) writes only the factors and the response, and takes any book.
"""

import abc
import copy
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.book.messages import without_lgd_std
from jaxcredit.book.portfolio import Portfolio, features
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.borrowers import merged
from jaxcredit.models.factors import Factors
from jaxcredit.models.lgd.base import has_lgd_std
from jaxcredit.models.lgd.beta import BetaLGD
from jaxcredit.models.loans import Loans
from jaxcredit.models.outcomes import outcomes_of


class Problem(NamedTuple):
    """A book under a model: all that a method sees, and what it differentiates."""

    loans: Loans
    factors: Factors

    def with_loans(self, **changes: Any) -> "Problem":
        """The same, with some fields of `loans` changed."""
        return self._replace(loans=self.loans._replace(**changes))

    def losses_only(self) -> "Problem":
        """The form of a gradient in the exposures alone: without the rows' other numbers."""
        return self.with_loans(response=None, marginal=None, links=None, groups=None, mean=None)

    def averaged(self) -> "Problem":
        """See `Factors.averaged`. For choices, never for results."""
        factors, loans = self.factors.averaged(self.loans)
        return Problem(loans, factors)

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

    def _fault(self, problem: Problem) -> str | None:
        """The error message for a book that passes `_suited_to` but that `_bind` finds invalid."""
        return None

    @property
    def _traits(self) -> Traits:
        return Traits()

    def _columns_for(self, book: Portfolio) -> dict[str, Any] | None:
        """The model's own numbers for each row, which are padded and merged with the book's."""
        return None

    def _for_copies(self, book: Portfolio, copies: int) -> "Model":
        """The model for a book that has all the rows of this one so many times."""
        return self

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
        if others := features(book):
            raise ValueError(
                f"{type(self).__name__} has no latent variable, and so does not take a book with "
                f"{others[0]}: use Gaussian or StudentT"
            )

    def _problem(self, book: Arrays) -> tuple[Problem, Array]:
        """`_bind`, with one row for each borrower and no negative exposure."""
        random_lgd = getattr(self, "lgd", None) is not None
        outcomes, valid = outcomes_of(book)
        if outcomes is not None:
            book = book._replace(outcomes=outcomes if random_lgd else outcomes.with_lgd(book.lgd))
        if book.borrowers is not None:
            book, agree = merged(book, random_lgd)
            valid &= agree
        if book.shorts is not None:
            sign = jnp.where(book.ead < 0, -1.0, 1.0)
            book = book._replace(ead=sign * book.ead, outcomes=book.outcomes.times(sign, sign))
        problem, sound = self._bind(book)
        return problem, valid & sound

    @abc.abstractmethod
    def _suited_to(self, book: Portfolio) -> "Model":
        """The model with its parameters in the book's order. Raises if the two do not fit."""

    @abc.abstractmethod
    def _bind(self, book: Arrays) -> tuple[Problem, Array]:
        """The problem to solve, and whether the inputs are valid. Traced inputs cannot raise."""
