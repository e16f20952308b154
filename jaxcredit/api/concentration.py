"""Closed-form measures of name concentration."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.api.assembly import poison
from jaxcredit.api.evaluation import LEVEL, bind
from jaxcredit.api.risk import GAUSSIAN
from jaxcredit.book.checks import as_floats, require_float64
from jaxcredit.book.columns import sum_by
from jaxcredit.book.portfolio import Portfolio, check_book, factor_count, features
from jaxcredit.draws.proposals.mean_shift import conditional_moments
from jaxcredit.measures.estimate import Estimate, Label
from jaxcredit.measures.status import Status, unless, warn_of
from jaxcredit.models.base import Problem
from jaxcredit.numerics.special import normal_quantile
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import concrete, is_traced

# An adjustment above this fraction of the large-pool VaR is no first-order correction any more.
_LARGEST_ADJUSTMENT = 0.25
# A smaller loading counts as 0, since the copula raises a rho of 0 to a loading of 1e-6.
_LEAST_SLOPE = 1e-5


def herfindahl_index(book: Portfolio) -> Array:
    """The sum of the obligors' squared shares of the exposure (Huang, 2009, eq. 1.9).

        HHI = Σ (eadᵢ / Σ |ead|)²

    Args:
        book: The loans. Those of one borrower count as one exposure, net of its short rows. A net
            short counts by its size. With default times it is `ead` as given, without the profile.

    Returns:
        One number: 1 / n for n equal obligors, and 1 for a single one.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(herfindahl_index(pool)), 6)
        0.01
    """
    check_book(book)
    # NumPy takes known numbers, so that nothing is compiled for the book's size.
    xp: Any = jnp if is_traced(book.ead) else np
    count, ead = book.count, xp.asarray(book.ead)
    if (borrowers := book._structure.borrowers) is not None:
        count, ead = count[borrowers.first], sum_by(ead, borrowers.index, len(borrowers.first))
    gross = count @ abs(ead)
    return jax.device_put(count @ (ead / xp.where(gross > 0, gross, 1.0)) ** 2)


def granularity_adjustment(book: Portfolio, level: Any) -> Estimate:
    """What to add to the `LargePool` VaR for the risk of single names, to first order.

        -(φ v / m')' / (2φ)    at z = Φ⁻¹(level)

    Here m(z) and v(z) are the conditional mean and variance of the loss, φ is the normal density,
    and the factor's sign is such that losses rise with z. A book's `lgd_std` adds to v.

    Args:
        book: The loans. They must have one Gaussian factor, with loadings of one sign, and no
            short rows, migration, default times, contagion or guarantees.
        level: The confidence level, as a fraction: one, or an array.

    Returns:
        An `Estimate` in currency. Its error is 0, which leaves out the terms of higher order. The
        status is `APPROXIMATION_FAILED` where it exceeds a quarter of the large-pool VaR.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(granularity_adjustment(pool, 0.999).value), 2)
        1.61
    """
    require_float64()
    check_book(book)
    if kinds := features(book):
        raise ValueError(
            f"the granularity adjustment is for long rows that default or survive, and the book "
            f"has {kinds[0]}: use concentration_ladder, whose step from 'granular' to 'defaults' "
            "is the risk of single names"
        )
    problem, valid = bind(book, GAUSSIAN)
    LEVEL.enforce(level := as_floats("level", level))
    if (factors := factor_count(book)) > 1:
        raise ValueError(
            f"the granularity adjustment takes one factor, and the book has {factors}: "
            "subtract the LargePool VaR from the VaR instead"
        )
    sign = _common_sign(problem)
    if (known := concrete(sign)) is not None and not known:
        raise ValueError(
            "the granularity adjustment needs loadings of one sign that are not all 0: "
            "subtract the LargePool VaR from the VaR instead"
        )
    estimate = _adjust(problem, level, sign, valid)
    warn_of(estimate)
    return estimate


@stage
def _common_sign(problem: Problem) -> Array:
    """The direction of the factor in which losses rise, or 0 if there is none."""
    loans = problem.loans
    slopes = problem.factors.directions(loans.response, jnp.eye(1))[:, 0]
    responds = loans.at_risk & (loans.pd < 1) & (jnp.abs(slopes) > _LEAST_SLOPE)
    slopes = jnp.where(responds, slopes, 0.0)
    return 1.0 * jnp.any(slopes > 0) - jnp.any(slopes < 0)


@stage
def _adjust(problem: Problem, level: Array, sign: Array, valid: Array) -> Estimate:
    loans, z = problem.loans, normal_quantile(level.ravel())
    one = jnp.ones_like(z)

    def moments(z: Array) -> tuple[Array, Array]:
        return conditional_moments(problem, sign * z[:, None])

    def variance_over_slope(z: Array) -> tuple[Array, Array]:
        (mean, variance), (slope, _) = jax.jvp(moments, (z,), (one,))
        return variance / slope, mean

    quotient, rise, mean = jax.jvp(variance_over_slope, (z,), (one,), has_aux=True)
    value = (z * quotient - rise) / 2
    small = jnp.abs(value) <= _LARGEST_ADJUSTMENT * mean
    status = unless(Status.APPROXIMATION_FAILED, small & (mean + value <= loans.largest_loss))
    valid &= (sign != 0) & LEVEL.holds(level.ravel())
    status = jnp.where(valid, status, int(Status.INVALID_INPUT)).astype(jnp.int32)
    factor = poison(valid)
    estimate = Estimate(value * factor, 0 * factor, status, Label("closed form", status))
    return jax.tree.map(lambda x: x.reshape(level.shape), estimate)
