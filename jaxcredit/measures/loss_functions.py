"""The convex loss functions of shortfall risk, and its root on a discrete law."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.book.checks import Rule, as_scalar
from jaxcredit.measures.estimate import Status
from jaxcredit.measures.queries import Point
from jaxcredit.numerics.roots import increasing_root
from jaxcredit.runtime.tracing import pytree, settings_pytree

GAMMA = Rule("gamma", lambda x: (x >= 1) & (x < math.inf), "give a finite power, 1 or more")
BETA = Rule(
    "beta", lambda x: (x > 0) & (x < math.inf), "give a rate above 0, for each unit of currency"
)


def power(x: Array, gamma: Any) -> Array:
    """Li (2009), eq. 2.4a."""
    return jnp.where(x > 0, jnp.where(x > 0, x, 1.0) ** gamma / gamma, 0.0)


def exponential(x: Array, beta: Any) -> Array:
    """Li (2009), eq. 2.4b."""
    return jnp.exp(beta * x)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Polynomial:
    """The loss function max(x, 0)^gamma / gamma.

    >>> float(Polynomial(2)(3.0))
    4.5
    """

    gamma: float | Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "gamma", as_scalar(GAMMA, self.gamma))

    def __call__(self, x: Any) -> Array:
        return power(jnp.asarray(x, dtype=float), self.gamma)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Exponential:
    """The loss function exp(beta · x), whose shortfall risk is log(E[exp(beta L)] / limit) / beta.

    >>> float(Exponential(0.5)(0.0))
    1.0
    """

    beta: float | Array

    def __post_init__(self) -> None:
        object.__setattr__(self, "beta", as_scalar(BETA, self.beta))

    def __call__(self, x: Any) -> Array:
        return exponential(jnp.asarray(x, dtype=float), self.beta)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """A loss function without its parameter. One that a user wrote takes none."""

    function: Callable[..., Any]

    @property
    def rule(self) -> Rule | None:
        """For the parameter, if there is one."""
        return GAMMA if self.function is power else BETA if self.function is exponential else None


class Root(NamedTuple):
    """A shortfall risk on a discrete law.

    Attributes:
        fall: How fast the expected penalty falls with the value.
        slopes: The value's derivatives in the limit and in the parameter.
        miss: 0 at a root; 1 if no amount is enough, and -1 if any is.
    """

    value: Array
    fall: Array
    slopes: Array
    miss: Array


@pytree
class Shortfall:
    """The query for the least s with E[f(L - s)] ≤ `limit`, or a vector of them."""

    limit: Array
    parameter: Array
    form: Form
    active: Array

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

    def at_root(self, root: Root) -> tuple[Point, Array]:
        """The point, and the status if there is no root."""
        failed = jnp.where(root.miss > 0, int(Status.INFINITE), int(Status.UNDEFINED))
        value = root.value * jnp.where(root.miss > 0, jnp.inf, 1.0)
        return Point(value, root.fall, self.limit, jnp.zeros(())), jnp.where(root.miss, failed, 0)

    def exponential_point(self, cgf: Array) -> Point:
        """The point for the exponential loss function, from log E[exp(beta · L)]."""
        value = (cgf - jnp.log(self.limit)) / self.parameter
        return Point(value, self.parameter * self.limit, self.limit, jnp.zeros(()))

    def tolerance_scale(self, point: Point, expected_loss: Array) -> Array:
        """What `rtol` is a fraction of. The risk itself may be near 0."""
        return jnp.maximum(jnp.abs(point.threshold), expected_loss)

    def penalty(self, x: Array) -> Array:
        """f at each entry."""
        if self.form.rule is not None:
            return self.form.function(x, self.parameter)
        return jax.vmap(self.form.function)(x.ravel()).reshape(x.shape).astype(float)

    def marginal(self, x: Array) -> Array:
        """Its derivative."""
        return jax.jvp(self.penalty, (x,), (jnp.ones_like(x),))[1]

    def solve(self, losses: Array, masses: Array, scale: Array) -> Root:
        """On the law with these atoms. `scale` is a typical loss."""

        def expected(s: Array, parameter: Array) -> Array:
            values = self._replace(parameter=parameter).penalty(losses - s)
            return jnp.sum(jnp.where(masses != 0, masses * values, 0.0))

        # The logarithm where the penalty is large or small beside the limit, but of either sign.
        unit = jnp.where(self.limit == 0, 1.0, 1e-6 * jnp.abs(self.limit))

        def residual(t: Array) -> tuple[Array, Array]:
            value, slope = jax.jvp(lambda s: expected(s, self.parameter), (scale * t,), (scale,))
            value = jnp.where(jnp.isnan(value), jnp.inf, value)
            gap = jnp.arcsinh(self.limit / unit) - jnp.arcsinh(value / unit)
            # Where the penalty is flat at the limit, the least such s is wanted.
            return jnp.where((gap == 0) & (slope == 0), 1.0, gap), -slope / jnp.hypot(value, unit)

        t = increasing_root(residual, jnp.zeros(()), tolerance=1e-9)
        by_s, by_parameter = jax.jacfwd(expected, (0, 1))(scale * t, self.parameter)
        gap = self.limit - expected(scale * t, self.parameter)
        landed = (jnp.abs(gap) <= -1e-6 * scale * by_s + 1e-3 * unit) & (jnp.abs(t) < 1e30)
        slopes = jnp.stack([1.0, -by_parameter]) / by_s
        return Root(scale * t, -by_s, slopes, jnp.where(landed, 0, jnp.where(t > 0, 1, -1)))

    def of_nothing(self) -> Root:
        """On a loss that is always 0, with the value's derivatives."""
        fixed = lax.stop_gradient(self)
        root = fixed.solve(jnp.zeros(1), jnp.ones(1), jnp.ones(()))
        moves = jnp.stack([self.limit - fixed.limit, self.parameter - fixed.parameter])
        return root._replace(
            value=root.value + jnp.nan_to_num(root.slopes, posinf=0, neginf=0) @ moves
        )
