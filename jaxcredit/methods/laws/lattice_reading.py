"""Reading a measure, and the bias from rounding losses, off the generating function E[φ]."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.measures.queries import ROUNDING, Kind, Point, Query
from jaxcredit.measures.status import Status, unless
from jaxcredit.methods.laws.amounts import Amounts
from jaxcredit.methods.laws.base import TRUSTED_BIAS, LawEstimate, TailValues
from jaxcredit.methods.laws.lattice import BAND, Kernels, Lattice, no_loss
from jaxcredit.methods.solve.quantile import QuantileStep
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import choose, ratio

# A probability counts as positive if it is this many times the transform's rounding error.
_ABOVE_ROUNDING = 30
# A quantile is accepted within this fraction of the threshold and this distance in the log tail.
# Further off, the nodes that were skipped at the threshold may matter.
_NEAR_THRESHOLD, _NEAR_LOG_TAIL = 0.08, 0.5
# If the quantile is past `Lattice.last_good`, the next threshold is this many times further out.
_LEAP = 2.5
# Newton's method ends in three or four steps on a smooth law. After these, bisection takes over.
_NEWTON_STEPS = 5
# Frequencies read at once. The spectrum is 0 past its last band.
_WIDE = 4 * BAND


class LatticeThreshold(NamedTuple):
    """The lattice for a threshold, and how far the rounding of losses smears the law there.

    Attributes:
        blur: Twice the standard deviation that rounding adds to a loss near x, in steps.
        smallest: The smallest loss, below which the tail is flat.
        offset: About one such standard deviation, toward the likelier side of x, in steps.
        largest: The largest loss.
    """

    lattice: Lattice
    blur: Array
    smallest: Array
    offset: Array
    largest: Array

    @classmethod
    def of(cls, book: SortedBook, lattice: Lattice) -> "LatticeThreshold":
        loans = book.problem.loans
        amounts = Amounts.on_average(loans)
        point, up = lattice.place(amounts.loss)
        events = jnp.where(point <= lattice.span + 1, loans.number[:, None] * amounts.chances, 0.0)
        variance = ratio(jnp.sum(events * up * (1 - up)), jnp.sum(events * jnp.abs(point + up)))
        blur = _blur(lattice, variance * jnp.abs(lattice.edge))
        return cls(lattice, blur, book.smallest_loss, blur // 2, loans.largest_loss)


def _blur(lattice: Lattice, variance: Array) -> Array:
    """`LatticeThreshold.blur`, if rounding adds this variance. Twice as far must stay readable."""
    most = lattice.span // (4 if lattice.signed else 2)
    blur = jnp.minimum(jnp.ceil(2 * jnp.sqrt(variance + 1)).astype(int), most)
    return jnp.where(lattice.rounded, blur, 0)


class GainsSums(NamedTuple):
    """Weighted sums over the evaluated nodes, which are kept only if the book has gains.

    Attributes:
        weight: That of the nodes.
        quiet: The probability of no credit event. It is an atom at 0, which rounding leaves alone.
        variance: What rounding adds to a loss near x, in steps², times the `density` there. It does
            not follow from x alone, since many gains and losses may have cancelled.
    """

    weight: Array
    quiet: Array
    variance: Array
    density: Array


class PooledTransform(NamedTuple):
    """Weighted sums over the nodes.

    Attributes:
        spectrum: The real and imaginary parts of φ - 1, or of φ at nodes of total weight `lifted`.
        above: The weight of the skipped nodes that lie above the threshold.
    """

    spectrum: Array
    lifted: Array
    mean: Array
    above: Array
    above_mean: Array
    gains: GainsSums

    def at(self, lattice: Lattice, point: Array) -> Kernels:
        """The tail, the stop-loss in steps, and the mass, at a vector of points."""
        if not lattice.signed:
            return self._inverted(lattice, point)
        inside = jnp.clip(point, lattice.lowest, lattice.lowest + lattice.period - 1)
        found, plain = self._inverted(lattice, inside), self.gains.weight - self.lifted
        both = zip(found, no_loss(inside, inside), strict=True)
        tail, excess, mass = (x + plain * of_one for x, of_one in both)
        return Kernels(tail, excess + (inside - point) * tail, mass)

    def _inverted(self, lattice: Lattice, point: Array) -> Kernels:
        def add(band: Array, sums: Array) -> Array:
            frequency = band * _WIDE + np.arange(_WIDE)[None]
            kernels = jnp.stack(lattice.kernels(frequency, point[:, None], point[:, None]))
            real, imag = lax.dynamic_slice_in_dim(self.spectrum, band * _WIDE, _WIDE, 1)
            return sums + kernels.real @ real - kernels.imag @ imag

        whole = lattice.kernel_sums(point, point)
        bands = -(-lattice.bands * BAND // _WIDE)
        tail, excess, mass = lax.fori_loop(0, bands, add, jnp.zeros((3, len(point))))
        excess += (self.above_mean - whole.tail * self.mean) / lattice.step - self.above * point
        sums = tail + self.above, excess, mass
        return Kernels(*(x - self.lifted * of_one for x, of_one in zip(sums, whole, strict=True)))

    def quantile(self, lattice: Lattice, wanted: Array) -> Array:
        """The first point whose tail is at most `wanted`, or else one past `lattice.last_good`."""

        def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
            low, high, point, tries = state
            tail, _, mass = (x[0] for x in self.at(lattice, point[None]))
            low, high = choose(tail > wanted, (point, high), (low, point))
            # Newton's step in the log tail.
            step = jnp.log(tail / wanted) * tail / mass
            near = (jnp.abs(step) < (high - low) / 2) & (tries < _NEWTON_STEPS)
            onward = jnp.where(near, point + jnp.ceil(step).astype(int), (low + high) // 2)
            return low, high, jnp.clip(onward, low + 1, high - 1), tries + 1

        end = jnp.where(wanted > 0, lattice.last_good + 1, lattice.first)
        guess = jnp.minimum(lattice.edge, lattice.last_good)
        start: Any = jnp.array(lattice.first - 1), end, guess, jnp.array(0)
        return lax.while_loop(lambda state: state[1] - state[0] > 1, narrow, start)[1]


def read_lattice(
    threshold: LatticeThreshold,
    query: Query,
    total: TailValues,
    pooled: PooledTransform,
    doubt: Array,
) -> LawEstimate:
    """The query's answer. A quantile is found only if it is near x, where nodes were skipped."""
    if signed := threshold.lattice.signed:
        seen = _blur(threshold.lattice, ratio(pooled.gains.variance, pooled.gains.density))
        threshold = threshold._replace(blur=jnp.maximum(threshold.blur, seen))
    lattice, blur, wanted = threshold.lattice, threshold.blur, 1 - query.argument
    step, rounded = lattice.step, lattice.rounded
    # A level that equals a probability of the law is not to fall on the wrong side by rounding.
    lenient = wanted * (1 + ROUNDING) + 3 * total.tail_error
    # Between two atoms the tail is flat, so a small error in it can move the quantile far.
    doubtful = query.asks(Kind.VALUE_AT_RISK) & (doubt > 0)
    targets = lenient + jnp.minimum(doubt, wanted / 2) * np.array([0, 1, -1])
    targets = jnp.where(jnp.stack([query.at_level, doubtful, doubtful]), targets, 0.0)
    roots = lax.map(lambda target: pooled.quantile(lattice, target), targets)
    root = roots[0]
    edge = jnp.where(query.at_level, root, lattice.edge)
    offsets = jnp.append(blur * np.arange(-2, 3), blur // 2 * np.array([-1, 1]))
    around = pooled.at(lattice, edge + offsets if signed else jnp.maximum(edge + offsets, 0))
    tail, excess, mass = (x[2] for x in around)

    is_flat = lattice.x < threshold.smallest * (1 - 1e-11)
    is_zero = query.at_level & is_flat & (total.tail <= lenient) & (not signed)
    inside, tail_at_x = 0.5 - jnp.clip(ratio(wanted - tail, mass), 0.0, 1.0), total.tail
    if signed:
        # A rounded point's mass is spread over its step, but for the atom of no credit event.
        quiet = pooled.gains.quiet
        spread = jnp.maximum(pooled.at(lattice, jnp.zeros(1, int)).mass[0] - quiet, 0.0)
        parts = jnp.clip(
            ratio(wanted - tail - quiet * np.arange(2), spread) - np.arange(2) / 2, 0, 0.5
        )
        inside = jnp.where(root == 0, jnp.where(spread > 0, 0.5 - parts.sum(), 0.0), inside)
        tail_at_x += jnp.where(rounded, spread * (lattice.edge + 0.5 - lattice.x / step), 0.0)
        atom = no_loss(edge + offsets, edge + offsets)
        around = Kernels(*(x - quiet * of_one for x, of_one in zip(around, atom, strict=True)))
    inside = jnp.where(rounded, inside, 0.0)
    at_root = Point((root + inside) * step, wanted, (excess - inside * wanted) * step, mass / step)
    on_point = rounded | ~query.allocate | (jnp.abs(lattice.x / step - lattice.at) < 1e-6)
    at_loss = Point(lattice.x, tail_at_x, total.stop_loss, jnp.where(on_point, total.density, 0.0))
    at_zero = Point(0.0, total.tail, total.stop_loss + lattice.x * total.tail, 0.0)  # type: ignore[arg-type]
    point = choose(is_zero, at_zero, choose(query.at_level, at_root, at_loss))
    noise = _ABOVE_ROUNDING * total.tail_error
    tail_at, excess_at = jnp.clip(point.tail, 0.0, 1.0), jnp.maximum(point.stop_loss, 0.0)
    density = jnp.where(point.density * step > noise, point.density, 0.0)
    point = Point(point.threshold, tail_at, excess_at, density)

    distance, miss = jnp.abs(root - lattice.edge), jnp.abs(jnp.log(total.tail / wanted))
    size = query.size(lattice.x) / step if signed else lattice.edge
    near = (distance < _NEAR_THRESHOLD * size) & (miss < _NEAR_LOG_TAIL)
    near |= distance <= 2 * blur
    found = ~query.at_level | is_zero | near & (root <= lattice.last_good)
    leap = lattice.first + _LEAP * (root - lattice.first)
    onward = step * jnp.where(root > lattice.last_good, leap, root + jnp.where(rounded, 1.0, 0.5))
    if signed:
        onward = jnp.minimum(onward, threshold.largest)
    bias = _bias(threshold, query, point, total, around, is_zero)
    moved = lattice._replace(x=point.threshold, edge=root, at=root)
    moved = choose(query.at_level & ~is_zero, moved, lattice)
    likelier = offsets[5 + jnp.argmax(around.mass[5:])]
    trusted = TRUSTED_BIAS * query.size_of_value(query.value(point))
    return LawEstimate(
        threshold=threshold._replace(lattice=moved, offset=likelier),
        point=point,
        quantile=QuantileStep(found, onward - lattice.x, total.tail > wanted),
        bias=bias,
        status=unless(Status.LATTICE_TOO_COARSE, ~(bias > trusted)),
        margin=jnp.where(rounded, 0.0, jnp.minimum(lenient - tail, tail + mass - lenient)),
        step=jnp.where(rounded, -step, step),
        seen=(point.density > 0, point.tail > noise),
        reach=jnp.where(doubtful, jnp.abs(roots - root).max() * step, 0.0),
        implied_tail=jnp.where(query.at_level & ~is_zero, tail, total.tail),
    )


def _bias(
    threshold: LatticeThreshold,
    query: Query,
    point: Point,
    total: TailValues,
    around: Kernels,
    is_zero: Array,
) -> Array:
    """The error in the measure from rounding the losses, from the transform and from aliasing.

    Rounding smooths the law, so it errs by about what a second smoothing would change: the second
    difference over `around`, the law at -2 to 2 times `blur` from the threshold. An atom right at
    the threshold is cut in half, and shows in the third difference.
    """
    lattice, tails, excess = threshold.lattice, around.tail, around.stop_loss
    second = (tails[1] - 2 * tails[2] + tails[3]) / 4
    third = (tails[4] - tails[0]) / 2 - tails[3] + tails[1]
    in_tail = jnp.hypot(second, third)
    in_stop_loss = lattice.step * jnp.abs(excess[1] - 2 * excess[2] + excess[3]) / 4
    by_tail, by_stop_loss = query.weights(point)
    tail_bias = in_tail + total.tail_error + lattice.alias * point.tail
    stop_loss_bias = in_stop_loss + total.stop_loss_error + lattice.alias * point.stop_loss
    bias = jnp.hypot(by_tail * tail_bias, by_stop_loss * stop_loss_bias)
    moved = jnp.minimum(ratio(in_tail, point.density), threshold.blur * lattice.step)
    in_quantile = jnp.where(lattice.rounded & ~is_zero, jnp.hypot(moved, lattice.step / 4), 0.0)
    return jnp.where(query.asks(Kind.VALUE_AT_RISK), in_quantile, bias)
