"""Which queries share a plan: one series holds for all thresholds within a fifth of its unit."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.measures.queries import Kind, Query
from jaxcredit.methods.auto.gains import least_unit

# The greatest ratio of two losses that share a plan, with room for the rounding of an even grid.
_LOSS_RATIO = 1.5 + 1e-9
# With gains, their greatest distance in units.
_SIGNED_RANGE = 0.34
# Plans are made for these tail probabilities, which hold the usual levels. On most books, a
# quantile lies within a fifth of the one at the nearest of them.
_TAILS = np.outer(10.0 ** -np.arange(1, 10), [1.0, 0.5, 0.2]).ravel()


def shared_aims(queries: Query) -> Query:
    """The query that each one's plan is made for. A plan for a level serves the VaR and the ES."""
    x, at_level = queries.argument, queries.at_level
    aim = jnp.where(at_level, jnp.vectorize(_usual_level)(x), _middle_loss(queries))
    kind = jnp.where(at_level, int(Kind.VALUE_AT_RISK), queries.kind)
    return queries._replace(kind=kind, argument=jnp.where(queries.active, aim, x))


def _usual_level(level: Array) -> Array:
    """It does not depend on the other levels of a call, and so neither do the figures."""
    distance = jnp.abs(jnp.log(jnp.divide(1 - level, _TAILS)))
    is_covered = (1 - level <= _TAILS[0]) & (1 - level >= _TAILS[-1])
    return jnp.where(is_covered, jnp.asarray(1 - _TAILS)[jnp.argmin(distance)], level)


def _middle_loss(queries: Query) -> Array:
    """The middle of each one's group. Groups are formed from the largest loss down."""
    if (loss := queries.argument).size == 1:
        return loss
    extent = jax.tree.map(lambda x: x[0], queries.extent)

    def group(top: Array, x: Array) -> tuple[Array, Array]:
        reach = x * _LOSS_RATIO if extent is None else x + _SIGNED_RANGE * least_unit(extent, x)
        top = jnp.where(reach >= top, top, x)
        return top, top

    loss = jnp.where(queries.active, loss, -1.0 if extent is None else extent.lowest - extent.std)
    order = jnp.argsort(-loss)
    tops = lax.scan(group, jnp.array(jnp.inf), loss[order])[1]
    bottoms = loss[order][jnp.searchsorted(-tops, -tops, side="right") - 1]
    return loss.at[order].set(tops / 2 + bottoms / 2)
