"""The bias of a measure under `Normal` or `Saddlepoint`, and what follows from it.

It is estimated in three ways, of which the largest counts:

1. The law's own terms: the next one of its expansion, and its largest atom.
2. Up to half a step of the true tail, which is a staircase if most defaults lose the same amount.
3. The distance from a second law that treats the large names exactly (`laws/large_names.py`,
   and `laws/large_outcomes.py` with gains, several outcomes or a random LGD).

A small bias is what the user of an approximation accepts, and stays out of the error. A larger one
enters the error, and one that is larger still also sets the status. Contributions are held
against those of the second law.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.measures.queries import ROUNDING, Kind, Point, Query
from jaxcredit.measures.status import Status, unless
from jaxcredit.methods.laws.base import Rows, TailValues
from jaxcredit.methods.laws.large_names import MIDDLE, LargeNames
from jaxcredit.methods.laws.large_outcomes import LargeOutcomes
from jaxcredit.methods.solve.contract import Pullback, TailEstimate
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio
from jaxcredit.runtime.control import branch
from jaxcredit.runtime.stage import hot_stage, stage

# The relative bias from which it enters the error, and that from which the approximation has
# broken down. Probabilities and stop-losses fall exponentially with the loss, and so err more.
# `experiments/laws/breakdown.py` measures what passes.
_MATERIAL = {"probability": 0.02, "stop_loss": 0.002, "var": 0.01, "es": 0.01, "mean": 0.01}
_FAILED = {"probability": 0.25, "stop_loss": 0.5, "var": 0.05, "es": 0.05, "mean": 0.05}
# A tranche is a difference of two stop-losses, down to where it holds this part of them. So their
# bias counts from a tenth of the tail's limit, and is at least this part of the tail's bias.
_THIN_TRANCHE = 0.1
# The second law subtracts probabilities from 1, so it cannot tell tails apart by less than this.
_RESOLUTION = 1e-14
# The second law splits losses between its points, which blurs an atom over about so many of them.
_BLUR = 2
# The check of contributions takes a pass for each set of large rows. The sets begin at these rows.
_FIRST_ROWS = np.array([0, 1, 2, 4, 16])
# The relative bias from which it enters a contribution's error.
_MATERIAL_SHARE = 0.02
# A staircase is looked for with steps of the commonest loss over each of these.
_DIVISORS = np.arange(1.0, 9)
# Two steps that agree to this differ by rounding only.
_SAME_STEP = 1e-9


def bias_and_status(
    book: SortedBook, query: Query, mesh: Any, point: Point, total: TailValues, final: Array
) -> tuple[Array, Array]:
    """The bias that enters the measure's error, and the status.

    Args:
        book: The sorted book.
        query: The measure.
        mesh: The nodes on which the approximation was summed.
        point: The approximation at the query's threshold.
        total: Its sums, with its own error terms.
        final: Whether the search for the threshold has ended. The second law waits for that.
    """
    x, value = point.threshold, jnp.abs(query.size_of_value(query.value(point)))
    names = _large_names(book, query, x)
    # Where a few names decide the outcome, `Saddlepoint` is exact and has nothing to approximate.
    is_exact = (total.density == 0) & (total.tail_error == 0)
    checked = query.active & final & (names.rows > 0) & ~is_exact
    tails, stop_losses = _second_law(book, mesh, names, checked)

    step, off_middle = _staircase(book, query, x)
    in_tail = jnp.maximum(jnp.abs(total.tail_error), off_middle * point.density)
    in_stop_loss = jnp.maximum(jnp.abs(total.stop_loss_error), step**2 * point.density / 8)
    by_tail, by_stop_loss = query.weights(point)
    own = jnp.hypot(by_tail * in_tail, by_stop_loss * in_stop_loss)
    distance = _distance(query, point, names.thresholds, tails, stop_losses)
    bias = jnp.maximum(own, jnp.where(checked, distance, 0.0))
    in_tail = jnp.maximum(in_tail, checked * (jnp.abs(tails[MIDDLE] - point.tail) - _RESOLUTION))
    in_slope = _THIN_TRANCHE * jnp.minimum(ratio(in_tail, point.tail), 1.0) * value
    bias = jnp.maximum(bias, jnp.where(query.asks(Kind.STOP_LOSS), in_slope, 0.0))

    failed = bias > query.select(**_FAILED) * value
    # A quantile that is badly placed spoils the ES too, by more than its first-order terms show.
    misplaced = jnp.abs(total.tail_error) > _FAILED["var"] * query.size(x) * point.density
    is_root = query.at_level & ~query.is_zero(x)
    failed |= is_root & misplaced
    wrong_tail = jnp.abs(total.tail_error) > _FAILED["probability"] * point.tail
    failed |= ~is_root & wrong_tail
    failed |= total.density < -ROUNDING * ratio(point.tail, query.size(x))
    material = bias > query.select(**_MATERIAL) * value
    return jnp.where(material, bias, 0.0), unless(Status.APPROXIMATION_FAILED, ~failed)


def with_bias_of_shares(
    book: SortedBook, query: Query, estimate: TailEstimate, pulled: Pullback
) -> Pullback:
    """The pullback, with each contribution's distance from the second law's in its error.

    A smooth law can have the measure right, and still be far off in who causes it.
    """
    return branch(
        _has_shares_to_check(book, query, estimate.point),
        lambda: _checked_shares(book, query, estimate.point, estimate.state.plan.mesh, pulled),
        lambda: pulled,
    )


@stage
def _has_shares_to_check(book: SortedBook, query: Query, point: Point) -> Array:
    has_large = _large_names(book, query, point.threshold).rows > 0
    return query.active & query.is_allocated & (point.density > 0) & has_large


@hot_stage
def _checked_shares(
    book: SortedBook, query: Query, point: Point, mesh: Any, pulled: Pullback
) -> Pullback:
    """A set's contribution is the second law's derivative as the set's losses grow together."""
    loss, shares = book.problem.loans.loss, pulled.gradient.loans.loss
    names, row = _large_names(book, query, point.threshold), np.arange(len(loss))
    sets = jnp.where(row < names.rows, np.searchsorted(_FIRST_ROWS, row, "right"), 0)

    def second_law(loss: Array) -> Array:
        moved = book._replace(problem=book.problem.with_loans(loss=loss))
        return _second_law(moved, mesh, names, jnp.array(True))

    def check(number: Array, gaps: Array) -> Array:
        own = jnp.where(sets == number, loss, 0.0)
        (tails, _), (by_tail, by_stop_loss) = jax.jvp(second_law, (loss,), (own,))
        width = names.thresholds[MIDDLE + 1] - names.thresholds[MIDDLE - 1]
        edge = ratio(by_tail[MIDDLE] * width, tails[MIDDLE - 1] - tails[MIDDLE + 1])
        tail = jnp.where(query.at_level, 1 - query.argument, tails[MIDDLE])
        mean = ratio(by_stop_loss[MIDDLE] + (tail - tails[MIDDLE]) * edge, tail)
        return gaps.at[number].set(jnp.where(query.splits_mean, mean, edge) - own @ shares)

    gaps = lax.fori_loop(1, sets.max() + 1, check, jnp.zeros(len(_FIRST_ROWS) + 1))
    sizes = jnp.zeros_like(gaps).at[sets].add(jnp.abs(loss * shares))
    gaps = jnp.where(jnp.abs(gaps) > _MATERIAL_SHARE * sizes, gaps, 0.0)
    # Set 0 has the small rows, which make up the total.
    bias = ratio(gaps.at[0].set(gaps.sum()), sizes)[sets] * shares
    return pulled._replace(own_error=jnp.hypot(pulled.own_error, bias))


def _large_names(book: SortedBook, query: Query, x: Array) -> LargeNames | LargeOutcomes:
    loans = book.problem.loans
    is_plain = loans.marginal.all_or_nothing
    return LargeNames.of(loans, x) if is_plain else LargeOutcomes.of(loans, x, query.size(x))


def _staircase(book: SortedBook, query: Query, x: Array) -> tuple[Array, Array]:
    """The width of the true tail's steps near x, and how far x may lie from the middle of one.

    A smooth approximation is right in the middle. The steps are those of the book's lattice, or
    wider ones that most defaults fit. For those, fractions s of the commonest loss are tried, with
    all PDs scaled to make x the mean loss. Each is damped as the characteristic function is at
    2π / s: by exp(-Σ n p (1 - p) (1 - cos(2π loss / s))).
    """
    loans = book.problem.loans
    own = jnp.where(x > loans.lowest_loss, book.lattice_step, 0.0)
    off_middle = own * jnp.abs(jnp.where(query.at_level, 0.0, ratio(x, own) % 1) - 0.5)
    if loans.marginal.step is None:
        return own, off_middle
    loss = (loans.loss[:, None] * loans.marginal.step)[:, 0]
    pd = jnp.where(loans.at_risk & (loss <= x) & (loans.pd < 1), loans.pd, 0.0)
    p = jnp.minimum(pd * ratio(x, (loans.number * loans.loss) @ pd), 0.5)
    p = loans.pd * loans.at_risk if loans.signed else p
    variance = loans.number * p * (1 - p)
    steps = jnp.where(variance.max() > 0, loss[jnp.argmax(variance)], 0.0) / _DIVISORS
    misfit = 1 - jnp.cos(2 * np.pi * ratio(loss[None], steps[:, None]))
    is_wider = steps > own * (1 + _SAME_STEP)
    wider = jnp.max(jnp.where(is_wider, steps * jnp.exp(-misfit @ variance), 0.0))
    return jnp.maximum(own, wider), jnp.maximum(off_middle, wider / 2)


@hot_stage
def _second_law(
    book: SortedBook, mesh: Any, names: LargeNames | LargeOutcomes, wanted: Array
) -> Array:
    """Its tails and stop-losses at its thresholds, from one more pass over the mesh if `wanted`."""
    problem = book.problem

    def add(block: Array, sums: Array) -> Array:
        nodes = mesh.nodes(problem.factors, block)
        return sums + names.tails(Rows.at(problem, problem.loans.loss[:, None], nodes))

    empty = jnp.zeros((2, len(names.thresholds)))
    return problem.loans.machine.sum_over(wanted * mesh.blocks, add, empty)


def _distance(query: Query, point: Point, losses: Array, tails: Array, stop_losses: Array) -> Array:
    """How far the second law's measure lies from the approximation's.

    Its VaR is interpolated in the log tail. Its ES is the least x + S(x) / (1 - level).
    A blurred atom may cross the approximation at the VaR by chance, so the gap between the two
    tails counts on either side of it too.
    """
    x, wanted = point.threshold, 1 - query.argument
    falling = -jnp.log(jnp.maximum(tails, 1e-300))
    passed = jnp.clip(ratio(-jnp.log(wanted) - falling[:-1], jnp.diff(falling)), 0.0, 1.0)
    var = losses[0] + jnp.diff(losses) @ jnp.where(tails[1:] > wanted, 1.0, passed)
    second = query.select(
        probability=tails[MIDDLE],
        stop_loss=stop_losses[MIDDLE],
        mean=x + ratio(stop_losses[MIDDLE], tails[MIDDLE]),
        var=var,
        es=jnp.min(losses + ratio(stop_losses, wanted)),
    )
    beside = slice(MIDDLE - _BLUR, MIDDLE + _BLUR + 1)
    smooth = x + (falling[beside] + jnp.log(wanted)) * ratio(wanted, point.density)
    gap = jnp.minimum(jnp.abs(smooth - losses[beside]).max(), losses[MIDDLE + _BLUR] - x)
    distance = jnp.abs(second - query.value(point))
    distance = jnp.maximum(distance, jnp.where(query.asks(Kind.VALUE_AT_RISK), gap, 0.0))
    by_tail, by_stop_loss = query.weights(point)
    unresolved = _RESOLUTION * (jnp.abs(by_tail) + by_stop_loss * jnp.maximum(jnp.abs(x), 1.0))
    return jnp.maximum(distance - unresolved, 0.0)
