"""One block of scenarios: the factor draws, the defaults given them, and their weights."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.draws.proposals.twisting import Twisted, twist_for
from jaxcredit.methods.simulation.shifted import STRATA, GivenProposal, Shifts
from jaxcredit.models.base import Problem
from jaxcredit.models.gamma_axes import draw_economy
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import ConditionalLoss, Economy, Sample

# A block on a CPU has about so many rows times stratified sets, to stay in the cache. It has at
# least 4 sets, since fewer than 64 draws do not fill the vector units.
_CACHED_CELLS, _LEAST_SETS = 2**14, 4
# The most sets in a block: on an accelerator, on a CPU, and on a CPU with inner replications, each
# of which holds a loss.
_MOST_SETS, _MOST_CPU_SETS, _MOST_INNER_SETS = 4096, 64, 32
# Even on a book of few rows a draw may have 1,024 inner replications. They count as so many rows.
_INNER_CELLS = 256


@dataclasses.dataclass(frozen=True)
class Scheme:
    """The fixed settings of a sampler, as far as they shape its loop.

    Attributes:
        twist: Whether the conditional PDs are exponentially twisted.
        direct: Whether a twist may aim at a level, and not only at a loss.
        inner: Whether each factor draw gets inner replications by the geometric shortcut.
        stratify: Whether the factors are drawn in stratified sets.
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
        most = min(machine.cells // (rows * STRATA), _MOST_SETS)
        on_cpu = _MOST_INNER_SETS if self.inner else _MOST_CPU_SETS
        cached = max(min(_CACHED_CELLS // len(problem.loans.loss), on_cpu), _LEAST_SETS)
        return STRATA * max(most if machine.wide else min(cached, most), 1)

    def cells_per_draw(self, problem: Problem) -> int:
        """The longest array for one draw: its rows, its inner replications, or its factors."""
        return max(len(problem.loans.loss), _INNER_CELLS * self.inner, problem.factors.dimension)


class Tilting(NamedTuple):
    """The change of measure for one query: shifts of the factors, and a twist given them.

    Attributes:
        shifts: None for the model's own law of the factors.
        target_mean: Each draw is twisted until its conditional mean loss reaches this.
        rate: Under a direct scheme, the twist also stops where θψ' - ψ reaches this.
        theta: One twist for every draw, in place of those two rules. Negative if there is none.
        cap: A larger loss is twisted as if it were this, since it reaches the tail anyway.
    """

    shifts: Shifts | GivenProposal | None
    target_mean: Array
    rate: Array
    theta: Array
    cap: Array


class Draws(NamedTuple):
    """A block of factor draws with their weights and conditional losses, all differentiable."""

    economy: Economy
    weights: Array
    given: ConditionalLoss

    @classmethod
    def of(
        cls,
        problem: Problem,
        tilt: Tilting | None,
        scheme: Scheme,
        key: Array,
        sloped: bool = False,
    ) -> "Draws":
        """With no `tilt` all weights are 1, unless `sloped`: a derivative needs rare fates too."""
        size, key = scheme.block_size(problem), jax.random.fold_in(key, 0)
        if tilt is None or tilt.shifts is None:
            factors = problem.factors if tilt or sloped else problem.factors.unweighted()
            economy, log_weights = draw_economy(factors, key, size)
        else:
            economy, log_weights = tilt.shifts.draw(problem.factors, key, size, scheme.strata)
        return cls(economy, jnp.exp(log_weights), problem.loans.given(economy))

    def fixed(self, loans: Loans) -> ConditionalLoss:
        """`given` without derivatives. A PD of 0, which the model had raised, is 0 again."""
        given = lax.stop_gradient(self.given)
        return given.with_p(jnp.where(loans.marginal.p > 0, given.p, 0.0))


class Outcomes(NamedTuple):
    """One scenario for each draw.

    Attributes:
        sample: Each row's credit events and severities.
        loss: The whole book's loss.
        ratio: The likelihood ratio that undoes the twist, exp(ψ(θ) - θL).
        spared: The twisted over the true probability that an obligor of each row has no credit
            event. Multiplying `ratio` by it takes that obligor's own factor out.
        hit: The same for the obligor whose severity is `sample.one`.
    """

    sample: Sample
    loss: Array
    ratio: Array
    spared: Any
    hit: Any

    @classmethod
    def of(
        cls, loans: Loans, given: ConditionalLoss, tilt: Tilting | None, scheme: Scheme, key: Array
    ) -> "Outcomes":
        if tilt is None or not scheme.twist:
            sample, ones = given.sample(key, loans.counts), jnp.ones(given.p.shape[1])
            return cls(sample, loans.loss @ sample.total, ones, 1.0, 1.0)

        law, loss = given.twistable(jnp.where(loans.at_risk, loans.loss, 0.0)[:, None])
        loss, rate = jnp.minimum(loss, tilt.cap), tilt.rate if scheme.direct else None
        theta = lax.cond(
            tilt.theta < 0,
            lambda: twist_for(law, loss, loans.number, tilt.target_mean, rate),
            lambda: jnp.full(given.p.shape[1], tilt.theta),
        )
        twisted = Twisted.of(law, loss, theta)
        sample, spared = twisted.law.sample(key, loans.counts), 1 / (1 + twisted.growth)
        exponents = twisted.exponent * sample.total
        log_ratio = twisted.cgf(loans.number) - jnp.ones(len(loss)) @ exponents
        hit = jnp.exp(twisted.exponent * sample.one) * spared
        sample = given.completed(key, loans.counts, twisted.law, sample)
        return cls(sample, loans.loss @ sample.total, jnp.exp(log_ratio), spared, hit)
