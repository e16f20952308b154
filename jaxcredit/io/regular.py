"""Regular text files, split into columns with array operations and no loop over the cells.

This is only a faster way to the same result. Whatever is not regular is left to the `csv` module,
which also words the errors.
"""

import numpy as np

from jaxcredit.io.packed import WORD, Packed

# Text is split this many bytes at a time, so that the work stays in the processor's cache.
_BLOCK = 2**20
# Each of a column's cells is padded to its longest, so that must be short.
_LONGEST_CELL = 256
# Row n keeps the first n bytes of a cell, and clears the rest.
_MASKS = 255 * np.tri(_LONGEST_CELL + 1, _LONGEST_CELL, -1, np.uint8)
_NEWLINE, _RETURN, _SPACE, _QUOTE, _DELETE = b'\n\r "\x7f'


def split_columns(text: bytes, skip: int, separator: str, width: int) -> list[Packed] | None:
    """The columns of UTF-8 text after `skip` lines, or None unless the text is regular.

    It is regular if every line has `width` cells, none is blank, and quotes only wrap whole cells.
    """
    start, stop, blocks = 0, len(text), []
    for _ in range(skip):
        if not (start := text.find(b"\n", start) + 1):
            return None
    if text.count(b"\r", 0, start) != text.count(b"\r\n", 0, start):
        return None
    while text.endswith((b"\n", b"\r"), start, stop):
        stop -= 1
    while start < stop:
        end = text.find(b"\n", start + _BLOCK, stop)
        end = stop if end < 0 else end
        # The padding lets the last cell be read at the width of the longest.
        lines = b"".join([memoryview(text)[start:end], b"\n", bytes(_LONGEST_CELL)])
        if (bounds := _cell_bounds(lines, ord(separator), width)) is None:
            return None
        blocks.append([_padded(lines, *column) for column in zip(*bounds, strict=True)])
        start = end + 1
    return [Packed(np.concatenate(column)) for column in zip(*blocks, strict=True)]


def _cell_bounds(lines: bytes, separator: int, width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Where each cell starts and how long it is, as columns by rows; None if that is in doubt."""
    codes = np.frombuffer(lines, np.uint8)
    is_newline = codes == _NEWLINE
    ends = np.flatnonzero((codes == separator) | is_newline)
    quotes = np.flatnonzero(codes == _QUOTE) if b'"' in lines else np.zeros(0, int)
    if len(quotes):
        ends = ends[np.searchsorted(quotes, ends) % 2 == 0]
    line_ends = ends[width - 1 :: width]
    if len(ends) != np.count_nonzero(is_newline) * width or not is_newline[line_ends].all():
        return None
    starts = np.zeros_like(ends)
    np.add(ends[:-1], 1, out=starts[1:])
    if b"\r" in lines:
        returns = codes[line_ends - 1] == _RETURN
        if np.count_nonzero(returns) != np.count_nonzero(codes == _RETURN):
            return None
        line_ends -= returns
    if len(quotes):
        quoted = codes[starts] == _QUOTE
        if not np.array_equal(quotes, np.column_stack([starts[quoted], ends[quoted] - 1]).ravel()):
            return None
        starts, ends = starts + quoted, ends - quoted
    if (sizes := ends - starts).max() > _LONGEST_CELL:
        return None
    bounds = starts.reshape(-1, width).T, sizes.astype(np.uint16).reshape(-1, width).T.copy()
    return None if _may_have_blank_line(codes, *bounds) else bounds


def _may_have_blank_line(codes: np.ndarray, starts: np.ndarray, lengths: np.ndarray) -> bool:
    """Whether in some line no cell starts with a visible ASCII character."""
    is_blank = np.ones(starts.shape[1], bool)
    for places, sizes in zip(starts, lengths, strict=True):
        first = codes[places]
        is_blank &= (sizes == 0) | (first <= _SPACE) | (first >= _DELETE)
        if not is_blank.any():
            return False
    return True


def _padded(lines: bytes, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """One column's cells, padded with NULs to a whole number of words."""
    size = WORD * max(-(-int(lengths.max()) // WORD), 1)
    # The `size` bytes from each place in the text, without a copy.
    windows = np.ndarray(len(lines) - size + 1, f"V{size}", lines, strides=(1,))
    words = windows[starts].view(np.uint64).reshape(len(starts), -1)
    masks = np.ascontiguousarray(_MASKS[: size + 1, :size]).view(np.uint64)
    words &= masks.take(lengths, axis=0, mode="clip")
    return words.view(f"S{size}")[:, 0]
