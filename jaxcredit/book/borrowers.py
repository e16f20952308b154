"""Loans to one borrower default together: they are merged for the solvers, and split again."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.runtime.tracing import concrete

# The numbers in which a borrower's loans must agree.
SHARED_BY_BORROWER = "pd", "rho", "loadings", "pd_curve", "contagion"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Borrowers:
    """Each loan's borrower, counted from 0, and each borrower's first loan."""

    index: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, names: Sequence[str] | None) -> "Borrowers | None":
        """None if no two loans share a name. An empty name is shared with nobody."""
        firsts: dict[str | int, int] = {}
        heads = [firsts.setdefault(name or row, row) for row, name in enumerate(names or ())]
        if len(firsts) == len(heads):
            return None
        first, index = np.unique(heads, return_inverse=True)
        return cls(index, first)

    def differ(self, values: Any) -> Any:
        """For each loan, whether it disagrees with its borrower's first."""
        own = values[self.first[self.index]]
        return (abs(values - own) > 1e-12 * abs(own)).reshape(len(values), -1).any(axis=1)

    def check(self, name: str, values: Any, locate: Callable[[int], str]) -> None:
        """Raise if known values are not the same for all of a borrower's loans."""
        known = None if values is None else concrete(values)
        if known is not None and (odd := self.differ(known)).any():
            row = int(odd.argmax())
            raise ValueError(
                f"{name} differs between {locate(self.first[self.index[row]])} and {locate(row)}, "
                f"which have one obligor and so default together: give them the same {name}"
            )

    def total(self, values: Array) -> Array:
        """Sums over each borrower's loans."""
        return jax.ops.segment_sum(values, self.index, len(self.first))

    def shares(self, weights: Array) -> Array:
        """Each loan's part of its borrower's weight; equal parts where that is 0."""
        weights = jnp.where(self.total(weights)[self.index] > 0, weights, 1.0)
        return weights / self.total(weights)[self.index]
