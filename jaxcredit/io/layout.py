"""The arguments of `read_portfolio`, and which of them go together."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcredit.book.default_times import checked_times
from jaxcredit.book.messages import FILE, argument
from jaxcredit.book.rules import SAME_HORIZON
from jaxcredit.book.transitions import Transitions
from jaxcredit.io.fill import checked_fill
from jaxcredit.io.reading import Reading
from jaxcredit.io.transitions import read_moves

# The arguments that give each further part a meaning. Any one of them will do.
_NEEDS = {
    **dict.fromkeys(["coupon", "frequency"], ("curves",)),
    **dict.fromkeys(["hazard", "repayment", "discount_rate"], ("times",)),
    **dict.fromkeys(["parent", "contagion"], ("contagion",)),
    **dict.fromkeys(["guarantor", "cover"], ("guarantees",)),
    **dict.fromkeys(["maturity", "as_of"], ("times", "transitions")),
    "fold_notches": ("transitions", "ratings"),
    "period": ("transitions",),
}
_EXAMPLES = {"times": [1, 2, 3], "contagion": True, "guarantees": True}


@dataclasses.dataclass(frozen=True)
class Layout:
    """What is where. `read_portfolio` describes each field but the last.

    Attributes:
        is_shared: Whether it is for several tapes, so that this one need not use all of it.
    """

    correlation: Any = None
    repair_correlation: bool = False
    ratings: Any = None
    columns: Any = None
    labels: Any = None
    factors: Sequence[str] | None = None
    units: Mapping[str, str] | None = None
    borrowers: Any = None
    fill: Any = None
    fx: Any = None
    shorts: bool = False
    transitions: Any = None
    period: float | None = None
    fold_notches: bool = False
    curves: Any = None
    times: Any = None
    as_of: Any = None
    day_first: bool | None = None
    contagion: bool = False
    guarantees: bool = False
    is_shared: bool = False

    @property
    def may_migrate(self) -> bool:
        """With `times` that end elsewhere than its period, a matrix only gives the PD curves."""
        if self.transitions is None or self.times is None:
            return self.transitions is not None
        return bool(np.isclose(self.times[-1], self.transitions.period, SAME_HORIZON, 0))

    def asks_for(self, part: str) -> bool:
        """Whether a column for this part is read. One such as `coupon` is otherwise a label."""
        return part not in _NEEDS or any(map(self.has, _NEEDS[part]))

    def checked(self, reading: Reading) -> "Layout":
        """With the matrix read, and the times as a tuple. Raises on what does not go together."""
        for name in ("shorts", "contagion", "guarantees", "fold_notches"):
            if not isinstance(given := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} is {given!r}: give {name}=True, or leave it out")
        columns, labels = self.columns or {}, self.labels or ()
        if not isinstance(columns, Mapping) or isinstance(self.factors, str):
            raise ValueError("give columns as in {'ead': 'Balance'}, and factors as in ['A', 'B']")
        named = [part for part, name in columns.items() if name] + list(checked_fill(self.fill))
        for name in (*named, *filter(self.has, ["as_of", "fold_notches", "period"])):
            if not self.asks_for(name):
                needs = (argument(**{x: _EXAMPLES.get(x, FILE)}) for x in _NEEDS[name])
                raise ValueError(
                    f"{name} has no use without {' or '.join(needs)}: give one, or drop it"
                )
        if self.has("curves") and not self.has("transitions"):
            raise ValueError(
                f"the curves value bonds by rating: give {argument(transitions=FILE)} too"
            )
        moves = self.transitions
        if isinstance(moves, Transitions):
            if self.period not in (None, moves.period):
                raise ValueError(f"the matrix has the period {moves.period:g} already: drop period")
            reading.notes += moves.notes
        elif moves is not None:
            moves = read_moves(moves, reading, self.period)
        checked = dataclasses.replace(
            self,
            columns=columns,
            labels=[labels] if isinstance(labels, str) else list(labels),
            fill=checked_fill(self.fill),
            transitions=moves,
            times=None if self.times is None else checked_times(self.times),
        )
        if self.has("curves") and not checked.may_migrate:
            raise ValueError(
                f"ratings migrate over {moves.period:g} years, and the times end elsewhere, so "
                "only defaults count and the curves have no use: drop them, or change times"
            )
        return checked

    def has(self, name: str) -> bool:
        """Whether this argument was given."""
        given = getattr(self, name)
        return given is not None and given is not False and not (name == "factors" and not given)
