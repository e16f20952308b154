"""What tells the samplers apart, and the block of scenarios that follows from it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.losses.base import ConditionalLoss, Economy, Sample
from jaxcredit.methods.simulation.shifted import STRATA, Shifts
from jaxcredit.models.base import Loans, Problem
from jaxcredit.models.gamma_axes import draw_economy
from jaxcredit.proposals.twisting import Twisted, twist_for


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


class Change(NamedTuple):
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
    given: ConditionalLoss

    @classmethod
    def of(cls, problem: Problem, change: Change | None, scheme: Scheme, key: Array) -> "Draws":
        size, key = scheme.block_size(problem), jax.random.fold_in(key, 0)
        if change is None or change.shifts is None:
            economy, log_weights = draw_economy(problem.factors, key, size), jnp.zeros(size)
        else:
            economy, log_weights = change.shifts.draw(problem.factors, key, size, scheme.strata)
        return cls(economy, jnp.exp(log_weights), problem.loans.given(economy))

    def fixed(self, loans: Loans) -> ConditionalLoss:
        """Without derivatives, and with the PDs of 0 put back that the model moved inside."""
        given = lax.stop_gradient(self.given)
        return given.with_p(jnp.where(loans.marginal.p > 0, given.p, 0.0))


class Outcomes(NamedTuple):
    """One scenario for each draw.

    Attributes:
        loss: The book's.
        ratio: The twist's likelihood ratio.
        spared: The twist's density for an obligor of each row that had no credit event.
        hit: The same for the obligor whose severity is `sample.one`.
    """

    sample: Sample
    loss: Array
    ratio: Array
    spared: Any
    hit: Any

    @classmethod
    def of(
        cls, loans: Loans, given: ConditionalLoss, change: Change | None, scheme: Scheme, key: Array
    ) -> "Outcomes":
        if change is None or not scheme.twist:
            sample = given.sample(key, loans.counts)
            return cls(sample, loans.loss @ sample.total, jnp.ones(given.p.shape[1]), 1.0, 1.0)
        law, loss = given.twistable(jnp.where(loans.at_risk, loans.loss, 0.0)[:, None])
        loss, rate = jnp.minimum(loss, change.cap), change.rate if scheme.direct else None
        theta = lax.cond(
            change.theta < 0,
            lambda: twist_for(law, loss, loans.number, change.aim, rate),
            lambda: jnp.full(given.p.shape[1], change.theta),
        )
        twisted = Twisted.of(law, loss, theta)
        sample, spared = twisted.law.sample(key, loans.counts), 1 / (1 + twisted.growth)
        log_ratio = twisted.cgf(loans.number) - jnp.ones(len(loss)) @ (
            twisted.exponent * sample.total
        )
        hit = jnp.exp(twisted.exponent * sample.one) * spared
        sample = given.completed(key, sample)
        return cls(sample, loans.loss @ sample.total, jnp.exp(log_ratio), spared, hit)
