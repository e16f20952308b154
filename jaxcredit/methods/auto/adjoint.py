"""The gradient of a sum over draws, by a second pass that keeps nothing from the first."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.losses.base import Economy
from jaxcredit.methods.auto.budget import REPLICATES
from jaxcredit.methods.auto.cumulants import BATCH, Cotangents, SmallRows
from jaxcredit.methods.auto.sector_table import pull_table
from jaxcredit.models.base import Loans, Problem
from jaxcredit.numerics.blocks import add, scaled, zeros_like
from jaxcredit.numerics.errors import deviation_scale
from jaxcredit.proposals.mixture import Mixture

# (replicate and batch, economy, weights, cumulants, totals) -> the totals with the integrand's own
# use of the rows added, its derivative in the cumulants, and its value at each draw
Integrand = Callable[
    [tuple[Array, Array], Economy, Array, Array, Cotangents], tuple[Cotangents, Array, Array]
]


def view_for(exposures_only: bool) -> Callable[[Loans, Economy], tuple[Loans, Economy]]:
    """What differentiated code sees its inputs through, so that unwanted work compiles away."""
    if exposures_only:
        return lambda loans, economy: (loans.exposures_only(), lax.stop_gradient(economy))
    return lambda loans, economy: (loans, economy)


def pull_draws(
    problem: Problem,
    rest: SmallRows,
    mixture: Mixture,
    scrambles: Array,
    batches: Array,
    integrand: Integrand,
    exposures_only: bool,
) -> tuple[Problem, Array]:
    """The gradient of the integrand's weighted mean, and the deviations of its part in the losses.

    The deviations have a spare row of zeros, for a source of error that only moves their total.
    """
    view = view_for(exposures_only)
    draws = jnp.maximum(batches, 1).astype(float) * BATCH

    def replicate(r: Array, sums: tuple[Problem, Any]) -> tuple[Problem, Any]:
        def batch(i: Array, carry: tuple[Problem, Any]) -> tuple[Problem, Any]:
            (by_loans, by_factors), by_table = carry
            nodes = mixture.nodes(problem.factors, scrambles[r], i * BATCH + jnp.arange(BATCH))
            (economy, weights), pull_states = jax.vjp(nodes.states, problem.factors)
            cumulants, weights = rest.at(problem, economy, BATCH), weights / draws
            totals = Cotangents(by_loans, zeros_like(economy), by_table)
            totals, by_cumulants, values = integrand((r, i), economy, weights, cumulants, totals)
            totals = rest.pull(problem, economy, by_cumulants, totals, view)
            if not exposures_only:
                by_factors = add(by_factors, pull_states((totals.economy, values / draws))[0])
            return Problem(totals.loans, by_factors), totals.table

        # The total goes on, so that only the exposures' part is ever held twice.
        total = sums[0].with_loans(loss=jnp.zeros_like(loss))
        total, by_table = lax.fori_loop(0, batches, batch, (total, zeros_like(rest.values)))
        own = total.loans.loss, by_table
        return total, jax.tree.map(lambda x, part: x.at[r].set(part), sums[1], own)

    loss = problem.loans.loss
    by_table = jax.tree.map(lambda x: jnp.zeros((REPLICATES, *x.shape)), rest.values)
    empty = zeros_like(problem), (jnp.zeros((REPLICATES + 1, len(loss))), by_table)
    total, (by_loss, by_table) = problem.loans.machine.share_out(0, REPLICATES, replicate, empty)
    total, real = scaled(total, 1 / REPLICATES), np.arange(REPLICATES + 1) < REPLICATES
    mean = jnp.dot(real / REPLICATES, by_loss)
    deviations = (by_loss - mean[None]) * real[:, None] * deviation_scale(REPLICATES)
    by_loans = total.loans._replace(loss=mean)
    if by_table is not None:
        span, totals = rest.span(problem.loans, rest.tabulated), (by_loans, deviations)
        by_loans, deviations = pull_table(problem.loans, span, by_table, view, totals)
    return total._replace(loans=by_loans), deviations
