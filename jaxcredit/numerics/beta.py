"""The beta law's moment generating function, and its map from a normal."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.numerics.special import log_stirling_ratio, quick_log1p

_RESCALE = 1e100
# Terms for each turn of the loop, which spreads the cost of its test for convergence.
_TERMS_AT_ONCE = 4
# The series has about as many terms as its argument is large.
LARGEST_ARGUMENT = 4000.0


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def tilted_moments(a: Array, b: Array, t: Array, order: int) -> tuple[Array, ...]:
    """log M(t), and M⁽ᵏ⁾(t) / M(t) for k up to `order`, where M is ₁F₁(a, a + b; t).

    The arguments have one shape. JAX's `hyp1f1` sums an alternating series for negative t, and
    overflows for large t. Here Kummer's transformation keeps every term positive, and the sums
    are rescaled as they grow.
    """
    return _series(a, b, t, order)


@tilted_moments.defjvp
def _tilted_jvp(order: int, primals: Any, tangents: Any) -> Any:
    """The loop has no reverse derivative, so the slopes in the shapes are taken forward."""
    a, b, t = primals
    one = jnp.ones_like(t)
    log, *moments = _series(a, b, t, order + 1)
    by_t = [moments[0]] + [moments[k + 1] - moments[k] * moments[0] for k in range(order)]
    by_a = jax.jvp(lambda a: _series(a, b, t, order), (a,), (one,))[1]
    by_b = jax.jvp(lambda b: _series(a, b, t, order), (b,), (one,))[1]
    da, db, dt = tangents
    slopes = zip(by_a, by_b, by_t, strict=True)
    return (log, *moments[:order]), tuple(x * da + y * db + z * dt for x, y, z in slopes)


def _series(a: Array, b: Array, t: Array, order: int) -> tuple[Array, ...]:
    c, size, rising = a + b, jnp.abs(t), t >= 0
    top = jnp.where(rising, a, b)

    def extend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        n, term, rescaled, *sums = state
        for _ in range(_TERMS_AT_ONCE):
            part, first = term, a + jnp.where(rising, n, 0.0)
            sums[0] += part
            for k in range(order):
                part *= (first + k) / (c + (n + k))
                sums[k + 1] += part
            term *= (top + n) / (c + n) * (size / (n + 1))
            n += 1
        large = sums[0] > _RESCALE
        factor = jnp.where(large, 1 / _RESCALE, 1.0)
        return n, term * factor, rescaled + large, *(x * factor for x in sums)

    def unfinished(state: tuple[Array, ...]) -> Array:
        # With a small shape, the terms can fall at first and rise again.
        n, term, _, total = state[:4]
        may_rise = ((top + n) * size > (c + n) * (n + 1) / 2) & (n < size)
        return ((term * (1 + n) > 1e-17 * total) | may_rise).any() & (n < 2 * LARGEST_ARGUMENT)

    zero = jnp.zeros_like(t)
    start = jnp.zeros(()), zero + 1, zero, *[zero] * (order + 1)
    _, _, rescaled, total, *sums = lax.while_loop(unfinished, extend, start)
    log = jnp.log(total) + rescaled * jnp.log(_RESCALE) + jnp.where(rising, 0.0, t)
    return log, *(x / total for x in sums)


def beta_from_normal(z: Array, mean: Array, dispersion: Array) -> tuple[Array, Array]:
    """Map a standard normal to a number in [0, 1], and give the weight that makes it beta.

    As in `gamma_from_normal`, the log density of its logit falls from the mode by z² / 2.
    """
    mu = jnp.where(z > 0, mean, 1 - mean)
    nu, score = jnp.where(z > 0, 1 - mean, mean), jnp.maximum(jnp.abs(z), 1e-4)
    root = score / jnp.sqrt(dispersion)

    def newton(d: Array, mu: Array, nu: Array, root: Array, log1p: Any) -> Array:
        lost = jnp.expm1(-d)
        height = jnp.sqrt(2 * (nu * d + log1p(nu * lost)))
        return d + (height - root) * height * (1 + nu * lost) / (mu * nu * lost)

    fixed = m, n, r = lax.stop_gradient((mu, nu, root))
    guess = quick_log1p(r / jnp.sqrt(m * n) + r * r / (2 * m)) + r * r / (2 * n)
    d = lax.fori_loop(0, 3, lambda _, d: newton(d, *fixed, quick_log1p), guess)
    # The last step, from the converged root, carries the derivative.
    d = newton(d, mu, nu, root, jnp.log1p)
    kept = nu * jnp.exp(-d)
    shapes = mean * dispersion, (1 - mean) * dispersion
    constant = jnp.exp(log_stirling_ratio(dispersion) - sum(map(log_stirling_ratio, shapes)))
    weight = constant * root * (mu + kept) / (jnp.sqrt(mu * nu) * -jnp.expm1(-d))
    return jnp.where(z > 0, mu, kept) / (mu + kept), weight
