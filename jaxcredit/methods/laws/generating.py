"""The conditional generating function on a lattice, one band of frequencies at a time.

    φ(z) = Πᵢ (1 + Σⱼ pᵢⱼ (z^wᵢⱼ - 1))^nᵢ

for nᵢ obligors who each lose wᵢⱼ with the conditional probability pᵢⱼ. With default as the only
outcome, that is the PD.

φ is carried as φ - 1, so that it keeps its digits when defaults are rare. A pool's factor is
raised to its count, which is the binomial expansion of Huang (2009), appendix 2.A.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.methods.laws.amounts import Amounts
from jaxcredit.methods.laws.lattice import BAND, Lattice
from jaxcredit.models.losses.base import Pair
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Span, block_of

# Rows whose factors are multiplied in one unrolled step. A power of two, as they are paired off.
GROUP = 16
# A band's powers of z are products of two short tables, which saves a sine and cosine for each.
_FINE = 16
# Up to so many outcomes, sums over them are written out. With more, a matrix product is quicker.
_WRITTEN_OUT = 2
# Below this many rows times points, finding the negligible frequencies costs more than it saves.
# A pool counts as the second number of rows, for the squarings of its power.
_WORTH_PRUNING, _POOL_COST = 1e6, 10
# Safety factors in the bound on |φ|: on its exponent, and on the size that counts as negligible.
_EXPONENT_SAFETY, _FLOOR_SAFETY = 0.98, 1e4


class Jumps(NamedTuple):
    """The losses on the lattice, rows by outcomes, with tables from which z^loss follows.

    Attributes:
        point: The lattice point at or below the loss.
        up: The probability with which the loss is moved to the next point, to keep its mean.
        fine: z^point at the first `_FINE` frequencies.
        coarse: The rotation from a band's first frequency to each further set of `_FINE`.
    """

    point: Array
    up: Array
    fine: Pair
    coarse: Array

    def powers(self, lattice: Lattice, first: Array) -> Pair:
        """z^point on the band from frequency `first`: rows by outcomes by sets by `_FINE`."""
        coarse = self.coarse * lattice.turn(self.point * first)[..., None]
        real, imag = (part[:, :, None] for part in self.fine)
        return _product(_parts(coarse[..., None]), (real, imag))

    def split(self, powers: Pair, gap: Array, up: Array) -> Pair:
        """Those powers, with the share `up` of each moved one point on. `gap` is 1 - z."""
        gap, up = gap.reshape(1, 1, -1, _FINE), up[..., None, None]
        return _product(powers, (1 - up * gap.real, -up * gap.imag))


def over_outcomes(change: Array, p: Array) -> Array:
    """Σ p · change over the outcomes, which both have second: rows by frequencies by nodes."""
    if p.shape[1] > _WRITTEN_OUT:
        return jnp.einsum("ijf,ijn->ifn", change, p, precision="highest")
    terms = [change[:, j, :, None] * p[:, j, None] for j in range(p.shape[1])]
    return sum(terms[1:], terms[0])


class Generator(NamedTuple):
    """The book on a lattice. `pools` lists the rows with a count other than 1, before the rest."""

    lattice: Lattice
    jumps: Jumps
    rows: Array
    counts: Array
    pools: Array
    pool_count: Array

    @classmethod
    def of(cls, lattice: Lattice, book: SortedBook) -> "Generator":
        loans, first = book.problem.loans, np.arange(_FINE)[None, None]
        point, up = lattice.place(Amounts.on_average(loans).loss)
        each = point[..., None]
        fine = jnp.exp(-lattice.decay * each) * lattice.turn(each * first)
        coarse = lattice.turn(each * np.arange(0, BAND, _FINE)[None, None])
        jumps = Jumps(point, up, _parts(fine), coarse)
        counts = loans.number.astype(int)
        pools = jnp.nonzero(counts > 1, size=len(counts))[0]
        return cls(lattice, jumps, book.rows, counts, pools, jnp.sum(counts > 1))

    def band(self, p: Array, singles: Array, first: Array) -> Pair:
        """φ - 1, frequencies by nodes.

        `p` is rows by outcomes by nodes. `singles` is `p` in the rows of one obligor, and else 0.
        """
        lattice = self.lattice
        gap = lattice.circle(first + np.arange(BAND))[1]
        real, imag = self.jumps.split(self.jumps.powers(lattice, first), gap, self.jumps.up)
        change = real - 1, imag

        def factors(change: Pair, p: Array) -> list[Pair]:
            real, imag = (part.reshape(*p.shape[:2], BAND) for part in change)
            if p.shape[1] > _WRITTEN_OUT:
                return list(zip(over_outcomes(real, p), over_outcomes(imag, p), strict=True))
            # Row by row, the sums fuse with the product that follows.
            rows = [(real[i, None], imag[i, None], p[i, None]) for i in range(len(p))]
            return [(over_outcomes(a, q)[0], over_outcomes(b, q)[0]) for a, b, q in rows]

        def times_group(offset: Array, product: Array) -> Array:
            terms = factors(*block_of((change, singles), offset, GROUP))
            while len(terms) > 1:
                terms = [_times(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
            return lax.complex(*_times(_parts(product), terms[0]))

        def times_pool(i: Array, product: Array) -> Array:
            row = self.pools[i]
            base = factors(*block_of((change, p), row, 1))[0]
            return lax.complex(*_times(_parts(product), _power(base, self.counts[row])))

        span = Span(0, jnp.where(self.pool_count < self.rows, self.rows, 0), GROUP)
        product = span.fold(times_group, jnp.zeros((BAND, p.shape[2]), complex))
        return _parts(lax.fori_loop(0, self.pool_count, times_pool, product))

    def live_bands(self, p: Array, weight: Array, floor: Array, points: int) -> Array:
        """For each band, whether it can add `floor` to a result at nodes of this total weight.

        |φ| ≤ exp(-f), where f is Σ n q q₀ (1 - cos ωw), with the tilted probabilities q of an
        outcome and q₀ of none. One FFT gives f on a fine grid, and its square root changes no
        faster than the standard deviation allows. Gains raise the bound by r^(lowest loss).
        """
        lattice, (point, up, _, _) = self.lattice, self.jumps
        bands = points // (2 * BAND)
        grown = p * jnp.exp(-lattice.decay * (point + up))[..., None]
        spared = 1 - p.sum(axis=1, keepdims=True)
        total = spared + grown.sum(axis=1, keepdims=True)
        variance = jnp.min(grown * spared / (total**2 + 1e-300), axis=2)
        inside = 2 * jnp.abs(point) < lattice.period
        variance = jnp.where(inside, _EXPONENT_SAFETY * self.counts[:, None] * variance, 0.0)
        enough = jnp.log(_FLOOR_SAFETY * weight / floor) + lattice.decay * lattice.span

        def prune() -> Array:
            shares = jnp.maximum(jnp.concatenate([variance * (1 - up), variance * up]), 0).ravel()
            places = jnp.abs(jnp.concatenate([point, point + 1])).ravel()
            cosines = jnp.fft.rfft(jnp.zeros(points).at[places].add(shares, mode="drop")).real
            slack = np.pi / points * jnp.sqrt(shares @ (1.0 * places) ** 2 / 2)
            nearest = jnp.round(np.arange(points // 2) * (points / lattice.period)).astype(int)
            largest = cosines[jnp.minimum(nearest, points // 2)].reshape(bands, BAND).max(axis=1)
            root = jnp.sqrt(jnp.maximum(variance.sum() - largest, 0.0))
            return jnp.maximum(root - slack, 0.0) ** 2 < enough

        work = (self.rows * p.shape[1] + _POOL_COST * self.pool_count) * lattice.period
        pays = (work > _WORTH_PRUNING) & (variance.sum() > enough)
        return lax.cond(pays, prune, lambda: jnp.ones(bands, bool))


def _parts(z: Array) -> Pair:
    return z.real, z.imag


def _product(a: Pair, b: Pair) -> Pair:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _times(a: Pair, b: Pair) -> Pair:
    """(1 + a)(1 + b) - 1."""
    real = 1 + a[0]
    return a[0] + real * b[0] - a[1] * b[1], a[1] + a[1] * b[0] + real * b[1]


def _power(base: Pair, exponent: Array) -> Pair:
    """(1 + base)^exponent - 1 by squaring, which is several times as fast as a complex log."""
    bits = 63 - lax.clz(exponent)

    def step(i: Array, power: Array) -> Array:
        bit, parts = 1.0 * ((exponent >> (bits - 1 - i)) & 1), _parts(power)
        return lax.complex(*_times(_times(parts, parts), (bit * base[0], bit * base[1])))

    return _parts(lax.fori_loop(0, bits, step, lax.complex(*base)))
