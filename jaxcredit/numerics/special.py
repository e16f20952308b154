"""Distribution functions that JAX lacks, or has in a slow or undifferentiable form."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import ndtri
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
# Above this, Fisher's expansion of the t quantile is more accurate than a root of the tail.
_LARGE_DF = 2e4
# The relative step of a central difference in the degrees of freedom. Its error is about 1e-8.
_DF_STEP = 1e-4


def _mills_coefficients() -> list[float]:
    """Φ(-a) exp(a² / 2) (4 + a) on 0 ≤ a ≤ 12, as a polynomial in (12 - 5a) / (12 + 3a)."""

    def scaled(t: float) -> float:
        a = 12 * (1 - t) / (5 + 3 * t)
        return math.erfc(a * math.sqrt(0.5)) / 2 * math.exp(a * a / 2) * (4 + a)

    return list(chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(scaled), 15)))


_MILLS = _mills_coefficients()
# 2^t for |t| ≤ 1/2.
_EXP2 = list(Chebyshev.interpolate(np.exp2, 9, [-0.5, 0.5]).convert(kind=Polynomial).coef)
# Taylor's series of sin(x) / x and of (1 - cos x) / x² in x², to rounding for |x| ≤ π / 4.
_SINE, _VERSINE = ([(-1) ** k / math.factorial(2 * k + j) for k in range(8)] for j in (1, 2))


def _polynomial(coefficients: list[Any], x: Array) -> Array:
    """Estrin's scheme, whose products do not wait for each other as Horner's do."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd = coefficients[-1:] * (len(coefficients) % 2)
        # `lax` traces several times as fast as the operators do.
        coefficients, x = [lax.add(a, lax.mul(b, x)) for a, b in pairs] + odd, x * x
    return coefficients[0]


@jax.custom_jvp
@jax.jit
def normal_cdf(x: Array) -> Array:
    """Φ(x) to 12 digits above -12, and 0 below, where it is under 2e-33.

    Most of the library's time goes here. With no branch and no call to `exp`, this takes about
    half as long as `lax.erfc`. In float32 that is quick itself.
    """
    if x.dtype == jnp.float32:
        return lax.erfc(x * -math.sqrt(0.5)) / 2
    a = jnp.minimum(jnp.abs(x), 12.0)
    power = a * a * (-0.5 / math.log(2))
    whole = jnp.floor(power + 0.5)
    # The sum has the biased exponent of 2^whole in its lowest bits.
    bits = lax.bitcast_convert_type(whole + (2.0**52 + 1023), jnp.int64) << 52
    gaussian = _polynomial(_EXP2, power - whole) * lax.bitcast_convert_type(bits, jnp.float64)
    inverse = 1 / (4 + a)
    tail = gaussian * inverse * _polynomial(_MILLS, inverse * (32 / 3) - 5 / 3)
    tail = jnp.where(a == 12, 0.0, tail)
    return jnp.where(x < 0, tail, 1 - tail)


normal_cdf.defjvps(lambda dx, _, x: dx * jnp.exp(-0.5 * x * x - _LOG_SQRT_2PI))


def unit_circle(angle: Array) -> Array:
    """exp(i angle). XLA would repeat a `sin` or `cos` in every element of a broadcast."""
    t = jnp.tan(angle / 2)
    return lax.complex((1 - t * t) / (1 + t * t), 2 * t / (1 + t * t))


def quick_exp(real: Array, imag: Array) -> Array:
    """exp(real + i imag) to 15 digits. XLA's own sine and cosine are not vectorised."""
    turns = imag / (2 * math.pi)
    quarter = (turns - jnp.floor(turns + 0.5)) * (math.pi / 2)
    sine = quarter * _polynomial(_SINE, quarter * quarter)
    # 1 - cos keeps its digits as the angle is doubled twice.
    versine = quarter * quarter * _polynomial(_VERSINE, quarter * quarter)
    for _ in range(2):
        sine, versine = 2 * sine * (1 - versine), 2 * sine * sine
    size = jnp.exp(real)
    return lax.complex(size * (1 - versine), size * sine)


def times_power(product: Array, base: Array, exponent: Array) -> Array:
    """product · base^exponent by squaring, which is several times as fast as a complex log."""

    def halve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        product, base, exponent = state
        return jnp.where(exponent & 1 == 1, product * base, product), base * base, exponent >> 1

    return lax.while_loop(lambda state: state[2] > 0, halve, (product, base, exponent))[0]


def quick_log(x: Array) -> Array:
    """log x to 15 digits for x > 0, and about -709 at 0. It has no derivative.

    XLA's own is not vectorised in float64, and takes four times as long.
    """
    return _log(x, x - 1)


def quick_log1p(x: Array) -> Array:
    """log(1 + x) in the same way."""
    return _log(1 + x, x)


def _log(x: Array, less_one: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - np.float64(math.sqrt(0.5)).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    t = jnp.where(power == 0, less_one, mantissa - 1) / (mantissa + 1)
    return t * _polynomial([2 / (2 * k + 1) for k in range(10)], t * t) + math.log(2) * power


@jax.custom_jvp
def normal_quantile(p: Array) -> Array:
    """Φ⁻¹(p)."""
    return ndtri(p)


@normal_quantile.defjvp
def _normal_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = normal_quantile(primals[0])
    return x, tangents[0] * jnp.exp(0.5 * x * x + _LOG_SQRT_2PI)


def log_stirling_ratio(a: Array) -> Array:
    """log Γ(a) less Stirling's approximation of it."""
    direct = lax.lgamma(a) - (a - 0.5) * jnp.log(a) + a - _LOG_SQRT_2PI
    return jnp.where(a < 100, direct, (1 - 1 / (30 * a * a)) / (12 * a))


def _t_log_density(t: Array, df: Array) -> Array:
    ratio = log_stirling_ratio((df + 1) / 2) - log_stirling_ratio(df / 2)
    constant = ratio + df / 2 * jnp.log1p(1 / df) - 0.5 - _LOG_SQRT_2PI
    return constant - (df + 1) / 2 * jnp.log1p(t * t / df)


def _t_log_tail(t: Array, df: Array) -> Array:
    """log P(T > t) for t ≥ 0, from whichever side of the beta law keeps its digits."""
    square = t * t
    near = square * (df + 2) < 3 * df
    a, b = jnp.where(near, 0.5, df / 2), jnp.where(near, df / 2, 0.5)
    fraction = _beta_fraction(a, b, jnp.where(near, square, df) / (df + square))
    log_part = jnp.log(t * fraction / a) + _t_log_density(t, df)
    return jnp.where(near, jnp.log1p(-jnp.exp(log_part)), log_part) - math.log(2)


def _beta_fraction(a: Array, b: Array, x: Array) -> Array:
    """The incomplete beta function's continued fraction (Abramowitz and Stegun, eq. 26.5.8).

    JAX's `betainc` asks for more digits than there are, and so always takes 600 terms.
    """

    def deepen(state: tuple[Array, ...]) -> tuple[Array, ...]:
        m, value, c, d, _ = state
        for top in (m * (b - m) / (a + 2 * m - 1), -(a + m) * (a + b + m) / (a + 2 * m + 1)):
            term = top * x / (a + 2 * m)
            c, d = 1 + term / c, 1 / (1 + term * d)
            value *= c * d
        return m + 1, value, c, d, jnp.abs(c * d - 1).max()

    first, one = 1 / (1 - (a + b) * x / (a + 1)), jnp.ones(())
    start: tuple[Array, ...] = one, first, jnp.ones_like(first), first, one
    return lax.while_loop(lambda s: (s[0] < 300) & (s[4] > 1e-15), deepen, start)[1]


def _fisher_quantile(z: Array, df: Array) -> Array:
    """Abramowitz and Stegun (1964), eq. 26.7.5."""
    q = z * z
    terms = (q + 1) / 4, (5 * q * q + 16 * q + 3) / 96, (((3 * q + 19) * q + 17) * q - 15) / 384
    return z * (1 + (terms[0] + (terms[1] + terms[2] / df) / df) / df)


def _t_log_tail_by_df(t: Array, df: Array) -> Array:
    """A loop has no reverse derivative, so this one is a central difference."""
    low, high = jax.vmap(lambda v: _t_log_tail(t, v))(df * jnp.array([1 - _DF_STEP, 1 + _DF_STEP]))
    return (high - low) / (2 * _DF_STEP * df)


@jax.custom_jvp
def t_cdf(t: Array, df: Array) -> Array:
    """Student's t distribution function, differentiable in both arguments."""
    tail = jnp.exp(_t_log_tail(jnp.minimum(jnp.abs(t), 1e100), df))
    return jnp.where(t < 0, tail, 1 - tail)


def _t_cdf_by_df(move: Array, _: Array, t: Array, df: Array) -> Array:
    slope = -jnp.sign(t) * t_cdf(-jnp.abs(t), df) * _t_log_tail_by_df(jnp.abs(t), df)
    return move * lax.stop_gradient(slope)


t_cdf.defjvps(lambda move, _, t, df: move * jnp.exp(_t_log_density(t, df)), _t_cdf_by_df)


@jax.custom_jvp
def _t_root(p: Array, df: Array) -> Array:
    """The t ≥ 0 with P(T > t) = p, by Newton's method on log p against asinh t."""

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, u, _ = state
        t = jnp.sinh(u)
        log_tail = _t_log_tail(t, df)
        move = (log_tail - jnp.log(p)) * jnp.exp(log_tail - _t_log_density(t, df)) / jnp.cosh(u)
        return step + 1, jnp.maximum(u + move, 0.0), jnp.abs(move).max()

    start = jnp.array(0), jnp.arcsinh(-ndtri(p)), jnp.array(1.0)
    return jnp.sinh(lax.while_loop(lambda s: (s[0] < 40) & (s[2] > 1e-8), improve, start)[1])


def _t_root_by_df(move: Array, t: Array, p: Array, df: Array) -> Array:
    return move * (p * _t_log_tail_by_df(t, df) * jnp.exp(-_t_log_density(t, df)))


@functools.partial(_t_root.defjvp, symbolic_zeros=True)
def _t_root_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """The loops for the degrees of freedom are traced only if those move."""
    (p, df), t = primals, _t_root(*primals)
    change = jnp.zeros_like(t)
    if not isinstance(tangents[0], SymbolicZero):
        change -= tangents[0] * jnp.exp(-_t_log_density(t, df))
    if not isinstance(tangents[1], SymbolicZero):
        change += _t_root_by_df(tangents[1], t, p, df)
    return t, change


def t_quantile(p: Array, df: Array) -> Array:
    """Student's t quantile for 0 < p < 1, differentiable in both arguments."""
    lower = p <= 0.5
    root = _t_root(jnp.where(lower, p, 1 - p), jnp.minimum(df, _LARGE_DF))
    expansion = _fisher_quantile(normal_quantile(p), df)
    return jnp.where(df < _LARGE_DF, jnp.where(lower, -root, root), expansion)


def gamma_from_normal(z: Array, shape: Array) -> tuple[Array, Array]:
    """Map a standard normal to log(G / shape), and give the log weight that makes G gamma.

    The gamma quantile is slow. This solves λ - 1 - log λ = z² / (2 shape) instead (Temme, 1979),
    which leaves a smooth likelihood ratio close to 1.
    """
    eta = z / jnp.sqrt(shape)
    small = jnp.abs(eta) < 1e-3
    safe = jnp.where(small, 1.0, eta)
    half = safe * safe / 2

    def newton(u: Array, half: Array) -> Array:
        return u - (jnp.expm1(u) - u - half) / jnp.expm1(u)

    guess = lax.stop_gradient(jnp.where(safe > 0, jnp.log1p(jnp.abs(safe) + half), safe - half))
    fixed = lax.stop_gradient(half)
    # The last step, from the converged root, carries the derivative.
    u = newton(lax.fori_loop(0, 6, lambda _, u: newton(u, fixed), guess, unroll=True), half)
    log_ratio = jnp.where(small, eta * (1 - eta / 6 + eta * eta / 36), u)
    log_jacobian = jnp.where(small, eta * (eta / 36 - 1 / 3), jnp.log(safe / jnp.expm1(u)))
    return log_ratio, log_jacobian - log_stirling_ratio(shape)
