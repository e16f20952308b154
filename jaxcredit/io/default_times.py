"""A book over several periods: its PD curves, exposure profiles and discount factors."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcredit.io.fill import BASEL, Filler
from jaxcredit.io.names import Parts
from jaxcredit.io.series import read_series, refuse_cells, timed_columns
from jaxcredit.io.table import Table
from jaxcredit.io.terms import read_maturity, read_rate, read_repayment
from jaxcredit.io.units import unit_in

# The second period's hazard is about half the first's for the agencies' worst rating, and larger
# for the others. Marginal PDs that are read as cumulative make it nearly 0.
_LEAST_HAZARD_RATIO = 0.25
# A computed curve that is flat may fall by this much.
_ROUNDING = 1e-12
# An exposure that grows more than tenfold is likelier to be in percent, or an amount of money.
_HIGHEST_PROFILE = 10
# Negative rates put a discount factor a little above 1.
_HIGHEST_DISCOUNT = 1.5
# A first discount factor below this is likelier to be a rate.
_LOWEST_FIRST_DISCOUNT = 0.3
# Hardly any loan runs longer.
_LONGEST_YEARS = 50
# A median PD above this is likelier to be in percent than to be meant.
_DOUBTFUL_PD = 0.35
_OTHER_HORIZON = re.compile(r"life|cum|marginal|month|quarter|\d ?[ymq]|(two|three|five).?y")
_ONE_YEAR = re.compile(r"(?<![\d.])(1[ -]?y|(12|twelve)[ -]?m)")
_LIKE_MATURITY = re.compile(
    r"matur|profile|tenor|expir|laufzeit|f(ä|ae)llig|amorti[sz]|(?<![a-z])term\b"
)
_LIKE_CURVE = re.compile(r"(?<![a-z])[mc]?pd(?![a-z]).*\d|\d.*(?<![a-z])pd(?![a-z])")


def read_pd_curve(
    table: Table, parts: Parts, units: dict[str, str], times: Sequence[float]
) -> np.ndarray:
    """Rows by times, from the columns pd_<time>."""
    names = parts.series["pd"]
    curve = read_series(table, names, "pd", units.get("pd"))
    is_unstated = "pd" not in units and not unit_in(names[0])
    why = ", above 1, as if in percent with no sign: correct it, or give units={'pd': 'percent'}"
    refuse_cells(table, names, curve, (curve > 1) & is_unstated, why)
    refuse_cells(table, names, curve, (curve < 0) | (curve > 1), ": give a probability")
    why = (
        ", less than at the time before: give cumulative PDs, from today to each time, and not "
        "each period's own"
    )
    refuse_cells(table, names[1:], curve[:, 1:], np.diff(curve) < -_ROUNDING, why)
    if is_unstated and np.median(curve[:, 0]) > _DOUBTFUL_PD:
        table.doubt(
            f"most PDs in {names[0]!r} are above {_DOUBTFUL_PD:.0%}: if they are in percent, give "
            "units={'pd': 'percent'}, and otherwise 'fraction'"
        )
    if len(times) > 1 and not re.search("cum|cpd", names[0].casefold()):
        _doubt_marginal(table, names, curve, times)
    return curve


def _doubt_marginal(
    table: Table, names: Sequence[str], curve: np.ndarray, times: Sequence[float]
) -> None:
    first, second = curve[(curve[:, 0] > 0) & (curve[:, 1] < 1), :2].T
    early = -np.log1p(-first) / times[0]
    late = (np.log1p(-first) - np.log1p(-second)) / (times[1] - times[0])
    if 2 * np.count_nonzero(late < _LEAST_HAZARD_RATIO * early) > len(first):
        table.doubt(
            f"most PDs hardly rise from {names[0]!r} to {names[1]!r}, as if each were one "
            "period's own, but they are read as cumulative: add them up; or if they are "
            "cumulative, name the columns cumulative_pd_<time>"
        )


def one_year_pd(curve: np.ndarray, times: Sequence[float]) -> np.ndarray:
    """The PD to time 1, at a flat hazard within each period and after the last."""
    place = min(int(np.searchsorted(times, 1.0)), len(times) - 1)
    start, before = (times[place - 1], 1 - curve[:, place - 1]) if place else (0.0, 1.0)
    survival = (1 - curve[:, place]) / np.where(before > 0, before, 1.0)
    return 1 - before * survival ** ((1 - start) / (times[place] - start))


def read_hazard(table: Table, parts: Parts, units: dict[str, str], filler: Filler) -> np.ndarray:
    """Each row's flat hazard rate."""
    name = parts.columns["hazard"]
    hazard = filler.complete(table, "hazard", name, read_rate(table, parts, "hazard", units))
    refuse_cells(table, [name], hazard, hazard < 0, ": give a rate of 0 or more")
    return hazard


def check_flat_pd(table: Table, parts: Parts) -> None:
    """A single PD is taken for one year's. Raise if its header says otherwise."""
    if "pd" in parts.chosen:
        return
    name = parts.columns.get("pd", "")
    if _OTHER_HORIZON.search(name.casefold()) and not _ONE_YEAR.search(name.casefold()):
        raise table.error(
            f"with times a single PD is the one over a year, which {name!r} does not seem to be: "
            "give cumulative PDs in columns pd_<time>; or if it is, give "
            f"columns={{'pd': {name!r}}}"
        )
    for label in parts.labels:
        if _LIKE_CURVE.search(label.casefold()):
            table.doubt(
                f"the PDs follow a flat hazard, and {label!r} is not used: give cumulative PDs in "
                f"columns pd_<time>, and otherwise columns={{'pd': {name!r}}}"
            )
            return


def read_profile(
    table: Table, parts: Parts, units: dict[str, str], times: Sequence[float]
) -> dict[str, Any]:
    """`Portfolio`'s `profile`, or its `maturity` and `repayment`, or nothing."""
    columns = parts.columns
    if names := parts.series.get("profile"):
        profile = read_series(table, names, "profile", units.get("profile"))
        refuse_cells(table, names, profile, profile < 0, ": give 0 or more")
        if "profile" not in units:
            _check_shares(table, parts, names, profile)
        _doubt_skipped(table, parts, times)
        return {"profile": profile}
    if "maturity" in columns:
        found: dict[str, Any] = {"maturity": read_maturity(table, columns["maturity"])}
        if "repayment" in columns:
            found["repayment"] = read_repayment(table, columns["repayment"])
        return found
    if "repayment" in columns:
        raise table.error(
            f"{columns['repayment']!r} needs a maturity: name yours with "
            "columns={'maturity': NAME}, or do without with columns={'repayment': ''}"
        )
    like = [x for x in parts.labels if _LIKE_MATURITY.search(x.casefold())]
    like += timed_columns(parts.labels, "ead")
    if like and not {"maturity", "profile"} & parts.chosen:
        table.doubt(
            f"every exposure stays whole to the last time, and {like[0]!r} is not used: give the "
            "years left with columns={'maturity': NAME}, or shares of the exposure in columns "
            "profile_<time>, and otherwise columns={'maturity': ''}"
        )
    return {}


def _check_shares(table: Table, parts: Parts, names: Sequence[str], profile: np.ndarray) -> None:
    why = (
        ", but a profile is a share of the exposure: for percent give units={'profile': "
        "'percent'}; divide amounts of money by the exposure; or if it is meant, give "
        "units={'profile': 'fraction'}"
    )
    refuse_cells(table, names, profile, profile > _HIGHEST_PROFILE, why)
    # Amounts in millions are small numbers, but begin at the exposure itself.
    amounts = np.abs(table.amounts(parts.columns.get("ead") or parts.columns["drawn"])[0])
    repeats = (profile[:, 0] == amounts) & (amounts != 0) & (amounts != 1)
    if 2 * np.count_nonzero(repeats) > len(table):
        refuse_cells(table, names[:1], profile[:, 0], repeats, ", as the exposure is" + why)


def read_discount(
    table: Table, parts: Parts, units: dict[str, str], times: Sequence[float], filler: Filler
) -> dict[str, Any]:
    """`Portfolio`'s `discount`, or nothing. A yearly rate r gives (1 + r)^-t at the time t."""
    if names := parts.series.get("discount"):
        if "discount_rate" in filler:
            raise table.error(
                f"{names[0]!r} gives the discounting, so discount_rate cannot be filled: drop it, "
                "or set those columns aside with columns={'discount': ''}"
            )
        factors = read_series(table, names, "discount", units.get("discount"))
        wrong = factors <= 0
        if "discount" not in units:
            wrong |= factors > _HIGHEST_DISCOUNT
            wrong[:, 0] |= factors[:, 0] < _LOWEST_FIRST_DISCOUNT
        why = (
            ": give discount factors such as 0.95, or a column discount_rate; or if they are "
            "factors, give units={'discount': 'percent'}, or 'fraction'"
        )
        refuse_cells(table, names, factors, wrong, why)
        return {"discount": factors}
    name = parts.columns.get("discount_rate")
    if name is None and "discount_rate" not in filler:
        like = [label for label in parts.labels if "discount" in label.casefold()]
        if like and not {"discount", "discount_rate"} & parts.chosen:
            table.doubt(
                f"the losses are not discounted, and {like[0]!r} is not used: give factors in "
                f"columns discount_<time>, or a rate with columns={{'discount_rate': {like[0]!r}}}"
                ", and otherwise columns={'discount': ''}"
            )
        return {}
    rate = read_rate(table, parts, "discount_rate", units) if name else None
    rate = filler.complete(table, "discount_rate", name, rate)
    refuse_cells(table, [str(name)], rate, rate <= -1, ": give a yearly rate above -100%")
    # One rate for all rows needs only one row of factors.
    rates = rate[0] if (rate == rate[0]).all() else rate[:, None]
    return {"discount": (1 + rates) ** -np.array(times)}


def doubt_months(table: Table, parts: Parts, times: Sequence[float], filler: Filler) -> None:
    """Warn of times that look like months, unless the columns by time are all that is used."""
    is_yearly = "pd" not in parts.series or bool({"maturity", "discount_rate"} & {*parts.columns})
    is_yearly = is_yearly or "discount_rate" in filler or filler.values.get("rho") == BASEL
    in_quarters = times[-1] >= 12 and not np.mod(times, 3).any()
    if is_yearly and (in_quarters or times[-1] > _LONGEST_YEARS):
        table.doubt(
            f"the times are read as years, up to {times[-1]:g}: if they are months, divide by 12"
        )


def _doubt_skipped(table: Table, parts: Parts, times: Sequence[float]) -> None:
    for name, time in timed_columns(parts.labels, "profile").items():
        if time < times[-1]:
            table.doubt(
                f"{name!r} is not used, so its period gets the profile of the next of the times: "
                f"add {time:g} to the times"
            )
            return
