"""Threshold models whose common and own factors have any laws: Huang (2009), section 2.4.3."""

import abc
import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.book.checks import Rule, as_scalar
from jaxcredit.book.portfolio import Portfolio, row_name
from jaxcredit.models import factor_laws
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.base import Model, Problem, Traits
from jaxcredit.models.binding import Latent, ThresholdModel, pds_inside
from jaxcredit.models.copula import Loadings
from jaxcredit.models.copula_factors import linear_range
from jaxcredit.models.factor_laws import FactorLaw, NormalFactorLaw, unwrapped
from jaxcredit.models.factor_parts import Laws, at_scores, cdf, scores_of_defaults, thresholds
from jaxcredit.models.factors import Factors, Region
from jaxcredit.models.lgd.base import Systematic
from jaxcredit.models.losses.base import Economy
from jaxcredit.models.outcomes import Outcomes, as_tails
from jaxcredit.numerics.blocks import moved
from jaxcredit.runtime.tracing import pytree, settings_pytree

_RHO = Rule("rho", lambda x: x <= 0.99, "under this model, give an asset correlation up to 0.99")
_SHAPE = Rule("shape", lambda x: (x >= 0.1) & (x <= 1e4), "give a number from 0.1 to 10,000")
_DF = Rule(
    "df", lambda x: (x >= 2.1) & (x < math.inf), "give 2.1 or more, or None for a normal factor"
)
# A rho of 0 is raised to this, since a law needs a variance above 0.
_LEAST_RHO = 1e-10


class _Shared(NamedTuple):
    """What all rows read in `Economy.extra`.

    Attributes:
        standard: Each sector's common part at variance 1, if its law only scales with the variance.
        intercept: The standard normal behind an LGD's random intercept, if it has one.
    """

    laws: Laws
    standard: Array | None
    intercept: Array | None


class _LatentResponse(NamedTuple):
    """Each row's threshold, asset correlation and sector.

    Every leaf here needs an axis of rows, so the laws come in `Economy.extra`.

    Attributes:
        thresholds: Rows by outcomes, with their `downs` as in `Outcomes`.
    """

    thresholds: Array
    downs: Array | None
    rho: Array
    sector: Array

    @property
    def steepness(self) -> Array:
        return jnp.sqrt(self.rho / (1 - self.rho))

    def probability(self, economy: Economy, dtype: Any = float) -> Array:
        laws, standard, _ = economy.extra
        if standard is None:
            return self.at(economy.factors[self.sector], laws)
        return self._given(jnp.sqrt(self._variance) * standard[self.sector], laws)

    def at(self, scores: Array, laws: Laws) -> Array:
        """The PDs at these normal scores of each row's common factor, rows by draws."""
        return self._given(at_scores(laws[0], scores, self._variance), laws)

    @property
    def _variance(self) -> Array:
        return jnp.maximum(self.rho, _LEAST_RHO / 2)[:, None]

    def _given(self, common: Array, laws: Laws) -> Array:
        if self.thresholds.shape[1] == 1:
            return cdf(laws[1], self.thresholds - common, 1 - self._variance)
        gaps = self.thresholds[:, :, None] - common[:, None]
        return as_tails(cdf(laws[1], gaps, 1 - self._variance[:, None]), self.downs)


@pytree
class _LatentFactors(Factors):
    """The sectors' normal scores have the correlation `root rootᵀ`.

    An LGD's random intercept is a last normal, which `root` gives a column of zeros.
    """

    root: Array
    laws: Laws

    bounds_pds = True

    @property
    def dimension(self) -> int:
        return self.root.shape[1]

    def state(self, log_gammas: Array, normals: Array) -> Economy:
        scores, common = self.root @ normals.T, self.laws[0]
        standard = at_scores(common, scores, jnp.ones(())) if unwrapped(common).scales else None
        intercept = normals[:, -1] if self.dimension > len(self.root) else None
        return Economy(scores, None, _Shared(self.laws, standard, intercept))

    def directions(self, response: _LatentResponse, frame: Array) -> Array:
        return -response.steepness[:, None] * (self.root @ frame)[response.sector]

    def pd_range(self, response: _LatentResponse, region: Region) -> tuple[Array, Array]:
        frame, centre, below, above, power = region
        moves = self.root @ frame
        parts = moves @ centre.T, *linear_range(moves, below, above, power)
        middle, fall, rise = (x[response.sector] for x in parts)
        return response.at(middle + rise, self.laws), response.at(middle - fall, self.laws)


@dataclasses.dataclass(frozen=True)
class _LatentModel(ThresholdModel):
    """A default is common + own ≤ threshold, where the two have the variances rho and 1 - rho."""

    @abc.abstractmethod
    def _laws(self) -> tuple[FactorLaw, FactorLaw | None]:
        """The law of the common part; and that of the own part, or None if it is the same."""

    @property
    def _traits(self) -> Traits:
        return Traits(binds_slowly=True)

    def _fault(self, problem: Problem) -> str:
        of_laws = (
            "no thresholds were found that keep the PDs: give laws with a smooth cdf that runs "
            "from 0 to 1 and has the variance that it is given, or set `adds` on a Lévy law"
        )
        of_lgd = super()._fault(problem)
        return of_laws if of_lgd is None else f"{of_lgd}. Or else {of_laws}"

    def _suited_to(self, book: Portfolio) -> Model:
        if book.rho is None:
            raise ValueError(
                f"{type(self).__name__} gives each row one factor: give rho, with sector and "
                "correlation for several, in place of loadings"
            )
        _RHO.enforce(book.rho, functools.partial(row_name, book))
        return self

    def _latent(self, book: Arrays, outcomes: Outcomes) -> Latent:
        assert book.rho is not None
        common, own = self._laws()
        laws, rho = (common, own or common), moved(book.rho, jnp.maximum(book.rho, _LEAST_RHO))
        rows, below = Loadings.of(book, self._has_intercept), pds_inside(outcomes.cumulative)
        cuts, kept = thresholds(below.ravel(), jnp.repeat(rho, below.shape[1]), laws, own is None)
        assert rows.sector is not None
        response = _LatentResponse(cuts.reshape(below.shape), outcomes.downs, rho, rows.sector)

        def systematic(pd: Array, threshold: Array) -> tuple[Systematic, Array]:
            scores, accurate = scores_of_defaults(pds_inside(pd), threshold, rho, laws)
            parts = rows.direction, rows.sector, jnp.sqrt(rho), threshold
            return Systematic(*parts, None, scores), accurate

        valid = rows.valid & _RHO.flag(book.rho) & kept & self._in_range()
        factors = _LatentFactors(rows.root, laws)
        return Latent(factors, response, response.thresholds, systematic, valid)

    def _in_range(self) -> Array:
        """Whether the model's parameters are valid, for when they are traced."""
        return jnp.array(True)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class FactorModel(_LatentModel):
    """A threshold model on laws of your own, with thresholds that keep each PD.

    A row's latent variable is its sector's common part, of variance `rho`, plus its own part, of
    variance 1 - `rho`. The normal scores of the sectors' parts have the book's `correlation`.
    Given a common part m, its PD is F_own(threshold - m).

    Args:
        common: A `FactorLaw`, or None for the normal law.
        own: The same for the own part; by default the law of the common one.
        lgd: A random LGD such as `BetaLGD`, or a fit of one. Its factor Y is the normal score of
            the row's common part, Φ⁻¹(F_common(m)). The default is as for `Gaussian`.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> normal = FactorModel(None)  # The Gaussian copula.
        >>> tail = jc.tail_probability(pool, 5.0, model=normal, method=jc.MonteCarlo())
        >>> round(float(tail.value), 2)
        0.03
    """

    common: FactorLaw | None
    own: Any = ...

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("common", "own"):
            law = getattr(self, name)
            if not isinstance(law, FactorLaw | None) and (name, law) != ("own", ...):
                raise ValueError(f"{name} is {law!r}: give an instance of a FactorLaw, or None")
            law = None if law is ... else factor_laws.as_pytree(law or NormalFactorLaw())
            object.__setattr__(self, name, law)

    def _suited_to(self, book: Portfolio) -> Model:
        super()._suited_to(book)
        laws = (factor_laws.with_snapshot(x) for x in self._laws() if x is not None)
        return FactorModel(*laws, lgd=self.lgd)

    def _laws(self) -> tuple[FactorLaw, FactorLaw | None]:
        assert self.common is not None
        return self.common, self.own


@settings_pytree
@dataclasses.dataclass(frozen=True)
class DoubleT(_LatentModel):
    """Hull and White's (2004) model: the two parts of a `FactorModel` are independent t variables.

    The latent variable is √rho · M + √(1 - rho) · ε, where M and ε are scaled to variance 1. That
    is not the t copula, in which they share one random scale.

    Args:
        common_df: The common part's degrees of freedom, or None for a normal one.
        own_df: The same for the own part.
        lgd: As for `FactorModel`.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(jc.expected_loss(pool, model=DoubleT(5, 5)).value), 6)  # The PDs are kept.
        1.0
    """

    common_df: float | Array | None
    own_df: float | Array | None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("common_df", "own_df"):
            df, rule = getattr(self, name), _DF._replace(name=name)
            normal = df is None or (isinstance(df, float) and df == math.inf)
            object.__setattr__(self, name, None if normal else as_scalar(rule, df))

    def _laws(self) -> tuple[FactorLaw, FactorLaw | None]:
        common, own = (
            NormalFactorLaw() if df is None else factor_laws.StudentFactorLaw(jnp.asarray(df))
            for df in (self.common_df, self.own_df)
        )
        return common, own

    def _in_range(self) -> Array:
        dfs = [df for df in (self.common_df, self.own_df) if df is not None]
        return _DF.flag(jnp.array(dfs, dtype=float))


@settings_pytree
@dataclasses.dataclass(frozen=True)
class ShiftedGamma(_LatentModel):
    """The Lévy model whose two parts are increments of a drift less a gamma process.

    A part of variance v is (k - G) / √shape, where G is gamma with scale 1 and shape k = shape · v.

    Args:
        shape: The gamma's shape at variance 1. The skewness is -2 / √shape, so a large shape
            approaches the Gaussian model.
        lgd: As for `FactorModel`.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(jc.expected_loss(pool, model=ShiftedGamma(2.0)).value), 6)  # PDs are kept.
        1.0
    """

    shape: float | Array

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "shape", as_scalar(_SHAPE, self.shape))

    def _laws(self) -> tuple[FactorLaw, FactorLaw | None]:
        return factor_laws.ShiftedGammaLaw(jnp.asarray(self.shape)), None

    def _in_range(self) -> Array:
        return _SHAPE.flag(jnp.asarray(self.shape))
