"""The methods that are named after their conditional law.

Each takes an `integrator`. By default that is `GaussLegendre()` for one factor, or for two on a
book of at most 32 rows, and otherwise `Sobol()`. The t copula's scale counts as a factor.
"""

import abc
import dataclasses
from typing import Any

from jaxcredit.book.checks import as_scalar, choice
from jaxcredit.book.messages import without_lgd_std
from jaxcredit.draws.integrators.base import Integrator, MeshIntegrator, whole_number_between
from jaxcredit.draws.integrators.boxes import Subdividing
from jaxcredit.draws.integrators.gauss_legendre import GaussLegendre
from jaxcredit.draws.integrators.sampled import Random, Sobol
from jaxcredit.methods.base import EXACT_RTOL, TRUSTED_RTOL, Method
from jaxcredit.methods.laws.base import Law
from jaxcredit.methods.laws.exact import ExactLaw
from jaxcredit.methods.laws.large_pool import LargePoolLaw
from jaxcredit.methods.laws.moments import ConditionalNormal, SquareLaw
from jaxcredit.methods.laws.saddlepoint import ConditionalSaddlepoint
from jaxcredit.methods.laws.saddlepoint_shares import ContributionFormula
from jaxcredit.methods.quadrature.box_estimator import BoxQuadrature
from jaxcredit.methods.quadrature.closed_form_lattice import DEFAULT_POINTS, ClosedFormLattice
from jaxcredit.methods.quadrature.estimator import Quadrature
from jaxcredit.methods.quadrature.mesh_estimator import MeshQuadrature
from jaxcredit.methods.shortfall_risk.exponential import ExponentialIntegral
from jaxcredit.methods.solve.contract import Estimator
from jaxcredit.models.base import Problem
from jaxcredit.models.links.graph import Treatment
from jaxcredit.runtime.tracing import settings_pytree, static_field

CONTRIBUTIONS = "gradient", "second-saddlepoint", "simplified"
ORDERS = "higher", "standard"
# `LargePool`'s default number of Sobol nodes. Each is a whole line, and so is worth more.
_LINES = 512
_POINTS = whole_number_between("points", 2**10, 2**24)
# Up to this many rows, a product rule in two dimensions is still quick.
_FEW_ROWS = 32
# What `all_or_nothing` means to a user.
_ALL_OR_NOTHING = "a fixed LGD and long rows that default or survive, with no guarantee"


@dataclasses.dataclass(frozen=True)
class Integrated(Method):
    """A conditional law under an integrator."""

    integrator: Integrator | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.integrator, Integrator | None):
            raise ValueError(
                f"integrator is {self.integrator!r}: give one such as GaussLegendre() or Sobol()"
            )

    @property
    @abc.abstractmethod
    def _law(self) -> Law:
        """The law for the tail measures."""

    def _for_tail(self, problem: Problem) -> Quadrature:
        return self._under(self._law, self._integrator_for(problem), problem)

    def _for_variance(self, problem: Problem) -> Estimator:
        law = SquareLaw(granular=self._cumulants == 1)
        return self._under(law, self._integrator_for(problem), problem)

    def _for_exponential(self, problem: Problem) -> Estimator | None:
        if not isinstance(integrator := self._integrator_for(problem), MeshIntegrator):
            return None
        name = type(self).__name__
        return ExponentialIntegral(integrator, terms=self._cumulants, name=name)

    def _check(self, problem: Problem) -> None:
        name = type(self.integrator).__name__
        if not (problem.factors.is_smooth or isinstance(self.integrator, Sobol | Random | None)):
            raise ValueError(
                f"{name} needs a smooth integrand, and the defaults of this book's parents and "
                "guarantors are drawn with the factors: use Sobol"
            )
        is_bounded = problem.factors.bounds_pds and problem.loans.marginal.all_or_nothing
        if isinstance(self.integrator, Subdividing) and not (self._law.lines or is_bounded):
            raise ValueError(
                f"{name}, which bounds its boxes by their PDs, needs a built-in model, "
                f"{_ALL_OR_NOTHING}: use GaussLegendre or Sobol"
            )

    def _integrator_for(self, problem: Problem) -> Integrator:
        dimension, few = problem.factors.dimension, len(problem.loans.loss) <= _FEW_ROWS
        return self._given_or(GaussLegendre() if dimension <= 1 + few else Sobol(), dimension)

    def _given_or(self, default: Integrator, dimension: int) -> Integrator:
        integrator = default if self.integrator is None else self.integrator
        integrator._check(dimension)
        return integrator

    def _under(self, law: Law, integrator: Any, problem: Problem, text: str = "") -> Quadrature:
        """The estimator for this law and integrator. `text` describes it in the report."""
        text = f"{type(self).__name__}: {text or '{nodes:,} {integrator} nodes'}"
        text = text.replace("{integrator}", type(integrator).__name__)
        if isinstance(integrator, Subdividing):
            return BoxQuadrature.of(law, integrator, problem, description=text)
        return MeshQuadrature(law, integrator, description=text)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class LargePool(Integrated):
    """The limit of many small loans, in which the loss given the factors Z is its mean.

        P(L > x) = P(E[L | Z] > x)

    On one Gaussian factor this gives Vasicek's formula (Huang, 2009, eqs. 1.10 and 1.11),

        VaR = Σ count · ead · lgd · Φ((Φ⁻¹(pd) + √rho Φ⁻¹(level)) / √(1 - rho))

    It ignores the risk of single names, and its `error` covers the integration only.

    Args:
        integrator: For all factors but one, along which the integral is exact. By default
            `GaussLegendre()` if one is left, and else `Sobol(512)`.
        devices: As for `Auto`, and so are `precision` and `memory`.

    Example:
        >>> from jaxcredit import Portfolio, value_at_risk
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(value_at_risk(pool, 0.999, method=LargePool()).value), 2)
        14.55
    """

    _law, _cumulants = LargePoolLaw(), 1
    _treatment = Treatment.AVERAGED

    def _for_tail(self, problem: Problem) -> Quadrature:
        if not (across := problem.factors.dimension - 1):
            text = "integrated along its one factor"
            return self._under(self._law, GaussLegendre(), problem, text)
        integrator = self._given_or(GaussLegendre() if across == 1 else Sobol(_LINES), across)
        text = "lines through {nodes:,} {integrator} nodes"
        return self._under(self._law, integrator, problem, text)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Normal(Integrated):
    """A normal law with the conditional mean and variance (Huang, 2009, eqs. 3.2 and 3.5).

        P(L > x) = E[Φ((E[L | Z] - x) / √Var[L | Z])]

    Its `error` covers the integration, and its estimated bias where that is material: above 1% of
    a VaR or ES, or 2% of a probability. Large names defeat it, and `status` then says so.

    Args:
        integrator: How to integrate over the factors Z. By default `GaussLegendre()` for one
            factor, or for two on a book of at most 32 rows, and otherwise `Sobol()`.
        devices: As for `Auto`, and so are `precision` and `memory`.

    Example:
        >>> Normal(Sobol(2048)).integrator
        Sobol(samples=2048.0, shift=True)
    """

    _law, _cumulants = ConditionalNormal(), 2


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Saddlepoint(Integrated):
    """The Lugannani-Rice formula on the conditional law (Huang, 2009, section 2.2 and eq. 7.51).

        P(L > x) = E[1 - Φ(W) + φ(W) (1/U - 1/W)]
        W = sign(t) √(2 (t x - K(t))),    U = t √K''(t),    K'(t) = x

    Here K is the cumulant generating function of the loss given the factors. Its `error` covers
    the integration, and a material bias as under `Normal`. Where the formula breaks down, `status`
    says so.

    Args:
        integrator: How to integrate over the factors. The default is as for `Normal`.
        contributions: "gradient" differentiates the measure, and adds up to it.
            "second-saddlepoint" is eqs. 2.12 and 2.14, and "simplified" is eq. 3.9.
        order: The density in those two: "higher" is eq. 1.22, and "standard" is eq. 1.20.
        adaptive: Whether to treat exactly the names that decide alone on which side of the
            threshold the loss falls (eq. 3.16).
        devices: As for `Auto`, and so are `precision` and `memory`.

    Example:
        >>> method = Saddlepoint(contributions="second-saddlepoint")
        >>> method.order, method.adaptive
        ('higher', True)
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

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if self.contributions != "gradient" and not problem.loans.marginal.all_or_nothing:
            raise ValueError(
                f"contributions={self.contributions!r} needs {_ALL_OR_NOTHING}: "
                "use contributions='gradient'"
            )

    def _for_contributions(self, estimator: Any) -> Estimator:
        if self.contributions == "gradient" or getattr(estimator, "law", None) != self._law:
            return estimator
        second, higher = self.contributions != "simplified", self.order == "higher"
        return dataclasses.replace(estimator, formula=ContributionFormula(second, higher))


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Exact(Integrated):
    """The exact conditional law on a lattice, with exact contributions.

        E[z^L | Z] = Πᵢ (1 + Σⱼ pᵢⱼ (z^wᵢⱼ - 1))^nᵢ

    for nᵢ obligors who each lose wᵢⱼ lattice steps with the conditional probability pᵢⱼ. The
    outcomes j are default, the new ratings, or the periods of default, and a gain is negative.
    It is inverted by a discrete Fourier transform. If the losses have no common step that is coarse
    enough, each is split between its two nearest lattice points so as to keep its mean. What that
    does to the measure enters `error`.

    Args:
        integrator: How to integrate over the factors. The default is as for `Normal`.
        points: The size of the transform, rounded up to a power of two. The book's own lattice is
            used if the threshold is within half as many steps; otherwise it gets an eighth as many.
            Under `Sobol` or `Random` it gets down to 32 times fewer still, if their noise hides it.
            With gains, the steps are counted from the lowest possible loss.
        devices: As for `Auto`, and so are `precision` and `memory`.

    Example:
        >>> Exact(points=5000).points
        8192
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

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if not problem.loans.marginal.is_discrete:
            raise ValueError(
                "Exact, which puts the losses on a lattice, needs a fixed LGD: use Auto; or give "
                f"the model no lgd and no severity, and {without_lgd_std()}"
            )
