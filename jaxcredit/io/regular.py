"""Regular text files, split and parsed with array operations and no loop over the cells.

This is only a faster way to the same result. Whatever is not regular is left to the `csv` module
and to `float`, which also word the errors.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# Text is split this many bytes at a time, so that the work stays in the processor's cache.
_BLOCK = 2**20
# Each of a column's cells is padded to its longest, so that must be short.
_LONGEST_CELL = 255
# Up to 15 digits make a whole number below 2^53. Dividing it by a power of ten then rounds once,
# to the same float as `float` gives (Clinger, 1990).
_EXACT_DIGITS = 15
_POWERS = np.array([10**k for k in range(_EXACT_DIGITS + 1)], float)
_ROWS_AT_A_TIME = 2**15
_NEWLINE, _SPACE, _QUOTE, _ZERO, _DELETE = b'\n "0\x7f'


def split_columns(text: bytes, skip: int, separator: str, width: int) -> list[np.ndarray] | None:
    """The columns of UTF-8 text after `skip` lines, or None unless the text is regular.

    It is regular if every line has `width` cells, none is blank, and quotes only wrap whole cells.
    """
    if b"\r" in text and b"\r" in (text := text.replace(b"\r\n", b"\n")):
        return None
    start, stop, blocks = 0, len(text), []
    for _ in range(skip):
        start = text.index(b"\n", start) + 1
    while text.endswith(b"\n", start, stop):
        stop -= 1
    while start < stop:
        end = text.find(b"\n", start + _BLOCK, stop)
        end = stop if end < 0 else end
        if (block := _split_block(text[start:end], ord(separator), width)) is None:
            return None
        blocks.append(block)
        start = end + 1
    return [np.concatenate(x).astype(np.dtypes.StringDType()) for x in zip(*blocks, strict=True)]


def _split_block(lines: bytes, separator: int, width: int) -> list[np.ndarray] | None:
    codes = np.frombuffer(lines + b"\n" + bytes(_LONGEST_CELL), np.uint8)
    ends = np.flatnonzero((codes == separator) | (codes == _NEWLINE))
    quotes = np.flatnonzero(codes == _QUOTE) if b'"' in lines else np.zeros(0, int)
    if len(quotes):
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    rows = lines.count(b"\n") + 1
    if len(ends) != rows * width or (codes[ends[width - 1 :: width]] != _NEWLINE).any():
        return None
    starts = np.concatenate([[0], ends[:-1] + 1])
    if len(quotes):
        quoted = codes[starts] == _QUOTE
        if not np.array_equal(quotes, np.column_stack([starts[quoted], ends[quoted] - 1]).ravel()):
            return None
        starts, ends = starts + quoted, ends - quoted
    lengths, first = ends - starts, codes[starts]
    is_visible = (lengths > 0) & (first > _SPACE) & (first < _DELETE)
    if lengths.max() > _LONGEST_CELL or not is_visible.reshape(rows, width).any(axis=1).all():
        return None
    columns = []
    for place in range(width):
        sizes = lengths[place::width].astype(np.uint8)
        longest = max(int(sizes.max()), 1)
        cells = sliding_window_view(codes, longest)[starts[place::width]]
        if sizes.min() < longest:
            cells *= np.arange(longest, dtype=np.uint8) < sizes[:, None]
        columns.append(cells.view(f"S{longest}")[:, 0])
    return columns


def plain_decimals(cells: np.ndarray, mark: str) -> np.ndarray:
    """The value of each cell that is at most 15 digits and a decimal mark; NaN for any other."""
    values = np.full(len(cells), np.nan)
    for start in range(0, len(cells), _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        try:
            # Room for the mark, and for one more character that shows a cell to be too long.
            padded = cells[rows].astype(f"S{_EXACT_DIGITS + 2}")
        except UnicodeError:
            continue
        values[rows] = _decimals(padded.view(np.uint8).reshape(len(padded), -1).T.copy(), ord(mark))
    return values


def _decimals(codes: np.ndarray, mark: int) -> np.ndarray:
    """Horner's rule, over an array of positions by cells."""
    whole = np.zeros(codes.shape[1])
    digits, marks, places, others = np.zeros((4, codes.shape[1]), np.uint8)
    for code in codes[codes.any(axis=1)]:
        digit, is_mark = code - np.uint8(_ZERO), code == mark
        is_digit = digit < 10
        whole *= 1 + 9 * is_digit.view(np.uint8)
        whole += digit * is_digit
        digits += is_digit
        marks += is_mark
        places += is_digit & (marks > 0)
        others += ~(is_digit | is_mark | (code == 0))
    is_plain = (digits > 0) & (digits <= _EXACT_DIGITS) & (marks <= 1) & (others == 0)
    return np.where(is_plain, whole / _POWERS[np.minimum(places, _EXACT_DIGITS)], np.nan)
