"""A conditional law, summed over a mesh of nodes in the factors."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.integrators.base import WIDTH, Mesh, MeshIntegrator, OnePoint
from jaxcredit.laws.base import Law, TailValues
from jaxcredit.laws.generating import GROUP
from jaxcredit.laws.moments import PilotLaw
from jaxcredit.laws.saddlepoint_shares import ContributionFormula
from jaxcredit.measures.estimate import Status, unless
from jaxcredit.measures.queries import Kind, Point, Query
from jaxcredit.methods.quadrature.pullback import MeshSolved, pull_mesh
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook, sort_book
from jaxcredit.numerics.blocks import ratio
from jaxcredit.proposals.guesses import main_direction, quantile_along
from jaxcredit.runtime.machine import Footprint
from jaxcredit.runtime.stage import hot_stage
from jaxcredit.runtime.tracing import pytree, static_field
from jaxcredit.solve.contract import Estimator, Pullback, Round, TailEstimate
from jaxcredit.solve.driver import solve_from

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


@pytree
class QuadratureReport:
    """The work behind one number. `step` is as in `LawEstimate`."""

    words: str = dataclasses.field(metadata={"static": True})
    nodes: Any
    evaluated: Any
    step: Any

    def describe(self) -> str:
        if not self.nodes:
            return "closed form"
        text = self.words.format(nodes=self.nodes)
        if self.evaluated < self.nodes:
            text += f", {self.nodes - self.evaluated:,} of them skipped"
        if self.step:
            placed = "losses split between" if self.step < 0 else "losses on"
            text += f"; {placed} lattice points {abs(self.step):.6g} apart"
        return text


class MeshPlan(NamedTuple):
    """A mesh, a threshold, and a guess of the tail beyond it.

    Attributes:
        careful: Whether a lattice law should spend more points to lower its rounding error.
    """

    mesh: Any
    threshold: Array
    tail: Array
    precise: Array

    @classmethod
    def first(cls, book: SortedBook, query: Query, mesh: Any, guess: Array) -> "MeshPlan":
        guess = jnp.clip(guess, 0, book.problem.loans.largest_loss)
        tail = jnp.where(query.at_level, 1 - query.argument, _GUESSED_TAIL)
        return cls(mesh, jnp.where(query.at_level, guess, query.argument), tail, jnp.array(False))

    @property
    def floor(self) -> Array:
        """What one node may be wrong by."""
        return _NEGLIGIBLE * self.tail / self.mesh.size + 1e-300


class _Sums(NamedTuple):
    """Over the mesh: the law, the tally of errors, the law's digest, and blocks evaluated."""

    threshold: Any
    total: TailValues
    tally: Array
    pooled: Any
    evaluated: Array


@dataclasses.dataclass(frozen=True)
class Quadrature(Estimator):
    """Subclasses make the first mesh.

    Attributes:
        words: For the report, with a place for the number of `nodes`.
        formula: The named formula for contributions, if they are not the gradient's.
    """

    law: Law = dataclasses.field(metadata={"static": True})
    _: dataclasses.KW_ONLY
    words: str = static_field("")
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
        """A block has all rows and a fixed number of nodes, so there is nothing to choose."""
        per_row = nodes * self.law.bytes_per_cell * problem.loans.marginal.relative_memory
        return Footprint(len(problem.loans.loss) * (per_row + _ROW_BYTES) + _MESH_BYTES)

    def arrange(self, problem: Problem, least_step: int = GROUP) -> tuple[SortedBook, Array]:
        length = padded_length(len(problem.loans.loss), least_step)
        return sort_book(problem, length=length, counted=True)

    def evaluate(self, book: SortedBook, query: Query, plan: MeshPlan) -> _Sums:
        return _sum_over_mesh(book, query, plan, law=self.law)

    def read(
        self, book: SortedBook, query: Query, plan: MeshPlan, evaluation: _Sums
    ) -> TailEstimate:
        law, mesh, (threshold, total, tally, pooled, evaluated) = self.law, plan.mesh, evaluation
        finding = law.read(threshold, query, total, pooled)
        point, bias, step = finding.point, finding.bias, finding.step
        value, (by_tail, by_stop_loss) = query.value(point), query.weights(point)
        noise = mesh.errors(tally @ jnp.stack([by_tail, by_stop_loss, 0.0])[:, None])[0]
        hidden = mesh.hidden * jnp.hypot(by_tail * point.tail, by_stop_loss * point.stop_loss)
        largest_payoff = query.largest_payoff(book.problem.loans.largest_loss)
        noise = jnp.hypot(noise, hidden)
        noise += mesh.left_out * jnp.abs(by_tail + by_stop_loss * largest_payoff / 2)
        tail_noise = jnp.hypot(mesh.errors(tally)[0], mesh.hidden * point.tail) + mesh.left_out

        is_var = query.asks(Kind.VALUE_AT_RISK)
        stays = is_var & (
            (step > 0) & (finding.margin > _STAYS * tail_noise) | (point.threshold == 0)
        )
        # A quantile that may slip is in doubt by half a step, whatever the tolerance.
        slip = jnp.where(is_var & (step > 0), step / 2, 0.0)
        allowed = mesh.rtol * value + _BESIDE_BIAS * bias + 1e-30
        tolerance, status = jnp.hypot(jnp.hypot(allowed, slip), bias), finding.status
        if self._is_sample:
            enough = (noise <= allowed) & (tail_noise <= mesh.rtol * total.tail) & (total.tail > 0)
            tolerance, status = (
                jnp.array(jnp.inf),
                jnp.maximum(status, unless(Status.TOO_FEW_SAMPLES, enough)),
            )
        slope = query.slope(point)
        if law.approximate:
            slope += _drift(query, point, total.implied_tail)
            status = jnp.maximum(
                status, unless(Status.APPROXIMATION_FAILED, finding.quantile.found)
            )

        noise = jnp.where(stays, 0.0, jnp.hypot(noise, slip))
        nodes = query.active * mesh.size, evaluated.astype(int) * mesh.width
        report = QuadratureReport(self.words, *nodes, step * book.currency)
        state = MeshSolved(plan, finding.threshold, total.implied_tail, step != 0)
        return TailEstimate(
            point,
            noise,
            state,
            report,
            bias,
            tolerance,
            status,
            slope,
            finding.seen,
            finding.quantile,
        )

    def refine(self, book: SortedBook, query: Any, last: Round, threshold: Any) -> tuple[Any, Any]:
        plan, (_, total, tally, _, _), estimate = last
        mesh, x, step, wanted = plan.mesh, plan.threshold, estimate.step, 1 - query.argument
        assert step is not None
        miss = jnp.abs(jnp.log(total.tail * query.argument / ((1 - total.tail) * wanted)))
        near = step.found | estimate.at_jump | (miss < _NEAR_ODDS) & ~estimate.state.on_lattice
        near |= mesh.errors(tally)[0] > _NEAR_ERROR * jnp.abs(total.tail - wanted)
        needs = _needs(self.law, query, mesh, total, jnp.maximum(x, book.smallest_loss / 2))
        finer, is_new = mesh.refined(jnp.where(near, tally @ needs, 0.0))
        threshold = jnp.where(is_new & ~(jnp.abs(step.move) < x / 2), x, threshold)

        guess_high = self.law.costly & ~query.at_level & (_GUESS_TOO_HIGH * total.tail < plan.tail)
        tail = jnp.where(guess_high, jnp.maximum(total.tail, 0.0), plan.tail)
        noisy = (
            estimate.state.on_lattice
            & step.found
            & (total.tail_error > _NOISY_TRANSFORM * total.tail)
        )
        again = is_new | noisy & ~plan.precise | guess_high & (plan.tail > 0)
        return MeshPlan(finer, threshold, tail, plan.precise | noisy), again

    def pullback(
        self, book: SortedBook, query: Query, estimate: TailEstimate, exposures_only: bool
    ) -> Pullback:
        settings = {"law": self.law, "formula": self.formula, "exposures_only": exposures_only}
        return pull_mesh(book, query, estimate, **settings)  # type: ignore[arg-type]


@pytree
class MeshQuadrature(Quadrature):
    """The integrator makes its first mesh without the conditional law."""

    integrator: MeshIntegrator

    @property
    def _is_sample(self) -> bool:
        return not self.integrator._adapts

    def adapt(self, book: SortedBook, query: Query, key: Array) -> MeshPlan:
        return (_first_lines if self.law.lines else _first_mesh)(book, query, self.integrator, key)


@hot_stage
def _first_mesh(book: SortedBook, query: Query, integrator: MeshIntegrator, key: Array) -> MeshPlan:
    """A mesh that can be refined is first refined on a rough law, which costs little."""
    plan = MeshPlan.first(book, query, *integrator._toward(book, query, key))
    if not query.is_tail_measure or not integrator._adapts:
        return plan
    pilot = solve_from(MeshQuadrature(PilotLaw(), integrator), book, query, plan).estimate
    plan = MeshPlan.first(book, query, pilot.state.plan.mesh, pilot.point.threshold)
    return plan._replace(tail=pilot.point.tail)


@hot_stage
def _first_lines(
    book: SortedBook, query: Query, integrator: MeshIntegrator, key: Array
) -> MeshPlan:
    problem, across = book.problem, book.problem.factors.dimension - 1
    x = quantile_along(problem, main_direction(problem), query, 0.0)
    return MeshPlan.first(book, query, integrator._plain(across, key) if across else OnePoint(), x)


@hot_stage
def _sum_over_mesh(book: SortedBook, query: Query, plan: MeshPlan, *, law: Law) -> _Sums:
    problem, mesh = book.problem, plan.mesh
    threshold = law.threshold(book, query, plan.threshold, plan.precise)
    shared, bound = law.setup(threshold, book, query), law.bound(threshold, book, plan.floor)

    def add(i: Array, carry: tuple[Array, Array, Any, Array]) -> tuple[Array, Array, Any, Array]:
        total, tally, pooled, evaluated = carry
        nodes, loss = mesh.nodes(problem.factors, i), problem.loans.loss[:, None]
        values, pooled, used = law.block(shared, bound, problem, loss, nodes, pooled)
        total += jnp.stack([part.sum() for part in values])
        return total, mesh.record(tally, i, jnp.stack(values[:3])), pooled, evaluated + used

    empty = jnp.zeros(len(TailValues._fields)), mesh.empty_sums(3), law.empty(), jnp.zeros(())
    total, *rest = problem.loans.machine.share_out(0, query.active * mesh.blocks, add, empty)
    return _Sums(threshold, TailValues(*total), *rest)


def padded_length(rows: int, least_step: int) -> int:
    """At most an eighth more than `rows`, or the next multiple, so that like books compile once."""
    step = max(least_step, 2 ** max(rows.bit_length() - 4, 0))
    return -(-rows // step) * step


def _needs(law: Law, query: Query, mesh: Mesh, total: TailValues, x: Array) -> Array:
    """The matrix that takes a tally to units of what the query can bear of each error."""
    flat = jnp.clip(ratio(x * total.density, total.tail), _FLATTEST, 1.0)
    tail = total.tail * jnp.where(query.asks(Kind.VALUE_AT_RISK) & (total.density > 0), flat, 1.0)
    density = jnp.maximum(
        _DENSITY_TOLERANCE * jnp.abs(total.density), _LEAST_DENSITY * total.tail / x
    )
    sizes = jnp.stack([tail, total.stop_loss, density]) * mesh.rtol / 2
    if not law.approximate:
        rounding = total.tail_error, total.stop_loss_error, total.tail_error / (_LEAST_DENSITY * x)
        sizes += _ABOVE_ROUNDING * jnp.stack(rounding)
    return jnp.diag(ratio(jnp.array([1.0, 0.0, 1.0]).at[1].set(query.uses_stop_loss), sizes))


def _drift(query: Query, point: Point, implied_tail: Array) -> Array:
    """What the slope gains if a formula's stop-loss falls at a rate other than its tail."""
    lag, per_tail = point.tail - implied_tail, ratio(1.0, point.tail)
    along = lag * per_tail * ratio(1.0, point.density)
    return query.select(probability=0.0, mean=lag * per_tail, stop_loss=lag, var=0.0, es=along)
