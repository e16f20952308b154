"""A batch of N factor draws, with all that the bands of its transform share."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.draws.proposals.contract import Nodes
from jaxcredit.methods.auto.draws import SobolDraws
from jaxcredit.methods.auto.exact_rows import Band, Product
from jaxcredit.methods.auto.gains import Screen
from jaxcredit.methods.auto.inversion import Spectrum
from jaxcredit.methods.auto.layout import BAND, REPLICATES
from jaxcredit.methods.auto.row_sample import RowSample
from jaxcredit.methods.auto.transform import Transform, frequencies
from jaxcredit.models.losses.base import Economy
from jaxcredit.numerics.blocks import Count, Flag, Span


class Batch(NamedTuple):
    """The draws, their states and their weights [N].

    Attributes:
        seeds: Of each draw's `Noise` [N].
        cumulants: Those of the small rows' total loss [ORDER, N].
        screen: With gains, the draws that stay. Otherwise None.
    """

    transform: Transform
    nodes: Nodes
    seeds: Array
    economy: Economy
    weights: Array
    cumulants: Array
    screen: Screen | None

    @classmethod
    def of(
        cls,
        transform: Transform,
        draws: SobolDraws,
        replicate: Array | np.ndarray,
        index: Array,
        sample: RowSample | None = None,
        sampled: Flag = False,
    ) -> "Batch":
        """Draw number `index` of each `replicate`. If `sampled`, the sample stands for the rows."""
        nodes, seeds = draws.at(transform.problem.factors, replicate, index)
        economy, weights = nodes.states(transform.problem.factors)
        cumulants = transform.cumulants(economy, sample, sampled)
        screen = transform.screen(economy, cumulants)
        return cls(transform, nodes, seeds, economy, weights, cumulants, screen)

    @property
    def leak(self) -> Array:
        """With gains, the weighted sum of the draws' leaks."""
        assert self.screen is not None
        return self.weights @ self.screen.leak

    def band(self, k: Array) -> Band:
        """The one that begins at frequency k."""
        return Band(self.economy, frequencies(k + np.arange(BAND)), self.seeds)

    def conditional(self, band: Band) -> Product:
        """The transform and the mean of the loss, given each draw."""
        found = self.transform.band(band, self.cumulants)
        if self.screen is None:
            return found
        kept = self.screen.kept
        return Product(jnp.where(kept[None], found.transform, 1), jnp.where(kept, found.mean, 0.0))

    def added_to(
        self, totals: Array, size: Count, column: Count = 0
    ) -> tuple[Array, Array, Spectrum]:
        """Add Σ weight · (1 - φ) at `size` frequencies to `totals` [R, K], from `column` on.

        The draws must take the R replicates in turn. Also returns each replicate's weighted sum of
        the conditional means, and the last band's spectrum at each draw.
        """

        def add_band(k: Array, carry: tuple[Array, Spectrum]) -> tuple[Array, Spectrum]:
            values, mean = self.conditional(self.band(k))
            weighted = (1 - values) * self.weights.astype(complex)[None]
            term = weighted.reshape(BAND, -1, REPLICATES).sum(1).T
            term += lax.dynamic_slice_in_dim(carry[0], column + k, BAND, 1)
            added = lax.dynamic_update_slice_in_dim(carry[0], term, column + k, 1)
            return added, Spectrum(1 - values, mean)

        blank = Spectrum(jnp.zeros((BAND, len(self.weights)), complex), self.weights)
        totals, last = Span(0, size, BAND).fold(add_band, (totals, blank))
        return totals, (last.mean * self.weights).reshape(-1, REPLICATES).sum(0), last
