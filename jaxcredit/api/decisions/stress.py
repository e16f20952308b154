"""Stress scenarios."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxcredit.api.decisions.comparison import Comparison, Measure, compare
from jaxcredit.api.decisions.rating_stress import (
    cumulative_rows,
    migration_arguments,
    with_pd_times,
)
from jaxcredit.api.evaluation import AUTO, bind, require_eager
from jaxcredit.api.risk import GAUSSIAN, expected_shortfall
from jaxcredit.book.checks import Rule, as_floats, as_scalar
from jaxcredit.book.columns import label_of
from jaxcredit.book.default_times import curve_at
from jaxcredit.book.labelled import in_order
from jaxcredit.book.links import LINKS
from jaxcredit.book.messages import listed, quoted
from jaxcredit.book.portfolio import Portfolio, by_row, factor_count, horizon_of
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model
from jaxcredit.models.creditrisk_plus import CreditRiskPlus
from jaxcredit.models.gaussian import Gaussian
from jaxcredit.models.lgd.beta import WIDEST

_MULTIPLE = "give what it is multiplied by, 0 or more (1.5 raises it by half)"
_SHIFT = Rule("correlation", lambda x: (x >= 0) & (x <= 1), "give a part of the way to 1, 0 to 1")
_NOTCHES = Rule(
    "downgrade", lambda x: (x == np.round(x)) & (abs(x) < 2**31), "give a whole number of notches"
)
_FACTOR = Rule("a fixed factor", lambda x: abs(x) < np.inf, "give a finite value, such as -3")
_GAMMA = Rule("a fixed factor", lambda x: x >= 0, "under CreditRisk+ give a multiple of its mean")
# A factor with less variance than this left, given the others, is determined by them.
_DEPENDENT = 1e-8


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Stress:
    """A scenario. A downgrade comes first, then the other shocks, and the factors are fixed last.

    A pandas series with an entry for each row is matched to the rows by its labels.

    Args:
        pd: What PDs are multiplied by: one number, or one for each row. They stop at 1. With
            default times the whole curve is multiplied, and under contagion the PD of a row's own
            cause. Under migration all of a row's thresholds move by Φ⁻¹(multiple · PD) - Φ⁻¹(PD),
            so that downgrades become likelier too.
        lgd: The same for LGDs. A row keeps its `lgd_std`, as far as its new mean leaves room.
        rho: The same for asset correlations, or for the squares of loadings.
        contagion: The same for the chance that a parent's default brings a row down.
        cover: The same for the part of a loss that a guarantor pays.
        downgrade: Under migration, a row moves on from the rating so many notches below its own,
            or from the worst. Its loss is still counted from today's value, and so includes the
            downgrade's. One number, or one for each row; a negative one is an upgrade.
            It leaves unrated rows as they are.
        correlation: The part of the way to 1 that every correlation of two factors moves.
        factors: Values for some factors, by name or position. The rest follow their law given
            those. A Gaussian factor is in standard deviations, and -3 is bad; a CreditRisk+ one is
            a multiple of its mean, and 3 is bad.
        where: The rows that the first six act on: a mask, or values by label, as in
            {"sector": ["energy", "mining"]}.

    Example:
        >>> Stress(pd=3).apply(Portfolio(ead=1.0, pd=[0.25, 0.5], rho=0.2)).pd.tolist()
        [0.75, 1.0]
    """

    pd: Any = 1.0
    lgd: Any = 1.0
    rho: Any = 1.0
    correlation: float = 0.0
    factors: Mapping[str | int, float] | None = None
    where: Any = None
    contagion: Any = 1.0
    downgrade: Any = 0
    cover: Any = 1.0

    def __post_init__(self) -> None:
        for name in ("pd", "lgd", "rho", "contagion", "cover"):
            rule = Rule(name, lambda x: (x >= 0) & (x < np.inf), _MULTIPLE)
            rule.enforce(as_floats(name, in_order(name, getattr(self, name), None)))
        _NOTCHES.enforce(as_floats("downgrade", in_order("downgrade", self.downgrade, None)))
        as_scalar(_SHIFT, self.correlation)
        if not isinstance(self.factors, Mapping | None):
            raise ValueError("factors is not a mapping: give values by name, as in {'energy': -3}")
        for value in (self.factors or {}).values():
            as_scalar(_FACTOR, value)

    def apply(self, book: Portfolio, model: Model = GAUSSIAN) -> Portfolio:
        """Apply the scenario to a book.

        Args:
            book: The loans as they are.
            model: The law of joint defaults, which gives a fixed factor its meaning.

        Returns:
            The stressed book, to be used under the same model.
        """
        require_eager("a stress", book, model)
        bind(book, model)
        rows, is_plus = _rows(book, self.where), isinstance(model, CreditRiskPlus)
        lgd, rho = self._shock(book, "lgd", rows), self._shock(book, "rho", rows)
        is_poisson = isinstance(model, CreditRiskPlus) and model.defaults == "poisson"
        changes = self._stressed_pds(book, rows, np.inf if is_poisson else 1.0)
        changes["lgd"] = np.minimum(lgd * np.asarray(book.lgd), 1.0)
        if book.lgd_std is not None:
            widest = np.sqrt(WIDEST * changes["lgd"] * (1 - changes["lgd"]))
            changes["lgd_std"] = np.minimum(np.asarray(book.lgd_std), widest)
        for link, name in LINKS.items():
            multiple, strength = self._shock(book, name, rows), getattr(book, name)
            if strength is not None:
                changes[name] = np.minimum(multiple * np.asarray(strength), 1.0)
            elif (multiple != 1).any():
                raise ValueError(f"the book has no {name} to stress: give it {link}s first")
        if is_plus and (rho != 1).any():
            raise ValueError("CreditRisk+ has no rho to stress: raise its variances instead")
        if book.rho is not None:
            changes["rho"] = np.minimum(rho * np.asarray(book.rho), 1.0)
        else:
            changes["loadings"] = np.sqrt(rho)[:, None] * np.asarray(book.loadings)
        if self.correlation:
            if book.correlation is None:
                raise ValueError(
                    "the book has no correlation matrix to stress: multiply its rho instead"
                )
            changes["correlation"] = 1 - (1 - self.correlation) * (1 - np.asarray(book.correlation))
        book = book.replace(**changes)
        bind(book, model)
        if not self.factors:
            return book
        fixed = [_position(book, name) for name in self.factors]
        values = np.array(list(self.factors.values()), float)
        if is_poisson:
            return _given_gammas(book, fixed, values)
        if type(model) is not Gaussian or not (model.lgd is None or model.lgd._is_independent):
            raise ValueError(
                "a factor can be fixed under the Gaussian copula with LGDs that follow no factor, "
                "or under CreditRisk+ with Poisson defaults: multiply the PDs and LGDs instead"
            )
        return _given_normals(book, fixed, values)

    def _stressed_pds(self, book: Portfolio, rows: np.ndarray, most: float) -> dict[str, Any]:
        """The new value of whatever gives the book its PDs."""
        pd, notches = self._shock(book, "pd", rows), self._shock(book, "downgrade", rows, 0.0)
        is_rated = np.zeros(len(book), bool) if book.rating is None else book.rating >= 0
        if notches.any() and not notches[is_rated].any():
            raise ValueError(
                "a downgrade needs rating migration, and these rows have only PDs: multiply those"
            )
        own, by_rating = np.asarray(book.pd if book.times is None else book.pd_curve), None
        if is_rated.any():
            by_rating = with_pd_times(
                book, cumulative_rows(book, notches), np.where(is_rated, pd, 1)
            )
            # A rated row's curve keeps its shape, and ends at the new PD.
            old = np.asarray(book.pd)
            pd = np.where(is_rated, by_rating[:, -1] / np.where(old > 0, old, 1.0), pd)
        return _pd_arguments(book, np.minimum(pd * own.T, most).T, by_rating)

    def _shock(
        self, book: Portfolio, name: str, rows: np.ndarray, elsewhere: float = 1.0
    ) -> np.ndarray:
        values = as_floats(name, by_row(book, name, getattr(self, name)))
        if values.shape not in ((), rows.shape):
            raise ValueError(f"{name} has shape {values.shape}: give one number, or {len(rows)}")
        return np.where(rows, values, elsewhere)


def stress_test(
    book: Portfolio,
    level: Any,
    scenario: Stress | Portfolio,
    *,
    measure: Measure = expected_shortfall,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Comparison:
    """What a scenario does to a measure, on common random numbers.

    Args:
        book: The loans as they are.
        level: The confidence level, as a fraction: one, or an array.
        scenario: A `Stress`, or the same rows with other numbers, as from `book.replace`.
        measure: One that takes a level, such as `value_at_risk` or `economic_capital`.
        model: The law of joint defaults.
        method: How the measure is computed.
        key: The random key. By default, a fixed one.

    Returns:
        A `Comparison` of the book without and with the scenario.

    Example:
        >>> coins = Portfolio(ead=10.0, pd=0.5, rho=0.0, count=2)
        >>> round(float(stress_test(coins, 0.9, Stress(lgd=0.5)).change.value))
        -10
    """
    after = scenario.apply(book, model) if isinstance(scenario, Stress) else scenario
    if not isinstance(after, Portfolio) or len(after) != len(book):
        raise ValueError(
            "scenario is neither a Stress nor a book with the same rows: "
            "to add or drop loans, use loan_effect"
        )
    return compare((book, after), level, measure, key, model=model, method=method)


def _pd_arguments(book: Portfolio, own: np.ndarray, by_rating: np.ndarray | None) -> dict[str, Any]:
    """What gives the rows these PDs or curves, and the rated ones these `cumulative_rows`."""
    changes = {} if by_rating is None else migration_arguments(book, by_rating)
    if book.times is not None:
        return changes | {"pd_curve": own}
    return changes if vars(book)["pd"] is None else changes | {"pd": own}


def _rows(book: Portfolio, where: Any) -> np.ndarray:
    """The mask of the rows that `where` selects."""
    rows = np.ones(len(book), bool)
    if isinstance(where, Mapping):
        for name, wanted in where.items():
            labels = np.array(label_of({"id": book.ids or (), **book.labels}, name), str)
            wanted = np.array(wanted, str).ravel()
            if absent := sorted(set(wanted.tolist()) - set(labels.tolist())):
                raise ValueError(f"no row has the {name} {quoted(absent[0])}: check its spelling")
            rows &= np.isin(labels, wanted)
    elif where is not None:
        rows = np.asarray(by_row(book, "where", where))
    if rows.shape != (len(book),) or rows.dtype != bool or np.ma.is_masked(where):
        raise ValueError(f"where is no mask: give {len(book)} booleans, or values by label")
    if not rows.any():
        raise ValueError("where selects no row: widen it")
    return rows


def _position(book: Portfolio, name: str | int) -> int:
    names, count = book.factors or (), factor_count(book)
    if name in names:
        return names.index(str(name))
    if not isinstance(name, int | np.integer) or not 0 <= name < count:
        known = f", or one of {listed(names)}" * bool(names)
        raise ValueError(
            f"the book has no factor {quoted(name)}: give a position under {count}{known}"
        )
    return int(name)


def _given_gammas(book: Portfolio, fixed: list[int], values: np.ndarray) -> Portfolio:
    """Given some gamma factors Sₖ, CreditRisk+ has the default rates pd · (1 + Σ wₖ (Sₖ - 1)).

    The fixed sectors' weights wₖ join the row's idiosyncratic part.
    """
    _GAMMA.enforce(values)
    shares = np.array(book.loadings)
    growth = 1 + shares[:, fixed] @ (values - 1)
    shares[:, fixed] = 0
    shares /= np.maximum(growth, shares.sum(axis=1) + 1e-300)[:, None]
    return book.replace(pd=np.maximum(growth, 0) * np.asarray(book.pd), loadings=shares)


def _given_normals(book: Portfolio, fixed: list[int], values: np.ndarray) -> Portfolio:
    """Given some of its factors, a Gaussian copula is another one.

    If they give a row's asset value the mean m and explain v of its variance, its PD becomes
    Φ((Φ⁻¹(pd) - m) / √(1 - v)), and so does each point of a PD curve and each cumulative
    probability of a migration. The other factors have their partial correlations.
    """
    from scipy.special import ndtr, ndtri

    size = factor_count(book)
    matrix = np.eye(size) if book.correlation is None else np.asarray(book.correlation)
    known = matrix[np.ix_(fixed, fixed)]
    if np.linalg.eigvalsh(known)[0] < _DEPENDENT:
        raise ValueError("the fixed factors determine one another: fix fewer")
    slopes = np.linalg.solve(known, matrix[fixed]).T
    means, explained = slopes @ values, slopes @ matrix[fixed]
    left = 1 - np.diag(explained)
    deviation = np.sqrt(np.where(left > 10 * _DEPENDENT, left, 0.0))
    if book.rho is None:
        loadings = np.asarray(book.loadings)
        mean, taken = loadings @ means, np.sum(loadings @ explained * loadings, axis=1)
    else:
        rho, sector = np.asarray(book.rho), 0 if book.sector is None else book.sector
        mean, taken = np.sqrt(rho) * means[sector], rho * (1 - left[sector])
    rest = np.maximum(1 - taken, 1e-24)

    def given(cumulative: Any) -> np.ndarray:
        return ndtr((ndtri(np.asarray(cumulative)).T - mean) / np.sqrt(rest)).T

    by_rating = None if book.rating is None else given(cumulative_rows(book, np.zeros(len(book))))
    changes = _pd_arguments(
        book, given(book.pd if book.times is None else book.pd_curve), by_rating
    )
    if book.maturity is not None:
        changes |= {"maturity": _maturity_given(book, given), "profile": book.profile}
    if book.rho is None:
        changes["loadings"] = loadings * deviation / np.sqrt(rest)[:, None]
    else:
        changes["rho"] = np.minimum(rho * deviation[sector] ** 2 / rest, 1.0)
    if book.correlation is not None:
        inverse = np.divide(1, deviation, out=np.zeros(size), where=deviation > 0)
        partial = (matrix - (explained + explained.T) / 2) * np.outer(inverse, inverse)
        changes["correlation"] = np.where(np.eye(size), 1.0, np.clip(partial, -1, 1))
    return book.replace(**changes)


def _maturity_given(book: Portfolio, given: Any) -> np.ndarray:
    """Given a factor, the hazard rate within a period is no longer constant.

    So a maturity inside one moves to where a constant rate reaches its conditional PD.
    """
    times = np.array(book.times or [horizon_of(book)])
    curve = np.asarray(book.pd[:, None] if book.pd_curve is None else book.pd_curve)
    maturity = np.asarray(book.maturity)
    period = np.searchsorted(times[:-1], maturity)
    start, end = np.append(0.0, times)[period], times[period]
    pds = curve_at(curve, times, np.column_stack([start, np.minimum(maturity, end), end]))
    with np.errstate(divide="ignore", invalid="ignore"):
        before, at, after = np.log1p(-given(pds)).T
        part = (at - before) / (after - before)
    return np.where((maturity < end) & (part > 0), start + part * (end - start), maturity)
