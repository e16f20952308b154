"""A book in the form that the solvers work on: sorted, padded to a shared size, and rescaled."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.models.base import Problem
from jaxcredit.numerics.blocks import take
from jaxcredit.runtime.stage import hot_stage, stage

# A loss is a multiple of a step if it misses by less than the first fraction of itself, which
# allows for rounding. A step below the second fraction of the largest loss counts as no lattice.
_LATTICE_RTOL, _FINEST_STEP = 1e-10, 1e-6
# In a book of more rows, those with similar losses (four classes to each doubling) are ordered by
# sector, so that a block of rows holds few sectors.
GROUPED_FROM = 2**15
# The rank of leading rows that are in no group: above any group's number, and below any loss's.
_PAST_GROUPS = 2**25


class SortedBook(NamedTuple):
    """The rows by falling loss, in units of the largest, then padding that loses nothing.

    Attributes:
        rows: The number of rows before the padding.
        currency: The largest loss, in currency.
        leading: The number of rows that were put first, whatever their loss.
        routes: A method's flags for the parts of its code that the book needs. The driver makes
            them `Static` where they are known.
    """

    problem: Problem
    rows: Array
    currency: Array
    leading: Any = None
    routes: Any = None

    @classmethod
    def in_file_order(cls, problem: Problem) -> "SortedBook":
        """The book rescaled but neither sorted nor padded, for work that takes any order."""
        loans = problem.loans
        currency = jnp.max(jnp.where(loans.at_risk, loans.loss, 0.0))
        currency = jnp.where(currency > 0, currency, 1.0)
        rescaled = problem.with_loans(loss=loans.loss / currency)
        return cls(rescaled, jnp.array(len(loans.loss)), currency)

    @property
    def smallest_loss(self) -> Array:
        """`Loans.smallest_loss`, in the book's units."""
        return self.problem.loans.smallest_loss

    @property
    def lattice_step(self) -> Array:
        """The largest step of which every loss is a multiple, or 0, by Euclid's algorithm."""
        loans, smallest = self.problem.loans, self.smallest_loss
        if (amounts := loans.marginal.lattice_amounts) is None:
            return jnp.zeros(())
        loss = jnp.where(loans.at_risk[:, None], loans.loss[:, None] * amounts, 0.0).ravel()
        smallest = jnp.min(jnp.where(loss > 0, loss, jnp.maximum(loss.max(), smallest)))

        def reduce(state: tuple[Array, Array]) -> tuple[Array, Array]:
            step = state[0]
            remainder = jnp.abs(loss - step * jnp.round(loss / step))
            least = jnp.min(jnp.where(remainder > _LATTICE_RTOL * loss, remainder, jnp.inf))
            found = least == jnp.inf
            # The step divides the smallest loss, which keeps rounding errors from growing.
            finer = smallest / jnp.ceil(smallest / least * (1 - 1e-7))
            return jnp.where(found, step, finer), found

        def searching(state: tuple[Array, Array]) -> Array:
            return ~state[1] & (state[0] > _FINEST_STEP * loss.max())

        step, found = lax.while_loop(searching, reduce, (smallest, jnp.array(False)))
        return jnp.where(found, step, 0.0)


@hot_stage
def sort_book(
    problem: Problem,
    *,
    length: int,
    counted: bool = False,
    first: Callable[[Problem], Array] | None = None,
) -> tuple[SortedBook, Array]:
    """The sorted book, padded to `length`, and the file position of each of the problem's rows.

    With `counted`, it has counts even if all are 1. Any groups come first, and then the rows
    that `first` marks.
    """
    if counted:
        problem = problem.with_loans(counts=problem.loans.number)
    loans, rows = problem.loans, len(problem.loans.loss)
    real, sector = ~loans.is_padding, loans.response.sector if rows > GROUPED_FROM else None
    leads = jnp.zeros(rows, bool) if first is None else first(problem) & real
    place: Any = _PAST_GROUPS
    if (groups := loans.groups) is not None:
        place = jnp.where(groups.is_member, groups.group, place)
        real, leads = real | groups.is_member, leads | groups.is_member
    order = _order(loans.loss / _currency(loans.loss), sector, real, jnp.where(leads, place, -1))
    return _in_order(problem, order, length=length)._replace(leading=leads.sum()), order


def _currency(loss: Array) -> Array:
    return jnp.where(loss.max() > 0, loss.max(), 1.0)


def _in_order(problem: Problem, order: Array, *, length: int) -> SortedBook:
    """The book with its rows in this order, padded to `length`."""
    loans, currency = problem.loans, _currency(problem.loans.loss)

    def pad(x: Array, value: int = 0) -> Array:
        widths = [(0, length - len(x))] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, widths, constant_values=value)

    ordered = take(loans._replace(loss=loans.loss / currency), order)
    real = ~loans.is_padding
    if loans.groups is not None:
        real |= loans.groups.is_member
    padded = jax.tree.map(pad, ordered)
    if ordered.counts is not None:
        padded = padded._replace(counts=pad(ordered.counts, 1))
    return SortedBook(problem._replace(loans=padded), real.sum(), currency, jnp.array(0))


in_order = stage(_in_order)


def _order(loss: Array, sector: Array | None, real: Array, lead: Array) -> Array:
    """The rows with a `lead` of 0 or more, by that; other `real` ones by falling loss; the rest.

    The key packs the loss's float32 bits and the row's position into one integer, which sorts three
    times as fast as a pair. With `sector`, that replaces all but two bits of the mantissa.
    """
    rank = 2**31 - 1 - lax.bitcast_convert_type(jnp.abs(loss).astype(jnp.float32), jnp.int32)
    if sector is not None:
        rank = rank >> 21 << 21 | sector
    rank = jnp.where(real, jnp.where(lead < 0, rank, lead).astype(jnp.int64), 2**31)
    keys = lax.sort(rank << 31 | jnp.arange(len(loss)), is_stable=False)
    return keys & (2**31 - 1)
