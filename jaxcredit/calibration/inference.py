"""What the fits share: maximum likelihood, and what is inferred from estimates."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.checks import as_floats
from jaxcredit.measures.display import data_frame
from jaxcredit.measures.estimate import AccuracyWarning
from jaxcredit.runtime.tracing import is_traced

_MOST_STEPS = 200

# (parameters, data) -> a log likelihood
Objective = Callable[[Array, Any], Array]


class Significance(NamedTuple):
    """A chi-square statistic, its degrees of freedom, and the chance of a larger one."""

    statistic: float
    df: int
    p_value: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "Significance":
        from scipy.special import chdtrc

        return cls(float(statistic), df, float(chdtrc(df, statistic)) if df else 0.0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Estimates by name, with what follows from their covariance.

    Attributes:
        parameters: The estimates.
        covariance: Their covariance matrix, in the same order.
        observations: How many numbers were fitted.
        log_likelihood: Its maximum; None for a method that has none.
        converged: Whether the search ended at a maximum.
    """

    parameters: Mapping[str, float]
    covariance: np.ndarray
    observations: int
    log_likelihood: float | None
    converged: bool
    _title: str
    # The degrees of freedom behind the errors, for each parameter.
    _dfs: np.ndarray
    _notes: tuple[str, ...]

    @property
    def errors(self) -> dict[str, float]:
        """Standard errors."""
        return dict(zip(self.parameters, np.sqrt(np.diag(self.covariance)).tolist(), strict=True))

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion."""
        return self._penalised(2.0)

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion."""
        return self._penalised(math.log(self.observations))

    def interval(self, confidence: float = 0.95) -> dict[str, tuple[float, float]]:
        """Confidence intervals, by Student's t where few years or groups are behind an error."""
        from scipy.special import stdtrit

        if not 0 < confidence < 1:
            raise ValueError(f"confidence is {confidence}: give a fraction (95% is 0.95)")
        reaches = stdtrit(self._dfs, (1 + confidence) / 2) * np.sqrt(np.diag(self.covariance))
        pairs = zip(self.parameters.items(), reaches.tolist(), strict=True)
        return {name: self._ends(name, value, reach) for (name, value), reach in pairs}

    def wald_test(self, *names: str) -> Significance:
        """Of the hypothesis that all the named parameters are 0."""
        known = list(self.parameters)
        if not names or set(names) - set(known) or len(set(names)) < len(names):
            raise ValueError(f"give one or more of {', '.join(map(repr, known))}, each once")
        index = [known.index(name) for name in names]
        values = np.array([self.parameters[name] for name in names])
        return Significance.of(
            values @ np.linalg.solve(self.covariance[np.ix_(index, index)], values), len(names)
        )

    def summary(self) -> str:
        """A table of the estimates, and the fit's criteria."""
        width = max(map(len, self.parameters)) + 2
        lines = [
            self._title,
            f"{'':{width}}{'estimate':>12}{'error':>12}{'95% interval':>26}{'p':>10}",
        ]
        errors, intervals = self.errors, self.interval()
        for (name, value), df in zip(self.parameters.items(), self._dfs, strict=True):
            low, high = intervals[name]
            lines.append(
                f"{name:{width}}{value:12.6g}{errors[name]:12.4g}{low:14.5g}{high:12.5g}"
                f"{self._p_value(name, df):>10}".rstrip()
            )
        if self.log_likelihood is not None:
            lines.append(
                f"log likelihood {self.log_likelihood:.3f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}"
            )
        unsound = () if self.converged else ("The search did not converge: do not use this fit.",)
        return "\n".join([*lines, *self._notes, *unsound])

    def to_frame(self) -> Any:
        """A pandas data frame of the parameters, with their errors and 95% intervals."""
        low, high = zip(*self.interval().values(), strict=True)
        values, errors = list(self.parameters.values()), list(self.errors.values())
        columns = {"value": values, "error": errors, "low": low, "high": high}
        return data_frame({"parameter": list(self.parameters)} | columns)

    def __repr__(self) -> str:
        return self.summary()

    def _ends(self, name: str, value: float, reach: float) -> tuple[float, float]:
        return value - reach, value + reach

    def _p_value(self, name: str, df: float) -> str:
        return ""

    def _penalised(self, price: float) -> float | None:
        if self.log_likelihood is None:
            return None
        return price * len(self.parameters) - 2 * self.log_likelihood


def column(name: str, values: Any, length: int | None = None) -> np.ndarray:
    """A vector of finite numbers, of this length if one is given."""
    if is_traced(values):
        raise ValueError(f"{name} is traced, and a fit has no derivative: fit outside jit and grad")
    found = as_floats(name, values)
    if length is not None and not found.ndim:
        found = np.full(length, found)
    if found.ndim != 1 or not len(found) or len(found) != (length or len(found)):
        wanted = "a vector" if length is None else f"a vector of {length}"
        raise ValueError(f"{name} has shape {found.shape}: give {wanted}")
    if not np.isfinite(found).all():
        row = int(np.argmin(np.isfinite(found)))
        raise ValueError(
            f"{name} is {found[row]} at index {row}: drop that observation, or fill it"
        )
    return found


def maximize(
    objective: Objective, start: np.ndarray, data: Any
) -> tuple[np.ndarray, float, np.ndarray, bool]:
    """The best parameters, the maximum, minus the Hessian there, and whether it converged."""
    point, converged = np.asarray(start, dtype=float), False
    for _ in range(_MOST_STEPS):
        onward, value, curvature, gain = jax.device_get(_step(objective)(point, data))
        if converged := bool(gain < 1e-14 * (1 + abs(value))):
            break
        if not np.isfinite(onward).all() or np.array_equal(onward, point):
            converged = bool(gain < 1e-7)
            break
        point = onward
    if not converged:
        warnings.warn(
            "the fit has not converged: drop a covariate that separates the data, or add data",
            AccuracyWarning,
            stacklevel=4,
        )
    return point, float(value), curvature, converged


@functools.cache
def _step(objective: Objective) -> Callable[..., Any]:
    """Newton's direction, with optax's line search along it."""
    import optax  # Slow to import, and not every program needs it.

    search = optax.scale_by_backtracking_linesearch(40, decrease_factor=0.5)

    def step(point: Array, data: Any) -> tuple[Array, Array, Array, Array]:
        def cost(point: Array) -> Array:
            return -objective(point, data)

        def with_value(point: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(cost)(point)
            return gradient, (value, gradient)

        curvature, (value, gradient) = jax.jacfwd(with_value, has_aux=True)(point)
        sizes, axes = jnp.linalg.eigh(curvature)
        direction = -axes @ (gradient @ axes / jnp.maximum(jnp.abs(sizes), 1e-9))
        gain = -gradient @ direction
        direction /= jnp.maximum(jnp.abs(direction).max() / 2, 1.0)
        update, _ = search.update(
            direction, search.init(point), point, value=value, grad=gradient, value_fn=cost
        )
        return optax.apply_updates(point, update), -value, curvature, gain

    return jax.jit(step)


def inverse(information: np.ndarray) -> np.ndarray:
    """The covariance. A direction with no information gets a huge variance, and never a NaN."""
    sizes, axes = np.linalg.eigh(information)
    return axes / np.maximum(sizes, 1e-12) @ axes.T


def integrate_out(log_density: Callable[[Array], Array], groups: int) -> tuple[Array, Array]:
    """For each group, log E[exp(log_density(N))] over a standard normal N; and its mean given that.

    The trapezoid rule is laid around each group's mode, which Newton's method finds.
    """

    def height(u: Array) -> Array:
        return log_density(u) - u * u / 2

    def slope(u: Array) -> Array:
        return jax.jvp(height, (u,), (jnp.ones_like(u),))[1]

    def improve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rise, bend = jax.lax.stop_gradient(jax.jvp(slope, (state[0],), (jnp.ones(groups),)))
        precision = jnp.maximum(-bend, 1.0)
        return state[0] + jnp.clip(rise / precision, -1.0, 1.0), precision

    mode, precision = jax.lax.fori_loop(0, 16, improve, (jnp.zeros(groups), jnp.ones(groups)))
    step = 0.45
    nodes = mode[None] + step * np.arange(-20, 21)[:, None] / jnp.sqrt(precision)[None]
    logs = jax.vmap(height)(nodes)
    total = jax.nn.logsumexp(logs, axis=0) + jnp.log(step / jnp.sqrt(2 * math.pi * precision))
    return total, jnp.sum(jax.nn.softmax(logs, axis=0) * nodes, axis=0)
