"""Generalized beta regression for the loss given default: Huang (2009), chapter 4."""

import zlib
from typing import Any

import numpy as np

from jaxcredit.book.checks import Rule, as_scalar, choice, require_float64
from jaxcredit.calibration.lgd_data import Observations
from jaxcredit.calibration.lgd_fit import DISPERSION, RANDOM_INTERCEPT, LGDFit
from jaxcredit.calibration.lgd_likelihood import by_likelihood
from jaxcredit.calibration.lgd_moments import by_least_squares, by_quasi_likelihood
from jaxcredit.numerics.links import LINKS

METHODS = "likelihood", "least-squares", "quasi-likelihood"
_MARGIN = Rule("margin", lambda x: (x > 0) & (x <= 0.1), "give a fraction above 0, up to 0.1")
_USUAL_MARGIN = 0.005
# Moving a share s of the LGDs from an end to the usual margin biases the mean by about s / 2. So up
# to this share, the plain beta law is kept.
_FEW_AT_THE_ENDS = 0.01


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
    margin: float = _USUAL_MARGIN,
    masses: bool | None = None,
    mass_covariates: Any = None,
) -> LGDFit:
    """Beta regression of observed LGDs, with masses at 0 and 1 where the data have them.

        link(μ) = intercept + coefficients · covariates,    variance = μ (1 - μ) / (1 + dispersion)

    With masses, μ is still the mean of all the LGDs. P(LGD = 0) = α₀ (1 - μ) and P(LGD = 1) = α₁ μ,
    where logit α₀ and logit α₁ are linear in `mass_covariates`, and the rest is beta.

    Args:
        lgd: One for each default; or with `volatility`, each year's mean. Those beyond 0 or 1
            count as 0 or 1.
        covariates: Of the mean: columns by name, a data frame, a matrix or one vector. Text and
            categorical types get a coefficient for each category but the first. The column
            "factor" is the standard normal common factor. So is a lone vector, unless it has
            another name.
        dispersion_covariates: Of the dispersion's logarithm, which gives Huang's JGLM.
        groups: A label for each LGD, usually its year.
        random_intercept: Whether each group has a normal effect, which gives Huang's GLMM.
        method: "likelihood"; "least-squares" on the groups' means and volatilities; or
            "quasi-likelihood", which assumes no law, and whose errors allow for dependence within
            `groups`.
        volatility: For least squares on yearly figures: each year's standard deviation.
        link: "logit", "probit" or "cloglog".
        margin: For the likelihood without masses, 0 becomes `margin` and 1 becomes 1 - `margin`.
        masses: Whether the likelihood has masses at 0 and 1. By default it has if over 1% of the
            LGDs lie there, and `margin` is unchanged. If the others are then too few for a beta
            law, or all alike, the quasi-likelihood is used.
        mass_covariates: Of the masses. By default those of the mean; `{}` gives none.

    Returns:
        The estimates with their errors, intervals and tests. A copula takes it as its `lgd`.

    Example:
        >>> fit = fit_lgd([0.2, 0.9, 0.45, 0.6, 0.1, 0.75], [1.0, -1.5, 0.3, 0.1, 1.2, -0.4])
        >>> fit.to_lgd().slope < 0
        True
        >>> fit = fit_lgd([0, 0, 0, 0.2, 0.4, 0.5, 0.6, 0.8, 1, 1] * 5)
        >>> round(float(fit.mean_lgd()), 3)
        0.45
    """
    require_float64()
    choice("method", method, METHODS)
    choice("link", link, tuple(LINKS))
    mixed = bool(choice("random_intercept", random_intercept, (True, False)))
    margin = as_scalar(_MARGIN, margin)
    seen = Observations.of(
        lgd, covariates, dispersion_covariates, mass_covariates, groups, volatility
    )
    _check_combination(seen, method, mixed)
    asked = _asks_for_masses(masses, mass_covariates, method, margin)
    counts = {"zero": int(np.sum(seen.lgd <= 0)), "one": int(np.sum(seen.lgd >= 1))}
    many = sum(counts.values()) > _FEW_AT_THE_ENDS * len(seen.lgd)
    ends = [end for end, count in counts.items() if count and (many if asked is None else asked)]

    notes = [f"{counts['zero']:,} LGDs are 0 and {counts['one']:,} are 1."] * bool(ends)
    if ends and not _has_beta_part(seen, len(ends)):
        fault = "the LGDs between 0 and 1 are too few for a beta law, or all alike"
        if asked or mixed or seen.dispersion:
            raise ValueError(f"{fault}: fit only the mean, with method='quasi-likelihood'")
        method, ends = "quasi-likelihood", []
        notes.append(f"The quasi-likelihood was used, since {fault}.")
    margin = 0.0 if ends else margin
    if method == "likelihood":
        found = by_likelihood(seen, link, mixed, margin, is_chosen=asked is not None)
    elif method == "least-squares":
        found = by_least_squares(seen, link, mixed, margin)
    else:
        found = by_quasi_likelihood(seen, link)
    if found.adjusted:
        place = f"{margin:g} from the ends" if method == "likelihood" and margin else "0 or 1"
        notes.append(f"{found.adjusted:,} LGDs out of range were moved to {place}.")

    names = [
        *seen.mean.names,
        *(
            [f"{DISPERSION}:{x}" for x in seen.dispersion.names]
            if seen.dispersion
            else [DISPERSION]
        ),
        *(f"{end}:{name}" for end in ends for name in seen.masses.names),
        *[RANDOM_INTERCEPT] * mixed,
    ]
    form = "GLMM" if mixed else "JGLM" if seen.dispersion else "GLM"
    title = f"Beta regression ({form}, {link} link{', with masses' * bool(ends)}) by {method}"
    settings = f"{link} {margin * any(counts.values())}"
    return LGDFit(
        parameters=dict(zip(names, found.values.tolist(), strict=True)),
        covariance=found.covariance,
        observations=found.observations,
        log_likelihood=found.log_likelihood,
        converged=found.converged,
        _title=f"{title}, n = {found.observations:,}",
        _dfs=found.dfs,
        _notes=tuple(notes),
        link=link,
        adjusted=found.adjusted,
        method=method,
        _levels=seen.mean.levels,
        _unlike_factors=seen.unlike_factors(),
        _masses=seen.masses if ends else None,
        _groups=len(seen.lgd) if seen.groups is None else int(seen.groups.max()) + 1,
        _fingerprint=zlib.crc32(seen.lgd.tobytes() + settings.encode()),
    )


def _asks_for_masses(masses: Any, mass_covariates: Any, method: str, margin: float) -> bool | None:
    """What the arguments say of masses; None if they leave it to the data."""
    if masses is not None:
        choice("masses", masses, (True, False))
    allowed = method == "likelihood" and margin == _USUAL_MARGIN and masses in (None, True)
    if not masses and mass_covariates is None:
        return None if allowed else False
    if not allowed:
        raise ValueError(
            "masses and mass_covariates keep the 0s and 1s in the likelihood: drop them, or drop "
            "method, margin and masses=False"
        )
    return True


def _has_beta_part(seen: Observations, masses: int) -> bool:
    """Whether the LGDs between 0 and 1 bound the dispersion: no mean may pass through them all."""
    inner = seen.lgd[(seen.lgd > 0) & (seen.lgd < 1)]
    coefficients = len(seen.mean.names) + masses * (len(seen.masses.names) - 1)
    return len(inner) > coefficients + 1 and np.ptp(inner) > 0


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
