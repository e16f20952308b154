"""Vasicek's PD, asset correlation and yearly factors, from a history of defaults."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from jaxcredit.book.checks import Rule, choice, require_float64, whole_number
from jaxcredit.calibration.inference import Fit, column, integrate_out, inverse, maximize

_RATE = Rule(
    "default_rates",
    lambda x: (x > 0) & (x < 1),
    "give fractions above 0 (1.5% is 0.015); for years with no default, give defaults and obligors",
)
_LEAST_YEARS = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class VasicekFit(Fit):
    """The `parameters` are "pd" and "rho".

    Attributes:
        factors: Each year's common factor, which is low in a bad year.
    """

    factors: np.ndarray

    @property
    def pd(self) -> float:
        """The long-run probability of default."""
        return self.parameters["pd"]

    @property
    def rho(self) -> float:
        """The asset correlation."""
        return self.parameters["rho"]

    def _ends(self, name: str, value: float, reach: float) -> tuple[float, float]:
        if name == "pd":
            return value * math.exp(-reach / value), min(
                value * math.exp(min(reach / value, 99)), 1.0
            )
        # The loading is nearer to normal than its square, and has an error at 0 too.
        loading = math.sqrt(value)
        reach /= 2 * loading + self.errors["rho"] ** 0.5 * (value < 1e-8)
        return max(loading - reach, 0.0) ** 2, min(loading + reach, 1.0) ** 2


def fit_vasicek(
    default_rates: Any = None, *, defaults: Any = None, obligors: Any = None, ddof: int = 1
) -> VasicekFit:
    """Fit one PD and one asset correlation to yearly default rates, or to counts.

    Rates are taken to be those of a large pool (Huang, 2009, eqs. 4.18 and 4.19). Counts are fitted
    by the binomial likelihood, which allows years with no default. Their factors are then the
    means given the counts, and so are shrunk toward 0.

    Args:
        default_rates: One fraction for each year.
        defaults: In their place, each year's number of defaults.
        obligors: With `defaults`, each year's number of obligors, or one number for all.
        ddof: For rates. With 1 a variance is divided by the years less one, as in the thesis's
            figures. With 0 it is divided by the years, which maximises the likelihood.

    >>> fit = fit_vasicek([0.012, 0.004, 0.031, 0.009, 0.017])
    >>> round(fit.pd, 4), round(fit.rho, 4)
    (0.0153, 0.0782)
    """
    require_float64()
    if (default_rates is None) == (defaults is None) or (defaults is None) != (obligors is None):
        raise ValueError("give either default_rates, or both defaults and obligors")
    history = (
        column("defaults", defaults)
        if default_rates is None
        else column("default_rates", default_rates)
    )
    if len(history) < _LEAST_YEARS:
        raise ValueError(
            f"{len(history)} years cannot show a correlation: give {_LEAST_YEARS} or more"
        )
    if default_rates is None:
        return _from_counts(history, column("obligors", obligors, len(history)))
    _RATE.enforce(history, _year)
    return _from_rates(history, choice("ddof", ddof, (0, 1)))


def _year(index: int) -> str:
    return f"year {index + 1}"


def _from_rates(rates: np.ndarray, ddof: int) -> VasicekFit:
    from scipy.special import ndtri

    scores, years = ndtri(rates), len(rates)
    mean, spread = scores.mean(), scores.std(ddof=ddof)
    if spread < 1e-9:
        raise ValueError("every year has the same default rate, so no factor shows: use rho = 0")
    factors = (mean - scores) / spread
    likelihood = np.sum(scores**2 - factors**2) / 2 - years * math.log(spread)
    covariance = spread**2 * np.diag([1 / years, 1 / (2 * (years - ddof))])
    return _fit(mean, spread, covariance, factors, likelihood, True, "default rates")


def _by_year(point: Array, data: tuple[Array, Array]) -> tuple[Array, Array]:
    def log_density(factor: Array) -> Array:
        score = point[0] - point[1] * factor
        return data[0] * log_ndtr(score) + (data[1] - data[0]) * log_ndtr(-score)

    return integrate_out(log_density, len(data[0]))


def _likelihood(point: Array, data: tuple[Array, Array]) -> Array:
    return jnp.sum(_by_year(point, data)[0])


def _from_counts(defaults: np.ndarray, obligors: np.ndarray) -> VasicekFit:
    from scipy.special import gammaln, ndtri

    whole_number("defaults", 0).enforce(defaults, _year)
    whole_number("obligors", 1).enforce(obligors, _year)
    Rule("obligors - defaults", lambda x: x >= 0, "count the defaulted among the obligors").enforce(
        obligors - defaults, _year
    )
    if not 0 < defaults.sum() < obligors.sum():
        raise ValueError("no obligor ever defaults, or all do, so nothing can be fitted: add years")
    scores = ndtri((defaults + 0.5) / (obligors + 1))
    start, data = np.array([scores.mean(), max(scores.std(), 0.1)]), (defaults, obligors)
    point, value, information, converged = maximize(_likelihood, start, data)
    ways = gammaln(obligors + 1) - gammaln(defaults + 1) - gammaln(obligors - defaults + 1)
    signs = np.array([1.0, math.copysign(1.0, point[1])])
    factors = signs[1] * np.asarray(jax.jit(_by_year)(point, data)[1])
    covariance = np.outer(signs, signs) * inverse(information)
    return _fit(
        point[0], abs(point[1]), covariance, factors, value + ways.sum(), converged, "counts"
    )


def _fit(
    mean: float,
    spread: float,
    covariance: np.ndarray,
    factors: np.ndarray,
    likelihood: float,
    converged: bool,
    source: str,
) -> VasicekFit:
    """From the mean and standard deviation of the yearly PD's normal score."""
    total = 1 + spread**2
    threshold = mean / math.sqrt(total)
    bell = math.exp(-(threshold**2) / 2) / math.sqrt(2 * math.pi * total)
    slopes = np.array([[bell, -bell * mean * spread / total], [0.0, 2 * spread / total**2]])
    moved = slopes @ covariance @ slopes.T
    if spread**2 < 1e-8:
        # At 0, rho moves with the square of the spread's error.
        moved[1, 1] = covariance[1, 1] ** 2
    parameters = {"pd": math.erfc(-threshold / math.sqrt(2)) / 2, "rho": float(spread**2 / total)}
    title, dfs = (
        f"Vasicek's model on {len(factors)} years of {source}",
        np.full(2, len(factors) - 1),
    )
    return VasicekFit(
        parameters, moved, len(factors), float(likelihood), converged, title, dfs, (), factors
    )
