"""The `GaussLegendre` integrator."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.checks import RTOL, whole_number
from jaxcredit.draws.integrators.base import (
    BOUND,
    WIDTH,
    Mesh,
    MeshIntegrator,
    whole_number_between,
)
from jaxcredit.draws.integrators.panels import Panels
from jaxcredit.draws.proposals.guesses import main_direction, quantile_along
from jaxcredit.draws.proposals.mixture import Mixture
from jaxcredit.measures.queries import Query
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.runtime.tracing import settings_pytree, static_field

_NODES = whole_number_between("nodes", 4, 4096)
# The edges of the first panels, as fractions of the bound. Along the direction of losses they are
# closer around 3 standard deviations, where the usual quantiles lie. Across it they are even.
_ALONG = np.array([-12, -5.5, -0.5, 2.9, 6.3, 12]) / 12
_ACROSS = np.array([-12, -4, 4, 12]) / 12


@settings_pytree
@dataclasses.dataclass(frozen=True)
class GaussLegendre(MeshIntegrator):
    """Gauss-Legendre quadrature over at most three factors, the t copula's scale among them.

        E[f(Z)] ≈ Σ wₖ φ(zₖ) f(zₖ),    with the nodes zₖ and weights wₖ of a product rule

    Here f is the method's conditional law and φ the factors' density. Each axis is cut into panels
    of 32 nodes, which are halved until the error is below `rtol`. As in Huang (2009), Algorithm
    2.1, the conditional law is not evaluated where its tail is known to be 0 or 1.

    Args:
        rtol: The largest error of integration to accept, as a fraction of the measure.
        nodes: Use one fixed rule of this many nodes for each factor instead, as the thesis does.
        bound: Integrate each factor over [-bound, bound]. What is left out enters the error.
        max_evaluations: Stop halving before the mesh has more nodes than this.

    Example:
        >>> from jaxcredit import Saddlepoint
        >>> Saddlepoint(GaussLegendre(nodes=128, bound=5)).integrator
        GaussLegendre(rtol=1e-06, nodes=128, bound=5.0, max_evaluations=4194304.0)
    """

    rtol: float | Array = dataclasses.field(default=1e-6, kw_only=True)
    nodes: int | None = static_field(None)
    bound: float | Array = dataclasses.field(default=12.0, kw_only=True)
    max_evaluations: int = dataclasses.field(default=2**22, kw_only=True)

    _adapts = True
    # A product rule's nodes grow as a power of the dimension: the first mesh in 4 has 140 million.
    _limit = 3, "GenzMalik or Sobol"

    def __post_init__(self) -> None:
        self._store_checked(RTOL, BOUND, whole_number("max_evaluations", WIDTH))
        if self.nodes is not None:
            self._store_checked(_NODES, kind=int)

    def _mesh_for(self, book: SortedBook, query: Query, key: Array) -> tuple[Mesh, Array]:
        direction = main_direction(book.problem)
        return self._mesh(_ALONG, direction), quantile_along(book.problem, direction, query, 1.0)

    def _plain_mesh(self, dimension: int, key: Array) -> Mesh:
        return self._mesh(_ACROSS, jnp.eye(dimension)[0])

    def _mesh_from(self, problem: Problem, mixture: Mixture, key: Array) -> Mesh:
        return self._mesh(_ALONG, mixture.main_direction)

    def _mesh(self, first: np.ndarray, direction: Array) -> Mesh:
        axes: list[Any] = [first] + [_ACROSS] * (len(direction) - 1)
        most: Any = self.max_evaluations
        if self.nodes is not None:
            axes, most = [np.array([-1.0, 1.0])] * len(axes), 0.0
            direction = -jnp.eye(len(axes))[0]
        edges = [self.bound * jnp.asarray(axis) for axis in axes]
        return Panels.of(edges, direction, self.rtol, most, self.nodes or WIDTH)
