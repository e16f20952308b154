"""The estimators of beta regression: Huang (2009), section 4.4."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln

from jaxcredit.book.checks import Rule
from jaxcredit.calibration.inference import integrate_out, inverse, maximize
from jaxcredit.calibration.lgd_data import Design, Estimates, Observations
from jaxcredit.numerics.links import LINKS, mean_of

_SPREAD = Rule(
    "a year's variance over μ (1 - μ)",
    lambda x: (x > 0) & (x < 1),
    "a beta law needs it between 0 and 1: check that volatility is a fraction, or drop the year",
)


@jax.tree_util.register_static
class _Link(str):
    pass


class _Data(NamedTuple):
    """Whitened designs; the two sufficient statistics, or the LGD; and a zero for each group."""

    link: _Link
    mean: Any
    dispersion: Any
    statistics: Any
    groups: Any = None
    zeros: Any = None

    def shapes(self, point: Array, effect: Array | float = 0.0) -> tuple[Array, Array]:
        width = self.mean.shape[1]
        mean = mean_of(self.link, self.mean @ point[:width] + effect)
        dispersion = jnp.exp(self.dispersion @ point[width:][: self.dispersion.shape[1]])
        return mean * dispersion, (1 - mean) * dispersion

    def log_densities(self, point: Array, effect: Array | float = 0.0) -> Array:
        """Eq. 4.17."""
        a, b = self.shapes(point, effect)
        logs = self.statistics
        return (a - 1) * logs[0] + (b - 1) * logs[1] + gammaln(a + b) - gammaln(a) - gammaln(b)


def _likelihood(point: Array, data: _Data) -> Array:
    if data.groups is None:
        return data.log_densities(point).sum()

    def by_group(u: Array) -> Array:
        return (
            jnp.asarray(data.zeros)
            .at[data.groups]
            .add(data.log_densities(point, point[-1] * u[data.groups]))
        )

    return integrate_out(by_group, len(data.zeros))[0].sum()


@jax.jit
def _information(point: Array, data: _Data) -> Array:
    """Fisher's (eqs. 4.29 to 4.34): the Hessian, with the statistics at their expectations."""
    a, b = data.shapes(point)
    expected = digamma(a) - digamma(a + b), digamma(b) - digamma(a + b)
    return -jax.hessian(_likelihood)(point, data._replace(statistics=expected))


def _quasi_likelihood(point: Array, data: _Data) -> Array:
    mean = mean_of(data.link, data.mean @ point)
    return jnp.sum(data.statistics * jnp.log(mean) + (1 - data.statistics) * jnp.log1p(-mean))


@functools.partial(jax.jit, static_argnums=0)
def _mean_and_slope(link: str, eta: Any) -> tuple[Array, Array]:
    return jax.jvp(functools.partial(mean_of, link), (eta,), (jnp.ones_like(eta),))


def _predictor(link: str, mean: np.ndarray) -> np.ndarray:
    return np.asarray(jax.jit(LINKS[link][1])(mean))


def _inside(lgd: np.ndarray, margin: float) -> tuple[np.ndarray, int]:
    """Observations of 0 or less, or of 1 or more, put at the margin; and how many there were."""
    moved = np.where(lgd <= 0, margin, np.where(lgd >= 1, 1 - margin, lgd))
    return moved, int(np.sum(moved != lgd))


def _start(link: str, lgd: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, float]:
    """Coefficients for a whitened design, and a dispersion, both by moments."""
    coefficients = design.T @ _predictor(link, 0.02 + 0.96 * lgd) / len(lgd)
    mean = np.asarray(_mean_and_slope(link, design @ coefficients)[0])
    return coefficients, max(
        np.mean(mean * (1 - mean)) / (np.mean((lgd - mean) ** 2) + 1e-12) - 1, 0.5
    )


def by_likelihood(seen: Observations, link: str, mixed: bool, margin: float) -> Estimates:
    """With `mixed`, the random intercept of each group is integrated out."""
    from scipy.linalg import block_diag

    (lgd, adjusted), size = _inside(seen.lgd, margin), len(seen.lgd)
    designs = seen.mean, seen.dispersion or Design.of("", None, size)
    turns = [design.whitening() for design in designs]
    mean, dispersion = (design.matrix @ turn for design, turn in zip(designs, turns, strict=True))
    data = _Data(_Link(link), mean, dispersion, (np.log(lgd), np.log1p(-lgd)))
    coefficients, rough = _start(link, lgd, mean)
    start = np.append(coefficients, np.log(rough) * dispersion.mean(axis=0))
    dfs, width = np.full(len(start) + mixed, float(size - len(start))), len(coefficients)
    if mixed:
        assert seen.groups is not None
        data = data._replace(groups=seen.groups, zeros=np.zeros(seen.groups.max() + 1))
        shared = seen.mean.by_group(seen.groups)[1]
        if (spare := len(data.zeros) - shared.sum()) < 2:
            raise ValueError(
                f"{len(data.zeros)} groups are too few for a random intercept: add some"
            )
        dfs[:width][shared] = dfs[-1] = spare
    point, value, information, converged = maximize(
        _likelihood, np.append(start, [0.2] * mixed), data
    )

    turn = block_diag(*turns, *[np.copysign(1.0, point[-1])] * mixed)
    values = turn @ point
    if seen.dispersion is None:
        values[width] = np.exp(values[width])
        turn[width] *= values[width]
    if mixed:
        # Maximum likelihood takes the groups' effects to be less spread than they are.
        turn[dfs == spare] *= (len(data.zeros) / spare) ** 0.5
    else:
        information = np.asarray(_information(point, data))
    return Estimates(
        values, turn @ inverse(information) @ turn.T, dfs, size, adjusted, value, converged
    )


def by_quasi_likelihood(seen: Observations, link: str) -> Estimates:
    """Only the mean and the variance are modelled, so 0 and 1 stay. Errors are the sandwich's."""
    (lgd, adjusted), turn = _inside(seen.lgd, 0.0), seen.mean.whitening()
    design = seen.mean.matrix @ turn
    size, width = design.shape
    data = _Data(_Link(link), design, None, lgd)
    point, _, information, converged = maximize(
        _quasi_likelihood, _start(link, lgd, design)[0], data
    )
    mean, slope = jax.device_get(_mean_and_slope(link, design @ point))
    residuals = (lgd - mean) / (mean * (1 - mean))
    squares = residuals * (lgd - mean) * size / (size - width)

    # Each observation's influence on the coefficients, and on the dispersion.
    pull = (design * (residuals * slope)[:, None]) @ inverse(information)
    drift = -((2 * residuals + residuals**2 * (1 - 2 * mean)) * slope) @ design / size
    spread = ((squares - squares.mean()) / size + pull @ drift) / -(squares.mean() ** 2)
    influence = np.column_stack([pull @ turn.T, spread])
    if seen.groups is not None:
        influence = np.stack([np.bincount(seen.groups, x) for x in influence.T], axis=1)
    if (spare := len(influence) - width) < 1:
        raise ValueError(f"{len(influence)} groups are too few for errors by group: drop groups")
    covariance = influence.T @ influence * len(influence) / spare
    values = np.append(turn @ point, 1 / squares.mean() - 1)
    return Estimates(values, covariance, np.full(width + 1, spare), size, adjusted, None, converged)


def by_least_squares(seen: Observations, link: str, mixed: bool, margin: float) -> Estimates:
    """Eqs. 4.14 to 4.16, on yearly means and volatilities, which `groups` may have to give."""
    from scipy.linalg import block_diag

    design, spread = seen.mean, seen.dispersion
    if seen.volatility is not None:
        (means, adjusted), variances = _inside(seen.lgd, margin), seen.volatility**2
    else:
        assert seen.groups is not None
        (lgd, adjusted), counts = _inside(seen.lgd, 0.0), np.bincount(seen.groups)
        means = np.bincount(seen.groups, lgd) / counts
        variances = np.bincount(seen.groups, (lgd - means[seen.groups]) ** 2) / counts
        means, design = _inside(means, margin)[0], _yearly(design, seen.groups)
        spread = spread and _yearly(spread, seen.groups)

    years = len(means)
    values, covariance, residuals = _regress(design, _predictor(link, means))
    fitted = means if mixed else np.asarray(_mean_and_slope(link, design.matrix @ values)[0])
    _SPREAD.enforce(part := variances / (fitted * (1 - fitted)), lambda i: f"year {i + 1}")
    second = (
        _regress(spread, np.log(1 / part - 1))
        if spread
        else _regress(Design.of("", None, years), 1 / part - 1)
    )
    spare, sigma = years - len(values), np.sqrt(np.mean(residuals**2))
    dfs = [spare] * len(values) + [years - len(second[0])] * len(second[0]) + [spare] * mixed
    covariance = block_diag(covariance, second[1], *[sigma**2 / (2 * spare)] * mixed)
    values = np.concatenate([values, second[0], [sigma] * mixed])
    return Estimates(values, covariance, np.array(dfs), years, adjusted)


def _yearly(design: Design, groups: np.ndarray) -> Design:
    first, shared = design.by_group(groups)
    if not shared.all():
        raise ValueError(
            f"covariate {design.names[int(np.argmin(shared))]!r} varies within a group, and least "
            "squares sees only the groups' means: use method='likelihood'"
        )
    return first


def _regress(design: Design, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Coefficients, their covariance, and the residuals."""
    turn, (rows, width) = design.whitening(), design.matrix.shape
    unit = turn @ turn.T / rows
    coefficients = unit @ (design.matrix.T @ target)
    residuals = target - design.matrix @ coefficients
    return coefficients, unit * (residuals @ residuals) / (rows - width), residuals
