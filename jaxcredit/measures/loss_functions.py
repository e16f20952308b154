"""The convex loss functions of shortfall risk, and its root on a discrete law."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.book.checks import Rule, as_scalar
from jaxcredit.measures.queries import Extent, Point
from jaxcredit.measures.status import Status
from jaxcredit.numerics.roots import increasing_root
from jaxcredit.runtime.tracing import pytree, settings_pytree

GAMMA = Rule("gamma", lambda x: (x >= 1) & (x < math.inf), "give a finite power, 1 or more")
BETA = Rule(
    "beta", lambda x: (x > 0) & (x < math.inf), "give a rate above 0, for each unit of currency"
)
# The penalty's equation is linear below this part of the limit, and logarithmic above it.
_LINEAR_BELOW = 1e-6
# Newton's last step toward the shortfall risk, as a part of a typical loss.
_LAST_STEP = 1e-9
# A root is accepted if the penalty misses the limit by no more than a move of the first part of a
# typical loss would cause, plus the second part of the equation's linear range.
_ROOT_MOVE, _ROOT_RESIDUAL = 1e-6, 1e-3
# A search that ends beyond this many typical losses has run away, and there is no root.
_RUNAWAY = 1e30


def power(x: Array, gamma: Any) -> Array:
    """max(x, 0)^gamma / gamma: Li (2009), eq. 2.4a."""
    return jnp.where(x > 0, jnp.where(x > 0, x, 1.0) ** gamma / gamma, 0.0)


def exponential(x: Array, beta: Any) -> Array:
    """exp(beta · x): Li (2009), eq. 2.4b."""
    return jnp.exp(beta * x)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Polynomial:
    """The loss function f(x) = max(x, 0)^gamma / gamma, for `shortfall_risk` (Li, 2009, eq. 2.4a).

    Args:
        gamma: The power, 1 or more. A larger one penalises large losses more.

    Example:
        >>> float(Polynomial(2)(3.0))
        4.5
    """

    gamma: float | Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", as_scalar(GAMMA, self.gamma))

    def __call__(self, x: Any) -> Array:
        return power(jnp.asarray(x, dtype=float), self.gamma)

    def _form_and_parameter(self) -> tuple["LossForm", Any]:
        return LossForm(power), self.gamma


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Exponential:
    """The loss function f(x) = exp(beta · x), for `shortfall_risk` (Li, 2009, eq. 2.4b).

    Its shortfall risk is log(E[exp(beta · L)] / limit) / beta.

    Args:
        beta: The risk aversion for each unit of currency, above 0.

    Example:
        >>> float(Exponential(0.5)(0.0))
        1.0
    """

    beta: float | Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", as_scalar(BETA, self.beta))

    def __call__(self, x: Any) -> Array:
        return exponential(jnp.asarray(x, dtype=float), self.beta)

    def _form_and_parameter(self) -> tuple["LossForm", Any]:
        return LossForm(exponential), self.beta


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LossForm:
    """A loss function without its parameter. One that a user wrote takes none."""

    function: Callable[..., Any]

    @property
    def rule(self) -> Rule | None:
        """The valid range of the parameter, or None for a user's function."""
        return GAMMA if self.function is power else BETA if self.function is exponential else None


class ShortfallRoot(NamedTuple):
    """The root s of E[f(L - s)] = limit, on a discrete law.

    Attributes:
        value: s.
        mean_slope: E[f'(L - s)], the rate at which the expected penalty falls with s.
        slopes: The derivatives of s in the limit and in the loss function's parameter.
        no_root: 0 at a root; 1 if no amount is enough, and -1 if every amount is.
    """

    value: Array
    mean_slope: Array
    slopes: Array
    no_root: Array


@pytree
class Shortfall:
    """The query for the least s with E[f(L - s)] ≤ `limit`, or a vector of them."""

    limit: Array
    parameter: Array
    form: LossForm
    active: Array
    extent: Extent | None = None

    is_tail_measure = has_contributions = False

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    @property
    def is_exponential(self) -> bool:
        return self.form.function is exponential

    @property
    def is_polynomial(self) -> bool:
        return self.form.function is power

    @property
    def arguments(self) -> list[Array]:
        return [self.limit, self.parameter]

    def value(self, point: Point) -> Array:
        """A point holds the risk s as its threshold, and E[f'(L - s)] in the tail's place."""
        return point.threshold

    def at_root(self, root: ShortfallRoot) -> tuple[Point, Array]:
        """The point, and the status if there is no root."""
        failed = jnp.where(root.no_root > 0, int(Status.INFINITE), int(Status.UNDEFINED))
        value = root.value * jnp.where(root.no_root > 0, jnp.inf, 1.0)
        point = Point(value, root.mean_slope, self.limit, jnp.zeros(()))
        return point, jnp.where(root.no_root, failed, 0)

    def exponential_point(self, cgf: Array) -> Point:
        """The point for the exponential loss function, from log E[exp(beta · L)]."""
        value = (cgf - jnp.log(self.limit)) / self.parameter
        return Point(value, self.parameter * self.limit, self.limit, jnp.zeros(()))

    def typical_loss(self, expected_loss: Array) -> Array:
        """The expected loss; or with gains, which can cancel it, the standard deviation."""
        return expected_loss if self.extent is None else self.extent.std

    def tolerance_scale(self, point: Point, expected_loss: Array) -> Array:
        """What `rtol` is a fraction of. The risk itself may be near 0."""
        return jnp.maximum(jnp.abs(point.threshold), self.typical_loss(expected_loss))

    def penalty(self, x: Array) -> Array:
        """The loss function f at each entry of `x`."""
        if self.form.rule is not None:
            return self.form.function(x, self.parameter)
        return jax.vmap(self.form.function)(x.ravel()).reshape(x.shape).astype(float)

    def penalty_slope(self, x: Array) -> Array:
        """Its derivative f' at each entry."""
        return jax.jvp(self.penalty, (x,), (jnp.ones_like(x),))[1]

    def solve(self, losses: Array, masses: Array, scale: Array) -> ShortfallRoot:
        """The shortfall risk of the law with these atoms. `scale` is a typical loss."""

        def expected(s: Array, parameter: Array) -> Array:
            values = self._replace(parameter=parameter).penalty(losses - s)
            return jnp.sum(jnp.where(masses != 0, masses * values, 0.0))

        # The equation is solved in arcsinh(penalty / unit), which is like a logarithm but allows a
        # penalty of either sign.
        unit = jnp.where(self.limit == 0, 1.0, _LINEAR_BELOW * jnp.abs(self.limit))

        def residual(t: Array) -> tuple[Array, Array]:
            value, slope = jax.jvp(lambda s: expected(s, self.parameter), (scale * t,), (scale,))
            value = jnp.where(jnp.isnan(value), jnp.inf, value)
            gap = jnp.arcsinh(self.limit / unit) - jnp.arcsinh(value / unit)
            # Where the penalty is flat at the limit, the least such s is wanted.
            return jnp.where((gap == 0) & (slope == 0), 1.0, gap), -slope / jnp.hypot(value, unit)

        t = increasing_root(residual, jnp.zeros(()), tolerance=_LAST_STEP)
        by_s, by_parameter = jax.jacfwd(expected, (0, 1))(scale * t, self.parameter)
        gap = self.limit - expected(scale * t, self.parameter)
        converged = jnp.abs(gap) <= _ROOT_RESIDUAL * unit - _ROOT_MOVE * scale * by_s
        converged &= jnp.abs(t) < _RUNAWAY
        slopes = jnp.stack([1.0, -by_parameter]) / by_s
        no_root = jnp.where(converged, 0, jnp.where(t > 0, 1, -1))
        return ShortfallRoot(scale * t, -by_s, slopes, no_root)

    def at_zero_loss(self) -> ShortfallRoot:
        """The shortfall risk of a loss that is always 0, differentiable in the query."""
        fixed = lax.stop_gradient(self)
        root = fixed.solve(jnp.zeros(1), jnp.ones(1), jnp.ones(()))
        moves = jnp.stack([self.limit - fixed.limit, self.parameter - fixed.parameter])
        change = jnp.nan_to_num(root.slopes, posinf=0, neginf=0) @ moves
        return root._replace(value=root.value + change)
