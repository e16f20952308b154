"""The gradient of a sum over draws, by a second pass that keeps nothing from the first."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.methods.auto.batch import Batch
from jaxcredit.methods.auto.derivatives import Cotangents, view_for
from jaxcredit.methods.auto.draws import SobolDraws
from jaxcredit.methods.auto.layout import REPLICATES, Layout
from jaxcredit.methods.auto.sector_table import pull_table
from jaxcredit.methods.auto.transform import Transform
from jaxcredit.models.base import Problem
from jaxcredit.models.loans import Loans
from jaxcredit.models.sorted_book import GROUPED_FROM
from jaxcredit.numerics.blocks import Count, Span, add, scaled, zeros_like
from jaxcredit.numerics.errors import deviation_scale


class Place(NamedTuple):
    """The replicate of a batch, and the numbers of its draws [N]."""

    replicate: Array
    numbers: Array

    def shares(self, draws: Array) -> Array:
        """Each draw's part in a mean over the replicate's first `draws`."""
        return jnp.where(self.numbers < draws, 1 / jnp.maximum(draws, 1), 0.0)


# (batch, place, totals) -> the totals with the integrand's own use of the rows added, and the
# derivatives of the batch's weighted sum in the cumulants and in the weights
Integrand = Callable[[Batch, Place, Cotangents], tuple[Cotangents, Array, Array]]


class Mean(NamedTuple):
    """The mean of an integrand over `size` draws of each replicate."""

    transform: Transform
    draws: SobolDraws
    size: Count
    integrand: Integrand


class Piece(NamedTuple):
    """Some of the batches: a range of `Layout.replicates` groups, and of fractions of the draws."""

    groups: np.ndarray
    draws: np.ndarray

    @classmethod
    def covering(cls, loans: Loans, count: int) -> list["Piece"]:
        """About so many, which cover all batches. Each has a group for every device if it can."""
        groups = REPLICATES // Layout.of(loans).replicates
        by_group = min(count, max(groups // max(len(loans.machine.devices), 1), 1))
        ends = np.arange(by_group + 1) * groups // by_group
        fractions = np.linspace(0, 1, count // by_group + 1)
        ranges = itertools.product(itertools.pairwise(ends), itertools.pairwise(fractions))
        return [cls(np.array(groups), np.array(draws)) for groups, draws in ranges]


def pull_draws(
    mean: Mean, exposures_only: bool, piece: Piece | None = None
) -> tuple[Problem, Array]:
    """The mean's gradient, and the deviations of its part `loss` [R + 1, rows].

    The last row is zeros, for a source of error that only moves their total. The results of all
    pieces add up to the whole.
    """
    rows, draws, count, integrand = mean
    view, problem, rest = view_for(exposures_only), rows.problem, rows.rest
    layout = Layout.of(problem.loans)
    wanted = problem.losses_only() if exposures_only else problem
    together, width = layout.replicates, layout.draws // layout.replicates
    width = min(width, count) if isinstance(count, int) else width
    groups: Any = 0, REPLICATES // together
    span = Span(0, count, width)
    if piece is not None:
        ends = (jnp.ceil(piece.draws * count / width) * width).astype(int)
        groups, span = piece.groups, Span(ends[0], ends[1], width)

    def replicate(r: Array, total: Problem) -> tuple[Problem, Array | None]:
        """`total` plus one replicate's gradient, and its derivative in the table."""

        def add_batch(first: Array, carry: tuple[Problem, Array | None]) -> tuple:
            (by_loans, by_factors), by_table = carry
            place = Place(r, first + jnp.arange(width))
            batch = Batch.of(rows, draws, jnp.full(width, r), place.numbers)
            totals = Cotangents(by_loans, zeros_like(batch.economy), by_table)
            totals, by_cumulants, by_weights = integrand(batch, place, totals)
            totals = rows.pull_cumulants(batch.economy, by_cumulants, totals, view)
            if not exposures_only:
                pull_states = jax.vjp(batch.nodes.states, problem.factors)[1]
                by_factors = add(by_factors, pull_states((totals.economy, by_weights))[0])
            return Problem(totals.loans, by_factors), totals.table

        return span.fold(add_batch, (total, zeros_like(rest.values)))

    def group(i: Array, sums: tuple[Problem, Any]) -> tuple[Problem, Any]:
        if together == 1:
            # The total goes on, so that only the exposures' part is ever held twice.
            total, by_table = replicate(i, sums[0].with_loans(loss=jnp.zeros_like(loss)))
            own = jax.tree.map(lambda x: x[None], (total.loans.loss, by_table))
            total = total.with_loans(loss=sums[0].loans.loss + total.loans.loss)
        else:
            members = i * together + jnp.arange(together)
            each, by_table = jax.vmap(replicate, (0, None))(members, zeros_like(wanted))
            total = add(sums[0], jax.tree.map(lambda x: x.sum(0), each))
            own = each.loans.loss, by_table

        def put(x: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(x, part.astype(x.dtype), i * together, 0)

        return total, jax.tree.map(put, sums[1], own)

    loss = problem.loans.loss
    # Deviations only size an error bar, and in a long book they take most of the memory.
    dtype = jnp.float32 if len(loss) > GROUPED_FROM else float
    by_table = jax.tree.map(lambda x: jnp.zeros((REPLICATES, *x.shape)), rest.values)
    empty = zeros_like(wanted), (jnp.zeros((REPLICATES + 1, len(loss)), dtype), by_table)
    total, (by_loss, by_table) = problem.loans.machine.share_out(groups[0], groups[1], group, empty)
    total, real = scaled(total, 1 / REPLICATES), np.arange(REPLICATES + 1) < REPLICATES
    deviations = (by_loss - total.loans.loss[None]) * real[:, None] * deviation_scale(REPLICATES)
    by_loans, deviations = total.loans, deviations.astype(dtype)
    if by_table is not None:
        span, totals = rest.table_span(problem.loans), (by_loans, deviations)
        by_loans, deviations = pull_table(problem.loans, span, by_table, view, totals)
    return total._replace(loans=by_loans), deviations
