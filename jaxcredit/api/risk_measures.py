"""The VaR, the expected shortfall and the contributions to both, from one solve."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.api.assembly import by_loan
from jaxcredit.api.evaluation import AUTO, bind, check_method, labelled, request, solution_of
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.checks import require_float64
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Contributions, Estimate
from jaxcredit.measures.queries import Kind
from jaxcredit.measures.status import warn_of
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model
from jaxcredit.runtime.tracing import is_traced

_KINDS = Kind.VALUE_AT_RISK, Kind.EXPECTED_SHORTFALL


class RiskMeasures(NamedTuple):
    """What `risk_measures` finds.

    Attributes:
        var: The value at risk.
        es: The expected shortfall.
        var_contributions: Each row's part of the VaR, or None if that was not asked for.
        es_contributions: The same for the expected shortfall.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> risk_measures(pool, 0.999).es_contributions is None
        True
    """

    var: Estimate
    es: Estimate
    var_contributions: Contributions | None
    es_contributions: Contributions | None


def risk_measures(
    book: Portfolio,
    level: Any,
    *,
    contributions: bool = False,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> RiskMeasures:
    """The VaR and the expected shortfall, and if asked each row's contribution to both.

    The figures are those of `value_at_risk`, `expected_shortfall`, `var_contributions` and
    `es_contributions`, but what those four calls have in common is done once.

    Args:
        book: The loans.
        level: The confidence level, as a fraction: one, or an array.
        contributions: Whether to split both measures between the rows.
        model: The law of joint defaults.
        method: How the measures are computed.
        key: The random key. By default, a fixed one.

    Returns:
        The `RiskMeasures`.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> found = risk_measures(pool, 0.999)
        >>> round(float(found.var.value)), round(float(found.es.value))
        (16, 20)
    """
    require_float64()
    problem, valid = bind(book, model, method)
    key, var, es = check_method(method, key), *(request(kind, level) for kind in _KINDS)
    queries = jax.tree.map(_joined, var.queries, es.queries)
    asked = var._replace(queries=queries, shape=(len(_KINDS), *var.shape))
    totals, shares, _ = solution_of(book, problem, valid, asked, method, key, contributions)
    warn_of(shares if contributions else totals)
    found = [_part(totals, i) for i in range(len(_KINDS))]
    if not contributions:
        return RiskMeasures(*(labelled(x, var) for x in found), None, None)  # type: ignore[call-arg]
    found += [by_loan(_part(shares, i), book, model, method) for i in range(len(_KINDS))]
    return RiskMeasures(*(labelled(x, var) for x in found))


def _joined(*columns: Any) -> Any:
    return (jnp if is_traced(columns) else np).concatenate(columns)


def _part(estimate: Any, index: int) -> Any:
    """One entry of the first axis. Known numbers compile nothing, and private ones are views."""
    if is_traced(estimate) or estimate.value.committed:
        return jax.tree.map(lambda x: x[index], estimate)
    part = jax.tree.map(lambda x: np.asarray(x)[index], estimate)
    public = {name: jax.device_put(getattr(part, name)) for name in ("value", "error", "status")}
    return dataclasses.replace(part, **public)
