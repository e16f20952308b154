"""Saddlepoint approximations for any cumulant generating function."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.book.checks import Rule, as_floats, choice, require_float64
from jaxcredit.measures.estimate import Estimate, Label, Status, unless, warn_of
from jaxcredit.numerics.roots import increasing_root
from jaxcredit.numerics.saddle import Saddle, Tilt
from jaxcredit.numerics.saddle_lattice import lattice_stop_loss, lattice_tail
from jaxcredit.runtime.snapshot import Snapshot
from jaxcredit.runtime.tracing import concrete

_THRESHOLD = Rule("x", lambda x: abs(x) < np.inf, "give a finite threshold")
# Gauss-Legendre on [0, 1], for the remainder of the cgf's Taylor series around the saddlepoint.
_NODES, _WEIGHTS = (x / 2 for x in np.polynomial.legendre.leggauss(8))
_NODES += 0.5
# Each formula's error is sized by its distance from the one of the other order.
_COMPANION = {1: 2, 2: 1, 3: 4, 4: 3}
# If Daniels's second-order term changes the density by more than this part, the expansion fails.
_LARGEST_CORRECTION = 0.5


class _Saddlepoints(NamedTuple):
    """Thresholds and their saddlepoints.

    Attributes:
        solved: Whether the equation cgf'(T) = x has a root.
        outside: Whether a threshold is at or beyond an end of the law's support.
        atom: The probability of such a threshold itself.
    """

    x: Array
    mean: Array
    saddle: Saddle
    solved: Array
    outside: Array
    atom: Array


@dataclasses.dataclass(frozen=True)
class SaddlepointLaw:
    """A random variable X, known by its cumulant generating function (Huang, 2009, chapter 7).

    With K the cgf, the saddlepoint T solves K'(T) = x, and the standard density is

        exp(K(T) - Tx) / √(2π K''(T))

    Every method takes the threshold `x`, one or an array, and gives a result of its shape.
    `formula` picks the thesis's P₁ to P₄ and C₁ to C₄. The first two are the classical ones, the
    third is of the Lugannani-Rice type, and the fourth adds its next term. Every result is an
    `Estimate` whose `error` is the distance to the formula of the same type and the other order.

    Args:
        cgf: t -> log E[exp(tX)] for one number t, in `jax.numpy`. It may use traced parameters.
        domain: The open interval around 0 on which `cgf` holds. It is needed only if the
            expression goes on being finite and convex outside it.
        lattice: Whether X takes whole values only.

    Example:
        >>> gamma = SaddlepointLaw(lambda t: -10 * jnp.log1p(-t))
        >>> round(float(gamma.stop_loss(12.5).value), 4)
        0.4528
    """

    cgf: Callable[[Array], Array]
    domain: tuple[Any, Any] = dataclasses.field(default=(-math.inf, math.inf), kw_only=True)
    lattice: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        require_float64()
        if not callable(self.cgf):
            raise ValueError("cgf is not a function: give one that maps t to log E[exp(tX)]")
        ends = as_floats("domain", self.domain)
        known = concrete(ends)
        if ends.shape != (2,) or (known is not None and not known[0] < 0 < known[1]):
            raise ValueError(f"domain is {self.domain}: give (low, high) with low < 0 < high")
        at_zero = jnp.asarray(self.cgf(jnp.zeros(())))
        known = concrete(at_zero)
        if at_zero.shape or (known is not None and not abs(known) < 1e-6):
            raise ValueError(
                f"cgf(0) is {at_zero}, not the single number 0: give the logarithm of E[exp(tX)]"
            )

    def saddlepoint(self, x: Any) -> Array:
        """The T at which the slope of `cgf` is x, or NaN if there is none.

        Args:
            x: The threshold: one, or an array.
        """
        points = self._saddlepoints(_checked(x))
        return jnp.where(points.solved, points.saddle.root, jnp.nan)

    def density(self, x: Any, *, order: str = "higher") -> Estimate:
        """The density by eq. 1.20 ("standard") or eq. 7.8 ("higher"); on a lattice, P(X = x).

        Args:
            x: The point: one, or an array.
            order: "higher" adds Daniels's correction to the "standard" formula.
        """
        higher = choice("order", order, ("higher", "standard")) == "higher"
        points = self._saddlepoints(_checked(x))
        nothing = points.outside | (self.lattice & (points.x != jnp.round(points.x)))
        densities = points.saddle.density(higher), points.saddle.density(not higher)
        value, other = (jnp.where(nothing, self.lattice * points.atom, d) for d in densities)
        limits = 0.0, 1.0 if self.lattice else jnp.inf
        return _estimate(points, value, other, limits, f"{order} order")

    def tail_probability(self, x: Any, *, formula: int = 4) -> Estimate:
        """P(X ≥ x).

        Args:
            x: The threshold: one, or an array.
            formula: 1 to 4, for the thesis's P₁ to P₄.
        """
        return self._measure(x, formula, _tail, _unit_interval)

    def stop_loss(self, x: Any, *, formula: int = 4) -> Estimate:
        """E[(X - x)⁺].

        Args:
            x: The threshold: one, or an array.
            formula: 1 to 4, for the thesis's C₁ to C₄.
        """
        return self._measure(x, formula, lambda x, tail, excess: excess, _jensen_bound)

    def partial_mean(self, x: Any, *, formula: int = 4) -> Estimate:
        """E[X; X ≥ x]. With `formula=3` it is J₃ of eqs. 7.44 and 7.59.

        Args:
            x: The threshold: one, or an array.
            formula: 1 to 4, for both parts of C + x P.
        """
        return self._measure(x, formula, lambda x, tail, excess: excess + x * tail, _unbounded)

    def tail_mean(self, x: Any, *, formula: int = 4) -> Estimate:
        """E[X | X ≥ x], as x + C / P.

        Args:
            x: The threshold: one, or an array.
            formula: 1 to 4, for both the stop-loss C and the tail probability P.
        """
        return self._measure(
            x, formula, lambda x, tail, excess: x + excess / tail, lambda x, mean: (x, None)
        )

    def partial_exp_mean(self, x: Any, *, formula: int = 4) -> Estimate:
        """E[exp(X); X ≥ x], for a log-return X. Formulas 1 and 2 are eq. 7.32 and its next order.

        It is E[exp(X)] times a tail probability of the law tilted by exp(X) (eq. 7.21).

        Args:
            x: The threshold: one, or an array.
            formula: 1 to 4, for that tail probability.
        """
        at_one = jnp.where(self.domain[1] > 1, self.cgf(jnp.ones(())), jnp.inf)
        if (known := concrete(at_one)) is not None and not np.isfinite(known):
            raise ValueError("cgf(1) is not finite, so neither is the mean of exp(X): rescale X")
        tail = self._measure(x, formula, _tail, _unit_interval, tilt=1.0)
        scale = jnp.exp(at_one)
        error = lax.stop_gradient(tail.error * scale)
        return dataclasses.replace(tail, value=tail.value * scale, error=error)

    def _measure(
        self, x: Any, formula: int, combine: Callable, limits: Callable, tilt: float = 0.0
    ) -> Estimate:
        """`combine(x, tail, stop-loss)` under the law tilted by `tilt`, in `limits(x, mean)`."""
        choice("formula", formula, tuple(_COMPANION))
        x = _checked(x)
        points = self._saddlepoints(jnp.ceil(x) if self.lattice else x, tilt)
        value, other = (
            combine(x, *_tail_and_stop_loss(points, x, formula=r, lattice=self.lattice))
            for r in (formula, _COMPANION[formula])
        )
        return _estimate(points, value, other, limits(x, points.mean), f"formula {formula}")

    def _saddlepoints(self, x: Array, tilt: float = 0.0) -> _Saddlepoints:
        # With its parameters as arguments, one function compiles once.
        zero = jnp.zeros(())
        cgf, parameters = jax.closure_convert(Snapshot(self.cgf, self.cgf, zero), zero)
        domain = jnp.asarray(self.domain, dtype=float) - tilt
        return _saddlepoints(x, domain, tilt, parameters, cgf=cgf)


def _tail(x: Array, tail: Array, stop_loss: Array) -> Array:
    return tail


def _unit_interval(x: Array, mean: Array) -> tuple[float, float]:
    return 0.0, 1.0


def _jensen_bound(x: Array, mean: Array) -> tuple[Array, None]:
    return jnp.maximum(mean - x, 0), None


def _unbounded(x: Array, mean: Array) -> tuple[None, None]:
    return None, None


def _checked(x: Any) -> Array:
    _THRESHOLD.enforce(values := as_floats("x", x))
    return jnp.asarray(values)


def _derivatives(cgf: Callable[[Array], Array], t: Array, order: int) -> list[Array]:
    """The function and its first `order` derivatives at each t."""

    def extend(lower: Callable[[Array], list[Array]], t: Array) -> list[Array]:
        values, slopes = jax.jvp(lower, (t,), (jnp.ones_like(t),))
        return [*values, slopes[-1]]

    def function(t: Array) -> list[Array]:
        return [jnp.vectorize(cgf)(t)]

    for _ in range(order):
        function = functools.partial(extend, function)
    return function(t)


@functools.partial(jax.jit, static_argnames="cgf")
def _saddlepoints(
    x: Array, domain: Array, offset: float, parameters: list[Array], *, cgf: Callable[..., Any]
) -> _Saddlepoints:
    """Solve K'(T) = x for the law tilted by `offset`, and take K's derivatives at the root."""
    base = cgf(jnp.zeros(()) + offset, *parameters)
    at = functools.partial(_derivatives, lambda t: cgf(t + offset, *parameters) - base)
    _, mean, variance = at(jnp.zeros(()), 2)
    unit = lax.stop_gradient(variance) ** -0.5

    def residual(u: Array) -> tuple[Array, Array]:
        value, slope, curvature = at(u * unit, 2)
        inside = jnp.isfinite(value + slope) & (curvature > 0)
        inside &= (u * unit > domain[0]) & (u * unit < domain[1])
        return jnp.where(inside, slope - x, jnp.sign(u) * jnp.inf), curvature * unit

    found = lax.custom_root(
        lambda t: at(t, 1)[1] - x,
        jnp.zeros_like(x),
        lambda _, start: unit * increasing_root(residual, start, tolerance=1e-9),
        lambda linear, y: y / jnp.maximum(linear(jnp.ones_like(y)), 1e-300),
    )
    # Without a root the search ends at the edge of the domain, so step back to look.
    inner = lax.stop_gradient(found)[None] * np.array([1.0, 0.8]).reshape((2,) + (1,) * x.ndim)
    value, slope, curvature = at(inner, 2)
    solved = jnp.abs(slope[0] - x) <= 1e-6 * jnp.sqrt(curvature[0]) + 1e-13 * jnp.abs(x)
    solved &= curvature[0] * found**2 > 1e-6 * (found * x - value[0])  # Not at an end's atom.
    solved |= found == 0
    gap, log_bound = jnp.sign(found) * (x - slope[1]) * unit, value[1] - inner[1] * x
    # Past an end of the support the tilted variance vanishes, or the Chernoff bound underflows.
    degenerate = (jnp.abs(curvature[1]) < 1e-7 * variance) | (log_bound < -750)
    outside = ~solved & (gap > -1e-6) & degenerate
    atom = jnp.where(outside & (gap < 1e-6), jnp.exp(jnp.minimum(log_bound, 0.0)), 0.0)

    root = jnp.where(solved, found, 0.0)
    places = np.append(_NODES, 1.0).reshape((-1,) + (1,) * x.ndim) * root[None]
    *lower, fifths = at(places, 5)
    value, slope, second, third, fourth = (k[-1] for k in lower)
    weights = _WEIGHTS * 5 * _NODES**4, _WEIGHTS * 4 * _NODES**3
    fifth = jnp.tensordot(weights[0], fifths[:-1], 1), jnp.tensordot(weights[1], fifths[:-1], 1)
    rate, z = root * slope - value, root * jnp.sqrt(second)
    # Near the mean, Tx - K(T) cancels. Its Taylor series takes over where the two agree.
    higher = third / 6 - root * (fourth / 24 - root * fifth[0] / 120)
    series = root**2 * (second / 2 - root * higher)
    size = jnp.abs(root * third) + jnp.sqrt(jnp.abs(root**2 * fourth * second))
    near = (jnp.abs(z) < 1) & (size < 0.5 * second) & (jnp.abs(series - rate) < 1e-5)
    tilt = Tilt(root, rate, slope - mean, second, third, fourth, fifth, near)
    return _Saddlepoints(x, mean, Saddle.of(tilt), solved, outside, atom)


@functools.partial(jax.jit, static_argnames=("formula", "lattice"))
def _tail_and_stop_loss(
    points: _Saddlepoints, x: Array, *, formula: int, lattice: bool
) -> tuple[Array, Array]:
    saddle = points.saddle
    if lattice:
        tail, excess = lattice_tail(saddle, formula), lattice_stop_loss(saddle, formula)
    else:
        tail, excess = saddle.tail(formula), saddle.stop_loss(formula)
    below = points.x < points.mean
    tail = jnp.where(points.outside, jnp.where(below, 1.0, points.atom), tail)
    excess = jnp.where(points.outside, below * (points.mean - points.x), excess)
    return tail, excess + (points.x - x) * tail


def _estimate(
    points: _Saddlepoints, value: Array, other: Array, limits: tuple[Any, Any], words: str
) -> Estimate:
    estimate = _with_status(points, value, other, limits, words=words)
    warn_of(estimate)
    return estimate


@functools.partial(jax.jit, static_argnames="words")
def _with_status(
    points: _Saddlepoints, value: Array, other: Array, limits: tuple[Any, Any], *, words: str
) -> Estimate:
    """The value clipped to its limits. Its error is the distance to the `other` formula's."""
    bounded = jnp.clip(value, *limits)
    error = lax.stop_gradient(jnp.abs(value - other))
    clipped = jnp.abs(bounded - value) > 1e-12 * jnp.abs(value)
    failed = clipped | (~points.outside & (jnp.abs(points.saddle.daniels) > _LARGEST_CORRECTION))
    status = unless(Status.APPROXIMATION_FAILED, ~failed)
    defined = (points.solved | points.outside) & ~jnp.isnan(value)
    status = jnp.where(defined, status, int(Status.UNDEFINED)).astype(jnp.int32)
    factor = jnp.where(defined, 1.0, jnp.nan)
    value = jnp.where(clipped, bounded, value) * factor
    return Estimate(value, error * factor, status, Label(f"SaddlepointLaw: {words}", status))
