"""The factors of a book with links: those of its model, and what becomes of the linked names.

With a(t) whether a name has defaulted by t from its own cause, and c whether a default of its
parent would bring it down, its fate is

    fallen(t) = a(t) + (1 - a(t)) · c · fallen(t) of its parent.

That is linear, and so also holds for the probabilities of all three given the factors.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models.factors import Factors
from jaxcredit.models.links.graph import GUARANTORS, OWN, PARENT, LinkGraph
from jaxcredit.models.links.rows import LEAST_CHANCE, Fates, Links
from jaxcredit.models.loans import Loans, Response
from jaxcredit.models.losses.base import Economy
from jaxcredit.numerics.blocks import gather, moved, ratio, take
from jaxcredit.numerics.special import normal_cdf, quick_log
from jaxcredit.numerics.variates import uniforms
from jaxcredit.runtime.tracing import pytree, static_field

# So many names, those with most at stake, have a normal each, in which Sobol points are stratified.
# The digits of one more normal seed the uniforms of all others.
_STRATIFIED = 6
# So many at most are not small, and so have a part in the weights.
_WEIGHTED = 256
# The most draws, as a part of all, in which some name's fate is forced. It bounds the weights.
_FORCED = 0.25
# A book's standard deviation is taken to be at least this part of its expected loss.
_SYSTEMATIC = 0.3
# A name with less at stake than this part of that deviation acts linearly, to about 1%.
_SMALL = 0.05


class Names(NamedTuple):
    """The rows of the H names.

    Attributes:
        is_real: 0 for nobody and for padding, and else 1.
        rank: Its place by what is at stake, from 0.
        forced: The part of the draws in which all of the name's fates are equally likely.
        is_small: Whether its chances get their derivatives through its rows, as if those moved
            in proportion. Through the weights they are unbiased, but in so small a name mere noise.
    """

    response: Response
    links: Links
    is_real: Array
    rank: Array
    forced: Array
    is_small: Array


@pytree
class LinkedFactors(Factors):
    """The model's `own` factors, and after them the normals from which names are drawn.

    Attributes:
        ancestors: As in `LinkGraph`, and so is `periods`.
        largest: The first `_WEIGHTED` names by rank.
        normals: The number of further normals.
        averages: Whether the fates are probabilities. If not, they need those normals.
    """

    own: Factors
    names: Names
    ancestors: Array
    largest: Array | None = None
    periods: int = static_field(1)
    normals: int = static_field(0)
    averages: bool = static_field(True)

    @classmethod
    def of(cls, own: Factors, loans: Loans, graph: LinkGraph) -> Self:
        """With nothing at stake yet, and so with fates that are averaged."""
        assert loans.links is not None
        rows = take((loans.response, loans.links), graph.borrower)
        none = jnp.zeros(len(graph.borrower))
        names = Names(
            *rows, jnp.where(graph.borrower >= 0, 1.0, 0.0), none.astype(int), none, none == 0
        )
        return cls(own, names, jnp.asarray(graph.ancestors), periods=graph.periods)

    def treated(self, loans: Loans, graph: LinkGraph) -> Self:
        """As the graph asks. Rare fates on which much depends are drawn more often."""
        if not graph.draws:
            return dataclasses.replace(self, averages=graph.group is None)
        stake, deviation = lax.stop_gradient(self._stakes(loans))
        squares = graph.is_drawn * stake**2
        forced = _FORCED * ratio(squares, squares.sum() + deviation**2)
        # A power of two stays the same in a book that differs a little, and so do the draws.
        forced = 2 ** jnp.round(jnp.log2(forced))
        order = jnp.argsort(-forced, stable=True)
        rank = jnp.zeros_like(order).at[order].set(jnp.arange(len(order)))
        is_small = ~graph.is_drawn | (stake < _SMALL * deviation) | (rank >= _WEIGHTED)
        names = self.names._replace(rank=rank, forced=forced * ~is_small, is_small=is_small)
        changes: Any = {"names": names, "largest": order[:_WEIGHTED], "normals": _STRATIFIED + 1}
        return dataclasses.replace(self, **changes, averages=False)

    def _stakes(self, loans: Any) -> tuple[Array, Array]:
        """About what each name's default adds to the loss, and the loss's standard deviation."""
        size, names, count = loans.number * loans.loss, loans.links.names, len(self.names.is_real)
        is_named = names[:, OWN] > 0
        stake = jnp.bincount(
            jnp.where(is_named, names[:, OWN], names[:, PARENT]), size, length=count
        )
        for covers in names[:, GUARANTORS:].T:
            stake += jnp.bincount(covers, loans.sizes, length=count)
        for up in self.ancestors:
            stake += jnp.bincount(up, stake, length=count)
        variance = loans.number @ (loans.loss**2 * loans.marginal.cumulants(2)[1][:, 0])
        return stake, jnp.sqrt(variance + (_SYSTEMATIC * loans.expected_losses.sum()) ** 2)

    @property
    def dimension(self) -> int:
        return self.own.dimension + self.normals

    @property
    def gamma_shapes(self) -> Array:
        return self.own.gamma_shapes

    @property
    def width(self) -> int:
        return len(self.names.is_real) * self.periods if self._has_fates else 0

    @property
    def sector_count(self) -> int | None:
        return None if self._has_fates else self.own.sector_count

    @property
    def is_smooth(self) -> bool:
        return self.averages or not self.normals

    @property
    def has_second_derivatives(self) -> bool:
        return self.is_smooth and self.own.has_second_derivatives

    @property
    def _has_fates(self) -> bool:
        return self.averages or self.normals > 0

    def state(self, log_gammas: Array, normals: Array) -> Economy:
        own, further = jnp.split(normals, [normals.shape[1] - self.normals], axis=1)
        economy = self.own.state(log_gammas, own)
        if not self._has_fates:
            return economy
        tails = self.names.response.probability(economy)
        if self.averages:
            return economy._replace(fates=self.mean_fates(tails))
        fates, log_weight = self._drawn(self._by_period(tails), further.T)
        return economy._replace(fates=fates, log_weight=log_weight)

    def mean_fates(self, tails: Array) -> Fates:
        """The probabilities of the fates, from the names' `Outcomes.tails`."""
        own = jnp.cumsum(self._by_period(tails), axis=1)
        if not len(self.ancestors):
            return Fates(own, jnp.zeros_like(own))
        passes = self._contagion * (1 - own)
        logs = jnp.log(moved(passes, jnp.maximum(passes, LEAST_CHANCE)))
        logs = jnp.where(self.ancestors[0, :, None, None] > 0, logs, 0.0)
        return Fates(self._descend(own, passes), self._descend(logs, jnp.ones_like(logs)))

    @property
    def _contagion(self) -> Array:
        assert self.names.links.contagion is not None
        return (self.names.is_real * self.names.links.contagion)[:, None, None]

    def _by_period(self, tails: Array) -> Array:
        """Each name's chance of a default from its own cause in each period [H, F, N]."""
        links, tails = self.names.links, tails.reshape(len(tails), -1, tails.shape[-1])
        size = links.ends.shape[1]
        if self.periods == 1:
            return self.names.is_real[:, None, None] * tails[:, size - 1 : size]
        defaults = jnp.diff(tails[:, :size], axis=1, prepend=0.0)
        return self.names.is_real[:, None, None] * links.by_period(defaults, self.periods)

    def _descend(self, a: Array, b: Array) -> Array:
        """The x that is a + b · x of the name's parent. Each step doubles the chain's length."""

        def double(pair: tuple[Array, Array], up: Array) -> tuple[tuple[Array, Array], None]:
            a, b = pair
            return (a + b * gather(a, up), b * gather(b, up)), None

        # Unrolled, the steps would fuse into a kernel that repeats each earlier one twice.
        return lax.scan(double, (a, b), self.ancestors)[0][0]

    def _drawn(self, chances: Array, normals: Array) -> tuple[Fates, Array]:
        """The fates, and the log of their true probability over that with which they are drawn."""
        normals, rank = lax.stop_gradient(normals), self.names.rank[:, None, None]
        # In float32, so that programs which round differently draw the same fates.
        seeds = lax.bitcast_convert_type(normals[-1].astype(jnp.float32), jnp.uint32)
        u, v = (uniforms(seeds.astype(jnp.uint64)[None, None], rank.shape, k) for k in range(2))
        stratified = gather(normal_cdf(normals), jnp.minimum(rank[:, 0], _STRATIFIED))
        fallen, log_weight = self._picked(chances, jnp.where(rank < _STRATIFIED, stratified, u))
        if len(self.ancestors):
            passes, more = self._picked(self._contagion, v)
            fallen = self._descend(fallen, (1 - fallen) * passes)
            log_weight += more * lax.stop_gradient(fallen[self.ancestors[0, self.largest], -1])
        return Fates(fallen), log_weight.sum(axis=0)

    def _picked(self, chances: Array, u: Array) -> tuple[Array, Array]:
        """Whether each of these events or an earlier one happens, and the `largest`'s weights."""
        count = chances.shape[1]
        forced, is_small = (x[:, None, None] for x in (self.names.forced, self.names.is_small))
        until = chances if count == 1 else jnp.cumsum(chances, axis=1)
        evenly = np.arange(1, count + 1)[None, :, None] / (count + 1)
        happened = u < (1 - forced) * until + forced * evenly
        fallen = happened + is_small * (until - lax.stop_gradient(until))

        parts = until, 1.0 * (lax.stop_gradient(fallen) > 0), forced, is_small
        until, happened, forced, is_small = take(parts, self.largest)
        cells, which = (jnp.diff(x, axis=1, prepend=0.0, append=1.0) for x in (until, happened))
        chance = jnp.sum(cells * which, axis=1, keepdims=True)
        fixed = lax.stop_gradient(jnp.maximum(chance, LEAST_CHANCE))
        log_weight = quick_log(fixed / ((1 - forced) * fixed + forced / (count + 1)))
        log_weight += ~is_small * (chance - lax.stop_gradient(chance)) / fixed
        return fallen, log_weight[:, 0]

    def directions(self, response: Any, frame: Array) -> Array:
        return self.own.directions(response, frame[: self.own.dimension])

    def mirror(self, z: Array) -> Array:
        size = self.own.dimension
        return jnp.hstack([self.own.mirror(z[:, :size]), z[:, size:]])

    def unweighted(self) -> Self:
        return dataclasses.replace(self, names=self.names._replace(forced=0 * self.names.forced))

    def averaged(self, loans: Any) -> tuple[Self, Loans]:
        factors, links = dataclasses.replace(self, averages=True), loans.links
        if links.names.size < len(self.names.is_real) // 2:
            # A small sample of a large book makes do with the names that its rows point to.
            names, none = take(self.names, links.names.ravel()), self.ancestors[:0]
            factors = dataclasses.replace(factors, names=names, ancestors=none)
            places = jnp.arange(links.names.size).reshape(links.names.shape)
            links = links._replace(names=places, meets=None)
        return factors, loans._replace(links=links, groups=None)

    def for_means(self, loans: Loans) -> tuple[Self, Loans]:
        return dataclasses.replace(self, averages=True, normals=0), loans._replace(groups=None)
