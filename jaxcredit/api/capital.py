"""Economic capital: the part of a tail measure that lies above the expected loss."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.api.assembly import padded_for, padded_loans
from jaxcredit.api.contributions import es_contributions, var_contributions
from jaxcredit.api.differences import difference_status
from jaxcredit.api.evaluation import AUTO, bind
from jaxcredit.api.netting import is_netted, netted_expected_losses
from jaxcredit.api.risk import GAUSSIAN, expected_loss, expected_shortfall, value_at_risk
from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Contributions, Estimate
from jaxcredit.measures.status import deferred_warnings, warn_of
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model, Problem
from jaxcredit.models.means import with_means
from jaxcredit.models.padding import rounded_up, trimmed
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import is_traced

E = TypeVar("E", bound=Estimate)

_MEASURES = value_at_risk, expected_shortfall, var_contributions, es_contributions


def economic_capital(
    book: Portfolio,
    level: Any,
    *,
    measure: Callable[..., Any] = value_at_risk,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Any:
    """The VaR, or the expected shortfall, less the expected loss.

        EC = VaR - E[L],    and row i contributes    E[Lᵢ | L = VaR] - E[Lᵢ]

    The capital is negative where the measure is below the expected loss, as a VaR of 0 is.

    Args:
        book: The loans.
        level: The confidence level, as a fraction: one, or an array.
        measure: `value_at_risk` or `expected_shortfall`. For each row's contribution to the
            capital, give `var_contributions` or `es_contributions`.
        model: The law of joint defaults.
        method: How the measure is computed.
        key: The random key. By default, a fixed one.

    Returns:
        What `measure` returns: an `Estimate`, or `Contributions` that add up to the capital. The
        status is `CANCELLATION` where the capital is less than twice its error.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(economic_capital(pool, 0.999).value))
        15
        >>> round(float(economic_capital(pool, 0.999, measure=var_contributions).total.value))
        15
    """
    if not any(measure is known for known in _MEASURES):
        raise ValueError(
            f"measure is {getattr(measure, '__name__', measure)!r}: give the function "
            "value_at_risk or expected_shortfall, or var_contributions or es_contributions"
        )
    with deferred_warnings():
        found = measure(book, level, model=model, method=method, key=key)
    capital = less_expected_loss(found, book, model)
    warn_of(capital)
    return capital


def less_expected_loss(found: E, book: Portfolio, model: Model) -> E:
    """The capital for a measure, or for contributions, that is already known. It does not warn."""
    capital: Any
    if by_row := isinstance(found, Contributions):
        capital = dataclasses.replace(found, value=_less(found.value, expected_losses(book, model)))
    else:
        mean = expected_loss(book, model=model)
        error = _hypot(found.error, mean.error)
        capital = dataclasses.replace(found, value=_less(found.value, mean.value), error=error)
    total = capital.total if by_row else capital
    return dataclasses.replace(capital, status=_status(total.value, total.error, found.status))


def expected_losses(book: Portfolio, model: Model) -> Array:
    """Each row's E[Lᵢ]. A borrower's is split between its loans as its contributions are."""
    problem = bind(book, model)[0]
    if is_netted(book):
        # Only an integral's program depends on the number of rows.
        rows = 0 if problem.loans.mean is None else rounded_up(len(book))
        return trimmed(netted_expected_losses(*padded_for(book, model, AUTO), rows=rows), len(book))
    means = _expected_losses(
        with_means(problem, len(book)), *padded_loans(book, len(problem.loans.loss))
    )
    return trimmed(means, len(book))


@stage
def _expected_losses(
    problem: Problem, borrowers: Borrowers | None, ead: Array, lgd: Array
) -> Array:
    means = problem.loans.expected_losses
    return means if borrowers is None else means[borrowers.index] * borrowers.shares(ead * lgd)


def _less(value: Any, mean: Any) -> Array:
    """Known numbers are subtracted by NumPy, so that the book's size reaches no program."""
    if not is_traced((value, mean)):
        return jax.device_put(np.asarray(value) - np.asarray(mean))
    return value - mean.reshape((1,) * (value.ndim - mean.ndim) + mean.shape)


@stage
def _hypot(a: Array, b: Array) -> Array:
    return jnp.hypot(a, b)


_status = stage(difference_status)
