"""Exponential shortfall risk as the integral of a closed form over the factors.

It is log(E[exp(ψ(β, Z))] / limit) / β, where ψ is the conditional cumulant generating function:
Li (2009), eq. 3.16, with the logarithm that the printed formula lacks.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.draws.integrators.base import WIDTH, MeshIntegrator
from jaxcredit.draws.integrators.gauss_legendre import GaussLegendre
from jaxcredit.draws.proposals.modes import exponential_mixture
from jaxcredit.draws.proposals.twisting import conditional_cgf
from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.status import Status, unless
from jaxcredit.methods.solve.contract import Estimator, Pullback, Round, TailEstimate
from jaxcredit.methods.solve.report import QuadratureReport
from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import add, zeros_like
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import hot_method, staged_method
from jaxcredit.runtime.tracing import pytree, static_field

# Under `Auto` the draws grow by this factor, until the noise is below the tolerance over the same.
_GROWTH = 4
# They also stop at so many conditional PD evaluations. A draw's overhead counts as so many rows.
_MOST_WORK, _DRAW_ROWS = 1e9, 250
# The integral's relative error is held below this, whatever `rtol` allows, so that its logarithm is
# nearly linear in it and the error bar holds.
_LARGEST_ERROR = 0.1
# Bytes for each row and node of a block, and for the search for modes.
_CELL_BYTES, _FIXED_BYTES = 150.0, 2e7


class _ModeMesh(NamedTuple):
    """A mesh around the integrand's modes.

    Attributes:
        threshold: What is taken off ψ, so that nothing overflows.
        radius: How far out the modes lie.
    """

    mesh: Any
    threshold: Array
    radius: Array

    def values(self, problem: Problem, beta: Array, block: Array, terms: int | None) -> Array:
        """Each node's term exp(ψ(β) - threshold), times its weight, in one block of the mesh."""
        nodes = self.mesh.nodes(problem.factors, block)
        economy, log_weight = from_normals(problem.factors, nodes.normals)
        cgf = conditional_cgf(problem.loans, economy, beta, terms)
        return jnp.exp(cgf - self.threshold + log_weight + nodes.log_ratio)


@pytree
class ExponentialIntegral(Estimator):
    """Averages exp(ψ) over a mesh.

    Attributes:
        rtol: If given, the mesh is a sample, which grows until this tolerance is met.
        max_evaluations: The user's cap on that sample, or infinity.
        terms: How many cumulants make ψ; all if None.
    """

    integrator: MeshIntegrator
    rtol: Any = None
    max_evaluations: Any = None
    terms: int | None = static_field(None)
    name: str = static_field("")

    def footprint(self, problem: Problem) -> Footprint:
        block = WIDTH * _CELL_BYTES * len(problem.loans.loss)
        return Footprint(block + _FIXED_BYTES, per_block=block)

    @staged_method
    def adapt(self, book: SortedBook, query: Any, key: Array) -> _ModeMesh:
        pilot_key, key = jax.random.split(key)
        mixture, height = exponential_mixture(book.problem, query.parameter, self.terms, pilot_key)
        integrator: Any = self.integrator
        if self.rtol is not None:
            # The least cap that a user can give allows half of the usual first sample.
            part = jnp.where(integrator.samples > self.max_evaluations, 0.5, 1.0)
            integrator = dataclasses.replace(integrator, samples=part * integrator.samples)
        radius = jnp.max(jnp.where(mixture.least_share > 0, mixture.location, 0.0))
        return _ModeMesh(integrator._mesh_from(book.problem, mixture, key), height, radius)

    def evaluate(self, book: SortedBook, query: Shortfall, plan: _ModeMesh) -> tuple[Array, Array]:
        """The integral and its derivative in β; and the mesh's sums for its error."""
        problem, mesh = book.problem, plan.mesh

        def add_block(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            at = functools.partial(plan.values, problem, block=i, terms=self.terms)
            both = jnp.stack(jax.jvp(at, (query.parameter,), (1.0,)))
            return sums[0] + both.sum(axis=1), mesh.record(sums[1], i, both[:1])

        empty = jnp.zeros(2), mesh.empty_sums(1)
        return problem.loans.machine.sum_over(query.active * mesh.blocks, add_block, empty)

    def read(self, book: SortedBook, query: Any, plan: _ModeMesh, evaluation: Any) -> TailEstimate:
        ((total, slope), error_sums), beta, mesh = evaluation, query.parameter, plan.mesh
        point = query.exponential_point(plan.threshold + jnp.log(total))
        noise, left_out, tolerance = mesh.errors(error_sums)[0] / total, jnp.zeros(()), mesh.rtol
        if self.rtol is not None:
            scale = query.tolerance_scale(point, book.problem.loans.expected_losses.sum())
            tolerance = jnp.minimum(self.rtol * beta * scale, _LARGEST_ERROR)
        if isinstance(self.integrator, GaussLegendre):
            # A bounded mesh leaves out the normal tail beyond the bound, seen from the mode.
            left_out = lax.erfc((self.integrator.bound - plan.radius) * math.sqrt(0.5))
        nodes = query.active * mesh.size
        can_refine = self.integrator._adapts or self.rtol is not None
        words = f"{self.name}: the conditional moment generating function at {{nodes:,}} nodes"
        return TailEstimate(
            point,
            noise=(noise + left_out) / beta,
            state=(plan, total),
            report=QuadratureReport(words, nodes, nodes, 0.0),
            tolerance=tolerance / beta,
            status=unless(Status.TOO_FEW_SAMPLES, can_refine | (noise <= tolerance)),
            slope=jnp.stack([-1 / query.limit, slope / total - point.threshold]) / beta,
        )

    def refine(self, book: SortedBook, query: Any, last: Round, threshold: Any) -> tuple[Any, Any]:
        plan, ((total, _), error_sums), estimate = last
        if self.rtol is None:
            mesh, finer = plan.mesh.refined(error_sums / (total * plan.mesh.rtol / 2))
            return plan._replace(mesh=mesh), finer
        mesh = dataclasses.replace(plan.mesh, blocks=_GROWTH * plan.mesh.blocks)
        usual = _MOST_WORK / (len(book.problem.loans.loss) + _DRAW_ROWS)
        affordable = mesh.size <= jnp.where(
            jnp.isinf(self.max_evaluations), usual, self.max_evaluations
        )
        too_noisy = _GROWTH * estimate.noise > estimate.tolerance
        return plan._replace(mesh=mesh), affordable & too_noisy

    @hot_method
    def pullback(
        self, book: SortedBook, query: Any, estimate: TailEstimate, *, exposures_only: bool
    ) -> Pullback:
        problem, (plan, total) = book.problem, estimate.state

        def add_block(i: Array, gradient: Problem) -> Problem:
            at = functools.partial(plan.values, beta=query.parameter, block=i, terms=self.terms)
            pull = jax.vjp(lambda problem: at(problem).sum(), problem)[1]
            return add(gradient, pull(1 / (total * query.parameter))[0])

        blocks = query.active * plan.mesh.blocks
        return Pullback(problem.loans.machine.sum_over(blocks, add_block, zeros_like(problem)))
