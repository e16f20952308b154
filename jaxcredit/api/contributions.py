"""Euler contributions: each row's exposure times the measure's derivative in it.

They come in the book's order and add up to the measure. A row with a `count` gets the total of
its obligors.
"""

from typing import Any

from jax import Array

from jaxcredit.api.evaluation import Request, deviation_request, evaluate, request
from jaxcredit.api.risk import AUTO, GAUSSIAN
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
    """E[Lᵢ | L = x], where x is the VaR at `level`, or the given `loss`. They add up to x."""
    asked = _at(level, Kind.VALUE_AT_RISK, loss, Kind.TAIL_PROBABILITY, inclusive=True)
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
    """Each row's share of the expected shortfall at `level`, or of the tail mean beyond `loss`.

    At a loss they are E[Lᵢ | L > loss], or E[Lᵢ | L ≥ loss] with `inclusive`.
    """
    if inclusive and level is not None:
        raise ValueError("inclusive has no meaning at a level: drop it, or give loss instead")
    asked = _at(level, Kind.EXPECTED_SHORTFALL, loss, Kind.TAIL_MEAN, inclusive)
    return evaluate(book, asked, model, method, key, by_row=True)


def std_contributions(
    book: Portfolio, *, model: Model = GAUSSIAN, method: Method = AUTO, key: Array | None = None
) -> Contributions:
    """Cov(Lᵢ, L) over the standard deviation of L."""
    return evaluate(book, deviation_request(), model, method, key, by_row=True)


def _at(level: Any, at_level: Kind, loss: Any, at_loss: Kind, inclusive: bool) -> Request:
    if (level is None) == (loss is None):
        raise ValueError("give either level or loss, not both: for instance level=0.999")
    if loss is None:
        return request(at_level, level)
    return request(at_loss, loss, inclusive=inclusive, allocate=True)
