"""The estimator that sums a conditional law over a mesh of nodes in the factors.

    T(x) = Σ wₖ P(L > x | zₖ),    S(x) = Σ wₖ E[(L - x)⁺ | zₖ]

`mesh_estimator.py` and `box_estimator.py` make the first mesh, and `pullback.py` differentiates.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.draws.integrators.base import WIDTH
from jaxcredit.measures.queries import Kind, Point, Query
from jaxcredit.measures.status import Status, unless
from jaxcredit.methods.laws.base import TRUSTED_BIAS, Law, Resolution, TailValues
from jaxcredit.methods.laws.generating import GROUP
from jaxcredit.methods.laws.saddlepoint_shares import ContributionFormula
from jaxcredit.methods.quadrature.approximation_bias import bias_and_status, with_bias_of_shares
from jaxcredit.methods.quadrature.pullback import MeshSolved, pull_mesh
from jaxcredit.methods.solve.contract import Estimator, Pullback, Round, TailEstimate
from jaxcredit.methods.solve.report import QuadratureReport
from jaxcredit.models.base import Problem
from jaxcredit.models.padding import rounded_up
from jaxcredit.models.sorted_book import SortedBook, sort_book
from jaxcredit.numerics.blocks import ratio
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import hot_method
from jaxcredit.runtime.tracing import static_field

# All skipped nodes together move the tail by less than this part of it.
_NEGLIGIBLE = 1e-9
# Before the first evaluation at a given loss, the tail is taken to be this. Nodes are skipped
# against that guess, so the mesh is evaluated again if the tail is so many times smaller.
_GUESSED_TAIL, _GUESS_TOO_HIGH = 1e-6, 30.0
# The mesh is refined once the tail is within this of the wanted one in log odds, or once the
# mesh's error is the second part of that gap. Further off, the nodes would go to the wrong place.
_NEAR_ODDS, _NEAR_ERROR = 0.3, 0.1
# If a lattice law's rounding error is above this part of the tail, it is evaluated with more care.
_NOISY_TRANSFORM = 1e-7
# Losses are rounded to a finer lattice until the bias is at most this part of the sampling error.
# It then adds 12% to the error at most.
_ROUNDING_SHARE = 0.5
# A quantile on a lattice stays put if it would take so many of the tail's errors to move it.
_STAYS = 3.0
# Noise is acceptable up to this many times the law's own error, which no mesh can remove.
_BESIDE_BIAS = 30.0
# A quantile needs the tail to at most 100 times its own tolerance, where the tail is flat.
_FLATTEST = 0.01
# Contributions weigh the nodes by their density. It is held to this many times the tolerance, and
# counts as at least the second number times tail / threshold.
_DENSITY_TOLERANCE, _LEAST_DENSITY = 100.0, 1e-3
# The mesh's error need not go below this many times the rounding error of an exact law.
_ABOVE_ROUNDING = 10.0
# Bytes for each row beside the blocks, and for the mesh.
_ROW_BYTES, _MESH_BYTES = 1000.0, 3e7


class MeshPlan(NamedTuple):
    """A mesh, a threshold, a guess of the tail beyond it, and the resolution of a lattice law."""

    mesh: Any
    threshold: Array
    tail: Array
    resolution: Resolution

    @classmethod
    def first(cls, book: SortedBook, query: Query, mesh: Any, guess: Array) -> "MeshPlan":
        guess = jnp.clip(guess, book.problem.loans.lowest_loss, book.problem.loans.largest_loss)
        tail = jnp.where(query.at_level, 1 - query.argument, _GUESSED_TAIL)
        # A loss far beyond the largest has a closed form, and would overflow a lattice's index.
        threshold = jnp.where(query.at_level | ~query.active, guess, query.argument)
        return cls(mesh, threshold, tail, Resolution.finest(precise=False))

    @property
    def floor(self) -> Array:
        """A node is skipped if it moves the tail by less than this."""
        return _NEGLIGIBLE * self.tail / self.mesh.size + 1e-300


class _MeshSums(NamedTuple):
    """The sums over the mesh.

    Attributes:
        threshold: The law's form of the plan's threshold.
        error_sums: Those of the mesh, for the tail, the stop-loss and the density.
        pooled: What the law sums for itself.
        evaluated: The number of blocks that were not skipped.
    """

    threshold: Any
    total: TailValues
    error_sums: Array
    pooled: Any
    evaluated: Array


@dataclasses.dataclass(frozen=True)
class Quadrature(Estimator):
    """Evaluates, reads and refines a mesh. Subclasses make the first one, in `adapt`.

    Attributes:
        description: For the report, with a place for the number of `nodes`.
        formula: The named formula for contributions, if they are not the gradient's.
    """

    law: Law = dataclasses.field(metadata={"static": True})
    _: dataclasses.KW_ONLY
    description: str = static_field("")
    formula: ContributionFormula | None = static_field(None)

    levels_tails = True

    @property
    def approximate(self) -> bool:
        return self.law.approximate

    @property
    def _is_sample(self) -> bool:
        """Whether the mesh is a sample of fixed size, which cannot be refined."""
        return False

    def footprint(self, problem: Problem, nodes: int = WIDTH) -> Footprint:
        """A block has all rows and a fixed number of nodes. A single line needs only one block."""
        per_row = nodes * self.law.bytes_per_cell * problem.loans.marginal.relative_memory
        block = len(problem.loans.loss) * (per_row + _ROW_BYTES) + _MESH_BYTES
        return Footprint(block, per_block=block * (problem.factors.dimension > self.law.lines))

    def arrange(self, problem: Problem, least_step: int = GROUP) -> tuple[SortedBook, Array]:
        length = rounded_up(len(problem.loans.loss), least_step)
        return sort_book(problem, length=length, counted=True)

    @hot_method
    def evaluate(self, book: SortedBook, query: Query, plan: MeshPlan) -> _MeshSums:
        problem, mesh, law = book.problem, plan.mesh, self.law
        threshold = law.threshold(book, query, plan.threshold, plan.resolution)
        setup, bound = law.setup(threshold, book, query), law.bound(threshold, book, plan.floor)

        def add(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            total, error_sums, pooled, evaluated = carry
            nodes, loss = mesh.nodes(problem.factors, i), problem.loans.loss[:, None]
            values, pooled, used = law.block(setup, bound, problem, loss, nodes, pooled)
            total += jnp.stack([part.sum() for part in values])
            return (
                total,
                mesh.record(error_sums, i, jnp.stack(values[:3])),
                pooled,
                evaluated + used,
            )

        empty = jnp.zeros(len(TailValues._fields)), mesh.empty_sums(3), law.empty(), jnp.zeros(())
        total, *rest = problem.loans.machine.sum_over(query.active * mesh.blocks, add, empty)
        return _MeshSums(threshold, TailValues(*total), *rest)

    def read(
        self, book: SortedBook, query: Query, plan: MeshPlan, evaluation: _MeshSums
    ) -> TailEstimate:
        threshold, total, error_sums, pooled, evaluated = evaluation
        law, mesh = self.law, plan.mesh
        tail_noise = jnp.hypot(mesh.errors(error_sums)[0], mesh.hidden * total.tail) + mesh.left_out
        found = law.read(threshold, query, total, pooled, _STAYS * tail_noise * self._is_sample)
        point, quantile, bias, step = found.point, found.quantile, found.bias, found.step
        value, (by_tail, by_stop_loss) = query.value(point), query.weights(point)
        noise = mesh.errors(error_sums @ jnp.stack([by_tail, by_stop_loss, 0.0])[:, None])[0]
        hidden = mesh.hidden * jnp.hypot(by_tail * point.tail, by_stop_loss * point.stop_loss)
        largest_payoff = query.largest_payoff(book.problem.loans.largest_loss)
        noise = jnp.hypot(noise, hidden)
        noise += mesh.left_out * jnp.abs(by_tail + by_stop_loss * largest_payoff / 2)

        is_var = query.asks(Kind.VALUE_AT_RISK)
        is_firm = (step > 0) & (found.margin > _STAYS * tail_noise)
        stays = is_var & (is_firm | query.is_zero(point.threshold))
        # A quantile that may slip to the next lattice point is uncertain by half a step.
        slip = jnp.where(is_var & (step > 0), step / 2, 0.0)
        allowed = mesh.rtol * query.size_of_value(value) + _BESIDE_BIAS * bias + 1e-30
        tolerance, status = jnp.hypot(jnp.hypot(allowed, slip), bias), found.status
        if self._is_sample:
            enough = (noise <= allowed) & (tail_noise <= mesh.rtol * total.tail) & (total.tail > 0)
            tolerance = jnp.array(jnp.inf)
            status = jnp.maximum(status, unless(Status.TOO_FEW_SAMPLES, enough))
        slope = query.slope(point)
        if law.approximate:
            slope += _slope_correction(query, point, total.implied_tail)
            status = jnp.maximum(status, unless(Status.APPROXIMATION_FAILED, quantile.found))
        if law.approximate and law.judged:
            bias, verdict = bias_and_status(book, query, mesh, point, total, quantile.found)
            tolerance, status = jnp.hypot(tolerance, bias), jnp.maximum(status, verdict)

        noise = jnp.where(stays, 0.0, jnp.maximum(jnp.hypot(noise, slip), found.reach / _STAYS))
        nodes = query.active * mesh.size, evaluated.astype(int) * mesh.width
        report = QuadratureReport(self.description, *nodes, step * book.currency)
        state = MeshSolved(plan, found.threshold, found.implied_tail, step)
        errors = bias, tolerance, status
        return TailEstimate(point, noise, state, report, *errors, slope, found.seen, quantile)

    def refine(self, book: SortedBook, query: Any, last: Round, threshold: Any) -> tuple[Any, Any]:
        plan, (_, total, error_sums, _, _), estimate = last
        mesh, x, step, wanted = plan.mesh, plan.threshold, estimate.step, 1 - query.argument
        assert step is not None
        miss = jnp.abs(jnp.log(total.tail * query.argument / ((1 - total.tail) * wanted)))
        near = step.found | estimate.at_jump | (miss < _NEAR_ODDS) & (estimate.state.step == 0)
        near |= mesh.errors(error_sums)[0] > _NEAR_ERROR * jnp.abs(total.tail - wanted)
        positive_x = jnp.maximum(query.size(x), book.smallest_loss / 2)
        scaling = _inverse_tolerances(self.law, query, mesh.rtol, total, positive_x)
        finer, is_new = mesh.refined(jnp.where(near, error_sums @ scaling, 0.0))
        threshold = jnp.where(is_new & ~(jnp.abs(step.move) < query.size(x) / 2), x, threshold)

        guess_high = self.law.costly & ~query.at_level & (_GUESS_TOO_HIGH * total.tail < plan.tail)
        tail = jnp.where(guess_high, jnp.maximum(total.tail, 0.0), plan.tail)
        resolution, is_finer = _next_resolution(query, plan.resolution, total, estimate)
        again = is_new | is_finer | guess_high & (plan.tail > 0)
        return MeshPlan(finer, threshold, tail, resolution), again

    def pullback(
        self, book: SortedBook, query: Query, estimate: TailEstimate, *, exposures_only: bool
    ) -> Pullback:
        pulled = pull_mesh(
            book, query, estimate, law=self.law, formula=self.formula, exposures_only=exposures_only
        )
        if exposures_only and query.is_tail_measure and self.law.approximate and self.law.judged:
            return with_bias_of_shares(book, query, estimate, pulled)
        return pulled


def _next_resolution(
    query: Query, last: Resolution, total: TailValues, estimate: TailEstimate
) -> tuple[Resolution, Array]:
    """A lattice law's resolution for the next pass, and whether it is higher than the last.

    The bias from rounding losses falls at best with the square of the lattice's step. So the step
    is divided by √(bias / target), rounded up to a power of two.
    """
    assert estimate.step is not None
    step, arrived = estimate.state.step, estimate.step.found | estimate.at_jump
    noisy = estimate.step.found & (step != 0) & (total.tail_error > _NOISY_TRANSFORM * total.tail)
    trusted = TRUSTED_BIAS * query.size_of_value(query.value(estimate.point))
    excess = estimate.bias / (_ROUNDING_SHARE * jnp.minimum(estimate.noise, trusted))
    halvings = jnp.where(arrived & (step < 0) & (excess > 1), jnp.ceil(jnp.log2(excess) / 2), 0)
    coarsening = jnp.maximum(jnp.round(last.coarsening / 2**halvings), 1).astype(int)
    is_finer = noisy & ~last.precise | (coarsening < last.coarsening)
    return Resolution(last.precise | noisy, coarsening), is_finer


def _inverse_tolerances(law: Law, query: Query, rtol: Any, total: TailValues, x: Array) -> Array:
    """The diagonal matrix that divides the error sums by the error that each quantity may have."""
    flat = jnp.clip(ratio(x * total.density, total.tail), _FLATTEST, 1.0)
    tail = total.tail * jnp.where(query.asks(Kind.VALUE_AT_RISK) & (total.density > 0), flat, 1.0)
    least = _LEAST_DENSITY * total.tail / x
    density = jnp.maximum(_DENSITY_TOLERANCE * jnp.abs(total.density), least)
    sizes = jnp.stack([tail, total.stop_loss, density]) * rtol / 2
    if not law.approximate:
        rounding = total.tail_error, total.stop_loss_error, total.tail_error / (_LEAST_DENSITY * x)
        sizes += _ABOVE_ROUNDING * jnp.stack(rounding)
    return jnp.diag(ratio(jnp.array([1.0, 0.0, 1.0]).at[1].set(query.uses_stop_loss), sizes))


def _slope_correction(query: Query, point: Point, implied_tail: Array) -> Array:
    """The correction to the measure's slope where an approximation has -∂S/∂x ≠ T."""
    lag, per_tail = point.tail - implied_tail, ratio(1.0, point.tail)
    along = lag * per_tail * ratio(1.0, point.density)
    return query.select(probability=0.0, mean=lag * per_tail, stop_loss=lag, var=0.0, es=along)
