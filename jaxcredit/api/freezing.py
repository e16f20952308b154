"""A method that has adapted once, and from then on does the same work for every book."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcredit.api.evaluation import AUTO, bind, check_method, on_machine, request, require_eager
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.checks import require_float64
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.draws.proposals.extent import with_extent
from jaxcredit.measures.closed_forms import closed_form
from jaxcredit.measures.queries import Kind
from jaxcredit.methods.auto.estimator import TransformInversion
from jaxcredit.methods.base import Method
from jaxcredit.methods.default import Auto
from jaxcredit.methods.freezing import Frozen, adapted
from jaxcredit.models.base import Model
from jaxcredit.runtime.stage import stage


class NothingToAdapt(ValueError):
    """The measure has a closed form on this book."""


def freeze(
    book: Portfolio,
    level: Any = None,
    *,
    loss: Any = None,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Method:
    """Adapt `Auto` to a book once, and return a method that makes no further choices.

    It has fixed mean shifts, frequencies and numbers of draws, so it is smooth in the book and the
    model, and under `jax.vmap` it runs a batch of books as one program. It serves the tail measures
    near this level or loss, on books with the same rows and factors. Its error holds for each book
    that it is given. Where that exceeds `rtol`, the status is `FREEZE_AGAIN`.

    Args:
        book: The loans to adapt to.
        level: One confidence level, as a fraction.
        loss: In place of `level`, one threshold.
        model: The law of joint defaults.
        method: `Auto`, with the tolerance and the hardware settings that the result keeps.
        key: The random key for adapting. The result draws from the key of each call.

    Returns:
        A method, for the `method=` of any tail measure.

    Example:
        >>> import jaxcredit as jc
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> frozen = freeze(pool, 0.999)
        >>> round(float(jc.expected_shortfall(pool.replace(pd=0.011), 0.999, method=frozen).value))
        21
    """
    return frozen_method(book, level, loss, model, method, key).with_static_sizes()


def can_freeze(model: Model, method: Method) -> bool:
    """Whether `freeze` takes these."""
    return isinstance(method, Auto) and not model._traits.has_closed_form


def frozen_method(
    book: Portfolio, level: Any, loss: Any, model: Model, method: Method, key: Array | None
) -> Frozen:
    """`freeze` with traced sizes, so that freezing again compiles nothing."""
    require_float64()
    require_eager("freezing", book, level, loss, model, method, key)
    if (level is None) == (loss is None):
        raise ValueError("give either level or loss, not both: for instance level=0.999")
    asked = (
        request(Kind.EXPECTED_SHORTFALL, level)
        if loss is None
        else request(Kind.TAIL_PROBABILITY, loss)
    )
    if asked.shape:
        raise ValueError(
            "each level or loss needs a frozen method of its own: give a single number"
        )
    key, problem = check_method(method, key), bind(book, model, method)[0]
    if not can_freeze(model, method):
        raise ValueError(
            "only Auto can be frozen, and not under CreditRisk+ with Poisson defaults, where it "
            "draws nothing: leave method out, or use the method as it is"
        )
    if np.asarray(_closed_form(problem, asked.queries).applies).any():
        raise NothingToAdapt(
            f"at this {asked.argument} the answer is known, so there is nothing to adapt to: "
            "freeze at one that lies within the range of the book's losses"
        )
    estimator = method._for_tail(problem)
    assert isinstance(estimator, TransformInversion)
    problem, queries = on_machine(problem, method, estimator), _with_extent(problem, asked.queries)
    found = adapted(estimator, problem, queries, key, len(book))
    hardware = {x.name: getattr(method, x.name) for x in dataclasses.fields(Method)}
    return Frozen(
        jax.device_get(found), rows=len(book), dimension=problem.factors.dimension, **hardware
    )


_closed_form, _with_extent = stage(closed_form), stage(with_extent)
