"""Beta regression by maximum likelihood: Huang (2009), section 4.4, and masses at 0 and 1."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import digamma

from jaxcredit.calibration.covariates import Design
from jaxcredit.calibration.lgd_data import NOTABLE_SHIFT, Estimates, Observations, moved_inside
from jaxcredit.calibration.lgd_densities import InflatedBeta, mean_and_slope, predictor_of
from jaxcredit.calibration.regression import Regression, inverse, maximize
from jaxcredit.measures.status import AccuracyWarning
from jaxcredit.runtime.caller import warn_caller

REMEDY = "drop a covariate that separates the data, or add data"
# A random intercept starts here, since 0 is a stationary point.
_FIRST_RANDOM_INTERCEPT = 0.2


def starting_values(link: str, lgd: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, float]:
    """Coefficients for a whitened design, and a dispersion, by least squares and moments."""
    coefficients = design.T @ predictor_of(link, 0.02 + 0.96 * lgd) / len(lgd)
    mean = mean_and_slope(link, design @ coefficients)[0]
    dispersion = np.mean(mean * (1 - mean)) / (np.mean((lgd - mean) ** 2) + 1e-12) - 1
    return coefficients, max(dispersion, 0.5)


def by_likelihood(
    seen: Observations, link: str, mixed: bool, margin: float, *, is_chosen: bool
) -> Estimates:
    """Maximise the likelihood of `InflatedBeta`.

    Args:
        seen: The data.
        link: Of the mean.
        mixed: Whether each group has a random intercept, which is integrated out.
        margin: How far LGDs of 0 and 1 are moved inside. With 0 they stay, and have masses.
        is_chosen: Whether the user asked for this law, however badly it suits the data.
    """
    (lgd, adjusted), size = moved_inside(seen.lgd, margin), len(seen.lgd)
    density = InflatedBeta.of(link, lgd)
    has_mass = np.array([density.is_zero.any(), density.is_one.any()])

    # The search runs on whitened designs. A mass that the data lack has no columns.
    designs = seen.mean, seen.dispersion or Design.constant(size), seen.masses, seen.masses
    whitenings = [
        design.whitening() if used else np.zeros((len(design.names), 0))
        for design, used in zip(designs, [True, True, *has_mass], strict=True)
    ]
    matrices = [design.matrix @ x for design, x in zip(designs, whitenings, strict=True)]
    coefficients, dispersion = starting_values(link, lgd, matrices[0])
    start = np.concatenate(
        [
            coefficients,
            np.log(dispersion) * matrices[1].mean(axis=0),
            np.zeros(matrices[2].shape[1] + matrices[3].shape[1]),
            [_FIRST_RANDOM_INTERCEPT] * mixed,
        ]
    )
    width, dfs = len(coefficients), np.full(len(start), float(size - len(start) + mixed))
    # The parameters that only the differences between groups can show.
    between = np.zeros(len(start), bool)
    if mixed:
        assert seen.groups is not None
        between[:width], between[-1] = seen.mean.by_group(seen.groups)[1], True
        groups = seen.groups.max() + 1
        if (spare := groups - between[:width].sum()) < 2:
            raise ValueError(f"{groups} groups are too few for a random intercept: add some")
        dfs[between] = spare
    regression = Regression(density, matrices, seen.groups, np.ones((size, int(mixed))))
    point, best, converged = maximize(regression, start, REMEDY)

    predictors = regression.predictors(point, best.posterior.means[None])[0]
    mean = mean_and_slope(link, predictors[:, 0])[0]
    if converged and (fault := _wrong_mean(np.clip(seen.lgd, 0, 1), mean, adjusted * bool(margin))):
        if not is_chosen:
            raise ValueError(f"{fault}; to fit this law all the same, give masses=True or False")
        warn_caller(fault, AccuracyWarning)
    information = best.information
    if not mixed and not has_mass.any():
        expected = _expected_statistics(density, mean, np.exp(predictors[:, 1]))
        information = Regression(expected, matrices)(point).information

    jacobian = block_diag(*whitenings, *[np.copysign(1.0, point[-1])] * mixed)
    jacobian = jacobian[jacobian.any(axis=1)]
    values = jacobian @ point
    if seen.dispersion is None:
        values[width] = np.exp(values[width])
        jacobian[width] *= values[width]
    if mixed:
        # Maximum likelihood takes the groups' effects to be less spread than they are.
        jacobian[between] *= (groups / spare) ** 0.5
    covariance = jacobian @ inverse(information) @ jacobian.T
    return Estimates(values, covariance, dfs, size, adjusted, best.value, converged)


def _expected_statistics(
    density: InflatedBeta, mean: np.ndarray, total: np.ndarray
) -> InflatedBeta:
    """With log y and log(1 - y) at their means, the information is Fisher's (eqs. 4.29 to 4.34)."""
    return density._replace(
        log_lgd=digamma(mean * total) - digamma(total),
        log_recovery=digamma((1 - mean) * total) - digamma(total),
    )


def _wrong_mean(lgd: np.ndarray, mean: np.ndarray, moved: int) -> str:
    """The likelihood matches the means of log y and log(1 - y), and not that of y itself.

    Under a beta law the two agree to well within a standard error. LGDs heaped at or near 0 and 1
    pull them apart.
    """
    residuals = lgd - mean
    if abs(residuals.mean()) <= max(NOTABLE_SHIFT, 2 * residuals.std() / len(lgd) ** 0.5):
        return ""
    cause = (
        f"{moved:,} LGDs of 0 and 1 were moved to the margin, so give masses=True"
        if moved
        else "these LGDs are not beta distributed, so give those near 0 and 1 as 0 and 1"
    )
    return (
        f"the fitted mean LGD is {mean.mean():.3f}, and the sample's is {lgd.mean():.3f}: "
        f"{cause}, or use method='quasi-likelihood'"
    )
