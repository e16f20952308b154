"""The range of each number in a book, and the narrower one outside which its unit is in doubt."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from jaxcredit.book.checks import Rule, choice
from jaxcredit.book.messages import argument
from jaxcredit.runtime.tracing import concrete

# Two times, or two cumulative PDs, that agree to this differ by rounding only.
ROUNDING = 1e-12
# Two horizons, and two PDs of one obligor, are the same if they agree to these fractions.
SAME_HORIZON = 1e-9
SAME_PD = 1e-6
# A longer maturity is likelier a calendar year, or a count of months or days.
MOST_YEARS = 150

PD_CURVE = Rule(
    "pd_curve", lambda x: (x >= 0) & (x <= 1), "give probabilities between 0 and 1 (1.5% is 0.015)"
)
RISING = Rule(
    "the rise of pd_curve from one time to the next",
    lambda x: x >= -ROUNDING,
    "give cumulative PDs, which never fall; for marginal ones, give their running sum",
)
MATURITY = Rule("maturity", lambda x: x > 0, "give the years that are left, above 0")
_VALUE = "give the value at the horizon for each unit of ead (a price of 102 is 1.02)"
_DISCOUNT = "give discount factors, such as (1 + rate) ** -time"
# What holds under every model. Each model adds its own rules for PDs and loadings.
_RULES = (
    Rule("pd", lambda x: (x >= 0) & (x < np.inf), "give a probability between 0 and 1"),
    Rule("lgd", lambda x: (x >= 0) & (x <= 1), "give a fraction between 0 and 1 (45% is 0.45)"),
    Rule("lgd_std", lambda x: (x >= 0) & (x <= 0.5), "give a fraction between 0 and 0.5"),
    Rule("rho", lambda x: (x >= 0) & (x <= 1), "give an asset correlation between 0 and 1"),
    Rule("loadings", lambda x: abs(x) < np.inf, "give finite loadings"),
    # No bond is worth so many times its face, and no rate was ever so far below 0.
    Rule("values", lambda x: abs(x) < 20, _VALUE),
    Rule("discount", lambda x: (x > 0) & (x < 3), _DISCOUNT),
    Rule("profile", lambda x: (x >= 0) & (x < np.inf), "give a finite multiple of ead, 0 or more"),
    Rule("contagion", lambda x: (x >= 0) & (x <= 1), "give a probability up to 1 (50% is 0.5)"),
    Rule("cover", lambda x: (x >= 0) & (x <= 1), "give a fraction of the loss (80% is 0.8)"),
    PD_CURVE,
    MATURITY,
)

# What is refused unless its unit is stated. NaN passes these, and is left to the rules above.
USUAL_PROFILE = Rule("profile", lambda x: ~(x > 10), "give multiples of ead, and not amounts")
# Negative rates put a discount factor a little above 1.
USUAL_DISCOUNT = Rule("discount", lambda x: ~(x > 1.5), _DISCOUNT)
USUAL_FIRST_DISCOUNT = Rule("discount", lambda x: ~(x < 0.3), f"{_DISCOUNT}, and not rates")
# Even a long bond with a high coupon is worth less than this.
USUAL_VALUE = Rule("values", lambda x: ~(x > 2.5), _VALUE)
USUAL_OWN_VALUE = Rule(
    "the value in today's rating", lambda x: ~(x <= 0), "give whole values, and not their changes"
)
# Two ratings' spreads may cross by a little.
USUAL_DOWNGRADE = Rule(
    "the median gain in values from one rating to the next",
    lambda x: ~(x > 0.01),
    "order the states of transitions, and the columns of values, from the best rating to the worst",
)
USUAL_HAZARD = Rule("hazard", lambda x: ~(x >= 1), "give a yearly fraction (2% is 0.02)")
USUAL_MATURITY = Rule(
    "maturity", lambda x: ~(x > MOST_YEARS) | (x == np.inf), "give the years from today"
)

# By its key in `units`: each doubted argument, and how many of each unit make the plain one.
_SHARES = {"fraction": 1, "percent": 100}
_UNITS = {name: (name, _SHARES) for name in ("profile", "discount", "hazard")}
_UNITS["value"] = "values", _SHARES
_UNITS["maturity"] = "maturity", {"years": 1, "months": 12, "days": 365}


def rules(shorts: bool) -> tuple[Rule, ...]:
    """What each number of a book must keep."""
    if shorts:
        return Rule("ead", lambda x: abs(x) < np.inf, "give a finite exposure"), *_RULES
    remedy = f"give a finite exposure, 0 or more; for hedges, give {argument(shorts=True)}"
    return Rule("ead", lambda x: (x >= 0) & (x < np.inf), remedy), *_RULES


def like_amounts(first: np.ndarray, ead: np.ndarray) -> np.ndarray:
    """The rows whose profile begins at their exposure, as balances do; none unless most do."""
    repeats = (first == abs(ead)) & (first != 0) & (first != 1)
    return repeats & (2 * np.count_nonzero(repeats) > len(ead))


def plain_units(names: Collection[str]) -> dict[str, str]:
    """The `units` which say that these arguments are meant as they are."""
    return {key: next(iter(units)) for key, (name, units) in _UNITS.items() if name in names}


def apply_units(numbers: dict[str, Any], units: Mapping[str, str]) -> set[str]:
    """Convert the numbers whose unit is stated, and return their names."""
    for key, unit in units.items():
        name, known = _UNITS[choice("a key of units", key, tuple(_UNITS))]
        if name not in numbers:
            raise ValueError(f"units has {key!r}, but {name} is not given: drop it")
        numbers[name] = numbers[name] / known[choice(f"the unit of {key}", unit, tuple(known))]
    return {_UNITS[key][0] for key in units}


def check_usual(
    name: str, numbers: Mapping[str, Any], rating: Any, locate: Callable[[int], str]
) -> None:
    """Raise if one of the numbers is known, and likelier to be in another unit than to be meant."""
    if not (units := plain_units([name])) or (x := concrete(numbers[name])) is None:
        return
    meant = f"; or if it is meant, give {argument(units=units)}"

    def enforce(rule: Rule, values: Any, *, by_row: bool = True) -> None:
        rule._replace(remedy=rule.remedy + meant).enforce(values, locate if by_row else None)

    if name == "values":
        enforce(USUAL_VALUE, x)
        enforce(USUAL_OWN_VALUE, x[np.arange(len(x)), rating])
        # A thousand rows tell the order of the ratings.
        if (rated := np.flatnonzero(rating >= 0)).size:
            some = x[rated[:: len(rated) // 1000 + 1]]
            enforce(USUAL_DOWNGRADE, np.median(np.diff(some), 0), by_row=False)
    elif name == "discount":
        enforce(USUAL_DISCOUNT, x, by_row=x.ndim > 1)
        enforce(USUAL_FIRST_DISCOUNT, x[..., :1], by_row=x.ndim > 1)
    elif name == "profile":
        enforce(USUAL_PROFILE, x)
        if (ead := concrete(numbers["ead"])) is not None:
            enforce(USUAL_PROFILE._replace(holds=lambda first: ~like_amounts(first, ead)), x[:, 0])
    else:
        enforce(USUAL_HAZARD if name == "hazard" else USUAL_MATURITY, x)
