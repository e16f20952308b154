"""Amounts in several currencies, converted to one or refused."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcredit.book.missing import is_gap
from jaxcredit.io.numbers import given_number
from jaxcredit.io.table import Table
from jaxcredit.io.wording import CURRENCY_CODES

_SYMBOLS = {
    "€": "EUR", "EURO": "EUR", "£": "GBP", "US$": "USD", "A$": "AUD", "AU$": "AUD", "C$": "CAD",
    "CA$": "CAD", "NZ$": "NZD", "HK$": "HKD", "S$": "SGD", "R$": "BRL", "₹": "INR", "₩": "KRW",
    "₽": "RUB", "₺": "TRY", "ZŁ": "PLN", "KČ": "CZK", "FT": "HUF", "YEN": "JPY", "RMB": "CNY",
    "$": "USD", "¥": "JPY",
}  # fmt: skip
# Several currencies share each of these, so a currency column overrules them.
_SHARED_SYMBOLS = "$", "¥", "kr", "kr.", "Fr", "Fr."
_CODE_IN_HEADER = re.compile(
    rf"(?<![A-Z])[KMT]?({'|'.join(CURRENCY_CODES)}|EURO)(?![A-Z])|([€£])", re.IGNORECASE
)
_CONVERTED = re.compile(r"(reporting|base|group|home)\W*(currency|ccy)|equiv|converted", re.I)


def checked_rates(fx: Any) -> dict[str, float] | None:
    """The argument `fx`, by currency code."""
    if fx is None:
        return None
    if not hasattr(fx, "items") or not len(fx):
        raise ValueError(f"fx is {fx!r}: give a mapping, as in fx={{'JPY': 0.0067, 'USD': 1}}")
    rates: dict[str, float] = {}
    for currency, given in fx.items():
        if not 0 < (rate := given_number(given)) < np.inf:
            raise ValueError(
                f"the rate of {currency} is {given!r}: give what one {currency} is worth in the "
                "currency of the results, a number above 0"
            )
        if rates.setdefault(_code(str(currency)), rate) != rate:
            raise ValueError(f"fx has two rates for {_code(str(currency))}: give one")
    return rates


def describe_rates(rates: Mapping[str, float]) -> str:
    """The rates in words, or "" if there are none."""
    each = ", ".join(f"{code} at {rate:.10g}" for code, rate in rates.items())
    return each and f"converted {each}"


def currency_in(header: str) -> str | None:
    """The one currency that a header states, as in "EAD (EUR m)"."""
    codes = {_code(code or symbol) for code, symbol in _CODE_IN_HEADER.findall(header)}
    return codes.pop() if len(codes) == 1 else None


def is_converted(header: str) -> bool:
    """Whether it says that its amounts are all in one currency."""
    return bool(currency_in(header) or _CONVERTED.search(header))


def in_one_currency(
    table: Table,
    amounts: Mapping[str, tuple[np.ndarray, list[str]]],
    column: str | None,
    rates: dict[str, float] | None,
) -> list[np.ndarray]:
    """Each column of amounts, times the rate of each row's currency.

    Args:
        table: The loans.
        amounts: By column, the values and the currency sign on each cell.
        column: The column that gives each row's currency, if there is one.
        rates: What a unit of each currency is worth. Without them, there must be only one.
    """
    if column is None and rates is None and len(amounts) == 1:
        ((values, signs),) = amounts.values()
        if not signs:
            return [values]
    listed = None if column is None else _listed(table, column)
    found = {x: _currencies(table, x, signs, listed) for x, (_, signs) in amounts.items()}
    # The first row in which each currency has an amount. "" stands for an unstated one.
    first_rows: dict[str, int] = {}
    for name, (values, _) in amounts.items():
        for code in dict.fromkeys(found[name].tolist()):
            if (rows := (found[name] == code) & (values != 0)).any():
                first_rows.setdefault(code, int(rows.argmax()))
    codes = sorted(filter(None, first_rows))
    if "" in first_rows and codes and (rates is not None or len(codes) > 1):
        raise table.error(f"{table.locate(first_rows[''], column)} has no currency: give it one")
    if rates is None:
        _refuse_several(table, codes, column)
        if "" in first_rows and codes and column is not None:
            place = table.locate(first_rows[""], column)
            table.doubt(f"{column} is missing in {place}, and is taken to be {codes[0]}")
        return [values for values, _ in amounts.values()]
    if "" in first_rows:
        raise table.error(
            "there are exchange rates, but nothing says which currency an amount is in: name the "
            "column that does with columns={'currency': NAME}, or drop the rates"
        )
    if missing := [code for code in codes if code not in rates]:
        raise table.error(
            f"there is no exchange rate for {', '.join(missing)}, as in "
            f"{table.locate(first_rows[missing[0]], column)}: add {_as_argument(missing)}"
        )
    table.reading.rates |= {code: rates[code] for code in codes}
    if listed is not None and all(x is not listed and len(set(x)) == 1 for x in found.values()):
        _doubt_overruled(table, next(iter(amounts)), str(column), listed, codes)
    return [
        values * np.array([rates.get(code, 0.0) for code in found[name].tolist()])
        for name, (values, _) in amounts.items()
    ]


def _code(text: str) -> str:
    name = unicodedata.normalize("NFKC", text).strip().upper().removesuffix(".")
    has_symbol = any(unicodedata.category(x) == "Sc" for x in name)
    return "" if is_gap(name) and not has_symbol else _SYMBOLS.get(name, name)


def _listed(table: Table, column: str) -> np.ndarray:
    texts = table.keys(column)
    codes = {text: _code(text) for text in set(texts)}
    return np.array([codes[text] for text in texts], object)


def _currencies(table: Table, name: str, signs: list[str], listed: np.ndarray | None) -> np.ndarray:
    """Each amount's currency: from the sign on its cell, else its header, else the column.

    A tape often gives the currency of the contract beside an exposure that is already converted.
    """
    if listed is None or is_converted(name):
        listed = np.full(len(table), currency_in(name) or "", object)
    if not signs:
        return listed
    codes = {sign: _code(sign) for sign in set(signs)}
    stated = [
        other if other and (not sign or sign in _SHARED_SYMBOLS) else codes[sign]
        for sign, other in zip(signs, listed.tolist(), strict=True)
    ]
    return np.array(stated, object)


def _refuse_several(table: Table, codes: list[str], column: str | None) -> None:
    if len(codes) > 1:
        converted = "; or if they are converted already, give columns={'currency': ''}"
        raise table.error(
            f"the amounts are in {', '.join(codes[:-1])} and {codes[-1]}"
            + f", by the column {column!r}" * bool(column)
            + f": convert them to one currency with {_as_argument(codes)}"
            + converted * bool(column)
        )


def _doubt_overruled(
    table: Table, name: str, column: str, listed: np.ndarray, codes: list[str]
) -> None:
    if set(listed.tolist()) - {"", *codes}:
        table.doubt(
            f"{name} says that it is in {codes[0]}, so the currencies in {column!r} are not used"
        )


def _as_argument(codes: list[str]) -> str:
    return "fx={" + ", ".join(f"{code!r}: RATE" for code in codes) + "}"
