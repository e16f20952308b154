"""One query on one book, and the rules by which `Auto` picks a filter for it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.queries import Kind, Query
from jaxcredit.methods.auto.budget import MOST_FREQUENCIES, Budget, spectrum_cost
from jaxcredit.methods.auto.inversion import Filter
from jaxcredit.methods.auto.reading import Reading
from jaxcredit.methods.auto.transform import BAND, Transform
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.numerics.blocks import ratio

_SHARP_FROM = 32 * BAND
# A loss this close to a lattice point or to the smallest loss is taken to be on it.
_SLACK = 1e-11


class Job(NamedTuple):
    """What stays fixed while a query is solved. Losses are in the units of the sorted book.

    Attributes:
        sample: A small weighted sample of the book.
        step: The step of the losses' lattice, or 0.
        smallest: The smallest loss above zero.
    """

    query: Query
    budget: Budget
    scrambles: Array
    sample: Problem
    step: Array
    smallest: Array

    @property
    def edge(self) -> Array:
        """A point with the tail of the given loss, halfway between two points of any lattice."""
        loss = self.query.argument
        steps = ratio(loss, self.step)
        on_or_below = jnp.floor(steps * (1 + _SLACK))
        below = jnp.where(self.query.inclusive, jnp.ceil(steps * (1 - _SLACK)) - 1, on_or_below)
        edge = jnp.where(self.step > 0, (below + 0.5) * self.step, loss)
        return jnp.where(edge < self.smallest * (1 - _SLACK), self.smallest / 2, edge)

    def filter_for(self, book: SortedBook, unit: Array, size: Array) -> Filter:
        """The filter with at least `size` frequencies that suits the atoms known to be near."""
        steps = ratio(unit, self.step)
        coarse = (self.step > 0) & (size > 1.5 * steps)
        sharp = coarse | (size >= _SHARP_FROM) | (unit <= 2 * self.smallest)
        # Telling lattice points apart takes a blur of a seventh of their step.
        needed = jnp.minimum(jnp.ceil(17 * steps / BAND) * BAND, MOST_FREQUENCIES)
        needed = jnp.where(coarse & self.budget.affords(1, cost(book, unit, needed)), needed, 0.0)
        size = jnp.where(sharp, jnp.maximum(jnp.maximum(size, needed), 2 * BAND), size)
        return Filter(size, sharp, self.step / unit)

    def off_centre(self, unit: Array, filter_: Filter, place: Array) -> Array:
        """Whether a quantile lies too far from the unit for the series to be trusted."""
        low = (place < jnp.where(filter_.sharp, 0.5, 0.8)) & (unit > self.smallest)
        return self.query.at_level & (low | (place > jnp.where(filter_.sharp, 1.5, 1.2)))

    def yardstick(self, reading: Reading) -> Array:
        """What `rtol` is a fraction of."""
        point = reading.point
        sideways = jnp.minimum(point.threshold * point.density, 10 * reading.value)
        return jnp.maximum(reading.value, jnp.where(self.query.asks(Kind.TAIL_CURVE), sideways, 0))

    def wants_finer(self, book: SortedBook, unit: Array, size: Array, reading: Reading) -> Array:
        """Whether bias is a real part of the error, and more frequencies are to be had."""
        rtol = self.budget.rtol
        tolerance = rtol * self.yardstick(reading)
        harmless = jnp.clip(0.7 * reading.noise, tolerance / 15, tolerance / 3)
        # A mean over the tail forgives doubt about where the tail begins. Its parts do not.
        biased = (reading.bias > harmless) | self.query.splits_mean & (reading.misplaced > 2 * rtol)
        affordable = self.budget.affords(1, cost(book, unit, finer(size)))
        return biased & (size < MOST_FREQUENCIES) & affordable


def finer(size: Array) -> Array:
    """A law that a few doublings do not resolve is rough, and needs far more frequencies."""
    return jnp.minimum(size * jnp.where(size < 8 * BAND, 2, 4), MOST_FREQUENCIES)


def cost(book: SortedBook, unit: Array, size: Array) -> Array:
    """The work to find `size` frequencies of the transform at one node."""
    loans = book.problem.loans
    exact = Transform.exact_rows(loans.loss / unit, book.rows, size)
    pools = jnp.sum((loans.number != 1) & (jnp.arange(len(loans.loss)) < exact))
    exact *= loans.marginal.transform_time(loans.counts is not None)
    return spectrum_cost(exact, pools, size)
