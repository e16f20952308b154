"""Sets of columns that hold one number for each time or rating, such as pd_1, pd_2 and pd_3."""

import re
from collections.abc import Sequence

import numpy as np

from jaxcredit.book.rating_scale import find_rating
from jaxcredit.io.curves import PERIOD, PERIODS_PER_YEAR
from jaxcredit.io.exposure import dashes_as_zero
from jaxcredit.io.table import Table
from jaxcredit.io.units import BRACKETS, unit_in, without_unit

_CUMULATIVE = r"cum(?:ulative|ul)?\.? ?"
_PREFIXES = {
    "pd": rf"(?:{_CUMULATIVE})?pd|cpd|pd {_CUMULATIVE}",
    "profile": r"(?:exposure |ead )?profile",
    "discount": r"discount(?: ?factor)?|df",
    "ead": r"ead|exposure|balance",
}
# As in 2, 0.25, 2y, 6m and "year 2".
_TIME = r"(?:(y|yr|year) ?)?(?P<count>\d+(?:[.,]\d+)?)[ -]?(?P<period>" + PERIOD + ")?"
_BRACKETED_TIME = re.compile(rf"[(\[] ?(\d[\d.,]*[ -]?{PERIOD})\b", re.IGNORECASE)
_VALUE = re.compile(r"value[_ ]\s*(.+)", re.IGNORECASE)
# A header may round its time to three decimals, as pd_0.083 does for a month.
_SAME_TIME = 5e-4


def time_in(header: str, kind: str) -> float | None:
    """The time of a header such as "pd_2" or "PD (6m)", if it is one of this kind of series."""
    text = without_unit(_BRACKETED_TIME.sub(r" \1 (", header))
    text = " ".join(text.split())
    prefix = f"(?:{_PREFIXES[kind]})"
    found = re.fullmatch(f"{prefix}[ -]?{_TIME}", text) or re.fullmatch(f"{_TIME} {prefix}", text)
    if found is None:
        return None
    return float(found["count"].replace(",", ".")) / PERIODS_PER_YEAR[(found["period"] or "y")[0]]


def timed_columns(names: Sequence[str], kind: str) -> dict[str, float]:
    """The columns of this kind, each with its time."""
    return {name: time for name in names if (time := time_in(name, kind))}


def columns_at(
    table: Table, found: dict[str, float], kind: str, times: Sequence[float]
) -> list[str]:
    """One of the columns that were found for each of the times."""
    names = []
    for time in times:
        same = [name for name, own in found.items() if abs(own - time) <= _SAME_TIME]
        if len(same) > 1:
            raise table.error(
                f"both {same[0]!r} and {same[1]!r} give the {kind} at time {time:g}: rename one"
            )
        if not same or same[0] in names:
            known = ", ".join(f"{x:g}" for x in sorted(found.values()))
            single = f"; or if {min(found)!r} is the one-year PD, give "
            single += f"columns={{'pd': {min(found)!r}}}"
            raise table.error(
                f"no column '{kind}_{time:g}', though there is {min(found)!r}: add it, or choose "
                f"times among {known}, or set those columns aside with columns={{{kind!r}: ''}}"
                + single
                * (kind == "pd" and list(found.values()) == [1])
            )
        names.append(same[0])
    return names


def value_columns(names: Sequence[str], states: Sequence[str]) -> dict[str, list[str]]:
    """By state, the columns that are named value_<state>, perhaps with a unit."""
    found: dict[str, list[str]] = {}
    for name in names:
        if match := _VALUE.fullmatch(name):
            # The brackets of "A (high)" belong to the rating, and those of "A (%)" do not.
            spellings = match[1], re.sub(r"\s*[(\[][^(\[]*$", "", match[1]), without_unit(match[1])
            for spelling in spellings[: 1 if re.search(r"(?i)(high|low)\)$", name) else 3]:
                if state := find_rating(spelling.strip(), states):
                    found.setdefault(state, []).append(name)
                    break
    return found


def read_series(table: Table, names: Sequence[str], kind: str, unit: str | None) -> np.ndarray:
    """Rows by these columns, as fractions. No cell may be empty; in a profile a dash is 0."""
    if unit is None and (odd := [x for x in names if unit_in(x) != unit_in(names[0])]):
        raise table.error(
            f"{names[0]!r} and {odd[0]!r} are named as in different units: name them alike, or "
            f"give the unit of all with units={{{kind!r}: 'percent'}}"
        )
    found = np.empty((len(table), len(names)))
    for place, name in enumerate(names):
        # In "pd_1_pct" the 1 is a time, and no figure of 1% that would leave the unit in doubt.
        read = table.numbers if unit_in(name) and not BRACKETS.search(name) else table.fractions
        values = read(name, unit, True)
        values = dashes_as_zero(table, name, values) if kind == "profile" else values
        if (empty := np.isnan(values)).any():
            remedy = {"profile": ", which is 0 after maturity", "pd": ", also after maturity"}
            raise table.missing(name, int(empty.argmax()), remedy.get(kind, ""))
        found[:, place] = values
    return found


def refuse_cells(
    table: Table, names: Sequence[str], values: np.ndarray, wrong: np.ndarray, why: str
) -> None:
    """Raise on the first marked cell of these columns. For one column, vectors will do."""
    if wrong.any():
        row, place = np.argwhere(wrong.reshape(len(table), -1))[0]
        name, value = names[place], values.reshape(len(table), -1)[row, place]
        raise table.error(f"{name} is {value:g} in {table.locate(row, name)}{why}")
