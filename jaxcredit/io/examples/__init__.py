"""Synthetic books that ship with the package."""

from importlib import resources

from jaxcredit.book.portfolio import Portfolio
from jaxcredit.io.portfolio import read_portfolio

EXAMPLES = ("bank",)


def read_example(name: str) -> Portfolio:
    """A synthetic book. "bank" has 10,000 loans with skewed exposures in 20 correlated sectors.

    Args:
        name: Which book. There is one, "bank".

    Returns:
        The book, with its sectors' correlation matrix.

    Example:
        >>> read_example("bank")
        Portfolio(10,000 rows, 20 factors)
    """
    if name not in EXAMPLES:
        raise ValueError(f"there is no example {name!r}: use one of {', '.join(EXAMPLES)}")
    folder = resources.files(__name__)
    with (
        resources.as_file(folder / f"{name}.csv") as loans,
        resources.as_file(folder / f"{name}_sectors.csv") as sectors,
    ):
        return read_portfolio(loans, correlation=sectors)
