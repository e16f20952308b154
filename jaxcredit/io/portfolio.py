"""A portfolio from a table of loans, and tables of correlations and ratings."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.book.portfolio import Portfolio
from jaxcredit.io.matrix import read_matrix, respelled
from jaxcredit.io.names import Parts, find_parts, recognised
from jaxcredit.io.ratings import rated_pds
from jaxcredit.io.table import Reading, Table, checked_units, unit_in
from jaxcredit.io.text import folded

_FRACTIONS = "pd", "lgd", "recovery", "lgd_std", "rho"
_NUMBERS = "ead", *_FRACTIONS, "count"
# A median PD above this is likelier to be in percent than to be meant.
_DOUBTFUL_PD = 0.35


class Layout(NamedTuple):
    """The arguments of `read_portfolio` that say what is where."""

    correlation: Any = None
    repair_correlation: bool = False
    ratings: Any = None
    columns: Mapping[str, str | None] | None = None
    factors: Sequence[str] | None = None
    units: Mapping[str, str] | None = None


def read_portfolio(
    source: Any,
    *,
    correlation: Any = None,
    repair_correlation: bool = False,
    ratings: Any = None,
    columns: Mapping[str, str | None] | None = None,
    factors: Sequence[str] | None = None,
    units: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Portfolio:
    """Read a book. `docs/files.md` describes the columns, and the spellings that are understood.

    Args:
        source: The loans: a CSV, TSV, XLSX or Parquet file, or a pandas, polars or Arrow table.
            "book.xlsx#Loans" names a sheet.
        correlation: The correlation matrix of the sectors or factors, matched to them by name.
        repair_correlation: Whether to pass that matrix through `repair_correlation`.
        ratings: A table of `rating` and `pd`, or a mapping, for rows that have no PD.
        columns: Your column for each part that is not recognised, as in {"ead": "Balance"}.
        factors: The columns that hold loadings, if they are not named `loading_<factor>`.
        units: "percent", "bp" or "fraction" by part or column, where the file does not say.
        decimal: "." or ",", where the file does not settle it.
        encoding: The code page of text that is not Unicode. By default, Windows-1252.
    """
    layout = Layout(correlation, repair_correlation, ratings, columns, factors, units)
    book = read_book(source, layout, reading := Reading(encoding, decimal))
    reading.warn()
    return book


def read_book(source: Any, layout: Layout, reading: Reading) -> Portfolio:
    """The same, with a record."""
    chosen = layout.columns or {}
    if not isinstance(chosen, Mapping) or isinstance(layout.factors, str):
        raise ValueError("give columns as in {'ead': 'Balance'}, and factors as in ['A', 'B']")
    own = [str(name) for name in (*chosen.values(), *(layout.factors or ())) if name]
    table = Table(source, "the portfolio", reading, lambda names: recognised(names, own))
    parts, place = find_parts(table, chosen, layout.factors), len(reading.notes)
    _check_parts(table, parts, layout)
    table.refuse_totals(parts.columns["ead"])

    units = _units(table, parts, layout.units)
    arguments = _numbers(table, parts, units, layout.ratings) | _dependence(table, parts, layout)
    # A column that the user set aside must not get its part back by its name.
    labels = {
        x + "_label" * (x in ("obligor", "sector", "rating")): table.text(x) for x in parts.labels
    }
    labels |= {x: table.text(parts.columns[x]) for x in ["rating"] if x in parts.columns}
    arguments |= {"ids": _ids(table, parts), "obligor": _obligors(table, parts), "labels": labels}
    reading.notes[place:place] = [table.summary, _describe(parts, units, list(labels))]
    try:
        return Portfolio(**arguments)
    except ValueError as error:
        raise table.error(str(error)) from None


def _check_parts(table: Table, parts: Parts, layout: Layout) -> None:
    columns, loadings = parts.columns, list(parts.loadings.values())
    needed = ["ead", "pd" if layout.ratings is None else "rating"]
    needed += ["sector"] * (layout.correlation is not None and not loadings)
    for part in needed:
        if part not in columns:
            found = ", ".join(map(repr, list(table.columns)[:12]))
            other = ", or give ratings=FILE" * (part == "pd" and "rating" in columns)
            raise table.error(
                f"no column {part!r} among {found}: "
                f"name yours with columns={{{part!r}: NAME}}{other}"
            )
    if "rho" in columns and loadings:
        raise table.error(
            f"both {columns['rho']!r} and {loadings[0]!r} give the dependence: remove one kind"
        )
    if "rho" not in columns and not loadings:
        raise table.error(
            "no column 'rho' or 'loading_<factor>': add one (a rho of 0 means independence), or "
            "name yours with columns={'rho': NAME} or factors=[NAMES]"
        )


def _units(table: Table, parts: Parts, given: Mapping[str, str] | None) -> dict[str, str]:
    """By part, whether the user named the part or its column."""
    units, by_column = {}, {name: part for part, name in parts.columns.items()}
    for name, unit in checked_units(given).items():
        part = name if name in (*parts.columns, "pd") else by_column.get(table.find(name))
        if part not in _FRACTIONS:
            raise ValueError(f"{name!r} takes no unit: give one for {', '.join(_FRACTIONS)} only")
        units[part] = unit
    return units


def _numbers(table: Table, parts: Parts, units: dict[str, str], ratings: Any) -> dict[str, Any]:
    columns, found = parts.columns, {}
    for part in _NUMBERS:
        if part in columns:
            blanks = np.ones(len(table), bool) if part == "pd" and ratings is not None else None
            name, named = columns[part], part in _FRACTIONS
            found[part] = table.numbers(name, units.get(part), blanks, named=named)
            if named and part not in units:
                _check_fraction(table, parts, part, found[part])
    if ratings is not None:
        pd = found.get("pd", np.full(len(table), np.nan))
        if not (empty := np.isnan(pd)).any():
            raise table.error(
                f"every row has a PD in {columns['pd']!r}, so the rating table is of no use: "
                "drop it, or set that column aside with columns={'pd': ''}"
            )
        pd[empty] = rated_pds(table, columns["rating"], empty, ratings, units.get("pd"))
        found["pd"] = pd
    if (recovery := found.pop("recovery", None)) is not None:
        gap = np.abs(found.setdefault("lgd", 1 - recovery) + recovery - 1)
        if gap.max() > 0.011:
            raise table.error(
                f"LGD and recovery do not add up to 1 in {table.locate(int(gap.argmax()))}: "
                "set one aside, as with columns={'recovery': ''}"
            )
    return found


def _check_fraction(table: Table, parts: Parts, part: str, values: np.ndarray) -> None:
    """Refuse what may be in percent, or not, where the user has not said."""
    name, above = parts.columns[part], values > 1
    remedy = f"give units={{{part!r}: 'percent'}}"
    if part == "pd":
        remedy += ", or 'fraction' if these are the mean counts of Poisson pools"
        above &= ~_poisson_rows(table, parts)
    if above.any() and not unit_in(name):
        row = int(above.argmax())
        raise table.error(
            f"{name} is {values[row]:g} in {table.locate(row)}, above 1, as if in percent with no "
            f"sign: correct it, or {remedy}"
        )
    if part != "pd" and unit_in(name) and 0 < values.max() <= 0.01:
        raise table.error(
            f"{name} is nowhere above 1%, as if it held fractions despite its name: {remedy}, "
            "or 'fraction'"
        )
    if part == "pd" and (values > _DOUBTFUL_PD).mean() > 0.5 and not unit_in(name):
        table.reading.doubts.append(
            f"most PDs in {table.source} are above {_DOUBTFUL_PD:.0%}: if they are in percent, "
            "give units={'pd': 'percent'}, and otherwise 'fraction'"
        )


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


def _dependence(table: Table, parts: Parts, layout: Layout) -> dict[str, Any]:
    names, found = list(parts.loadings), dict[str, Any]()
    if names:
        blanks = np.ones(len(table), bool)
        columns = [table.numbers(name, None, blanks) for name in parts.loadings.values()]
        loadings = np.column_stack(columns)
        if (empty := np.isnan(loadings)).any():
            row, factor = np.argwhere(empty)[0]
            raise table.error(
                f"the loading on {names[factor]!r} is empty in {table.locate(row)}: write a 0"
            )
        found = {"loadings": loadings, "factors": names}
    if "sector" in parts.columns:
        found["sector"] = table.text(parts.columns["sector"])
    if layout.correlation is None:
        return found
    known, matrix = read_matrix(layout.correlation, layout.repair_correlation, table.reading)
    names = respelled(names, known)
    for name, column in zip(names, parts.loadings.values(), strict=True):
        if name not in known:
            raise table.error(
                f"the factor of column {column!r} is not in the correlation matrix: add {name!r} "
                "there, or rename the column"
            )
    if not names:
        found["sector"] = respelled(found["sector"], known)
    used = [known.index(name) for name in names or known]
    return found | {"factors": names or known, "correlation": matrix[np.ix_(used, used)]}


def _ids(table: Table, parts: Parts) -> list[str] | None:
    if (name := parts.columns.get("id")) is None:
        return None
    ids = table.text(name)
    if "" not in ids and len(set(ids)) == len(ids):
        return ids
    first: dict[str, int] = {}
    row, text = next((i, x) for i, x in enumerate(ids) if not x or first.setdefault(x, i) != i)
    fault = f"repeats {table.locate(first[text])}" if text else "is empty"
    raise table.error(
        f"id {text!r} in {table.locate(row)} {fault}: give each row its own id; or if these are "
        f"loans to one borrower, say so with columns={{'obligor': {name!r}}}"
    )


def _obligors(table: Table, parts: Parts) -> list[str] | None:
    if (column := parts.columns.get("obligor")) is None:
        return None
    names, first = table.text(column), dict[str, str]()
    for name in dict.fromkeys(names):
        if (other := first.setdefault(folded(name), name)) != name:
            raise table.error(
                f"the obligors {other!r} and {name!r} differ only in case or spaces: spell one "
                "borrower alike, and two differently"
            )
    return names


def _describe(parts: Parts, units: dict[str, str], labels: list[str]) -> str:
    def one(part: str, name: str) -> str:
        unit = units.get(part) or (unit_in(name) if part in _FRACTIONS else None)
        return part + f" from {name!r}" * (name != part) + f" in {unit}" * bool(unit)

    words = [", ".join(one(part, name) for part, name in parts.columns.items() if part != "rating")]
    if not {"lgd", "recovery"} & parts.columns.keys():
        words.append("no lgd, so 1")
    for kind, names in (("loadings", list(parts.loadings.values())), ("labels", labels)):
        if names:
            words.append(f"{kind} {', '.join(map(repr, names[:8]))}" + ", ..." * (len(names) > 8))
    return "its columns: " + "; ".join(words)
