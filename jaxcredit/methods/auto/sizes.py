"""The bounds of `Auto`'s loops, which are traced unless a method was frozen."""

import dataclasses
from typing import Any, NamedTuple

import jax

from jaxcredit.methods.auto.cumulants import SmallRows
from jaxcredit.methods.auto.sector_table import SectorTable


class Sizes(NamedTuple):
    """Arrays, or Python numbers.

    Attributes:
        frequencies: Those at which the transform is found.
        fine: Each replicate's draws that take them all.
        coarse: Each replicate's draws that take the first band: no fewer.
        exact: The first rows, which enter by their own factors.
        rows: All rows before the padding.
        tabulated: Whether the others go by a table.
    """

    frequencies: Any
    fine: Any
    coarse: Any
    exact: Any
    rows: Any
    tabulated: Any

    @property
    def bounds(self) -> "Sizes":
        return self

    def rest(self, table: SectorTable | None) -> SmallRows:
        """The rows that go by cumulants."""
        return SmallRows(self.exact, self.rows, self.tabulated, table)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StaticSizes:
    """`Sizes` that stay Python numbers inside `jit`, so that every loop has a known length."""

    bounds: Sizes
