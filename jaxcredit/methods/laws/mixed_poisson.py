"""The exact loss law of CreditRisk+ on a lattice, from its generating function G.

The tail P(L > j) has the generating function (G - 1) / (z - 1). It is inverted by one FFT, on a
circle whose radius tilts the law toward the threshold. So a tail keeps its digits however small
it is, and unlike in Panjer's recursion nothing starts from P(L = 0), which may underflow.

The FFT gives the tail modulo its length. So a narrow law, as of a very large pool, needs only a
window of points round the threshold, and not all of them from 0.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.draws.proposals.contract import Nodes
from jaxcredit.measures.queries import Query
from jaxcredit.methods.laws.base import DIFFERENTIATE, BlockResult, Resolution, TailValues
from jaxcredit.methods.laws.exact import TRANSFORM_ROUNDING, ExactLaw
from jaxcredit.methods.laws.lattice import Kernels, Lattice
from jaxcredit.methods.laws.lattice_reading import LatticeThreshold
from jaxcredit.methods.laws.skipping import Chernoff
from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_mixture import MixedPoisson, mixed_cgf
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio

# The tilt is chosen on a grid of tilt · threshold, with the losses pooled on a grid of fractions
# of the largest that is finer among the small ones.
_TILTS = np.append(0.0, np.geomspace(1e-2, 1e5, 383))
_SIZES = np.linspace(0.0, 1.0, 512) ** 2
# The alias is below exp(-this) of Chernoff's bound on the tail.
_ALIAS = 36.0
# A window reaches so many standard deviations beyond the mean and the threshold.
_DEVIATIONS = 12.0
# It reaches further by so many of the lengths over which a far tail falls by a factor of e.
_TAIL_LENGTHS = 40.0
# Rounding losses widens the law. A further reach of so many means over the points holds that.
_ROUNDING_REACH = 200.0


class _LatticeTail(NamedTuple):
    """The tail and the stop-loss in steps, at every lattice point of the window."""

    tail: Array
    stop_loss: Array

    def at(self, lattice: Lattice, point: Array) -> Kernels:
        place = point - _first_point(lattice, len(self.tail))
        tail = _read(self.tail, place)
        return Kernels(tail, self.stop_loss[place], _read(self.tail, place - 1) - tail)

    def quantile(self, lattice: Lattice, wanted: Array) -> Array:
        """The crossing nearest to the threshold, since rounding errors grow away from it."""
        first, above = _first_point(lattice, len(self.tail)), self.tail > wanted
        point = first + jnp.arange(len(self.tail))
        onward = ~above & (point >= lattice.edge) | (point > lattice.last_good)
        before = jnp.max(jnp.where(above & (point < lattice.edge), point + 1, first))
        return jnp.where(above[lattice.edge - first], first + jnp.argmax(onward), before)


class _Circle(NamedTuple):
    """The generating function G at z = exp(tilt - 2πik / points).

    Attributes:
        gap: z - 1.
        growth: Each sector's Σ intensity · (z^loss - 1).
        log: log G.
    """

    tilt: Array
    gap: Array
    growth: Array
    log: Array

    @classmethod
    def of(cls, above_point: Array, variances: Array, tilt: Array) -> "_Circle":
        """`above_point` is the intensity of the losses above each point, sectors by points."""
        points = above_point.shape[1]
        half = np.pi * np.arange(points // 2 + 1) / points
        radius = jnp.exp(tilt)
        real = jnp.expm1(tilt) - 2 * radius * np.sin(half) ** 2
        gap = lax.complex(real, -radius * np.sin(2 * half))
        powers = jnp.exp(jnp.minimum(tilt * np.arange(points), 650.0))
        growth = gap[None] * jnp.fft.rfft(above_point * powers[None])
        return cls(tilt, gap, growth, mixed_cgf(growth, variances[:, None]).sum(axis=0))

    @property
    def scale(self) -> Array:
        """The log of what transforms are divided by, so that they cannot overflow."""
        return lax.stop_gradient(jnp.maximum(self.log[0].real - 300, 0.0))

    def tail_transform(self, log: Array) -> Array:
        """(G - 1) / (z - 1), over exp(`scale`), for the law with this log G."""
        scale = self.scale.astype(complex)
        less_one = jnp.where(self.scale > 0, jnp.exp(log - scale), jnp.expm1(log - scale))
        return less_one / self.gap

    def invert(self, transform: Array, first: Array) -> Array:
        """The values in the window that begins at the point `first`."""
        values = jnp.roll(jnp.fft.irfft(transform), -first)
        return values * self.untilt(first + np.arange(len(values)))

    def untilt(self, point: Any) -> Array:
        """The factor that takes the tilt and the scale off an inverted value at this point."""
        return jnp.exp(jnp.minimum(self.scale - self.tilt * point, 600.0))


@dataclasses.dataclass(frozen=True)
class MixedPoissonLaw(ExactLaw):
    """The whole law, already averaged over the factors: it needs a mesh of one point.

    Losses are capped at the lattice's `period`, half as far again as the threshold. That leaves
    the tail below it as it is, and keeps a huge name from deciding the tilt.
    """

    costly = False

    def threshold(self, book: SortedBook, query: Query, x: Array, resolution: Resolution) -> Any:
        points = self.points * _windows(book.problem.closed_form, x, self.points)
        lattice = Lattice.around(book, query, x, points, resolution)
        period = 3 * lattice.edge // 2 + 3
        return LatticeThreshold.of(book, lattice._replace(period=period, whole=jnp.array(True)))

    def setup(self, threshold: Any, book: SortedBook, query: Query) -> Any:
        lattice = threshold.lattice
        return lattice, _tilt(book.problem.closed_form, lattice, self.points)

    def empty(self) -> Any:
        return _LatticeTail(*jnp.zeros((2, self.points)))

    def block(
        self, setup: Any, bound: Chernoff, problem: Problem, loss: Array, nodes: Nodes, pooled: Any
    ) -> BlockResult:
        (lattice, tilt), book = setup, problem.closed_form
        book = book._replace(loss=lax.stop_gradient(book.loss))
        point, intensity = _on_lattice(book, lattice)
        bands = jnp.zeros((self.points + 1, len(book.variances))).at[point].add(intensity)
        above_point = lax.cumsum(bands[1:], reverse=True).T
        circle = _Circle.of(above_point, book.variances, tilt)

        tails = circle.tail_transform(circle.log)
        mean = (above_point.sum() * jnp.exp(-circle.scale)).astype(complex)
        excess = jnp.maximum(book.loss / lattice.step - lattice.period, 0) @ book.intensity.sum(1)
        stop_losses = ((1 + circle.gap) * tails - mean) / circle.gap
        first = _first_point(lattice, self.points)
        curve = _LatticeTail(
            circle.invert(tails, first), circle.invert(stop_losses, first) + excess
        )

        tail, stop_loss, _ = curve.at(lattice, lattice.edge)
        stop_loss = stop_loss * lattice.step - (lattice.x - lattice.edge * lattice.step) * tail
        rounding = TRANSFORM_ROUNDING * (10 + jnp.abs(circle.log[0])) * circle.untilt(lattice.edge)
        errors = rounding * jnp.abs(tails).mean(), rounding * jnp.abs(stop_losses).mean()
        density = curve.at(lattice, lattice.at).mass / lattice.step
        rest = lax.stop_gradient((density, tail, errors[0], errors[1] * lattice.step))
        if pooled is DIFFERENTIATE:
            at_edge, in_tail = _joint(*lax.stop_gradient((book, circle)), lattice)
            move = loss - lax.stop_gradient(loss)
            tail, stop_loss = tail + at_edge @ move, stop_loss + in_tail @ move
        values = TailValues(tail, stop_loss, *rest).times(nodes.weights())
        return values, pooled if pooled is DIFFERENTIATE else curve, True


def _windows(book: MixedPoisson, x: Array, points: int) -> Array:
    """How many times as fine a lattice can be, if only a window round x has to hold the law."""
    means = book.loss @ book.intensity
    largest = jnp.max(jnp.where(book.intensity.sum(axis=1) > 0, book.loss, 0.0))
    # A gamma factor's tail falls exponentially, on the scale of its variance times its mean loss.
    length = jnp.max(book.variances * means) + largest
    reach = jnp.abs(x - means.sum()) + _DEVIATIONS * jnp.sqrt(book.variance)
    reach += _TAIL_LENGTHS * length + _ROUNDING_REACH * means.sum() / points
    return jnp.maximum(ratio(x, reach), 1.0).astype(int)


def _first_point(lattice: Lattice, points: int) -> Array:
    """That of the window, which has the threshold in its lower half or its middle."""
    return jnp.maximum(lattice.edge - points // 2, 0)


def _on_lattice(book: MixedPoisson, lattice: Lattice) -> tuple[Array, Array]:
    """Two capped points for each row, and the intensities there."""
    point, up = lattice.place(book.loss)
    intensity = jnp.concatenate([book.intensity * (1 - up)[:, None], book.intensity * up[:, None]])
    return jnp.minimum(jnp.concatenate([point, point + 1]), lattice.period), intensity


def _tilt(book: MixedPoisson, lattice: Lattice, points: int) -> Array:
    """The saddlepoint, or as much of it as Chernoff's bound on the alias allows."""
    point, intensity = _on_lattice(book, lattice)
    # Splitting each jump between two sizes can only raise the bound.
    largest = jnp.minimum(lattice.period, points)
    size, sizes = jnp.minimum(point / largest, 1.0), jnp.asarray(_SIZES)
    below = jnp.minimum((jnp.sqrt(size) * (len(sizes) - 1)).astype(int), len(sizes) - 2)
    up = ((size - sizes[below]) / (sizes[below + 1] - sizes[below]))[:, None]
    coarse = jnp.zeros((len(sizes), intensity.shape[1])).at[below].add(intensity * (1 - up))
    coarse = coarse.at[below + 1].add(intensity * up)

    x = lattice.edge + 1.0
    tilts = _TILTS / x
    growth = jnp.expm1(jnp.minimum(tilts[:, None] * largest * sizes[None], 650.0)) @ coarse
    cgf = mixed_cgf(growth, book.variances[None]).sum(axis=1)
    near, far = tilts * x - cgf, tilts * (x + points) - cgf
    tilt = jnp.minimum(tilts[jnp.argmax(near)], (far.max() - near.max() - _ALIAS) / points)
    # The tail below a window wraps onto it too, and only the tilt damps that.
    tilt = jnp.where(_first_point(lattice, points) > 0, jnp.maximum(tilt, _ALIAS / points), tilt)
    # At z = 1 the transform is 0 / 0.
    return jnp.where(jnp.abs(tilt) * points < 1, -1 / points, tilt)


def _joint(book: MixedPoisson, circle: _Circle, lattice: Lattice) -> tuple[Array, Array]:
    """Each row's expected defaults jointly with L = x, over the step, and with L > x.

    Given one more default in a sector, its gamma factor has a shape that is greater by 1.
    """
    point, up = lattice.place(book.loss)
    upper = up * (point + 1) / jnp.maximum(point + up, 1e-300)
    first = _first_point(lattice, 2 * (len(circle.gap) - 1))

    def add(total: Array, sector: tuple[Array, Array, Array]) -> tuple[Array, None]:
        growth, variance, intensity = sector
        log = circle.log + variance.astype(complex) * mixed_cgf(growth, variance)
        curve = circle.invert(circle.tail_transform(log), first)

        def tail(at: Array) -> Array:
            place = at - point - first
            return (1 - upper) * _read(curve, place) + upper * _read(curve, place - 1)

        mass = (tail(lattice.at - 1) - tail(lattice.at)) / lattice.step
        return total + intensity[None] * jnp.stack([mass, tail(lattice.edge)]), None

    sectors = circle.growth, book.variances, book.intensity.T
    at_edge, in_tail = lax.scan(add, jnp.zeros((2, len(point))), sectors)[0]
    return at_edge, in_tail


def _read(tail: Array, point: Array) -> Array:
    return jnp.where(point < 0, 1.0, tail[jnp.maximum(point, 0)])
