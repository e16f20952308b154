"""The shapes of the blocks in which `Auto` works.

On a CPU a block fits the processor's cache. On a GPU it is as wide as the memory budget allows, so
that loops take few steps. Results are the same in both layouts, up to rounding.
"""

from typing import NamedTuple

import jax

from jaxcredit.book.padding import FEW_ROWS
from jaxcredit.models.loans import Loans
from jaxcredit.models.sorted_book import GROUPED_FROM
from jaxcredit.numerics.blocks import power_of_two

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
# A batch is as wide as leaves each draw this many of the machine's cells.
_LEAST_CELLS = 2048
# An exact row's band takes the memory of so many cells. Few books have more such rows than the
# second number, and a longer block would be idle.
_CELLS_PER_EXACT_ROW, _MOST_EXACT_ROWS = 8, 512


def is_tiny(loans: Loans) -> bool:
    """Whether all rows enter the transform exactly, which leaves far less to compile."""
    return len(loans.loss) == FEW_ROWS and loans.counts is None


class Layout(NamedTuple):
    """Static sizes, which all divide the length of a sorted book.

    Attributes:
        draws: In a batch.
        rows: In a block of conditional PDs at those draws.
        table_rows: In a block of conditional PDs on a table's grid.
        exact_rows: On a GPU, in a block of transforms.
        replicates: Those whose derivatives are taken side by side.
    """

    draws: int
    rows: int
    table_rows: int
    exact_rows: int = 1
    replicates: int = 1

    @classmethod
    def of(cls, loans: Loans) -> "Layout":
        length, machine = len(loans.loss), loans.machine

        def fitting(rows: int) -> int:
            # The largest power of two that divides the length leaves two blocks at least.
            return max(min(power_of_two(rows), (length & -length) // 2), BLOCK)

        if not machine.wide:
            cached = BLOCK * (_LONGER if length > GROUPED_FROM else 1)
            rows = fitting(min(cached, machine.cells // BATCH))
            return cls(BATCH, rows, rows)
        devices = power_of_two(len(machine.devices))
        draws = max(
            min(power_of_two(machine.cells // _LEAST_CELLS), _WIDEST_BATCH // devices), BATCH
        )
        # With pools, a random LGD takes a longer rule, and a band's memory grows in proportion.
        rules = loans.marginal.rule_sizes
        per_row = _CELLS_PER_EXACT_ROW * rules[loans.counts is not None] // rules[0]
        exact = min(power_of_two(machine.cells // (draws * per_row)), _MOST_EXACT_ROWS, length)
        # Each replicate holds a derivative in every number of the book, which counts as a cell.
        numbers = sum(x.size for x in jax.tree.leaves(loans))
        together = min(
            power_of_two(machine.cells // numbers), draws // BATCH, max(REPLICATES // devices, 1)
        )
        return cls(
            draws, fitting(machine.cells // draws), fitting(machine.cells // BATCH), exact, together
        )
