"""Saddlepoint approximations for any cumulant generating function."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.book.checks import Rule, as_floats, choice, require_float64
from jaxcredit.measures.estimate import Estimate, Label
from jaxcredit.measures.status import Status, unless, warn_of
from jaxcredit.numerics.saddle_lattice import lattice_stop_loss, lattice_tail
from jaxcredit.numerics.saddle_search import Saddlepoints, find_saddlepoints
from jaxcredit.runtime.snapshot import Snapshot
from jaxcredit.runtime.tracing import concrete

_THRESHOLD = Rule("x", lambda x: abs(x) < np.inf, "give a finite threshold")
# Each formula's error is sized by its distance from the one of the other order.
_COMPANION = {1: 2, 2: 1, 3: 4, 4: 3}
# If Daniels's second-order term changes the density by more than this part, the expansion fails.
_LARGEST_CORRECTION = 0.5
# A cgf is 0 at 0 to within this, which leaves room for one that is computed in float32.
_CGF_AT_ZERO = 1e-6
# A value counts as clipped if that moved it by more than this part, which rounding does not.
_CLIPPED = 1e-12
# Each measure from x, the tail and the stop-loss; and its limits from x and the mean.
_MEASURES: dict[str, tuple[Callable, Callable]] = {
    "tail": (lambda x, tail, excess: tail, lambda x, mean: (0.0, 1.0)),
    "stop_loss": (lambda x, tail, excess: excess, lambda x, mean: (jnp.maximum(mean - x, 0), None)),
    "partial_mean": (lambda x, tail, excess: excess + x * tail, lambda x, mean: (None, None)),
    "tail_mean": (lambda x, tail, excess: x + excess / tail, lambda x, mean: (x, None)),
}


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
        if at_zero.shape or (known is not None and not abs(known) < _CGF_AT_ZERO):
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
        return self._measure(x, formula, "tail")

    def stop_loss(self, x: Any, *, formula: int = 4) -> Estimate:
        """E[(X - x)⁺].

        Args:
            x: The threshold: one, or an array.
            formula: 1 to 4, for the thesis's C₁ to C₄.
        """
        return self._measure(x, formula, "stop_loss")

    def partial_mean(self, x: Any, *, formula: int = 4) -> Estimate:
        """E[X; X ≥ x]. With `formula=3` it is J₃ of eqs. 7.44 and 7.59.

        Args:
            x: The threshold: one, or an array.
            formula: 1 to 4, for both parts of C + x P.
        """
        return self._measure(x, formula, "partial_mean")

    def tail_mean(self, x: Any, *, formula: int = 4) -> Estimate:
        """E[X | X ≥ x], as x + C / P.

        Args:
            x: The threshold: one, or an array.
            formula: 1 to 4, for both the stop-loss C and the tail probability P.
        """
        return self._measure(x, formula, "tail_mean")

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
        tail = self._measure(x, formula, "tail", tilt=1.0)
        scale = jnp.exp(at_one)
        error = lax.stop_gradient(tail.error * scale)
        return dataclasses.replace(tail, value=tail.value * scale, error=error)

    def _measure(self, x: Any, formula: int, name: str, tilt: float = 0.0) -> Estimate:
        """One of `_MEASURES`, under the law tilted by `tilt`."""
        combine, limits = _MEASURES[name]
        choice("formula", formula, tuple(_COMPANION))
        x = _checked(x)
        points = self._saddlepoints(jnp.ceil(x) if self.lattice else x, tilt)
        value, other = (
            combine(x, *_tail_and_stop_loss(points, x, formula=r, lattice=self.lattice))
            for r in (formula, _COMPANION[formula])
        )
        return _estimate(points, value, other, limits(x, points.mean), f"formula {formula}")

    def _saddlepoints(self, x: Array, tilt: float = 0.0) -> Saddlepoints:
        # With its parameters as arguments, one function compiles once.
        zero = jnp.zeros(())
        cgf, parameters = jax.closure_convert(Snapshot(self.cgf, self.cgf, zero), zero)
        domain = jnp.asarray(self.domain, dtype=float) - tilt
        return find_saddlepoints(x, domain, tilt, parameters, cgf=cgf)


def _checked(x: Any) -> Array:
    _THRESHOLD.enforce(values := as_floats("x", x))
    return jnp.asarray(values)


@functools.partial(jax.jit, static_argnames=("formula", "lattice"))
def _tail_and_stop_loss(
    points: Saddlepoints, x: Array, *, formula: int, lattice: bool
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
    points: Saddlepoints, value: Array, other: Array, limits: tuple[Any, Any], words: str
) -> Estimate:
    estimate = _with_status(points, value, other, limits, words=words)
    warn_of(estimate)
    return estimate


@functools.partial(jax.jit, static_argnames="words")
def _with_status(
    points: Saddlepoints, value: Array, other: Array, limits: tuple[Any, Any], *, words: str
) -> Estimate:
    """The value clipped to its limits. Its error is the distance to the `other` formula's."""
    bounded = jnp.clip(value, *limits)
    error = lax.stop_gradient(jnp.abs(value - other))
    clipped = jnp.abs(bounded - value) > _CLIPPED * jnp.abs(value)
    failed = clipped | (~points.outside & (jnp.abs(points.saddle.daniels) > _LARGEST_CORRECTION))
    status = unless(Status.APPROXIMATION_FAILED, ~failed)
    defined = (points.solved | points.outside) & ~jnp.isnan(value)
    status = jnp.where(defined, status, int(Status.UNDEFINED)).astype(jnp.int32)
    factor = jnp.where(defined, 1.0, jnp.nan)
    value = jnp.where(clipped, bounded, value) * factor
    return Estimate(value, error * factor, status, Label(f"SaddlepointLaw: {words}", status))
