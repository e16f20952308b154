"""What tells the samplers apart, and the block of scenarios that follows from it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.losses.random_lgd import Given
from jaxcredit.losses.tilting import Twisted, twist_for
from jaxcredit.methods.simulation import randomness
from jaxcredit.methods.simulation.shifted import STRATA, Shifts
from jaxcredit.models.base import Economy, Loans, Problem


@dataclasses.dataclass(frozen=True)
class Scheme:
    """The fixed settings of a sampler, as far as they shape its loop.

    Attributes:
        direct: Whether a twist may aim at a level, and not only at a loss.
        inner: Whether each factor draw gets inner replications by the geometric shortcut.
    """

    twist: bool = False
    direct: bool = False
    inner: bool = False
    stratify: bool = False

    @property
    def strata(self) -> int:
        return STRATA if self.stratify else 1

    @property
    def clustered(self) -> bool:
        """Whether scenarios come in sets that are not independent within."""
        return self.inner or self.stratify

    def block_size(self, problem: Problem) -> int:
        """Factor draws in one block: on a CPU, about what fits in its cache."""
        rows, machine = self.cells_per_draw(problem), problem.loans.machine
        most = min(machine.cells // (rows * STRATA), 4096)
        # Fewer than 64 draws do not fill the vector units.
        cached = max(min(2**14 // len(problem.loans.loss), 32 if self.inner else 64), 4)
        return STRATA * max(most if machine.wide else min(cached, most), 1)

    def cells_per_draw(self, problem: Problem) -> int:
        """The rows; or the losses that the shortcut may have to hold, or the factors."""
        return max(len(problem.loans.loss), 256 * self.inner, problem.factors.dimension)


class Plan(NamedTuple):
    """The change of measure for one query.

    Attributes:
        shifts: None for the model's own law of the factors.
        aim: The loss to which each draw's mean is twisted, at most.
        rate: Under a direct scheme, what θψ' - ψ is twisted to, at most.
        theta: If it is not negative, the twist for every draw instead.
        cap: A larger loss is twisted as if it were this, since it reaches the tail anyway.
    """

    shifts: Shifts | None
    aim: Array
    rate: Array
    theta: Array
    cap: Array


class Draws(NamedTuple):
    """States of the factors, their weights, and the obligors in them. All have derivatives."""

    economy: Economy
    weights: Array
    given: Given

    @classmethod
    def of(cls, problem: Problem, plan: Plan | None, scheme: Scheme, key: Array) -> "Draws":
        size, key = scheme.block_size(problem), jax.random.fold_in(key, 0)
        if plan is None or plan.shifts is None:
            economy, log_weights = randomness.economy(problem.factors, key, size), jnp.zeros(size)
        else:
            economy, log_weights = plan.shifts.draw(problem.factors, key, size, scheme.strata)
        return cls(economy, jnp.exp(log_weights), problem.loans.given(economy))

    def fixed(self, loans: Loans) -> Given:
        """Without derivatives, and with the PDs of 0 put back that the model moved inside."""
        given = lax.stop_gradient(self.given)
        return given._replace(p=jnp.where(loans.pd[:, None] > 0, given.p, 0.0))


class Outcomes(NamedTuple):
    """One scenario for each draw.

    Attributes:
        defaults: Their number in each row.
        ratio: The twist's likelihood ratio. Random fractions are not twisted.
        one: The fraction that one of a row's defaults has lost.
    """

    defaults: Array
    loss: Array
    ratio: Array
    twisted: Twisted | None
    one: Array | float

    @classmethod
    def of(
        cls, loans: Loans, given: Given, plan: Plan | None, scheme: Scheme, key: Array
    ) -> "Outcomes":
        twisted = _twisted(loans, given, plan, scheme) if plan and scheme.twist else None
        chances = given.p if twisted is None else twisted.q
        defaults = randomness.defaults(jax.random.fold_in(key, 1), loans.counts, chances)
        ratio = jnp.ones(chances.shape[1])
        if twisted is not None:
            ratio = jnp.exp(
                twisted.cgf(loans.number) - jnp.ones(len(chances)) @ (twisted.exponent * defaults)
            )
        if given.fraction is None:
            return cls(defaults, loans.loss @ defaults, ratio, twisted, 1.0)
        lost, one = randomness.fractions(jax.random.fold_in(key, 3), given.fraction, defaults)
        return cls(defaults, loans.loss @ lost, ratio, twisted, one)


def _twisted(loans: Loans, given: Given, plan: Plan, scheme: Scheme) -> Twisted:
    loss = jnp.minimum(given.mean_loss(jnp.where(loans.at_risk, loans.loss, 0.0)), plan.cap)
    rate = plan.rate if scheme.direct else None
    theta = lax.cond(
        plan.theta < 0,
        lambda: twist_for(loss, loans.number, given.p, plan.aim, rate),
        lambda: jnp.full(given.p.shape[1], plan.theta),
    )
    return Twisted.of(loss, given.p, theta)
