"""The `GaussLegendre` integrator."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.checks import RTOL, Rule, as_scalar, whole_number
from jaxcredit.integrators.base import BOUND, WIDTH, Mesh, MeshIntegrator
from jaxcredit.integrators.panels import Panels
from jaxcredit.measures.queries import Query
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.proposals.guesses import main_direction, quantile_along
from jaxcredit.proposals.mixture import Mixture
from jaxcredit.runtime.tracing import settings_pytree, static_field

_MOST_FACTORS = 3
_NODES = Rule(
    "nodes", lambda x: (x >= 4) & (x <= 4096) & (x == x.round()), "give a whole number, 4 to 4096"
)
# First panels, as fractions of the bound: along the direction of losses, and across it.
_ALONG = np.array([-12, -5.5, -0.5, 2.9, 6.3, 12]) / 12
_ACROSS = np.array([-12, -4, 4, 12]) / 12


@settings_pytree
@dataclasses.dataclass(frozen=True)
class GaussLegendre(MeshIntegrator):
    """Gauss-Legendre quadrature over at most three factors, the t copula's scale among them.

    It halves panels of 32 nodes until the error is below `rtol`. As in Huang (2009), Algorithm
    2.1, the conditional law is not evaluated where its tail is known to be 0 or 1.

    Args:
        rtol: The largest error of integration to accept, as a fraction of the measure.
        nodes: Use one fixed rule of this many nodes for each factor instead, as the thesis does.
        bound: Integrate each factor over [-bound, bound]. What is left out enters the error.
        max_evaluations: Stop halving before the mesh has more nodes than this.
    """

    rtol: float | Array = dataclasses.field(default=1e-6, kw_only=True)
    nodes: int | None = static_field(None)
    bound: float | Array = dataclasses.field(default=12.0, kw_only=True)
    max_evaluations: int = dataclasses.field(default=2**22, kw_only=True)

    def __post_init__(self) -> None:
        rules = RTOL, BOUND, whole_number("max_evaluations", WIDTH)
        for rule in rules:
            object.__setattr__(self, rule.name, as_scalar(rule, getattr(self, rule.name)))
        if self.nodes is not None:
            object.__setattr__(self, "nodes", int(as_scalar(_NODES, self.nodes)))

    @property
    def _adapts(self) -> bool:
        return True

    def _check(self, dimension: int) -> None:
        if dimension > _MOST_FACTORS:
            raise ValueError(
                f"GaussLegendre takes at most {_MOST_FACTORS} factors, and this book and model "
                f"need {dimension}: use GenzMalik or Sobol"
            )

    def _toward(self, book: SortedBook, query: Query, key: Array) -> tuple[Mesh, Array]:
        direction = main_direction(book.problem)
        return self._mesh(_ALONG, direction), quantile_along(book.problem, direction, query, 1.0)

    def _plain(self, dimension: int, key: Array) -> Mesh:
        return self._mesh(_ACROSS, jnp.eye(dimension)[0])

    def _mesh_from(self, mixture: Mixture, key: Array) -> Mesh:
        return self._mesh(_ALONG, mixture.direction[-1])

    def _mesh(self, first: np.ndarray, direction: Array) -> Mesh:
        axes: list[Any] = [first] + [_ACROSS] * (len(direction) - 1)
        most: Any = self.max_evaluations
        if self.nodes is not None:
            axes, most = [np.array([-1.0, 1.0])] * len(axes), 0.0
            direction = -jnp.eye(len(axes))[0]
        edges = [self.bound * jnp.asarray(axis) for axis in axes]
        return Panels.of(edges, direction, self.rtol, most, self.nodes or WIDTH)
