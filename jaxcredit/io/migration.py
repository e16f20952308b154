"""A book under rating migration: each row's value in every rating."""

from typing import Any

import numpy as np

from jaxcredit.book.bonds import valued
from jaxcredit.book.messages import FILE, argument
from jaxcredit.book.rules import USUAL_VALUE
from jaxcredit.io.curves import read_curves
from jaxcredit.io.series import value_columns
from jaxcredit.io.tape import Tape
from jaxcredit.io.terms import read_frequency


def read_values(tape: Tape, book: dict[str, Any]) -> dict[str, Any]:
    """`Portfolio`'s `values`. `book` holds the arguments read so far."""
    table, moves = tape.table, tape.layout.transitions
    if unused := [
        x for names in value_columns(tape.parts.free, moves.states).values() for x in names
    ]:
        source = "the LGD in default" if "value" in tape.series else "the curves"
        table.ask(
            f"{unused[0]!r} would not be used, since the values come from {source}: give "
            + argument(labels=unused)
        )
    if "rating" not in book and tape.parts.is_mixed:
        return {}
    rating = (
        book["rating"].positions(moves.ratings) if "rating" in book else np.zeros(len(table), int)
    )
    is_priced = tape.layout.curves is not None
    values = (
        _priced(tape, book.get("maturity"), rating >= 0) if is_priced else _given(tape, rating >= 0)
    )
    if values is None or "rating" not in book or "value" in tape.units:
        return {"values": values}
    own = values[np.arange(len(table)), rating]
    # Rounding alone may put an equal value below.
    if (gains := own < 1 - book.get("lgd", 1.0) - 1e-9).any():
        row = int(gains.argmax())
        words = (
            f"{table.locate(row)} is worth {own[row]:.4g} in today's rating and more in default, "
            f"where it is worth 1 - lgd; so are {gains.sum() - 1:,} other rows: "
        )
        if is_priced:
            table.doubt(words + "a recovery is a share of face, so check the LGD")
        else:
            remedy = f"if it is meant, give {argument(units={'value': 'fraction'})}"
            table.ask(words + f"give the whole value and not its change; or {remedy}")
    return {"values": values}


def _given(tape: Tape, is_rated: np.ndarray) -> np.ndarray:
    """Rows by ratings, for each unit of exposure, from the columns value_<rating>; else ones."""
    if (names := tape.series.get("value")) is None:
        ratings = tape.layout.transitions.ratings
        raise tape.table.error(
            f"nothing gives the values by rating: add the columns 'value_{ratings[0]}' to "
            f"'value_{ratings[-1]}', or give {argument(curves=FILE)} with the columns coupon and "
            f"maturity; or for defaults alone give {argument(times=[1])}"
        )
    values = tape.series_values("value")
    as_fractions = argument(units={"value": "fraction"})
    if "value" not in tape.units:
        why = (
            ", but a value is for each unit of the exposure: for prices per 100 give "
            f"{argument(units={'value': 'percent'})}; divide amounts of money by the exposure; or "
            f"if it is meant, give {as_fractions}"
        )
        tape.refuse(names, values, ~USUAL_VALUE.holds(values), why)
    if tape.stated_unit("value", names[0]) not in (None, "fraction"):
        largest = np.nanmax(values, initial=0)
        why = f", and no value is much more, as if they held fractions: give {as_fractions}"
        tape.refuse(names, values, (values > 0) & USUAL_VALUE.holds(100 * largest), why)
    why = ", which has no rating to migrate from: give it one, or leave its values empty"
    tape.refuse(names, values, ~is_rated[:, None] & (abs(values - 1) > 0), why)
    return np.where(np.isnan(values), 1.0, values)


def _priced(tape: Tape, maturity: np.ndarray | None, is_rated: np.ndarray) -> np.ndarray | None:
    """Rows by ratings, from each bond's coupon and maturity. None while a question is open."""
    table, moves = tape.table, tape.layout.transitions
    for part in (part for part in ("coupon", "maturity") if part not in tape.columns):
        raise tape.lacks(part)
    is_bond = is_rated & ~tape.blank(tape.columns["coupon"])
    coupon = tape.complete("coupon", np.where(is_bond, tape.fractions("coupon"), 0.0))
    why = ": give a yearly coupon of 0 or more, and below 100%"
    tape.refuse([tape.columns["coupon"]], coupon, (coupon < 0) | (coupon >= 1), why)
    frequency = read_frequency(tape, is_bond) if "frequency" in tape.columns else 1
    curves = read_curves(tape.layout.curves, moves.ratings, table.reading, tape.units.get("curves"))
    if maturity is None:
        return None
    for row in np.flatnonzero(is_bond & np.isinf(maturity))[:1]:
        raise table.cell_error(tape.columns["maturity"], row, "a bond with a coupon needs one")
    maturity = np.where(is_bond, maturity, moves.period)
    values = valued(coupon, maturity, curves, None, frequency, moves.period, warn=table.doubt)
    return np.where(is_bond[:, None], values, 1.0)
