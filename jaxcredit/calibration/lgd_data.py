"""Observed LGDs and their covariates, checked and made into design matrices."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.calibration.inference import column

FACTOR, INTERCEPT = "factor", "intercept"


class Design(NamedTuple):
    """Named columns, the first of which is 1."""

    names: tuple[str, ...]
    matrix: np.ndarray

    @classmethod
    def of(cls, what: str, covariates: Any, length: int | None) -> "Design":
        """From a mapping, a data frame, a matrix, or one vector, which is the factor."""
        if covariates is None:
            named = {}
        elif isinstance(covariates, Mapping) or hasattr(covariates, "columns"):
            keys = (
                covariates
                if isinstance(covariates, Mapping)
                else getattr(covariates, "column_names", covariates.columns)
            )
            named = {str(name): covariates[name] for name in keys}
        elif np.ndim(covariates) == 2:
            named = {f"x{i + 1}": x for i, x in enumerate(np.transpose(covariates))}
        else:
            named = {FACTOR: covariates}
        if taken := {INTERCEPT, "dispersion", "random_intercept"} & set(named):
            raise ValueError(
                f"{what} has a column {taken.pop()!r}, which the fit adds: drop or rename it"
            )
        if length is None:
            length = max((np.size(x) for x in named.values()), default=1)
        columns = [column(f"{what} {name!r}", x, length) for name, x in named.items()]
        return cls((INTERCEPT, *named), np.column_stack([np.ones(length), *columns]))

    def whitening(self) -> np.ndarray:
        """What the matrix is multiplied by for orthogonal columns of mean square 1."""
        rows, width = self.matrix.shape
        if rows <= width:
            raise ValueError(f"{rows} observations cannot fit {width} coefficients: give more")
        triangle = np.linalg.qr(self.matrix, mode="r")
        own = np.abs(np.diag(triangle)) > 1e-9 * np.linalg.norm(self.matrix, axis=0)
        if not own.all():
            raise ValueError(
                f"covariate {self.names[int(np.argmin(own))]!r} is constant, or a combination of "
                "those before it: drop it"
            )
        return np.linalg.inv(triangle) * rows**0.5

    def by_group(self, groups: np.ndarray) -> tuple["Design", np.ndarray]:
        """Each group's first row, and whether each column is the same within every group."""
        first = self.matrix[np.unique(groups, return_index=True)[1]]
        return self._replace(matrix=first), np.all(self.matrix == first[groups], axis=0)


class Observations(NamedTuple):
    """`groups` counts from 0. With `volatility`, each LGD is the mean of a year."""

    lgd: np.ndarray
    mean: Design
    dispersion: Design | None
    groups: np.ndarray | None
    volatility: np.ndarray | None

    @classmethod
    def of(
        cls, lgd: Any, covariates: Any, dispersion: Any, groups: Any, volatility: Any
    ) -> "Observations":
        lgd = column("lgd", lgd)
        if np.median(lgd) > 1.5:
            raise ValueError(f"the median lgd is {np.median(lgd):g}: give fractions (45% is 0.45)")
        if np.ptp(np.clip(lgd, 0, 1)) == 0:
            raise ValueError(
                "every lgd is the same, so it has no law to fit: use it as a fixed LGD"
            )
        if groups is not None:
            if np.shape(groups) != lgd.shape:
                raise ValueError(f"groups has shape {np.shape(groups)}: give a label for each lgd")
            groups = np.unique(np.asarray(groups).astype(str), return_inverse=True)[1]
        return cls(
            lgd,
            Design.of("covariates", covariates, len(lgd)),
            None
            if dispersion is None
            else Design.of("dispersion_covariates", dispersion, len(lgd)),
            groups,
            None if volatility is None else column("volatility", volatility, len(lgd)),
        )


class Estimates(NamedTuple):
    """The mean's coefficients, then the dispersion or its coefficients, then any random intercept.

    Attributes:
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
