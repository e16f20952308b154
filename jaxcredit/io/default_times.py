"""A book over several periods: its exposure profiles and discount factors."""

import re
from typing import Any

import numpy as np

from jaxcredit.book.default_times import profile_from
from jaxcredit.book.messages import NAME, argument
from jaxcredit.book.rules import USUAL_DISCOUNT, USUAL_FIRST_DISCOUNT, USUAL_PROFILE, like_amounts
from jaxcredit.io.fill import BASEL
from jaxcredit.io.series import timed_columns
from jaxcredit.io.tape import Tape
from jaxcredit.io.terms import read_repayment
from jaxcredit.io.text import words_of

# Hardly any loan runs longer.
_LONGEST_YEARS = 50
_LIKE_MATURITY = re.compile(
    r"matur|profile|tenor|expir|laufzeit|fa?e?llig|\bterm\b|(end|due|redemption) date|^wal$"
)
_LIKE_REPAYMENT = re.compile(r"amorti[sz]|repayment|tilgung")


def read_profile(tape: Tape, book: dict[str, Any]) -> dict[str, Any]:
    """`Portfolio`'s `profile` or `repayment`, or nothing. `book` holds the arguments so far."""
    if "profile" in tape.series:
        profile = _profile(tape, book)
        usual: Any = 1.0
        if "repayment" in tape.columns and "maturity" in book:
            terms = book["maturity"], read_repayment(tape), tape.layout.times
            usual = profile_from(*terms, tape.table.locate)
        return {"profile": np.where(np.isnan(profile), usual, profile)}
    free, chosen = tape.parts.free, tape.parts.chosen
    like = list(timed_columns(free, "ead"))
    for part, words in (("maturity", _LIKE_MATURITY), ("repayment", _LIKE_REPAYMENT)):
        if part not in (*tape.columns, *chosen):
            like += [name for name in free if words.search(words_of(name))]
    if like and "profile" not in chosen and tape.layout.columns.get("maturity", "not set aside"):
        tape.table.ask(
            f"{like[0]!r} may say how the exposures run off, and would not be used: name it with "
            f"{argument(columns={'maturity': NAME})} or 'repayment', or give shares of the "
            "exposure in columns profile_<time>; or give "
            f"{argument(labels=list(dict.fromkeys(like)))}"
        )
    if (name := tape.columns.get("repayment")) and "maturity" not in tape.columns:
        raise tape.table.error(
            f"{name!r} needs a maturity: name yours with {argument(columns={'maturity': NAME})}, "
            f"or do without with {argument(labels=[name])}"
        )
    return {"repayment": read_repayment(tape)} if name else {}


def _profile(tape: Tape, book: dict[str, Any]) -> np.ndarray:
    names, profile = tape.series["profile"], tape.series_values("profile")
    tape.refuse(names, profile, profile < 0, ": give 0 or more")
    if "profile" not in tape.units:
        why = (
            ", but a profile is a share of the exposure: for percent give "
            f"{argument(units={'profile': 'percent'})}; divide amounts of money by the exposure; "
            "or if it is meant, give 'fraction'"
        )
        tape.refuse(names, profile, ~USUAL_PROFILE.holds(profile), why)
        if "ead" in book:
            repeats = like_amounts(profile[:, 0], book["ead"])
            tape.refuse(names[:1], profile[:, 0], repeats, ", as the exposure is" + why)
    timed = timed_columns(tape.parts.free, "profile")
    if skipped := [name for name, time in timed.items() if time < tape.layout.times[-1]]:
        tape.table.ask(
            f"{skipped[0]!r} would not be used, and its period would get a later profile: add "
            f"{timed[skipped[0]]:g} to the times, or give {argument(labels=skipped)}"
        )
    return profile


def read_discount(tape: Tape) -> dict[str, Any]:
    """`Portfolio`'s `discount`, or nothing. A yearly rate r gives (1 + r)^-t at the time t."""
    is_filled = "discount_rate" in tape.layout.fill
    name, factors = tape.columns.get("discount_rate"), np.full((len(tape.table), 1), np.nan)
    if names := tape.series.get("discount"):
        if is_filled and not (tape.layout.is_shared or tape.blank(*names).any()):
            raise tape.table.error(
                f"{names[0]!r} gives the discounting, so discount_rate cannot be filled: drop it, "
                f"or set those columns aside with {argument(columns={'discount': ''})}"
            )
        factors = tape.series_values("discount")
        wrong = factors <= 0
        if "discount" not in tape.units:
            wrong |= ~USUAL_DISCOUNT.holds(factors)
            wrong[:, 0] |= ~USUAL_FIRST_DISCOUNT.holds(factors[:, 0])
        why = (
            ": give discount factors such as 0.95, or a column discount_rate; or if they are "
            f"factors, give {argument(units={'discount': 'percent'})}, or 'fraction'"
        )
        tape.refuse(names, factors, wrong, why)
        if not np.isnan(factors).any():
            return {"discount": factors}
    like = [label for label in tape.parts.free if "discount" in label.casefold()]
    if like and not (name or names) and not {"discount", "discount_rate"} & tape.parts.chosen:
        tape.table.ask(
            f"{like[0]!r} may give the discounting, and would not be used: give factors in columns "
            f"discount_<time>, or a rate with {argument(columns={'discount_rate': like[0]})}; or "
            f"give {argument(labels=like)}"
        )
    if not (name or names or is_filled):
        return {}
    rate = np.where(np.isnan(factors[:, 0]), tape.fractions("discount_rate"), 0.0)
    is_optional = tape.parts.is_mixed and not is_filled
    rate = np.nan_to_num(rate) if is_optional else tape.complete("discount_rate", rate)
    tape.refuse([str(name)], rate, rate <= -1, ": give a yearly rate above -100%")
    # One rate for all rows needs only one row of factors.
    rates = rate[0] if (rate == rate[0]).all() else rate[:, None]
    by_rate = (1 + rates) ** -np.array(tape.layout.times)
    return {"discount": np.where(np.isnan(factors), by_rate, factors) if names else by_rate}


def read_times(tape: Tape) -> dict[str, Any]:
    """Times that look like months are refused, unless only columns by time are used."""
    times, fill = tape.layout.times, tape.layout.fill
    is_yearly = (
        "pd" not in tape.series
        or tape.parts.is_mixed
        or bool({"maturity", "discount_rate"} & {*tape.columns})
    )
    is_yearly = is_yearly or "discount_rate" in fill or fill.get("rho") == BASEL
    in_quarters = times[-1] >= 12 and not np.mod(times, 3).any()
    if is_yearly and (in_quarters or times[-1] > _LONGEST_YEARS) and "times" not in tape.units:
        raise tape.table.error(
            f"the times run to {times[-1]:g}, as if in months: divide them by 12; or if they are "
            f"years, give {argument(units={'times': 'years'})}"
        )
    return {"times": times}
