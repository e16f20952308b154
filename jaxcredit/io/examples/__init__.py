"""Synthetic books that ship with the package."""

import contextlib
from importlib import resources
from typing import Any

from jaxcredit.book.portfolio import Portfolio
from jaxcredit.io.portfolio import read_portfolio

# For each example, the arguments of `read_portfolio` that take a file, and its name's ending.
_FILES = {
    "bank": {"correlation": "sectors"},
    "bonds": {"correlation": "sectors", "transitions": "transitions", "curves": "curves"},
}
EXAMPLES = tuple(_FILES)


def read_example(name: str) -> Portfolio:
    """A synthetic book.

    Args:
        name: "bank" has 10,000 loans with skewed exposures in 20 correlated sectors. "bonds" has
            400 bonds of 250 issuers in 8 sectors, which migrate between seven ratings and default.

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

        tables = {argument: path(f"{name}_{ending}") for argument, ending in _FILES[name].items()}
        return read_portfolio(path(name), **tables)
