"""The settings for reading files, and the record of how they were read."""

import dataclasses
import warnings

from jaxcredit.book.checks import choice
from jaxcredit.io.numbers import MARKS


@dataclasses.dataclass
class Reading:
    """The user's settings for all the files of one call, and what there is to tell of them.

    Attributes:
        notes: How each file was read.
        doubts: What may be wrong, though it is allowed.
        rates: The exchange rates that were used, by currency.
    """

    encoding: str | None = None
    decimal: str | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)
    rates: dict[str, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.decimal is not None:
            choice("decimal", self.decimal, MARKS)

    def warn(self) -> None:
        """Pass the doubts to the caller of a public function."""
        for doubt in self.doubts:
            warnings.warn(doubt, stacklevel=3)
