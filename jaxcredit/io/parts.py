"""Which column of a loan tape plays which part."""

import dataclasses
import re
from collections.abc import Collection

import numpy as np

from jaxcredit.book.messages import NAME, argument, quoted
from jaxcredit.book.missing import is_gap
from jaxcredit.book.rating_scale import find_rating, is_withdrawn
from jaxcredit.io.column import matching
from jaxcredit.io.layout import Layout
from jaxcredit.io.names import FACILITY_PARTS, PARTS, borrower_columns, usual_names
from jaxcredit.io.series import columns_at, timed_columns, value_columns
from jaxcredit.io.table import Table
from jaxcredit.io.text import words_of
from jaxcredit.io.wording import borrower_header, names_currency

# Each series of columns by time, such as pd_1 and pd_2, stands in for these single columns.
_RIVALS = {
    "pd": {"pd", "hazard"},
    "profile": {"repayment"},
    "discount": {"discount_rate"},
}
_LOADING = re.compile(r"loading[_ ]\s*(.+)", re.IGNORECASE)
# Where a part is needed and has no usual header, a header with these words will do.
_SECOND_CHOICE = {
    "rating": re.compile(r"(\w+ ){0,3}(rating|grade)( class| category| code| bucket)?"),
    "maturity": re.compile(r"(legal |final |contractual )*(maturity|expiry|expiration) ?(date)?"),
}


@dataclasses.dataclass
class Parts:
    """What each column is for. The user's choices come first.

    Attributes:
        columns: The column of each part.
        loadings: That of each factor.
        series: The columns by rating or by time of "value", "pd", "profile" and "discount".
        chosen: The parts that the user has named a column for, or set aside.
        free: The columns that have no part, and that the user has not called labels.
        is_mixed: Whether the rows are of several kinds: only some have a rating or a PD curve, or
            some migrate while others run off. A row may then leave out what is not of its kind.
    """

    columns: dict[str, str]
    loadings: dict[str, str]
    series: dict[str, list[str]]
    chosen: frozenset[str]
    free: list[str]
    is_mixed: bool = False

    def claim(self, names: Collection[str]) -> None:
        """Mark these columns as used."""
        self.free = [name for name in self.free if name not in names]


def find_parts(table: Table, layout: Layout, among: Collection[str] = PARTS) -> Parts:
    """The columns of those parts that the layout asks for."""
    parts = _chosen_parts(table, layout)
    wanted = {x for x in among if layout.asks_for(x) and x not in parts.chosen} - {"fx"}
    wanted -= {"rho"} if layout.factors else set()
    if layout.transitions is not None:
        _find_columns(table, parts, layout, wanted & {"rating"})
        if layout.may_migrate and layout.curves is None and "ead" in among:
            _find_values(table, parts, layout)
        has_values = layout.curves is not None or "value" in parts.series
        parts.is_mixed = has_values and layout.times is not None
        if name := parts.columns.get("rating"):
            parts.is_mixed |= bool(unrated_rows(table, name).any())
        wanted -= set() if parts.is_mixed else {"pd", "hazard"}
    for kind, rivals in _RIVALS.items() if layout.times else ():
        if rivals & parts.columns.keys():
            wanted -= rivals & _RIVALS["pd"]
        elif kind not in parts.chosen and rivals <= {*wanted, *parts.chosen}:
            if not _find_series(table, parts, kind, layout.times):
                continue
            # A single column serves the rows that the series leaves out.
            has_blanks = bool(blank_rows(table, parts.series[kind]).any())
            parts.is_mixed |= has_blanks and kind == "pd"
            wanted -= set() if has_blanks and parts.is_mixed else rivals
    _find_columns(table, parts, layout, wanted)
    if name := parts.columns.get("hazard"):
        parts.is_mixed |= bool(table.gaps(name).any())
    return parts


def blank_rows(table: Table, names: Collection[str]) -> np.ndarray:
    """The rows that have a gap in each of these columns."""
    blank = np.ones(len(table), bool)
    for name in names:
        blank = blank & table.gaps(name) if blank.any() else blank
    return blank


def unrated_rows(table: Table, name: str) -> np.ndarray:
    """The rows whose rating in this column is missing or withdrawn."""
    typed = table.columns[name].text
    return typed.positions([x for x in typed.distinct() if is_gap(x) or is_withdrawn(x)]) >= 0


def _find_columns(table: Table, parts: Parts, layout: Layout, wanted: Collection[str]) -> None:
    for part in (part for part in PARTS if part in wanted and _is_open(part, parts)):
        found = _candidates(table, parts.free, part, layout)
        # Which of several names labels a row changes no figure.
        if len(found) > 1 and (part != "id" or words_of(found[0]) == "id"):
            table.ask(
                f"two columns, {found[0]!r} and {found[1]!r}, could be the {part}: choose one "
                f"with {argument(columns={part: found[0]})}"
            )
            parts.chosen |= {part}
        if found:
            parts.columns[part] = found[0]
            parts.claim(found[:1])


def _chosen_parts(table: Table, layout: Layout) -> Parts:
    """A part that is chosen as None or "" has no column."""
    for part, name in layout.columns.items():
        if part in ("profile", "discount") and name:
            rate = f", or give a rate with {argument(columns={'discount_rate': NAME})}"
            raise ValueError(
                f"{part} has a column for each time, so none can be chosen: name them {part}_<time>"
                + rate * (part == "discount")
            )
        if part not in (*PARTS, *_RIVALS):
            raise ValueError(
                f"a book has no part {quoted(part)}: map one of {', '.join(PARTS)} to a column of "
                f"yours, as in {argument(columns={'ead': 'Balance'})}"
            )
    columns = {part: table.find(name) for part, name in layout.columns.items() if name}
    taken = [*columns.values(), *dict.fromkeys(map(table.find, layout.labels))]
    named = [table.find(name) for name in layout.factors or ()]
    named = named or [x for x in table.columns if _LOADING.match(x) and x not in taken]
    loadings = {(m[1] if (m := _LOADING.match(name)) else name): name for name in named}
    if len({*taken, *loadings.values()}) < len(taken) + len(named):
        raise table.error("one column is given two parts: give each part a column of its own")
    free = [name for name in table.columns if name not in (*taken, *named)]
    return Parts(columns, loadings, {}, frozenset(layout.columns), free)


def _find_series(table: Table, parts: Parts, kind: str, times: tuple[float, ...]) -> bool:
    """Whether the table has columns of this kind by time."""
    found, single = timed_columns(parts.free, kind), usual_names(parts.free, "pd")
    # "PD (1y)" alone is the one-year PD. Beside "pd_2", so is a plain "pd".
    if not found or (list(found.values()) == [1] and set(found) <= set(single)):
        return False
    if kind == "pd" and 1 not in found.values():
        found |= {name: 1.0 for name in single if name not in found}
    parts.series[kind] = columns_at(table, found, kind, times)
    parts.claim(parts.series[kind])
    return True


def _find_values(table: Table, parts: Parts, layout: Layout) -> None:
    """The column value_<rating> of each rating. One such as value_D is the recovery."""
    ratings, states = layout.transitions.ratings, layout.transitions.states
    found = value_columns(parts.free, ratings)
    for rating in ratings if found else ():
        if rating not in found:
            raise table.error(
                f"no column 'value_{rating}': give a value in each rating of the transition matrix"
            )
        if len(found[rating]) > 1:
            first, second = found[rating][:2]
            raise table.error(f"both {first!r} and {second!r} are values in {rating!r}: rename one")
        parts.series.setdefault("value", []).append(found[rating][0])
        parts.claim(found[rating])
    if "recovery" not in parts.chosen and not usual_names(parts.free, "recovery"):
        spellings = [x for x in ("D", "Default") if find_rating(x, states) is None]
        for names in list(value_columns(parts.free, [states[-1], *spellings]).values())[:1]:
            parts.columns["recovery"] = names[0]
            parts.claim(names[:1])


def _is_open(part: str, parts: Parts) -> bool:
    """The exposure is in one column, or else is made up of several; never both."""
    columns = parts.columns
    if part == "ead":
        return not columns.keys() & {*FACILITY_PARTS}
    if part in columns or (part in FACILITY_PARTS and "ead" in columns):
        return False
    return part != "limit" or "undrawn" not in columns


def _candidates(table: Table, free: list[str], part: str, layout: Layout) -> list[str]:
    """The columns that could play a part, the likeliest first."""
    if part == "obligor":
        return _borrower_column(table, free)
    if part == "currency":
        # "Amount local currency" holds amounts. ISO 4217's numeric codes have three digits.
        found = [x for x in free if names_currency(x) and not _has(table, x, r"\d{4}|\d[.,]\d")]
        found = usual_names(found, part) or found
        return found[:1] + [x for x in found[1:] if table.text(x) != table.text(found[0])]
    found = usual_names(free, part)
    if part == "side":
        return [x for x in found if _has(table, x, "(?i)^(long|short)$")]
    is_rated = layout.ratings is not None or layout.transitions is not None
    if not found and (part == "maturity" or (part == "rating" and is_rated)):
        return [x for x in free if _SECOND_CHOICE[part].fullmatch(words_of(x))]
    return found


def _has(table: Table, name: str, pattern: str) -> bool:
    return bool(matching(table.columns[name].strings, pattern).any())


def _borrower_column(table: Table, free: list[str]) -> list[str]:
    """The borrower's column; or two, if they tell of different parties and group differently."""
    found = borrower_columns(free)
    if len(found) < 2 or usual_names(found, "obligor") == found[:1]:
        return found[:1]
    for other in found[1:]:
        first, second = borrower_header(found[0]), borrower_header(other)
        is_its_name = second is not None and first == (second.word, True) != second
        if not is_its_name and not _group_alike(table.text(found[0]), table.text(other)):
            return [found[0], other]
    return found[:1]


def _group_alike(first: list[str], second: list[str]) -> bool:
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))
