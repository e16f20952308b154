"""The chances of a row's outcomes, given the fates of the names that it is linked to.

If its parent has fallen by some time, a row with the cumulative PD p from its own cause has

    p + (1 - p) · contagion.

A guaranteed row has each default once for every joint fate of its guarantors, with a loss of its
own. A row that is itself a parent or a guarantor gets its law given its own fate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.models.links.graph import GUARANTORS, OWN, PARENT
from jaxcredit.models.losses.ordered import chances_of
from jaxcredit.numerics.blocks import gather, moved, ratio

# An impossible fate keeps this probability, so that it has a law and a derivative.
LEAST_CHANCE = 1e-30
# A time within this part of a period of its end is at the end.
_ROUNDING = 1e-9


class Fates(NamedTuple):
    """What has become of the H names of a `LinkGraph`, in each of N states of the economy.

    Attributes:
        fallen: Whether each has defaulted by the end of each of F periods [H, F, N].
        passed: Only if `fallen` holds probabilities: the log of the chance that a default is
            passed down to the name from the top of its chain [H, F, N].
    """

    fallen: Array
    passed: Array | None = None


class Links(NamedTuple):
    """Each row's links. Its outcomes are D defaults, in order of time, and then any others.

    Attributes:
        names: As in `LinkGraph`, and so is `meets`.
        contagion: The chance that it falls with its parent. None in a book without parents.
        ends: When each of the D defaults ends, counted in the periods of the fates.
        downs: As in `Outcomes`.
    """

    names: Array
    meets: Array | None
    contagion: Array | None
    ends: Array
    downs: Array | None

    def chances(
        self, tails: Array, fates: Fates | None, known: Array | None
    ) -> tuple[Array, Array]:
        """Those of the outcomes, and that of the row's own fate, from its `Outcomes.tails`.

        Args:
            tails: Rows by outcomes by draws; or rows by draws, if there is one outcome.
            fates: None if no name has fallen.
            known: In place of `fates.fallen`, the fates of each row's `names` [rows, 2 + G, F, N].
        """
        is_flat, tails = tails.ndim == 2, tails.reshape(len(tails), -1, tails.shape[-1])
        if known is None and fates is not None:
            known = gather(fates.fallen, self.names)
        size, is_averaged = self.ends.shape[1], fates is not None and fates.passed is not None
        own, others, weight = tails[:, :size], chances_of(tails, self.downs)[:, size:], jnp.ones(())
        exposed = 0.0 if self.contagion is None else self.contagion[:, None, None] * (1 - own)
        total = own if known is None else own + exposed * self._until_ends(known[:, PARENT])
        defaults, survives = _steps(total), 1 - total[:, -1:]
        if known is not None and not is_averaged:
            defaults, survives, weight = self._given_own(defaults, survives, known[:, OWN])
        others *= survives / jnp.maximum(1 - own[:, -1:], LEAST_CHANCE)

        table = defaults
        for k in range(self.names.shape[1] - GUARANTORS):
            fell: Any = 0.0 if known is None else known[:, GUARANTORS + k, -1:]
            if is_averaged and self.meets is not None:
                together = exposed * self._until_ends(self._covariance(fates, k))
                fell = jnp.tile(fell + ratio(_steps(together), defaults), (1, 2**k, 1))
            table = jnp.concatenate([table * (1 - fell), table * fell], axis=1)
        table = jnp.concatenate([table, others], axis=1)
        return table[:, 0] if is_flat and table.shape[1] == 1 else table, weight

    def by_period(self, defaults: Array, periods: int) -> Array:
        """From the D defaults to sums over the periods, along the second axis."""
        return _product(self._member(periods).swapaxes(1, 2), defaults)

    def _member(self, periods: int) -> Array:
        period = jnp.maximum(jnp.ceil(self.ends - _ROUNDING), 1) - 1
        return period[:, :, None] == np.arange(periods)[None, None]

    def _until_ends(self, fallen: Array) -> Array:
        """From the ends of the periods to those of the defaults. Within a period it is linear."""
        if self.ends.shape[1] == 1:
            return fallen
        parts = jnp.clip(self.ends[:, :, None] - np.arange(fallen.shape[1])[None, None], 0, 1)
        return _product(parts, _steps(fallen))

    def _given_own(self, defaults: Array, survives: Array, fate: Array) -> tuple[Array, ...]:
        """In the rows that have a name: the first two given its fate, and that fate's chance."""
        is_named, steps, stays = self.names[:, OWN, None, None] > 0, _steps(fate), 1 - fate[:, -1:]
        chances = self.by_period(defaults + LEAST_CHANCE, fate.shape[1])
        given = fate
        if defaults.shape[1] > 1:
            scale = _product(self._member(fate.shape[1]), ratio(steps, chances))
            given = (defaults + LEAST_CHANCE) * scale
        weight = jnp.sum(steps * chances, axis=1, keepdims=True) + stays * survives
        weight = moved(weight, jnp.maximum(weight, LEAST_CHANCE))
        pairs = (given, defaults), (stays, survives), (weight, 1.0)
        defaults, survives, weight = (jnp.where(is_named, a, b) for a, b in pairs)
        return defaults, survives, weight[:, 0]

    def _covariance(self, fates: Any, k: int) -> Array:
        """That of the parent's default by each period with the default of guarantor k.

        It is the variance in the name where their chains meet, as far as both inherit it.
        """
        assert self.meets is not None
        meet = self.meets[:, k]
        fallen, above = fates.fallen[meet], fates.passed[meet]
        parent, guarantor = (
            fates.passed[self.names[:, j]] - above for j in (PARENT, GUARANTORS + k)
        )
        return jnp.exp(parent + guarantor[:, -1:]) * fallen * (1 - fallen[:, -1:])


def _steps(cumulative: Array) -> Array:
    return cumulative if cumulative.shape[1] == 1 else jnp.diff(cumulative, axis=1, prepend=0.0)


def _product(matrices: Array, x: Array) -> Array:
    """Each row's matrix times its `x`. XLA is slow on the products of very small ones."""
    return matrices * x if matrices.shape[2] == 1 else matrices.astype(x.dtype) @ x
