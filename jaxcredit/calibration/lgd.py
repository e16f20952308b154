"""Generalized beta regression for the loss given default: Huang (2009), chapter 4."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcredit.book.checks import Rule, as_scalar, choice, require_float64
from jaxcredit.calibration import lgd_methods
from jaxcredit.calibration.inference import Fit, Significance
from jaxcredit.calibration.lgd_data import FACTOR, INTERCEPT, Design, Observations
from jaxcredit.models.lgd.beta import BetaLGD
from jaxcredit.numerics.links import LINKS, mean_of
from jaxcredit.numerics.quadrature import normal_mean

METHODS = "likelihood", "least-squares", "quasi-likelihood"
_MARGIN = Rule("margin", lambda x: (x > 0) & (x <= 0.1), "give a fraction above 0, up to 0.1")
_SPREAD, _EFFECT = "dispersion", "random_intercept"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LGDFit(Fit):
    """A fitted beta LGD, which a model takes as its `lgd`.

    The `parameters` are "intercept" and each covariate's coefficient; then "dispersion", or the
    coefficients "dispersion:intercept" and so on of its logarithm; then any "random_intercept".

    Attributes:
        link: The link of the mean.
        adjusted: How many observations were moved into range.
    """

    link: str
    adjusted: int
    _covariates: tuple[str, ...]
    _fingerprint: int

    def likelihood_ratio_test(self, smaller: "LGDFit") -> Significance:
        """Of a fit to the same data that lacks some of this one's parameters.

        A random intercept of 0 lies on the edge of its range, so its statistic is an even mixture
        of two chi-squares (Self and Liang, 1987).
        """
        if self.log_likelihood is None or getattr(smaller, "log_likelihood", None) is None:
            raise ValueError("a likelihood ratio needs two fits with method='likelihood'")
        ours, theirs = (
            {name.removesuffix(":" + INTERCEPT) for name in fit.parameters}
            for fit in (self, smaller)
        )
        if not theirs < ours or (self._fingerprint, self.link) != (
            smaller._fingerprint,
            smaller.link,
        ):
            raise ValueError(
                "the other fit is not this one with some parameters left out, on the same data and "
                "link: call this on the larger fit, or compare their aic"
            )
        gain = max(2 * (self.log_likelihood - (smaller.log_likelihood or 0.0)), 0.0)
        test = Significance.of(gain, len(ours - theirs))
        if _EFFECT not in ours - theirs:
            return test
        return test._replace(
            p_value=(test.p_value + Significance.of(gain, test.df - 1).p_value) / 2
        )

    def mean_lgd(self, covariates: Any = None) -> np.ndarray:
        """The mean LGD at these covariates, as a book's `lgd` wants it.

        It is averaged over the random intercept, and over the "factor" unless that is given.
        """
        design = Design.of("covariates", covariates, None)
        if odd := (set(design.names) ^ set(self._covariates)) - ({FACTOR} & set(self._covariates)):
            raise ValueError(
                f"covariate {sorted(odd)[0]!r} is missing or unknown: give a column for each of "
                f"{', '.join(map(repr, self._covariates[1:])) or 'none'}"
            )
        eta = design.matrix @ [self.parameters[name] for name in design.names]
        slope = 0.0 if FACTOR in design.names else self.parameters.get(FACTOR, 0.0)
        spread = math.hypot(slope, self.parameters.get(_EFFECT, 0.0))
        means = np.asarray(
            normal_mean(functools.partial(mean_of, self.link), jnp.asarray(eta), spread)
        )
        return means[0] if covariates is None else means

    def to_lgd(self, factor: str | None = None) -> BetaLGD:
        """The law for a model. Other covariates enter through the book's `lgd`: see `mean_lgd`.

        Args:
            factor: The covariate that is the common factor, if it is not called "factor".
        """
        found, others = self.parameters, self._covariates[1:]
        if (factor or FACTOR) not in others and (factor or others):
            raise ValueError(
                f"no covariate is called {factor or FACTOR!r}: name the common factor with "
                f"to_lgd(factor=...), or for an independent LGD use BetaLGD(dispersion)"
            )
        factor = factor or FACTOR
        spread = {
            name.removeprefix(_SPREAD + ":"): x
            for name, x in found.items()
            if name.startswith(_SPREAD + ":")
        }
        if odd := spread.keys() - {INTERCEPT, factor}:
            raise ValueError(
                f"a model's dispersion can follow the factor alone, and not {odd.pop()!r}: "
                "fit without it, or give each loan its lgd_std"
            )
        return BetaLGD(
            math.exp(spread[INTERCEPT]) if spread else found[_SPREAD],
            found.get(factor, 0.0),
            link=self.link,
            dispersion_slope=spread.get(factor),
            random_intercept=found.get(_EFFECT),
        )

    def _ends(self, name: str, value: float, reach: float) -> tuple[float, float]:
        if name == _SPREAD and value > reach:
            return value * math.exp(-reach / value), value * math.exp(reach / value)
        return max(value - reach, 0.0 if name in (_SPREAD, _EFFECT) else -math.inf), value + reach

    def _p_value(self, name: str, df: float) -> str:
        from scipy.special import stdtr

        if name in (_SPREAD, _EFFECT):
            return ""
        return f"{2 * stdtr(df, -abs(self.parameters[name]) / (self.errors[name] + 1e-300)):.2g}"


def fit_lgd(
    lgd: Any,
    covariates: Any = None,
    *,
    dispersion_covariates: Any = None,
    groups: Any = None,
    random_intercept: bool = False,
    method: str = METHODS[0],
    volatility: Any = None,
    link: str = "logit",
    margin: float = 0.005,
) -> LGDFit:
    """Beta regression of observed LGDs. An intercept is always added.

    A beta law has no mass at 0 or 1. So for the likelihood, an LGD of 0 or less becomes `margin`,
    and one of 1 or more becomes 1 - `margin`. The other methods only clip to [0, 1], and so do not
    depend on that choice. `adjusted` says how many were moved.

    Args:
        lgd: One for each default; or with `volatility`, each year's mean.
        covariates: Of the mean: columns by name, a data frame, or a matrix. A bare vector is the
            common factor, as is a column called "factor".
        dispersion_covariates: Of the dispersion's logarithm, which gives the thesis's JGLM.
        groups: A label for each LGD, usually its year.
        random_intercept: Whether each group has a normal effect, which gives the thesis's GLMM.
        method: "likelihood"; "least-squares" on the groups' means and volatilities; or
            "quasi-likelihood", whose errors allow for dependence within `groups`.
        volatility: For least squares on yearly figures: each year's standard deviation.
        link: "logit", "probit" or "cloglog".
        margin: See above.

    >>> fit = fit_lgd([0.2, 0.9, 0.45, 0.6, 0.1, 0.75], [1.0, -1.5, 0.3, 0.1, 1.2, -0.4])
    >>> fit.to_lgd().slope < 0
    True
    """
    require_float64()
    choice("method", method, METHODS)
    choice("link", link, tuple(LINKS))
    mixed, margin = (
        bool(choice("random_intercept", random_intercept, (True, False))),
        as_scalar(_MARGIN, margin),
    )
    seen = Observations.of(lgd, covariates, dispersion_covariates, groups, volatility)
    _check_combination(seen, method, mixed)
    if method == "likelihood":
        found = lgd_methods.by_likelihood(seen, link, mixed, margin)
    elif method == "least-squares":
        found = lgd_methods.by_least_squares(seen, link, mixed, margin)
    else:
        found = lgd_methods.by_quasi_likelihood(seen, link)

    spread = (
        [f"{_SPREAD}:{name}" for name in seen.dispersion.names] if seen.dispersion else [_SPREAD]
    )
    names = [*seen.mean.names, *spread, *[_EFFECT] * mixed]
    form = "GLMM" if mixed else "JGLM" if seen.dispersion else "GLM"
    place = f"{margin:g} from the ends" if method == "likelihood" else "0 or 1"
    return LGDFit(
        parameters=dict(zip(names, found.values.tolist(), strict=True)),
        covariance=found.covariance,
        observations=found.observations,
        log_likelihood=found.log_likelihood,
        converged=found.converged,
        _title=f"Beta regression ({form}, {link} link) by {method}, n = {found.observations:,}",
        _dfs=found.dfs,
        _notes=(f"{found.adjusted:,} LGDs out of range were moved to {place}.",)
        * bool(found.adjusted),
        link=link,
        adjusted=found.adjusted,
        _covariates=seen.mean.names,
        _fingerprint=hash((seen.lgd.tobytes(), margin * bool(found.adjusted))),
    )


def _check_combination(seen: Observations, method: str, mixed: bool) -> None:
    grouped, yearly, fault = seen.groups is not None, seen.volatility is not None, None
    if method == "least-squares":
        if grouped == yearly:
            fault = "least squares needs either groups, or yearly means with their volatility"
    elif yearly:
        fault = "volatility serves least squares only: add method='least-squares'"
    elif method == "quasi-likelihood" and (mixed or seen.dispersion):
        fault = "quasi-likelihood fits the mean and one dispersion: use method='likelihood'"
    elif method == "likelihood" and grouped != mixed:
        fault = "the likelihood takes groups only with random_intercept=True: give both or neither"
    if fault:
        raise ValueError(fault)
