"""The largest books that are taken. Each check needs only a size, and so comes before any copy."""

MOST_ROWS = 5_000_000
MOST_FACTORS = 1000
MOST_LOADINGS = 100_000_000


def check_size(
    rows: int, factors: int = 1, *, dense: bool = False, source: str = "the book"
) -> None:
    """Raise if a book of this size is past a limit. `dense` books have every row's loadings."""
    if rows > MOST_ROWS:
        fault = f"more than {MOST_ROWS:,} rows: merge equal loans into rows with a count"
    elif factors > MOST_FACTORS:
        fault = (
            f"{factors:,} factors, and the limit is {MOST_FACTORS:,}: merge the smallest sectors"
        )
    elif dense and rows * factors > MOST_LOADINGS:
        fault = (
            f"{rows:,} rows of {factors} loadings, and the limit is {MOST_LOADINGS:,} in all: "
            "give rho and sector instead, or use fewer factors"
        )
    else:
        return
    raise ValueError(f"{source} has {fault}")
