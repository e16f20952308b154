"""A conditional loss as a table: what an obligor loses in each outcome, and how often."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.models.loans import Loans


class Amounts(NamedTuple):
    """The outcomes of one obligor of each row. In none of them, it loses nothing.

    Attributes:
        loss: Rows by outcomes, then by nodes or in one column. A gain is negative.
        chances: Rows by outcomes by nodes.
    """

    loss: Array
    chances: Array

    @classmethod
    def of(cls, given: Any, loss: Array) -> "Amounts":
        """The severities multiply `loss`, rows by columns. See `ConditionalLoss.quadrature`."""
        severities, chances = [], []
        columns = 1 if given.is_discrete else given.p.shape[1]
        for severity, chance in given.quadrature():
            chances.append(chance.reshape(-1, *given.p.shape))
            severities.append(jnp.broadcast_to(severity, (*chances[-1].shape[:2], columns)))
        severity, chance = (jnp.concatenate(x).swapaxes(0, 1) for x in (severities, chances))
        return cls(loss[:, None] * severity, chance)

    @classmethod
    def on_average(cls, loans: Loans) -> "Amounts":
        """Over all economies. Both arrays are then rows by outcomes."""
        return cls(*(x[:, :, 0] for x in cls.of(loans.marginal, loans.loss[:, None])))
