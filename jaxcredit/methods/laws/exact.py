"""The exact conditional law on a lattice, and its exact derivatives.

The generating function φ(z) = E[z^L | Z] comes from `generating.py`, one band of frequencies at a
time, and the kernels of `lattice.py` invert it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.measures.queries import Query
from jaxcredit.methods.laws.amounts import Amounts
from jaxcredit.methods.laws.base import (
    DIFFERENTIATE,
    Law,
    LawEstimate,
    Resolution,
    Rows,
    TailValues,
)
from jaxcredit.methods.laws.generating import GROUP, Generator, over_outcomes
from jaxcredit.methods.laws.lattice import BAND, Kernels, Lattice, no_loss
from jaxcredit.methods.laws.lattice_reading import (
    GainsSums,
    LatticeThreshold,
    PooledTransform,
    read_lattice,
)
from jaxcredit.methods.laws.skipping import Chernoff
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Span, add, block_of, ratio

# The relative rounding error of a transform in float64: a few times the machine epsilon.
TRANSFORM_ROUNDING = 1e-15
# Where losses are rounded, the bound for skipping is that of a lattice so many times coarser,
# since the error of rounding is read on both sides of the threshold.
_COARSER = 4
# A default multiplies φ by r^loss. Below exp(-this), its PD is kept off 1 in `_adjoint`.
_VANISHING = 14
# With sampled factors, the first lattice for rounded losses is that of so many times fewer
# `points`, but of no fewer than the second number. That one has 512 steps up to the threshold, and
# rounding to it moves the ES of a few hundred names by about 0.01%.
_MOST_COARSENING, _LEAST_POINTS = 32, 2**12


class _BlockInversion(NamedTuple):
    """The inversion at one block of nodes.

    Attributes:
        p: The outcomes' probabilities, rows by outcomes by nodes.
        singles: Those in the rows of one obligor, and 0 for pools.
        live: Which bands of frequencies are not negligible.
        lift: 1 if some band is dropped, and else 0. It is φ that is negligible there, so φ is
            then summed in place of φ - 1.
    """

    generator: Generator
    rows: Rows
    p: Array
    singles: Array
    live: Array
    lift: Array

    @classmethod
    def of(cls, generator: Generator, rows: Rows, floor: Array, points: int) -> "_BlockInversion":
        p = Amounts.of(rows.given, rows.loss).chances
        live = generator.live_bands(p, jnp.abs(rows.weights).sum(), floor, points)
        singles = jnp.where(generator.counts[:, None, None] == 1, p, 0.0)
        return cls(generator, rows, p, singles, live, 1.0 - live.all())

    def fold(self, step: Any, carry: Any) -> Any:
        """Apply `step(first frequency, φ - 1, kernels, carry)` to each live band."""
        lattice = self.generator.lattice
        live = self.live & (jnp.arange(len(self.live)) < lattice.bands)
        order = jnp.nonzero(live, size=len(live))[0]

        def band(i: Array, carry: Any) -> Any:
            first = order[i] * BAND
            kernels = lattice.kernels(first + np.arange(BAND), lattice.edge, lattice.at)
            phi = self.generator.band(self.p, self.singles, first)
            return step(first, phi, kernels, carry)

        return lax.fori_loop(0, live.sum(), band, carry)

    def inverted(self, real: Array, imag: Array, kernels: Kernels) -> Array:
        """One band's part of the tail, the stop-loss and the mass."""
        weights = jnp.stack(kernels)
        return weights.real @ (real + self.lift) - weights.imag @ imag

    def tail_values(self, sums: Array) -> TailValues:
        """The law at the threshold, from the sums over the bands."""
        lattice, rows = self.generator.lattice, self.rows
        whole = lattice.kernel_sums(lattice.edge, lattice.at)
        if lattice.signed:
            sums += (1 - self.lift) * jnp.stack(no_loss(lattice.edge, lattice.at))[:, None]
        tail, excess, mass = sums - self.lift * jnp.stack(whole)[:, None]
        excess = excess * lattice.step - whole.tail * rows.mean
        excess -= (lattice.x - lattice.edge * lattice.step) * tail
        size = jnp.minimum(jnp.maximum(rows.number @ rows.p, self.lift), 1.0)
        tail_error = TRANSFORM_ROUNDING * size * jnp.exp(lattice.decay * lattice.edge)
        if lattice.signed:
            # Gains make |φ| as large as φ(r), and a tail below 0 is a difference from 1.
            growth = jnp.expm1(-lattice.decay * jnp.minimum(self.generator.jumps.point, 0))
            largest = jnp.exp(rows.number @ jnp.log1p(jnp.einsum("ij,ijn->in", growth, self.p)))
            largest = jnp.minimum(largest, jnp.exp(-lattice.decay * lattice.lowest))
            tail_error = tail_error * largest + TRANSFORM_ROUNDING * (lattice.edge < 0)
        stop_loss_error = tail_error * lattice.step / lattice.decay
        stop_loss_error += TRANSFORM_ROUNDING * jnp.abs(rows.mean)
        return TailValues(tail, excess, mass / lattice.step, tail, tail_error, stop_loss_error)

    def gains_sums(self, density: Array) -> GainsSums:
        """What reading a book with gains needs of these nodes."""
        lattice, (point, up, _, _) = self.generator.lattice, self.generator.jumps
        rows, near = self.rows, jnp.abs(density * self.rows.weights)
        quiet = jnp.exp(rows.number @ jnp.log1p(-jnp.minimum(rows.p, 1 - 2**-53)))
        parts = jnp.stack([up * (1 - up), jnp.abs(point + up)]) * rows.number[None, :, None]
        variance, gross = jnp.einsum("kij,ijn->kn", parts, self.p)
        # It takes further credit events to carry the loss from its mean to x.
        variance *= 1 + ratio(jnp.abs(lattice.x - rows.mean) / lattice.step, gross)
        return GainsSums(rows.weights.sum(), quiet @ rows.weights, variance @ near, near.sum())


@dataclasses.dataclass(frozen=True)
class ExactLaw(Law):
    """Its only error is that of rounding. From the pooled φ it reads the tail at any point."""

    costly = True
    bytes_per_cell = 400
    approximate = False
    has_atoms = True
    points: int

    def threshold(self, book: SortedBook, query: Query, x: Array, resolution: Resolution) -> Any:
        return LatticeThreshold.of(book, Lattice.around(book, query, x, self.points, resolution))

    @property
    def most_coarsening(self) -> int:
        return min(_MOST_COARSENING, max(self.points // _LEAST_POINTS, 1))

    def setup(self, threshold: Any, book: SortedBook, query: Query) -> Any:
        return Generator.of(threshold.lattice, book)

    def bound(self, threshold: Any, book: SortedBook, floor: Array) -> Chernoff:
        lattice = threshold.lattice
        step = jnp.where(lattice.rounded, _COARSER * lattice.step, 0)
        return Chernoff.at(book, lattice.x, floor, step)

    def nearby_threshold(self, threshold: Any) -> tuple[Any, Array]:
        lattice, by = threshold.lattice, threshold.offset
        moved = lattice._replace(x=lattice.x + by * lattice.step, edge=lattice.edge + by)
        return threshold._replace(lattice=moved._replace(at=lattice.at + by)), lattice.rounded

    def empty(self) -> Any:
        zero, spectrum = jnp.zeros(()), jnp.zeros((2, self.points // 2))
        return PooledTransform(spectrum, zero, zero, zero, zero, GainsSums(*jnp.zeros(4)))

    def pool(self, setup: Any, rows: Rows, floor: Array, pooled: Any) -> tuple[TailValues, Any]:
        if pooled is DIFFERENTIATE:
            return self._differentiable(setup, rows, floor), pooled
        block = _BlockInversion.of(setup, rows, floor, self.points)

        def add_band(first: Array, band: Any, kernels: Kernels, carry: Any) -> Any:
            (real, imag), (sums, spectrum) = band, carry
            term = jnp.stack([(real + block.lift) @ rows.weights, imag @ rows.weights])
            term += lax.dynamic_slice_in_dim(spectrum, first, BAND, 1)
            spectrum = lax.dynamic_update_slice_in_dim(spectrum, term, first, 1)
            return sums + block.inverted(real, imag, kernels), spectrum

        empty = jnp.zeros((3, len(rows.weights)))
        sums, spectrum = block.fold(add_band, (empty, pooled.spectrum))
        values = block.tail_values(sums)
        if setup.lattice.signed:
            pooled = pooled._replace(gains=add(pooled.gains, block.gains_sums(values.density)))
        lifted = pooled.lifted + block.lift * rows.weights.sum()
        mean = pooled.mean + rows.mean @ rows.weights
        return values, pooled._replace(spectrum=spectrum, lifted=lifted, mean=mean)

    def add_skipped(self, pooled: Any, weight: Array, mean: Array) -> Any:
        return pooled._replace(above=pooled.above + weight, above_mean=pooled.above_mean + mean)

    def _differentiable(self, setup: Any, rows: Rows, floor: Array) -> TailValues:
        """The law, plus terms that are 0 and carry the derivatives from `_adjoint`.

        With D the event that an obligor has an outcome, the derivatives in its loss there are
        E[D; L = x] / step for the tail, and E[D; L > x] for the stop-loss. They make the
        contributions exact conditional means, though the true tail is a step function.
        """
        block = _BlockInversion.of(setup, lax.stop_gradient(rows), floor, self.points)
        values, by_p, by_loss = _adjoint(block)
        loss, p = (x - lax.stop_gradient(x) for x in Amounts.of(rows.given, rows.loss))
        with_p, with_loss = (
            jnp.einsum("i,kijn->kn", rows.number, x) for x in (by_p * p[None], by_loss * loss[None])
        )
        return values._replace(
            tail=values.tail + with_p[0] + with_loss[0],
            stop_loss=values.stop_loss + with_p[1] + with_loss[1],
            implied_tail=values.tail + with_loss[0],
        )

    def read(
        self, threshold: Any, query: Query, total: TailValues, pooled: Any, doubt: Array
    ) -> LawEstimate:
        return read_lattice(threshold, query, total, pooled, doubt)


def _adjoint(block: _BlockInversion) -> tuple[TailValues, Array, Array]:
    """The law; and the tail's and the stop-loss's derivatives in an outcome's probability and loss.

    They are those for one obligor of each row, by outcomes by nodes. Dividing φ by the obligor's
    own factor gives the generating function of all the others.
    """
    generator, lattice = block.generator, block.generator.lattice
    # A certain default of a name beyond the period would leave nothing to divide.
    far = (lattice.decay * generator.jumps.point > _VANISHING)[..., None]
    too_sure = jnp.sum(far * block.p, axis=1, keepdims=True) / (1 - 1e-8)
    p = jnp.where(far, block.p / jnp.maximum(too_sure, 1.0), block.p)
    spared = jnp.sum(block.p - p, axis=1)
    rows = block.rows.with_p(block.rows.p - spared)
    block = block._replace(rows=rows, p=p, singles=jnp.where(block.singles == 0, 0.0, p))
    _, outcomes, nodes = p.shape

    def add_band(first: Array, band: Any, kernels: Kernels, carry: Any) -> Any:
        (real, imag), gap = band, lattice.circle(first + np.arange(BAND))[1]

        def group(offset: Array, parts: Array) -> Array:
            jumps, own = block_of((generator.jumps, p), offset, GROUP)
            powers = jumps.powers(lattice, first)
            steps = jumps.point + jumps.up
            upper = jumps.up * (jumps.point + 1) / jnp.where(steps != 0, steps, 1.0)
            splits = (jumps.split(powers, gap, up) for up in (jumps.up, upper))
            whole, sized = (lax.complex(*split).reshape(GROUP, -1, BAND) for split in splits)
            change = whole - 1
            for_p = [change * k[None, None] for k in (kernels.tail, kernels.stop_loss)]
            for_loss = [sized * k[None, None] for k in (kernels.mass, kernels.tail)]
            weights = jnp.concatenate(for_p + for_loss, 1)
            a, b = over_outcomes(change.real, own), over_outcomes(change.imag, own)
            c, d = 1 + real[None], imag[None]
            inverse = 1 / ((1 + a) ** 2 + b * b + 1e-300)
            term = weights.real @ ((c * (1 + a) + d * b) * inverse)
            term -= weights.imag @ ((d * (1 + a) - c * b) * inverse)
            term += block_of(parts, offset, GROUP)
            return lax.dynamic_update_slice_in_dim(parts, term, offset, 0)

        parts = Span(0, generator.rows, GROUP).fold(group, carry[1])
        return carry[0] + block.inverted(real, imag, kernels), parts

    empty = jnp.zeros((3, nodes)), jnp.zeros((len(p), 4 * outcomes, nodes))
    sums, parts = block.fold(add_band, empty)
    tail, excess, mass, joint_tail = jnp.split(parts, 4, axis=1)
    gain = -lattice.kernel_sums(lattice.edge, lattice.at).tail
    excess = excess * lattice.step + gain * Amounts.of(rows.given, rows.loss).loss
    excess -= (lattice.x - lattice.edge * lattice.step) * tail
    by_loss = jnp.stack([p * mass / lattice.step, p * (gain + joint_tail)])
    return block.tail_values(sums), jnp.stack([tail, excess]), by_loss
