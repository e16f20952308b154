"""Values for what a loan tape lacks."""

from typing import Any

from jaxcredit.book.messages import argument
from jaxcredit.io.numbers import given_number

BASEL = "basel"
# What can be filled, and the value that messages show. 45% and 75% are Basel II's foundation
# values for a senior claim and for a commitment.
FILL_EXAMPLES = {"pd": 0.01, "lgd": 0.45, "rho": 0.2, "ccf": 0.75, "undrawn": 0}
FILL_EXAMPLES |= {"discount_rate": 0.05, "contagion": 0.5, "cover": 1, "lgd_std": 0}

# One rate above this for a whole book is likelier to be a discount factor, or in percent.
_HIGHEST_RATE = 0.5


def checked_fill(fill: Any) -> dict[str, float | str]:
    """The argument `fill`, by part."""
    if fill is not None and not hasattr(fill, "items"):
        raise ValueError(f"fill is {fill!r}: give a mapping, as in {fill_example('lgd')}")
    given = {} if fill is None else {str(part).lower(): x for part, x in fill.items()}
    return {part: _checked(part, value) for part, value in given.items()}


def fill_example(part: str) -> str:
    """The argument that would fill this part, for a message."""
    basel = f" or {argument(fill={'rho': BASEL})}"
    return argument(fill={part: FILL_EXAMPLES[part]}) + basel * (part == "rho")


def _checked(part: str, given: Any) -> float | str:
    if part not in FILL_EXAMPLES:
        raise ValueError(f"{part!r} cannot be filled: fill one of {', '.join(FILL_EXAMPLES)}")
    if part == "rho" and isinstance(given, str) and given.strip().lower() == BASEL:
        return BASEL
    value = given_number(given)
    if part == "undrawn" and value != 0:
        raise ValueError(f"an undrawn amount can only be filled with 0: give {fill_example(part)}")
    if part == "discount_rate" and not -_HIGHEST_RATE < value < _HIGHEST_RATE:
        raise ValueError(
            f"the discount rate is {given!r}: give a yearly rate as a fraction, and not a "
            f"discount factor, as in {fill_example(part)}"
        )
    if part != "discount_rate" and not 0 <= value <= 1:
        raise ValueError(
            f"the value to fill {part} with is {given!r}: give one fraction between 0 and 1, as in "
            + fill_example(part)
        )
    return value
