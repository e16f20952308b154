"""Which arguments of `Portfolio` go together, and the tables of rows by ratings or by times."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from jaxcredit.book import columns, default_times
from jaxcredit.book.checks import as_floats
from jaxcredit.book.labelled import as_names, in_order, labels_of
from jaxcredit.book.links import LINKS
from jaxcredit.book.messages import argument
from jaxcredit.book.rating_scale import find_rating
from jaxcredit.book.ratings import OWN_PDS
from jaxcredit.book.rules import SAME_HORIZON
from jaxcredit.book.transitions import Transitions

TABLES = "values", "pd_curve", "profile", "discount"
_NEED_TIMES = "pd_curve", "hazard", "profile", "maturity", "repayment", "discount"


def check_combination(given: Mapping[str, Any], new: Collection[str]) -> None:
    """Raise unless the arguments that are not None describe one kind of book."""
    has = {name for name, value in given.items() if value is not None}
    if ("rating" in has) != ("transitions" in has):
        raise ValueError("rating and transitions go together: give both, or give pd instead")
    if not isinstance(given["transitions"], Transitions | None):
        raise ValueError(
            f"transitions is a {type(given['transitions']).__name__}: give "
            "Transitions(matrix, states), or read one with read_transitions"
        )
    stray = [x for x in _NEED_TIMES if x in has and (x != "maturity" or "transitions" not in has)]
    if stray and "times" not in has:
        example = argument(times=[1, 2, 3])
        raise ValueError(f"{stray[0]} needs times: give the end of each period, as {example}")
    sources = [name for name in OWN_PDS if name in has]
    if not sources and "transitions" not in has:
        raise ValueError("pd is missing: give it, or rating and transitions, or times and pd_curve")
    if sources[1:]:
        raise both_set_pds(*sources[:2])
    if "values" in has and "transitions" not in has:
        raise ValueError("values are for rating migration: give rating and transitions")
    if "transitions" in has and not has & {"values", "times"}:
        raise ValueError(
            "transitions needs values, each row's value in each rating: give them, as from "
            "bond_values; or give times, for defaults alone"
        )
    if {"repayment", "profile"} <= has and "repayment" in new:
        raise ValueError("repayment and profile both set the exposure over time: give one of them")
    if "repayment" in has and "maturity" not in has:
        raise ValueError("repayment needs maturity: give that too, or give profile instead")
    for link, strength in LINKS.items():
        if (link in has) != (strength in has):
            raise ValueError(f"{link} and {strength} go together: give both")
    if ("rho" in has) == ("loadings" in has):
        raise ValueError("give either rho or loadings, not both (rho=0 means independence)")
    if "obligor" in given["labels"]:
        raise ValueError("a label cannot be named 'obligor': pass it as obligor=, or rename it")


def both_set_pds(first: str, second: str) -> ValueError:
    """The refusal of two arguments that give the same rows' PDs."""
    return ValueError(
        f"{first} and {second} both set the PDs: give one of them. A book that has {second} takes "
        f"its pd from there, so to change the PDs, change {second}"
    )


def check_horizon(times: tuple[float, ...], moves: Transitions) -> None:
    """Raise unless ratings that migrate do so over the book's horizon."""
    if not np.isclose(times[-1], moves.period, SAME_HORIZON, 0):
        raise ValueError(
            f"values are for rating migration over one period of transitions, {moves.period:g} "
            f"years, and the last of times is {times[-1]:g}: make them the same; or give no "
            "values, for defaults alone"
        )


def as_tables(given: Mapping[str, Any], times: tuple[float, ...] | None) -> dict[str, Any]:
    """Those that were given, each as one vector for all rows or as a matrix of rows."""
    tables = {}
    for name in (name for name in TABLES if given[name] is not None):
        if times is None or name == "values":
            heads, of = given["transitions"].ratings, "ratings"
            table = as_floats(name, _in_rating_order(given[name], heads))
        else:
            heads, of, table = times, "times", default_times.at_times(name, given[name], times)
        if table.ndim > 2 or table.shape[-1:] not in ((), (len(heads),)) or not table.size:
            raise ValueError(
                f"{name} has shape {table.shape}: give rows by {of}, with {len(heads)} columns"
                + (", and none for default" if name == "values" else "")
            )
        tables[name] = table if table.ndim else table + np.zeros(len(heads))
    return tables


def _in_rating_order(values: Any, ratings: tuple[str, ...]) -> Any:
    """Values whose columns name the ratings, in any spelling, are put in their order."""
    own = [] if (labels := labels_of(values, 1)) is None else as_names(labels)
    spelled = {find_rating(x.removeprefix("value_"), ratings): x for x in own}
    # A matrix that was given no states has numbers, which no name can match.
    if spelled.keys() == {None} and list(ratings) == as_names(range(1, len(ratings) + 1)):
        return values
    return in_order("values", values, [spelled.get(x, x) for x in ratings], 1)


def over_time(
    numbers: dict[str, Any],
    given: Mapping[str, Any],
    times: tuple[float, ...],
    locate: Callable[[int], str],
) -> Any:
    """In `numbers`, put the curve and the profile. Returns the repayment behind that profile."""
    if "pd" in numbers:
        numbers["pd_curve"] = default_times.curve_from_pd(numbers.pop("pd"), times, locate)
    elif "hazard" in numbers:
        numbers["pd_curve"] = default_times.curve_from_hazard(numbers.pop("hazard"), times, locate)
    if "maturity" not in numbers:
        return None
    maturity, repayment = numbers["maturity"], given["repayment"]
    if not isinstance(repayment, str | None):
        repayment = columns.as_text(repayment, len(maturity))
    if "profile" in numbers:
        running = default_times.profile_from(maturity, "bullet", times, locate)
        numbers["profile"] = numbers["profile"] * running
        return repayment
    repayment = "bullet" if repayment is None else repayment
    numbers["profile"] = default_times.profile_from(maturity, repayment, times, locate)
    return repayment
