"""Which column of a loan file plays which part."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxcredit.io.table import Table

# For each part, its usual names without case, spaces or units. The part's own name always wins.
_NAMES = {
    "id": "loanid facilityid dealid contractid identifier name loan",
    "ead": "exposure exposureatdefault notional",
    "pd": "probabilityofdefault defaultprobability meandefaultrate defaultrate",
    "lgd": "lossgivendefault",
    "recovery": "recoveryrate",
    "lgd_std": "lgdsd lgdstdev lgdvolatility",
    "rho": "r2 r² rsquared rsq assetcorrelation",
    "count": "numberofobligors numberofloans",
    "sector": "",
    "obligor": "obligorid borrower borrowerid counterpartyid",
    "rating": "grade ratinggrade",
}
_LOADING = re.compile(r"loading[_ ]\s*(.+)", re.IGNORECASE)
_UNIT = r"\(.*?\)|\[.*?\]|(?<![a-z])(in[\W_]+)?(%|pct|percent|percentage|bps?|eur|usd|gbp|chf)$"


class Parts(NamedTuple):
    """The column of each part, that of each factor's loadings, and those left as labels."""

    columns: dict[str, str]
    loadings: dict[str, str]
    labels: list[str]


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", re.sub(_UNIT, "", name.casefold().strip()))


def recognised(names: Sequence[str], also: Sequence[str] = ()) -> int:
    """How many of these could name a part."""
    known = {_key(x) for part, more in _NAMES.items() for x in (part, *more.split(), *also)}
    return len({_key(name) for name in names} & (known - {""}))


def find_parts(
    table: Table, chosen: Mapping[str, str | None], factors: Sequence[str] | None
) -> Parts:
    """The user's choices come first. A part that is chosen as None or "" has no column."""
    if unknown := [part for part in chosen if part not in _NAMES]:
        raise ValueError(
            f"a book has no part {unknown[0]!r}: map one of {', '.join(_NAMES)} to a column of "
            "yours, as in columns={'ead': 'Balance'}"
        )
    columns = {part: table.find(name) for part, name in chosen.items() if name}
    named = [table.find(name) for name in factors] if factors else []
    named = named or [x for x in table.columns if _LOADING.match(x) and x not in columns.values()]
    loadings = {(m[1] if (m := _LOADING.match(name)) else name): name for name in named}
    if len(taken := {*columns.values(), *loadings.values()}) < len(columns) + len(named):
        raise table.error("one column is given two parts: give each part a column of its own")
    free = [name for name in table.columns if name not in taken]
    for part, more in _NAMES.items():
        if part in chosen or (part == "rho" and factors):
            continue
        found = [name for name in free if _key(name) == _key(part)]
        others = [name for key in more.split() for name in free if _key(name) == key]
        # Which of several names labels a row changes no figure.
        found = found or (others[:1] if part == "id" else others)
        if len(found) > 1:
            raise table.error(
                f"two columns, {found[0]!r} and {found[1]!r}, could be the {part}: choose one "
                f"with columns={{{part!r}: {found[0]!r}}}"
            )
        if found:
            columns[part] = found[0]
    labels = [name for name in free if name not in columns.values()]
    if not {"lgd", "recovery"} & {*columns, *chosen}:
        _refuse_unknown_lgd(table, [*labels, *filter(None, [columns.get("lgd_std")])])
    return Parts(columns, loadings, labels)


def _refuse_unknown_lgd(table: Table, names: list[str]) -> None:
    for name in names:
        if match := re.search("lgd|recover|severity|loss.given|^rr$", name.casefold()):
            part = "recovery" if match[0] in ("recover", "rr") else "lgd"
            raise table.error(
                f"there is a column {name!r} but no lgd, so every LGD would be 1: use it with "
                f"columns={{{part!r}: {name!r}}}, or do without with columns={{'lgd': ''}}"
            )
