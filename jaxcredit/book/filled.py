"""The record of the values that were supplied for what a loan tape lacked."""

from collections.abc import Mapping
from typing import NamedTuple


class Filled(NamedTuple):
    """A value that `read_portfolio(fill=...)` supplied, and to how many rows."""

    value: float | str
    rows: int


def describe_filled(filled: Mapping[str, Filled]) -> str:
    """What was filled, in words; "" if nothing was."""
    each = ", ".join(
        f"{part}={value if isinstance(value, str) else f'{value:.10g}'} in {rows:,} "
        + ("row" if rows == 1 else "rows")
        for part, (value, rows) in filled.items()
    )
    return each and f"filled {each}"
