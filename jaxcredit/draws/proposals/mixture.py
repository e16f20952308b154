"""The library's own `Proposal`: a mixture of mean shifts.

A component is standard normal across its direction d, and Student's t with two degrees of freedom
along it. That law can be very narrow, which puts the draws where the conditional tail steps from 0
to 1, and its heavy tails still keep every weight bounded. With t = (z · d - location) / scale,

    q(z) / φ(z) = Σ share · (2 + t²)^(-3/2) / (scale · φ(z · d))

Some draws may instead be shifted along several directions at once: see `joint.py`.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcredit.draws.proposals.contract import UNSHIFTED_SHARE, Proposal, log_normal_density
from jaxcredit.draws.proposals.joint import Joint, pick
from jaxcredit.numerics.blocks import ratio, take
from jaxcredit.numerics.variates import normals_from, student_from

# The scale that comes closest to a standard normal.
_NORMAL_SCALE = 0.85
# A component is kept at least this wide, so that it does not collapse onto a few pilot draws.
_LEAST_SCALE = 0.18
# Near the bulk of the factors' law, the normal's tail beyond a shift is wide, and a narrow
# component would cover it with a few heavy draws. So the least scale begins at the normal's, and
# falls by this much for each unit of shift.
_NARROWING = 0.27
# A component at a local maximum of the loss keeps this share.
_KEPT_SHARE = 0.01
# Any other is dropped below this share.
_SMALLEST_SHARE = 0.005
# Every component breaks up the Sobol nets. So those others, and the joint part, stay only if
# together they cut the weighted integrand's second moment by this factor.
_WORTH_SPLITTING = 1.3
# The steps of EM.
_EM_STEPS = 8
# No component is dropped in the first so many, as the fit is still moving.
_SETTLING_STEPS = 3
# Beyond so many components, a share is too small to matter for `centres`.
_MAIN_SHIFTS = 4
# A density below this has underflowed.
_TINY = 1e-100


class Mixture(NamedTuple):
    """K components on D normals. Those with no share are unused places.

    Attributes:
        direction: Unit vectors [K, D], which may end in columns of zeros for a book's padding.
            The other arrays are [K].
        least_share: What a component keeps even if a pilot sample sees nothing there.
        joint: If there is one, the components divide the share that it leaves.
    """

    direction: Array
    location: Array
    scale: Array
    share: Array
    least_share: Array
    joint: Joint | None = None

    @classmethod
    def around(cls, direction: Array, location: Array, share: Array, kept: Array) -> "Mixture":
        """Components as wide as the normal. Refits keep those in `kept`."""
        scale = jnp.full(len(share), _NORMAL_SCALE)
        return cls(direction, location, scale, share / share.sum(), _KEPT_SHARE * kept)

    @property
    def main_direction(self) -> Array:
        """That of the largest component."""
        return self.direction[jnp.argmax(self.share)]

    def sample(self, u: Array) -> Array:
        """The first uniform picks the component and the place along it, so both are stratified."""
        if len(u) < self.direction.shape[1]:
            return self._on_first(len(u)).sample(u)
        taken, across = self._joint_share, normals_from(u)[1:]
        j, place = pick(self.share, jnp.maximum(u[0] - taken, 0.0) / (1 - taken))
        along = self.location[j] + self.scale[j] * student_from(place)
        z = turn_onto(along[None], across[None], self.direction[j][None])[0]
        if self.joint is None:
            return z
        return jnp.where(u[0] < taken, self.joint.sample(ratio(u[0], taken), across), z)

    def log_density(self, z: Array) -> Array:
        if len(z) < self.direction.shape[1]:
            return self._on_first(len(z)).log_density(z)
        along = self.direction @ z
        over_normal, log_unit = self._over_normal(along)
        found = (1 - self._joint_share) * jnp.sum(self._student(along)[0] * over_normal)
        if self.joint is not None:
            found += self.joint.share * self.joint.over_normal(z[None])[0] * jnp.exp(-log_unit)
        return jnp.log(found) + log_unit + log_normal_density(z)

    def refit(self, z: Array, mass: Array) -> "Mixture":
        """Shares, locations and scales by EM, both with and without the optional parts."""
        z = jnp.pad(z, ((0, 0), (0, self.direction.shape[1] - z.shape[1])))
        mass, along = ratio(mass, mass.sum()), z @ self.direction.T
        of_joint = 0 * mass if self.joint is None else self.joint.over_normal(z)
        over_normal, log_unit = self._over_normal(along)
        one = jnp.exp(-log_unit)
        sample = _Sample(along, over_normal, of_joint * one, UNSHIFTED_SHARE * one + _TINY, mass)
        shares = jnp.stack([self.share * (self.least_share > 0), self.share])
        is_needed = self.joint is not None and self.joint.least_share > 0
        joint_shares = jnp.stack([is_needed * self._joint_share, self._joint_share])
        fits = jax.vmap(self._fit, (0, 0, None))(shares, joint_shares, sample)
        splits = fits.second_moment[0] > _WORTH_SPLITTING * fits.second_moment[1]
        best: Mixture = take(fits.mixture, splits.astype(int))
        return best._replace(
            scale=jnp.maximum(best.scale, _NORMAL_SCALE - _NARROWING * best.location),
            joint=best.joint and best.joint.refit(z, fits.joint_mass[1], _prior(mass)),
        )

    def on_trial(self) -> "Mixture":
        """For a pilot sample, from which `refit` can tell whether causes must strike together."""
        return self._replace(joint=self.joint and self.joint.on_trial())

    def _on_first(self, dimension: int) -> "Mixture":
        joint = self.joint and self.joint._replace(axes=self.joint.axes[:, :dimension])
        return self._replace(direction=self.direction[:, :dimension], joint=joint)

    @property
    def _joint_share(self) -> Array:
        return jnp.zeros(()) if self.joint is None else self.joint.share

    def _over_normal(self, along: Array) -> tuple[Array, Array]:
        """1 / φ at `along` [..., K], in a unit that keeps it finite; and that unit's log."""
        in_use = jnp.broadcast_to(self.share > 0, along.shape)
        exponent = jnp.where(in_use, along**2 / 2, 0.0)
        largest = exponent.max(axis=-1)
        return math.sqrt(2 * math.pi) * jnp.exp(exponent - largest[..., None]), largest

    def _student(self, along: Array) -> tuple[Array, Array]:
        """Each component's share times its density at `along` [..., K]; and 1 / (2 + t²)."""
        location, scale, share = (
            jnp.broadcast_to(x, along.shape) for x in (self.location, self.scale, self.share)
        )
        nearness = 1 / (2 + ((along - location) / scale) ** 2)
        return share / scale * nearness * jnp.sqrt(nearness), nearness

    def _parts(self, sample: "_Sample") -> tuple[Array, Array, Array]:
        """Over φ: each component's density [N, K], the joint part's [N], and that of all draws."""
        single = (1 - self._joint_share) * self._student(sample.along)[0] * sample.over_normal
        joint = self._joint_share * sample.of_joint
        return single, joint, single.sum(axis=1) + joint + sample.unshifted

    def _fit(self, share: Array, joint_share: Array, sample: "_Sample") -> "_Fit":
        """EM from these shares, on a sample that was drawn from this mixture."""
        along, mass, prior = sample.along, sample.mass, _prior(sample.mass)
        integrand = mass * self._parts(sample)[2]

        def improve(step: Array, last: _Fit) -> _Fit:
            fit = last.mixture
            single, joint, density = fit._parts(sample)
            weighted = integrand / density
            # Plain EM would neglect the rare draws whose large weights make the variance.
            emphasis = mass * jnp.sqrt(weighted)
            emphasis = ratio(emphasis, emphasis.sum()) / density
            owned = emphasis[:, None] * single
            share = owned.sum(0)
            # Under Student's t, a draw far from the location counts for less.
            owned *= 3 * fit._student(along)[1]
            move = jnp.sum(owned * (along - self.location[None]), 0) / (owned.sum(0) + prior)
            squares = jnp.sum(owned * (along - (self.location + move)[None]) ** 2, 0)
            scale = jnp.sqrt((squares + prior * self.scale**2) / (share + prior))
            share = jnp.maximum(share + 1e-12 * fit.share, self.least_share)
            stays = (step < _SETTLING_STEPS) | (share > _SMALLEST_SHARE)
            share = jnp.where(stays, share, self.least_share)
            fit = fit._replace(
                location=self.location + move,
                scale=jnp.maximum(scale, _LEAST_SCALE),
                share=share / share.sum(),
                joint=fit.joint and fit.joint.with_share(emphasis @ joint),
            )
            return _Fit(fit, mass @ weighted, emphasis * joint)

        joint = self.joint and self.joint._replace(share=joint_share)
        start = self._replace(share=share / share.sum(), joint=joint)
        return lax.fori_loop(0, _EM_STEPS, improve, _Fit(start, jnp.zeros(()), 0 * mass))


class _Sample(NamedTuple):
    """N pilot draws. Densities are over φ, and in each draw's unit of `Mixture._over_normal`.

    Attributes:
        along: z · d [N, K].
        over_normal: 1 / φ(z · d) [N, K].
        of_joint: The joint part's density [N].
        unshifted: That of the unshifted draws, times their share [N].
    """

    along: Array
    over_normal: Array
    of_joint: Array
    unshifted: Array
    mass: Array


class _Fit(NamedTuple):
    """A mixture, the weighted integrand's second moment under it, and each draw's joint mass."""

    mixture: Mixture
    second_moment: Array
    joint_mass: Array


def centres(proposal: Proposal, dimension: int) -> tuple[Array, Array]:
    """The shares [K] and the places [K, D] of any proposal's main shifts, largest first."""
    if not isinstance(proposal, Mixture):
        return jnp.ones(1), proposal.sample(jnp.full(dimension, 0.5))[None]
    share, main = lax.top_k(proposal.share, min(_MAIN_SHIFTS, len(proposal.share)))
    return share, (proposal.direction * proposal.location[:, None])[main]


def _prior(mass: Array) -> Array:
    """The mass of two effective draws. A component with few of them stays near where it was."""
    return 2 * jnp.sum(mass**2) + 1e-12


def turn_onto(along: Array, across: Array, direction: Array) -> Array:
    """Points with the coordinate `along` each draw's direction, by a Householder reflection."""
    sign = jnp.where(direction[:, 0] > 0.5, -1.0, 1.0)
    z = jnp.column_stack([sign * along, across])
    normal = (jnp.arange(z.shape[1]) == 0)[None] - sign[:, None] * direction
    return z - normal * (jnp.sum(z * normal, axis=1) / normal[:, 0])[:, None]
