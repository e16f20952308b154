"""The pilot stage: where the threshold lies, and which factor draws matter for it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.queries import Kind, Query
from jaxcredit.methods.auto.inversion import Filter
from jaxcredit.methods.auto.sweep import Order, Scenarios
from jaxcredit.methods.auto.transform import BAND
from jaxcredit.numerics.blocks import ratio
from jaxcredit.proposals.mixture import Mixture

# How the proposal weighs the tail, the stop-loss and the density at the threshold. Sobol nodes are
# needed where the integrand changes, more than where it is large.
_FOR_MEANS, _FOR_PROBABILITIES = (1.0, 1.0, 1.0), (0.25, 0.0, 1.0)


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
    is_mean = query.splits_mean | query.asks(Kind.STOP_LOSS)
    emphasis = jnp.where(is_mean, jnp.array(_FOR_MEANS), jnp.array(_FOR_PROBABILITIES))
    mass = ratio(emphasis, parts.sum(axis=1)) @ parts
    return order.mixture.refit(nodes, mass), unit, ratio(mass.sum() ** 2, jnp.sum(mass**2))
