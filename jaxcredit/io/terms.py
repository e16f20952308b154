"""A contract's terms: its maturity, its repayment, and how often it pays."""

import datetime
import re

import numpy as np

from jaxcredit.book.messages import argument
from jaxcredit.book.missing import is_gap
from jaxcredit.book.rules import MOST_YEARS
from jaxcredit.io.curves import PERIOD, PERIODS_PER_YEAR
from jaxcredit.io.dates import calendar_dates
from jaxcredit.io.numbers import given_number, is_number
from jaxcredit.io.tape import Tape
from jaxcredit.io.text import tidy, words_of

PERIOD_UNITS = "years", "quarters", "months", "weeks", "days"
# Few contracts run longer, so maturities beyond this that are all whole quarters look like months.
_USUAL_YEARS = 30
_PERIOD_IN_HEADER = re.compile(r"\b(y|yrs?|years?|months?|mths?|mos?|weeks?|d|days?|quarters?)\b")
# As in 6M and "365 days".
_DURATION = re.compile(rf"(-?\d+(?:[.,]\d+)?) ?{PERIOD}", re.IGNORECASE)
_DATE = re.compile(r"\d[-/. ]\w+[-/. ]\d|[a-z]{3}\.? \d|^(19|20|21)\d{6}$", re.IGNORECASE)
_REPAYMENTS = {
    "bullet": r"bullet|interest ?only|io|at maturity|endf(ae|a)llig|in fine",
    "level": r"level( principal)?|linear|straight ?line|equal principal|constant principal",
}
_COUPONS_A_YEAR = {
    "annual": 1, "annually": 1, "yearly": 1, "semiannual": 2, "semiannually": 2, "halfyearly": 2,
    "quarterly": 4, "monthly": 12,
}  # fmt: skip


def read_maturity(tape: Tape) -> np.ndarray:
    """The years from today: from numbers, from durations such as 6M, or from dates and `as_of`.

    In a mixed tape a row may have none, and then never matures.
    """
    table, name = tape.table, tape.columns["maturity"]
    if (blank := tape.blank(name)).all():
        return np.full(len(table), np.inf)
    first = table.columns[name][blank.argmin()]
    if tape.layout.as_of is not None or _DATE.search(first):
        years = _years_to_dates(tape, name, blank)
    elif is_number(first) or not first:
        years = _years_from_numbers(tape, name, blank)
    else:
        typed = table.key_column(name)
        texts = list(typed.distinct())
        years = np.array(list(map(_duration, texts)))[typed.positions(texts)]
    for row in np.flatnonzero(~(years > 0) & ~blank)[:1]:
        why = "give the time that is left, above 0, or remove the row if it has matured"
        raise table.cell_error(name, row, why)
    return np.where(blank, np.inf, years)


def _duration(text: str) -> float:
    found = _DURATION.fullmatch(text)
    return given_number(found[1]) / PERIODS_PER_YEAR[found[2][0].lower()] if found else np.nan


def _years_from_numbers(tape: Tape, name: str, blank: np.ndarray) -> np.ndarray:
    header = _PERIOD_IN_HEADER.search(words_of(name))
    unit = tape.units.get("maturity") or (header[0] if header else "")
    written = tape.table.numbers(name, blanks=blank, named=False)
    years = written / (PERIODS_PER_YEAR | {"q": 4})[unit[:1] or "y"]
    remedy = f"give {argument(units={'maturity': 'months'})}, or 'days' or 'years'"
    why = f": give the years from today, or dates and {argument(as_of='2026-01-01')}; or {remedy}"
    tape.refuse([name], written, years > MOST_YEARS, why)
    given = years[~blank]
    in_quarters = given.max() > _USUAL_YEARS and not (given % 3).any()
    # A lone M may stand for months, or be the Basel formula's name for the maturity in years.
    if not unit and (in_quarters or np.median(given) > _USUAL_YEARS or words_of(name)[-2:] == " m"):
        raise tape.table.error(f"{name} runs to {given.max():g}, and may be in months: {remedy}")
    return years


def _years_to_dates(tape: Tape, name: str, blank: np.ndarray) -> np.ndarray:
    """Counted 30E/360, so that a date some whole months away is a whole number of twelfths."""
    table, layout = tape.table, tape.layout
    if layout.as_of is None:
        raise table.error(
            f"{name} holds dates, and the file does not say what today is: give "
            f"{argument(as_of='2026-01-01')}, or set it aside with {argument(labels=[name])}"
        )
    (today,) = calendar_dates([tidy(layout.as_of)], layout.day_first)
    typed = table.key_column(name)
    if "" in typed.distinct() and not blank.any():
        raise table.cell_error(name, typed.index(""), "write a date")
    try:
        texts = sorted(x for x in typed.distinct() if not (blank.any() and is_gap(x)))
        dates = calendar_dates(texts, layout.day_first, today.year - 10)
    except ValueError as error:
        raise table.error(f"in {name}, {error}") from None

    def days(date: datetime.date) -> int:
        return 360 * date.year + 30 * date.month + min(date.day, 30)

    left = [max(days(date) - days(today), 1) if date > today else 0 for date in dates]
    return np.array(left)[typed.positions(texts)] / 360


def read_repayment(tape: Tape) -> list[str]:
    """For each row, "bullet" or "level"."""
    name = tape.columns["repayment"]
    texts, kinds = tape.table.key_column(name), {}
    for text in dict.fromkeys(texts):
        found = [x for x, form in _REPAYMENTS.items() if re.fullmatch(form, words_of(text))]
        found += ["bullet"] * (tape.parts.is_mixed and is_gap(text))
        if not found:
            remedy = (
                "write 'bullet', or 'level' for equal instalments of principal; any other "
                "schedule needs columns profile_<time>"
            )
            raise tape.table.cell_error(name, texts.index(text), remedy)
        kinds[text] = found[0]
    return [kinds[text] for text in texts]


def read_frequency(tape: Tape, is_bond: np.ndarray) -> np.ndarray:
    """The bonds' coupons a year, from numbers or from words such as "semi-annual"."""
    name = tape.columns["frequency"]
    typed = tape.table.columns[name].text
    texts = list(typed.distinct())
    by_word = [_COUPONS_A_YEAR.get(words_of(text).replace(" ", ""), 0) for text in texts]
    if (found := np.where(is_bond, np.array(by_word)[typed.positions(texts)], 1)).all():
        return found
    written = np.where(is_bond, tape.table.numbers(name, blanks=~is_bond, named=False), 1)
    unit = tape.units.get("frequency") or name.casefold()
    why = ": give the number of coupons a year, from 1 to 12"
    tape.refuse([name], written, ~np.isin(written, range(1, 13)), why)
    if not re.search("month|year|annum", unit):
        why = (
            ", which may be the coupons a year or the months between them: give "
            f"{argument(units={'frequency': 'yearly'})}, or 'months'"
        )
        tape.refuse([name], written, np.isin(written, (3, 6)), why)
    return 12 / written if "month" in unit else written
