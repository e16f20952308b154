"""The range of each number in a book."""

import numpy as np

from jaxcredit.book import default_times
from jaxcredit.book.checks import Rule
from jaxcredit.book.contagion import CONTAGION
from jaxcredit.book.migration import VALUES

_LONG = Rule(
    "ead",
    lambda x: (x >= 0) & (x < np.inf),
    "give a finite exposure, 0 or more; for hedges, give shorts=True",
)
_LONG_OR_SHORT = Rule("ead", lambda x: abs(x) < np.inf, "give a finite exposure")
# What holds under every model. Each model adds its own rules for PDs and loadings.
_RULES = (
    Rule("pd", lambda x: (x >= 0) & (x < np.inf), "give a probability between 0 and 1"),
    Rule("lgd", lambda x: (x >= 0) & (x <= 1), "give a fraction between 0 and 1 (45% is 0.45)"),
    Rule("lgd_std", lambda x: (x >= 0) & (x <= 0.5), "give a fraction between 0 and 0.5"),
    Rule("rho", lambda x: (x >= 0) & (x <= 1), "give an asset correlation between 0 and 1"),
    Rule("loadings", lambda x: abs(x) < np.inf, "give finite loadings"),
    VALUES,
    default_times.PD_CURVE,
    default_times.PROFILE,
    default_times.DISCOUNT,
    CONTAGION,
)


def rules(shorts: bool) -> tuple[Rule, ...]:
    """What each number of a book must keep."""
    return _LONG_OR_SHORT if shorts else _LONG, *_RULES
