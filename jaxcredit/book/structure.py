"""The part of a book that is never traced."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.filled import Filled


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """Whole numbers, text and switches. Equal structures share compiled code.

    `filled` is a note for people, and takes no part in equality.
    """

    count: np.ndarray
    sector: np.ndarray | None
    factors: tuple[str, ...] | None
    ids: tuple[str, ...] | None
    labels: dict[str, tuple[str, ...]]
    filled: Mapping[str, Filled] = dataclasses.field(default_factory=dict)
    shorts: bool = False
    rating: np.ndarray | None = None
    times: tuple[float, ...] | None = None
    parent: np.ndarray | None = None

    @functools.cached_property
    def borrowers(self) -> Borrowers | None:
        return Borrowers.of(self.labels.get("obligor"))

    @functools.cached_property
    def _content(self) -> tuple[Any, ...]:
        arrays = self.count, self.sector, self.rating, self.parent
        numbers = (None if x is None else x.tobytes() for x in arrays)
        return *numbers, self.factors, self.ids, tuple(self.labels.items()), self.shorts, self.times

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self._content == other._content
