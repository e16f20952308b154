"""A column of a text file, kept as its bytes until Python strings are asked for.

A million strings take longer to make than their file takes to split. Numbers never need them, and
a label such as the sector needs only one for each of its values.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.book.columns import Text
from jaxcredit.io.text import tidy

# The bytes in a uint64. Cells are padded to a multiple, and compared a word at a time.
WORD = 8
# 2^64 over the golden ratio: a product with it spreads keys over its high bits (Knuth, 1998, 6.4).
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# About so many cells, evenly spaced, show whether a column repeats its values. If more than nine
# in ten of them differ, it has too many for a hash table to pay.
_SAMPLE, _MOSTLY_DISTINCT = 2000, 0.9
# The hash table for such a column has at most 2^18 slots, which stay in the processor's cache.
_TABLE_BITS = 18
# Strings are made this many at a time, for the same reason.
_ROWS_AT_A_TIME = 2**12
# Reading a pattern's rows together costs as much as reading about so many singly.
_LEAST_ROWS = 20
_NEWLINE, _SPACE, _ZERO, _ONE = b"\n 01"


class Tidied(NamedTuple):
    """A column after `tidy`.

    Attributes:
        cells: Each row's text.
        content: One string that holds every cell's text, in which to search for a word.
        all_differ: True only if no cell is empty and no two are equal. False proves nothing.
    """

    cells: Text
    content: str
    all_differ: bool = False


class Packed:
    """UTF-8 cells with no line break or NUL in them, which read like an array of strings."""

    dtype = np.dtypes.StringDType()

    def __init__(self, padded: np.ndarray) -> None:
        """`padded` is an array of byte strings, whose size is a multiple of `WORD`."""
        self.padded = np.ascontiguousarray(padded)

    def __len__(self) -> int:
        return len(self.padded)

    def __getitem__(self, rows: Any) -> Any:
        picked = self.padded[rows]
        return picked.decode() if isinstance(picked, bytes) else Packed(picked)

    def __iter__(self) -> Iterator[str]:
        return map(bytes.decode, self.padded)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.padded.astype(self.dtype).astype(dtype or self.dtype, copy=False)

    @property
    def codes(self) -> np.ndarray:
        """The bytes, as rows by places."""
        return self.padded[:, None].view(np.uint8)

    def holding(self, characters: str) -> np.ndarray:
        """Which cells hold any of these ASCII characters."""
        found = functools.reduce(np.logical_or, (self.codes == ord(x) for x in characters))
        return functools.reduce(np.bitwise_or, found.view(np.uint64).T) != 0

    def patterns(self) -> Iterator[tuple[str, np.ndarray]]:
        """The cells with 1 for each digit but a leading 0, and the rows that have each pattern.

        Patterns with few rows are left out: those are quicker to read one by one.
        """
        is_digit = self.codes - np.uint8(_ZERO) < 10
        is_replaced = is_digit & (self.codes != _ZERO)
        is_replaced[:, 1:] |= is_digit[:, 1:] & is_digit[:, :-1]
        codes = np.where(is_replaced, np.uint8(_ONE), self.codes)
        patterns = Packed(codes.view(self.padded.dtype)[:, 0])
        examples, groups = patterns._representatives()
        order, sizes = np.argsort(groups), np.bincount(groups)
        ends = np.cumsum(sizes)
        for group in np.flatnonzero(sizes >= _LEAST_ROWS):
            yield patterns[examples[group]], order[ends[group] - sizes[group] : ends[group]]

    def tidied(self) -> Tidied:
        """The text of the cells. Rows with one value share one string, where there are many."""
        sample = self.padded[:: 1 + len(self) // _SAMPLE].tolist()
        if len(set(sample)) <= _MOSTLY_DISTINCT * len(sample):
            rows, codes = self._representatives()
            content, _ = self[rows]._lines()
            return Tidied(Text.from_codes(content.split("\n"), codes), content)
        starts = range(0, len(self), _ROWS_AT_A_TIME)
        parts = [self[start : start + _ROWS_AT_A_TIME]._lines() for start in starts]
        cells = Text(itertools.chain.from_iterable(lines.split("\n") for lines, _ in parts))
        all_differ = all(was_tidy for _, was_tidy in parts) and self._hashes_differ()
        return Tidied(cells, "\n".join(lines for lines, _ in parts), all_differ)

    def _lines(self) -> tuple[str, bool]:
        """The tidied cells, one a line. True if all were surely tidy already, and not empty."""
        ended = np.column_stack([self.codes, np.full(len(self), _NEWLINE, np.uint8)])
        raw = b"\n" + ended.tobytes().translate(None, b"\0")
        lines = raw[1:-1].decode()
        if not lines.isascii() or "=" in lines:
            return "\n".join(map(tidy, lines.split("\n"))), False
        # An empty cell, or a space at either end of one, puts two such bytes side by side.
        is_space = np.frombuffer(raw, np.uint8) <= _SPACE
        if (is_space[1:] & is_space[:-1]).any():
            return "\n".join(map(str.strip, lines.split("\n"))), False
        return lines, True

    def _hashes_differ(self) -> bool:
        hashes = self._hashes()
        hashes.sort()
        return bool((hashes[1:] != hashes[:-1]).all())

    def _words(self) -> np.ndarray:
        return self.codes.view(np.uint64).T

    def _hashes(self) -> np.ndarray:
        """Equal cells have equal hashes, and other cells hardly ever."""
        hashes = np.zeros(len(self), np.uint64)
        for words in self._words():
            hashes ^= words
            hashes *= _GOLDEN
            hashes ^= hashes >> 32
        return hashes

    def _representatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Some rows that hold every value, and for each row the place of its value among them.

        Each slot of a hash table keeps one row. A row that differs from its slot's stands alone.
        """
        bits = min(len(self).bit_length() + 4, _TABLE_BITS)
        slots = (self._hashes() >> (64 - bits)).view(np.int64)
        table = np.full(2**bits, -1)
        table[slots] = np.arange(len(self))
        is_used = table >= 0
        rows, codes = table[is_used], (np.cumsum(is_used) - 1).take(slots)
        differs = functools.reduce(np.logical_or, (x[rows].take(codes) != x for x in self._words()))
        alone = np.flatnonzero(differs)
        codes[alone] = len(rows) + np.arange(len(alone))
        return np.concatenate([rows, alone]), codes


Column = np.ndarray | Packed
