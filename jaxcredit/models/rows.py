"""The conditional loss of rows that are short, or that have several outcomes."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.models.losses.base import ConditionalLoss
from jaxcredit.models.losses.ordered import OrderedOutcomes, Range, chances_of
from jaxcredit.models.losses.ordered_random_lgd import OrderedRandomLGD
from jaxcredit.models.losses.random_lgd import RandomSeverity
from jaxcredit.models.outcomes import Outcomes
from jaxcredit.numerics.blocks import moved

# A loss below this part of a row's largest is a difference of equal values, and is made 0.
_ROUNDING = 1e-13


def ordered_loss(
    outcomes: Outcomes, lgd: RandomSeverity | None, average: Array | None, **kind: Any
) -> tuple[Array, ConditionalLoss]:
    """Each row's largest loss or gain for a unit of `ead`, and the law of the fraction of it.

    Args:
        outcomes: With a fixed LGD already put in.
        lgd: The law of a random LGD.
        average: Its mean in each default outcome.
        kind: `signed` and `name`.
    """
    tails, downs = outcomes.of_rows(outcomes.tails), outcomes.downs
    fixed = jnp.zeros_like(outcomes.exposed) if outcomes.fixed is None else outcomes.fixed
    full = (
        fixed
        if lgd is None
        else outcomes._replace(fixed=fixed).with_lgd(jnp.ones(len(tails))).fixed
    )
    size = lax.stop_gradient(jnp.maximum(jnp.abs(fixed), jnp.abs(full)).max(axis=1, keepdims=True))
    size = jnp.where(size > 0, size, 1.0)
    fixed, full = (
        moved(x, jnp.where(jnp.abs(x) < _ROUNDING, 0, x)) for x in (fixed / size, full / size)
    )

    ends = jnp.minimum(fixed, full), jnp.maximum(fixed, full)
    extent = Range.of(
        *ends, chances_of(tails, downs) > 0, has_least=lgd is None and not kind["signed"]
    )
    law = OrderedOutcomes(tails, tails, fixed, downs, extent, **kind).with_tails(tails[:, :, None])
    if lgd is None:
        return size[:, 0], law
    return size[:, 0], OrderedRandomLGD(law.p, law, outcomes.exposed / size, lgd, average)


def with_signs(long: ConditionalLoss, sign: Array) -> ConditionalLoss:
    """The law of sign · Y, for a kind that defaults or not."""
    kind: dict[str, Any] = {"signed": True, "name": "short rows"}
    if isinstance(long, RandomSeverity):
        outcomes = Outcomes(long.p, None, None, None, sign[:, None])
        return ordered_loss(outcomes, long, long.average, **kind)[1]
    return ordered_loss(Outcomes(long.p, None, None, sign[:, None], None), None, None, **kind)[1]
