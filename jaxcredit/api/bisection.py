"""Li's search method: a VaR by bisection on tail probabilities, and rectangles around the ES."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcredit.api.evaluation import (
    LEVEL,
    LOSS,
    bind,
    check_method,
    request,
    require_eager,
    solution_of,
)
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.checks import as_floats, as_scalar, require_float64, whole_number
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Estimate, Label, LossDistribution, without_proposal
from jaxcredit.measures.queries import Kind
from jaxcredit.measures.status import Status, warn_of
from jaxcredit.methods.base import Method
from jaxcredit.methods.samplers import TwoStep
from jaxcredit.models.base import Model, Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.runtime.stage import stage

# A tenth of a sampler's usual size, since every step of the search runs it again.
_SAMPLER = TwoStep(10_000)
# A tail probability within so many standard errors of 1 - level may be on the wrong side of it.
_DOUBTFUL_ERRORS = 2.5


@dataclasses.dataclass(frozen=True, eq=False)
class Bisection:
    """The VaR, and bounds on the expected shortfall, that `bisect_quantile` has found.

    Attributes:
        var: The least loss tried whose tail probability was at most 1 - level.
        es_lower: The lower sum of the rectangles under the quantile function.
        es_upper: The upper sum. Apart from their own errors, the two enclose the ES.
        curve: Every loss that was tried, and its tail probability.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> found = bisect_quantile(pool, 0.999)
        >>> bool(found.var.value <= found.es_upper.value)
        True
    """

    var: Estimate
    es_lower: Estimate
    es_upper: Estimate
    curve: LossDistribution


def bisect_quantile(
    book: Portfolio,
    level: Any,
    *,
    steps: int = 16,
    grid: Any = (),
    model: Model = GAUSSIAN,
    method: Method = _SAMPLER,
    key: Array | None = None,
) -> Bisection:
    """The VaR by bisection on P(L > x) = 1 - level: Li (2009), eqs. 3.10 and 3.11.

    The expected shortfall is the mean of the quantile function above `level`. The losses that were
    tried enclose it between two sums of rectangles. `value_at_risk` and `expected_shortfall` are
    more efficient.

    Args:
        book: The loans.
        level: One confidence level, as a fraction.
        steps: The most halvings. On a lattice the search ends at neighbouring points.
        grid: Further losses to try, which narrow the rectangles.
        model: The law of joint defaults.
        method: How each tail probability is computed. Each gets a key of its own.
        key: The random key. By default, a fixed one.

    Returns:
        A `Bisection`. It has no fixed size, so call this outside `jit`.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> float(bisect_quantile(pool, 0.999).var.value)
        16.0
    """
    require_float64()
    key = check_method(method, key)
    require_eager("a search", book, level, grid, model, method, key)
    wanted, steps = 1 - as_scalar(LEVEL, level), int(as_scalar(whole_number("steps", 1), steps))
    LOSS.enforce(grid := as_floats("grid", grid).ravel())
    problem, valid = bind(book, model, method)
    step, low, high = map(float, _step_and_range(problem))
    tried: dict[float, Any] = {}

    def measure(kind: Kind, loss: float) -> Any:
        own = jax.random.fold_in(key, len(tried))
        found = solution_of(book, problem, valid, request(kind, loss), method, own)[0]
        return jax.device_get(found)

    def exceeds(loss: float) -> bool:
        if loss not in tried:
            tried[loss] = measure(Kind.TAIL_PROBABILITY, loss)
        return tried[loss].value > wanted

    # Only the mixed Poisson loss can pass the sum of all names.
    while exceeds(high):
        low, high = high, 2 * high
    if not exceeds(low):
        high = low
    for _ in range(steps):
        middle = round((low + high) / 2 / step) * step if step else (low + high) / 2
        if high - low <= 1.5 * step:
            break
        low, high = (middle, high) if exceeds(middle) else (low, middle)
    for loss in grid[grid > high].tolist():
        exceeds(loss)

    losses = np.array(sorted(tried))
    found = jax.tree.map(lambda *x: np.stack(x), *(without_proposal(tried[x]) for x in losses))
    curve = LossDistribution(found.value, found.error, found.status, found._report, losses)  # type: ignore[arg-type]
    known = high if high - low <= 1.5 * step else low
    result = _summarize(curve, wanted, (known, high), step, measure(Kind.STOP_LOSS, losses[-1]))
    warn_of(result.var)
    return result


@stage
def _step_and_range(problem: Problem) -> tuple[Array, Array, Array]:
    book, loans = SortedBook.in_file_order(problem), problem.loans
    total = loans.largest_loss / loans.marginal.trials
    return book.lattice_step * book.currency, loans.lowest_loss, total


def _summarize(
    curve: Any, wanted: float, ends: tuple[float, float], step: float, excess: Any
) -> Bisection:
    """The VaR and the two sums, from the tail curve and the last bracket `ends` of the search.

    `excess` is the stop-loss at the largest loss that was tried.
    """
    x, tail, error = curve.loss, curve.value, curve.error
    first = int(np.searchsorted(x, ends[1]))
    status: Any = curve.status[max(first - 1, 0) : first + 1].max()
    status = status if x[first] < x[-1] else np.int32(Status.OK)
    report = Label(f"bisection on {len(x)} tail probabilities", status)

    # Where noise could have turned a comparison, it moves the VaR along the curve's slope.
    unsure, move = np.abs(tail - wanted) < _DOUBTFUL_ERRORS * error, 0.0
    if unsure.any():
        left, right = np.clip(np.flatnonzero(unsure)[[0, -1]] + [-1, 1], 0, len(x) - 1)
        fall = np.log(max(tail[left], wanted) / max(tail[right], wanted / 100))
        move = max(error[unsure].max() / wanted * (x[right] - x[left]) / max(fall, 1e-3), step / 2)
    var = Estimate(np.float64(ends[1]), np.hypot(move, (ends[1] - ends[0]) / 2), status, report)  # type: ignore[arg-type]

    def rectangles(heights: np.ndarray, tails: np.ndarray) -> Estimate:
        """Each rise of the quantile function, times the probability that lies beyond it."""
        gains, size = np.diff(heights) / wanted, len(heights) - 1
        value = heights[0] + gains @ tails[:size] + excess.value / wanted
        noise = np.linalg.norm(gains * error[first:][:size])
        whole_error = np.hypot(noise, np.hypot(excess.error / wanted, move))
        return Estimate(value, whole_error, status, report)

    lower = rectangles(np.append(ends[0], x[first:]), tail[first:])
    upper = rectangles(x[first:], np.append(wanted, tail[first + 1 :]))
    return Bisection(var, lower, upper, curve)
