"""A product of composite Gauss-Legendre rules, whose panels are halved where the error is large."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.draws.integrators.base import WIDTH, Mesh
from jaxcredit.draws.proposals.contract import Nodes
from jaxcredit.draws.proposals.mixture import turn_onto
from jaxcredit.numerics.quadrature import gauss_legendre, legendre_rows
from jaxcredit.runtime.tracing import pytree

# The room for panels on each axis: a compiled loop needs arrays of a fixed size.
_MOST_PANELS = 192
# A panel is not halved while another's error is this many times its own, nor once it is so narrow
# that its nodes are about to coincide.
_FAR_WORSE, _NARROWEST = 300, 1e-11


@functools.cache
def _rule(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, weights and null rules on [-1, 1], padded with no weight to whole blocks.

    Applied to weighted values, the null rules give the two highest Legendre coefficients, scaled so
    that they cover the error at a jump, and the interpolant at the two ends.
    """
    points, weights = gauss_legendre(order)
    rows, degree = legendre_rows(order), np.arange(order)
    scale = np.sqrt(degree + 0.5)
    nulls = np.stack([rows[-2], rows[-1], (scale * (-1.0) ** degree) @ rows, scale @ rows])
    padding = (0, -order % WIDTH)
    return np.pad(points, padding), np.pad(weights, padding), np.pad(nulls, ((0, 0), padding))


@pytree
class Panels(Mesh):
    """The mesh. A block runs along the first axis, which is turned onto `direction`.

    Attributes:
        edges: Axes by panel edges, in rising order; the last edge fills the unused places.
        most_nodes: The mesh is not refined past this size.
        order: The nodes in each panel.
    """

    edges: Array
    direction: Array
    rtol: Array
    most_nodes: Array
    order: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, axes: list[Any], direction: Array, rtol: Any, most_nodes: Any, order: int) -> Self:
        """The mesh with these edges on each axis."""
        edges = [jnp.pad(axis, (0, _MOST_PANELS + 1 - len(axis)), mode="edge") for axis in axes]
        return cls(jnp.stack(edges), direction, jnp.asarray(rtol), jnp.asarray(most_nodes), order)

    @property
    def _panels(self) -> Array:
        return jnp.sum(self.edges[:, 1:] > self.edges[:, :-1], axis=1)

    @property
    def _chunks(self) -> int:
        return -(-self.order // WIDTH)

    @property
    def blocks(self) -> Array:
        return self._panels.prod() * self._chunks * self.order ** (len(self.edges) - 1)

    @property
    def left_out(self) -> Array:
        return lax.erfc(self.edges[:, -1] * math.sqrt(0.5)).sum()

    def _locate(self, block: Array) -> tuple[Array, Array]:
        """On each axis: the block's panel, and its nodes' places in the rule."""
        panels, places, counts = [], [], self._panels
        for axis in range(len(self.edges)):
            block, place = jnp.divmod(block, self.order if axis else self._chunks)
            block, panel = jnp.divmod(block, counts[axis])
            places.append(jnp.full(WIDTH, place) if axis else place * WIDTH + jnp.arange(WIDTH))
            panels.append(panel)
        return jnp.stack(panels), jnp.stack(places)

    def nodes(self, factors: Any, block: Array) -> Nodes:
        panel, place = self._locate(block)
        points, weights, _ = map(jnp.asarray, _rule(self.order))
        low, high = (self.edges[np.arange(len(panel)), panel + k][:, None] for k in (0, 1))
        z = (high + low + (high - low) * points[place]) / 2
        weight = weights[place] * (high - low) / math.sqrt(8 * math.pi)
        direction = jnp.broadcast_to(self.direction, z.T.shape)
        return Nodes(turn_onto(z[0], z[1:].T, direction), jnp.sum(jnp.log(weight) - z * z / 2, 0))

    def empty_sums(self, quantities: int) -> Array:
        return jnp.zeros((len(self.edges), _MOST_PANELS, 4, quantities))

    def record(self, sums: Array, block: Array, values: Array) -> Array:
        panel, place = self._locate(block)
        terms = jnp.einsum("pan,qn->apq", jnp.asarray(_rule(self.order)[2])[:, place], values)
        return sums.at[np.arange(len(panel)), panel].add(terms)

    def _panel_errors(self, sums: Array) -> Array:
        """Axes by panels by quantities. A jump between two panels' nodes shows at their edge."""
        width = jnp.diff(self.edges, axis=1)[..., None]
        left, right = (sums[:, :, k] / jnp.where(width > 0, width, 1.0) for k in (2, 3))
        step = jnp.where(width[:, 1:] > 0, jnp.abs(left[:, 1:] - right[:, :-1]), 0.0)
        step = jnp.pad(step, ((0, 0), (1, 1), (0, 0)))
        unseen = (1 + _rule(self.order)[0][0]) * width * (step[:, 1:] + step[:, :-1])
        return jnp.sqrt(sums[:, :, 0] ** 2 + sums[:, :, 1] ** 2 + unseen**2)

    def errors(self, sums: Array) -> Array:
        return super().errors(self._panel_errors(sums))

    def null_rules(self, block: Array) -> Array:
        return jnp.asarray(_rule(self.order)[2])[:2, self._locate(block)[1]].reshape(-1, WIDTH)

    def refined(self, sums: Array) -> tuple[Self, Array]:
        error = self._panel_errors(sums).max(axis=2)
        low, high = self.edges[:, :-1], self.edges[:, 1:]
        split = (error**2 * self._panels.sum() > 1) & (error > error.max() / _FAR_WORSE)
        split &= (jnp.sum(error**2) > 1) & (high - low > _NARROWEST)
        after = self._panels + split.sum(axis=1)
        fits = jnp.prod(1.0 * after * self.order) <= self.most_nodes
        new = split.any() & fits & jnp.all(after <= _MOST_PANELS)
        middles = jnp.where(split & new, (low + high) / 2, self.edges[:, -1:])
        edges = jnp.sort(jnp.concatenate([self.edges, middles], axis=1))[:, : _MOST_PANELS + 1]
        return dataclasses.replace(self, edges=edges), new
