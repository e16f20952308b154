"""A user's functions of one row and one draw, mapped over the rows and the draws."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.models.binding import pds_inside
from jaxcredit.models.copula import Loadings
from jaxcredit.models.factors import Factors
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.base import Economy
from jaxcredit.models.outcomes import as_tails
from jaxcredit.numerics.blocks import moved
from jaxcredit.runtime.tracing import pytree, static_field

# The functions see normals cut off here. One lies beyond with a probability of 2e-19.
REACH = 9.0
# A chance may leave [0, 1] by this much, which is rounding.
SLACK = 1e-12
# A severity may pass the largest that the probes found by this factor, between two of them.
_ABOVE_TOP = 2.0
# Each row carries a copy of so many parameters at most. The rows then need nothing but their own
# factor, and can be tabulated by sector.
_CARRIED = 32


class Draw(NamedTuple):
    """One state of the economy, as one row sees it: see `CustomModel`."""

    own: Any
    shared: Any


class Functions(NamedTuple):
    """The two functions, each as a `Traced`; and `params`."""

    conditional_pd: Any
    severity: Any
    params: Any

    @property
    def is_small(self) -> bool:
        return sum(jnp.size(x) for x in jax.tree.leaves(self)) <= _CARRIED

    def chances(self, pds: Array, draw: Draw, row: Any) -> Array:
        """For the thresholds of one row."""
        return 1.0 * jax.vmap(lambda pd: self.conditional_pd(pd, draw, row, self.params))(pds)

    def factor(self, draw: Draw, row: Any) -> Array:
        return jnp.ones(()) * (
            1 if self.severity is None else self.severity(draw, row, self.params)
        )


class _Extra(NamedTuple):
    """`Economy.extra`: the functions unless the rows carry them, and the further normals."""

    functions: Functions | None
    shared: Array
    intercept: Array | None


class CustomRows(NamedTuple):
    """What the functions need of each row. `direction` and `sector` are as in `Loadings`."""

    direction: Array
    sector: Array | None
    row: dict[str, Array]
    functions: Functions | None

    @classmethod
    def of(cls, loads: Loadings, row: dict[str, Array], functions: Functions) -> Self:
        def copies(x: Array) -> Array:
            return jnp.broadcast_to(x, (len(loads.size), *jnp.shape(x)))

        carried = jax.tree.map(copies, functions) if functions.is_small else None
        return cls(loads.direction, loads.sector, row, carried)

    def map(self, function: Callable[..., Array], economy: Economy, *by_row: Array) -> Array:
        """`function(functions, *by_row, draw, row)`, with the rows first and the draws last."""
        if self.sector is None:
            own = self.direction @ economy.factors
        else:
            own = self.direction * economy.of_sectors(self.sector)
        extra = economy.extra or _Extra(None, own[:0], None)
        own, shared = (jnp.clip(x, -REACH, REACH) for x in (own, extra.shared))

        def of_row(functions: Functions | None, own: Array, row: Any, *more: Array) -> Array:
            def at(draw: Draw) -> Array:
                return function(functions or extra.functions, *more, draw, row)

            return jax.vmap(at, -1, -1)(Draw(own, shared))

        return jax.vmap(of_row)(self.functions, own, self.row, *by_row)


class CustomResponse(NamedTuple):
    """The unconditional chances `below` each row's thresholds, and what the probes `found`."""

    rows: CustomRows
    below: Array
    downs: Array | None
    found: Any

    @property
    def sector(self) -> Array | None:
        return self.rows.sector

    @property
    def steepness(self) -> Array:
        return self.found.steepness

    def probability(self, economy: Economy, dtype: Any = float) -> Array:
        """A threshold at infinity is there in every economy. What is no chance becomes NaN."""
        p, below = self.rows.map(Functions.chances, economy, pds_inside(self.below)), self.below
        at_end = ((below <= 0) | (below >= 1))[:, :, None]
        exact = jnp.where(at_end, pds_inside(below)[:, :, None], jnp.clip(p, 0.0, 1.0))
        p = moved(p, jnp.where(jnp.abs(p - 0.5) <= 0.5 + SLACK, exact, jnp.nan))
        return p[:, 0] if p.shape[1] == 1 else as_tails(p, self.downs)


@pytree
class CustomSeverity:
    """`RandomSeverity.factor`: the user's severity over the largest that the probes `found`."""

    rows: CustomRows
    found: Any

    top = property(lambda self: self.found.top)
    typical = property(lambda self: self.found.typical[:, None] / self.top[:, None])
    steepness = property(lambda self: self.found.steepness)

    def at(self, economy: Economy) -> Array:
        factor = self.rows.map(Functions.factor, economy) / self.top[:, None]
        return jnp.where((factor >= 0) & (factor <= _ABOVE_TOP), factor, jnp.nan)


@pytree
class CustomFactors(Factors):
    """So many `shared` normals, and then those that `root` makes the book's factors of."""

    root: Array
    functions: Functions | None
    shared: int = static_field(0)

    has_second_derivatives = True

    @classmethod
    def of(cls, root: Array, functions: Functions, shared: int) -> Self:
        return cls(root, None if functions.is_small else functions, shared=shared)

    @property
    def dimension(self) -> int:
        return self.shared + self.root.shape[1]

    @property
    def sector_count(self) -> int | None:
        is_alone = self.dimension == len(self.root) and self.functions is None
        return len(self.root) if is_alone else None

    def state(self, log_gammas: Array, normals: Array) -> Economy:
        shared, own = jnp.split(normals.T, [self.shared])
        intercept = own[-1] if len(own) > len(self.root) else None
        return Economy(self.root @ own, None, _Extra(self.functions, shared, intercept))

    def directions(self, response: CustomResponse, frame: Array) -> Array:
        moves, rows = self.root @ frame[self.shared :], response.rows
        own = rows.direction @ moves if rows.sector is None else rows.direction * moves[rows.sector]
        slopes = response.found.slopes
        return slopes[:, :1] * own + slopes[:, 1:] @ frame[: self.shared]

    def mirror(self, z: Array) -> Array:
        return z.at[:, self.shared :].multiply(-1)

    def for_means(self, loans: Loans) -> tuple[Self, Loans]:
        """A row's mean does not depend on which sector's factor it follows, so one serves all."""
        if loans.response.sector is None:
            return self, loans
        root = jnp.eye(1, 1 + self.root.shape[1] - len(self.root))
        return dataclasses.replace(self, root=root), loans
