"""The rows of a book under a model: what each can lose, and how its PD follows the factors."""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.models.losses.base import ConditionalLoss, Economy
from jaxcredit.models.losses.contagion import Groups
from jaxcredit.runtime.machine import Machine

# A continuous severity has no least value. Below this fraction of a row's loss, none is looked for.
_NEGLIGIBLE_SEVERITY = 1e-4


class Response(Protocol):
    """How each row's PD responds to the factors: a pytree with a first axis of rows."""

    @property
    def sector(self) -> Array | None:
        """The one factor that each row follows, or None if rows follow several."""

    @property
    def steepness(self) -> Array:
        """Each row's slope of Φ⁻¹(PD) in the factors: √(rho / (1 - rho)) under a copula."""

    def probability(self, economy: Economy, dtype: Any = float) -> Array:
        """Conditional PDs, rows by draws. A model that needs float64 ignores `dtype`.

        With several thresholds it gives `Outcomes.tails`, rows by outcomes by draws.
        """


class Loans(NamedTuple):
    """The rows of a book under a model.

    Attributes:
        loss: The most that one obligor of each row can lose or gain.
        counts: The obligors in each row, or None where every row is one.
        response: Each row's PD as a function of the factors.
        marginal: The law of the fraction of `loss` that an obligor loses, over all economies.
        machine: The devices, the precision and the size of blocks to work with.
        groups: The parents and their dependants, if any. `marginal` then counts defaults from
            either cause, and `given` those from a row's own.
    """

    loss: Array
    counts: Array | None
    response: Response
    marginal: ConditionalLoss
    machine: Machine = Machine()
    groups: Groups | None = None

    def given(self, economy: Economy, *, narrow: bool = False) -> ConditionalLoss:
        """The law of the lost fraction in these states. With `narrow`, PDs may stay in float32."""
        p = self.response.probability(economy, self.machine.dtype)
        return self.marginal.given(p if narrow else p.astype(float), economy)

    def moments(self, given: ConditionalLoss) -> tuple[Array, Array]:
        """The conditional mean and variance of the whole loss."""
        if self.groups is not None:
            return self.groups.moments(given, self.loss, self.number)
        exposure, (mean, variance) = self.number * self.loss, given.cumulants(2)
        return exposure @ mean, (exposure * self.loss) @ variance

    def log_transform(self, given: ConditionalLoss, t: Array) -> Array:
        """log E[exp(Σ t Y)] over all obligors, for t in rows by draws."""
        if self.groups is not None:
            return self.groups.log_transform(given, t, self.number)
        return self.number @ given.log_transform(t)

    def without_groups(self) -> Self:
        """Independent rows with about the same tail: a parent loses what it causes on average."""
        if (groups := self.groups) is None:
            return self
        caused = groups.total((groups.chance * self.number * self.loss)[:, None])[:, 0]
        return self._replace(loss=self.loss + caused, groups=None)

    def _column(self, x: Any) -> Array:
        return jnp.broadcast_to(x, self.marginal.p.shape)[:, 0]

    @property
    def signed(self) -> bool:
        """Whether the loss can be negative."""
        return self.marginal.signed

    @property
    def side(self) -> Array:
        """-1 in the rows that gain by a default, and else 1."""
        return self._column(self.marginal.side)

    @property
    def sizes(self) -> Array:
        """About each row's root mean square loss, times its count."""
        return self.number * self.loss * self.marginal.typical_severity[:, 0]

    @property
    def severity_range(self) -> tuple[Array, Array]:
        """Each row's lowest and highest fraction of `loss`."""
        return self._column(self.marginal.lowest), self._column(self.marginal.highest)

    @property
    def pd(self) -> Array:
        """Each row's probability of a credit event."""
        return self.marginal.p[:, 0]

    @property
    def number(self) -> Array:
        """The obligors in each row."""
        return jnp.ones_like(self.loss) if self.counts is None else self.counts

    @property
    def expected_losses(self) -> Array:
        """Each row's expected loss."""
        return self.number * self.marginal.mean[:, 0] * self.loss

    @property
    def at_risk(self) -> Array:
        """Whether a row can lose or gain anything."""
        lowest, highest = self.severity_range
        return (self.loss > 0) & (self.pd > 0) & (self.number > 0) & (highest > lowest)

    @property
    def is_padding(self) -> Array:
        """Whether a row has neither a loss nor a PD, and so no derivative in either."""
        return (self.loss == 0) & (self.pd == 0)

    @property
    def least_severity(self) -> Array:
        """Each row's least severity above 0; 0 where severities are continuous."""
        return self._column(self.marginal.least)

    @property
    def is_bounded(self) -> bool:
        """Whether no name can lose more than once."""
        return self.marginal.trials == 1

    @property
    def largest_loss(self) -> Array:
        """The loss when every obligor has its worst outcome."""
        highest = self.severity_range[1]
        return jnp.sum(jnp.where(self.at_risk, self.number * self.loss * highest, 0.0))

    @property
    def lowest_loss(self) -> Any:
        """The loss when every obligor has its best: 0, or less if there are gains."""
        return (self.number * self.loss) @ self.severity_range[0] if self.signed else 0.0

    @property
    def smallest_loss(self) -> Array:
        """The smallest possible loss above 0. For a continuous LGD, see `_NEGLIGIBLE_SEVERITY`."""
        severity = jnp.where(self.least_severity > 0, self.least_severity, _NEGLIGIBLE_SEVERITY)
        least = jnp.min(jnp.where(self.at_risk, self.loss * severity, jnp.inf))
        return jnp.where(least < jnp.inf, least, 1.0)

    @property
    def loses_for_certain(self) -> Array:
        """Whether a row always loses all of its `loss`."""
        if not self.marginal.is_discrete:
            return jnp.zeros_like(self.pd, bool)
        return (self.marginal.any_loss[:, 0] == 1) & (self.least_severity == 1)

    def exposures_only(self) -> Self:
        """The same rows, with derivatives cut off from everything but `loss`."""
        return jax.lax.stop_gradient(self)._replace(loss=self.loss)
