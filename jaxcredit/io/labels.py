"""The columns that have no part. Each is a harmless label, or else the user is asked about it.

A rule takes a column and says why it may bear on the loss, and how to have it used.
"""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcredit.book.messages import NAME, argument, listed, quoted
from jaxcredit.book.missing import is_gap
from jaxcredit.io.column import matching
from jaxcredit.io.currency import currency_code, is_converted
from jaxcredit.io.names import usual_names
from jaxcredit.io.numbers import is_number
from jaxcredit.io.tape import Tape
from jaxcredit.io.text import words_of
from jaxcredit.io.units import multiple_in, unit_in
from jaxcredit.io.wording import (
    CURRENCY_CODES,
    borrower_header,
    may_name_borrower,
    mentions_currency,
)

# The arguments of `Portfolio` that have been read. Any may be missing while a question is open.
_Book = dict[str, Any]

# So many of a column's first cells show what kind of thing it holds.
_SAMPLE = 100
# The words of a header that may stand for a part. The first that fits counts.
_LIKE = {
    "lgd_std": r"(lgd|recover|loss given).*\b(std\w*|sd|vol\w*|standard dev\w*|sigma)\b",
    "recovery": r"recover|^rr$|erlosquote|recouvrement",
    "lgd": r"lgd|severity|loss given|loss rate|verlustquote|perte en cas",
    "pd": r"\b(pd|edf)(\d\w*)?\b|\d[ym]pd|default (prob|rate)|prob\w* (of )?def|ausfallw",
    "rho": r"\b(rho|r2|rsq|r squared|loadings?|factor weight)\b|[ck]orrel",
    "ccf": r"\bccf\b|conversion|usage given|drawdown",
    "contagion": r"contagion|infect",
    "count": r"^(number|no|num|n) (of )?(borrowers|names|accounts|obligors|loans)$|^pool size$",
}
_MITIGANT = re.compile(
    r"guarant|collateral|\bcover(ed)?\b|\binsur(ed|er)\b|credit insurance|garant|\bsurete"
    r"|protection (amount|provider|seller)|(hedged?|security|secured) (amount|value|notional)"
    r"|\bburge\b|burgschaft|sicherheit"
)
_GUARANTEE = re.compile(r"gu?arant|\bcover|insur|protection|burg")
# Such a header describes a thing, and does not measure it.
_DESCRIBES = re.compile(
    r"\b(type|kind|class|category|code|country|region|currency|ccy|date|rating|name of|description"
    r"|model|source|method|version|band|bucket|bond)\b"
)
_OTHER_MONEY = re.compile("collateral|guarant|security|income|revenue|sales|property|of the borr")
_FX_RATE = re.compile(
    r"^(\w+ )?(fx|exchange|currency|ccy) ?(spot )?rate|^fx$|^rate to [a-z]{3}$"
    r"|wechselkurs|taux de change"
)
_SHARE = re.compile(r"participation|\b(our|own|bank s?) ?share|share (held|owned)|ownership")
_UNIT = re.compile(r"\b(units?|scale|einheit|unite|unidad|multiplier)\b")
_DEFAULT_FLAG = re.compile(
    r"(is |in )?(default(ed)?|npl|npe|non ?performing|(credit )?impaired|ausfall|ausgefallen)"
    r"( flag| indicator| ind| status| y n)?"
)
_NOTHING = r"(?i)^(|[-0.,% ]*|n|no|none|false|nein|non|n/?a|unsecured)$"
_YES = r"(?i)^(y|yes|true|1|x|j|ja|oui|d|default(ed)?)$"
_IN_DEFAULT = r"(?i)^((in )?default(ed)?|non.?performing|npl|stage 3)$"
_HEDGE = r"(?i)^(short|sell|sold|s|hedge|cds|credit default swap|(short|buy|bought|sell) \w+)$"
_POSITION = r"(?i)^(long|buy|bought|l|b|bonds?|loans?|(long|buy|sell|sold) \w+)$"


def question_labels(tape: Tape, book: _Book) -> None:
    """Ask about each column that has no part, and may bear on the loss."""
    for name in tape.parts.free:
        _ask(tape, name, next(filter(None, (rule(tape, book, name) for rule in _RULES)), None))
    if side := tape.by_rating:
        for name in side.tape.parts.free:
            _ask(side.tape, name, _stand_in(tape, book, name))


def _ask(tape: Tape, name: str, why: str | None) -> None:
    if why:
        tape.table.ask(f"{name!r} {why}; or if it is only a label, give {argument(labels=[name])}")


def _cells(tape: Tape, name: str, pattern: str) -> np.ndarray:
    return matching(tape.table.columns[name].strings, pattern)


def _first_cells(tape: Tape, name: str) -> list[str]:
    column = tape.table.columns[name]
    return [column[row] for row in range(min(len(column), _SAMPLE))]


def _stand_in(tape: Tape, book: _Book, name: str) -> str | None:
    """A column such as "Downturn LGD", where the tape has no LGD under a usual header."""
    words = words_of(name)
    part = next((part for part, form in _LIKE.items() if re.search(form, words)), None)
    if part is None or _DESCRIBES.search(words) or not tape.layout.asks_for(part):
        return None
    given = "lgd" if part == "recovery" else part
    is_given = tape.has(given) or {given, part} & tape.parts.chosen
    others = {
        "pd": "pd" in tape.series or book.keys() & {"pd_curve", "transitions"},
        "rho": tape.parts.loadings,
        "ccf": "ead" in tape.columns,
    }
    if is_given or others.get(part):
        return None
    if part == "rho" and "loading" in words:
        return (
            f"may hold loadings, whose square is rho: to use them, give {argument(factors=[name])}"
        )
    return f"may be the {part}: to use it, give {argument(columns={part: name})}"


def _borrower(tape: Tape, book: _Book, name: str) -> str | None:
    """It matters only if it joins loans that would default separately."""
    own, used = borrower_header(name), borrower_header(tape.columns.get("obligor", ""))
    if "obligor" in tape.parts.chosen or not (own or may_name_borrower(name)):
        return None
    if "obligor" in tape.columns and "obligor" not in book:
        return None
    # Two customers with different numbers may well have one name.
    is_lesser = own is None or (used is not None and own.word == used.word)
    obligors, owners = book.get("obligor"), dict[str, str | int]()
    for row, text in enumerate(tape.table.columns[name].text):
        owner = (obligors[row] if obligors else "") or row
        if (other := owners.setdefault(text, owner)) == owner or is_gap(text):
            continue
        if not (is_lesser and isinstance(owner, str) and isinstance(other, str)):
            return (
                f"may name the borrower, and {quoted(text)} has several loans: to have them "
                f"default together, give {argument(columns={'obligor': name})}"
            )
    return None


def _parent(tape: Tape, book: _Book, name: str) -> str | None:
    if tape.layout.contagion or {"parent", "contagion"} & tape.parts.chosen:
        return None
    is_link = bool(usual_names([name], "contagion")) and not _cells(tape, name, _NOTHING).all()
    if usual_names([name], "parent"):
        rows = {*(book.get("ids") or ()), *(book.get("obligor") or ())} - {""}
        is_link = (
            bool(usual_names(tape.parts.free, "contagion")) and not tape.table.gaps(name).all()
        )
        is_link = is_link or not rows.isdisjoint(tape.table.columns[name].text.distinct())
    return (
        f"links loans to a parent: to use it, give {argument(contagion=True)}" if is_link else None
    )


def _currency(tape: Tape, book: _Book, name: str) -> str | None:
    """Codes of several currencies, or several exchange rates, beside amounts that are added up."""
    amounts, words = tape.columns.get("ead") or tape.columns.get("drawn", ""), words_of(name)
    if (
        {"currency", "fx"} & tape.parts.chosen
        or is_converted(amounts)
        or _OTHER_MONEY.search(words)
    ):
        return None
    column, first = tape.table.columns[name], _first_cells(tape, name)
    if _FX_RATE.search(words) and tape.layout.fx is None and len(column.text.distinct()) > 1:
        return (
            "holds exchange rates: if the amounts are to be multiplied by them, give "
            + argument(columns={"fx": name})
        )
    is_named = mentions_currency(name) and not any(map(is_number, first))
    if not is_named and not any(currency_code(text) in CURRENCY_CODES for text in first):
        return None
    values = set(map(currency_code, column.text.distinct())) - {""}
    codes = sorted(values if is_named else values & {*CURRENCY_CODES})
    used = tape.columns.get("currency")
    if len(codes) < 2 or 2 * len(codes) <= len(values):
        return None
    if used and tape.table.text(used) == tape.table.text(name):
        return None
    return f"holds the currencies {listed(codes)}: if the amounts are in those, give " + argument(
        columns={"currency": name}
    )


def _undrawn(tape: Tape, book: _Book, name: str) -> str | None:
    """An EAD includes the undrawn part by definition. A balance or a notional may not."""
    ead = tape.columns.get("ead", "ead")
    if re.search(r"\bead\b|at default", words_of(ead)) or {"undrawn", "ccf"} & tape.parts.chosen:
        return None
    is_undrawn = usual_names([name], "undrawn") or re.search(
        "undrawn|unfunded|available (amount|limit|credit)", words_of(name)
    )
    is_limit = usual_names([name], "limit") and usual_names(tape.parts.free, "ccf")
    if (
        not (is_undrawn or is_limit or usual_names([name], "ccf"))
        or _cells(tape, name, _NOTHING).all()
    ):
        return None
    return (
        f"would not be used, with {ead!r} as the whole exposure: if that is only the amount drawn, "
        f"give {argument(columns={'drawn': ead})}"
    )


def _mitigant(tape: Tape, book: _Book, name: str) -> str | None:
    """Guarantees that are not read; collateral and shares of a loan, for which there is no part."""
    words = words_of(name)
    if _DESCRIBES.search(words) or not (_MITIGANT.search(words) or _SHARE.search(words)):
        return None
    if _cells(tape, name, _NOTHING).all():
        return None
    if any(usual_names([name], x) for x in {"guarantor", "cover"} & tape.parts.chosen):
        return None
    if _GUARANTEE.search(words):
        flag = "" if tape.layout.guarantees else f"{argument(guarantees=True)}, with "
        return (
            f"would lower the loss, and is not used: give {flag}the columns guarantor and cover; "
            f"or allow for it in an LGD of your own, named with {argument(columns={'lgd': NAME})}"
        )
    part = "ead" if _SHARE.search(words) else "lgd"
    return (
        "would lower the loss, and is not modelled: allow for it in a column of your own, and name "
        f"that with {argument(columns={part: NAME})}"
    )


def _hedge(tape: Tape, book: _Book, name: str) -> str | None:
    """A tape may give every amount as positive, and tell its hedges apart in another column."""
    has_sides = "side" in tape.parts.chosen or ("side" in tape.columns and "ead" in book)
    if has_sides or np.any(book.get("ead", 0) < 0):
        return None
    if re.search(r"term|tenor|matur|duration|horizon|size|rating|grade", words_of(name)):
        return None
    if not any(re.match(x, text) for text in _first_cells(tape, name) for x in (_HEDGE, _POSITION)):
        return None
    hedges, others = _cells(tape, name, _HEDGE), _cells(tape, name, _POSITION)
    is_short = _cells(tape, name, "(?i)^short$").all()
    if not is_short and not (hedges.any() and others.any() and (hedges | others).mean() > 0.9):
        return None
    return (
        f"is {quoted(tape.table.columns[name][hedges.argmax()])} in some rows, but every exposure "
        f"is long: give {argument(shorts=True)}, and a minus sign to each row that gains in "
        f"default, or name a column of 'long' and 'short' with {argument(columns={'side': NAME})}"
    )


def _defaulted(tape: Tape, book: _Book, name: str) -> str | None:
    words = words_of(name)
    if _DEFAULT_FLAG.fullmatch(words):
        rows = _cells(tape, name, _YES)
    elif re.search(r"\b(status|stage|performing)\b", words):
        rows = _cells(tape, name, _IN_DEFAULT + "|^3$" * ("stage" in words))
    else:
        return None
    if not (rows := rows & (book.get("one_year_pd", 1.0) < 1)).any():
        return None
    return (
        f"says that {tape.table.locate(int(rows.argmax()), name)} is in default, but its PD is "
        "below 1: give such rows a PD of 1, or remove them"
    )


def _unit(tape: Tape, book: _Book, name: str) -> str | None:
    if not _UNIT.search(words_of(name)):
        return None
    values = sorted(tape.table.columns[name].text.distinct())[:_SAMPLE]
    scales = {multiple_in(text) for text in values}
    # Amounts that are all in millions only give results in millions.
    if any(map(unit_in, values)) or (len(scales) > 1 and len(values) <= 2 * len(scales)):
        return f"holds units ({listed(values)}): give each column one unit, in its header"
    return None


_RULES: tuple[Callable[[Tape, _Book, str], str | None], ...] = (
    *(_parent, _stand_in, _borrower, _undrawn, _mitigant),
    *(_currency, _hedge, _defaulted, _unit),
)
