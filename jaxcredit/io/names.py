"""Which column of a loan file plays which part."""

import functools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from jaxcredit.io.table import Table
from jaxcredit.io.text import unaccented
from jaxcredit.io.units import without_unit
from jaxcredit.io.wording import (
    CURRENCY_CODES,
    borrower_header,
    describes_in_brackets,
    names_currency,
)

# For each part, its usual names without case, spaces or units. The part's own name always wins.
_NAMES = {
    "id": "loanid facilityid dealid contractid identifier name loan",
    "ead": "exposure exposureatdefault notional",
    "drawn": "drawnamount drawnbalance drawnexposure amountdrawn balance currentbalance "
    "outstanding outstandingamount outstandingbalance amountoutstanding utilised utilized "
    "utilisedamount utilizedamount funded fundedamount onbalance onbalancesheet inanspruchnahme "
    "saldo encours",
    "undrawn": "undrawnamount undrawnbalance undrawncommitment undrawnexposure undrawnlimit "
    "amountundrawn unused unusedamount unusedcommitment unusedlimit unutilised unutilized "
    "unutilisedamount unutilizedamount unfunded unfundedamount unfundedcommitment undisbursed "
    "offbalance offbalancesheet headroom freielinie offenezusage nontire",
    "limit": "creditlimit facilitylimit limitamount commitment totalcommitment commitmentamount "
    "committed committedamount creditline kreditlinie",
    "ccf": "creditconversionfactor conversionfactor ugd usagegivendefault leq",
    "currency": "",
    "pd": "probabilityofdefault defaultprobability meandefaultrate defaultrate",
    "lgd": "lossgivendefault",
    "recovery": "recoveryrate",
    "lgd_std": "lgdsd lgdstdev lgdvolatility",
    "rho": "r2 rsquared rsq assetcorrelation",
    "count": "numberofobligors numberofloans",
    "sector": "",
    "obligor": "obligorid borrower borrowerid counterpartyid",
    "rating": "grade ratinggrade",
}
PLAIN_PARTS = tuple(_NAMES)
# These are looked for only where an argument of `read_portfolio` asks for them.
_FURTHER_NAMES = {
    "coupon": "couponrate cpn kupon",
    "maturity": "residualmaturity remainingmaturity timetomaturity yearstomaturity maturityyears "
    "maturityinyears monthstomaturity maturitymonths maturityinmonths remainingterm "
    "remainingtermmonths remainingtermyears remaininglife restlaufzeit",
    "frequency": "couponfrequency couponsperyear couponsayear paymentfrequency freq",
    "hazard": "hazardrate defaultintensity intensity",
    "repayment": "repaymenttype amortisation amortization amortisationtype amortizationtype",
    "discount_rate": "eir effectiveinterestrate effectiverate effektivzins",
    "parent": "parentid parentname parentcompany ultimateparent ultimateparentid",
    "contagion": "contagionprobability contagionrate",
}
_ALL_NAMES = _NAMES | _FURTHER_NAMES
# Series of columns, such as profile_1 and profile_2, which `columns=` can only set aside.
_SERIES = "profile", "discount"
# They make up the exposure of a tape that has no `ead`.
FACILITY_PARTS = "drawn", "undrawn", "limit", "ccf"
_LOADING = re.compile(r"loading[_ ]\s*(.+)", re.IGNORECASE)
_WITHOUT_UNITS = "id", "currency", "count", "sector", "obligor", "rating", "parent"
_COMMON_UNIT = r"\(.*?\)|\[.*?\]|(?<![a-z])(in[\W_]+)?(%|pct|percent(age)?|bps?|eur|usd|gbp|chf)$"
_CURRENCY_AT_THE_END = re.compile(rf"(?<![a-z])(in\W+)?({'|'.join(CURRENCY_CODES).lower()})$")


class Parts(NamedTuple):
    """The column of each part, that of each factor's loadings, and those left as labels.

    `chosen` holds the parts that the user has named a column for, or set aside. `series` holds the
    columns by rating or by time of "value", "pd", "profile" and "discount", where they are read.
    """

    columns: dict[str, str]
    loadings: dict[str, str]
    labels: list[str]
    chosen: frozenset[str]
    series: Mapping[str, list[str]]

    @property
    def series_columns(self) -> list[str]:
        """The columns of all the series."""
        return [name for names in self.series.values() for name in names]


@functools.lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", _CURRENCY_AT_THE_END.sub("", without_unit(name)))


@functools.lru_cache(maxsize=4096)
def _short_key(name: str) -> str:
    """`_key`, which drops only brackets and the commonest units."""
    return re.sub(r"[\W_]+", "", re.sub(_COMMON_UNIT, "", unaccented(name).casefold().strip()))


def usual_names(names: Sequence[str], part: str) -> list[str]:
    """Those that are the part's own name, or else those that are usual for it."""
    # Beside "Exposure", a column "ead_jpy" is a label. Alone, it is the exposure.
    for key in (_short_key,) if part in _WITHOUT_UNITS else (_short_key, _key):
        own = [name for name in names if key(name) == key(part)]
        if found := own or [
            x for usual in _ALL_NAMES[part].split() for x in names if key(x) == usual
        ]:
            return found
    return []


def recognised(names: Sequence[str], also: Sequence[str] = ()) -> int:
    """How many of these could name a part."""
    known = {*map(_key, (*_NAMES, *also)), *" ".join(_NAMES.values()).split()} - {""}
    worded = (x for x in names if x[:1].isalpha() or _key(x) in known)
    return len({_key(x) for x in worded if _key(x) in known or borrower_header(x)})


def find_parts(
    table: Table,
    chosen: Mapping[str, str | None],
    factors: Sequence[str] | None,
    wanted: Collection[str] = PLAIN_PARTS,
    series: Mapping[str, list[str]] | None = None,
) -> Parts:
    """The user's choices come first. A part that is chosen as None or "" has no column.

    Only the `wanted` parts are looked for, and not among the columns of `series`.
    """
    series = series or {}
    for part in (part for part in _SERIES if chosen.get(part)):
        raise ValueError(
            f"{part} has a column for each time, so none can be chosen: name them {part}_<time>"
            + ", or give a rate with columns={'discount_rate': NAME}" * (part == "discount")
        )
    if unknown := [part for part in chosen if part not in (*_ALL_NAMES, *_SERIES)]:
        raise ValueError(
            f"a book has no part {unknown[0]!r}: map one of {', '.join(_ALL_NAMES)} to a column of "
            "yours, as in columns={'ead': 'Balance'}"
        )
    columns = {part: table.find(name) for part, name in chosen.items() if name}
    named = [table.find(name) for name in factors] if factors else []
    named = named or [x for x in table.columns if _LOADING.match(x) and x not in columns.values()]
    loadings = {(m[1] if (m := _LOADING.match(name)) else name): name for name in named}
    if len(taken := {*columns.values(), *loadings.values()}) < len(columns) + len(named):
        raise table.error("one column is given two parts: give each part a column of its own")
    taken |= {name for names in series.values() for name in names}
    free = [name for name in table.columns if name not in taken]
    for part in (part for part in _ALL_NAMES if part in wanted):
        if part in chosen or (part == "rho" and factors) or not _is_wanted(part, columns):
            continue
        if part == "obligor":
            found = _borrower_column(table, free)
        elif part == "currency":
            found = _currency_column(table, free)
        else:
            found = usual_names(free, part)
        # Which of several names labels a row changes no figure.
        if len(found) > 1 and (part != "id" or _key(found[0]) == "id"):
            raise table.error(
                f"two columns, {found[0]!r} and {found[1]!r}, could be the {part}: choose one "
                f"with columns={{{part!r}: {found[0]!r}}}"
            )
        if found:
            columns[part] = found[0]
    # Contributions can still be summed by "Currency" or "Customer name", under that header.
    also_labels = [columns.get("currency")]
    if "obligor" not in chosen and not usual_names([columns.get("obligor", "")], "obligor"):
        also_labels.append(columns.get("obligor"))
    # So can they by "Maturity", and be filtered by "Repayment".
    also_labels += [columns.get("maturity"), columns.get("repayment")]
    used = {*columns.values(), *taken} - {*also_labels}
    labels = [name for name in table.columns if name not in used]
    return Parts(columns, loadings, labels, frozenset(chosen), series)


def _is_wanted(part: str, columns: Mapping[str, str]) -> bool:
    """The exposure is in one column, or else is made up of several; never both."""
    if part == "ead":
        return not columns.keys() & {*FACILITY_PARTS}
    if part in FACILITY_PARTS and "ead" in columns:
        return False
    return part != "limit" or "undrawn" not in columns


def borrower_columns(names: Sequence[str]) -> list[str]:
    """Those that name a borrower, the surest first: a number is surer than a name."""
    headers = {name: found for name in names if (found := borrower_header(name))}
    usual = usual_names([x for x in names if not describes_in_brackets(x)], "obligor")
    return sorted(
        dict.fromkeys([*usual, *headers]),
        key=lambda x: (x not in usual, x not in headers or not headers[x].numbered),
    )


def _borrower_column(table: Table, free: list[str]) -> list[str]:
    """The borrower's column; or two, if they tell of different parties and group differently."""
    found = borrower_columns(free)
    if len(found) < 2 or usual_names(found, "obligor") == found[:1]:
        return found[:1]
    for other in found[1:]:
        headers = borrower_header(found[0]), borrower_header(other)
        is_its_name = all(headers) and headers[0] == (headers[1].word, True) != headers[1]  # type: ignore[union-attr]
        if not is_its_name and not _group_alike(table.text(found[0]), table.text(other)):
            return [found[0], other]
    return found[:1]


def _group_alike(first: list[str], second: list[str]) -> bool:
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def _currency_column(table: Table, free: list[str]) -> list[str]:
    """The columns that name the loans' currency and disagree. A column of amounts is not one."""
    found = [x for x in free if names_currency(x) and not _holds_amounts(table, x)]
    found = usual_names(found, "currency") or found
    return found[:1] + [x for x in found[1:] if table.text(x) != table.text(found[0])]


def _holds_amounts(table: Table, name: str) -> bool:
    """As "Amount local currency" does. ISO 4217's numeric codes have at most three digits."""
    texts = table.text(name)[:1000]
    return any(re.search(r"\d{4}|\d[.,]\d", text) for text in texts)
