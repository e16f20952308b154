"""From a query to a solution: a mesh, a pilot on it, the search, and the error."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.integrators.base import Meshing, OnePoint
from jaxcredit.laws.base import Law
from jaxcredit.laws.moments import PilotLaw
from jaxcredit.measures.estimate import Status
from jaxcredit.measures.queries import Kind, Point, Query, Solution, Spread
from jaxcredit.methods.quadrature.search import Guess, search
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.proposals.guesses import main_direction, quantile_along
from jaxcredit.runtime.stage import hot_stage


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IntegrationReport:
    """The work behind one number. `step` is as in `Finding`."""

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


class Solved(NamedTuple):
    """Enough to revisit the nodes of a solution, in the sorted book's units.

    Attributes:
        noise: The relative error of integration.
        bias: The relative error of the law, where it is known.
    """

    guess: Guess
    aim: Any
    point: Point
    descent: Array
    jump: Array
    noise: Array
    bias: Array


def as_tail_query(book: SortedBook, query: Query | Spread) -> Query:
    """The query in the book's units. The variance passes for a stop-loss: see `SquareLaw`."""
    if isinstance(query, Query):
        return query.in_units(book.currency)
    mean, no = book.problem.loans.expected_losses.sum(), jnp.array(False)
    return Query(jnp.array(int(Kind.STOP_LOSS)), mean, no, no, query.active)


def solve(
    query: Query | Spread,
    book: SortedBook,
    integrator: Meshing,
    key: Array,
    *,
    law: Law,
    words: str,
) -> Solution:
    """Answer one query."""
    if law.lines and isinstance(query, Query):
        guess = _begin_lines(book, query, integrator, key)
    else:
        guess = _begin(book, query, integrator, key)
    return finish(book, query, guess, law=law, words=words, adapts=integrator._adapts)


@hot_stage
def _begin(book: SortedBook, asked: Query | Spread, integrator: Meshing, key: Array) -> Guess:
    query = as_tail_query(book, asked)
    mesh, x = integrator._toward(book, asked if isinstance(asked, Spread) else query, key)
    guess = first_guess(book, query, mesh, x)
    if isinstance(asked, Spread) or not integrator._adapts or isinstance(mesh, OnePoint):
        return guess
    pilot = search(PilotLaw(), book, query, guess)
    point = pilot.sweep.finding.point
    return first_guess(book, query, pilot.guess.mesh, point.threshold)._replace(tail=point.tail)


@hot_stage
def _begin_lines(book: SortedBook, query: Query, integrator: Meshing, key: Array) -> Guess:
    problem, query = book.problem, query.in_units(book.currency)
    across = problem.factors.dimension - 1
    x = quantile_along(problem, main_direction(problem), query, 0.0)
    return first_guess(book, query, integrator._plain(across, key) if across else OnePoint(), x)


def first_guess(book: SortedBook, query: Query, mesh: Any, x: Array) -> Guess:
    """Where the search starts."""
    x = jnp.where(query.at_level, jnp.clip(x, 0, book.problem.loans.largest_loss), query.argument)
    return Guess(mesh, x, jnp.where(query.at_level, 1 - query.argument, 1e-6))


@hot_stage
def finish(
    book: SortedBook, asked: Query | Spread, guess: Guess, *, law: Law, words: str, adapts: bool
) -> Solution:
    """Search from the guess, and judge what is found."""
    query = as_tail_query(book, asked)
    end = search(law, book, query, guess)
    mesh, (total, tally, finding, evaluated) = end.guess.mesh, end.sweep
    point = finding.point
    value, slope = query.value(point), query.slope(point)
    if law.approximate:
        # A formula's stop-loss need not fall at quite the rate of its tail.
        slope += _drift(query, point, total.descent)

    by_tail, by_stop_loss = query.weights(point)
    noise = mesh.errors(tally @ jnp.stack([by_tail, by_stop_loss, 0.0])[:, None])[0]
    hidden = mesh.hidden * jnp.hypot(by_tail * point.tail, by_stop_loss * point.stop_loss)
    noise = jnp.hypot(noise, hidden)
    most = book.problem.loans.largest_loss ** (2 if isinstance(asked, Spread) else 1)
    noise += mesh.left_out * jnp.abs(by_tail + by_stop_loss * most / 2)
    tail_noise = jnp.hypot(mesh.errors(tally)[0], mesh.hidden * point.tail) + mesh.left_out
    # On a lattice a quantile stays put, unless the tail's error can carry it to the next point.
    stays = (finding.step > 0) & (finding.margin > 3 * tail_noise) | (point.threshold == 0)
    on_lattice = jnp.where(finding.step > 0, jnp.hypot(noise, finding.step / 2), noise)
    reached = noise <= mesh.rtol * value + 30 * finding.bias + 1e-30
    if not adapts:
        reached &= (tail_noise <= mesh.rtol * total.tail) & (total.tail > 0)
    is_var = query.asks(Kind.VALUE_AT_RISK)
    reached |= is_var & stays & adapts
    noise = jnp.where(is_var, jnp.where(stays, 0.0, on_lattice), noise)

    missed = Status.TOLERANCE_NOT_REACHED if adapts else Status.TOO_FEW_SAMPLES
    status = jnp.where(reached, int(Status.OK), int(missed))
    failed = ~(finding.found | end.jump & (not law.approximate)) | ~jnp.isfinite(value)
    status = jnp.maximum(
        jnp.where(failed, int(Status.APPROXIMATION_FAILED), status), finding.status
    )
    given = jnp.where(query.splits_mean, point.tail, point.density) > 0
    undefined = ~query.at_level & (query.splits_mean | query.allocate) & ~given

    relative = ratio(noise, value), ratio(finding.bias, value)
    error, unit = jnp.hypot(noise, finding.bias), query.value_unit(book.currency)
    if isinstance(asked, Spread):
        value, error = jnp.sqrt(value), ratio(error, 2 * jnp.sqrt(value))
    nodes = jnp.where(query.active, mesh.size, 0)
    return Solution(
        value=value * unit,
        error=error * unit,
        status=jnp.where(undefined, int(Status.UNDEFINED), status),
        slope=slope * unit / jnp.where(query.at_level, 1.0, book.currency),
        report=IntegrationReport(words, nodes, evaluated, finding.step * book.currency),
        state=Solved(end.guess, finding.aim, point, total.descent, end.jump, *relative),
    )


def _drift(query: Query, point: Point, descent: Array) -> Array:
    lag, per_tail = point.tail - descent, ratio(1.0, point.tail)
    along = lag * per_tail * ratio(1.0, point.density)
    return query.select(probability=0.0, mean=lag * per_tail, stop_loss=lag, var=0.0, es=along)
