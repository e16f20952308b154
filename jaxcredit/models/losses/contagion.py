"""A parent with its dependants: the one way in which rows depend on each other given the factors.

Each dependant has the PD p from its own cause, and p + (1 - p) · chance if its parent defaults.
Given the parent's fate the rows are independent again. So with P the parent's PD, the group has

    E[exp(tL)] = (1 - P) · Π E[exp(tLᵢ) | it survives] + P · Π E[exp(tLᵢ) | it defaults],

at the cost of two terms for each row, however large the group is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.models.losses.base import ConditionalLoss
from jaxcredit.models.losses.saddlepoint import log_mixture

ALONE, DEPENDANT, PARENT = range(3)


class Groups(NamedTuple):
    """Each row's place in a group. Arrays of values are rows by draws, and have all rows.

    Attributes:
        role: `ALONE`, `DEPENDANT` or `PARENT`.
        head: The position of the group's parent; a row's own if it is alone.
        chance: The chance that a dependant falls with its parent, and 0 in other rows.
    """

    role: Array
    head: Array
    chance: Array

    @classmethod
    def of(cls, parent: Array, chance: Array) -> "Groups":
        """From each row's parent, which is negative where it has none."""
        own = jnp.arange(len(parent), dtype=jnp.int32)
        head = jnp.where(parent < 0, own, parent)
        leads = jnp.zeros(len(parent), bool).at[head].max(parent >= 0)
        role = jnp.where(leads, PARENT, jnp.where(parent < 0, ALONE, DEPENDANT))
        return cls(role.astype(jnp.int32), head, jnp.where(parent < 0, 0.0, chance))

    @property
    def is_parent(self) -> Array:
        """A column."""
        return (self.role == PARENT)[:, None]

    def infected(self, p: Array, fallen: Array | float) -> Array:
        """The PDs, given whether each row's parent has defaulted. A parent's own stays."""
        return p + fallen * self.chance[:, None] * (1 - p)

    def by_fate(self, given: ConditionalLoss) -> tuple[ConditionalLoss, ConditionalLoss]:
        """The rows' laws if their parent survives, and if it defaults. They serve a block too."""
        each = (jnp.where(self.is_parent, x, self.infected(given.p, x)) for x in (0.0, 1.0))
        return given.with_p(next(each)), given.with_p(next(each))

    def total(self, values: Array) -> Array:
        """Each group's sum in its parent's row, and 0 in all others."""
        sums = jax.ops.segment_sum(values, self.head, len(self.head))
        return jnp.where(self.is_parent, sums, 0.0)

    def moments(self, given: ConditionalLoss, loss: Array, number: Array) -> tuple[Array, Array]:
        """The mean and the variance of the book's loss."""
        (m0, v0), (m1, v1) = (law.cumulants(2) for law in self.by_fate(given))
        p, exposure = given.p[self.head], number * loss
        jump = self.total(exposure[:, None] * (m1 - m0))
        between = jnp.sum(p * (1 - p) * jump**2, axis=0)
        return exposure @ (m0 + p * (m1 - m0)), (exposure * loss) @ (v0 + p * (v1 - v0)) + between

    def log_transform(self, given: ConditionalLoss, t: Array, number: Array) -> Array:
        """log E[exp(Σ t Y)]."""
        spared, gain = self.log_terms(given, t, number)
        return jnp.sum(spared + log_mixture(given.p, gain), axis=0)

    def log_terms(self, given: ConditionalLoss, t: Array, number: Array) -> tuple[Array, Array]:
        """Each row's part of that if its parent survives; and what a parent's default adds."""
        spared, hit = (number[:, None] * law.log_transform(t) for law in self.by_fate(given))
        return spared, self.total(hit - spared)
