"""The law of the common factors: from independent standard normals to states of the economy."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import Economy


class Factors(abc.ABC):
    """The law of the common factors. Subclasses are pytrees of the parameters that rows share.

    Attributes:
        bounds_pds: Whether it has a `pd_range`.
    """

    bounds_pds: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of standard normals that make one state."""

    @property
    def gamma_shapes(self) -> Array:
        """The shapes of the gamma factors, which are made of the first normals in `gamma_axes`."""
        return jnp.zeros(0)

    @property
    def sector_count(self) -> int | None:
        """The number of sectors, if each has one standard normal factor and nothing else acts."""
        return None

    @property
    def width(self) -> int:
        """The numbers in one state, beside the factors themselves."""
        return 0

    @property
    def is_smooth(self) -> bool:
        """Whether a state is continuous in the normals, so that a quadrature rule can serve."""
        return True

    @property
    def closed_form(self) -> Callable[[Loans], Any] | None:
        """The function from `Loans` to their `MixedPoisson`, if the factors integrate out."""
        return None

    @property
    def has_second_derivatives(self) -> bool:
        """Whether the model's `_bind` and the PDs are twice differentiable, under a fixed LGD."""
        return False

    @abc.abstractmethod
    def state(self, log_gammas: Array, normals: Array) -> Economy:
        """The states of the economy. Both arguments are draws by dimensions.

        Args:
            log_gammas: log(G / E[G]) for each gamma factor G.
            normals: The remaining standard normals.
        """

    @abc.abstractmethod
    def directions(self, response: Any, frame: Array) -> Array:
        """The slope of each row's probit of the PD along each column of `frame`, rows by columns.

        It may be approximate: it points the search for mean shifts, and orders the axes.
        """

    def pd_range(self, response: Any, region: "Region") -> tuple[Array, Array]:
        """The least and the greatest PDs in each region, rows by regions."""
        raise NotImplementedError

    def mirror(self, z: Array) -> Array:
        """Normals of the same law as `z` under which every loading acts with the other sign."""
        return -z

    def unweighted(self) -> "Factors":
        """The same law, in which no state has an `Economy.log_weight` other than 0."""
        return self

    def averaged(self, loans: Loans) -> tuple["Factors", Loans]:
        """Smooth factors of the same dimension and independent rows, with about the same tail."""
        return self, loans

    def for_means(self, loans: Loans) -> tuple["Factors", Loans]:
        """The fewest smooth factors under which each row has the same expected loss."""
        return self, loans


class Region(NamedTuple):
    """Boxes in the space of the standard normals, or the ellipsoids inside them.

    Attributes:
        frame: Its columns are the boxes' axes.
        centre: Regions by axes.
        below: How far each region extends down from its centre, along each axis.
        above: How far it extends up.
        power: 1 for boxes, and 2 for ellipsoids.
    """

    frame: Array
    centre: Array
    below: Array
    above: Array
    power: int
