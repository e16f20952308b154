"""The `Auto` method."""

import dataclasses
import math
from typing import Any

from jax import Array

from jaxcredit.book.checks import RTOL, as_scalar, choice, whole_number
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.draws.integrators.sampled import Sobol
from jaxcredit.draws.proposals.contract import Proposal, check_proposal
from jaxcredit.methods.auto.base import LEAST_LENGTH
from jaxcredit.methods.auto.budget import DEFAULT_RTOL, ROUND, Budget
from jaxcredit.methods.auto.estimator import TransformInversion
from jaxcredit.methods.auto.layout import SHORT_BOOK
from jaxcredit.methods.auto.small_books import convolution_for
from jaxcredit.methods.auto.variance import IntegratedVariance
from jaxcredit.methods.auto.whole_law import WholeLaw
from jaxcredit.methods.base import EXACT_RTOL, Method
from jaxcredit.methods.quadrature.closed_form_lattice import DEFAULT_POINTS, ClosedFormLattice
from jaxcredit.methods.shortfall_risk.by_stop_losses import ByStopLosses
from jaxcredit.methods.shortfall_risk.exponential import ExponentialIntegral
from jaxcredit.methods.solve.contract import Estimator
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.base import Problem, Traits
from jaxcredit.models.links.graph import Treatment
from jaxcredit.models.padding import FEW_ROWS, Padding
from jaxcredit.runtime.machine import find_devices, speed_of
from jaxcredit.runtime.tracing import settings_pytree, static_field

# The padded lengths of books. Pools skip the first, at which every row is exact: a large pool's
# power would lose digits.
_LENGTHS = FEW_ROWS, SHORT_BOOK, 4 * SHORT_BOOK
# A model that is slow to bind a row gets less padding.
_SLOW_LENGTHS = LEAST_LENGTH, 4 * LEAST_LENGTH


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """The default method: it adapts to the book, and works until the error is below `rtol`.

    Given the factors Z the obligors are independent, so the loss has the Laplace transform
    φ(s) = E[Π E[exp(-s Lᵢ) | Z]]. The outer mean is taken over Sobol draws of Z, shifted toward
    each cause of large losses, and φ is inverted by the Fourier series of Abate and Whitt (1992).
    A few names, or a short lattice on one factor, get their exact law instead.
    `Estimate.method` tells what it chose.

    Args:
        rtol: The largest standard error to accept, as a fraction of the measure.
        max_evaluations: The most factor draws behind one number. By default, as many as take
            about a minute of one core.
        exact: Whether a small book may get its exact law, where that is cheaper. With False, or
            a `proposal`, the transform is inverted, except under CreditRisk+ with Poisson defaults.
        proposal: The law to draw the model's standard normals from, in place of the shifts: a
            pytree with `sample(u)`, `log_density(z)` and perhaps `refit(z, mass)`.
        devices: Those that share the work: "all", a number of them, or a list of them.
        precision: "float32" for the work on each obligor and draw.
        memory: The budget on each device, in bytes or as in "2GB".

    Example:
        >>> from jaxcredit import Portfolio, expected_shortfall
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> found = expected_shortfall(pool, 0.999, method=Auto(rtol=0.001))
        >>> round(float(found.value)), bool(found.error <= 0.001 * found.value)
        (20, True)
    """

    rtol: float | Array = DEFAULT_RTOL
    max_evaluations: int | None = dataclasses.field(default=None, kw_only=True)
    exact: bool = static_field(True)
    proposal: Proposal | None = dataclasses.field(default=None, kw_only=True, repr=False)

    _treatment = Treatment.SUMMED

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "rtol", as_scalar(RTOL, self.rtol))
        check_proposal(self.proposal)
        choice("exact", self.exact, (True, False))
        if self.max_evaluations is not None:
            as_scalar(whole_number("max_evaluations", ROUND), self.max_evaluations)

    @property
    def _budget(self) -> Budget:
        most = math.inf if self.max_evaluations is None else 1.0 * self.max_evaluations
        return Budget(self.rtol, most, 1.0 * speed_of(find_devices(self.devices)))

    def _padding(self, book: Arrays, model: Traits) -> Padding:
        if model.has_closed_form:
            return Padding()
        lengths = _SLOW_LENGTHS if model.binds_slowly else _LENGTHS[book.count is not None :]
        return Padding(lengths, model.takes_idle_factors and self.proposal is None)

    def _for_tail(self, problem: Problem) -> Estimator:
        if problem.factors.closed_form:
            return ClosedFormLattice.of(DEFAULT_POINTS, self.rtol)
        return TransformInversion(self._budget, self._proposal_for(problem))

    def _exact_estimator(
        self, usual: Estimator, book: Portfolio, problem: Problem, known: bool
    ) -> Estimator | None:
        if isinstance(usual, ByStopLosses):
            inner = self._exact_estimator(usual.inner, book, problem, known)
            return inner and dataclasses.replace(usual, inner=inner)
        if not (self.exact and self.proposal is None and isinstance(usual, TransformInversion)):
            return None
        if (sums := convolution_for(book, problem, known)) is None:
            return None
        return WholeLaw(sums, usual, self.rtol, self._budget.max_evaluations)

    def _for_variance(self, problem: Problem) -> Estimator:
        return IntegratedVariance(self._budget)

    def _for_exponential(self, problem: Problem) -> Estimator:
        most = self._budget.max_evaluations
        return ExponentialIntegral(Sobol(), self.rtol, most, name=type(self).__name__)

    def _shortfall_rtols(self, problem: Problem) -> tuple[Any, Any]:
        # Interpolation is to add next to nothing to the stop-losses' own error.
        return EXACT_RTOL if problem.factors.closed_form else self.rtol / 10, self.rtol
