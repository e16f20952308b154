"""The pilot stage: where the threshold lies, and which factor draws matter for it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.auto.book import SortedBook
from jaxcredit.auto.inversion import Filter
from jaxcredit.auto.sweep import Order, Scenarios
from jaxcredit.integrators import mean_shift
from jaxcredit.integrators.mixture import Mixture
from jaxcredit.laws.transform import BAND
from jaxcredit.method import Query, ratio
from jaxcredit.models.base import Problem
from jaxcredit.numerics.special import normal_quantile

# How the proposal weighs the tail, the stop-loss and the density at the threshold. Sobol nodes are
# needed where the integrand changes, more than where it is large.
_FOR_MEANS, _FOR_PROBABILITIES = (1.0, 1.0, 1.0), (0.25, 0.0, 1.0)


def first_guess(
    book: SortedBook, sample: Problem, query: Query, loss: Array
) -> tuple[Mixture, Array]:
    """A broad proposal around the causes of loss, and `loss` or else a rough quantile."""
    starts = mean_shift.starting_directions(sample)
    radii, heights = mean_shift.best_radii(sample, starts, _poisson_tail(loss))
    level = jnp.where(query.at_level, query.argument, 0.5)
    radius = jnp.where(query.at_level, normal_quantile(level), radii[jnp.argmax(heights)])
    causes = mean_shift.find_causes(book.problem, sample, starts, jnp.maximum(radius, 1.0))
    stressed = mean_shift.stressed_loss(sample, radius * causes.direction).max()
    unit = jnp.where(query.at_level, jnp.maximum(stressed, book.smallest_loss), loss)
    return mean_shift.first_mixture(book.problem, sample, causes, _poisson_tail(unit)), unit


def refit(
    order: Order, batches: Scenarios, query: Query, edge: Array, smallest: Array
) -> tuple[Mixture, Array, Array]:
    """From a pilot sweep: a better proposal and threshold, and the effective number of nodes."""
    by_node = batches.spectra._replace(transform=batches.spectra.transform.swapaxes(1, 2))
    nodes, weights, spectra = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:]), batches._replace(spectra=by_node)
    )
    filter_ = Filter(jnp.array(float(BAND)), jnp.array(True), jnp.array(0.0))
    series = filter_.series(BAND)
    pooled = jax.tree.map(lambda x: (weights / len(weights)).astype(x.dtype) @ x, spectra)
    low, high = filter_.window(smallest / order.unit / 2)
    root = series.curve(pooled).roots(1 - query.argument[None], (low, high))[0][0]
    move = jnp.where(root <= low, 0.25, jnp.where(root >= high - 0.02, 3.0, root))
    unit = jnp.where(query.at_level, jnp.maximum(order.unit * move, smallest), order.unit)

    local = series.at(spectra, jnp.where(query.at_level, root, edge / order.unit))
    # What filtering leaves of the bulk of the law must not steer the proposal.
    parts = jnp.maximum(jnp.stack(local[:3]).real - 1e-10, 0.0) * weights[None]
    emphasis = jnp.where(query.splits_mean, jnp.array(_FOR_MEANS), jnp.array(_FOR_PROBABILITIES))
    mass = ratio(emphasis, parts.sum(axis=1)) @ parts
    return order.mixture.refit(nodes, mass), unit, ratio(mass.sum() ** 2, jnp.sum(mass**2))


def _poisson_tail(loss: Array) -> mean_shift.Score:
    """Chernoff's bound on log P(L > loss) for equal jumps with the given mean and variance."""

    def score(mean: Array, variance: Array) -> Array:
        jump = jnp.maximum(variance / mean, 1e-9 * loss)
        return jnp.where(mean < loss, (loss - mean - loss * jnp.log(loss / mean)) / jump, 0.0)

    return score
