"""The methods that are named after their conditional law.

Each takes an `integrator`. By default that is `GaussLegendre()` for one factor, or for two on a
book of at most 32 rows, and otherwise `Sobol()`. The t copula's scale counts as a factor.
"""

import dataclasses
from typing import Any

from jaxcredit.book.checks import Rule, as_scalar, choice
from jaxcredit.integrators.gauss_legendre import GaussLegendre
from jaxcredit.integrators.sampled import Sobol
from jaxcredit.laws.base import Law
from jaxcredit.laws.exact import ExactLaw
from jaxcredit.laws.large_pool import LargePoolLaw
from jaxcredit.laws.moments import ConditionalNormal
from jaxcredit.laws.saddlepoint import ConditionalSaddlepoint
from jaxcredit.laws.saddlepoint_shares import ContributionFormula
from jaxcredit.methods.base import EXACT_RTOL, TRUSTED_RTOL
from jaxcredit.methods.quadrature.base import Integrated
from jaxcredit.methods.quadrature.closed_form_lattice import DEFAULT_POINTS, ClosedFormLattice
from jaxcredit.methods.quadrature.estimator import Quadrature
from jaxcredit.models.base import Problem
from jaxcredit.runtime.tracing import settings_pytree, static_field
from jaxcredit.solve.contract import Estimator

CONTRIBUTIONS = "gradient", "second-saddlepoint", "simplified"
ORDERS = "higher", "standard"
# `LargePool`'s default number of Sobol nodes. Each is a whole line, and so is worth more.
_LINES = 512
_POINTS = Rule(
    "points",
    lambda x: (x >= 2**10) & (x <= 2**24) & (x == x.round()),
    "give a whole number from 1,024 to 16,777,216",
)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class LargePool(Integrated):
    """The limit of many small loans, in which the loss given the factors is its mean.

    On one factor this gives Vasicek's formulas (Huang, 2009, eqs. 1.10 and 1.11). It ignores the
    risk of single names, and its `error` covers the integration only.

    Args:
        integrator: For all factors but one, along which the integral is exact.
    """

    _law, _cumulants = LargePoolLaw(), 1

    def _for_tail(self, problem: Problem) -> Quadrature:
        if not (across := problem.factors.dimension - 1):
            return self._under(
                self._law, GaussLegendre(), problem, "integrated along its one factor"
            )
        integrator = self._given_or(GaussLegendre() if across == 1 else Sobol(_LINES), across)
        return self._under(
            self._law, integrator, problem, "lines through {nodes:,} {integrator} nodes"
        )


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Normal(Integrated):
    """A normal law with the conditional mean and variance (Huang, 2009, eqs. 3.2 and 3.5).

    Its `error` covers the integration only. Large names defeat it, and `status` then says so.

    Args:
        integrator: How to integrate over the factors.
    """

    _law, _cumulants = ConditionalNormal(), 2


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Saddlepoint(Integrated):
    """The Lugannani-Rice formula on the conditional law (Huang, 2009, section 2.2 and eq. 7.51).

    Its `error` covers the integration only. Where the formula breaks down, `status` says so.

    Args:
        integrator: How to integrate over the factors.
        contributions: "gradient" differentiates the measure, and adds up to it.
            "second-saddlepoint" is eqs. 2.12 and 2.14, and "simplified" is eq. 3.9.
        order: The density in those two: "higher" is eq. 1.22, and "standard" is eq. 1.20.
        adaptive: Whether to treat exactly the names that decide alone on which side of the
            threshold the loss falls (eq. 3.16).
    """

    contributions: str = static_field(CONTRIBUTIONS[0])
    order: str = static_field(ORDERS[0])
    adaptive: bool = static_field(True)

    def __post_init__(self) -> None:
        super().__post_init__()
        choice("contributions", self.contributions, CONTRIBUTIONS)
        choice("adaptive", self.adaptive, (True, False))
        if choice("order", self.order, ORDERS) != ORDERS[0] and self.contributions == "gradient":
            raise ValueError(
                "order does nothing with contributions='gradient': drop it, or give "
                "contributions='second-saddlepoint' or 'simplified'"
            )

    @property
    def _law(self) -> Law:
        return ConditionalSaddlepoint(adaptive=bool(self.adaptive))

    def _needs_fixed_lgd(self) -> tuple[str, str] | None:
        if self.contributions == "gradient":
            return super()._needs_fixed_lgd()
        return f"contributions={self.contributions!r}", "contributions='gradient'"

    def _for_contributions(self, estimator: Any) -> Estimator:
        if self.contributions == "gradient" or getattr(estimator, "law", None) != self._law:
            return estimator
        formula = ContributionFormula(
            second=self.contributions != "simplified", higher=self.order == "higher"
        )
        return dataclasses.replace(estimator, formula=formula)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Exact(Integrated):
    """The exact conditional law on a lattice, with exact contributions.

    If the losses have no common step that is coarse enough, each is split between its two nearest
    lattice points so as to keep its mean. What that does to the measure enters `error`.

    Args:
        integrator: How to integrate over the factors.
        points: The size of the transform, rounded up to a power of two. The book's own lattice is
            used if the threshold is within half as many steps; otherwise it gets an eighth as many.
    """

    points: int = static_field(DEFAULT_POINTS)

    def __post_init__(self) -> None:
        super().__post_init__()
        points = int(as_scalar(_POINTS, self.points))
        object.__setattr__(self, "points", 2 ** (points - 1).bit_length())

    @property
    def _law(self) -> Law:
        return ExactLaw(self.points)

    def _for_tail(self, problem: Problem) -> Quadrature:
        if problem.factors.closed_form and self.integrator is None:
            return ClosedFormLattice.of(self.points)
        return super()._for_tail(problem)

    def _shortfall_rtols(self, problem: Problem) -> tuple[Any, Any]:
        return EXACT_RTOL, TRUSTED_RTOL

    def _needs_fixed_lgd(self) -> tuple[str, str]:
        return "Exact, which puts the losses on a lattice,", "Auto"
