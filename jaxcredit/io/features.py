"""Shorts, rating migration, default times and contagion: which columns each of them reads.

A column such as `value_A`, `pd_2` or `parent` is a label until an argument asks for it.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcredit.book.checks import as_floats
from jaxcredit.book.transitions import Transitions
from jaxcredit.io import default_times, migration
from jaxcredit.io.fill import Filler
from jaxcredit.io.names import PLAIN_PARTS, Parts, find_parts, usual_names
from jaxcredit.io.reading import Reading
from jaxcredit.io.series import columns_at, timed_columns, value_columns
from jaxcredit.io.table import Table
from jaxcredit.io.text import folded
from jaxcredit.io.transitions import read_moves

# The argument that gives each further part a meaning, as messages show it.
_NEEDS = {
    **dict.fromkeys(["coupon", "frequency"], "curves=FILE"),
    **dict.fromkeys(["hazard", "repayment", "discount_rate"], "times=[1, 2, 3]"),
    **dict.fromkeys(["parent", "contagion"], "contagion=True"),
    "maturity": "curves=FILE or times=[1, 2, 3]",
}
_SIDES = {"long", "short"}, {"buy", "sell"}, {"bought", "sold"}, {"l", "s"}
# A PD column agrees with the PDs that are used if it is within this share of them, as after
# rounding to three digits.
_SAME_PD = 0.005


@dataclasses.dataclass(frozen=True)
class Features:
    """The checked arguments of `read_portfolio` that go beyond one period of long loans."""

    shorts: bool
    transitions: Transitions | None
    curves: Any
    times: tuple[float, ...] | None
    contagion: bool

    @property
    def migrates(self) -> bool:
        """With `times`, a transition matrix only gives the PD curves."""
        return self.transitions is not None and self.times is None

    @property
    def parts(self) -> set[str]:
        """The further parts that a column may play."""
        parts = {"parent", "contagion"} if self.contagion else set()
        if self.curves is not None:
            parts |= {"coupon", "maturity", "frequency"}
        if self.times is not None:
            parts |= {"hazard", "maturity", "repayment", "discount_rate"}
        return parts


def checked_features(layout: Any, filler: Filler, reading: Reading) -> Features:
    """From a `Layout`. Raises on arguments that do not go together, and reads the matrix."""
    for name in ("shorts", "contagion"):
        if not isinstance(given := getattr(layout, name), bool | np.bool_):
            raise ValueError(f"{name} is {given!r}: give {name}=True, or leave it out")
    times, moves = _checked_times(layout.times), layout.transitions
    if layout.curves is not None and moves is None:
        raise ValueError("the curves value bonds by rating: give transitions=FILE too")
    if layout.curves is not None and times is not None:
        raise ValueError("with times only defaults count, so the curves have no use: drop one")
    if layout.contagion and (layout.shorts or moves is not None or times is not None):
        raise ValueError("contagion does not combine with shorts, transitions or times: drop one")
    if moves is not None and (layout.ratings is not None or "pd" in filler):
        other = "a filled PD" if layout.ratings is None else "a rating table"
        raise ValueError(f"the transition matrix gives the PDs, so {other} has no use: drop one")
    if isinstance(moves, Transitions):
        reading.notes += moves.notes
    elif moves is not None:
        moves = read_moves(moves, reading)
    features = Features(bool(layout.shorts), moves, layout.curves, times, bool(layout.contagion))
    chosen = layout.columns if isinstance(layout.columns, Mapping) else {}
    for part in (part for part in _NEEDS if part not in features.parts):
        if chosen.get(part) or part in filler:
            raise ValueError(f"{part} has no use without {_NEEDS[part]}: give that, or drop it")
    return features


def _checked_times(given: Any) -> tuple[float, ...] | None:
    if given is None:
        return None
    times = np.atleast_1d(as_floats("times", given))
    rises = times.ndim == 1 and times.size and (np.diff(times, prepend=0) > 0).all()
    if not rises or not np.isfinite(times).all():
        raise ValueError(
            f"times is {times.tolist()}: give the end of each period in years, rising and above 0, "
            "as in times=[1, 2, 3]"
        )
    return tuple(times.tolist())


def find_columns(
    table: Table,
    chosen: Mapping[str, str | None],
    factors: Sequence[str] | None,
    features: Features,
) -> Parts:
    """`find_parts`, with the further parts and the series of columns that the features read."""
    wanted, series = {*PLAIN_PARTS, *features.parts}, {}
    named = {table.find(name) for name in (*chosen.values(), *(factors or ())) if name}
    free = [name for name in table.columns if name not in named]
    if (moves := features.transitions) is not None:
        wanted -= {"pd", "hazard"}
        for part in (part for part in ("pd", "hazard") if chosen.get(part)):
            raise ValueError(f"the transition matrix gives the PDs, so {part} has no use: drop one")
    if moves is not None and features.migrates and features.curves is None:
        series["value"] = migration.find_values(table, free, moves)
        in_default = migration.find_default_value(free, moves)
        if in_default and "recovery" not in chosen and not usual_names(free, "recovery"):
            chosen = {**chosen, "recovery": in_default}
    if features.times is not None:
        # Each series stands in for these parts, unless the user names a column for one of them.
        for kind, rivals in (
            ("pd", {"pd", "hazard"}),
            ("profile", {"maturity", "repayment"}),
            ("discount", {"discount_rate"}),
        ):
            found = timed_columns(free, kind)
            # "PD (1y)" alone is the one-year PD.
            is_single = list(found.values()) == [1] and bool(usual_names(list(found), "pd"))
            if any(map(chosen.get, rivals)):
                wanted -= {x for x in rivals & {"pd", "hazard"} if not chosen.get(x)}
            elif found and kind not in chosen and rivals <= wanted and not is_single:
                series[kind] = columns_at(table, found, kind, features.times)
                wanted -= rivals
    parts = find_parts(table, chosen, factors, wanted, series)
    further = [parts.columns.get(part) for part in features.parts]
    used = {folded(f"{x} of the borrower"): x for x in (*further, *parts.series_columns) if x}
    for name in (used[folded(x)] for x in parts.labels if folded(x) in used):
        raise table.error(f"{name} differs between the loans and their borrowers: keep it in one")
    return parts


def read_pds(
    table: Table,
    parts: Parts,
    units: dict[str, str],
    features: Features,
    filler: Filler,
    has_rating_table: bool,
) -> tuple[dict[str, Any], np.ndarray | None]:
    """`Portfolio`'s arguments in place of `pd`, and the one-year PDs. Nothing if `pd` is needed."""
    columns, moves, times = parts.columns, features.transitions, features.times
    if moves is not None:
        rating = migration.read_ratings(table, columns["rating"], moves)
        pd = np.asarray(moves.matrix)[rating.positions(moves.ratings), -1]
        _doubt_unused_pds(table, parts, units, pd, "the transition matrix")
        return {"rating": rating, "transitions": moves}, pd
    if times is None:
        return {}, None
    source = parts.series["pd"][0] if "pd" in parts.series else columns.get("hazard")
    if source is None:
        default_times.check_flat_pd(table, parts)
        return {}, None
    if has_rating_table or "pd" in filler or "pd" in columns:
        other = "a rating table" if has_rating_table else repr(columns.get("pd", "fill"))
        raise table.error(
            f"both {source!r} and {other} give the PDs: drop one, or set a column aside with "
            f"columns={{{'pd' if 'pd' in parts.series else 'hazard'!r}: ''}}"
        )
    if "pd" not in parts.series:
        hazard = default_times.read_hazard(table, parts, units, filler)
        return {"hazard": hazard}, -np.expm1(-hazard)
    curve = default_times.read_pd_curve(table, parts, units, times)
    pd = default_times.one_year_pd(curve, times)
    _doubt_unused_pds(table, parts, units, pd, "the columns pd_<time>")
    return {"pd_curve": curve}, pd


def _doubt_unused_pds(
    table: Table, parts: Parts, units: dict[str, str], pd: np.ndarray, source: str
) -> None:
    """Warn of a column of PDs that is left as a label, unless it agrees with those used."""
    if "pd" in parts.chosen:
        return
    single = usual_names(parts.labels, "pd")
    others = [] if "pd" in parts.series else list(timed_columns(parts.labels, "pd"))
    for name in (*single, *usual_names(parts.labels, "hazard"), *others):
        try:
            own = table.numbers(name, units.get("pd"), True) if name in single else np.inf
        except ValueError:
            own = np.inf
        if np.any(np.abs(own - pd) > _SAME_PD * pd):
            remedy = "remove it" if "pd" in parts.series else "give columns={'pd': ''}"
            table.doubt(f"the PDs come from {source}, and {name!r} is not used: if so, {remedy}")
            return


def read_losses(
    table: Table,
    parts: Parts,
    units: dict[str, str],
    features: Features,
    filler: Filler,
    book: Mapping[str, Any],
) -> dict[str, Any]:
    """`Portfolio`'s arguments that say what each outcome costs. `book` holds those read so far."""
    found: dict[str, Any] = {"shorts": True} if features.shorts else {}
    if features.shorts and not (book["ead"] < 0).any():
        _doubt_sides(table, parts)
    if (times := features.times) is not None:
        found |= {"times": times} | default_times.read_profile(table, parts, units, times)
        found |= default_times.read_discount(table, parts, units, times, filler)
        default_times.doubt_months(table, parts, times, filler)
    elif (moves := features.transitions) is not None:
        if features.curves is None:
            values = migration.read_values(table, parts, units, moves, book["rating"])
        else:
            values = migration.priced_values(table, parts, units, moves, features.curves, filler)
        unused = [x[0] for x in value_columns(parts.labels, moves.ratings).values()]
        for name in filter(None, [*unused[:1], migration.find_default_value(parts.labels, moves)]):
            table.doubt(
                f"{name!r} is not used, since the values come from "
                f"{'the curves' if name in unused else 'the LGD in default'}: remove or rename it"
            )
        own = values[np.arange(len(table)), book["rating"].positions(moves.ratings)]
        migration.doubt_gain_in_default(table, own, book.get("lgd", 1.0))
        found["values"] = values
    return found


def _doubt_sides(table: Table, parts: Parts) -> None:
    """A tape may give every amount as positive, and the side in a column of its own."""
    for name in parts.labels:
        texts = table.tidied(name).cells.distinct()
        words = {re.split(r"\W", folded(text))[0] for text in texts} - {""}
        if words in _SIDES or words == {"short"}:
            table.doubt(
                f"no exposure is negative, so every row is long, and {name!r} is not used: give "
                "each short row a minus sign"
            )
            return


def describe_features(features: Features, parts: Parts, arguments: Mapping[str, Any]) -> list[str]:
    """What was assumed where no column says, for the note on how the book was read."""
    words = []
    if features.curves is not None:
        yearly = ", with yearly coupons" * ("frequency" not in parts.columns)
        words.append(f"values one year from today, on the curves{yearly}")
    if features.times is not None:
        if "pd" in arguments:
            words.append("pd is for one year, at a flat hazard")
        if "transitions" in arguments:
            words.append("PD curves from the transition matrix, and no migration")
        if "maturity" in arguments and "repayment" not in arguments:
            words.append("bullet repayment")
        if not {"maturity", "profile"} & arguments.keys():
            words.append("no maturity or profile, so constant exposures")
        if "discount" not in arguments:
            words.append("no discounting")
    return words
