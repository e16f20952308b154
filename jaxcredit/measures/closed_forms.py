"""The queries that need no method, because the threshold lies outside the loss's range."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.method import Kind, Point, Query, Spread, ratio
from jaxcredit.models.base import Loans

# A sum of losses is known no better than this, whatever order it is taken in.
_ROUNDING = 1e-12


class ClosedForm(NamedTuple):
    """For each query: whether the answer is known, whether it exists, and its value."""

    applies: Array
    undefined: Array
    value: Array


def closed_form(loans: Loans, queries: Query | Spread) -> ClosedForm:
    """The known answers, differentiable in the book and in the level or loss."""
    if isinstance(queries, Spread):
        certain = jnp.all(~loans.at_risk | (loans.pd == 1))[None]
        return ClosedForm(certain, jnp.zeros(1, bool), jnp.zeros(1))
    x, largest = queries.argument, loans.largest_loss
    is_stop_loss = queries.asks(Kind.STOP_LOSS)
    below = ~queries.at_level & jnp.where(queries.inclusive | is_stop_loss, x <= 0, x < 0)
    beyond = jnp.where(
        queries.inclusive, x > largest * (1 + _ROUNDING), x >= largest * (1 - _ROUNDING)
    )
    beyond &= ~queries.at_level
    # No loss at all is likelier than the level, by the union bound.
    any_loss = jnp.sum(jnp.where(loans.at_risk, loans.number * loans.pd, 0.0))
    is_zero = queries.at_level & (any_loss <= (1 - x) * (1 + _ROUNDING))
    at_nothing = queries.allocate & ~queries.splits_mean & (x == 0)

    zero = jnp.zeros_like(x)
    threshold = jnp.where(is_stop_loss, x, 0.0)
    stop_loss = jnp.where(beyond, 0.0, loans.expected_losses.sum() - threshold)
    point = Point(threshold, jnp.where(beyond, 0.0, zero + 1), stop_loss, zero)
    undefined = (
        beyond & queries.splits_mean | (beyond | (x < 0)) & queries.allocate & ~queries.splits_mean
    )
    return ClosedForm(below | beyond | is_zero | at_nothing, undefined, queries.value(point))


def closed_contributions(loans: Loans, queries: Query | Spread, value: Array) -> Array:
    """Where a closed form is a mean, it splits as the expected loss does. Otherwise it is 0."""
    total = value if isinstance(queries, Spread) else jnp.where(queries.splits_mean, value, 0.0)
    return total[:, None] * ratio(loans.expected_losses, loans.expected_losses.sum())[None]
