"""Which queries share a plan: one series holds for all thresholds within a fifth of its unit."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.measures.queries import Kind, Query
from jaxcredit.runtime.stage import stage

# The greatest ratio of two losses that share a plan, and of two levels' tail probabilities. The
# second keeps the quantiles of most books within the first.
_LOSS_RATIO, _TAIL_RATIO = 1.4, 3.0


@stage
def shared_aims(queries: Query) -> Query:
    """For each query, the one in the middle of its group. All are at levels, or all at losses."""
    size = jnp.where(queries.at_level, 1 - queries.argument, queries.argument)
    size = jnp.where(queries.active, size, -1.0)
    ratio = jnp.where(queries.at_level[0], _TAIL_RATIO, _LOSS_RATIO)

    def group(top: Array, x: Array) -> tuple[Array, Array]:
        top = jnp.where(x * ratio >= top, top, x)
        return top, top

    order = jnp.argsort(-size)
    tops = lax.scan(group, jnp.inf, size[order])[1]
    last = jnp.searchsorted(-tops, -tops, side="right") - 1
    top, bottom = (size.at[order].set(x) for x in (tops, size[order][last]))
    middle = jnp.sqrt(top) * jnp.sqrt(bottom)
    middle = jnp.where(queries.at_level, 1 - middle, middle)
    # A plan for a level serves the VaR and the ES alike.
    return queries._replace(
        kind=jnp.where(queries.at_level, int(Kind.VALUE_AT_RISK), queries.kind),
        argument=jnp.where(queries.active & (top > bottom), middle, queries.argument),
    )
