"""A table of names, dates and ratings, as the spells that each name spent in each state."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.book.rating_scale import agency_order, default_names, is_withdrawn, rating_key
from jaxcredit.calibration.dates import LAST_YEAR, as_years, date_text, find_day_first, is_calendar
from jaxcredit.calibration.inputs import Labels, is_number, named_columns
from jaxcredit.runtime.caller import warn_caller

WITHDRAWN = -1
_HEADERS = {
    "id": r"id|name|(obligor|issuer|borrower|customer|client|company|firm|entity)(id|name|no)?",
    "date": r"(rating|asof|report|reporting|snapshot)?date|time|year|asof",
    "rating": r"rating|grade|state|ratinggrade",
}
# Snapshots are assumed if some rows repeat a rating, and this part of the names' next rows are at
# the history's very next date.
_REGULAR = 0.9
# Ratings are reviewed yearly. In a history that lists reviews, a name that is silent for longer
# than this many years has probably left.
_SILENT_YEARS = 2


class Spells(NamedTuple):
    """One entry for each row that counts, sorted by name and time.

    Attributes:
        states: The ratings from best to worst, and default.
        state: The spell's position in `states`, or `WITHDRAWN`.
        begins: Its time in years.
        ends: When the name's next spell begins or the name leaves; else infinite.
        following: The state of that spell; `WITHDRAWN` if there is none.
        life: Numbers the names. One that is rated again after a default gets a new number.
        start: When the observation begins.
        end: When it ends.
        snapshots: Whether ratings were seen at fixed dates only.
        notes: What was done to the rows.
    """

    states: tuple[str, ...]
    state: np.ndarray
    begins: np.ndarray
    ends: np.ndarray
    following: np.ndarray
    life: np.ndarray
    start: float
    end: float
    snapshots: bool
    notes: list[str]


def read_spells(
    history: Any,
    columns: Mapping[str, str] | None,
    states: Sequence[Any] | None,
    window: tuple[Any, Any],
    snapshots: bool | None,
    day_first: bool | None,
) -> Spells:
    """The spells of a history. The arguments are those of `fit_transitions`."""
    table = _find_columns(history, columns)
    rows = len(table["id"])
    name = _labels("id", table["id"], rows).codes
    names, state = _code_ratings(table["rating"], rows, states)
    time, day, start, end = _times(table["date"], rows, window, day_first)
    default, notes = len(names) - 1, []

    # Of one name's rows on one day, a default counts, or else the last.
    order = np.lexsort((np.arange(rows), state == default, day, name))
    name, state, time, day = (x[order] for x in (name, state, time, day))
    repeated = np.append((name[1:] == name[:-1]) & (day[1:] == day[:-1]), False)
    if differing := np.sum(repeated & (state != np.roll(state, -1))):
        notes.append(
            f"{differing:,} rows have another rating of the same name on the same date: a default "
            "counts, or else the last row"
        )
        warn_caller(notes[-1])
    name, state, time = (x[~repeated] for x in (name, state, time))

    has_next = np.append(name[1:] == name[:-1], False)
    dates, place = np.unique(time, return_inverse=True)
    confirmed = (state == np.roll(state, -1))[has_next]
    lists_reviews = confirmed.size > 0 and confirmed.mean() > 0.5
    if snapshots is None:
        is_next_date = (np.roll(place, -1) == place + 1)[has_next]
        snapshots = bool(confirmed.any() and is_next_date.mean() >= _REGULAR)
    is_open = ~has_next & (state != default) & (state != WITHDRAWN)
    ends = np.where(has_next, np.roll(time, -1), np.inf)
    if snapshots:
        # A name is withdrawn at the first date after its last row.
        next_date = np.append(dates, np.inf)[place + 1]
        ends = np.where(is_open, next_date, ends)
        if end > dates[-1]:
            raise ValueError("end is after the last snapshot, when nothing was seen: leave it out")
        notes.append(
            f"the rows are snapshots, so the {np.sum(is_open & (time < dates[-1])):,} names whose "
            "rows stop early are taken as withdrawn"
        )
    else:
        notes.append("each rating holds until the name's next row, or else to the end")
    following = np.where(has_next, np.roll(state, -1), WITHDRAWN)

    cured = has_next & (state == default) & (following != default)
    life = np.cumsum(np.roll(~has_next | cured, 1))
    if again := np.sum(cured & (following != WITHDRAWN)):
        notes.append(f"{again:,} names are rated again after a default, and count as new names")
    if lists_reviews and not snapshots:
        _warn_of_silence(int(np.sum(is_open & (time < end - _SILENT_YEARS))))
    return Spells(names, state, time, ends, following, life, start, end, snapshots, notes)


def _warn_of_silence(names: int) -> None:
    if names:
        warn_caller(
            f"most rows confirm a rating, but {names:,} names have none in the last "
            f"{_SILENT_YEARS} years, and are taken to keep theirs to the end: if they left, add a "
            "row NR for each, or the PDs are too low"
        )


def _find_columns(history: Any, given: Mapping[str, str] | None) -> dict[str, Any]:
    table = named_columns(history)
    if table is None:
        raise ValueError(
            f"history is a {type(history).__name__}: give a data frame or a mapping with the "
            "columns id, date and rating; read_table reads one from a file"
        )
    if not isinstance(given, Mapping | None) or set(given or ()) - set(_HEADERS):
        raise ValueError(f"columns is {given!r}: give a mapping from 'id', 'date' or 'rating'")
    found = {}
    for part, pattern in _HEADERS.items():
        if given and part in given:
            near = [x for x in table if x == str(given[part])]
        else:
            keys = {x: re.sub(r"[\W_]", "", x.casefold()) for x in table}
            near = [x for x in table if re.fullmatch(pattern, keys[x])]
            # Beside a borrower's column, "id" may number the rows or the loans.
            if part != "id":
                near = [x for x in near if keys[x] == part] or near
        if len(near) != 1:
            raise ValueError(
                f"the history has {len(near) or 'no'} columns for the {part}: name one of "
                f"{', '.join(map(repr, near or table))}, as with columns={{{part!r}: ...}}"
            )
        found[part] = table[near[0]]
    if np.ndim(found["id"]) != 1 or not len(found["id"]):
        raise ValueError("the history has no rows: give one for each name and date")
    return found


def _labels(name: str, column: Any, rows: int) -> Labels:
    """`Labels.of`, which reads each distinct value once if NumPy can tell them apart."""
    if getattr(getattr(column, "dtype", None), "kind", "O") in "iuU" and np.shape(column) == (
        rows,
    ):
        distinct, codes = np.unique(np.asarray(column), return_inverse=True)
        # An error must name the row, and so is left to the slower way.
        with contextlib.suppress(ValueError):
            labels = Labels.of(name, distinct, len(distinct))
            return Labels(labels.levels, labels.codes[codes])
    return Labels.of(name, column, rows)


def _code_ratings(
    column: Any, rows: int, states: Sequence[Any] | None
) -> tuple[tuple[str, ...], np.ndarray]:
    """The states, and each row's position among them."""
    labels = _labels("rating", column, rows)
    spellings = {rating_key(x): x for x in reversed(labels.levels) if not is_withdrawn(x)}
    rated = list(spellings.values())[::-1]
    if states is None:
        defaults = default_names(rated)
        others = [x for x in rated if x not in defaults]
        ordered = agency_order(others)
        if ordered is None and all(map(is_number, others)):
            ordered = sorted(others, key=float)
        if not defaults or not ordered:
            raise ValueError(
                f"the order of the ratings {', '.join(rated[:25])} or the name of default is "
                "unknown: list them from best to default with states=, and write NR for withdrawn"
            )
        names = (*ordered, min(defaults, key=len))
    else:
        names = tuple(map(date_text, states)) if np.ndim(states) == 1 else ()
        defaults = []
        if len(set(map(rating_key, names))) < max(len(names), 2) or any(map(is_withdrawn, names)):
            raise ValueError(
                f"states is {states!r}: list each rating once, from best to default, without NR"
            )
    places = {rating_key(x): i for i, x in enumerate(names)}
    places |= {rating_key(x): len(names) - 1 for x in defaults}
    if unknown := [x for x in rated if rating_key(x) not in places]:
        raise ValueError(
            f"the rating {unknown[0]!r} is not in states: add it there, or write NR if it is "
            "withdrawn"
        )
    codes = np.array([places.get(rating_key(x), WITHDRAWN) for x in labels.levels])
    return names, codes[labels.codes]


def _times(
    column: Any, rows: int, window: tuple[Any, Any], day_first: bool | None
) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Each row's time in years and its key for sorting, and the ends of the observation."""
    bounds = [date_text(x) for x in window if x is not None]
    kind = column.dtype.kind if isinstance(column, np.ndarray) and column.shape == (rows,) else ""
    if kind == "f" and (np.abs(column) <= LAST_YEAR).all():
        # Times in years may all differ, and need no reading one by one.
        _require_alike([date_text(column[0]), *bounds])
        years, keys, day_first = column, column, True
    else:
        labels = _labels(
            "date", column.astype("M8[D]").astype(str) if kind == "M" else column, rows
        )
        _require_alike([*labels.levels, *bounds])
        day_first = find_day_first([*labels.levels, *bounds], day_first)
        years, keys = np.array([as_years(x, day_first) for x in labels.levels])[labels.codes].T
    start, end = (
        float(own if x is None else as_years(date_text(x), day_first)[0])
        for x, own in zip(window, (years.min(), years.max()), strict=True)
    )
    if not start < end:
        raise ValueError("the history covers no time: give two dates or more, and start before end")
    return years, keys, start, end


def _require_alike(texts: list[str]) -> None:
    if len(kinds := {is_calendar(text): text for text in texts}) > 1:
        raise ValueError(
            f"{kinds[True]!r} is no number of years, and {kinds[False]} is one: write all dates "
            "alike, with start and end"
        )
