"""The columns that hold fractions: PDs, LGDs, asset correlations and conversion factors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcredit.io.fill import Filler
from jaxcredit.io.names import Parts
from jaxcredit.io.ratings import rated_pds
from jaxcredit.io.table import Table
from jaxcredit.io.text import folded
from jaxcredit.io.units import checked_units, unclear_unit, unit_in

FRACTIONS = "pd", "lgd", "recovery", "lgd_std", "rho", "ccf"
# What else may be given a unit, where the book has it.
RATES = "coupon", "hazard", "discount_rate", "contagion"
# A median PD above this is likelier to be in percent than to be meant.
_DOUBTFUL_PD = 0.35
# An LGD and a recovery that are each rounded to a whole percent may miss 1 by this much.
_ROUNDING = 0.011


def units_by_part(
    table: Table, parts: Parts, given: Mapping[str, str] | None, has_curves: bool
) -> dict[str, str]:
    """The user's units by part, whether they were given for the part or for its column."""
    units, by_column = {}, {name: part for part, name in parts.columns.items()}
    by_column |= {name: kind for kind, names in parts.series.items() for name in names}
    further = [*(x for x in RATES if x in parts.columns), *parts.series, *["curves"] * has_curves]
    allowed = list(dict.fromkeys([*FRACTIONS, *further]))
    for name, unit in checked_units(given).items():
        part = name if name in (*parts.columns, "pd", *further) else by_column.get(table.find(name))
        if part is None or part not in allowed:
            raise ValueError(f"{name!r} takes no unit: give one for {', '.join(allowed)} only")
        units[part] = unit
    # A value in default, such as value_D, is in the unit of the other values.
    if "value" in units and parts.columns.get("recovery", "").casefold().startswith("value"):
        units.setdefault("recovery", units["value"])
    return units


def read_fractions(
    table: Table,
    parts: Parts,
    units: dict[str, str],
    ratings: Any,
    filler: Filler,
    known_pd: np.ndarray | None,
) -> dict[str, np.ndarray]:
    """By part. All are complete but "ccf", which a fully drawn loan may lack.

    `known_pd` holds the one-year PDs, if they come from a matrix, a curve or a hazard rate.
    """
    columns, found = parts.columns, {} if known_pd is None else {"pd": known_pd}
    for part in (part for part in FRACTIONS if part in columns):
        found[part] = table.fractions(columns[part], units.get(part), blanks=True)
        if part not in units:
            _check_fraction(table, parts, part, found[part])
    if ratings is not None:
        pd = found.setdefault("pd", np.full(len(table), np.nan))
        if not (empty := np.isnan(pd)).any():
            raise table.error(
                f"every row has a PD in {columns['pd']!r}, so the rating table is of no use: "
                "drop it, or set that column aside with columns={'pd': ''}"
            )
        pd[empty] = rated_pds(
            table, columns["rating"], empty, ratings, units.get("pd"), "pd" in filler
        )
    if (recovery := found.pop("recovery", None)) is not None:
        lgd = found.get("lgd", 1 - recovery)
        if (gap := np.nan_to_num(np.abs(lgd + recovery - 1))).max() > _ROUNDING:
            raise table.error(
                f"LGD and recovery do not add up to 1 in {table.locate(int(gap.argmax()))}: "
                "set one aside, as with columns={'recovery': ''}"
            )
        found["lgd"] = np.where(np.isnan(lgd), 1 - recovery, lgd)
    for part in ("pd", "lgd", "lgd_std", "rho"):
        if part in found or part in filler:
            name = columns.get(part) or columns.get("recovery")
            found[part] = filler.complete(table, part, name, found.get(part), found.get("pd"))
    return found


def _check_fraction(table: Table, parts: Parts, part: str, values: np.ndarray) -> None:
    """Refuse what may be in percent, or not, where the user has not said."""
    name, above = parts.columns[part], values > 1
    remedy = f"give units={{{part!r}: 'percent'}}"
    if part == "pd":
        remedy += ", or 'fraction' if these are the mean counts of Poisson pools"
        above &= ~_poisson_rows(table, parts)
    if above.any() and (not unit_in(name) or part == "ccf"):
        row = int(above.argmax())
        raise table.error(
            f"{name} is {values[row]:g} in {table.locate(row, name)}, above 1, as if in percent "
            f"with no sign: correct it, or {remedy}"
        )
    if part != "pd" and unit_in(name) and 0 < np.nanmax(values, initial=0) <= 0.01:
        raise table.error(
            f"{name} is nowhere above 1%, as if it held fractions despite its name: {remedy}, "
            "or 'fraction'"
        )
    if part == "pd" and not unit_in(name):
        _doubt_titles(table, name)
    if part == "pd" and not unit_in(name) and _mostly_above(values, _DOUBTFUL_PD):
        table.reading.doubts.append(
            f"most PDs in {table.source} are above {_DOUBTFUL_PD:.0%}: if they are in percent, "
            "give units={'pd': 'percent'}, and otherwise 'fraction'"
        )


def _mostly_above(values: np.ndarray, bound: float) -> bool:
    """NaN counts for neither side."""
    return bool(np.count_nonzero(values > bound) > np.count_nonzero(values <= bound))


def _doubt_titles(table: Table, name: str) -> None:
    """A title such as "All rates in %" may be the only place that gives the unit."""
    for title in table.cells.titles:
        unit = None if unclear_unit(title) else unit_in(title)
        if unit and not any(map(unit_in, table.text(name)[:100])):
            table.doubt(
                f"{title!r} stands above the header, but {name} is read as fractions: give "
                f"units={{'pd': {unit!r}}}, or 'fraction'"
            )
            return


def _poisson_rows(table: Table, parts: Parts) -> np.ndarray:
    """The R package GCPM marks each row's law in a column, and a pool's PD is then a count."""
    for name in parts.labels:
        if folded(name) == "default":
            laws = np.array([folded(cell) for cell in table.text(name)])
            if set(laws) == {"poisson", "bernoulli"}:
                table.reading.doubts.append(
                    f"the column {name!r} mixes Bernoulli and Poisson rows, but the model gives "
                    "all rows one law"
                )
            return laws == "poisson"
    return np.zeros(len(table), bool)
