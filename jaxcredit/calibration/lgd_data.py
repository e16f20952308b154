"""Observed LGDs and their covariates, checked; and what an estimator makes of them."""

from typing import Any, NamedTuple

import numpy as np

from jaxcredit.book.labelled import common_labels, in_order
from jaxcredit.calibration.covariates import Design
from jaxcredit.calibration.inputs import Labels, column, named_columns

# Costs can take an LGD past 1, but seldom past this.
_HIGHEST_USUAL = 1.5
# A change in the mean LGD of one percentage point is too much to pass over.
NOTABLE_SHIFT = 0.01


class Observations(NamedTuple):
    """The data of a fit.

    Attributes:
        lgd: One for each default; with `volatility`, the mean of each year.
        mean: The covariates of the mean.
        dispersion: Those of the log dispersion, if it has any.
        masses: Those of the masses at 0 and 1.
        groups: Each observation's group, counted from 0.
        volatility: The standard deviation of each year's LGDs.
    """

    lgd: np.ndarray
    mean: Design
    dispersion: Design | None
    masses: Design
    groups: np.ndarray | None
    volatility: np.ndarray | None

    @classmethod
    def of(
        cls, lgd: Any, covariates: Any, dispersion: Any, masses: Any, groups: Any, volatility: Any
    ) -> "Observations":
        """From the arguments of `fit_lgd`."""
        tables = (named_columns(x) or {"": x} for x in (covariates, dispersion, masses))
        labels = common_labels(lgd, groups, volatility, *(x for t in tables for x in t.values()))
        lgd = _fractions(column("lgd", in_order("lgd", lgd, labels)))
        size = len(lgd)
        if groups is not None:
            if np.shape(groups := in_order("groups", groups, labels)) != lgd.shape:
                raise ValueError(f"groups has shape {np.shape(groups)}: give a label for each lgd")
            groups = Labels.of("groups", groups, size).codes
        mean = Design.of("covariates", covariates, size, labels)
        if dispersion is not None:
            dispersion = Design.of("dispersion_covariates", dispersion, size, labels)
        masses = mean if masses is None else Design.of("mass_covariates", masses, size, labels)
        if volatility is not None:
            volatility = column("volatility", in_order("volatility", volatility, labels), size)
        return cls(lgd, mean, dispersion, masses, groups, volatility)

    def unlike_factors(self) -> dict[str, str]:
        """For each covariate that cannot be a standard normal factor, the words that say why."""
        others = self.dispersion.unlike_factors() if self.dispersion else {}
        return others | self.masses.unlike_factors() | self.mean.unlike_factors()


def _fractions(lgd: np.ndarray) -> np.ndarray:
    """Every method clips to [0, 1], which must not hide another unit or sign."""
    clipped = np.clip(lgd, 0, 1)
    # Cures are 0 in any unit, and may be most of the data.
    if lgd.any() and (median := np.median(np.abs(lgd[lgd != 0]))) > _HIGHEST_USUAL:
        raise ValueError(f"the median lgd other than 0 is {median:g}: give fractions (45% is 0.45)")
    if np.ptp(clipped) == 0:
        raise ValueError(
            "every lgd is the same within [0, 1], so it has no law to fit: give losses as positive "
            "fractions, or use it as a fixed LGD"
        )
    if np.abs(lgd - clipped).mean() > NOTABLE_SHIFT:
        row = int(np.argmax(np.abs(lgd - clipped)))
        raise ValueError(
            f"lgd is {lgd[row]:g} at index {row}, and {np.sum(lgd != clipped):,} in all lie "
            f"outside [0, 1]. Clipping them takes the mean from {lgd.mean():.3g} to "
            f"{clipped.mean():.3g}: check their unit and sign, or clip them yourself"
        )
    return lgd


def moved_inside(lgd: np.ndarray, margin: float) -> tuple[np.ndarray, int]:
    """Observations of 0 or less, or of 1 or more, put at the margin; and how many were moved."""
    moved = np.where(lgd <= 0, margin, np.where(lgd >= 1, 1 - margin, lgd))
    return moved, int(np.sum(moved != lgd))


class Estimates(NamedTuple):
    """What an estimator finds.

    Attributes:
        values: The mean's coefficients; the dispersion or its coefficients; those of any masses at
            0 and at 1; and any random intercept.
        dfs: The degrees of freedom behind each error.
        adjusted: How many observations were moved into range.
    """

    values: np.ndarray
    covariance: np.ndarray
    dfs: np.ndarray
    observations: int
    adjusted: int
    log_likelihood: float | None = None
    converged: bool = True
