"""One loop that sweeps a law over a mesh, refines the mesh, and moves toward a quantile."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.integrators.base import Mesh
from jaxcredit.laws.base import Finding, Law, Local
from jaxcredit.measures.queries import Kind, Query
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose, ratio

_MOST_SWEEPS = 250
# All skipped nodes together move the tail by less than this part of it.
_NEGLIGIBLE = 1e-9


class Guess(NamedTuple):
    """Where a search starts or ended: the mesh, the threshold, and about the tail beyond it."""

    mesh: Any
    x: Array
    tail: Array

    @property
    def floor(self) -> Array:
        """What one node may be wrong by."""
        return _NEGLIGIBLE * self.tail / self.mesh.size + 1e-300


class Sweep(NamedTuple):
    """The sums over a mesh, the tally of their errors, and how many nodes needed the law."""

    total: Local
    tally: Array
    finding: Finding
    evaluated: Array


class Bracket(NamedTuple):
    """Thresholds known to lie below and above a quantile, and the last two moves between them."""

    low: Array
    high: Array
    moves: Array

    @classmethod
    def whole(cls, book: SortedBook) -> "Bracket":
        """A negative end says that even 0 may be the quantile."""
        return cls(jnp.array(-1.0), book.problem.loans.largest_loss, jnp.full(2, jnp.inf))

    @property
    def closed(self) -> Array:
        return self.high - self.low <= 1e-10 * self.high

    def narrowed(self, x: Array, below: Array) -> "Bracket":
        return self._replace(low=jnp.where(below, x, self.low), high=jnp.where(below, self.high, x))

    def next(self, x: Array, move: Array, smallest: Array) -> tuple["Bracket", Array]:
        """The proposed move if it stays inside and makes headway, and else a bisection."""
        low, high = self.low, self.high
        usable = (x + move > jnp.maximum(low, 0.0)) & (x + move < high * (1 + 1e-3))
        usable &= (jnp.abs(move) < self.moves[0] / 2) & (move != 0)
        middle = jnp.minimum(jnp.sqrt(jnp.maximum(low, 0.0) * high), 4 * low)
        middle = jnp.where(
            low > 0, middle, jnp.where(x == 0, jnp.minimum(smallest, high / 2), high / 8)
        )
        onward = jnp.where(usable, jnp.minimum(x + move, high), middle)
        onward = jnp.where((low < 0) & ~usable & (onward < smallest), 0.0, onward)
        return self._replace(moves=jnp.stack([self.moves[1], jnp.abs(onward - x)])), onward


class Search(NamedTuple):
    """The loop's state. Once it stops, `guess` is where the last sweep ran.

    Attributes:
        jump: Whether the quantile was pinned at a jump of the tail, and not found as a root.
    """

    guess: Guess
    bracket: Bracket
    careful: Array
    sweep: Sweep
    sweeps: Array
    jump: Array
    running: Array


def search(law: Law, book: SortedBook, query: Query, guess: Guess) -> Search:
    """Sweep until the threshold is found and the mesh will do."""

    def step(state: Search) -> Search:
        guess, mesh = state.guess, state.guess.mesh
        sweep = _sweep(law, book, query, guess, state.careful)
        total, finding = sweep.total, sweep.finding
        bracket = state.bracket.narrowed(guess.x, total.tail > 1 - query.argument)
        jump = query.at_level & ~finding.found & bracket.closed

        # Far from the quantile, refining would spend nodes in the wrong place.
        gap = jnp.abs(total.tail - (1 - query.argument))
        near = (finding.miss < 0.3) | jump | (mesh.errors(sweep.tally)[0] > gap / 10)
        needs = _needs(law, query, mesh, total, jnp.maximum(guess.x, book.smallest_loss / 2))
        finer, is_new = mesh.refined(jnp.where(near, sweep.tally @ needs, 0.0))
        bracket = choose(is_new, Bracket.whole(book), bracket)
        bracket, onward = bracket.next(guess.x, finding.move, book.smallest_loss)
        stay = finding.found | jump | is_new & ~(jnp.abs(finding.move) < guess.x / 2)
        onward = jnp.where(stay, guess.x, onward)

        skipped_too_much = law.costly & ~query.at_level & (total.tail < guess.tail / 30)
        tail = jnp.where(skipped_too_much, jnp.maximum(total.tail, 0.0), guess.tail)
        noisy = (finding.step != 0) & finding.found & (total.doubt > 1e-7 * total.tail)
        running = ~(finding.found | jump) | is_new | noisy & ~state.careful
        running |= skipped_too_much & (guess.tail > 0)
        running &= state.sweeps < _MOST_SWEEPS
        guess = choose(running, Guess(finer, onward, tail), guess)
        return Search(guess, bracket, state.careful | noisy, sweep, state.sweeps + 1, jump, running)

    no = jnp.array(False)
    shapes = jax.eval_shape(lambda: _sweep(law, book, query, guess, no))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    first = Search(guess, Bracket.whole(book), no, blank, jnp.array(0), no, query.active)
    return lax.while_loop(lambda state: state.running, step, first)


def _sweep(law: Law, book: SortedBook, query: Query, guess: Guess, careful: Array) -> Sweep:
    problem, mesh = book.problem, guess.mesh
    aim = law.aim(book, query, guess.x, careful)
    plan, bound = law.plan(aim, book, query), law.bound(aim, book, guess.floor)

    def add(i: Array, carry: tuple[Array, Array, Any, Array]) -> tuple[Array, Array, Any, Array]:
        total, tally, digest, evaluated = carry
        nodes, loss = mesh.nodes(problem.factors, i), problem.loans.loss[:, None]
        local, digest, used = law.block(plan, bound, problem, loss, nodes, digest)
        total += jnp.stack([part.sum() for part in local])
        return total, mesh.record(tally, i, jnp.stack(local[:3])), digest, evaluated + used

    empty = jnp.zeros(len(Local._fields)), mesh.blank(3), law.blank(), jnp.zeros(())
    sums, tally, digest, evaluated = problem.loans.machine.share_out(0, mesh.blocks, add, empty)
    total = Local(*sums)
    return Sweep(
        total, tally, law.find(aim, query, total, digest), evaluated.astype(int) * mesh.width
    )


def _needs(law: Law, query: Query, mesh: Mesh, total: Local, x: Array) -> Array:
    """The matrix that takes a tally to units of what the query can bear of each error."""
    # A flat tail makes a quantile sensitive.
    flat = jnp.clip(ratio(x * total.density, total.tail), 0.01, 1.0)
    tail = total.tail * jnp.where(query.asks(Kind.VALUE_AT_RISK) & (total.density > 0), flat, 1.0)
    # Contributions at the threshold weigh the nodes by their density.
    density = jnp.maximum(100 * jnp.abs(total.density), 1e-3 * total.tail / x)
    sizes = jnp.stack([tail, total.stop_loss, density]) * mesh.rtol / 2
    if not law.approximate:
        sizes += 10 * jnp.stack([total.doubt, total.stop_doubt, 1e3 * total.doubt / x])
    return jnp.diag(ratio(jnp.array([1.0, 0.0, 1.0]).at[1].set(query.uses_stop_loss), sizes))
