"""Utility-based shortfall risk."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.api.evaluation import Request, bind, check_method, solution_of
from jaxcredit.api.risk import AUTO, GAUSSIAN
from jaxcredit.book.checks import Rule, as_floats, require_float64
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Estimate, warn_of
from jaxcredit.measures.loss_functions import (
    Exponential,
    Form,
    Polynomial,
    Shortfall,
    exponential,
    power,
)
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model, Problem
from jaxcredit.runtime.snapshot import Snapshot
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import concrete

_POSITIVE = Rule("limit", lambda x: (x > 0) & (x < np.inf), "give an expected penalty above 0")
_FINITE = Rule("limit", lambda x: abs(x) < np.inf, "give a finite expected penalty")
_PLACES = np.sinh(np.linspace(-10.0, 10.0, 201)) / 1000


def shortfall_risk(
    book: Portfolio,
    loss_function: Callable[[Array], Array],
    limit: Any,
    *,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Estimate:
    """The least amount s with E[f(L - s)] ≤ limit (Li, 2009, eq. 2.3).

    Where there is none, the value is infinite and the status says so.

    Args:
        loss_function: f. Either `Polynomial(gamma)`, `Exponential(beta)`, or any convex function
            of one number that never falls, written with `jax.numpy`.
        limit: One or an array.

    >>> coins = Portfolio(ead=10.0, pd=0.5, rho=0.0, count=2)
    >>> round(float(shortfall_risk(coins, Polynomial(2), 2.0).value), 1)
    16.0
    """
    require_float64()
    if isinstance(loss_function, Polynomial):
        form, parameter = Form(power), loss_function.gamma
    elif isinstance(loss_function, Exponential):
        form, parameter = Form(exponential), loss_function.beta
    else:
        form, parameter = Form(_checked(loss_function)), 0.0
    limits = as_floats("limit", limit)
    if not limits.size:
        raise ValueError("limit is empty: give at least one")
    (_FINITE if form.rule is None else _POSITIVE).enforce(limits)

    problem, valid = bind(book, model)
    queries, sound = _queries(problem, limits, parameter, form)
    if form.rule is None and (known := concrete(sound)) is not None and not known:
        raise ValueError(
            "loss_function falls, bends down or is NaN within the range of the losses: "
            "give a convex function that never falls"
        )
    asked = Request(queries, limits.shape)
    estimate = solution_of(problem, valid & sound, asked, method, check_method(method, key))[0]
    warn_of(estimate)
    return estimate


def _checked(function: Any) -> Callable[[Array], Array]:
    """A user's loss function as it is now, so that a later change to it compiles anew."""
    number = jax.ShapeDtypeStruct((), float)
    try:
        snapshot = Snapshot(function, function, number)
        shape = jax.eval_shape(snapshot, number).shape
    except (TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            f"JAX cannot trace loss_function {function!r}: give Polynomial(gamma), "
            "Exponential(beta), or a function of one number written with jax.numpy"
        ) from error
    if shape:
        raise ValueError(f"loss_function returns the shape {shape}: make it return one number")
    return snapshot


@stage
def _queries(
    problem: Problem, limits: Array, parameter: Any, form: Form
) -> tuple[Shortfall, Array]:
    """The queries, and whether the function is one that they can take."""
    limits = limits.ravel()
    queries = Shortfall(
        limits, parameter + 0 * jax.lax.stop_gradient(limits), form, jnp.ones(len(limits), bool)
    )
    if form.rule is not None:
        return queries, form.rule.flag(parameter)
    loans = jax.lax.stop_gradient(problem.loans)
    x = jnp.asarray(_PLACES) * (loans.expected_losses.sum() + loans.loss.max())
    values = queries.penalty(x)
    slopes = jnp.diff(values) / jnp.diff(x)
    slack = 1e-9 * (jnp.abs(values[1:]) + jnp.abs(values[:-1])) / jnp.diff(x)
    faulty = jnp.any(slopes < -slack) | jnp.any(jnp.diff(slopes) < -slack[1:] - slack[:-1])
    return queries, ~faulty & ~jnp.isnan(values).any()
