"""A method is a user's settings. For each model and measure it picks an `Estimator`."""

import abc
import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxcredit.book.checks import choice
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.draws.proposals.contract import UsersProposal, checked
from jaxcredit.measures.estimate import Estimate
from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.queries import StandardDeviation
from jaxcredit.methods.auto.budget import Budget
from jaxcredit.methods.auto.variance import IntegratedVariance
from jaxcredit.methods.closed_form import ClosedFormMoments
from jaxcredit.methods.shortfall_risk.by_stop_losses import ByStopLosses
from jaxcredit.methods.solve.contract import Estimator
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.base import Problem, Traits
from jaxcredit.models.links.graph import Treatment
from jaxcredit.models.padding import Padding
from jaxcredit.runtime.machine import PRECISIONS, find_devices
from jaxcredit.runtime.memory import as_bytes

# Under a method with no `rtol` of its own, a shortfall risk is interpolated between stop-losses to
# the first of these fractions, and is flagged if its whole error is above the second.
INTERPOLATION_RTOL, TRUSTED_RTOL = 1e-5, 0.01
# The same first fraction for stop-losses that are exact.
EXACT_RTOL = 1e-7
_STATIC = {"static": True}


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A way to compute risk measures. Subclasses are pytrees of their settings.

    Args:
        devices: Those that share the work: "all", a number of them, or a list from
            `jax.devices()`. By default, JAX's default device does it all.
        precision: "float32" for the work on each obligor and draw. Sums and solves stay in float64.
        memory: The budget on each device, in bytes or as in "2GB". By default, half its memory.
    """

    _: dataclasses.KW_ONLY
    devices: Any = dataclasses.field(default=None, repr=False, metadata=_STATIC)
    precision: str = dataclasses.field(default=PRECISIONS[0], repr=False, metadata=_STATIC)
    memory: Any = dataclasses.field(default=None, repr=False, metadata=_STATIC)

    _treatment: ClassVar[Treatment] = Treatment.DRAWN

    def __post_init__(self) -> None:
        choice("precision", self.precision, PRECISIONS)
        if isinstance(self.devices, list):
            object.__setattr__(self, "devices", tuple(self.devices))
        find_devices(self.devices)
        if self.memory is not None:
            object.__setattr__(self, "memory", as_bytes(self.memory))

    def _padding(self, book: Arrays, model: Traits) -> Padding:
        """How far a book is padded for it, before the model binds it."""
        return Padding()

    def _estimator(self, problem: Problem, queries: Any) -> Estimator:
        """The estimator for these queries. Raises if the method cannot take the model's losses."""
        self._check(problem)
        is_variance = isinstance(queries, StandardDeviation)
        is_exponential = isinstance(queries, Shortfall) and queries.is_exponential
        if (is_variance or is_exponential) and problem.factors.closed_form and not self._cumulants:
            return ClosedFormMoments()
        if is_variance:
            return self._for_variance(problem)
        if is_exponential and (integral := self._for_exponential(problem)) is not None:
            return integral
        if isinstance(queries, Shortfall):
            return ByStopLosses(self._for_tail(problem), *self._shortfall_rtols(problem))
        return self._for_tail(problem)

    @property
    def _proposal(self) -> Any:
        return getattr(self, "proposal", None)

    def _proposal_for(self, problem: Problem) -> UsersProposal | None:
        """The user's proposal, under a method that takes one."""
        given = self._proposal
        return None if given is None else checked(given, problem.factors.dimension)

    def _exact_estimator(
        self, usual: Estimator, book: Portfolio, problem: Problem, known: bool
    ) -> Estimator | None:
        """One to try before the `usual` one, which takes over if the call's numbers are `known`."""
        return None

    def _check(self, problem: Problem) -> None:  # noqa: B027
        """Raise if it needs more than the model declares of this problem."""

    @abc.abstractmethod
    def _for_tail(self, problem: Problem) -> Estimator:
        """The estimator of tail probabilities, stop-losses, and all that follows from them."""

    def _for_variance(self, problem: Problem) -> Estimator:
        """By default the conditional moments are integrated, as under `Auto`."""
        return IntegratedVariance(Budget())

    def _for_exponential(self, problem: Problem) -> Estimator | None:
        """The estimator of E[exp(βL)], if there is a better way than through stop-losses."""
        return None

    def _shortfall_rtols(self, problem: Problem) -> tuple[Any, Any]:
        """The `goal` and the `rtol` of `ByStopLosses`."""
        return INTERPOLATION_RTOL, TRUSTED_RTOL

    @property
    def _cumulants(self) -> int | None:
        """How many conditional cumulants its law keeps, if it drops the higher ones."""
        return None

    def _for_contributions(self, estimator: Estimator) -> Estimator:
        """The estimator whose pullback gives the contributions, if they are not the gradient's."""
        return estimator

    def _stop_loss_covariance(self, low: Estimate, high: Estimate, width: Array) -> Array:
        """The covariance of the errors of two stop-losses from one call, `width` apart."""
        return jnp.zeros_like(low.error)
