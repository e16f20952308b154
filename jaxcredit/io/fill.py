"""Values for what a loan tape lacks, and the record of where they were used."""

from typing import Any

import numpy as np

from jaxcredit.book.basel import irb_correlation
from jaxcredit.book.filled import Filled
from jaxcredit.io.numbers import given_number
from jaxcredit.io.table import Table

BASEL = "basel"
# What can be filled, and the value that messages show. 45% and 75% are Basel II's foundation
# values for a senior claim and for a commitment.
_EXAMPLES = {"pd": 0.01, "lgd": 0.45, "rho": 0.2, "ccf": 0.75, "undrawn": 0}
_EXAMPLES |= {"discount_rate": 0.05, "contagion": 0.5}

# One rate above this for a whole book is likelier to be a discount factor, or in percent.
_HIGHEST_RATE = 0.5


class Filler:
    """Fills missing numbers with the user's values. It never replaces one that the tape has."""

    def __init__(self, fill: Any) -> None:
        if fill is not None and not hasattr(fill, "items"):
            raise ValueError(f"fill is {fill!r}: give a mapping, as in {fill_example('lgd')}")
        given = {} if fill is None else dict(fill.items())
        self.values = {str(k).lower(): _checked(str(k).lower(), x) for k, x in given.items()}
        self.filled: dict[str, Filled] = {}

    def __contains__(self, part: str) -> bool:
        return part in self.values

    def complete(
        self, table: Table, part: str, name: str | None, values: np.ndarray | None, pd: Any = None
    ) -> np.ndarray:
        """The values with every NaN filled, or an error that names the first that cannot be.

        Args:
            table: The loans.
            part: What the values are.
            name: Their column. Both it and they are None if the tape has no such column.
            values: NaN where missing.
            pd: The PDs, from which the Basel `rho` follows.
        """
        values = np.full(len(table), np.nan) if values is None else values
        if not (empty := np.isnan(values)).any():
            return values
        if part not in self:
            remedy = f", or give {fill_example(part)}" if part in _EXAMPLES else ""
            raise table.missing(str(name), int(empty.argmax()), remedy)
        value, values = self.values[part], values.copy()
        values[empty] = _basel_rho(table, pd, empty) if value == BASEL else value
        self.filled[part] = Filled(value, int(empty.sum()))
        return values

    def doubt_unused(self, table: Table, columns: dict[str, str]) -> None:
        """Warn of a value that filled nothing: the user may have meant it to replace the tape's."""
        for part in (part for part in self.values if part not in self.filled):
            own = "recovery" if part == "lgd" and part not in columns else part
            remedy = f": to replace {columns.get(own)!r}, add columns={{{own!r}: ''}}"
            table.doubt(f"no row lacks its {part}, so none is filled" + remedy * (own in columns))


def fill_example(part: str) -> str:
    """The argument that would fill this part, for a message."""
    return f"fill={{{part!r}: {_EXAMPLES[part]}}}" + " or fill={'rho': 'basel'}" * (part == "rho")


def _checked(part: str, given: Any) -> float | str:
    if part not in _EXAMPLES:
        raise ValueError(f"{part!r} cannot be filled: fill one of {', '.join(_EXAMPLES)}")
    if part == "rho" and isinstance(given, str) and given.strip().lower() == BASEL:
        return BASEL
    value = given_number(given)
    if part == "undrawn" and value != 0:
        raise ValueError(f"an undrawn amount can only be filled with 0: give {fill_example(part)}")
    if part == "discount_rate" and not -_HIGHEST_RATE < value < _HIGHEST_RATE:
        raise ValueError(
            f"the discount rate is {given!r}: give a yearly rate as a fraction, and not a "
            f"discount factor, as in {fill_example(part)}"
        )
    if part != "discount_rate" and not 0 <= value <= 1:
        raise ValueError(
            f"the value to fill {part} with is {given!r}: give one fraction between 0 and 1, as in "
            + fill_example(part)
        )
    return value


def _basel_rho(table: Table, pd: np.ndarray, rows: np.ndarray) -> np.ndarray:
    if (odd := rows & ~((pd >= 0) & (pd <= 1))).any():
        raise table.error(
            f"pd is {pd[odd][0]:g} in {table.locate(int(odd.argmax()))}: the Basel rho needs a "
            "probability between 0 and 1"
        )
    return np.asarray(irb_correlation(pd[rows]))
