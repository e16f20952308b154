"""The dates of a history, as years on one axis."""

import datetime
import re
from typing import Any

from jaxcredit.calibration.inputs import is_number

_CLOCK = r"(?:[ T]\d\d?:\d\d.*)?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.](\d\d?)[-/.](\d\d?){_CLOCK}")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}){_CLOCK}")
_WITH_MONTH_NAME = "%d-%b-%Y", "%d %b %Y", "%d%b%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"
# A larger number is no year: it may be a spreadsheet's count of days, or a month such as 200112.
LAST_YEAR = 3000


def date_text(value: Any) -> str:
    """A date or a time of any library as text, in which 2008.0 is 2008."""
    is_whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if is_whole else value).strip()


def is_calendar(text: str) -> bool:
    """Whether it is meant as a date, and not as a number of years."""
    return not is_number(text) or _COMPACT.fullmatch(text) is not None


def find_day_first(texts: list[str], given: bool | None) -> bool:
    """Whether 01/02/2003 is in February. A number above 12 in any of the dates settles it."""
    pairs = {(int(x[1]), int(x[2])): text for text in texts if (x := _YEAR_LAST.fullmatch(text))}
    if given is not None:
        return given
    if any(max(pair) > 12 for pair in pairs):
        return any(first > 12 for first, _ in pairs)
    if unclear := [text for (first, second), text in pairs.items() if first != second]:
        raise ValueError(
            f"the date {unclear[0]!r} could have its day or its month first: give day_first=True "
            "or day_first=False"
        )
    return True


def as_years(text: str, day_first: bool) -> tuple[float, float]:
    """A time in years, and a key that sorts the times which that count does not tell apart.

    Dates are counted 30E/360, in which the last day of any month is its 30th. So month ends and
    anniversaries are whole months apart, and a cohort's dates meet those of the data.
    """
    if not is_calendar(text):
        if not abs(years := float(text)) <= LAST_YEAR:
            raise ValueError(f"the date {text} is no number of years: write it as 2001-12-31")
        return years, years
    date = _parse(text, day_first)
    day = 30 if (date + datetime.timedelta(1)).day == 1 else date.day
    return date.year + (30 * (date.month - 1) + day) / 360, date.toordinal()


def _parse(text: str, day_first: bool) -> datetime.date:
    parts = None
    if found := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        parts = found.group(1, 2, 3)
    elif found := _YEAR_LAST.fullmatch(text):
        parts = found.group(3, 2, 1) if day_first else found.group(3, 1, 2)
    for form in ["%Y %m %d"] if parts else _WITH_MONTH_NAME:
        try:
            date = datetime.datetime.strptime(" ".join(parts) if parts else text, form).date()
        except ValueError:
            continue
        if date.year <= LAST_YEAR:
            return date
    raise ValueError(
        f"{text!r} is no date, or is not written like the others: write it as 2001-12-31"
    )
