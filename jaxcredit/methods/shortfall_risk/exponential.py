"""Exponential shortfall risk as the integral of a closed form over the factors.

Li (2009), eq. 3.16, with the logarithm that the printed formula lacks.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.integrators.base import WIDTH, Meshing
from jaxcredit.integrators.gauss_legendre import GaussLegendre
from jaxcredit.measures.estimate import Status
from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.queries import Gradient, Method, Queries, Solution
from jaxcredit.methods.quadrature.solver import IntegrationReport
from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.numerics.blocks import add, choose, scaled, zeros_like
from jaxcredit.proposals.modes import exponential_mixture
from jaxcredit.proposals.twisting import conditional_cgf
from jaxcredit.runtime.control import for_each
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import hot_stage, stage
from jaxcredit.runtime.tracing import settings_pytree, static_field

# Under `Auto`, samples double until they have taken this many rows times draws.
_MOST_WORK = 1e9


@settings_pytree
@dataclasses.dataclass(frozen=True)
class ExponentialIntegral(Method):
    """Averages exp(ψ), where ψ is the conditional cumulant generating function.

    Attributes:
        rtol: If given, a sampled mesh grows until the error is below this part of the value.
        terms: How many cumulants make ψ; all if None.
    """

    integrator: Meshing
    rtol: float | Array | None
    terms: int | None = static_field(None)
    name: str = static_field("")

    def _footprint(self, problem: Problem) -> Footprint:
        return Footprint(WIDTH * 150.0 * len(problem.loans.loss) + 2e7)

    def _solve(self, problem: Problem, queries: Queries, key: Array) -> Solution:
        return for_each(_solve_one, queries, problem, self, key)

    def _differentiate(
        self,
        problem: Problem,
        queries: Queries,
        key: Array,
        solution: Solution,
        exposures_only: bool,
    ) -> Gradient:
        return for_each(_differentiate, (queries, solution.state), problem, terms=self.terms)


class _Integral(NamedTuple):
    """A mesh; what is taken off ψ so that nothing overflows; and the sum over the mesh."""

    mesh: Any
    offset: Array
    total: Array


def _solve_one(
    query: Shortfall, problem: Problem, method: ExponentialIntegral, key: Array
) -> Solution:
    return _integrate(query, problem, method, *_begin(query, problem, method, key))


@stage
def _begin(
    query: Shortfall, problem: Problem, method: ExponentialIntegral, key: Array
) -> tuple[_Integral, Array]:
    """A mesh around the integrand's modes, and how far out they lie."""
    pilot_key, key = jax.random.split(key)
    mixture, height = exponential_mixture(problem, query.parameter, method.terms, pilot_key)
    radius = jnp.max(jnp.where(mixture.least_share > 0, mixture.location, 0.0))
    return _Integral(method.integrator._around(mixture, key), height, jnp.ones(())), radius


def _values(
    problem: Problem, beta: Array, state: _Integral, block: Array, terms: int | None
) -> Array:
    nodes = state.mesh.nodes(problem.factors, block)
    economy, log_weight = from_normals(problem.factors, nodes.normals)
    cgf = conditional_cgf(problem.loans, problem.loans.given(economy), beta, terms)
    return jnp.exp(cgf - state.offset + log_weight + nodes.log_ratio)


@hot_stage
def _integrate(
    query: Shortfall, problem: Problem, method: ExponentialIntegral, start: _Integral, radius: Array
) -> Solution:
    beta, mean = query.parameter, problem.loans.expected_losses.sum()

    def value_of(state: _Integral) -> Array:
        return (state.offset + jnp.log(state.total / query.limit)) / beta

    def tolerance(state: _Integral) -> Array:
        """For the relative error of the integral."""
        if method.rtol is None:
            return state.mesh.rtol
        return jnp.minimum(method.rtol * beta * jnp.maximum(jnp.abs(value_of(state)), mean), 0.1)

    def sweep(
        carry: tuple[_Integral, Array, Array, Array],
    ) -> tuple[_Integral, Array, Array, Array]:
        state, mesh = carry[0], carry[0].mesh

        def add_block(i: Array, sums: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            values, slopes = jax.jvp(
                lambda beta: _values(problem, beta, state, i, method.terms), (beta,), (1.0,)
            )
            return (
                sums[0] + values.sum(),
                sums[1] + slopes.sum(),
                mesh.record(sums[2], i, values[None]),
            )

        empty = jnp.zeros(()), jnp.zeros(()), mesh.blank(1)
        total, slope, tally = problem.loans.machine.share_out(0, mesh.blocks, add_block, empty)
        state, noise = state._replace(total=total), mesh.errors(tally)[0] / total
        finer, is_new = mesh.refined(tally / (total * tolerance(state) / 2))
        if method.rtol is not None:
            finer = dataclasses.replace(mesh, blocks=4 * mesh.blocks)
            affordable = finer.size * (len(problem.loans.loss) + 250) <= _MOST_WORK
            is_new = (noise > tolerance(state) / 4) & affordable
        return state._replace(mesh=choose(is_new, finer, mesh)), noise, slope / total, is_new

    first = start, jnp.zeros(()), jnp.zeros(()), query.active
    state, noise, tilted_mean, _ = lax.while_loop(lambda carry: carry[3], sweep, first)
    # What a bounded mesh leaves out is the normal tail beyond the bound, seen from the mode.
    if isinstance(method.integrator, GaussLegendre):
        noise += lax.erfc((method.integrator.bound - radius) * math.sqrt(0.5))
    adapts = method.integrator._adapts or method.rtol is not None
    missed = Status.TOLERANCE_NOT_REACHED if adapts else Status.TOO_FEW_SAMPLES
    value, nodes = value_of(state), jnp.where(query.active, state.mesh.size, 0)
    words = f"{method.name}: the conditional moment generating function at {{nodes:,}} nodes"
    return Solution(
        value=value,
        error=noise / beta,
        status=jnp.where(noise <= tolerance(state), int(Status.OK), int(missed)),
        slope=jnp.stack([-1 / query.limit, tilted_mean - value]) / beta,
        report=IntegrationReport(words, nodes, nodes, jnp.zeros(())),
        state=state,
    )


@hot_stage
def _differentiate(
    solved: tuple[Shortfall, _Integral], problem: Problem, *, terms: int | None
) -> Gradient:
    query, state = solved

    def add_block(i: Array, total: Problem) -> Problem:
        pull = jax.vjp(lambda p: _values(p, query.parameter, state, i, terms).sum(), problem)[1]
        return add(total, pull(jnp.ones(()))[0])

    blocks = jnp.where(query.active, state.mesh.blocks, 0)
    total = problem.loans.machine.share_out(0, blocks, add_block, zeros_like(problem))
    return Gradient.without_errors(scaled(total, 1 / (state.total * query.parameter)))
