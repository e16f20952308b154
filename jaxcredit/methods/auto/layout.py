"""The shapes of the blocks in which `Auto` works.

On a CPU a block fits the processor's cache. On a GPU it is as wide as the memory budget allows, so
that loops take few steps. Results are the same in both layouts, up to rounding.
"""

from typing import NamedTuple

from jaxcredit.book.padding import FEW_ROWS
from jaxcredit.models.base import Loans
from jaxcredit.models.sorted_book import GROUPED_FROM

# Independent scrambles of the Sobol points. Their scatter gives the noise, to about a fifth.
REPLICATES = 16
# The fewest rows in a block, and the fewest draws in a batch.
BLOCK, BATCH = 64, 128
# Frequencies are taken this many at a time. One band resolves a smooth law.
BAND = 48
# All books of up to so many rows are padded to that, and share programs that have no shortcuts.
SHORT_BOOK = 4096
# A book that is grouped by sector takes blocks this many times as long, to shorten the loop.
_LONGER = 4
# On a GPU, the most draws in a batch: four rounds, as most estimates need one or two such batches.
_WIDEST_BATCH = 8192


def is_tiny(loans: Loans) -> bool:
    """Whether all rows enter the transform exactly, which leaves far less to compile."""
    return len(loans.loss) == FEW_ROWS and loans.counts is None


class Layout(NamedTuple):
    """Static sizes, which all divide the length of a sorted book.

    Attributes:
        draws: In a batch.
        rows: In a block of conditional PDs.
    """

    draws: int
    rows: int

    @classmethod
    def of(cls, loans: Loans) -> "Layout":
        length, machine = len(loans.loss), loans.machine
        draws, rows = BATCH, BLOCK * (_LONGER if length > GROUPED_FROM else 1)
        if machine.wide:
            draws = min(max(machine.cells // (BLOCK * BAND), BATCH), _WIDEST_BATCH)
            draws, rows = 2 ** (draws.bit_length() - 1), length
        # The largest power of two that divides the length leaves two blocks at least.
        return cls(draws, max(min(rows, machine.cells // draws, (length & -length) // 2), BLOCK))
