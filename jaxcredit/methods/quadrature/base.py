"""What the methods with a conditional law and an integrator share."""

import abc
import dataclasses
from typing import Any

from jaxcredit.draws.integrators.base import Integrator, MeshIntegrator
from jaxcredit.draws.integrators.boxes import Subdividing
from jaxcredit.draws.integrators.gauss_legendre import GaussLegendre
from jaxcredit.draws.integrators.sampled import Sobol
from jaxcredit.methods.base import ALL_OR_NOTHING, Method
from jaxcredit.methods.laws.base import Law
from jaxcredit.methods.laws.moments import SquareLaw
from jaxcredit.methods.quadrature.box_estimator import BoxQuadrature
from jaxcredit.methods.quadrature.estimator import Quadrature
from jaxcredit.methods.quadrature.mesh_estimator import MeshQuadrature
from jaxcredit.methods.shortfall_risk.exponential import ExponentialIntegral
from jaxcredit.methods.solve.contract import Estimator
from jaxcredit.models.base import Problem

# Up to this many rows, a product rule in two dimensions is still quick.
_FEW_ROWS = 32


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
        return ExponentialIntegral(integrator, None, terms=self._cumulants, name=name)

    def _unmet_need(self, kind: Any) -> tuple[str, str, str] | None:
        is_bounded = isinstance(self.integrator, Subdividing) and not self._law.lines
        if is_bounded and not kind.all_or_nothing:
            who = f"{type(self.integrator).__name__}, which bounds its boxes by their PDs,"
            return who, ALL_OR_NOTHING, "GaussLegendre or Sobol"
        return None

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
