"""Probes: further points at which to try the integrand in a box, to find what a rule misses.

Each row's extreme PDs in the box give bounds, but those are too loose to steer by. A rule, in turn,
can miss a tail that lies wholly between its outer points and the edge. So the probes step a few
standard deviations from the box's median, in three ways:

1. toward the defaults of all rows together, and once in the opposite direction;
2. toward those of the row whose expected loss varies most in the box;
3. with every row stressed in its own direction at once.

If the integrand at a probe leaves the range of the rule's values, the excess times the normal tail
at that step counts as hidden error.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.draws.integrators.substitution import NORMAL
from jaxcredit.draws.proposals.guesses import row_sizes
from jaxcredit.models.base import Problem
from jaxcredit.models.factors import Region
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.numerics.blocks import take
from jaxcredit.numerics.special import normal_cdf

# The normal tails beyond 1.3, 2, 2.7 and so on. Each step is charged with that of the one before.
_SCORES = 1.3 + 0.7 * np.arange(6)
_TAILS = np.array([math.erfc(k / math.sqrt(2)) / 2 for k in _SCORES])
_BEYOND, _STEPS, _MIDDLE = _TAILS[1:], len(_TAILS) - 1, 2
# The weights of the three ways. The third overlooks no source of loss, but overstates it greatly.
_WEIGHTS = np.array([0.5, 0.5, 0.03])
# The part of the bounds' width that counts as hidden error past the last step.
_REMOTE = 1e-9
# The evaluations in each box for its bounds, and for its probes.
BOUNDS, PROBES = 2, 3 * _STEPS + 1


class BoxProbes(NamedTuple):
    """Boxes, their medians, and on each axis the places that lie each step down and up."""

    problem: Problem
    frame: Array
    low: Array
    high: Array
    centre: Array
    down: Array
    up: Array

    @classmethod
    def of(cls, problem: Problem, frame: Array, low: Array, high: Array) -> "BoxProbes":
        fractions = np.concatenate([[0.5], _BEYOND, 1 - _BEYOND])
        places = NORMAL.at(low[None], high[None], fractions[:, None, None])
        return cls(problem, frame, low, high, places[0], *jnp.split(places[1:], 2))

    def sides(self) -> tuple[Array, Array]:
        """The `sensitivity` and the `tail_cut` of `BoxValues`."""
        rows, size = row_sizes(self.problem)
        slopes, ends = rows @ self.frame, jnp.stack([self.down[_MIDDLE], self.up[_MIDDLE]])
        pull = jnp.sqrt(size @ jnp.maximum(jnp.stack([-slopes, slopes]), 0.0) ** 2)
        sides = jnp.abs(ends - self.centre[None]) * pull[:, None]
        risky_end = jnp.where(sides[0] > sides[1], ends[0], ends[1])
        return sides.max(axis=0), (self.centre + risky_end) / 2

    def bounding_pds(self) -> Array:
        """Rows by boxes: the least, and then the greatest."""
        return jnp.hstack(self._range(self.low[None], self.high[None], 1))

    def probing_pds(self) -> Array:
        """Rows by boxes, for each probe in turn."""
        loans, factors, centre = self.problem.loans, self.problem.factors, self.centre
        least, most = self._range(self.down, self.up, 2)
        exposure = (loans.number * loans.loss)[:, None]
        gain = (most - least).reshape(-1, _STEPS, len(centre))[:, _MIDDLE] * exposure

        def weighted(frame: Array) -> Array:
            return jnp.sum(gain * factors.directions(loans.response, frame))

        worst = take(loans.response, jnp.argmax(gain, axis=0))
        together = jax.grad(weighted)(0 * centre.T).T @ self.frame
        pulls = jnp.stack([together, factors.directions(worst, self.frame)])
        # Directions in the normal scores of the box's own law.
        pulls *= jnp.abs(jnp.where(pulls > 0, self.up[:1], self.down[:1]) - centre[None])
        pulls /= jnp.linalg.norm(pulls, axis=-1, keepdims=True) + 1e-300
        scores = (pulls[:, None] * _SCORES[None, 1:, None, None]).reshape(-1, *centre.shape)
        scores = jnp.concatenate([-scores[:1], scores])
        points = NORMAL.at(self.low[None], self.high[None], normal_cdf(scores))
        normals = points.reshape(-1, len(self.frame)) @ self.frame.T
        return jnp.hstack([loans.response.probability(from_normals(factors, normals)[0]), most])

    def _range(self, low: Array, high: Array, power: int) -> tuple[Array, Array]:
        centre = jnp.broadcast_to(self.centre, low.shape)
        sides = centre, centre - low, high - centre
        centre, below, above = (x.reshape(-1, len(self.frame)) for x in sides)
        loans, factors = self.problem.loans, self.problem.factors
        return factors.pd_range(loans.response, Region(self.frame, centre, below, above, power))


def hidden_part(probes: Array, least: Array, most: Array, room: Array) -> Array:
    """The hidden error, from the probes' values, the rule's range of values, and upper - lower."""
    if not len(probes):
        return _REMOTE * room
    gaps = probes[1:].reshape(3, _STEPS, -1) - most[None, None]
    beyond = _WEIGHTS @ jnp.max(_TAILS[None, :-1, None] * gaps, axis=1, initial=0)
    return beyond + _BEYOND[0] * jnp.maximum(least - probes[0], 0.0) + _REMOTE * room
