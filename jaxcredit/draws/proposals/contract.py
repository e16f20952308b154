"""What a proposal must do, and what the library does for it.

A proposal is the law q from which a method draws the model's independent standard normals z, whose
own density is φ. The library leaves a part ε of the draws unshifted, as a guard against what q
misses. With q₀ = ε φ and q₁ = (1 - ε) q, a draw from qᵢ has the weight

    φ qᵢ / (q₀² + q₁²),

the power heuristic of Veach and Guibas (1995). The plain weight φ / (q₀ + q₁) would give full
weight to the rare unshifted draw that lands among the shifted ones. Where Sobol points leave little
other noise, as on one factor, those draws would make most of the variance, and a run that had none
would report too small an error.
"""

import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.models.factors import Factors
from jaxcredit.models.gamma_axes import from_normals
from jaxcredit.models.losses.base import Economy
from jaxcredit.numerics.variates import normals_from
from jaxcredit.runtime.snapshot import Snapshot
from jaxcredit.runtime.tracing import pytree, static_field

# The part ε. No weight is much above its inverse.
UNSHIFTED_SHARE = 1 / 64


class Proposal(Protocol):
    """Any pytree with these two methods, written for one draw of the D normals.

    It may also have `refit(z, mass) -> Proposal`, for a better one after a pilot run. There z is
    [N, D], and `mass` [N] is each draw's weight times the integrand.
    """

    def sample(self, u: Array) -> Array:
        """The draw z [D] that is made of the uniforms u [D]."""

    def log_density(self, z: Array) -> Array:
        """log q(z), with its normalising constant."""


class Nodes(NamedTuple):
    """Standard normal coordinates [N, D], and their log likelihood ratios [N].

    Attributes:
        factor: A further weight, which may be negative.
    """

    normals: Array
    log_ratio: Array
    factor: Array | None = None

    def states(self, factors: Factors) -> tuple[Economy, Array]:
        """The states of the factors and their weights, both differentiable in the model."""
        economy, log_weight = from_normals(factors, self.normals)
        return economy, self.weights(log_weight)

    def weights(self, log_weight: Array | float = 0.0) -> Array:
        """The nodes' own weights, times the exponential of `log_weight`."""
        weights = jnp.exp(log_weight + self.log_ratio)
        return weights if self.factor is None else self.factor * weights


def log_normal_density(z: Array) -> Array:
    """log φ(z), for normals along the last axis."""
    return -(jnp.sum(z * z, axis=-1) + z.shape[-1] * math.log(2 * math.pi)) / 2


@jax.jit
def weighted_draws(proposal: Proposal, u: Array) -> Nodes:
    """The draws for these uniforms [N, D], whose first column also picks the unshifted ones."""
    first, shifted_share = u[:, :1], 1 - UNSHIFTED_SHARE
    is_shifted = first < shifted_share
    first = jnp.where(is_shifted, first / shifted_share, (1 - first) / UNSHIFTED_SHARE)
    u = jnp.concatenate([jnp.minimum(first, 1 - 2.0**-53), u[:, 1:]], axis=1)
    z = jnp.where(is_shifted, jax.vmap(proposal.sample)(u), normals_from(u))
    # log q₀ / φ and log q₁ / φ.
    unshifted = math.log(UNSHIFTED_SHARE)
    shifted = math.log(shifted_share) + jax.vmap(proposal.log_density)(z) - log_normal_density(z)
    own = jnp.where(is_shifted[:, 0], shifted, unshifted)
    return Nodes(z, own - jnp.logaddexp(2 * unshifted, 2 * shifted))


def refitted(proposal: Any, z: Array, mass: Array) -> Proposal:
    """The proposal after a pilot run. It stays if it has no `refit`, or if the run saw nothing."""
    if not hasattr(proposal, "refit"):
        return proposal
    return jax.tree.map(
        lambda new, old: jnp.where(mass.sum() > 0, new, old), proposal.refit(z, mass), proposal
    )


@pytree
class UsersProposal:
    """A user's proposal, with what its functions compute now as a key for compiled programs."""

    own: Any
    code: Snapshot | None = static_field(None)

    def sample(self, u: Array) -> Array:
        return self.own.sample(u)

    def log_density(self, z: Array) -> Array:
        return self.own.log_density(z)

    def refit(self, z: Array, mass: Array) -> "UsersProposal":
        return UsersProposal(refitted(self.own, z, mass), code=self.code)


def check_proposal(proposal: Any) -> None:
    """Raise unless the object is None or has the form of a `Proposal`."""
    if proposal is None:
        return
    name = type(proposal).__name__
    if not all(callable(getattr(proposal, x, None)) for x in ("sample", "log_density")):
        raise ValueError(f"proposal is a {name}: give an object with sample(u) and log_density(z)")
    if jax.tree_util.all_leaves([proposal]):
        raise ValueError(f"proposal is not a pytree: make {name} a NamedTuple of its numbers")


def checked(proposal: Any, dimension: int) -> UsersProposal:
    """A user's proposal for so many normals. Raises if its functions give other shapes."""
    check_proposal(proposal)
    proposal = jax.tree.map(lambda x: np.float64(x) if type(x) in (int, float) else x, proposal)

    def run(proposal: Any, u: Array) -> Any:
        z = proposal.sample(u)
        _require_shape("sample(u)", z, u.shape, f"the model has {dimension} standard normals")
        density = proposal.log_density(z)
        _require_shape("log_density(z)", density, (), "sum it over the normals")
        better = refitted(proposal, jnp.stack([z, u]), jnp.stack([density, u[0]]))
        for new, old in zip(*map(jax.tree.leaves, (better, proposal)), strict=True):
            _require_shape("refit(z, mass)", new, old.shape, "keep the shape of each of its arrays")
        return z, density, better

    code = Snapshot(type(proposal), run, proposal, np.zeros(dimension))
    return UsersProposal(proposal, code=code)


def _require_shape(call: str, found: Any, shape: tuple[int, ...], remedy: str) -> None:
    if jnp.shape(found) != shape:
        raise ValueError(
            f"the proposal's {call} has the shape {jnp.shape(found)}, and not {shape}: {remedy}"
        )
