"""A tape's PDs: from a column, a rating table, a transition matrix, a hazard rate or a curve."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcredit.book.default_times import curve_from_pd
from jaxcredit.book.messages import FILE, argument, quoted
from jaxcredit.book.rules import RISING
from jaxcredit.book.shared_curves import shared_curves
from jaxcredit.book.text import Text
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
_OTHER_PD = ", and the row's rating or curve gives another PD: mend one, or leave this cell empty"
_OTHER_HORIZON = re.compile(r"life|cum|marginal|month|quarter|\d[ -]?[ymq]|(two|three|five).?y")
_ONE_YEAR = re.compile(r"(?<![\d.])(1[ -]?y|(12|twelve)[ -]?m)")
_LIKE_CURVE = re.compile(r"(?<![a-z])[mc]?pd(?![a-z]).*(\d|life)|(\d|life).*(?<![a-z])pd(?![a-z])")


def read_pds(tape: Tape) -> tuple[dict[str, Any], np.ndarray]:
    """`Portfolio`'s `pd`, or its arguments in place of that; and the one-year PDs.

    Each row takes the first that it has of a rating, a curve, a hazard rate and a single PD.
    """
    moves, times, side = tape.layout.transitions, tape.layout.times, tape.by_rating
    found, rated = _from_matrix(tape)
    is_rated, curve = ~np.isnan(rated), _own_curves(tape)
    if side and np.isnan(curve).all() and not np.isnan(by_rating := _own_curves(side.tape)).all():
        curve[~is_rated] = side.for_loans(by_rating, ~is_rated, "pd_curve")
    has_curve = ~np.isnan(curve[:, -1])
    if (lacking := ~is_rated & ~has_curve).all() and not tape.parts.is_mixed:
        pd = _single_pds(tape, lacking)
        return {"pd": pd}, pd
    single = _single_pds(tape, lacking) if lacking.any() else np.nan
    yearly = np.where(has_curve, _one_year_pd(curve, times or [1.0]), single)
    if moves is not None:
        yearly = np.where(is_rated, 1 - (1 - rated) ** (1 / moves.period), yearly)
    _question_other_pds(tape, np.where(is_rated, rated, yearly), yearly)
    if moves is not None and not tape.parts.is_mixed:
        return found, yearly
    if times is None:
        return found | {"pd": np.where(is_rated, rated, single)}, yearly
    curve[~has_curve] = curve_from_pd(yearly, times, tape.table.locate)[~has_curve]
    if moves is not None:
        curve[is_rated] = _rated_curves(tape, found["rating"], curve, has_curve)[is_rated]
    return found | {"pd_curve": curve}, yearly


def _from_matrix(tape: Tape) -> tuple[dict[str, Any], np.ndarray]:
    """Any `rating` and `transitions`, and each row's PD over the matrix's period, or else NaN."""
    if (moves := tape.layout.transitions) is None:
        return {}, np.full(len(tape.table), np.nan)
    if "rating" not in tape.columns:
        raise tape.lacks("rating", *_borrowers(tape))
    rating, pds = matrix_ratings(tape), np.append(np.asarray(moves.matrix)[:-1, -1], np.nan)
    return {"rating": rating, "transitions": moves}, pds[rating.positions(moves.ratings)]


def _rated_curves(tape: Tape, rating: Text, curve: np.ndarray, is_own: np.ndarray) -> np.ndarray:
    """The matrix's curves. Under migration it gives their ends alone, which undoes any rounding."""
    moves, times = tape.layout.transitions, tape.layout.times
    places = rating.positions(moves.ratings)
    wanted = pds_by_year(moves, times[-1:] if tape.migrates else times)[places]
    own, last = curve[:, -1], wanted[:, -1]
    is_odd = is_own & (places >= 0) & (abs(own - last) > _SAME_PD * last)
    tape.refuse(tape.series.get("pd", ["the PD at the horizon"])[-1:], own, is_odd, _OTHER_PD)
    return curve * (last / np.where(own > 0, own, 1.0))[:, None] if tape.migrates else wanted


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


def _single_pds(tape: Tape, rows: np.ndarray) -> np.ndarray:
    """From a column, a rating table or `fill`. Outside these rows a missing one stays NaN."""
    if not tape.has("pd") and "pd" not in tape.layout.fill:
        if tape.parts.is_mixed:
            name = tape.series.get("pd", [tape.columns.get("hazard") or tape.columns["rating"]])[0]
            need = "a rating" if name == tape.columns.get("rating") else "a number here"
            remedy = f"every row needs {need}, or else a column pd or {fill_example('pd')}"
            raise tape.table.cell_error(name, int(rows.argmax()), remedy)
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
    if "pd" in tape.columns:
        _refuse_high(tape, tape.columns["pd"], pd)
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


def _own_curves(tape: Tape) -> np.ndarray:
    """Rows by times, from the columns pd_<time> or else a hazard rate; NaN where there is none."""
    hazard = tape.fractions("hazard")
    tape.refuse([tape.columns.get("hazard", "")], hazard, hazard < 0, ": give a rate of 0 or more")
    curve = -np.expm1(-np.outer(hazard, tape.layout.times or [1.0]))
    return (
        np.where(np.isnan(given := _pd_curve(tape)), curve, given) if "pd" in tape.series else curve
    )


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


def _question_other_pds(tape: Tape, whole: np.ndarray, yearly: np.ndarray) -> None:
    """Ask about further PDs, unless they are those used: over the matrix's period, or a year."""
    if tape.parts.is_mixed:
        given = tape.fractions("pd")
        is_odd = np.all([abs(given - pd) > _SAME_PD * pd for pd in (whole, yearly)], axis=0)
        return tape.refuse([tape.columns.get("pd", "")], given, is_odd, _OTHER_PD)
    source = "the hazard" if "hazard" in tape.columns else "the columns pd_<time>"
    others = ["a filled PD"] * ("pd" in tape.layout.fill and not tape.layout.is_shared)
    if tape.layout.transitions is not None:
        source = "the transition matrix"
        others += [part for part in ("pd", "hazard") if part in tape.columns]
    if others:
        raise tape.table.error(f"the PDs come from {source}, so {others[0]} has no use: drop one")
    free = [*tape.parts.free, *filter(None, [tape.columns.get("pd")])]
    single = usual_names(free, "pd")
    timed = [] if "pd" in tape.series else timed_columns(free, "pd")
    unused = []
    for name in dict.fromkeys([*single, *usual_names(free, "hazard"), *timed]):
        try:
            own = tape.fractions("pd", name) if name in single else np.inf
        except ValueError:
            own = np.inf
        unused += [name] * all(np.any(np.abs(own - pd) > _SAME_PD * pd) for pd in (whole, yearly))
    if unused and tape.layout.columns.get("pd", "not set aside"):
        tape.table.ask(
            f"both {source} and {unused[0]!r} give the PDs, and they differ: to use {source}, give "
            + argument(labels=unused)
        )
