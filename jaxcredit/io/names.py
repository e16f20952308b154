"""The usual headers for each part that a column of a loan tape may play."""

import functools
import re
from collections.abc import Sequence

from jaxcredit.io.text import unaccented
from jaxcredit.io.units import without_unit
from jaxcredit.io.wording import CURRENCY_CODES, borrower_header, describes_in_brackets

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
    "side": "position direction longshort longorshort",
    "pd": "probabilityofdefault defaultprobability meandefaultrate defaultrate",
    "lgd": "lossgivendefault",
    "recovery": "recoveryrate",
    "lgd_std": "lgdsd lgdstdev lgdstddev lgdstandarddeviation lgdvolatility",
    "rho": "r2 rsquared rsq assetcorrelation",
    "count": "numberofobligors numberofloans",
    "sector": "",
    "obligor": "obligorid borrower borrowerid counterpartyid",
    "rating": "grade ratinggrade",
    # Which way a rate is quoted is never sure, so such a column is used only if it is named.
    "fx": "",
}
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
    "guarantor": "guarantorid guarantorname guaranteedby protectionprovider garant garante",
    "cover": "guaranteecover guaranteecoverage guaranteedshare guaranteeshare coveredshare",
}
_ALL_NAMES = _NAMES | _FURTHER_NAMES
PARTS = tuple(_ALL_NAMES)
# They make up the exposure of a tape that has no `ead`.
FACILITY_PARTS = "drawn", "undrawn", "limit", "ccf"
_WITHOUT_UNITS = "id", "currency", "count", "sector", "obligor", "rating", "parent", "guarantor"
_COMMON_UNIT = r"\(.*?\)|\[.*?\]|(?<![a-z])(in[\W_]+)?(%|pct|percent(age)?|bps?|eur|usd|gbp|chf)$"
_CURRENCY_AT_THE_END = re.compile(rf"(?<![a-z])(in\W+)?({'|'.join(CURRENCY_CODES).lower()})$")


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


def borrower_columns(names: Sequence[str]) -> list[str]:
    """Those that name a borrower, the surest first: a number is surer than a name."""
    headers = {name: found for name in names if (found := borrower_header(name))}
    usual = usual_names([x for x in names if not describes_in_brackets(x)], "obligor")
    return sorted(
        dict.fromkeys([*usual, *headers]),
        key=lambda x: (x not in usual, x not in headers or not headers[x].numbered),
    )
