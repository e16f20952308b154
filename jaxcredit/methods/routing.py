"""Which solver a method stands for, where the model or the measure has one of its own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.integrators.base import Meshing
from jaxcredit.integrators.boxes import Subdividing
from jaxcredit.integrators.sampled import Sobol
from jaxcredit.measures.estimate import Label
from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.queries import Gradient, Method, Queries, Solution, Spread
from jaxcredit.methods.auto.method import Auto
from jaxcredit.methods.quadrature.base import Integrated
from jaxcredit.methods.quadrature.methods import Exact, LargePool, Normal
from jaxcredit.methods.quadrature.mixed_poisson import PoissonLattice
from jaxcredit.methods.shortfall_risk.by_stop_losses import ByStopLosses
from jaxcredit.methods.shortfall_risk.exponential import ExponentialIntegral
from jaxcredit.models.base import Problem
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import settings_pytree

_CUMULANTS: dict[type, int] = {LargePool: 1, Normal: 2}
# The error above which a shortfall risk is flagged, under a method with no `rtol` of its own.
_TRUSTED = 0.01


def solver_for(method: Method, problem: Problem, queries: Queries) -> Method:
    """The samplers serve everything themselves."""
    if not isinstance(method, Auto | Integrated):
        return method
    if isinstance(method, Integrated) and not problem.loans.marginal.all_or_nothing:
        _check_random_lgd(method)
    is_auto, terms = isinstance(method, Auto), _CUMULANTS.get(type(method))
    is_exponential = isinstance(queries, Shortfall) and queries.is_exponential
    rtol = method.rtol if isinstance(method, Auto) else None
    solver: Method = method
    if problem.factors.closed_form:
        if (is_exponential or isinstance(queries, Spread)) and terms is None:
            return _PoissonFormula()
        if is_auto:
            solver = PoissonLattice(rtol=rtol)
        elif isinstance(method, Exact) and method.integrator is None:
            solver = PoissonLattice(points=method.points)
    if not isinstance(queries, Shortfall):
        return solver

    if is_exponential:
        integrator: Any = Sobol()
        if isinstance(method, Integrated):
            integrator = method._integrator_for(problem, Spread(queries.active))
        if isinstance(integrator, Meshing):
            return ExponentialIntegral(integrator, rtol, terms=terms, name=type(method).__name__)
    if rtol is None:
        return ByStopLosses(solver, 1e-7 if isinstance(method, Exact) else 1e-5, _TRUSTED)
    return ByStopLosses(solver, 1e-7 if problem.factors.closed_form else rtol / 10, rtol)


def _check_random_lgd(method: Integrated) -> None:
    if isinstance(method, Exact):
        raise ValueError("Exact needs fixed losses on a lattice: under a random LGD, use Auto")
    if isinstance(method.integrator, Subdividing) and not isinstance(method, LargePool):
        raise ValueError(
            f"{type(method.integrator).__name__} bounds its boxes by their PDs, which a random LGD "
            "defeats: use GaussLegendre or Sobol"
        )
    if method._formula() is not None:
        raise ValueError(
            "the named formulas for contributions need a fixed LGD: use contributions='gradient'"
        )


@settings_pytree
@dataclasses.dataclass(frozen=True)
class _PoissonFormula(Method):
    """The mixed Poisson model's standard deviation and exponential shortfall risk."""

    def _solve(self, problem: Problem, queries: Queries, key: Array) -> Solution:
        return _formula(problem, queries)

    def _differentiate(
        self,
        problem: Problem,
        queries: Queries,
        key: Array,
        solution: Solution,
        exposures_only: bool,
    ) -> Gradient:
        return _formula_gradient(problem, queries)


def _value(problem: Problem, query: Spread | Shortfall) -> Array:
    book = problem.closed_form
    if isinstance(query, Spread):
        return jnp.sqrt(book.variance)
    return (book.cgf(query.parameter) - jnp.log(query.limit)) / query.parameter


@stage
def _formula(problem: Problem, queries: Spread | Shortfall) -> Solution:
    def slopes(query: Spread | Shortfall) -> Array:
        if isinstance(query, Spread):
            return jnp.zeros(())
        return jax.grad(lambda x: _value(problem, query._replace(limit=x[0], parameter=x[1])))(
            jnp.stack([query.limit, query.parameter])
        )

    value, by_query = lax.map(lambda query: (_value(problem, query), slopes(query)), queries)
    zero = jnp.zeros_like(value)
    return Solution(value, zero, zero.astype(int), by_query, Label("closed form", zero), None)


@stage
def _formula_gradient(problem: Problem, queries: Spread | Shortfall) -> Gradient:
    return lax.map(lambda query: Gradient.without_errors(jax.grad(_value)(problem, query)), queries)
