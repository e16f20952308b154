"""A table of loans whose columns have their parts, and the rules for reading a part's numbers."""

import functools
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from jaxcredit.book.basel import irb_correlation
from jaxcredit.book.filled import Filled
from jaxcredit.book.messages import NAME, argument, listed, quoted
from jaxcredit.io.column import matching
from jaxcredit.io.fill import BASEL, FILL_EXAMPLES, fill_example
from jaxcredit.io.layout import Layout
from jaxcredit.io.parts import Parts, blank_rows
from jaxcredit.io.table import Table
from jaxcredit.io.text import words_of
from jaxcredit.io.units import BRACKETS, titled_units, unclear_unit, unit_in, unknown_note

# A yearly rate or a usual PD above this, with no unit, is as likely to be a small one in percent.
DOUBTFUL_RATE = 0.35
# The parts that hold fractions, and the largest value that each may have with no unit.
FRACTIONS = dict.fromkeys(
    ["pd", "lgd", "recovery", "lgd_std", "rho", "ccf", "contagion", "cover"], 1.0
)
FRACTIONS |= dict.fromkeys(["coupon", "hazard", "discount_rate"], DOUBTFUL_RATE)
# These are not all below 1% in any real book.
_NEVER_SMALL = "lgd", "recovery", "lgd_std", "rho", "ccf", "cover"
# How a title may name a part, besides by its header.
_IN_TITLES = {
    "pd": "pd|default (probabilit(y|ie)|rate)|probabilit(y|ies) of default",
    "lgd": "lgd|loss(es)? given default",
    "recovery": "recover(y|ie)",
    "rho": "rho|correlation",
    "value": "price|values? (by|in each) rating",
}
# An LGD and a recovery that are each rounded to a whole percent may miss 1 by this much.
_ROUNDING = 0.011


class SideTable(Protocol):
    """A table that has numbers for the loans that lack their own."""

    tape: "Tape"

    def for_loans(self, values: np.ndarray, rows: np.ndarray, part: str) -> np.ndarray:
        """From a value for each of its rows, one for each of the marked loans."""

    def summary(self) -> str:
        """What was taken from it."""


class Tape:
    """A table, and all that says how to read it. The layout must have been checked.

    Attributes:
        units: The user's units, by part.
        by_rating: The rating table, if there is one.
        filled: What the layout's `fill` has supplied so far.
    """

    def __init__(self, table: Table, layout: Layout, parts: Parts, units: dict[str, str]) -> None:
        self.table, self.layout, self.parts, self.units = table, layout, parts, units
        self.columns, self.series = parts.columns, parts.series
        self.by_rating: SideTable | None = None
        self.filled: dict[str, Filled] = {}

    @property
    def migrates(self) -> bool:
        """With `times` and no values, a transition matrix only gives the PD curves."""
        has_values = self.layout.curves is not None or "value" in self.series
        return self.layout.may_migrate and (has_values or self.layout.times is None)

    def blank(self, *names: str) -> np.ndarray:
        """The rows of a mixed tape that leave all these columns empty, as not of their kind."""
        if not self.parts.is_mixed:
            return np.zeros(len(self.table), bool)
        return blank_rows(self.table, names)

    def has(self, part: str) -> bool:
        """Whether a column gives this part, here or in the rating table."""
        is_own = part in self.columns or (part == "lgd" and "recovery" in self.columns)
        return is_own or (self.by_rating is not None and self.by_rating.tape.has(part))

    def lacks(self, part: str, *others: str) -> ValueError:
        """The error for a part that has no column. `others` are the other ways to give it."""
        ways = [*others, *([fill_example(part)] if part in FILL_EXAMPLES else [])]
        return self.table.error(
            f"no column {part!r} among {listed(self.table.columns)}: name yours with "
            f"{argument(columns={part: NAME})}" + f", or give {' or '.join(ways)}" * bool(ways)
        )

    def refuse(self, names: Sequence[str], values: np.ndarray, wrong: np.ndarray, why: str) -> None:
        """Raise on the first marked cell of these columns. For one column, vectors will do."""
        if wrong.any():
            row, place = np.argwhere(wrong.reshape(len(self.table), -1))[0]
            name, value = names[place], values.reshape(len(self.table), -1)[row, place]
            raise self.table.error(f"{name} is {value:g} in {self.table.locate(row, name)}{why}")

    def given(self, part: str, rows: np.ndarray | bool = True) -> np.ndarray:
        """A part's fractions from its column, or in these rows by rating. Else NaN."""
        values = self._lgds() if part == "lgd" else self.fractions(part)
        empty = np.isnan(values) & rows
        if (side := self.by_rating) and side.tape.has(part) and empty.any():
            values[empty] = side.for_loans(side.tape.given(part), empty, part)
        return values

    def complete(self, part: str, values: np.ndarray, pd: np.ndarray | None = None) -> np.ndarray:
        """The values with every NaN filled. It never replaces one. `pd` gives the Basel `rho`."""
        if not (empty := np.isnan(values)).any():
            return values
        if (value := self.layout.fill.get(part)) is None:
            if (name := self.columns.get(part if part in self.columns else "recovery")) is None:
                raise self.lacks(part)
            remedy = f", or give {fill_example(part)}" if part in FILL_EXAMPLES else ""
            raise self.table.cell_error(name, int(empty.argmax()), f"write a number{remedy}")
        self.filled[part] = Filled(value, int(empty.sum()))
        if value == BASEL and pd is not None:
            why = ": the Basel rho needs a probability between 0 and 1"
            self.refuse(["pd"], pd, empty & ((pd < 0) | (pd > 1)), why)
            value = irb_correlation(np.where(empty, pd, 0.0))
        return np.where(empty, np.nan if isinstance(value, str) else value, values)

    def fractions(self, part: str, name: str | None = None) -> np.ndarray:
        """A column of a part, with NaN for its gaps. What may be in percent, or not, is refused."""
        if (name := name or self.columns.get(part)) is None:
            return np.full(len(self.table), np.nan)
        if part in self.units or self.table.own_unit(name) not in (None, "fraction"):
            return self.table.numbers(name, self.units.get(part), True)
        unit = self.stated_unit(part, name)
        values = self.table.numbers(name, None if unit_in(name) else unit, True)
        remedy = f"give {argument(units={part: 'percent'})}, or 'fraction'"
        if part in FRACTIONS and (unit in (None, "fraction") or part == "ccf"):
            above = np.abs(values) > FRACTIONS[part]
            why = f", as if in percent with no sign: correct it, or {remedy}"
            if part == "pd":
                above, why = above & ~self._poisson_rows, why + " for the means of Poisson pools"
            self.refuse([name], values, above, why)
        is_scaled = unit not in (None, "fraction")
        if part in _NEVER_SMALL and is_scaled and 0 < np.nanmax(values, initial=0) <= 0.01:
            raise self.table.error(
                f"{name} is said to be in {unit}, but is then nowhere above 1%, as if it held "
                f"fractions: {remedy}"
            )
        return values

    def stated_unit(self, part: str, name: str) -> str | None:
        """The unit that a column's cells give, or else its header, or else a title."""
        if unit := self.units.get(part) or self.table.own_unit(name):
            return unit
        remedy = (
            f"say which with {argument(units={part: 'fraction'})}, or 'percent', 'permille', 'bp'"
        )
        # In "pd_1_pct" the 1 is a time, and in "Value A (high)" the bracket is a notch.
        is_plain = part in self.series and unit_in(name) and not BRACKETS.search(name)
        note = unknown_note(name) if part != "value" else None
        if not is_plain and (words := unclear_unit(name) or note):
            raise self.table.error(f"{words!r} in the header {name!r} may be its unit: {remedy}")
        home = self.table.home(name)
        subjects = {x: words_of(x) or r"\0" for x in home.columns} | _IN_TITLES
        titled = titled_units(home.cells.titles, subjects)
        found = (
            titled.get(name) or titled.get(part) or (titled.get("") if part in FRACTIONS else None)
        )
        if not (unit_in(name) or found) and part == "pd" and "?" in titled:
            raise self.table.error(f"{quoted(titled['?'][1])} may give the PDs' unit: {remedy}")
        return unit_in(name) or (found[0] if found else None)

    def series_values(self, kind: str) -> np.ndarray:
        """Rows by the columns of a series: NaN in `blank` rows. In a profile a dash is 0."""
        names, blank = self.series[kind], self.blank(*self.series[kind])
        if kind not in self.units and (
            odd := [x for x in names if unit_in(x) != unit_in(names[0])]
        ):
            raise self.table.error(
                f"{names[0]!r} and {odd[0]!r} are named as in different units: name them alike, or "
                f"give the unit of all with {argument(units={kind: 'percent'})}"
            )
        found = np.empty((len(self.table), len(names)))
        for place, name in enumerate(names):
            values = self.fractions(kind, name)
            found[:, place] = self.dashes_as_zero(name, values) if kind == "profile" else values
            if (empty := np.isnan(found[:, place]) & ~blank).any():
                remedy = {"profile": ", which is 0 after maturity", "pd": ", also after maturity"}
                row = int(empty.argmax())
                raise self.table.cell_error(name, row, f"write a number{remedy.get(kind, '')}")
        return found

    def dashes_as_zero(self, name: str, values: np.ndarray) -> np.ndarray:
        """The accounting format shows 0 as a dash."""
        if not np.isnan(values).any():
            return values
        dashes = matching(self.table.columns[name].strings, "^[ $€£¥]*[-\u2013\u2014][ $€£¥]*$")
        return np.where(dashes, 0.0, values)

    def _lgds(self) -> np.ndarray:
        lgd = self.fractions("lgd")
        if "recovery" not in self.columns:
            return lgd
        recovery = self.fractions("recovery")
        if (gap := np.nan_to_num(np.abs(lgd + recovery - 1))).max() > _ROUNDING:
            raise self.table.error(
                f"LGD and recovery do not add up to 1 in {self.table.locate(int(gap.argmax()))}: "
                f"set one aside, as with {argument(columns={'recovery': ''})}"
            )
        return np.where(np.isnan(lgd), 1 - recovery, lgd)

    @functools.cached_property
    def _poisson_rows(self) -> np.ndarray:
        """The R package GCPM marks each row's law in a column, and a pool's PD is then a count."""
        if (name := self.table.get("default")) is None:
            return np.zeros(len(self.table), bool)
        laws = self.table.columns[name].strings
        is_poisson = matching(laws, "(?i)^poisson$")
        if is_poisson.any() and matching(laws, "(?i)^bernoulli$").any():
            self.table.doubt(
                f"the column {name!r} mixes Bernoulli and Poisson rows, but the model gives all "
                "rows one law"
            )
        return is_poisson
