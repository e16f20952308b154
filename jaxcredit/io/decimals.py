"""Plain decimal numbers such as 1250.75, parsed a column at a time to the floats of `float`."""

import numpy as np

# Up to 15 digits make a whole number below 2^53. Dividing it by a power of ten then rounds once,
# to the same float as `float` gives (Clinger, 1990). The decimal mark is the 16th character.
LONGEST_DECIMAL = 16
_POWERS = np.array([10**k for k in reversed(range(LONGEST_DECIMAL))], float)
# So many rows stay in the processor's cache.
_ROWS_AT_A_TIME = 2**15
_ZERO = ord("0")


def plain_decimals(cells: np.ndarray, mark: str) -> np.ndarray:
    """The value of each cell that is at most 15 digits and a decimal mark; NaN for any other.

    Args:
        cells: An array of byte strings, with no NUL inside a cell.
        mark: "." or ",".
    """
    values = np.empty(len(cells))
    for start in range(0, len(cells), _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        values[rows] = _decimals(
            np.ascontiguousarray(cells[rows], f"S{LONGEST_DECIMAL}"), ord(mark)
        )
    if cells.itemsize > LONGEST_DECIMAL:
        values[cells[:, None].view(np.uint8)[:, LONGEST_DECIMAL] != 0] = np.nan
    return values


def _decimals(cells: np.ndarray, mark: int) -> np.ndarray:
    codes = cells.view(np.uint8)
    digits = codes - np.uint8(_ZERO)
    is_digit = digits < 10
    # For each cell, one bit for each of its characters that is of this kind.
    digit_bits, mark_bits, used_bits = (
        np.packbits(x, bitorder="little").view("<u2") for x in (is_digit, codes == mark, codes != 0)
    )
    count = np.bitwise_count(digit_bits)
    is_plain = (digit_bits | mark_bits == used_bits) & (np.bitwise_count(mark_bits) <= 1)
    is_plain &= (count > 0) & (count < LONGEST_DECIMAL)

    # Read with 0 for the mark and the padding, 12.5 is 1205000000000000. Its whole part, 12, stands
    # one place too high. Moved down, it gives 125000000000000, which is 12.5 times `scale`.
    digits *= is_digit.view(np.uint8)
    number = _sixteen_digits(digits)
    whole_digits = np.bitwise_count(digit_bits & (mark_bits - np.uint16(1)))
    scale = _POWERS.take(whole_digits, mode="clip")
    number -= (np.rint(number / scale * 0.1) * scale).astype(np.int64) * 9
    values = number / scale
    values[~is_plain] = np.nan
    return values


def _sixteen_digits(digits: np.ndarray) -> np.ndarray:
    """The number that each 16 digits spell. Neighbours are joined into twos, fours and eights."""
    eights = _joined(_joined(_joined(digits, 10), 100), 10_000).view(np.int64)
    return eights[::2] * 10**8 + eights[1::2]


def _joined(digits: np.ndarray, base: int) -> np.ndarray:
    """first · base + second, for each two neighbours. It overwrites the digits."""
    size = digits.itemsize
    # The first is the low half of a wider integer. The sum forms in the product's high half.
    pairs = digits.astype(f"<u{size}", copy=False).view(f"<u{2 * size}")
    pairs *= 1 + (base << 8 * size)
    pairs >>= 8 * size
    return pairs
