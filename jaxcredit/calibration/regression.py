"""Maximum likelihood for observations that depend on linear predictors and a shared effect.

Counts of defaults and LGDs are both of this form. Each supplies the log density of one observation
with its derivatives in the predictors, and the chain rule to the coefficients is done here.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array

from jaxcredit.calibration.marginal import Posterior, integrate_out
from jaxcredit.measures.status import AccuracyWarning
from jaxcredit.runtime.caller import warn_caller

_MOST_STEPS = 200
# The search ends when Newton's step would add less than this to the log likelihood. That step is
# then 1e-4 standard errors long, and is still taken.
_CLOSE = 1e-8
# Where rounding stops the search sooner, 0.004 standard errors from the maximum are near enough.
_CLOSE_ENOUGH = 1e-5
# Curvatures below this count as none: such a direction is not identified.
_FLAT = 1e-9
# Nodes times observations that are held at once. Each takes about 200 bytes.
_CELLS = 2**18


class Density(Protocol):
    """The log densities of all observations. Predictors are nodes by observations by kinds."""

    def values(self, predictors: np.ndarray) -> np.ndarray:
        """Nodes by observations."""

    def derivatives(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The values, their gradients (one more axis) and their Hessians (two more)."""


class Evaluation(NamedTuple):
    """The log likelihood at some coefficients, its gradient, and minus its Hessian."""

    value: float
    gradient: np.ndarray
    information: np.ndarray
    posterior: Posterior


class Regression:
    """Predictor j is designs[j] @ βⱼ, and the first has (loadings @ s) · N[group] added.

    The coefficients are all the βⱼ in turn, and then s. Each group's N is standard normal, and is
    integrated out. Without `groups` there is no such term.
    """

    def __init__(
        self,
        density: Density,
        designs: Sequence[np.ndarray],
        groups: np.ndarray | None = None,
        loadings: np.ndarray | None = None,
    ) -> None:
        size = len(designs[0])
        self.density, self.mixed, self.kinds = density, groups is not None, len(designs)
        self.groups = np.zeros(size, int) if groups is None else groups
        self.blocks = [*designs, np.zeros((size, 0)) if loadings is None else loadings]
        edges = np.cumsum([0, *(block.shape[1] for block in self.blocks)])
        self.slices = list(itertools.starmap(slice, itertools.pairwise(edges)))
        # Multiplying by this sums the observations of each group.
        self.members = csr_array((np.ones(size), (self.groups, np.arange(size))))

    def predictors(self, point: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Nodes by observations by kinds, for effects that are nodes by groups."""
        *fixed, loading = (x @ point[s] for x, s in zip(self.blocks, self.slices, strict=True))
        found = np.tile(np.column_stack(fixed), (len(effects), 1, 1))
        found[..., 0] += loading * effects[:, self.groups]
        return found

    def __call__(self, point: np.ndarray) -> Evaluation:
        """From the score S and the Hessian H given N.

        The gradient is E[S], and the Hessian E[H] + Cov(S), under each group's posterior.
        """
        posterior = self._posterior(point)
        scores = np.zeros((*posterior.nodes.shape, len(point)))
        hessian, value = np.zeros((len(point), len(point))), 0.0
        for part in self._parts(len(posterior.nodes)):
            nodes, weights = posterior.nodes[part], posterior.weights[part][:, self.groups]
            values, first, second = self.density.derivatives(self.predictors(point, nodes))
            value += values.sum()
            # For each block: the predictor that it moves, and what multiplies its columns.
            moves = [*((j, 1.0) for j in range(self.kinds)), (0, nodes[:, self.groups])]
            terms = [x for x in zip(moves, self.blocks, self.slices, strict=True) if x[1].size]
            for (j, scale), block, place in terms:
                slopes = (first[..., j] * scale).T
                for i, x in enumerate(block.T, place.start):
                    scores[part, :, i] = (self.members @ (slopes * x[:, None])).T
                for (k, other_scale), other, other_place in terms:
                    bend = np.sum(weights * second[..., j, k] * scale * other_scale, axis=0)
                    hessian[place, other_place] += (block.T * bend) @ other
        means = np.einsum("kg,kgp->gp", posterior.weights, scores)
        centred = ((scores - means) * np.sqrt(posterior.weights)[..., None]).reshape(-1, len(point))
        value = posterior.log_likelihood.sum() if self.mixed else value
        return Evaluation(float(value), means.sum(0), -hessian - centred.T @ centred, posterior)

    def _posterior(self, point: np.ndarray) -> Posterior:
        if not self.mixed:
            return Posterior(np.zeros((1, 1)), np.ones((1, 1)), np.zeros(1), True)

        def log_density(nodes: np.ndarray) -> np.ndarray:
            parts = (self.predictors(point, nodes[part]) for part in self._parts(len(nodes)))
            return np.concatenate([(self.members @ self.density.values(x).T).T for x in parts])

        return integrate_out(log_density, self.members.shape[0])

    def _parts(self, nodes: int) -> Iterator[slice]:
        size = max(_CELLS // len(self.groups), 1)
        return (slice(start, start + size) for start in range(0, nodes, size))


def maximize(
    likelihood: Callable[[np.ndarray], Evaluation], start: np.ndarray, remedy: str
) -> tuple[np.ndarray, Evaluation, bool]:
    """Newton's method in a trust region. If it fails, it warns with the remedy.

    Returns:
        The best coefficients, the evaluation there, and whether that is a maximum.
    """

    @functools.lru_cache(maxsize=4)
    def cached(point: tuple[float, ...]) -> Evaluation:
        with np.errstate(all="ignore"):
            found = likelihood(np.array(point))
        if np.isfinite(found.value + found.information.sum()) and found.posterior.accurate:
            return found
        # A step to where the likelihood cannot be computed is turned down.
        return Evaluation(-np.inf, np.ones(len(point)), np.eye(len(point)), found.posterior)

    def at(point: np.ndarray) -> Evaluation:
        return cached(tuple(point))

    def stop_when_close(intermediate_result: Any) -> None:
        found = at(intermediate_result.x)
        if _newton_step(found)[1] < _CLOSE or not np.isfinite(found.value):
            raise StopIteration

    point = minimize(
        lambda x: -at(x).value,
        start,
        method="trust-exact",
        jac=lambda x: -at(x).gradient,
        hess=lambda x: at(x).information,
        callback=stop_when_close,
        options={"maxiter": _MOST_STEPS, "gtol": 1e-12},
    ).x
    step, gain = _newton_step(at(point))
    if not (converged := gain < _CLOSE_ENOUGH):
        warn_caller(f"the fit has not converged: {remedy}", AccuracyWarning)
    elif at(point + step).value > at(point).value - _CLOSE:
        point = point + step
    return point, at(point), converged


def _newton_step(found: Evaluation) -> tuple[np.ndarray, float]:
    """The step, and twice what it would gain. A saddle point or a minimum is never close."""
    curvatures, axes = np.linalg.eigh(found.information)
    step = axes @ (found.gradient @ axes / np.maximum(np.abs(curvatures), _FLAT))
    return step, float(found.gradient @ step) if curvatures[0] > -_CLOSE_ENOUGH else np.inf


def inverse(information: np.ndarray) -> np.ndarray:
    """The covariance. A direction with no information gets a huge variance, and never a NaN."""
    curvatures, axes = np.linalg.eigh(information)
    return axes / np.maximum(np.abs(curvatures), 1e-12) @ axes.T
