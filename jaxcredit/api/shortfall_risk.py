"""Utility-based shortfall risk."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.api.evaluation import AUTO, Request, bind, check_method, solution_of
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.checks import Rule, as_floats, require_float64
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.measures.estimate import Estimate
from jaxcredit.measures.loss_functions import Exponential, LossForm, Polynomial, Shortfall
from jaxcredit.measures.status import warn_of
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model, Problem
from jaxcredit.runtime.snapshot import Snapshot
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import concrete

_POSITIVE = Rule("limit", lambda x: (x > 0) & (x < np.inf), "give an expected penalty above 0")
_FINITE = Rule("limit", lambda x: abs(x) < np.inf, "give a finite expected penalty")
# A user's function is checked for convexity at these multiples of a typical loss. They run from -11
# to 11, and are closest together near 0, where loss functions bend.
_TEST_POINTS = np.sinh(np.linspace(-10.0, 10.0, 201)) / 1000


def shortfall_risk(
    book: Portfolio,
    loss_function: Callable[[Array], Array],
    limit: Any,
    *,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Estimate:
    """Utility-based shortfall risk: the least capital that keeps the expected penalty in a limit.

        min {s : E[f(L - s)] ≤ limit}    (Li, 2009, eq. 2.3)

    Args:
        book: The loans.
        loss_function: f. Either `Polynomial(gamma)`, `Exponential(beta)`, or any convex function of
            one number that never falls, written with `jax.numpy`.
        limit: The largest acceptable expected penalty: one, or an array.
        model: The law of joint defaults.
        method: How the measure is computed.
        key: The random key. By default, a fixed one.

    Returns:
        An `Estimate` with the shape of `limit`, in currency. Where no amount is enough, the value
        is infinite and the status is `INFINITE`.

    Example:
        >>> coins = Portfolio(ead=10.0, pd=0.5, rho=0.0, count=2)
        >>> round(float(shortfall_risk(coins, Polynomial(2), 2.0).value), 1)
        16.0
    """
    require_float64()
    if isinstance(loss_function, Polynomial | Exponential):
        form, parameter = loss_function._form_and_parameter()
    else:
        form, parameter = LossForm(_checked(loss_function)), 0.0
    limits = as_floats("limit", limit)
    if not limits.size:
        raise ValueError("limit is empty: give at least one")
    (_FINITE if form.rule is None else _POSITIVE).enforce(limits)

    problem, valid = bind(book, model, method)
    queries, sound = _queries(problem, limits, parameter, form)
    if form.rule is None and (known := concrete(sound)) is not None and not known:
        raise ValueError(
            "loss_function falls, bends down or is NaN within the range of the losses: "
            "give a convex function that never falls"
        )
    asked = Request(queries, limits.shape)
    key = check_method(method, key)
    estimate = solution_of(book, problem, valid & sound, asked, method, key)[0]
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
    problem: Problem, limits: Array, parameter: Any, form: LossForm
) -> tuple[Shortfall, Array]:
    """A query for each limit, and whether the loss function is convex and never falls."""
    limits = limits.ravel()
    parameters = parameter + 0 * jax.lax.stop_gradient(limits)
    queries = Shortfall(limits, parameters, form, jnp.ones(len(limits), bool))
    if form.rule is not None:
        return queries, form.rule.flag(parameter)
    loans = jax.lax.stop_gradient(problem.loans)
    x = jnp.asarray(_TEST_POINTS) * (jnp.abs(loans.expected_losses.sum()) + loans.loss.max())
    values = queries.penalty(x)
    slopes = jnp.diff(values) / jnp.diff(x)
    slack = 1e-9 * (jnp.abs(values[1:]) + jnp.abs(values[:-1])) / jnp.diff(x)
    faulty = jnp.any(slopes < -slack) | jnp.any(jnp.diff(slopes) < -slack[1:] - slack[:-1])
    return queries, ~faulty & ~jnp.isnan(values).any()
