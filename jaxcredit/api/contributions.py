"""Euler contributions: each row's exposure times the measure's derivative in it.

They come in the book's order and add up to the measure. A row with a `count` gets the total of
its obligors.
"""

from typing import Any

from jax import Array

from jaxcredit.api.evaluation import AUTO, Request, deviation_request, evaluate, request
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Contributions
from jaxcredit.measures.queries import Kind
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model


def var_contributions(
    book: Portfolio,
    level: Any = None,
    *,
    loss: Any = None,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Contributions:
    """Each row's Euler contribution to the VaR: its mean loss, given that the book loses the VaR.

        E[Lᵢ | L = x],    where x is the VaR at `level`, or the given `loss`

    Args:
        book: The loans.
        level: The confidence level, as a fraction: one, or an array.
        loss: In place of `level`, the loss x to split: one, or an array.
        model: The law of joint defaults.
        method: How the measure is computed.
        key: The random key. By default, a fixed one.

    Returns:
        `Contributions` with a last axis of rows, which add up to x. A row with a `count` gets the
        total of its obligors.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> var_contributions(pool, 0.999).value.round().tolist()
        [16.0]
    """
    asked = _request_at(level, Kind.VALUE_AT_RISK, loss, Kind.TAIL_PROBABILITY, inclusive=True)
    return evaluate(book, asked, model, method, key, by_row=True)


def es_contributions(
    book: Portfolio,
    level: Any = None,
    *,
    loss: Any = None,
    inclusive: bool = False,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Contributions:
    """Each row's Euler contribution to the expected shortfall, or to the mean beyond a loss.

        E[Lᵢ | L > x],    where x is the VaR at `level`, or the given `loss`

    At a level, outcomes equal to the VaR count as far as it takes to make the tail's probability 1
    - `level`.

    Args:
        book: The loans.
        level: The confidence level, as a fraction: one, or an array.
        loss: In place of `level`, the threshold x: one, or an array.
        inclusive: With `loss`, whether a loss equal to x belongs to the tail.
        model: The law of joint defaults.
        method: How the measure is computed.
        key: The random key. By default, a fixed one.

    Returns:
        `Contributions` with a last axis of rows, which add up to `expected_shortfall` or to
        `tail_mean`. A row with a `count` gets the total of its obligors.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> es_contributions(pool, 0.999).value.round().tolist()
        [20.0]
    """
    if inclusive and level is not None:
        raise ValueError("inclusive has no meaning at a level: drop it, or give loss instead")
    asked = _request_at(level, Kind.EXPECTED_SHORTFALL, loss, Kind.TAIL_MEAN, inclusive)
    return evaluate(book, asked, model, method, key, by_row=True)


def std_contributions(
    book: Portfolio, *, model: Model = GAUSSIAN, method: Method = AUTO, key: Array | None = None
) -> Contributions:
    """Each row's Euler contribution to the standard deviation: Cov(Lᵢ, L) / √Var(L).

    Args:
        book: The loans.
        model: The law of joint defaults.
        method: How the measure is computed.
        key: The random key. By default, a fixed one.

    Returns:
        `Contributions` with one value for each row, which add up to `standard_deviation`.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(std_contributions(pool).value[0]), 1)
        1.8
    """
    return evaluate(book, deviation_request(), model, method, key, by_row=True)


def _request_at(level: Any, at_level: Kind, loss: Any, at_loss: Kind, inclusive: bool) -> Request:
    if (level is None) == (loss is None):
        raise ValueError("give either level or loss, not both: for instance level=0.999")
    if loss is None:
        return request(at_level, level)
    return request(at_loss, loss, inclusive=inclusive, allocate=True)
