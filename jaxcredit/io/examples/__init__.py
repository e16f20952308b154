"""Synthetic books that ship with the package."""

import contextlib
from importlib import resources
from typing import Any

from jaxcredit.book.portfolio import Portfolio
from jaxcredit.io.portfolio import read_portfolio

# For each example, the arguments of `read_portfolio`. Those that are text name a file here.
_BONDS = {"transitions": "bonds_transitions", "curves": "bonds_curves"}
_BONDS["correlation"] = "bonds_sectors"
_LOANS = {"shorts": True, "contagion": True, "guarantees": True, "times": [0.5, 1]}
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "bank": {"correlation": "bank_sectors"},
    "bonds": {**_BONDS},
    "mixed": {**_BONDS, **_LOANS},
}
EXAMPLES = tuple(_ARGUMENTS)


def read_example(name: str) -> Portfolio:
    """A synthetic book.

    Args:
        name: "bank" has 10,000 loans with skewed exposures in 20 correlated sectors. "bonds" has
            400 bonds of 250 issuers in 8 sectors, which migrate between seven ratings and default.
            "mixed" has 480 rows in those sectors: bonds, loans, amortising loans and hedges, with
            groups of companies and guarantees.

    Returns:
        The book, with its sectors' correlation matrix.

    Example:
        >>> read_example("bank")
        Portfolio(10,000 rows, 20 factors)
    """
    if name not in EXAMPLES:
        raise ValueError(f"there is no example {name!r}: use one of {', '.join(EXAMPLES)}")
    folder = resources.files(__name__)
    with contextlib.ExitStack() as stack:

        def path(stem: str) -> Any:
            return stack.enter_context(resources.as_file(folder / f"{stem}.csv"))

        given = {key: path(x) if isinstance(x, str) else x for key, x in _ARGUMENTS[name].items()}
        return read_portfolio(path(name), **given)
