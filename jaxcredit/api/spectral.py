"""Spectral risk measures, from one vector of expected shortfalls and VaRs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.api.assembly import poison
from jaxcredit.api.capital import expected_losses
from jaxcredit.api.evaluation import AUTO, Request, evaluate
from jaxcredit.api.risk import GAUSSIAN, expected_loss
from jaxcredit.book.checks import Rule, as_scalar, require_float64
from jaxcredit.book.portfolio import Portfolio, is_signed
from jaxcredit.measures.distortion import LOGITS, Corners, Mixture, checked, corners_of, mixture_of
from jaxcredit.measures.estimate import Contributions, ErrorSources, Estimate, Label
from jaxcredit.measures.queries import Kind, Query
from jaxcredit.measures.status import Status, deferred_warnings, unless, warn_of
from jaxcredit.methods.base import TRUSTED_RTOL, Method
from jaxcredit.models.base import Model
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import concrete, is_traced

# The numbers of levels that are tried in turn, until the fit errs by at most so many `rtol`.
_PASSES, _GOAL = (12, 36, 108), 2.0
_LEVELS = Rule("levels", lambda x: (x >= 3) & (x <= 500) & (x % 1 == 0), "give 3 to 500")
# A level with a smaller weight is not computed: a stop-loss of 0 takes its place.
_NO_WEIGHT, _BEYOND_ALL_LOSSES = 1e-11, 1e100
# A measure below this part of its distance from the mean is 0, but for rounding.
_NO_SIZE = 1e-6
# The statuses under which a level's error can still be trusted.
_ERROR_HOLDS = np.array([Status.OK, Status.TOLERANCE_NOT_REACHED, Status.LATTICE_TOO_COARSE])


def spectral_risk(
    book: Portfolio,
    distortion: Callable[[Array], Array],
    *,
    levels: int | None = None,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Estimate:
    """The mean loss after its tail probabilities are distorted by g, which is coherent if concave.

        ∫ g(P(L > x)) dx over x > 0,    less    ∫ (1 - g(P(L > x))) dx over x < 0

    Args:
        book: The loans.
        distortion: g, a function of one number written with `jax.numpy`, that rises from 0 at 0 to
            1 at 1. It may have kinks and steps.
        levels: The most expected shortfalls to mix. By default 12, and outside `jit` more if the
            law is too lumpy for those.
        model: The law of joint defaults.
        method: How each expected shortfall is computed.
        key: The random key. By default, a fixed one.

    Returns:
        An `Estimate` of one number, in currency. Its error covers the mixture's misfit too.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(spectral_risk(pool, jnp.sqrt).value))
        3
    """
    return _spectral(book, distortion, levels, model, method, key, by_row=False)


def spectral_contributions(
    book: Portfolio,
    distortion: Callable[[Array], Array],
    *,
    levels: int | None = None,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
) -> Contributions:
    """Each row's Euler contribution to `spectral_risk`.

        ∫ E[Lᵢ | L = VaR at 1 - u] dg(u)

    Args:
        book: The loans.
        distortion: g, as for `spectral_risk`.
        levels: The most expected shortfalls to mix, as there.
        model: The law of joint defaults.
        method: How each expected shortfall is computed.
        key: The random key. By default, a fixed one.

    Returns:
        `Contributions` with one value for each row, which add up to `spectral_risk`.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(spectral_contributions(pool, jnp.sqrt).value[0]))
        3
    """
    return _spectral(book, distortion, levels, model, method, key, by_row=True)


def _spectral(
    book: Portfolio, g: Any, levels: Any, model: Model, method: Method, key: Any, *, by_row: bool
) -> Any:
    require_float64()
    distortion, values, valid = checked(g)
    corners = corners_of(distortion, values)
    scale: Any = LOGITS
    mean = expected_loss(book, model=model, method=method, key=key)
    # With gains the measure may be 0, and its distance from the mean gives its size too.
    goal = getattr(method, "rtol", AUTO.rtol), 1.0 if is_signed(book) else _NO_SIZE
    for size in _PASSES if levels is None else [int(as_scalar(_LEVELS, levels))]:
        mixture = mixture_of(corners, scale, size=size)
        # The derivative in a distortion's own numbers needs the levels without weight too.
        weights, queries = _queries(mixture, corners, valid, every=is_traced(values))
        with deferred_warnings():
            found = evaluate(
                book, Request(queries, weights.shape), model, method, key, by_row=by_row
            )
        total = found.total if by_row else found
        parts = Estimate(total.value, total.error, total.status, None)
        risk, scale, refine = _mixed(mixture, weights, parts, mean, valid, goal)
        if not concrete(refine):
            break
    label = f"{type(method).__name__}: a mixture of up to {size} expected shortfalls"
    risk = dataclasses.replace(risk, _report=Label(label, risk.status))
    if by_row:
        rows = found.value, found._sources, expected_losses(book, model), book.ead
        value, error, sources = _mixed_rows(mixture, weights, rows, valid)
        risk = Contributions(value, error, risk.status, risk._report, sources, _rows=found._rows)
    warn_of(risk)
    return risk


@stage
def _queries(mixture: Mixture, corners: Corners, valid: Array, *, every: bool) -> tuple[Any, Query]:
    """The weights and the queries of the ESs, and then of the VaRs."""
    weights = jnp.append(mixture.weights, corners.steps)
    level = 1 - jnp.append(mixture.tails, corners.step_tails)
    is_es = np.arange(len(weights)) < len(mixture.weights)
    used = valid & ((jnp.abs(weights) > _NO_WEIGHT) | is_es & every)
    kind = jnp.where(is_es, int(Kind.EXPECTED_SHORTFALL), int(Kind.VALUE_AT_RISK))
    kind = jnp.where(used, kind, int(Kind.STOP_LOSS)).astype(int)
    level, no = jnp.where(used, lax.stop_gradient(level), _BEYOND_ALL_LOSSES), jnp.zeros_like(used)
    return jnp.where(used, weights, 0.0), Query(kind, level, no, no, ~no)


@stage
def _mixed(
    mixture: Mixture, weights: Array, parts: Estimate, mean: Estimate, valid: Array, goal: Any
) -> tuple[Estimate, Array, Array]:
    """The measure; the mixture's `scale`; and whether it needs more levels."""
    excess = parts.value - mean.value
    value = (mean.value + weights @ excess) * poison(valid)
    mixture, weights, excess, risk = lax.stop_gradient((mixture, weights, excess, value))
    rtol, size = goal[0], jnp.maximum(jnp.abs(risk), goal[1] * jnp.abs(weights @ excess))
    of_es = excess[: len(mixture.weights)]
    misfit = jnp.linalg.norm(mixture.errors(of_es) @ of_es)

    # A failed level, such as one beyond a sampler's reach, is known to no better than its size.
    has_error = jnp.isin(parts.status, _ERROR_HOLDS)
    each = jnp.abs(weights) * jnp.where(has_error, parts.error, jnp.abs(excess) / 2)
    # All levels share one key, so their errors may well add up.
    noise = each.sum() + jnp.abs(1 - weights.sum()) * mean.error
    status = jnp.max(jnp.where(each <= rtol * size, int(Status.OK), parts.status))
    fits = misfit <= TRUSTED_RTOL * size
    status = jnp.maximum(status, unless(Status.TOLERANCE_NOT_REACHED, fits))
    status = jnp.where(valid, status, int(Status.INVALID_INPUT)).astype(jnp.int32)
    found = Estimate(value, jnp.hypot(noise, misfit) * poison(valid), status, None)
    return found, mixture.scale(of_es), misfit > jnp.maximum(_GOAL * rtol * size, noise)


@stage
def _mixed_rows(
    mixture: Mixture, weights: Array, by_row: Any, valid: Array
) -> tuple[Array, Array, ErrorSources]:
    """The contributions, their errors, and the sources: replicates, misfits and atoms."""
    parts, sources, means, ead = by_row
    excess, rows = parts - means[None], len(means)
    value = (means + weights @ excess) * poison(valid)

    def add(total: Array, level: tuple[Array, ErrorSources]) -> tuple[Array, None]:
        weight, (deviations, column, scale, _) = level
        return total + weight * deviations[:, column[:rows]] * scale[None, :rows], None

    none, knots = jnp.zeros((sources.deviations.shape[1], rows)), len(mixture.weights)
    misfits = mixture.errors(excess[:knots].sum(axis=1)) @ excess[:knots]
    jumps = mixture.split_errors(parts[:knots], jnp.abs(ead).max())
    deviations = jnp.concatenate([lax.scan(add, none, (weights, sources))[0], misfits, jumps])
    own = jnp.abs(weights) @ jnp.abs(sources.own[:, :rows])
    error = jnp.hypot(jnp.linalg.norm(deviations, axis=0), own) * poison(valid)
    sources = ErrorSources(deviations, jnp.arange(rows), jnp.ones(rows), own)
    return value, *lax.stop_gradient((error, sources))
