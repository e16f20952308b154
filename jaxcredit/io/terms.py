"""A contract's terms: its maturity, its repayment, and yearly rates such as its coupon."""

import re

import numpy as np

from jaxcredit.io.curves import PERIODS_PER_YEAR
from jaxcredit.io.names import Parts
from jaxcredit.io.numbers import is_number
from jaxcredit.io.series import refuse_cells
from jaxcredit.io.table import Table
from jaxcredit.io.text import folded
from jaxcredit.io.units import unit_in

# A longer maturity is a calendar year, a date's serial number, or a count of months or days.
_MOST_YEARS = 150
# Few contracts run longer, so maturities beyond this that are all whole quarters look like months.
_USUAL_YEARS = 30
# A yearly rate above this, with no unit, is as likely to be a small rate in percent.
_DOUBTFUL_RATE = 0.35
_PERIOD_IN_HEADER = re.compile(
    r"(?<![a-z])(y|yrs?|years?|months?|mths?|mos?|weeks?|d|days?|quarters?)(?![a-z])"
)
# This may stand for months, or be the Basel formula's name for the maturity in years.
_LONE_M = re.compile(r"[\W_]m\W*$", re.IGNORECASE)
_REPAYMENTS = {
    "bullet": r"bullet|interest ?only|io|at maturity|endf(ä|ae|a)llig|in fine",
    "level": r"level( principal)?|linear|straight ?line|equal principal|constant principal",
}
_COUPONS_A_YEAR = {
    "annual": 1, "annually": 1, "yearly": 1, "semiannual": 2, "semiannually": 2, "halfyearly": 2,
    "quarterly": 4, "monthly": 12,
}  # fmt: skip


def read_rate(table: Table, parts: Parts, part: str, units: dict[str, str]) -> np.ndarray:
    """A column of yearly rates as fractions, with NaN where it is empty."""
    name, unit = parts.columns[part], units.get(part)
    values = table.fractions(name, unit, blanks=True)
    if unit is None and not unit_in(name):
        remedy = f"give units={{{part!r}: 'percent'}}, or 'fraction'"
        why = f", as if in percent with no sign: correct it, or {remedy}"
        refuse_cells(table, [name], values, np.abs(values) >= 1, why)
        if (high := values > _DOUBTFUL_RATE).any() and "%" not in table.tidied(name).content:
            row = int(high.argmax())
            table.doubt(
                f"{name} is read as {values[row]:.0%} a year in {table.locate(row, name)}: {remedy}"
            )
    return values


def read_maturity(table: Table, name: str) -> np.ndarray:
    """The years from today. The header may say that the column is in months, weeks or days."""
    remedy = "give the years from today to maturity, or put 'months' or 'days' in the header"
    first = table.columns[name][0]
    if not is_number(first) and re.search(r"\d[-/. ]\w+[-/. ]\d", str(first)):
        raise table.error(f"{name} holds dates, and the file does not say what today is: {remedy}")
    stated = _PERIOD_IN_HEADER.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    per_year = (PERIODS_PER_YEAR | {"q": 4})[stated[0][0] if stated else "y"]
    written = table.numbers(name, named=False)
    years = written / per_year
    refuse_cells(table, [name], written, years > _MOST_YEARS, f": {remedy}")
    why = ": give the time that is left, above 0, or remove the row if it has matured"
    refuse_cells(table, [name], written, years <= 0, why)
    in_quarters = years.max() > _USUAL_YEARS and not (years % 3).any()
    if not stated and (in_quarters or np.median(years) > _USUAL_YEARS or _LONE_M.search(name)):
        table.doubt(
            f"{name} is read as years, up to {years.max():g}: put 'years' or 'months' in its header"
        )
    return years


def read_repayment(table: Table, name: str) -> list[str]:
    """For each row, "bullet" or "level"."""
    texts, kinds = table.keys(name), {}
    for text in dict.fromkeys(texts):
        words = re.sub(r"[\W_]+", " ", folded(text))
        if not (found := [x for x, form in _REPAYMENTS.items() if re.fullmatch(form, words)]):
            raise table.error(
                f"{name} is {repr(text) if text else 'empty'} in "
                f"{table.locate(texts.index(text), name)}: write 'bullet', or 'level' for equal "
                "instalments of principal; any other schedule needs columns profile_<time>"
            )
        kinds[text] = found[0]
    return [kinds[text] for text in texts]


def read_frequency(table: Table, name: str) -> np.ndarray:
    """The coupons a year, from numbers or from words such as "semi-annual"."""
    words = [re.sub(r"[\W_]+", "", folded(text)) for text in table.text(name)]
    if all(word in _COUPONS_A_YEAR for word in words):
        return np.array([_COUPONS_A_YEAR[word] for word in words])
    counts = table.numbers(name, named=False)
    if re.search("month", name, re.IGNORECASE):
        raise table.error(f"{name} is named as in months: give the number of coupons a year")
    why = ": give the number of coupons a year, from 1 to 12"
    refuse_cells(table, [name], counts, ~np.isin(counts, range(1, 13)), why)
    if np.isin(counts, (3, 6)).any() and not re.search("year|annum", name, re.IGNORECASE):
        table.doubt(
            f"{name} holds 3 or 6, and is read as coupons a year, not as the months between them: "
            "if that is right, name it 'coupons per year'"
        )
    return counts
