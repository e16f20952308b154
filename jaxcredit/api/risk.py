"""The risk measures of a whole book.

Each takes a `model`, a `method` and a random `key`. No key means a fixed one, so runs repeat. A
level or loss may be an array, and the result then has its shape.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.api.evaluation import (
    bind,
    check_method,
    deviation_request,
    evaluate,
    poison,
    request,
)
from jaxcredit.book.checks import as_floats
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Estimate, Label, LossDistribution, Status
from jaxcredit.measures.queries import Kind
from jaxcredit.methods.auto.method import Auto
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model, Problem
from jaxcredit.models.gaussian import Gaussian
from jaxcredit.runtime.stage import stage

GAUSSIAN = Gaussian()
AUTO = Auto()
_CURVE_POINTS = 33
_CURVE_LEVEL = 0.9999
_MANY_ROWS = 1000


def tail_probability(
    book: Portfolio,
    loss: Any,
    *,
    inclusive: bool = False,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Estimate:
    """P(L > loss), or P(L ≥ loss) with `inclusive`.

    >>> coins = Portfolio(ead=1.0, pd=0.5, rho=0.0, count=2)
    >>> round(float(tail_probability(coins, 1.0).value), 2)
    0.25
    """
    asked = request(Kind.TAIL_PROBABILITY, loss, inclusive=inclusive)
    return evaluate(book, asked, model, method, key)


def value_at_risk(
    book: Portfolio,
    level: Any,
    *,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Estimate:
    """The smallest x with P(L ≤ x) ≥ level. Expected loss is not subtracted.

    >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
    >>> round(float(value_at_risk(pool, 0.999).value))
    16
    """
    return evaluate(book, request(Kind.VALUE_AT_RISK, level), model, method, key)


def expected_shortfall(
    book: Portfolio,
    level: Any,
    *,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Estimate:
    """VaR + E[(L - VaR)⁺] / (1 - level), which is coherent for a law with atoms too."""
    return evaluate(book, request(Kind.EXPECTED_SHORTFALL, level), model, method, key)


def tail_mean(
    book: Portfolio,
    loss: Any,
    *,
    inclusive: bool = False,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Estimate:
    """E[L | L > loss], or E[L | L ≥ loss] with `inclusive`. NaN where no such loss can occur."""
    return evaluate(book, request(Kind.TAIL_MEAN, loss, inclusive=inclusive), model, method, key)


def stop_loss(
    book: Portfolio,
    loss: Any,
    *,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Estimate:
    """E[(L - loss)⁺], in currency.

    >>> coins = Portfolio(ead=10.0, pd=0.5, rho=0.0, count=2)
    >>> round(float(stop_loss(coins, 12.0).value), 2)
    2.0
    """
    return evaluate(book, request(Kind.STOP_LOSS, loss), model, method, key)


def standard_deviation(
    book: Portfolio, *, model: Model = GAUSSIAN, method: Method = AUTO, key: Array | None = None
) -> Estimate:
    """The standard deviation of the loss."""
    return evaluate(book, deviation_request(), model, method, key)


def expected_loss(
    book: Portfolio, *, model: Model = GAUSSIAN, method: Method = AUTO, key: Array | None = None
) -> Estimate:
    """The sum of count · ead · pd · lgd, and of any covariance of PD and LGD. It is always exact.

    >>> float(expected_loss(Portfolio(ead=[100.0, 300.0], pd=0.25, lgd=0.5, rho=0.2)).value)
    50.0
    """
    check_method(method, key)
    return _expected_loss(*bind(book, model))


def loss_distribution(
    book: Portfolio,
    loss: Any = None,
    *,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> LossDistribution:
    """The tail curve P(L > x), by default at 33 evenly spaced losses up to the 99.99% VaR.

    `Auto` holds each point to `rtol` in its probability or in its loss, whichever is easier.
    Derivatives are those of the probabilities on a fixed grid.
    """
    if loss is None:
        fixed_book, fixed_model = jax.lax.stop_gradient((book, model))
        top = value_at_risk(fixed_book, _CURVE_LEVEL, model=fixed_model, method=method, key=key)
        largest = jnp.max(fixed_book.ead * fixed_book.lgd)
        # The last point keeps clear of the atom that a VaR may sit on.
        end = jnp.where(top.value > 0, 1.01 * top.value, largest)
        loss = curve_grid(book, end, _CURVE_POINTS)
    grid = jnp.atleast_1d(as_floats("loss", loss))
    if grid.ndim > 1:
        raise ValueError(f"loss has shape {grid.shape}: give a vector of loss levels")
    curve = evaluate(book, request(Kind.TAIL_CURVE, grid), model, method, key)
    return LossDistribution(curve.value, curve.error, curve.status, curve._report, grid)


def curve_grid(book: Portfolio, end: Any, points: int) -> Any:
    """From 0, unless the book is large: there P(L > 0) is near 1, and dearer than all the rest."""
    first = int(len(book) > _MANY_ROWS)
    return end * (np.arange(first, points + first) / (points + first - 1))


@stage
def _expected_loss(problem: Problem, valid: Array) -> Estimate:
    status = jnp.where(valid, int(Status.OK), int(Status.INVALID_INPUT)).astype(jnp.int32)
    value = problem.loans.expected_losses.sum() * poison(valid)
    return Estimate(value, 0 * poison(valid), status, Label("closed form", valid))
