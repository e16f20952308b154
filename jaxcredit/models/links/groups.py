"""Small groups of linked rows, in which every joint fate s of the names is counted.

Given s the rows are independent. So with w(s) its probability given the factors, a group has

    E[exp(tL)] = Σₛ w(s) Πᵢ E[exp(tLᵢ) | s].
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.models.losses.base import ConditionalLoss, Economy
from jaxcredit.runtime.tracing import pytree, static_field


@pytree
class Groups:
    """Each row's `group` and `slots`, with `periods` and `summed`: see `LinkGraph`."""

    group: Array
    slots: Array
    periods: int = static_field(1)
    summed: int = static_field(1)

    @property
    def is_member(self) -> Array:
        return self.group > 0

    @property
    def size(self) -> int:
        """S, the number of joint fates."""
        return (self.periods + 1) ** self.summed

    def over_states(
        self, loans: Any, economy: Economy, function: Callable[..., Any], *by_state: Any
    ) -> tuple[Array, Any]:
        """For each s: the rows' factors in w(s) [S, rows, N], and `function(law, *by_state)`.

        A group with fewer than `summed` names has each s several times, so w needs normalising.
        """
        tails, links, fates = loans.response.probability(economy), loans.links, economy.fates
        drawn = 0.0 if fates is None else fates.fallen[links.names]

        def in_state(fallen: Any, *rest: Any) -> tuple[Array, Any]:
            known = jnp.where(self.slots[..., None, None] > 0, fallen[self.slots, :, None], drawn)
            table, chance = links.chances(tails, None, known)
            law = loans.marginal.given(table, economy)
            return jnp.where(self.slots[:, :1] > 0, chance, 1.0), function(law, *rest)

        # The period of each name's default, or one more if it survives. Slot 0 is nobody's.
        fates_of_one = range(self.periods + 1)
        joint = np.array(list(itertools.product([self.periods], *[fates_of_one] * self.summed)))
        return jax.vmap(in_state)(1.0 * (joint[..., None] <= np.arange(self.periods)), *by_state)

    def moments(self, loans: Any, economy: Economy) -> tuple[Array, Array]:
        """The conditional mean and variance of the whole book's loss."""

        def terms(law: ConditionalLoss) -> list[Array]:
            return [loans.loss[:, None] ** (k + 1) * x for k, x in enumerate(law.cumulants(2))]

        log_weights, (means, variances) = self._by_group(loans, economy, terms)
        weights = jnp.exp(log_weights)
        mean = jnp.sum(weights * means, axis=0)
        return mean.sum(axis=0), jnp.sum(weights * (variances + (means - mean[None]) ** 2), (0, 1))

    def log_transform(self, loans: Any, economy: Economy, t: Array) -> Array:
        """log E[exp(Σ t Y)] over all obligors, for t in rows by draws."""
        log_weights, (logs,) = self._by_group(loans, economy, lambda law: [law.log_transform(t)])
        return jax.nn.logsumexp(log_weights + logs, axis=0).sum(axis=0)

    def _by_group(self, loans: Any, economy: Economy, terms: Any) -> tuple[Array, list[Array]]:
        """log w(s), and the sums of the obligors' terms [S, groups, N]. Group 0 is all the rest."""
        chances, each = self.over_states(loans, economy, terms)
        total = jax.vmap(lambda x: jax.ops.segment_sum(x, self.group, len(self.group) + 1))
        sums = [total(loans.number[None, :, None] * x) for x in each]
        return jax.nn.log_softmax(total(jnp.log(chances)), axis=0), sums
