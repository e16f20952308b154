"""A tape's PDs: from a column, a rating table, a transition matrix, a hazard rate or a curve."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcredit.book.default_times import curve_from_pd
from jaxcredit.book.messages import FILE, argument, quoted
from jaxcredit.book.rules import RISING
from jaxcredit.book.shared_curves import shared_curves
from jaxcredit.book.transitions import pds_by_year
from jaxcredit.io.fill import fill_example
from jaxcredit.io.names import usual_names
from jaxcredit.io.ratings import matrix_ratings
from jaxcredit.io.series import timed_columns
from jaxcredit.io.tape import DOUBTFUL_RATE, Tape

# The second period's hazard is about half the first's for the agencies' worst rating, and larger
# for the others. Marginal PDs that are read as cumulative make it nearly 0.
_LEAST_HAZARD_RATIO = 0.25
# A PD column agrees with the PDs that are used if it is within this share of them, as after
# rounding to three digits.
_SAME_PD = 0.005
_OTHER_HORIZON = re.compile(r"life|cum|marginal|month|quarter|\d[ -]?[ymq]|(two|three|five).?y")
_ONE_YEAR = re.compile(r"(?<![\d.])(1[ -]?y|(12|twelve)[ -]?m)")
_LIKE_CURVE = re.compile(r"(?<![a-z])[mc]?pd(?![a-z]).*(\d|life)|(\d|life).*(?<![a-z])pd(?![a-z])")


def read_pds(tape: Tape) -> tuple[dict[str, Any], np.ndarray]:
    """`Portfolio`'s `pd`, or its arguments in place of that; and the one-year PDs."""
    moves, side, found = tape.layout.transitions, tape.by_rating, dict[str, Any]()
    pd = yearly = np.full(len(tape.table), np.nan)
    if moves is not None:
        if "rating" not in tape.columns:
            raise tape.lacks("rating", *_borrowers(tape))
        found = {"rating": matrix_ratings(tape), "transitions": moves}
        pd = np.append(np.asarray(moves.matrix)[:-1, -1], np.nan)
        pd = pd[found["rating"].positions(moves.ratings)]
        yearly = 1 - (1 - pd) ** (1 / moves.period)
    if tape.parts.is_mixed:
        own_pds, yearly = _of_mixed_rows(tape, pd, yearly)
        return found | own_pds, yearly
    if moves is not None:
        unused = [x for x in ("pd", "hazard") if x in tape.columns]
        for other in unused + ["a filled PD"] * (
            "pd" in tape.layout.fill and not tape.layout.is_shared
        ):
            raise ValueError(
                f"the transition matrix gives the PDs, so {other} has no use: drop one"
            )
        _question_other_pds(tape, [pd, yearly], "the transition matrix")
        return found, yearly
    own = _curves(tape)
    if own is None and side is not None and (by_rating := _curves(side.tape)):
        every = np.ones(len(tape.table), bool)
        name, values, yearly = by_rating
        own = name, side.for_loans(values, every, name), side.for_loans(yearly, every, name)
    if own is None:
        pd = _single_pds(tape)
        return {"pd": pd}, pd
    name, values, yearly = own
    if "pd" in tape.layout.fill and not tape.layout.is_shared:
        source = tape.series.get("pd", [name])[0]
        raise tape.table.error(f"both {source!r} and 'fill' give the PDs: drop one")
    _question_other_pds(
        tape, [yearly], "the hazard" if name == "hazard" else "the columns pd_<time>"
    )
    return {name: values}, yearly


def _of_mixed_rows(
    tape: Tape, rated: np.ndarray, yearly: np.ndarray
) -> tuple[dict[str, Any], np.ndarray]:
    """Each row takes the first that it has of a rating, a curve, a hazard rate and a single PD.

    `rated` and `yearly` are the matrix's PDs over its period and over a year, or else NaN.
    """
    times, is_rated = tape.layout.times, ~np.isnan(rated)
    curve = np.full((len(rated), len(times or "1")), np.nan)
    if "hazard" in tape.columns:
        curve = -np.expm1(-np.outer(_hazards(tape), times))
    if "pd" in tape.series:
        curve = np.where(np.isnan(given := _pd_curve(tape)), curve, given)
    has_curve = ~np.isnan(curve[:, -1])
    own = _one_year_pd(curve, times or [1.0])
    if (lacking := ~is_rated & ~has_curve).any() and not (
        tape.has("pd") or "pd" in tape.layout.fill
    ):
        name = tape.series.get("pd", [tape.columns.get("hazard") or tape.columns["rating"]])[0]
        need = "a rating" if name == tape.columns.get("rating") else "a number here"
        remedy = f"every row needs {need}, or else a PD in a column pd or by {fill_example('pd')}"
        raise tape.table.cell_error(name, int(lacking.argmax()), remedy)
    single = _single_pds(tape, lacking) if lacking.any() else tape.fractions("pd")
    yearly = np.where(is_rated, yearly, np.where(has_curve, own, single))
    why = ", and the row's rating or curve gives another PD: mend one, or leave this cell empty"
    is_odd = (abs(single - yearly) > _SAME_PD * yearly) & ~(abs(single - rated) <= _SAME_PD * rated)
    tape.refuse([tape.columns.get("pd", "pd")], single, is_odd, why)
    if times is None:
        return {} if is_rated.all() else {"pd": np.where(is_rated, rated, single)}, yearly
    curve[~has_curve] = curve_from_pd(yearly, times, tape.table.locate)[~has_curve]
    if tape.layout.transitions is not None:
        by_matrix = pds_by_year(tape.layout.transitions, times[-1:] if tape.migrates else times)
        by_matrix = by_matrix[matrix_ratings(tape).positions(tape.layout.transitions.ratings)]
        last, name = by_matrix[:, -1], tape.series.get("pd", ["hazard"])[-1]
        is_odd = is_rated & has_curve & (abs(curve[:, -1] - last) > _SAME_PD * last)
        tape.refuse([name], curve[:, -1], is_odd, why.replace(" or curve", ""))
        if tape.migrates:
            by_matrix = curve * (last / np.where(curve[:, -1] > 0, curve[:, -1], 1.0))[:, None]
        curve[is_rated] = by_matrix[is_rated]
    return {"pd_curve": curve}, yearly


def share_pds(tape: Tape, book: dict[str, Any]) -> dict[str, Any]:
    """In a mixed tape, a row with a single PD takes its borrower's curve, as under `combine`."""
    name, table = "pd_curve" if tape.layout.times else "pd", tape.table
    if name not in book or "obligor" not in book:
        return {}
    curve, times = book[name].reshape(len(table), -1), tape.layout.times or [1.0]
    try:
        curve, _ = shared_curves(curve, times, True, book["obligor"], table.locate)
    except ValueError as error:
        raise table.error(str(error)) from None
    return {name: curve.reshape(book[name].shape)}


def _single_pds(tape: Tape, rows: np.ndarray | bool = True) -> np.ndarray:
    """From a column, a rating table or `fill`. Outside these rows a missing one stays NaN."""
    if not tape.has("pd") and "pd" not in tape.layout.fill:
        ways = [argument(ratings=FILE), argument(transitions=FILE)] * ("rating" in tape.columns)
        if tape.layout.times is not None:
            ways += ["cumulative PDs in columns pd_<time>", "a column hazard"]
        elif len(curve := timed_columns(tape.parts.free, "pd")) > 1:
            ways += [argument(times=[x if x % 1 else int(x) for x in sorted(set(curve.values()))])]
        raise tape.lacks("pd", *ways, *_borrowers(tape))
    for source in (tape, *([tape.by_rating.tape] if tape.by_rating else [])):
        if tape.layout.times is not None and "pd" not in source.parts.chosen:
            _question_horizon(source)
    pd = tape.given("pd", rows)
    if name := tape.columns.get("pd"):
        _refuse_high(tape, name, pd)
    return np.where(rows, tape.complete("pd", np.where(rows, pd, 0.0)), pd)


def _borrowers(tape: Tape) -> list[str]:
    """A table of borrowers may have what the loans lack."""
    return [argument(borrowers=FILE)] * (
        "obligor" in tape.columns and tape.layout.borrowers is None
    )


def _refuse_high(tape: Tape, name: str, pd: np.ndarray) -> None:
    """PDs in percent that are all below 1 look like fractions, but like very high ones."""
    is_high = np.count_nonzero(pd > DOUBTFUL_RATE) > np.count_nonzero(pd <= DOUBTFUL_RATE)
    if is_high and not tape.stated_unit("pd", name):
        raise tape.table.error(
            f"most PDs in {name!r} are above {DOUBTFUL_RATE:.0%}: if they are in percent, give "
            f"{argument(units={'pd': 'percent'})}, and otherwise 'fraction'"
        )


def _question_horizon(tape: Tape) -> None:
    """With times a single PD is one year's. Ask if a header or a title says otherwise."""
    name = tape.columns.get("pd", "")
    titles = [x for x in tape.table.cells.titles if re.search(r"(?i)\bpds?\b|default", x)]
    for text in (name, *titles) if name else ():
        if _OTHER_HORIZON.search(text.casefold()) and not _ONE_YEAR.search(text.casefold()):
            tape.table.ask(
                f"with times a single PD is the one over a year, which {quoted(text)} does not "
                "seem to be: give cumulative PDs in columns pd_<time>; or if it is, give "
                + argument(columns={"pd": name})
            )
    if like := [x for x in tape.parts.free if _LIKE_CURVE.search(x.casefold())]:
        tape.table.ask(
            f"the PDs would follow a flat hazard, and {like[0]!r} would not be used: give "
            f"cumulative PDs in columns pd_<time>, or else {argument(labels=like)}"
        )


def _curves(tape: Tape) -> tuple[str, np.ndarray, np.ndarray] | None:
    """`Portfolio`'s "pd_curve" or "hazard", if the table has either, and the one-year PDs."""
    if "pd" in tape.series:
        curve = _pd_curve(tape)
        return "pd_curve", curve, _one_year_pd(curve, tape.layout.times)
    if "hazard" not in tape.columns:
        return None
    hazard = tape.complete("hazard", _hazards(tape))
    return "hazard", hazard, -np.expm1(-hazard)


def _hazards(tape: Tape) -> np.ndarray:
    hazard = tape.fractions("hazard")
    tape.refuse([tape.columns["hazard"]], hazard, hazard < 0, ": give a rate of 0 or more")
    return hazard


def _pd_curve(tape: Tape) -> np.ndarray:
    """Rows by times, from the columns pd_<time>."""
    names, times, kind = tape.series["pd"], tape.layout.times, tape.units.get("pd_curve")
    curve = tape.series_values("pd")
    curve = np.cumsum(curve, axis=1) if kind == "marginal" else curve
    tape.refuse(names, curve, (curve < 0) | (curve > 1), ": give a probability")
    marginal = f"if each is one period's own, give {argument(units={'pd_curve': 'marginal'})}"
    why = f", less than at the time before: give cumulative PDs, from today; or {marginal}"
    tape.refuse(names[1:], curve[:, 1:], ~RISING.holds(np.nan_to_num(np.diff(curve))), why)
    _refuse_high(tape, names[0], curve[:, 0])
    if len(times) > 1 and not kind and not re.search("cum|cpd", names[0].casefold()):
        first, second = curve[(curve[:, 0] > 0) & (curve[:, 1] < 1), :2].T
        early = -np.log1p(-first) / times[0]
        late = (np.log1p(-first) - np.log1p(-second)) / (times[1] - times[0])
        if 2 * np.count_nonzero(late < _LEAST_HAZARD_RATIO * early) > len(first):
            raise tape.table.error(
                f"most PDs hardly rise from {names[0]!r} to {names[1]!r}: {marginal}, and "
                "otherwise 'cumulative'"
            )
    return curve


def _one_year_pd(curve: np.ndarray, times: Sequence[float]) -> np.ndarray:
    """The PD to time 1, at a flat hazard within each period and after the last."""
    place = min(int(np.searchsorted(times, 1.0)), len(times) - 1)
    start, before = (times[place - 1], 1 - curve[:, place - 1]) if place else (0.0, 1.0)
    survival = (1 - curve[:, place]) / np.where(before > 0, before, 1.0)
    return 1 - before * survival ** ((1 - start) / (times[place] - start))


def _question_other_pds(tape: Tape, used: list[np.ndarray], source: str) -> None:
    """Ask about each further column of PDs, unless it agrees with those that are used."""
    free = [*tape.parts.free, *filter(None, [tape.columns.get("pd")])]
    single = usual_names(free, "pd")
    timed = [] if "pd" in tape.series else timed_columns(free, "pd")
    unused = []
    for name in dict.fromkeys([*single, *usual_names(free, "hazard"), *timed]):
        try:
            own = tape.fractions("pd", name) if name in single else np.inf
        except ValueError:
            own = np.inf
        unused += [name] * all(np.any(np.abs(own - pd) > _SAME_PD * pd) for pd in used)
    if unused and tape.layout.columns.get("pd", "not set aside"):
        tape.table.ask(
            f"both {source} and {unused[0]!r} give the PDs, and they differ: to use {source}, give "
            + argument(labels=unused)
        )
