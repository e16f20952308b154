"""From the Basel formula to the book's own VaR, one cause of the difference at a time."""

from typing import Any, cast

import numpy as np
from jax import Array

from jaxcredit.api.evaluation import AUTO, LEVEL, bind, require_eager
from jaxcredit.api.risk import GAUSSIAN, value_at_risk
from jaxcredit.book.basel import irb_correlation
from jaxcredit.book.checks import as_scalar
from jaxcredit.book.portfolio import Portfolio, is_plain, loan_sizes
from jaxcredit.measures.estimate import Estimate, Label
from jaxcredit.methods.base import Method
from jaxcredit.methods.default import Auto
from jaxcredit.methods.integrated import LargePool
from jaxcredit.models.base import Model
from jaxcredit.models.copula import Copula, systematic_variance

# On more rows, `Auto` on loans cut into this many pieces is far quicker than `LargePool`.
_MANY_ROWS, _PIECES = 1000, 10**6


def concentration_ladder(
    book: Portfolio,
    level: float,
    *,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> dict[str, Estimate]:
    """The VaR under ever fewer of the Basel formula's assumptions.

    - "basel": its one Gaussian factor, infinitely small loans and corporate correlations, with no
      PD floor and no maturity adjustment. Expected loss is not subtracted.
    - "one_factor": the same with the book's own asset correlations. Only under a copula.
    - "granular": infinitely small loans under the model, with all of the book's factors.
    - "book": the loans as they are. What it adds is name concentration.

    The formula has no short rows, migration, default times or contagion. For a book with any of
    them, these steps count only the long rows' own defaults, with the loss ead · lgd and the PD
    over one unit of time, or up to an earlier horizon. The fourth is then called "defaults", and a
    fifth, "book", is the book's own VaR.

    The first two are Σ count · ead · lgd · Φ((Φ⁻¹(pd) + √rho Φ⁻¹(level)) / √(1 - rho)).

    Args:
        book: The loans.
        level: One confidence level, as a fraction.
        model: The law of joint defaults.
        method: How "defaults" and "book" are computed. "granular" takes only its hardware settings.
        key: The random key. By default, a fixed one.

    Returns:
        An `Estimate` of the VaR for each step, by its name and in that order.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> ladder = concentration_ladder(pool, 0.999)
        >>> {step: round(float(var.value)) for step, var in ladder.items()}
        {'basel': 14, 'one_factor': 15, 'granular': 15, 'book': 16}
    """
    found = lower_rungs(book, level, model, method, key)
    return found | {"book": value_at_risk(book, level, model=model, method=method, key=key)}


def lower_rungs(
    book: Portfolio, level: float, model: Model, method: Method, key: Array | None
) -> dict[str, Estimate]:
    """The ladder without its last step, for a caller that has the book's VaR already."""
    from scipy.special import ndtr, ndtri

    require_eager("the ladder", book, level, model, method, key)
    level = as_scalar(LEVEL, level)
    bind(book, model)
    if not is_plain(book):
        plain = _defaults_alone(book)
        var = value_at_risk(plain, level, model=model, method=method, key=key)
        return lower_rungs(plain, level, model, method, key) | {"defaults": var}
    # A Poisson pool's mean count above 1 stands for that many sure defaults.
    pd, multiple = np.minimum(np.asarray(book.pd), 1), np.maximum(np.asarray(book.pd), 1)

    def one_factor(rho: Any) -> Estimate:
        rho = np.minimum(rho, 1 - 1e-12)
        stressed = ndtr((ndtri(pd) + np.sqrt(rho) * ndtri(level)) / np.sqrt(1 - rho))
        value = loan_sizes(book) * multiple * np.asarray(book.lgd) @ stressed
        zero = np.zeros((), int)
        parts: Any = value, 0.0 * zero, zero, Label("closed form", zero)  # type: ignore[arg-type]
        return Estimate(*parts, _at={"level": level})

    found = {"basel": one_factor(irb_correlation(pd))}
    if isinstance(model, Copula):
        own = systematic_variance(book.loadings, book.correlation) if book.rho is None else book.rho
        found["one_factor"] = one_factor(own)
    hardware = {name: getattr(method, name) for name in ("devices", "precision", "memory")}
    pool, granular_method = book, cast(Method, LargePool(**hardware))
    if isinstance(model, Copula) and len(book) > _MANY_ROWS:
        pool = book.replace(ead=np.asarray(book.ead) / _PIECES, count=book.count * _PIECES)
        granular_method = Auto(**hardware)
    found["granular"] = value_at_risk(pool, level, model=model, method=granular_method, key=key)
    return found


def _defaults_alone(book: Portfolio) -> Portfolio:
    """What the Basel formula can take of a book: long rows that default or survive."""
    pd = book.until(min(book.times[-1], 1.0)).pd if book.times else book.pd
    names = "rating", "transitions", "values", "times", "pd_curve", "profile", "discount"
    dropped = dict.fromkeys((*names, "parent", "contagion", "guarantor", "cover"))
    return book.replace(ead=np.maximum(np.asarray(book.ead), 0.0), pd=pd, shorts=False, **dropped)
