"""A book under rating migration: each row's rating, and its value in every rating."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcredit.book.bonds import valued
from jaxcredit.book.columns import Text
from jaxcredit.book.missing import is_gap
from jaxcredit.book.rating_scale import default_names, find_rating, is_withdrawn
from jaxcredit.book.transitions import Transitions
from jaxcredit.io.curves import read_curves
from jaxcredit.io.fill import Filler
from jaxcredit.io.names import Parts
from jaxcredit.io.series import read_series, refuse_cells, value_columns
from jaxcredit.io.table import Table
from jaxcredit.io.terms import read_frequency, read_maturity, read_rate
from jaxcredit.io.units import unit_in

# Even a long bond with a high coupon is worth less than this for each unit of face. A larger value
# is a price per 100, or an amount of money.
_HIGHEST_VALUE = 2.5


def find_values(table: Table, names: Sequence[str], moves: Transitions) -> list[str]:
    """The column value_<rating> of each rating, in the matrix's order."""
    found = value_columns(names, moves.ratings)
    if not found:
        raise table.error(
            f"nothing gives the values by rating: add the columns 'value_{moves.ratings[0]}' to "
            f"'value_{moves.ratings[-1]}', or give curves=FILE with the columns coupon and "
            "maturity; or for defaults alone give times=[1]"
        )
    for rating in moves.ratings:
        if rating not in found:
            raise table.error(
                f"no column 'value_{rating}': give a value in each rating of the transition matrix"
            )
        if len(found[rating]) > 1:
            first, second = found[rating][:2]
            raise table.error(f"both {first!r} and {second!r} are values in {rating!r}: rename one")
    return [found[rating][0] for rating in moves.ratings]


def find_default_value(names: Sequence[str], moves: Transitions) -> str | None:
    """A column such as value_D, which is the recovery by another name."""
    spellings = [x for x in ("D", "Default") if find_rating(x, moves.states) is None]
    found = value_columns(names, [moves.states[-1], *spellings])
    return next((columns[0] for columns in found.values()), None)


def read_ratings(table: Table, name: str, moves: Transitions) -> Text:
    """Each row's rating, as the matrix spells it."""
    typed = table.key_column(name)
    texts = sorted(typed.distinct())
    found = [find_rating(text, moves.ratings) for text in texts]
    if unknown := [text for text, rating in zip(texts, found, strict=True) if rating is None]:
        row = min(map(typed.index, unknown))
        text, remedy = typed[row], f"use one of {', '.join(moves.ratings)}"
        if find_rating(text, moves.states) or default_names([text]):
            remedy = "the name has defaulted already, so remove the row"
        elif is_gap(text) or is_withdrawn(text):
            remedy = f"every row needs a rating, so {remedy}"
        raise table.error(
            f"rating {text!r} in {table.locate(row, name)} is no rating of the transition matrix: "
            + remedy
        )
    return Text.from_codes([str(rating) for rating in found], typed.positions(texts))


def read_values(
    table: Table, parts: Parts, units: dict[str, str], moves: Transitions, rating: Text
) -> np.ndarray:
    """Rows by ratings, for each unit of exposure, from the columns value_<rating>."""
    names = parts.series["value"]
    values = read_series(table, names, "value", units.get("value"))
    is_own = rating.positions(moves.ratings)[:, None] == np.arange(len(names))
    if "value" not in units:
        why = (
            ", but a value is for each unit of the exposure: for prices per 100 give "
            "units={'value': 'percent'}; divide amounts of money by the exposure; or if it is "
            "meant, give units={'value': 'fraction'}"
        )
        refuse_cells(table, names, values, values > _HIGHEST_VALUE, why)
        why = (
            ", which is rated so today: give the whole value and not its change, since default "
            "leaves 1 - lgd; or if it is meant, give units={'value': 'fraction'}"
        )
        refuse_cells(table, names, values, is_own & (values <= 0), why)
    if (units.get("value") or unit_in(names[0]) or "fraction") != "fraction":
        why = ", as are all the values, as if they held fractions: give units={'value': 'fraction'}"
        refuse_cells(table, names, values, is_own & (100 * values.max() <= _HIGHEST_VALUE), why)
    return values


def priced_values(
    table: Table,
    parts: Parts,
    units: dict[str, str],
    moves: Transitions,
    source: Any,
    filler: Filler,
) -> np.ndarray:
    """Rows by ratings, from each bond's coupon and maturity and the curves in `source`."""
    columns = parts.columns
    for part in (part for part in ("coupon", "maturity") if part not in columns):
        raise table.error(
            f"no column {part!r}, which the curves need to value a bond: name yours with "
            f"columns={{{part!r}: NAME}}"
        )
    coupon = read_rate(table, parts, "coupon", units)
    coupon = filler.complete(table, "coupon", columns["coupon"], coupon)
    why = ": give a yearly coupon of 0 or more, and below 100%"
    refuse_cells(table, [columns["coupon"]], coupon, (coupon < 0) | (coupon >= 1), why)
    maturity = read_maturity(table, columns["maturity"])
    frequency = read_frequency(table, columns["frequency"]) if "frequency" in columns else 1
    curves = read_curves(source, moves.ratings, table.reading, units.get("curves"))
    if moves.distance is not None:
        table.doubt(
            "the bonds are valued one year from today, but the matrix comes from over(): for "
            "another horizon, compute the values with bond_values(horizon=...)"
        )
    return valued(coupon, maturity, curves, frequency=frequency, warn=table.doubt)


def doubt_gain_in_default(table: Table, own_values: np.ndarray, lgd: Any) -> None:
    """Warn where the recovery exceeds the value in today's rating."""
    # Rounding alone may put an equal value below.
    if (gains := own_values < 1 - lgd - 1e-9).any():
        row = int(gains.argmax())
        table.doubt(
            f"{table.locate(row)} is worth {own_values[row]:.4g} in today's rating and more in "
            f"default, where it is worth 1 - lgd; so are {gains.sum() - 1:,} other rows: check "
            "the values' unit and the LGD"
        )
