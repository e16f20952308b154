"""The tilted cumulants of defaults with random losses: Huang (2009), eq. 2.17 and section 4.5.2."""

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.losses.bernoulli import Cumulants
from jaxcredit.losses.random_lgd import Given, cumulants_of
from jaxcredit.losses.tilting import obligor_cgf
from jaxcredit.numerics.roots import increasing_root


def tilted(given: Given, exponent: Array, order: int) -> tuple[Array, Array, list[Array]]:
    """For one obligor of each row: its cumulant generating function, tilted PD and raw moments."""
    assert given.fraction is not None
    p, (log, *moments) = given.p, given.fraction.tilted(exponent, order)
    cgf = obligor_cgf(p, log)
    q = p * jnp.exp(jnp.minimum(log - cgf, 300.0))
    return cgf, q, [q * x for x in moments]


def at_saddlepoint(
    loss: Array, number: Array, given: Given, x: Array, order: int
) -> tuple[Cumulants, Array]:
    """The cumulants of the sum at each node's saddlepoint, and the tilted PDs."""
    fixed_loss, fixed, fixed_x = lax.stop_gradient((loss, given, x))
    count = lax.stop_gradient(number)
    most = count @ fixed_loss

    def residual(root: Array) -> tuple[Array, Array]:
        first, second = tilted(fixed, fixed_loss * root[None], 2)[2]
        mean, variance = (
            count @ (fixed_loss * first),
            count @ (fixed_loss**2 * (second - first**2)),
        )
        saved = jnp.maximum(most - mean, 1e-15 * most)
        odds = jnp.log(mean / saved) - jnp.log(fixed_x / (most - fixed_x))
        return odds, variance * (1 / mean + 1 / saved)

    reach = 1e4 / jnp.min(jnp.where(fixed_loss > 0, fixed_loss, 1.0))
    root = increasing_root(residual, jnp.zeros(given.p.shape[1]), (-reach, reach), 1e-7)
    return _moving(loss, number, given, x, root, order)


def _moving(
    loss: Array, number: Array, given: Given, x: Array, root: Array, order: int
) -> tuple[Cumulants, Array]:
    """At a known root, which moves with the other arguments as the implicit function theorem says.

    One sum of the series gives both: a cumulant moves with the root as the next one says.
    """
    log, q, moments = tilted(given, loss * root[None], order + 1)
    first, *higher = (number @ (loss ** (k + 1) * c) for k, c in enumerate(cumulants_of(moments)))
    fixed = lax.stop_gradient(higher)
    gap = x - first
    move = (gap - lax.stop_gradient(gap)) / (fixed[0] + 1e-100)
    reached = lax.stop_gradient(first) + (x - lax.stop_gradient(x))
    shift = reached - number @ (loss * given.cumulants(1)[0])
    moved = tuple(c + after * move for c, after in zip(higher, fixed[1:], strict=False))
    return Cumulants(root + move, root * reached - number @ log, shift, moved), q
