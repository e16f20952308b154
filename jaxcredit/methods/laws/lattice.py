"""A loss lattice, and the inversion of a generating function on it.

With φ(z) = E[z^L], the tail P(L > j) has the generating function (1 - φ) / (1 - z). Its values at
`period` equal steps around a circle of radius r give every tail, with an alias of r^period times
the tail one period on (Abate and Whitt, 1992). So the period need only be somewhat longer than the
threshold, however large the book is.

With gains, φ has negative powers too. At a point j < 0 the same inversion then gives P(L > j) - 1,
and the period must also reach down to the lowest loss.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.measures.queries import ON_LATTICE, Query, last_point_outside_tail
from jaxcredit.methods.laws.base import Resolution
from jaxcredit.models.loans import Loans
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.special import unit_circle

# Frequencies that are computed, or dropped as negligible, together.
BAND = 128
# -log r^period: the alias is 1e-7, and rounding errors grow by at most 22,000 at the threshold.
_DAMPING = 16.0
# The period over the threshold. Rounding errors grow by exp(_DAMPING / this) up to the threshold,
# so the second is used where they proved too large.
_PERIOD, _PRECISE_PERIOD = 1.6, 8
# Rounding adds a variance of at most s to a total gain of s steps. By Bernstein's inequality it
# adds more than this many times (√s + 4) steps with a probability below 1e-21.
_ROUNDING_REACH = 10
# A loss this close to a point of the book's own lattice, in steps, lies on it.
_ON_POINT = 1e-4
_UNSET: Any = None


class Kernels(NamedTuple):
    """The weights of φ - 1 at some frequencies, or the sums of those weights over all of them."""

    tail: Array
    stop_loss: Array
    mass: Array


class Lattice(NamedTuple):
    """The lattice for one threshold `x`.

    Attributes:
        step: The loss between two lattice points.
        rounded: Whether losses lie off the lattice, and are split between its points.
        period: Odd, so that no obligor's generating function is ever zero.
        whole: Whether the period is longer than any loss, so that there is no alias.
        edge: The point whose tail is that of `x`.
        at: The point nearest to `x`.
        lowest: With gains, a point below which no loss lies; otherwise None. Point 0 is no loss.
    """

    x: Array
    step: Array
    rounded: Array
    period: Array
    whole: Array
    edge: Array
    at: Array
    lowest: Any = None

    @classmethod
    def around(
        cls, book: SortedBook, query: Query, x: Array, points: int | Array, resolution: Resolution
    ) -> "Lattice":
        """The book's own lattice if `points` reach x on it; else one with x between two points."""
        loans, own, smallest = book.problem.loans, book.lattice_step, book.smallest_loss
        largest = loans.largest_loss
        if not loans.marginal.all_or_nothing:
            # The gradient also asks what an outcome of probability 0 would add.
            largest += loans.loss.max()
        # If losses are rounded, there are so many steps up to x, which leaves room for the
        # longer period.
        below = points // _PRECISE_PERIOD // resolution.coarsening
        if loans.signed:
            least = jnp.minimum(loans.lowest_loss, x)
            span = jnp.maximum(jnp.maximum(x, 0.0) - least, smallest)
            rounded = jnp.minimum(2 * span, largest - least) + 8 * own >= own * points
            step = jnp.where(rounded, _step_with_gains(x, span / below), own)
            lattice = cls._with_gains(loans, query, x, step, rounded)
            return lattice._with_period(loans, largest, points, resolution)
        rounded = jnp.minimum(2 * x + 2 * own, largest + 2 * own) >= own * points
        # Below the smallest loss the tail is flat, and any x there will do.
        flat = x < smallest * jnp.where(query.inclusive, 1 + ON_LATTICE, 1 - ON_LATTICE)
        step = jnp.where(rounded, jnp.where(flat, smallest / 2, x) / (below + 0.5), own)
        steps = x / step
        edge = last_point_outside_tail(steps, query.inclusive)
        edge = jnp.where(rounded, below, edge).astype(int)
        at = jnp.where(rounded | query.at_level, edge, jnp.round(steps).astype(int))
        lattice = cls(x, step, rounded, _UNSET, _UNSET, edge, at)
        return lattice._with_period(loans, largest, points, resolution)

    @classmethod
    def _with_gains(
        cls, loans: Loans, query: Query, x: Array, step: Array, rounded: Array
    ) -> "Lattice":
        """The points of x and of the lowest loss."""
        steps, gains = x / step, -loans.lowest_loss / step
        gainers = loans.number @ (loans.loss * loans.severity_range[0] < 0)
        margin = jnp.minimum(gainers, _ROUNDING_REACH * (jnp.sqrt(gains) + 4))
        lowest = jnp.floor(jnp.minimum(-gains - rounded * margin, steps)).astype(int) - 1
        edge = lowest + last_point_outside_tail(steps - lowest, query.inclusive).astype(int)
        at = jnp.where(rounded & (x != 0) | query.at_level, edge, jnp.round(steps).astype(int))
        return cls(x, step, rounded, _UNSET, _UNSET, edge, at, lowest)

    def _with_period(
        self, loans: Loans, largest: Array, points: int | Array, resolution: Resolution
    ) -> "Lattice":
        top = largest / self.step + jnp.where(self.rounded, loans.number @ loans.at_risk, 0) + 1
        top -= self.first
        stretch = jnp.where(resolution.precise, _PRECISE_PERIOD, _PERIOD)
        wanted = jnp.minimum(stretch * (self.span + 1), top)
        period = jnp.ceil(jnp.minimum(wanted + 1, points) / (2 * BAND)).astype(int) * 2 * BAND - 1
        return self._replace(period=period, whole=period >= top)

    @property
    def signed(self) -> bool:
        """Whether it has points below 0."""
        return self.lowest is not None

    @property
    def first(self) -> Any:
        """The lowest point."""
        return self.lowest if self.signed else 0

    @property
    def span(self) -> Array:
        """The steps from the lowest point to `edge`, or to 0 if that is higher."""
        return jnp.maximum(self.edge, 0) - self.lowest if self.signed else self.edge

    @property
    def bands(self) -> Array:
        """The number of bands of frequencies from 0 to half the period."""
        return (self.period + 1) // (2 * BAND)

    @property
    def decay(self) -> Array:
        """-log r."""
        return jnp.where(self.whole, 1.0, _DAMPING) / self.period

    @property
    def alias(self) -> Array:
        """A bound on the relative error from aliasing."""
        return jnp.where(self.whole, 0.0, np.exp(-_DAMPING))

    @property
    def last_good(self) -> Array:
        """The last point at which rounding errors are still small: 0.7 of a damped period."""
        return self.first + jnp.where(self.whole, self.period - 1, 7 * self.period // 10)

    def place(self, loss: Array) -> tuple[Array, Array]:
        """Each loss's lattice point, and the probability of the next one up that keeps its mean."""
        steps = jnp.minimum(loss / self.step, 4.0 * self.period)
        split = self.rounded
        if loss.ndim > 1 and loss.shape[1] > 1:
            # An outcome of probability 0 need not lie on the book's lattice.
            split |= jnp.abs(steps - jnp.round(steps)) > _ON_POINT
        below = jnp.where(split, jnp.floor(steps), jnp.round(steps))
        return below.astype(int), jnp.where(split, steps - below, 0.0)

    def turn(self, product: Array) -> Array:
        """exp(2πi · product / period), for an integer product."""
        return unit_circle(2 * np.pi * (product % self.period) / self.period)

    def circle(self, frequency: Array) -> tuple[Array, Array]:
        """z, and 1 - z to full precision."""
        half, radius = unit_circle(np.pi * frequency / self.period), jnp.exp(-self.decay)
        twice = 2 * radius * half.imag
        gap = lax.complex(twice * half.imag - jnp.expm1(-self.decay), -twice * half.real)
        return 1 - gap, gap

    def kernels(self, frequency: Array, edge: Array, at: Array) -> Kernels:
        """The k of Σ Re k (φ - 1), for the tail and stop-loss at `edge` and the mass at `at`."""
        z, gap = self.circle(frequency)
        share = jnp.where(frequency == 0, 1.0, 2.0) / self.period

        def inverse(point: Array) -> Array:
            return share * jnp.exp(self.decay * point) * self.turn(-frequency * point)

        over_gap = 1 / gap
        tail = -inverse(edge) * over_gap
        return Kernels(tail, -tail * z * over_gap, inverse(at))

    def kernel_sums(self, edge: Array, at: Array) -> Kernels:
        """In closed form. The stop-loss also gains the mean times minus the first of these."""
        gain = -1 / jnp.expm1(-self.decay * self.period)
        return Kernels(-gain, gain * (edge + self.period * (gain - 1)), 1.0 * (at == 0))


def no_loss(edge: Array, at: Array) -> Kernels:
    """The tail, stop-loss and mass of a loss of 0, which inverting φ - 1 leaves out."""
    return Kernels(1.0 * (edge < 0), 1.0 * jnp.maximum(-edge, 0), 1.0 * (at == 0))


def _step_with_gains(x: Array, about: Array) -> Array:
    """A step of `about` this size that puts x half-way between two points, unless x is near 0."""
    steps = jnp.abs(x) / about
    return jnp.where(steps < 0.5, about, jnp.abs(x) / (jnp.floor(steps) + 0.5))
