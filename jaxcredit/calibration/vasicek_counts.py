"""Vasicek's model by the binomial likelihood, for grades that share each year's factor."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfcx, gammaln, log_ndtr, logsumexp, ndtr, ndtri

from jaxcredit.calibration.default_history import History
from jaxcredit.calibration.marginal import Posterior
from jaxcredit.calibration.regression import Regression, inverse, maximize
from jaxcredit.calibration.vasicek_fit import VasicekFit, pd_and_rho
from jaxcredit.measures.status import AccuracyWarning
from jaxcredit.runtime.caller import warn_caller

# The chance that a normal lies within one standard deviation of its mean.
_ONE_ERROR = math.erf(0.5**0.5)


class _Binomial(NamedTuple):
    """d · log Φ(x) + (n - d) · log Φ(-x), for d defaults among n obligors."""

    defaults: np.ndarray
    survivors: np.ndarray

    def values(self, predictors: np.ndarray) -> np.ndarray:
        score = predictors[..., 0]
        return self.defaults * log_ndtr(score) + self.survivors * log_ndtr(-score)

    def derivatives(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        score = predictors[..., 0]
        # φ(x) / Φ(x) and φ(x) / Φ(-x), in a form that cannot divide 0 by 0.
        down, up = (math.sqrt(2 / math.pi) / erfcx(x / math.sqrt(2)) for x in (-score, score))
        first = self.defaults * down - self.survivors * up
        second = -self.defaults * down * (down + score) - self.survivors * up * (up - score)
        return self.values(predictors), first[..., None], second[..., None, None]


def fit_counts(history: History, rho_by_grade: bool) -> VasicekFit:
    """Maximise Σₜ log E[Π Binomial(defaults; obligors, Φ(m - s · Zₜ))], the product over grades."""
    # A grade with no default has its maximum at a PD of 0, where it says nothing of the others.
    seen = history.defaults.sum(axis=0) > 0
    if rho_by_grade and not seen.all():
        raise ValueError(
            f"grade {history.grades[np.argmin(seen)]!r} never defaults, so it has no rho of its "
            "own: merge it with the next grade, or drop rho_by_grade"
        )
    defaults, obligors = history.defaults[:, seen], history.obligors[:, seen]
    if np.all((defaults == 0) | (defaults == obligors)) and defaults.shape[1] == 1:
        raise ValueError(
            "in each year either no obligor defaults or all do, so rho is 1 or cannot be seen: "
            "if the rows are single obligors, give their years"
        )
    grades, survivors = defaults.shape[1], obligors - defaults
    year, grade = np.divmod(np.arange(defaults.size), grades)
    indicators = np.eye(grades)[grade]
    loadings = -(indicators if rho_by_grade else np.ones((defaults.size, 1)))
    density = _Binomial(defaults.ravel(), survivors.ravel())
    # The search starts from the pooled default rates, at a rho of 0.08.
    start = np.append(ndtri(defaults.sum(0) / obligors.sum(0)), [0.3] * loadings.shape[1])
    point, best, converged = maximize(
        Regression(density, [indicators], year, loadings),
        start,
        "these defaults do not show rho, so add years or merge grades",
    )

    # Z and -Z fit equally well. A low factor is to mean a bad year.
    sign = math.copysign(1.0, point[grades:].sum())
    signs = np.where(np.arange(len(point)) < grades, 1.0, sign)
    point, covariance = signs * point, np.outer(signs, signs) * inverse(best.information)
    posterior = best.posterior._replace(nodes=sign * best.posterior.nodes)
    if rho_by_grade:
        _warn_of_opposed_grades(history, point[grades:], np.diag(covariance)[grades:])

    suffixes = [f"[{label}]" for label in history.grades] or [""]
    names = [f"pd{x}" for x in suffixes] + [f"rho{x}" for x in (suffixes if rho_by_grade else [""])]
    fitted = np.flatnonzero(np.append(seen, [True] * loadings.shape[1]))
    values, full = np.zeros(len(names)), np.zeros((len(names), len(names)))
    values[fitted], full[np.ix_(fitted, fitted)] = pd_and_rho(
        point[:grades], point[grades:], covariance
    )
    intervals, notes = {}, []
    for i in np.flatnonzero(~seen):
        bound = functools.partial(_without_default, history.obligors[:, i], point[-1], posterior)
        intervals[names[i]], full[i, i] = bound, bound(_ONE_ERROR)[1] ** 2
        notes.append(
            f"Grade {history.grades[i]!r} never defaults, so its estimate is 0, and its PD may be "
            f"up to {bound(0.95)[1]:.2g}: use that bound or a floor, or merge the grade."
        )
        warn_caller(notes[-1], AccuracyWarning)

    ways = gammaln(obligors + 1) - gammaln(defaults + 1) - gammaln(survivors + 1)
    observed = int(np.sum(history.obligors.sum(axis=1) > 0))
    of_grades = f" in {len(history.grades)} grades" * (len(history.grades) > 1)
    return VasicekFit(
        parameters=dict(zip(names, values.tolist(), strict=True)),
        covariance=full,
        observations=int(np.sum(history.obligors > 0)),
        log_likelihood=best.value + float(ways.sum()),
        converged=converged,
        _title=f"Vasicek's model on {observed} years of counts{of_grades}, by the likelihood",
        _dfs=np.full(len(names), observed - 1),
        _notes=tuple(notes),
        factors=posterior.means,
        grades=history.grades,
        years=history.years,
        _intervals=intervals,
    )


def _without_default(
    obligors: np.ndarray, spread: float, posterior: Posterior, confidence: float
) -> tuple[float, float]:
    """From 0 to the PD at which no default in any year has the chance (1 - confidence) / 2.

    The years' factors have the law that the other grades give them.
    """

    def excess(threshold: float) -> float:
        score = threshold * math.hypot(1, spread) - spread * posterior.nodes
        by_year = logsumexp(obligors * log_ndtr(-score), b=posterior.weights, axis=0)
        return by_year.sum() - math.log((1 - confidence) / 2)

    return 0.0, float(ndtr(brentq(excess, -40.0, 40.0)))


def _warn_of_opposed_grades(history: History, spreads: np.ndarray, variances: np.ndarray) -> None:
    """rho is a square, and hides a loading that is negative by more than two errors."""
    if (opposed := spreads < -2 * np.sqrt(variances)).any():
        warn_caller(
            f"grade {history.grades[np.argmax(opposed)]!r} defaults more in the others' good "
            "years, which rho cannot express: give it the loading -√rho",
            AccuracyWarning,
        )
