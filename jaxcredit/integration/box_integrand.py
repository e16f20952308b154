"""A conditional law on boxes of factors: at a rule's points, and at its extremes in each box."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.integrators.boxes import BoxRule, Seen
from jaxcredit.integrators.mixture import Nodes
from jaxcredit.integrators.proposals import row_sizes
from jaxcredit.integrators.stretch import NORMAL
from jaxcredit.laws.base import Law, Local, Rows
from jaxcredit.method import Query, ratio
from jaxcredit.sorted_book import SortedBook

# A rule can miss a tail that lies wholly between its outer points and the edge of a box, and the
# bounds are too loose to tell. So each row is also stressed by these standard deviations of the
# factors within the box, and relieved by the first. If f then leaves the range that the points saw,
# about that normal tail of the box is in doubt.
_STRESSES = np.array([2.0, 2.7, 3.4, 4.2, 5.0])
_BEYOND = np.array([math.erfc(k / math.sqrt(2)) / 2 for k in _STRESSES])
_SHARE = 0.3
# The part of the bounds' width that stays in doubt past the last stress.
_REMOTE = 1e-9


def evaluations(rule: BoxRule, law: Law) -> int:
    """For one box."""
    return len(rule.weights) + (0 if law.lines else 2 + rule.probed * (len(_STRESSES) + 1))


def principal_frame(book: SortedBook) -> Array:
    """Orthonormal columns, by how much the rows respond along them. Fixed axes stay first."""
    factors = book.problem.factors
    rows, size = row_sizes(book.problem)
    free = rows[:, factors.fixed_axes :]
    turn = jnp.linalg.eigh((free * size[:, None]).T @ free)[1][:, ::-1]
    return jnp.eye(factors.dimension).at[factors.fixed_axes :, factors.fixed_axes :].set(turn)


class BoxIntegrand(NamedTuple):
    """The tail at one threshold, or the stop-loss if the query needs that."""

    book: SortedBook
    query: Query
    law: Law
    rule: BoxRule
    frame: Array
    aim: Any
    plan: Any

    @classmethod
    def of(
        cls, book: SortedBook, query: Query, x: Array, law: Law, rule: BoxRule, frame: Array
    ) -> "BoxIntegrand":
        aim = law.aim(book, query, x, jnp.array(True))
        return cls(book, query, law, rule, frame, aim, law.plan(aim, book, query))

    def mass(self, low: Array, high: Array) -> Array:
        """The probability of each box."""
        if self.law.lines:
            return NORMAL.volume(low, high)
        fixed = self.book.problem.factors.fixed_axes
        own = self.book.problem.factors.fixed_mass(low[:, :fixed], high[:, :fixed])
        return own * NORMAL.volume(low[:, fixed:], high[:, fixed:])

    def on(self, low: Array, high: Array, key: Array, bound: Any) -> tuple[Seen, Array]:
        """What is seen of the boxes; and the factor from `Seen.density` to a node's own."""
        problem, law, rule = self.book.problem, self.law, self.rule
        z, offsets = rule.place(low, high, key)
        mass, loss = self.mass(low, high), problem.loans.loss[:, None]
        unit = ratio(rule.stretch.volume(low, high), mass)
        nodes = Nodes(
            z.reshape(-1, z.shape[-1]) @ self.frame.T, rule.stretch.log_density(z).ravel()
        )
        if law.lines:
            plain = nodes._replace(log_ratio=jnp.zeros_like(nodes.log_ratio))
            f = self._pick(law.block(self.plan, bound, problem, loss, plain, None)[0])
            density = jnp.exp(nodes.log_ratio).reshape(z.shape[:2]) * unit[:, None]
            f, zero = f.reshape(z.shape[:2]) * mass[:, None], 0 * mass
            return Seen(
                low,
                high,
                offsets,
                f,
                density,
                zero,
                zero + jnp.inf,
                zero,
                high - low,
                (low + high) / 2,
            ), unit

        economy, density = nodes.states(problem.factors)
        *sides, extremes = self._extremes(low, high)
        p = jnp.concatenate([problem.loans.obligors.probability(economy), *extremes], axis=1)
        weights = jnp.append(jnp.repeat(mass, z.shape[1]), jnp.tile(mass, len(extremes)))
        rows = Rows.of(problem, loss, p, weights)
        local = law.on_rows(self.plan, bound, rows, law.blank())[0]
        f, ends = jnp.split(self._pick(local), [len(density)])
        f, ends = f.reshape(z.shape[:2]), ends.reshape(-1, len(low))
        # An approximation need not be quite monotone.
        least, most = f.min(axis=1), f.max(axis=1)
        lower, upper = jnp.minimum(ends[0], least), jnp.maximum(ends[1], most)
        hidden = _REMOTE * (upper - lower)
        if rule.probed:
            gaps = jnp.concatenate([(least - ends[2])[None], ends[3:] - most[None]])
            hidden += _SHARE * jnp.max(np.append(_BEYOND[0], _BEYOND)[:, None] * gaps, 0, initial=0)
        if not law.monotone:
            lower, upper = 0 * lower, 0 * upper + jnp.inf
        density = density.reshape(f.shape) * unit[:, None]
        return Seen(low, high, offsets, f, density, lower, upper, hidden, *sides), unit

    def _pick(self, local: Local) -> Array:
        return jnp.where(self.query.uses_stop_loss, local.stop_loss, local.tail)

    def _extremes(self, low: Array, high: Array) -> tuple[Array, Array, list[Array]]:
        """Spreads and brinks; and the least, greatest, relieved and stressed PDs."""
        problem, beyond = self.book.problem, _BEYOND if self.rule.probed else _BEYOND[2:3]
        count, fractions = len(beyond), np.concatenate([[0.5], beyond, 1 - beyond])
        places = NORMAL.at(low[None], high[None], fractions[:, None, None])
        centre, below, above = places[0], places[1 : 1 + count], places[1 + count :]

        def pds(centre: Array, low: Array, high: Array, power: int) -> tuple[Array, Array]:
            reach = (x.reshape(-1, x.shape[-1]) for x in (centre, centre - low, high - centre))
            return problem.factors.pd_range(problem.loans.obligors, self.frame, *reach, power)

        extremes = list(pds(centre, low, high, 1))
        if self.rule.probed:
            least, most = pds(jnp.broadcast_to(centre, below.shape), below, above, 2)
            extremes += [least[:, : len(low)], *jnp.split(most, count, axis=1)]
        rows, size = row_sizes(problem)
        slopes, ends = rows @ self.frame, jnp.stack([below[count // 2], above[count // 2]])
        pull = jnp.sqrt(size @ jnp.maximum(jnp.stack([-slopes, slopes]), 0.0) ** 2)
        sides = jnp.abs(ends - centre[None]) * pull[:, None]
        brink = (centre + jnp.where(sides[0] > sides[1], *ends)) / 2
        return sides.max(axis=0), brink, extremes
