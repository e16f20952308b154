"""`Auto` for the standard deviation: Var L = E[Var(L | Z) + (E[L | Z] - E L)²]."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.losses.base import Economy
from jaxcredit.measures.estimate import Status
from jaxcredit.measures.queries import Gradient, Solution, Spread, allocate
from jaxcredit.methods.auto.adjoint import pull_nodes
from jaxcredit.methods.auto.budget import REPLICATES, ROUND, Budget, node_cost
from jaxcredit.methods.auto.cumulants import BATCH, Cumulants, Pulled
from jaxcredit.methods.auto.report import AutoReport
from jaxcredit.methods.auto.sector_table import TABLE_ERROR
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio, scaled
from jaxcredit.numerics.errors import deviations_of, replicate_error
from jaxcredit.numerics.sobol import scrambles
from jaxcredit.proposals.guesses import for_variance, square_deviation
from jaxcredit.proposals.mixture import Mixture
from jaxcredit.runtime.stage import hot_stage, stage


class SpreadState(NamedTuple):
    """Enough to revisit the nodes, and the variance in each replicate."""

    mixture: Mixture
    scrambles: Array
    rest: Cumulants
    batches: Array
    variances: Array


def solve_spread(query: Spread, book: SortedBook, budget: Budget, key: Array) -> Solution:
    """The standard deviation."""
    return _integrate(book, query, budget, *_propose(book, key))


@stage
def _propose(book: SortedBook, key: Array) -> tuple[Mixture, Array]:
    words = scrambles(key, REPLICATES + 1, book.problem.factors.dimension)
    return for_variance(book.problem, words[-1]), words


@hot_stage
def _integrate(
    book: SortedBook, query: Spread, budget: Budget, mixture: Mixture, words: Array
) -> Solution:
    problem = book.problem
    rest = Cumulants.of(problem, jnp.array(0), book.rows)
    cost = node_cost(problem, rest, *mixture.direction.shape)

    def add_batch(i: Array, sums: Array) -> Array:
        batch, r = jnp.divmod(i, REPLICATES)
        nodes = mixture.nodes(problem.factors, words[r], batch * BATCH + jnp.arange(BATCH))
        economy, weights = nodes.states(problem.factors)
        return sums.at[r].add(
            weights @ square_deviation(problem, *rest.at(problem, economy, BATCH)[:2])
        )

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        batches = jnp.maximum(2 * state[0], 1)
        sums = problem.loans.machine.share_out(
            state[0] * REPLICATES, batches * REPLICATES, add_batch, state[1]
        )
        noise = ratio(replicate_error(sums), 2 * sums.mean())
        return batches, sums, budget.wants_more(noise, batches, cost, jnp.array(True))

    start = jnp.array(0), jnp.zeros(REPLICATES), query.active
    batches, sums, _ = lax.while_loop(lambda state: state[2], double, start)
    variances = ratio(sums, (batches * BATCH).astype(float))
    value = jnp.sqrt(variances.mean())
    bias = jnp.where(rest.tabulated, TABLE_ERROR * value, 0.0)
    error = jnp.hypot(ratio(replicate_error(variances), 2 * value), bias)
    reached = error <= budget.rtol * value
    none = jnp.array(0)
    choices = none, none, none, book.rows, rest.tabulated, none
    return Solution(
        value=value * book.currency,
        error=error * book.currency,
        status=jnp.where(reached, int(Status.OK), int(Status.TOLERANCE_NOT_REACHED)),
        slope=jnp.zeros(()),
        report=AutoReport(batches * ROUND, mixture.shifts, *choices, bias * book.currency),
        state=SpreadState(mixture, words, rest, batches, variances),
    )


@hot_stage
def differentiate_spread(
    solved: tuple[Spread, SpreadState], book: SortedBook, *, exposures_only: bool
) -> Gradient:
    """Differentiate the standard deviation on the nodes that gave it."""
    problem, state = book.problem, solved[1]
    mean, deviation = problem.loans.expected_losses.sum(), jnp.sqrt(state.variances.mean())

    # The variance is stationary in the mean about which it is taken, so that stays fixed.
    def integrand(
        _: object, economy: Economy, weights: Array, cumulants: Array, totals: Pulled
    ) -> tuple[Pulled, Array, Array]:
        by_moments = jnp.stack([2 * (cumulants[0] - mean) * weights, weights])
        by_cumulants = jnp.zeros_like(cumulants).at[:2].set(by_moments)
        return totals, by_cumulants, square_deviation(problem, cumulants[0], cumulants[1])

    nodes = state.mixture, state.scrambles, state.batches
    gradient, moves = pull_nodes(problem, state.rest, *nodes, integrand, exposures_only)
    slope = ratio(0.5, deviation)
    total_moves = jnp.append(slope * deviations_of(state.variances), 0.0)
    by_loss, deviations = allocate(
        slope * gradient.loans.loss, moves, deviation, total_moves, problem.loans, slope
    )
    gradient = scaled(gradient, slope * book.currency)
    loans = gradient.loans._replace(loss=by_loss)
    return Gradient(gradient._replace(loans=loans), deviations, jnp.zeros_like(by_loss))
