"""Scrambled Sobol points, computed from their index so that any block can be made alone."""

import functools
import importlib.util
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The binary digits of a point's index, which allow about a million points in each scramble.
BITS = 20
MAX_POINTS = 2**BITS


@functools.cache
def direction_numbers(dimension: int) -> np.ndarray:
    """Joe and Kuo's (2008) numbers, bits by dimensions, with their digits reversed."""
    try:
        numbers = _from_scipy_table(dimension)
    except (OSError, KeyError):
        numbers = _from_scipy_sampler(dimension)
    digits = (numbers[..., None] >> np.arange(BITS)) & 1
    return (digits << np.arange(BITS)[::-1]).sum(-1).astype(np.uint32)


def _from_scipy_table(dimension: int) -> np.ndarray:
    """Read SciPy's table directly: importing `scipy.stats` takes longer than a whole run."""
    spec = importlib.util.find_spec("scipy")
    folder = Path(spec.origin or "").parent if spec else Path()
    with np.load(folder / "stats" / "_sobol_direction_numbers.npz") as table:
        polynomials, initial = table["poly"][:dimension], table["vinit"][:dimension]
    odd = np.ones((dimension, BITS), dtype=np.int64)
    for row, polynomial, first in zip(odd[1:], polynomials[1:], initial[1:], strict=True):
        degree = int(polynomial).bit_length() - 1
        row[:degree] = first[:degree]
        for j in range(degree, BITS):
            row[j] = row[j - degree]
            for lag in range(1, degree + 1):
                row[j] ^= (polynomial >> (degree - lag) & 1) * (row[j - lag] << lag)
    return (odd << np.arange(BITS)[::-1]).T


def _from_scipy_sampler(dimension: int) -> np.ndarray:
    """The same by SciPy's public interface: in Gray order, point 2^(j+1) - 1 is number j."""
    from scipy.stats import qmc

    sampler = qmc.Sobol(dimension, scramble=False, bits=BITS)
    sampler.random(1)
    points = [sampler.fast_forward(2**j - 1).random(1)[0] for j in range(BITS)]
    return (np.array(points) * MAX_POINTS).astype(np.int64)


def scrambles(key: Array, replicates: int, dimension: int) -> Array:
    """The random bits of independent scrambles: six 32-bit words for each replicate and axis."""
    return jax.random.bits(key, (replicates, 6, 1, dimension), jnp.uint32)


def sobol_points(scramble: Array, index: Array) -> Array:
    """The points with the given indices, each uniform on the open unit cube.

    Sums and odd products carry only from lower bits to higher, so on reversed digits they make a
    nested scramble (Owen, 1995) without its tree of permutations (Laine and Karras, 2011).
    """
    numbers = direction_numbers(scramble.shape[-1])
    bits = (index.astype(jnp.uint32)[:, None] >> np.arange(BITS, dtype=np.uint32)[None]) & 1
    x = jax.lax.reduce(bits[:, :, None] * numbers[None], np.uint32(0), jax.lax.bitwise_xor, (1,))
    x ^= x * (scramble[0] << 1)
    x = (x + scramble[1]) * (scramble[2] | 1)
    x ^= x * (scramble[3] << 1)
    x ^= x * (scramble[4] << 1)
    x += scramble[5]
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (((x >> 16) | (x << 16)).astype(float) + 0.5) * 2.0**-32
