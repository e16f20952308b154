"""Plain decimal numbers such as 1250.75, parsed a column at a time to the floats of `float`."""

import numpy as np

# Up to 15 digits make a whole number below 2^53. Dividing it by a power of ten then rounds once,
# to the same float as `float` gives (Clinger, 1990). The decimal mark is the 16th character.
LONGEST_DECIMAL = 16
_POWERS = np.array([10**k for k in reversed(range(LONGEST_DECIMAL))], float)
# An int64 holds any 18 digits, and a float holds the powers of ten up to 10^22 exactly.
_MOST_DIGITS = 18
_EXACT_POWERS = np.array([10**k for k in range(23)], float)
# Far more than the relative error, of about 2^-52, in the correction to a quotient.
_MARGIN = 1e-9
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


def long_decimals(cells: np.ndarray, mark: str) -> np.ndarray:
    """`plain_decimals` for up to 18 significant digits, since programs write floats with 17.

    It is slower, and also gives NaN for a number too near the middle between two floats to round.
    """
    values = np.empty(len(cells))
    for start in range(0, len(cells), _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        values[rows] = _long_decimals(cells[rows, None].view(np.uint8).T.copy(), ord(mark))
    return values


def _long_decimals(codes: np.ndarray, mark: int) -> np.ndarray:
    """Horner's rule, over an array of positions by cells."""
    number, has_begun = np.zeros(codes.shape[1], np.int64), np.zeros(codes.shape[1], bool)
    significant, marks, places, others = np.zeros((4, codes.shape[1]), np.uint16)
    for code in codes[codes.any(axis=1)]:
        digit, is_mark = code - np.uint8(_ZERO), code == mark
        is_digit = digit < 10
        number *= 1 + 9 * is_digit.view(np.uint8)
        number += digit * is_digit
        has_begun |= is_digit & (digit > 0)
        significant += is_digit & has_begun
        marks += is_mark
        places += is_digit & (marks > 0)
        others += ~(is_digit | is_mark | (code == 0))
    is_plain = has_begun & (significant <= _MOST_DIGITS) & (marks <= 1) & (others == 0)
    is_plain &= places < len(_EXACT_POWERS)
    quotient = _rounded_quotient(number * is_plain, _EXACT_POWERS.take(places, mode="clip"))
    return np.where(is_plain, quotient, np.nan)


def _rounded_quotient(number: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """The float nearest to an integer over a float, or NaN if that is in doubt.

    With q a first quotient, it is q + (number - q · divisor) / divisor. The product is found
    without rounding, as a float and its error (Dekker, 1971).
    """
    rounded = number.astype(float)
    first = rounded / divisor
    product, (a, b), (c, d) = first * divisor, _halves(first), _halves(divisor)
    error = ((a * c - product) + a * d + b * c) + b * d
    correction = ((rounded - product) - error + (number - rounded.astype(np.int64))) / divisor
    low, high = (first + correction * (1 + side * _MARGIN) for side in (-1, 1))
    return np.where(low == high, low, np.nan)


def _halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two floats of 26 bits that add up to x, so that their products are exact."""
    high = (scaled := x * (2**27 + 1)) - (scaled - x)
    return high, x - high
