"""Which rows of a book are rated, and the PDs that the transition matrix gives them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxcredit.book import columns, default_times
from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.checks import arrays_for, as_objects
from jaxcredit.book.links import leaders
from jaxcredit.book.messages import listed, quoted
from jaxcredit.book.rating_scale import default_names, find_rating
from jaxcredit.book.rules import SAME_PD
from jaxcredit.book.transitions import pds_by_year
from jaxcredit.runtime.tracing import is_traced

UNRATED = -1
# What gives a PD to a row without a rating.
OWN_PDS = "pd", "pd_curve", "hazard"


def rating_positions(
    given: Mapping[str, Any], rows: int, locate: Callable[[int], str]
) -> np.ndarray:
    """Each row's place among the ratings, from that or its name. With a PD it may be `UNRATED`.

    They have 64 bits: JAX 0.12.1's compiler for x86 aborts the process on a kernel that spreads
    a few 32-bit integers over seven or eight outcomes.
    """
    rating, ratings = given["rating"], given["transitions"].ratings
    has_pds = any(given[name] is not None for name in OWN_PDS)
    table = "transitions", ratings
    positions = columns.given_positions("rating", rating, *table, rows, locate, optional=has_pds)
    if positions is not None:
        return positions
    if not columns.is_text(rating):
        rating = ["" if x is None else str(x) for x in np.broadcast_to(as_objects(rating), rows)]
    text = columns.as_text(rating, rows)
    names = sorted(text.distinct())
    found = [find_rating(name, ratings) for name in names]
    places = np.array([UNRATED if x is None else ratings.index(x) for x in found], np.int64)
    positions = places[text.positions(names)]
    if (is_unknown := (positions < 0) & (text.positions([""] * has_pds) < 0)).any():
        name = text[row := int(is_unknown.argmax())]
        remedy = f"use one of {listed(ratings)}" + ", or give the row a pd" * (not name)
        if default_names([name]):
            remedy = "a name that has defaulted cannot migrate, so leave it out of the book"
        raise ValueError(
            f"rating {quoted(name)} in {locate(row)} is not a rating of transitions: {remedy}"
        )
    return positions


def rating_names(ratings: tuple[str, ...], rating: np.ndarray, label: Any = None) -> columns.Text:
    """The name of each row's rating. An unrated row has its `label`, or else ""."""
    names = columns.named(("", *ratings), rating + 1)
    if label is None or rating.min() >= 0:
        return names
    return columns.Text(own or other for own, other in zip(names, label, strict=True))


def share_ratings(
    numbers: dict[str, Any], rating: np.ndarray, borrowers: Borrowers | None
) -> np.ndarray:
    """The ratings, once each unrated loan has its borrower's. In `numbers` its values become 1.

    In a rated row, a PD that is missing or was given once for all rows becomes 0: not stated.
    """
    is_rated = rating >= 0
    if borrowers is not None and not is_rated.all():
        rating = np.where(is_rated, rating, rating[leaders(borrowers, is_rated)])
    if "values" in numbers and not is_rated.all():
        values = numbers["values"]
        numbers["values"] = arrays_for(values).where(is_rated[:, None], values, 1.0)
    for name in numbers.keys() & OWN_PDS:
        own, xp = numbers[name], arrays_for(numbers[name])
        by_row = (-1, *[1] * (own.ndim - 1))
        is_missing = xp.isnan(own) & (rating >= 0).reshape(by_row)
        is_for_all = xp is np and own.strides[0] == 0
        numbers[name] = xp.where(is_missing | (is_rated & is_for_all).reshape(by_row), 0.0, own)
    return rating


def take_pds_from_matrix(
    numbers: dict[str, Any],
    rating: np.ndarray,
    moves: Any,
    times: tuple[float, ...] | None,
    locate: Callable[[int], str] | None,
) -> None:
    """In `numbers`, give the rated rows the matrix's PDs.

    Under migration the matrix gives the PD at the horizon alone. A row's own curve is scaled to
    end there, and a row without one has a constant hazard rate. With `locate`, a row whose own PD
    is another is refused.
    """
    name = "pd" if times is None else "pd_curve"
    if name not in numbers and times is None:
        return
    xp, is_rated = arrays_for(moves, numbers.get(name)), (rating >= 0)[:, None]
    curve = xp.asarray(moves.matrix)[:-1, -1:]
    if times is not None and "values" not in numbers:
        curve = pds_by_year(moves, times)
    elif times is not None:
        curve = default_times.refined(curve, times[-1:], times)
    curve = xp.asarray(curve)[rating]
    if name in numbers:
        own = numbers[name].reshape(len(rating), -1)
        last, is_stated = own[:, -1:], own[:, -1:] != 0
        if locate is not None and not is_traced((own, curve)):
            is_odd = is_rated & is_stated & ~np.isclose(last, curve[:, -1:], SAME_PD, 0)
            if is_odd[row := int(is_odd.argmax())]:
                raise ValueError(
                    f"{name} and transitions both set the PDs: {locate(row)} has {last[row, 0]:.8g}"
                    f", and its obligor's rating has {curve[row, -1]:.8g}. Leave the row's {name} "
                    "missing; to change a rated row's PD, change transitions"
                )
        if "values" in numbers and own.shape[1] > 1:
            scaled = own[:, :-1] * (curve[:, -1:] / xp.where(is_stated, last, 1.0))
            curve = xp.where(is_stated, xp.hstack([scaled, curve[:, -1:]]), curve)
        curve = xp.where(is_rated, curve, own)
    numbers[name] = curve[:, 0] if times is None else curve
