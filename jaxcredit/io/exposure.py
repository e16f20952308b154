"""Each loan's exposure at default: as the tape gives it, or drawn + CCF · undrawn."""

import re

import numpy as np

from jaxcredit.io.currency import in_one_currency
from jaxcredit.io.fill import Filler, fill_example
from jaxcredit.io.names import FACILITY_PARTS, Parts, usual_names
from jaxcredit.io.table import Table
from jaxcredit.io.units import multiple_in


def check_exposure(table: Table, parts: Parts, filler: Filler) -> None:
    """Raise unless the columns give the exposure in exactly one way."""
    columns = parts.columns
    unused = columns.get("undrawn") or columns.get("limit")
    if "ead" in columns:
        _check_given_ead(table, parts, filler)
    elif "drawn" not in columns or not unused:
        found = ", ".join(map(repr, list(table.columns)[:12]))
        if drawn := columns.get("drawn"):
            remedy = (
                f"if {drawn!r} is the whole exposure, give columns={{'ead': {drawn!r}}}; or name "
                "the undrawn amounts with columns={'undrawn': NAME}"
            )
        else:
            remedy = "name yours with columns={'ead': NAME}" + (
                f", or the amounts drawn beside {unused!r} with columns={{'drawn': NAME}}"
            ) * bool(unused)
        raise table.error(f"no column 'ead' among {found}: {remedy}")
    elif {"undrawn", "limit"} <= columns.keys():
        raise table.error("both 'undrawn' and 'limit' are given: name one of them")
    elif "ccf" not in columns and "ccf" not in filler:
        raise table.error(
            f"no column 'ccf' says how much of {unused!r} is drawn at default: give "
            f"{fill_example('ccf')}, or name yours with columns={{'ccf': NAME}}"
        )
    elif multiple_in(columns["drawn"]) != multiple_in(unused):
        raise table.error(
            f"{columns['drawn']!r} and {unused!r} are named as in different multiples: write both "
            "in one"
        )


def _check_given_ead(table: Table, parts: Parts, filler: Filler) -> None:
    name = parts.columns["ead"]
    remedy = f"if it is only the amount drawn, give columns={{'drawn': {name!r}}} instead"
    if extra := [part for part in FACILITY_PARTS if part in parts.columns or part in filler]:
        raise table.error(f"{name!r} is the whole exposure, so {extra[0]} has no use: {remedy}")
    # An EAD includes the undrawn part by definition. A balance or a notional may not.
    if re.search(r"(?<![a-z])ead(?![a-z])|at\W*default", name.casefold()):
        return
    for part in ("undrawn", "ccf"):
        if part not in parts.chosen and (found := usual_names(parts.labels, part)):
            table.doubt(
                f"{name!r} is taken for the whole exposure, and {found[0]!r} is not used: "
                f"{remedy}, and otherwise columns={{{part!r}: ''}}"
            )
            return


def exposures(
    table: Table,
    parts: Parts,
    ccf: np.ndarray | None,
    filler: Filler,
    rates: dict[str, float] | None,
) -> np.ndarray:
    """The exposures in one currency. `ccf` is the tape's, with NaN where it is missing."""
    columns, amounts = parts.columns, {}
    for part in ("ead", "drawn", "undrawn", "limit"):
        if name := columns.get(part):
            values, signs = table.amounts(name)
            if part in ("drawn", "undrawn"):
                values = dashes_as_zero(table, name, values)
            amounts[name] = filler.complete(table, part, name, values), signs
            if part != "ead":
                _refuse_negative(table, name, amounts[name][0])
    converted = in_one_currency(table, amounts, columns.get("currency"), rates)
    if "ead" in columns:
        return converted[0]
    drawn, undrawn = converted
    if "limit" in columns:
        undrawn = np.maximum(undrawn - drawn, 0)
    # A loan that is fully drawn needs no conversion factor.
    ccf = np.full(len(table), np.nan) if ccf is None else ccf
    ccf = np.where(np.isnan(ccf) & (undrawn == 0), 0, ccf)
    ccf = filler.complete(table, "ccf", columns.get("ccf"), ccf)
    _refuse_negative(table, columns.get("ccf", "ccf"), ccf)
    return drawn + ccf * undrawn


def dashes_as_zero(table: Table, name: str, values: np.ndarray) -> np.ndarray:
    """The accounting format shows 0 as a dash."""
    if not np.isnan(values).any():
        return values
    dashes = [text.strip(" $€£¥") in ("-", "\u2013", "\u2014") for text in table.text(name)]
    return np.where(dashes, 0.0, values)


def _refuse_negative(table: Table, name: str, values: np.ndarray) -> None:
    if (values < 0).any():
        row = int((values < 0).argmax())
        raise table.error(f"{name} is {values[row]:g} in {table.locate(row, name)}: give 0 or more")
