"""Where to aim the importance sampling: from a query and a pilot run to a change of measure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.draws.proposals.contract import UsersProposal
from jaxcredit.measures.loss_functions import Shortfall
from jaxcredit.measures.queries import Extent, Point, StandardDeviation
from jaxcredit.measures.status import Status
from jaxcredit.methods.simulation import planning
from jaxcredit.methods.simulation.scheme import Scheme, Tilting
from jaxcredit.methods.simulation.shifted import GivenProposal, Shifts
from jaxcredit.models.base import Problem
from jaxcredit.numerics.blocks import choose
from jaxcredit.runtime.stage import hot_stage, stage

_MOST_PILOTS = 8  # After so many, the main run goes ahead, and its own status tells of a bad aim.
# A pilot is trusted if it was aimed within this fraction of the threshold that it found.
_AIM_RTOL = 0.2
# Only the tail matters to a loss function f if f'(0 - s) is below this fraction of E[f'(L - s)].
_IGNORES_THE_BODY = 1e-6
# A first guess of a shortfall risk is the quantile at this level.
_FIRST_LEVEL = 0.99


class Target(NamedTuple):
    """Where the threshold is thought to be.

    Attributes:
        loss: NaN while only the `level` is known.
        level: The confidence level whose quantile is aimed at until then.
        tail_only: Whether losses far below it count for nothing.
        searching: Whether a further pilot is needed.
        pilots: How many have been run.
        extent: The query's.
    """

    loss: Array
    level: Array
    tail_only: Array
    searching: Array
    pilots: Array
    extent: Extent | None


@stage
def first_target(query: Any, *, piloted: bool) -> Target:
    """The target before any pilot. Unless `piloted`, a level is aimed at without a search."""
    nan, level, yes = jnp.array(jnp.nan), jnp.array(_FIRST_LEVEL), jnp.array(True)
    rest = jnp.array(0), query.extent
    if isinstance(query, StandardDeviation):
        return Target(jnp.zeros(()), level, ~yes, ~yes, *rest)
    if isinstance(query, Shortfall):
        return Target(nan, level, jnp.array(query.is_polynomial), query.active, *rest)
    loss, level = choose(query.at_level, (nan, query.argument), (query.argument, level))
    return Target(loss, level, yes, query.at_level & query.active & piloted, *rest)


@stage
def next_target(query: Any, target: Target, tilt: Tilting, point: Point, status: Array) -> Target:
    """Aim at a pilot's threshold, which is trusted if the pilot was sound and aimed near it."""
    found = jnp.where(jnp.isfinite(point.threshold), point.threshold, 0.0)
    tail_only, extent = target.tail_only, target.extent
    body = 0.0 if extent is None else extent.mean
    size = jnp.abs(found) if extent is None else jnp.maximum(found - body, extent.std)
    near = jnp.abs(found - tilt.target_mean) <= _AIM_RTOL * size
    near |= jnp.abs(found - target.loss) <= _AIM_RTOL * size
    settled = near & (status == int(Status.OK)) | (target.pilots >= _MOST_PILOTS - 1)
    if isinstance(query, Shortfall):
        settled |= query.is_exponential
        tail_only = query.penalty_slope(body - found) <= _IGNORES_THE_BODY * point.tail
    return Target(found, target.level, tail_only, ~settled, target.pilots + 1, extent)


def tilting_for(
    query: Any, target: Target, problem: Problem, key: Array, shift: str | None, scheme: Scheme
) -> Tilting:
    """The change of measure for a target. `shift` is one of `OBJECTIVES`, or None for no shift."""
    joint = problem.factors.closed_form is not None and (shift is not None or scheme.direct)
    if isinstance(query, Shortfall) and query.is_exponential:
        shifted = joint or shift is not None
        return _for_exponential(query.parameter, target, problem, shifted=shifted)
    if joint:
        return _joint(target, problem)
    if isinstance(query, StandardDeviation) or shift is None:
        return _unshifted(target, problem, scheme=scheme, mixed=shift is not None)
    return _shifted(target, problem, key, objective=shift, stratify=scheme.stratify)


@stage
def with_proposal(
    tilt: Tilting, proposal: UsersProposal, target: Target, problem: Problem, key: Array
) -> Tilting:
    """The twist of `tilt`, with a user's proposal. It is refitted once a tail has been located."""
    if hasattr(proposal.own, "refit"):
        better = planning.refitted_toward(problem, proposal, target.loss, key)
        proposal = choose(target.tail_only & ~jnp.isnan(target.loss), better, proposal)
    return tilt._replace(shifts=GivenProposal(proposal))


def _tilting(problem: Problem, shifts: Shifts | None, target: Target, loss: Array) -> Tilting:
    """Twist each draw's mean to `loss`. There is no twist if the body of the law counts too."""
    loans = problem.loans
    # Even for a threshold near 0, the twist must make one default likely.
    half_a_default = loans.expected_losses.sum() / (loans.number @ loans.pd) / 2
    least = jnp.where(loans.least_severity.any(), loans.smallest_loss, half_a_default)
    aim = jnp.where(jnp.isnan(loss), jnp.inf, loss if loans.signed else jnp.maximum(loss, least))
    cap = jnp.array(jnp.inf) if loans.signed else 2 * aim
    rate = jnp.where(jnp.isnan(loss), -jnp.log1p(-target.level), jnp.inf)
    return Tilting(shifts, aim, rate, jnp.where(target.tail_only, -1.0, 0.0), cap)


def _no_shift(problem: Problem) -> Shifts:
    return Shifts.of(jnp.zeros((1, problem.factors.dimension)), jnp.ones(1))


@hot_stage
def _shifted(
    target: Target, problem: Problem, key: Array, *, objective: str, stratify: bool
) -> Tilting:
    """Shift toward the target. If the body of the law counts too, half the draws stay unshifted."""
    shifts, loss = planning.shifts_toward(problem, target.loss, target.level, key, objective)
    share = jnp.where(target.tail_only, shifts.share, (shifts.share / 2).at[-1].add(0.5))
    even = Shifts.of(shifts.location, share)
    return _tilting(problem, choose(target.tail_only & stratify, shifts, even), target, loss)


@stage
def _unshifted(target: Target, problem: Problem, *, scheme: Scheme, mixed: bool) -> Tilting:
    loss, mean = target.loss, problem.loans.expected_losses.sum()
    if not scheme.direct:
        # With no shifts to guess a quantile from, the first pilot aims at three times the mean.
        guess = 3 * mean if target.extent is None else mean + 3 * target.extent.std
        loss = jnp.where(jnp.isnan(loss), guess, loss)
    return _tilting(problem, _no_shift(problem) if mixed or scheme.stratify else None, target, loss)


@stage
def _joint(target: Target, problem: Problem) -> Tilting:
    """Under CreditRisk+, one θ twists both the gamma factors and the Poisson counts."""
    tilt = _tilting(problem, None, target, target.loss)
    loss = jnp.where(jnp.isnan(target.loss), jnp.nan, tilt.target_mean)
    theta = jnp.where(target.tail_only, planning.joint_theta(problem, loss, tilt.rate), 0.0)
    mean = jax.grad(problem.closed_form.cgf)(theta)
    shifts = planning.joint_shifts(problem, theta)
    target_mean = jnp.where(jnp.isnan(loss), mean, loss)
    return Tilting(shifts, target_mean, tilt.rate, theta, jnp.array(jnp.inf))


@stage
def _for_exponential(beta: Array, target: Target, problem: Problem, *, shifted: bool) -> Tilting:
    """A twist by beta leaves exp(beta L) times the weight with no variance given the factors."""
    shifts = _no_shift(problem)
    if shifted and problem.factors.closed_form:
        shifts = planning.joint_shifts(problem, beta)
    elif shifted:
        shifts = planning.shifts_for_exponential(problem, beta)
    inf = jnp.array(jnp.inf)
    return Tilting(shifts, jnp.nan_to_num(target.loss), inf, beta, inf)
