"""The exact conditional law on a lattice, and its exact derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.laws.base import Finding, Law, Local, Rows
from jaxcredit.laws.generating import GROUP, Generator
from jaxcredit.laws.lattice import BAND, Kernels, Lattice
from jaxcredit.laws.lattice_reading import Aim, Pooled, read
from jaxcredit.laws.skipping import Chernoff
from jaxcredit.measures.queries import Query
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import Span, block_of

_ROUNDING = 1e-15


class _Block(NamedTuple):
    """One block's work. Where bands are dropped φ is summed, and not φ - 1: then `lift` is 1."""

    generator: Generator
    rows: Rows
    singles: Array
    live: Array
    lift: Array

    @classmethod
    def of(cls, generator: Generator, rows: Rows, floor: Array, points: int) -> "_Block":
        live = generator.live_bands(rows.p, jnp.abs(rows.weights).sum(), floor, points)
        singles = jnp.where(generator.counts[:, None] == 1, rows.p, 0.0)
        return cls(generator, rows, singles, live, 1.0 - live.all())

    def fold(self, step: Any, carry: Any) -> Any:
        """Apply `step(first frequency, φ - 1, kernels, carry)` to each live band."""
        lattice = self.generator.lattice
        live = self.live & (jnp.arange(len(self.live)) < lattice.bands)
        order = jnp.nonzero(live, size=len(live))[0]

        def band(i: Array, carry: Any) -> Any:
            first = order[i] * BAND
            kernels = lattice.kernels(first + np.arange(BAND), lattice.edge, lattice.at)
            return step(
                first, self.generator.band(self.rows.p, self.singles, first), kernels, carry
            )

        return lax.fori_loop(0, live.sum(), band, carry)

    def inverted(self, real: Array, imag: Array, kernels: Kernels) -> Array:
        """One band's part of the tail, the stop-loss and the mass."""
        weights = jnp.stack(kernels)
        return weights.real @ (real + self.lift) - weights.imag @ imag

    def local(self, sums: Array) -> Local:
        """The law at the threshold, from the sums over the bands."""
        lattice, rows = self.generator.lattice, self.rows
        whole = lattice.kernel_sums(lattice.edge, lattice.at)
        tail, excess, mass = sums - self.lift * jnp.stack(whole)[:, None]
        excess = excess * lattice.step - whole.tail * rows.mean
        excess -= (lattice.x - lattice.edge * lattice.step) * tail
        size = jnp.minimum(jnp.maximum(rows.number @ rows.p, self.lift), 1.0)
        doubt = _ROUNDING * size * jnp.exp(lattice.decay * lattice.edge)
        stop_doubt = doubt * lattice.step / lattice.decay + _ROUNDING * rows.mean
        return Local(tail, excess, mass / lattice.step, tail, doubt, stop_doubt)


@dataclasses.dataclass(frozen=True)
class ExactLaw(Law):
    """Its doubt is the rounding error of the transform. Its digest gives the tail at any point."""

    costly = True
    bytes_per_cell = 400
    approximate = False
    points: int

    def aim(self, book: SortedBook, query: Query, x: Array, careful: Array) -> Any:
        return Aim.of(book, Lattice.around(book, query, x, self.points, careful))

    def plan(self, aim: Any, book: SortedBook, query: Query) -> Any:
        return Generator.of(aim.lattice, book)

    def bound(self, aim: Any, book: SortedBook, floor: Array) -> Chernoff:
        # For a coarser lattice than ours, since the error is read on both sides of the threshold.
        lattice = aim.lattice
        return Chernoff.at(book, lattice.x, floor, jnp.where(lattice.rounded, 4 * lattice.step, 0))

    def aside(self, aim: Any) -> tuple[Any, Array]:
        lattice, by = aim.lattice, aim.aside
        moved = lattice._replace(x=lattice.x + by * lattice.step, edge=lattice.edge + by)
        return aim._replace(lattice=moved._replace(at=lattice.at + by)), lattice.rounded

    def blank(self) -> Any:
        return Pooled(jnp.zeros((2, self.points // 2)), *jnp.zeros(4))

    def conditional(self, plan: Any, rows: Rows, floor: Array, digest: Any) -> tuple[Local, Any]:
        block = _Block.of(plan, rows, floor, self.points)

        def add(first: Array, band: Any, kernels: Kernels, carry: Any) -> Any:
            (real, imag), (sums, spectrum) = band, carry
            term = jnp.stack([(real + block.lift) @ rows.weights, imag @ rows.weights])
            term += lax.dynamic_slice_in_dim(spectrum, first, BAND, 1)
            spectrum = lax.dynamic_update_slice_in_dim(spectrum, term, first, 1)
            return sums + block.inverted(real, imag, kernels), spectrum

        sums, spectrum = block.fold(add, (jnp.zeros((3, len(rows.weights))), digest.spectrum))
        return block.local(sums), digest._replace(
            spectrum=spectrum,
            lifted=digest.lifted + block.lift * rows.weights.sum(),
            mean=digest.mean + rows.mean @ rows.weights,
        )

    def beyond(self, digest: Any, weight: Array, mean: Array) -> Any:
        return digest._replace(above=digest.above + weight, above_mean=digest.above_mean + mean)

    def sloped(self, plan: Any, rows: Rows, floor: Array) -> Local:
        """Linear terms of no size carry the derivatives.

        In a loss they are E[D; L = x] over the step, and E[D; L > x]. With those, contributions
        are exact conditional means, though the true tail is a staircase.
        """
        fixed = lax.stop_gradient(rows)
        local, by_p, by_loss = _adjoint(_Block.of(plan, fixed, floor, self.points))
        moves = by_p * (rows.p - fixed.p)[None] + by_loss * (rows.loss - fixed.loss)[None]
        tail, stop_loss = jnp.einsum("i,kin->kn", rows.number, moves)
        return local._replace(tail=local.tail + tail, stop_loss=local.stop_loss + stop_loss)

    def find(self, aim: Any, query: Query, total: Local, digest: Any) -> Finding:
        return read(aim, query, total, digest)


def _adjoint(block: _Block) -> tuple[Local, Array, Array]:
    """The law; and for one obligor of each row, the tail's and the stop-loss's two derivatives.

    Dividing φ by the obligor's own factor gives the generating function of all the others.
    """
    generator, lattice = block.generator, block.generator.lattice
    # A certain default of a name beyond the period would leave nothing to divide.
    far = (lattice.decay * generator.jumps.point > 14)[:, None]
    p = jnp.where(far, jnp.minimum(block.rows.p, 1 - 1e-8), block.rows.p)
    block = block._replace(rows=block.rows.with_p(p), singles=jnp.minimum(block.singles, p))

    def add(first: Array, band: Any, kernels: Kernels, carry: Any) -> Any:
        (real, imag), gap = band, lattice.circle(first + np.arange(BAND))[1]

        def group(offset: Array, parts: Array) -> Array:
            jumps, own = block_of((generator.jumps, p), offset, GROUP)
            powers = jumps.powers(lattice, first)
            steps = jumps.point + jumps.up
            upper = jumps.up * (jumps.point + 1) / jnp.where(steps > 0, steps, 1.0)
            whole, sized = (
                lax.complex(*jumps.split(powers, gap, up)).reshape(-1, BAND)
                for up in (jumps.up, upper)
            )
            change = whole - 1
            weights = jnp.stack(
                [change * k[None] for k in kernels[:2]] + [sized * k[None] for k in kernels[::-2]],
                1,
            )
            a, b = (part[:, :, None] * own[:, None] for part in (change.real, change.imag))
            c, d = 1 + real[None], imag[None]
            inverse = 1 / ((1 + a) ** 2 + b * b + 1e-300)
            term = weights.real @ ((c * (1 + a) + d * b) * inverse)
            term -= weights.imag @ ((d * (1 + a) - c * b) * inverse)
            term += block_of(parts, offset, GROUP)
            return lax.dynamic_update_slice_in_dim(parts, term, offset, 0)

        parts = Span(0, generator.rows, GROUP).fold(group, carry[1])
        return carry[0] + block.inverted(real, imag, kernels), parts

    sums, parts = block.fold(add, (jnp.zeros((3, p.shape[1])), jnp.zeros((len(p), 4, p.shape[1]))))
    tail, excess, mass, joint_tail = parts.swapaxes(0, 1)
    gain = -lattice.kernel_sums(lattice.edge, lattice.at).tail
    excess = excess * lattice.step + gain * block.rows.loss
    excess -= (lattice.x - lattice.edge * lattice.step) * tail
    by_loss = jnp.stack([p * mass / lattice.step, p * (gain + joint_tail)])
    return block.local(sums), jnp.stack([tail, excess]), by_loss
