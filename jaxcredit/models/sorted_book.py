"""A book in the form that the solvers work on: sorted, padded to a shared size, and rescaled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.models.base import Problem
from jaxcredit.numerics.blocks import take
from jaxcredit.runtime.stage import hot_stage

_LATTICE_SLACK = 1e-10
# In a book of more rows, those within a fourth of an octave in loss are kept together by sector.
GROUPED_FROM = 2**15


class SortedBook(NamedTuple):
    """The rows by falling loss, in units of the largest, then padding that loses nothing.

    Attributes:
        rows: The number of real rows.
        currency: The largest loss, in currency.
    """

    problem: Problem
    rows: Array
    currency: Array

    @classmethod
    def in_file_order(cls, problem: Problem) -> "SortedBook":
        """Only rescaled, for the parts that do not depend on the order."""
        loans = problem.loans
        currency = jnp.max(jnp.where(loans.at_risk, loans.loss, 0.0))
        currency = jnp.where(currency > 0, currency, 1.0)
        loans = loans._replace(loss=loans.loss / currency)
        return cls(problem._replace(loans=loans), jnp.array(len(loans.loss)), currency)

    @property
    def smallest_loss(self) -> Array:
        """As `Loans` gives it."""
        return self.problem.loans.smallest_loss

    @property
    def lattice_step(self) -> Array:
        """The largest step of which every loss is a multiple, or 0, by Euclid's algorithm."""
        loans, smallest = self.problem.loans, self.smallest_loss
        if loans.marginal.step is None:
            return jnp.zeros(())
        loss = jnp.where(loans.at_risk, (loans.loss[:, None] * loans.marginal.step)[:, 0], 0.0)
        smallest = jnp.min(jnp.where(loss > 0, loss, smallest))

        def reduce(state: tuple[Array, Array]) -> tuple[Array, Array]:
            step = state[0]
            remainder = jnp.abs(loss - step * jnp.round(loss / step))
            least = jnp.min(jnp.where(remainder > _LATTICE_SLACK * loss, remainder, jnp.inf))
            found = least == jnp.inf
            # The step divides the smallest loss, which keeps rounding errors from growing.
            finer = smallest / jnp.ceil(smallest / least * (1 - 1e-7))
            return jnp.where(found, step, finer), found

        def searching(state: tuple[Array, Array]) -> Array:
            return ~state[1] & (state[0] > 1e-6 * loss.max())

        step, found = lax.while_loop(searching, reduce, (smallest, jnp.array(False)))
        return jnp.where(found, step, 0.0)


@hot_stage
def sort_book(problem: Problem, *, length: int, counted: bool = False) -> tuple[SortedBook, Array]:
    """The sorted book, padded to `length`, and the file position of each of its real rows.

    With `counted`, it has counts even if all are 1.
    """
    loans = problem.loans._replace(counts=problem.loans.number) if counted else problem.loans
    rows = len(loans.loss)
    largest = loans.loss.max()
    currency = jnp.where(largest > 0, largest, 1.0)
    order = _order(loans.loss / currency, loans.response.sector if rows > GROUPED_FROM else None)
    padding = length - rows

    def pad(x: Array, value: int = 0) -> Array:
        return jnp.pad(x, [(0, padding)] + [(0, 0)] * (x.ndim - 1), constant_values=value)

    ordered = take(loans._replace(loss=loans.loss / currency), order)
    padded = jax.tree.map(pad, ordered)
    if ordered.counts is not None:
        padded = padded._replace(counts=pad(ordered.counts, 1))
    return SortedBook(problem._replace(loans=padded), jnp.array(rows), currency), order


def _order(loss: Array, sector: Array | None) -> Array:
    """By falling loss, to seven digits. One integer key sorts three times as fast as a pair."""
    rank = 2**31 - 1 - lax.bitcast_convert_type(jnp.abs(loss).astype(jnp.float32), jnp.int32)
    if sector is not None:
        rank = rank >> 21 << 21 | sector
    keys = lax.sort(rank.astype(jnp.int64) << 32 | jnp.arange(len(loss)), is_stable=False)
    return keys & (2**32 - 1)
