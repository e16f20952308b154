"""A sum of independent losses, tilted to a given mean: Huang (2009), eq. 2.17 and section 4.5.2."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.numerics.blocks import moved
from jaxcredit.numerics.roots import increasing_root
from jaxcredit.numerics.saddle import Tilt

# The saddlepoint formulas use the cumulants up to this order.
SADDLEPOINT_ORDER = 6
# The search goes no further than this over the smallest loss, where every event is certain.
_FURTHEST_TILT = 1e4
# Beyond this exponent an event is certain, and its exponential is still finite.
SATURATED = 300.0
# Below this T² · variance, the terms of the formulas are taken from their series in T.
_NEAR_THE_MEAN = 0.01


class TiltedSum(NamedTuple):
    """A sum L under the density exp(T L - K(T)), where K is its cumulant generating function.

    Attributes:
        root: The saddlepoint T.
        rate: T K'(T) - K(T).
        shift: K'(T) - E[L].
        higher: The tilted cumulants, from the second up.
    """

    root: Array
    rate: Array
    shift: Array
    higher: tuple[Array, ...]

    def tilt(self) -> Tilt:
        """For a sum whose largest loss is 1, which sets how fast the cumulants can change."""
        second, third, fourth, fifth, sixth = self.higher[:5]
        near = self.root**2 * jnp.maximum(second, 1.0) < _NEAR_THE_MEAN
        means = fifth - self.root * sixth / 6, fifth - self.root * sixth / 5
        return Tilt(self.root, self.rate, self.shift, second, third, fourth, means, near)

    def rate_of_change(self) -> "TiltedSum":
        """The derivatives in the threshold. That of the highest cumulant is taken as 0."""
        inverse = 1 / self.higher[0]
        higher = (*(x * inverse for x in self.higher[1:]), 0 * inverse)
        return TiltedSum(inverse, self.root, jnp.ones_like(inverse), higher)


def log_mixture(p: Array, u: Array) -> Array:
    """log(1 - p + p exp(u)), without overflow."""
    over = jnp.maximum(u - SATURATED, 0.0)
    p = p + jnp.where(over > 0, 1e-100, 0.0)
    growth = p * jnp.expm1(u - over) + (1 - p) * jnp.expm1(-over)
    return over + jnp.log1p(jnp.maximum(growth, -1 + 1e-16))


def cumulants_of(moments: list[Array]) -> list[Array]:
    """Cumulants from raw moments, both from the first up."""
    found: list[Array] = []
    for n, moment in enumerate(moments):
        earlier = (math.comb(n, k) * found[k] * moments[n - 1 - k] for k in range(n))
        found.append(moment - sum(earlier))
    if len(found) > 1:
        found[1] = jnp.maximum(found[1], 0.0)
    return found


def tilt_to_mean(given: Any, loss: Array, number: Array, x: Array) -> tuple[TiltedSum, Array]:
    """`ConditionalLoss.at_saddlepoint` for any kind.

    The root moves with the other arguments as the implicit function theorem says, and each
    cumulant moves with the root as the next cumulant says.
    """
    root = _search(*lax.stop_gradient((given, loss, number, x)))
    log, q, moments = _tilted(given, loss * root[None], SADDLEPOINT_ORDER + 1)
    first, *higher = (number @ (loss ** (k + 1) * c) for k, c in enumerate(cumulants_of(moments)))
    fixed, gap = lax.stop_gradient(higher), x - first
    move = (gap - lax.stop_gradient(gap)) / (fixed[0] + 1e-100)
    reached = moved(x, first)
    shift = reached - number @ (loss * given.cumulants(1)[0])
    higher = [c + after * move for c, after in zip(higher, fixed[1:], strict=False)]
    return TiltedSum(root + move, root * reached - number @ log, shift, tuple(higher)), q * (1 - q)


def _tilted(given: Any, t: Array, order: int) -> tuple[Array, Array, list[Array]]:
    """For one obligor of each row: log E[exp(tY)], the tilted p, and the tilted moments of Y."""
    log, *moments = given.tilted_severity(t, order)
    cgf = log_mixture(given.p, log)
    q = given.p * jnp.exp(jnp.minimum(log - cgf, SATURATED))
    return cgf, q, [q * x for x in moments]


def _search(given: Any, loss: Array, number: Array, x: Array) -> Array:
    """Newton's method on the log odds of the tilted mean within the sum's range."""
    least = number @ (loss * given.lowest) if given.signed else 0.0
    most, x = number @ (loss * given.highest) - least, x - least

    def residual(root: Array) -> tuple[Array, Array]:
        first, second = _tilted(given, loss * root[None], 2)[2]
        mean, variance = number @ (loss * first), number @ (loss**2 * (second - first**2))
        mean = jnp.maximum(mean - least, 1e-15 * most) if given.signed else mean
        saved = jnp.maximum(most - mean, 1e-15 * most)
        return jnp.log(mean / saved) - jnp.log(x / (most - x)), variance * (1 / mean + 1 / saved)

    reach = _FURTHEST_TILT / jnp.min(jnp.where(loss > 0, loss, 1.0))
    return increasing_root(residual, jnp.zeros(given.p.shape[1]), (-reach, reach), 1e-7)
