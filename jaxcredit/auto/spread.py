"""`Auto` for the standard deviation: Var L = E[Var(L | Z) + (E[L | Z] - E L)²], on shifted nodes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.auto.adjoint import pull_nodes, scaled
from jaxcredit.auto.book import SortedBook
from jaxcredit.auto.budget import BATCH, REPLICATES, ROUND, Budget, node_cost
from jaxcredit.auto.pilot import PILOT_NODES
from jaxcredit.auto.report import AutoReport
from jaxcredit.estimate import Status
from jaxcredit.integrators import mean_shift
from jaxcredit.integrators.mixture import Mixture, Nodes
from jaxcredit.laws.cumulants import Cumulants, Pulled
from jaxcredit.method import Gradient, Solution, Spread, allocate, ratio
from jaxcredit.models.base import Economy
from jaxcredit.numerics.errors import replicate_error
from jaxcredit.numerics.sobol import scrambles


class SpreadState(NamedTuple):
    """Enough to revisit the nodes, and the variance in each replicate."""

    mixture: Mixture
    batches: Array
    variances: Array


def solve_spread(book: SortedBook, query: Spread, budget: Budget, key: Array) -> Solution:
    """The standard deviation."""
    problem = book.problem
    factors, mean = problem.factors, problem.loans.expected_losses.sum()
    words = scrambles(key, REPLICATES + 1, factors.dimension)
    rest = Cumulants.of(problem, jnp.array(0), book.rows)

    def weighted(nodes: Nodes) -> Array:
        economy, weights = nodes.states(factors)
        cumulants = rest.at(problem, economy, len(weights))
        return weights * _square(cumulants[0], cumulants[1], mean)

    def refit(_: Array, mixture: Mixture) -> Mixture:
        nodes = mixture.nodes(factors, words[-1], jnp.arange(PILOT_NODES))
        return mixture.refit(nodes, weighted(nodes))

    mixture = lax.fori_loop(0, jnp.where(query.active, 2, 0), refit, _search(book, mean))
    cost = node_cost(rest, *mixture.direction.shape[::-1])

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def add_batch(i: Array, sums: Array) -> Array:
            batch, r = jnp.divmod(i, REPLICATES)
            nodes = mixture.nodes(factors, words[r], batch * BATCH + jnp.arange(BATCH))
            return sums.at[r].add(weighted(nodes).sum())

        batches = jnp.maximum(2 * state[0], 1)
        sums = lax.fori_loop(state[0] * REPLICATES, batches * REPLICATES, add_batch, state[1])
        noise = ratio(replicate_error(sums), 2 * sums.mean())
        return batches, sums, budget.wants_more(noise, batches, cost, jnp.array(True))

    start = jnp.array(0), jnp.zeros(REPLICATES), query.active
    batches, sums, _ = lax.while_loop(lambda state: state[2], double, start)
    variances = ratio(sums, (batches * BATCH).astype(float))
    value = jnp.sqrt(variances.mean())
    # A table's interpolation is the only bias.
    error = jnp.hypot(ratio(replicate_error(variances), 2 * value), rest.tabulated * 1e-5 * value)
    status = jnp.where(
        error <= budget.rtol * value, int(Status.OK), int(Status.TOLERANCE_NOT_REACHED)
    )
    none = jnp.array(0)
    report = AutoReport(
        batches * ROUND, mixture.shifts, none, none, none, book.rows, rest.tabulated, none
    )
    state = SpreadState(mixture, batches, variances)
    return Solution(
        value * book.currency, error * book.currency, status, jnp.zeros(()), report, state
    )


def differentiate_spread(
    book: SortedBook, _: Spread, state: SpreadState, key: Array, exposures_only: bool
) -> Gradient:
    """Differentiate the standard deviation on the nodes that gave it."""
    problem = book.problem
    loans = problem.loans
    rest = Cumulants.of(problem, jnp.array(0), book.rows)
    mean, deviation = loans.expected_losses.sum(), jnp.sqrt(state.variances.mean())

    # The variance is stationary in the mean about which it is taken, so that stays fixed.
    def integrand(
        _: Array, economy: Economy, weights: Array, cumulants: Array, totals: Pulled
    ) -> tuple[Pulled, Array, Array]:
        by_moments = jnp.stack([2 * (cumulants[0] - mean) * weights, weights])
        by_cumulants = jnp.zeros_like(cumulants).at[:2].set(by_moments)
        return totals, by_cumulants, _square(cumulants[0], cumulants[1], mean)

    gradient, by_loss = pull_nodes(
        problem, rest, state.mixture, key, state.batches, integrand, exposures_only
    )
    slope = ratio(0.5, deviation)
    totals = deviation + slope * (state.variances - deviation**2)
    by_loss = jnp.where((loans.pd == 0)[None], 0.0, slope * by_loss)
    by_loss, replicates = allocate(by_loss, totals, loans.loss)
    gradient = scaled(gradient, slope * book.currency)
    return Gradient(
        gradient._replace(loans=gradient.loans._replace(loss=by_loss)), replicate_error(replicates)
    )


def _square(conditional_mean: Array, conditional_variance: Array, mean: Array) -> Array:
    return conditional_variance + (conditional_mean - mean) ** 2


def _search(book: SortedBook, mean: Array) -> Mixture:
    def score(conditional_mean: Array, conditional_variance: Array) -> Array:
        return jnp.log(_square(conditional_mean, conditional_variance, mean))

    sample = mean_shift.representative_rows(book.problem)
    starts = mean_shift.starting_directions(sample)
    radii, heights = mean_shift.best_radii(sample, starts, score)
    radius = jnp.maximum(radii[jnp.argmax(heights)], 2.0)
    causes = mean_shift.find_causes(book.problem, sample, starts, radius)
    return mean_shift.first_mixture(book.problem, sample, causes, score)
