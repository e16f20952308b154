"""The rows of a book under a model: what each can lose, and how its PD follows the factors."""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.models.links.groups import Groups
from jaxcredit.models.links.rows import Links
from jaxcredit.models.losses.base import ConditionalLoss, Economy
from jaxcredit.runtime.machine import Machine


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


class Mean(NamedTuple):
    """Each row's mean fraction of its `loss`, where `marginal` does not have it. See `with_means`.

    Attributes:
        if_none_falls: What it is if no parent or guarantor defaults, if that has one.
        fraction: Once it is known; if by an integral, with the replicates' `deviations`.
    """

    if_none_falls: Array | None = None
    fraction: Array | None = None
    deviations: Array | None = None


class Loans(NamedTuple):
    """The rows of a book under a model.

    Attributes:
        loss: The most that one obligor of each row can lose or gain.
        counts: The obligors in each row, or None where every row is one.
        response: Each row's PD as a function of the factors.
        marginal: The law of the fraction of `loss` that an obligor loses, over all economies.
        machine: The devices, the precision and the size of blocks to work with.
        links: Each row's parent and guarantors, if any has one.
        groups: Those in which the links are summed over. `given` does not hold for their rows.
        mean: None if `marginal` is exact. Otherwise that is good for bounds and choices only.
    """

    loss: Array
    counts: Array | None
    response: Response
    marginal: ConditionalLoss
    machine: Machine = Machine()
    links: Links | None = None
    groups: Groups | None = None
    mean: Mean | None = None

    def given(self, economy: Economy, *, narrow: bool = False) -> ConditionalLoss:
        """The law of the lost fraction in these states. With `narrow`, PDs may stay in float32."""
        p = self.response.probability(economy, self.machine.dtype)
        if self.links is not None:
            p = self.links.chances(p.astype(float), economy.fates, None)[0]
        return self.marginal.given(p if narrow else p.astype(float), economy)

    def moments(self, given: ConditionalLoss) -> tuple[Array, Array]:
        """The conditional mean and variance of the whole loss, if its rows are independent."""
        exposure, (mean, variance) = self.number * self.loss, given.cumulants(2)
        return exposure @ mean, (exposure * self.loss) @ variance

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
        fraction = self.mean and self.mean.fraction
        return (
            self.number * self.loss * (self.marginal.mean[:, 0] if fraction is None else fraction)
        )

    @property
    def mean_error(self) -> Array:
        """The standard error of their sum."""
        if self.mean is None or self.mean.deviations is None:
            return jnp.zeros(())
        return jnp.linalg.norm(
            jax.lax.stop_gradient(self.number * self.loss) @ self.mean.deviations
        )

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
        """The smallest possible loss above 0. For a continuous LGD, see `negligible`."""
        severity = jnp.where(
            self.least_severity > 0, self.least_severity, self._column(self.marginal.negligible)
        )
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
