"""The gradient of a node sum, by a second pass over the nodes that keeps nothing from the first."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.auto.budget import BATCH, REPLICATES
from jaxcredit.integrators.mixture import Mixture
from jaxcredit.laws.cumulants import Cumulants, Pulled
from jaxcredit.models.base import Economy, Loans, Problem
from jaxcredit.numerics.blocks import add, scaled, zeros_like

# (replicate and batch, economy, weights, cumulants, totals) -> the totals with the integrand's own
# use of the rows added, its derivative in the cumulants, and its value at each node
Integrand = Callable[
    [tuple[Array, Array], Economy, Array, Array, Pulled], tuple[Pulled, Array, Array]
]


def view_for(exposures_only: bool) -> Callable[[Loans, Economy], tuple[Loans, Economy]]:
    """What differentiated code sees its inputs through, so that unwanted work compiles away."""
    if exposures_only:
        return lambda loans, economy: (loans.exposures_only(), lax.stop_gradient(economy))
    return lambda loans, economy: (loans, economy)


def pull_nodes(
    problem: Problem,
    rest: Cumulants,
    mixture: Mixture,
    scrambles: Array,
    batches: Array,
    integrand: Integrand,
    exposures_only: bool,
) -> tuple[Problem, Array]:
    """The gradient of the integrand's weighted mean, and each replicate's part in `loans.loss`."""
    view = view_for(exposures_only)
    draws = jnp.maximum(batches, 1).astype(float) * BATCH

    def replicate(total: Problem, r: Array) -> tuple[Problem, tuple[Array, Any]]:
        def batch(i: Array, carry: tuple[Problem, Any]) -> tuple[Problem, Any]:
            (by_loans, by_factors), by_table = carry
            nodes = mixture.nodes(problem.factors, scrambles[r], i * BATCH + jnp.arange(BATCH))
            (economy, weights), pull_states = jax.vjp(nodes.states, problem.factors)
            cumulants = rest.at(problem, economy, BATCH)
            totals = Pulled(by_loans, zeros_like(economy), by_table)
            totals, by_cumulants, values = integrand(
                (r, i), economy, weights / draws, cumulants, totals
            )
            totals = rest.pull(problem, economy, by_cumulants, totals, view)
            if not exposures_only:
                by_factors = add(by_factors, pull_states((totals.economy, values / draws))[0])
            return Problem(totals.loans, by_factors), totals.table

        own, by_table = lax.fori_loop(0, batches, batch, zeros_like((problem, rest.table)))
        return add(total, own), (own.loans.loss, by_table)

    by_loss: Array
    by_table: Any
    total, (by_loss, by_table) = lax.scan(replicate, zeros_like(problem), jnp.arange(REPLICATES))
    total = scaled(total, 1 / REPLICATES)
    if rest.table is None:
        return total, by_loss
    by_loans, deviations = rest.pull_table(problem.loans, by_table, view)
    return total._replace(loans=add(total.loans, by_loans)), by_loss + by_loans.loss[
        None
    ] + deviations
