"""The pilot stage: where the threshold lies, and which factor draws matter for it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.auto.book import SortedBook
from jaxcredit.auto.budget import BATCH
from jaxcredit.auto.inversion import Filter, Spectrum
from jaxcredit.integrators import mean_shift
from jaxcredit.integrators.mixture import Mixture, Nodes
from jaxcredit.laws.transform import BAND, Transform, frequencies
from jaxcredit.method import Query, ratio
from jaxcredit.models.base import Problem
from jaxcredit.numerics.special import normal_quantile

PILOT_NODES = 1024
_MOST_ROUNDS = 24


class Pilot(NamedTuple):
    """The proposal, and a threshold that is within about a tenth of the true one."""

    mixture: Mixture
    unit: Array


def run_pilot(
    book: SortedBook, sample: Problem, query: Query, edge: Array, scramble: Array
) -> Pilot:
    """Search for the causes of loss, then fit the proposal to a small sample of the tail."""
    smallest = book.smallest_loss
    first = _search(book, sample, query, jnp.maximum(edge, smallest))
    filter_ = Filter(jnp.array(float(BAND)), jnp.array(True), jnp.array(0.0))
    series = filter_.series(BAND)

    def improve(state: tuple[Array, Pilot, Array]) -> tuple[Array, Pilot, Array]:
        rounds, (mixture, unit), _ = state
        nodes, weights, spectra = _sample(book, mixture, unit, scramble)
        pooled = jax.tree.map(lambda x: weights.astype(x.dtype) @ x / PILOT_NODES, spectra)
        low, high = filter_.window(smallest / unit / 2)
        root = series.curve(pooled).roots(1 - query.argument[None], (low, high))[0][0]
        place = jnp.where(query.at_level, root, edge / unit)

        local = series.at(spectra, place)
        # What is left of the bulk of the law after filtering must not steer the proposal.
        tail, stop_loss = (weights * jnp.maximum(x.real - 1e-11, 0.0) for x in local[:2])
        mass = ratio(tail, tail.sum()) + query.splits_mean * ratio(stop_loss, stop_loss.sum())
        effective = ratio(mass.sum() ** 2, jnp.sum(mass**2))

        move = jnp.where(root <= low, 0.25, jnp.where(root >= high - 0.02, 3.0, root))
        moved = jnp.where(query.at_level, jnp.maximum(unit * move, smallest), unit)
        settled = (moved > 0.6 * unit) & (moved < 1.5 * unit) & ((effective > 200) | (rounds >= 2))
        return rounds + 1, Pilot(mixture.refit(nodes, mass), moved), settled

    start = jnp.array(0), first, ~query.active
    return lax.while_loop(lambda s: ~s[2] & (s[0] < _MOST_ROUNDS), improve, start)[1]


def _search(book: SortedBook, sample: Problem, query: Query, loss: Array) -> Pilot:
    starts = mean_shift.starting_directions(sample)
    radii, heights = mean_shift.best_radii(sample, starts, _poisson_tail(loss))
    level = jnp.where(query.at_level, query.argument, 0.5)
    radius = jnp.where(query.at_level, normal_quantile(level), radii[jnp.argmax(heights)])
    causes = mean_shift.find_causes(book.problem, sample, starts, jnp.maximum(radius, 1.0))
    stressed = mean_shift.stressed_loss(sample, radius * causes.direction).max()
    unit = jnp.where(query.at_level, jnp.maximum(stressed, book.smallest_loss), loss)
    return Pilot(mean_shift.first_mixture(book.problem, sample, causes, _poisson_tail(unit)), unit)


def _poisson_tail(loss: Array) -> mean_shift.Score:
    """Chernoff's bound on log P(L > loss) for equal jumps with the given mean and variance."""

    def score(mean: Array, variance: Array) -> Array:
        jump = jnp.maximum(variance / mean, 1e-9 * loss)
        return jnp.where(mean < loss, (loss - mean - loss * jnp.log(loss / mean)) / jump, 0.0)

    return score


def _sample(
    book: SortedBook, mixture: Mixture, unit: Array, scramble: Array
) -> tuple[Nodes, Array, Spectrum]:
    """The pilot nodes, their weights, and the conditional spectrum at each."""
    problem = book.in_units(unit)
    transform = Transform.of(problem, book.rows, jnp.array(BAND))

    def batch(index: Array) -> tuple[Nodes, Array, Spectrum]:
        nodes = mixture.nodes(problem.factors, scramble, index)
        economy, weights = nodes.states(problem.factors)
        cumulants = transform.rest.at(problem, economy, BATCH)
        values, mean = transform.band(economy, cumulants, frequencies(np.arange(BAND)))
        return nodes, weights, Spectrum(1 - values.T, mean)

    batches = lax.map(batch, jnp.arange(PILOT_NODES).reshape(-1, BATCH))
    return jax.tree.map(lambda x: x.reshape(PILOT_NODES, *x.shape[2:]), batches)
