"""What the pullbacks of all classes of rows share."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array, lax

from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import Economy

# Running derivatives in the rows, and in one batch of states of the economy.
Derivatives = tuple[Loans, Economy]
# The rows and the economy, as differentiated code is to see them.
View = Callable[[Loans, Any], Derivatives]


class Cotangents(NamedTuple):
    """`Derivatives`, and that in the values of the small rows' table if there is one."""

    loans: Loans
    economy: Economy
    table: Array | None


def view_for(exposures_only: bool) -> View:
    """One that cuts off the derivatives which nobody wants, so that their work compiles away."""
    if exposures_only:
        return lambda loans, economy: (loans.exposures_only(), lax.stop_gradient(economy))
    return lambda loans, economy: (loans, economy)
