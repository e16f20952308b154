"""Columns that are left as labels, though they look as if they bear on the loss."""

import re
from collections.abc import Sequence

from jaxcredit.book.columns import Text
from jaxcredit.book.missing import is_gap
from jaxcredit.io.currency import is_converted
from jaxcredit.io.fill import Filler, fill_example
from jaxcredit.io.names import Parts
from jaxcredit.io.numbers import is_number
from jaxcredit.io.table import Table
from jaxcredit.io.units import multiple_in, unit_in
from jaxcredit.io.wording import (
    CURRENCY_CODES,
    borrower_header,
    may_name_borrower,
    mentions_currency,
)

_LIKE_LGD = re.compile("lgd|recover|severity|loss.given|^rr$")
_LIKE = {
    "pd": re.compile(
        r"(?<![a-z])(pd|edf)(?![a-z])|default.?(prob|rate)|prob\w*.(of.)?def|ausfallw"
    ),
    "rho": re.compile(r"(?<![a-z])(rho|r2|rsq)(?![a-z])|[ck]orrel"),
    "ccf": re.compile(r"(?<![a-z])ccf(?![a-z])|conversion"),
}
_OTHER_MONEY = re.compile("collateral|guarant|security|income|revenue|sales|property|of the borr")
_UNIT_HEADER = re.compile(r"(?<![a-z])(units?|scale|einheit|unité|unidad|multiplier)(?![a-z])")


def check_unknown_columns(table: Table, parts: Parts, filler: Filler) -> None:
    """Name a column such as "Downturn LGD", where 1 or a filled value would take its place."""
    settled = {*parts.columns, *parts.chosen}
    if not {"lgd", "recovery"} & settled:
        for name in (*parts.labels, *filter(None, [parts.columns.get("lgd_std")])):
            if not (match := _LIKE_LGD.search(name.casefold())):
                continue
            part = "recovery" if match[0] in ("recover", "rr") else "lgd"
            if "lgd" not in filler:
                raise table.error(
                    f"there is a column {name!r} but no lgd, so every LGD would be 1: use it with "
                    f"columns={{{part!r}: {name!r}}}, or give {fill_example('lgd')}, or do without "
                    "with columns={'lgd': ''}"
                )
            if name in parts.labels:
                _doubt_filled(table, "lgd", part, name)
    for part, form in _LIKE.items():
        if part in filler and part not in settled:
            for name in (name for name in parts.labels if form.search(name.casefold())):
                _doubt_filled(table, part, part, name)


def _doubt_filled(table: Table, filled: str, part: str, name: str) -> None:
    table.doubt(
        f"{filled} is filled, though there is a column {name!r}: use it with "
        f"columns={{{part!r}: {name!r}}}, or set it aside with columns={{{filled!r}: ''}}"
    )


def doubt_labels(
    table: Table, parts: Parts, labels: dict[str, Text], obligors: Sequence[str] | None
) -> None:
    """Warn of each label that may be the borrower, the currency or a unit, and would matter."""
    amounts = parts.columns.get("ead") or parts.columns["drawn"]
    knows_currency = "currency" in (*parts.columns, *parts.chosen) or is_converted(amounts)
    for name, texts in labels.items():
        if name in parts.columns.values():
            continue
        if "obligor" not in parts.chosen and (borrower_header(name) or may_name_borrower(name)):
            _doubt_borrower(table, name, texts, parts.columns.get("obligor"), obligors)
        if not knows_currency and not _OTHER_MONEY.search(name.casefold()):
            _doubt_currency(table, name, texts)
        if _UNIT_HEADER.search(name.casefold()):
            _doubt_unit(table, name, texts)


def _doubt_borrower(
    table: Table, name: str, texts: Text, column: str | None, obligors: Sequence[str] | None
) -> None:
    """It matters only if the label joins loans that now default separately."""
    own, used = borrower_header(name), borrower_header(column or "")
    # Two customers with different numbers may well have one name.
    is_lesser = own is None or (used is not None and own.word == used.word)
    owners: dict[str, str | int] = {}
    for row, text in enumerate(texts):
        owner = (obligors[row] if obligors else "") or row
        if (other := owners.setdefault(text, owner)) == owner or is_gap(text):
            continue
        if not (is_lesser and isinstance(owner, str) and isinstance(other, str)):
            table.doubt(
                f"{name!r} may name the borrower, and {text!r} has several loans that default "
                f"separately: if it does, give columns={{'obligor': {name!r}}}, and otherwise "
                f"columns={{'obligor': {column or ''!r}}}"
            )
            return


def _doubt_currency(table: Table, name: str, texts: Text) -> None:
    is_named = mentions_currency(name) and not any(map(is_number, texts[:100]))
    if not is_named and not any(text.upper() in CURRENCY_CODES for text in texts[:100]):
        return
    values = {text.upper() for text in texts.distinct() if not is_gap(text)}
    codes = sorted(values if is_named else values & {*CURRENCY_CODES})
    if len(codes) > 1 and 2 * len(codes) > len(values):
        table.doubt(
            f"{name!r} holds the currencies {', '.join(codes[:8])}, but the amounts are added as "
            f"they are: if they are in those, give columns={{'currency': {name!r}}}, and otherwise "
            "columns={'currency': ''}"
        )


def _doubt_unit(table: Table, name: str, texts: Text) -> None:
    values = sorted(texts.distinct())[:100]
    scales = {multiple_in(text) for text in values}
    # Amounts that are all in millions only give results in millions.
    if any(map(unit_in, values)) or (len(scales) > 1 and len(values) <= 2 * len(scales)):
        table.doubt(
            f"{name!r} holds units ({', '.join(map(repr, values[:4]))}), which are not applied: "
            "write each column in one unit, and give that in its header"
        )
