"""The public reader of loan tapes."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from jaxcredit.book.portfolio import Portfolio
from jaxcredit.io.assembly import read_book
from jaxcredit.io.layout import Layout
from jaxcredit.io.reading import Reading


def read_portfolio(
    source: Any,
    *,
    correlation: Any = None,
    repair_correlation: bool = False,
    ratings: Any = None,
    columns: Mapping[str, str | None] | None = None,
    labels: Sequence[str] | None = None,
    factors: Sequence[str] | None = None,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    borrowers: Any = None,
    fill: Mapping[str, float | str] | None = None,
    fx: Mapping[str, float | str] | None = None,
    shorts: bool = False,
    transitions: Any = None,
    period: float | None = None,
    fold_notches: bool = False,
    curves: Any = None,
    times: Any = None,
    as_of: Any = None,
    day_first: bool | None = None,
    contagion: bool = False,
    guarantees: bool = False,
) -> Portfolio:
    """Read a book from a loan tape. `docs/files.md` describes its columns and their spellings.

    Each column is used, or is a harmless label, or is refused. One error lists all that is unclear,
    each with the argument that settles it. A tape with no `ead` may give `drawn`, `undrawn` and
    the credit conversion factor `ccf`:

        ead = (drawn + ccf · undrawn) · fx[currency]

    Args:
        source: The loans: a CSV, TSV, XLSX or Parquet file, or a pandas, polars or Arrow table.
            "book.xlsx#Loans" names a sheet.
        correlation: The correlation matrix of the sectors or factors, matched to them by name.
        repair_correlation: Whether to pass that matrix through `repair_correlation`.
        ratings: A table by rating of `pd`, PD curves, `lgd`, `rho` and the like, for the rows that
            have none of their own; or a mapping from ratings to PDs.
        columns: Your column for each part that is not recognised, as in {"ead": "Balance"}.
        labels: Columns that are only labels, whatever they are called or hold.
        factors: The columns that hold loadings, if they are not named `loading_<factor>`.
        units: "percent", "permille", "bp" or "fraction" by part or column, where the file does
            not say; or for "maturity", a period such as "months".
        decimal: "." or ",", where the file does not settle it.
        encoding: The code page of text that is not Unicode, such as "cp1252".
        borrowers: A table with one row for each borrower. Each loan gets its borrower's columns,
            such as the PD, rating and sector.
        fill: A fraction for the rows that lack their "pd", "lgd", "lgd_std", "rho", "ccf",
            "discount_rate", "contagion" or "cover", or 0 for "undrawn". For "rho", "basel" gives
            the corporate `irb_correlation` of each one-year PD.
        fx: What one unit of each currency is worth in the currency of the results.
        shorts: Whether an exposure may be negative, which makes its row a short position.
        transitions: A transition matrix, as a table or a `Transitions`. Each row then migrates
            from its `rating`, and is worth its `value_<rating>` for each unit of exposure. A row
            without a rating needs a PD of its own.
        period: The years that the table of transitions covers, as in `read_transitions`.
        fold_notches: Whether a rating such as A- takes the row of A, where it has none of its own.
        curves: A table of zero rates by rating. The values then come from `bond_values`, with
            each row's `coupon`, `maturity` and any `frequency`.
        times: The ends of several periods, in years. The PD curves come from the cumulative
            `pd_<time>`, a `hazard` rate, a one-year `pd`, or `rating` with `transitions`. The
            exposure follows `profile_<time>`, or `maturity` and any `repayment`. Losses are
            discounted by the factors `discount_<time>`, or at a yearly `discount_rate`.
        as_of: Today's date, if the maturities are dates.
        day_first: Whether 01/02/2030 is in February, where no date settles it.
        contagion: Whether to read each row's `parent`, and `contagion`, the chance that the
            parent's default brings the row down too.
        guarantees: Whether to read each row's `guarantor`, and `cover`, the part of the loss that
            it pays if it survives. Either link may name a row of another tape: see `combine`.

    Returns:
        The book. Its `filled` says what `fill` supplied.

    Example:
        >>> tape = {"Exposure": [1e6, 400], "CCY": ["JPY", "USD"], "PD": ["0.2%", "1.5%"]}
        >>> book = read_portfolio(tape, fill={"rho": 0.2, "lgd": 0.45}, fx={"JPY": 0.007, "USD": 1})
        >>> book.ead.tolist(), book.filled["lgd"]
        ([7000.0, 400.0], Filled(value=0.45, rows=2))
    """
    given = locals()
    layout = Layout(
        **{x.name: given[x.name] for x in dataclasses.fields(Layout) if x.name in given}
    )
    book = read_book(source, layout, reading := Reading(encoding, decimal))
    reading.finish()
    return book
