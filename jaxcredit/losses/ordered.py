"""One of several outcomes, each an interval of the latent variable: ratings, or default times.

A short row that can only default is the case of one outcome, with a severity of -1.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.losses.base import Economy, Noise, Outcome, Pair, Sample
from jaxcredit.losses.discrete import Discrete, evenly_spaced_powers
from jaxcredit.losses.saddlepoint import SATURATED, cumulants_of
from jaxcredit.numerics.blocks import moved, ratio
from jaxcredit.numerics.variates import seed_of, uniforms
from jaxcredit.runtime.tracing import pytree, static_field

# Up to so many outcomes, sums over them are written out. With more, a matrix product is quicker.
_WRITTEN_OUT = 2


class Range(NamedTuple):
    """Each row's severities, in columns: the lowest or 0, the least above 0, the highest or 0."""

    lowest: Array
    least: Array
    highest: Array

    @classmethod
    def of(cls, low: Array, high: Array, possible: Array, *, has_least: bool) -> "Range":
        """From each outcome's two ends.

        An impossible outcome keeps a tiny probability for the sake of its derivative. As a gain
        that can still upset a transform, so it counts toward the lowest.
        """
        low, high = lax.stop_gradient((low, jnp.where(possible, high, 0.0)))
        least = jnp.where(high > 0, high, 1.0).min(axis=1, keepdims=True) * has_least
        return cls(
            low.min(1, keepdims=True, initial=0), least, high.max(1, keepdims=True, initial=0)
        )


def between(tails: Array, downs: Array | None) -> tuple[Array, Array]:
    """From `Outcomes.tails`, rows by outcomes by draws: P(any outcome), and each one's chance."""
    zero = jnp.zeros_like(tails[:, :1])
    lower = jnp.concatenate([zero, tails[:, :-1]], axis=1)
    if downs is None:
        return tails[:, -1], tails - lower
    beyond = np.arange(tails.shape[1])[None, :, None] - downs[:, None, None]
    outer = jnp.where(beyond < 0, lower, jnp.concatenate([tails[:, 1:], zero], axis=1))
    inner = jnp.where((beyond == -1) | (beyond == 0), tails, 0.0)
    return jnp.minimum(sum(jnp.unstack(inner, axis=1)), 1), tails - outer


@pytree
class OrderedOutcomes(Discrete):
    """An obligor has outcome j with the probability `chances[:, j]`, and loses `severity[:, j]`.

    Attributes:
        chances: Rows by outcomes by draws. They add up to `p`.
        severity: Rows by outcomes.
        downs: As in `Outcomes`.
    """

    chances: Array
    severity: Array
    downs: Array | None
    range: Range
    _: dataclasses.KW_ONLY
    signed: bool = static_field(False)  # type: ignore[misc]
    name: str = static_field("")  # type: ignore[misc]

    by_outcome = property(lambda self: self.severity)
    lowest = property(lambda self: self.range.lowest)
    least = property(lambda self: self.range.least)
    highest = property(lambda self: self.range.highest)

    @property
    def size(self) -> int:
        """The number of outcomes."""
        return self.severity.shape[1]

    step = property(lambda self: jnp.abs(self.severity) if self.size == 1 else None)
    relative_time = property(lambda self: self.size)  # type: ignore[assignment]
    relative_memory = property(lambda self: self.size + 1)  # type: ignore[assignment]
    rows_at_once = property(lambda self: 16 if self.size == 1 else 4)  # type: ignore[assignment]

    def given(self, p: Array, economy: Economy) -> Self:
        p, chances = between(p if p.ndim == 3 else p[:, None], self.downs)
        return dataclasses.replace(self, p=p, chances=chances)

    def with_p(self, p: Array) -> Self:
        scaled = self.chances * ratio(*lax.stop_gradient((p, self.p)))[:, None]
        return dataclasses.replace(self, p=p, chances=moved(self.chances, scaled))

    def outcomes(self) -> list[tuple[Any, Any]]:
        shares = ratio(self.chances, self.p[:, None])
        return [(self.severity[:, j, None], shares[:, j]) for j in range(self.size)]

    def expected(self, values: Array) -> Array:
        """Σ chance · value, for values that are rows by any number by outcomes; then by draws."""
        values = values.astype(self.chances.dtype)
        if self.size > _WRITTEN_OUT:
            return jnp.matmul(values, self.chances, precision="highest")
        terms = [values[:, :, j, None] * self.chances[:, None, j] for j in range(self.size)]
        return sum(terms[1:], terms[0])

    def _moments(self, order: int) -> list[Array]:
        powers = jnp.stack([self.severity ** (k + 1) for k in range(order)], axis=1)
        if self.size > _WRITTEN_OUT:
            return list(jnp.unstack(self.expected(powers), axis=1))
        return [self.expected(powers[:, k, None])[:, 0] for k in range(order)]

    @property
    def mean(self) -> Array:
        return jnp.sum(self.chances * self.severity[:, :, None].astype(self.chances.dtype), axis=1)

    @property
    def any_loss(self) -> Array:
        return self.p - jnp.sum(jnp.where(self.severity[:, :, None] > 0, 0.0, self.chances), axis=1)

    @property
    def typical_severity(self) -> Array:
        return jnp.sqrt(jnp.abs(jnp.sum(self.chances * self.severity[:, :, None] ** 2, axis=1)))

    @property
    def side(self) -> Array:
        return jnp.where(self.severity[:, :1] < 0, -1.0, 1.0)

    @property
    def lattice_amounts(self) -> Array:
        return jnp.where(self.chances[:, :, 0] > 0, jnp.abs(self.severity), 0.0)

    def severity_moments(self, order: int) -> list[Array]:
        return [ratio(moment, self.p) for moment in self._moments(order)]

    def cumulants(self, order: int) -> list[Array]:
        return cumulants_of(self._moments(order))

    def tilted_severity(self, t: Array, order: int) -> Sequence[Array]:
        y = self.severity[:, :, None]
        log, shares = self.tilted_shares(t[:, None] * y)
        return log, *(jnp.sum(shares * y ** (k + 1), axis=1) for k in range(order))

    def tilted_shares(self, exponent: Array) -> tuple[Array, Array]:
        """log E[exp(exponent) | event], and each outcome's part of that mean."""
        chances = jnp.maximum(self.chances, 0.0) + 1e-100
        top = lax.stop_gradient(exponent.max(axis=1, keepdims=True))
        terms = chances * jnp.exp(exponent - top)
        total = terms.sum(axis=1, keepdims=True)
        return (top + jnp.log(total / chances.sum(axis=1, keepdims=True)))[:, 0], terms / total

    def tilted(self, t: Array) -> tuple[Self, Array]:
        terms = jnp.maximum(self.chances, 0.0) * jnp.exp(t[:, None] * self.severity[:, :, None])
        events = terms.sum(axis=1)
        inverse = 1 / (1 - self.p + events)
        law = dataclasses.replace(self, p=events * inverse, chances=terms * inverse[:, None])
        return law, events - self.p

    def growth_bound(self, t: Array) -> Array:
        return self.expected(
            jnp.expm1(jnp.minimum(t[:, :, None] * self.severity[:, None], SATURATED))
        )

    def transforms(
        self, loss: Array, s: Array, noise: Noise, *, sloped: bool = False
    ) -> tuple[list[Pair], Array]:
        jumps = self._jumps(loss, s)
        if self.size <= _WRITTEN_OUT:
            rows = [dataclasses.replace(self, chances=x[None]) for x in self.chances]
            pairs = zip(rows, jumps[:, None], strict=True)
            return [(x.expected(y.real)[0], x.expected(y.imag)[0]) for x, y in pairs], self.mean
        return list(
            zip(self.expected(jumps.real), self.expected(jumps.imag), strict=True)
        ), self.mean

    def transform_terms(
        self, loss: Array, s: Array, noise: Noise, by_log: Array, by_mean: Array
    ) -> Array:
        jumps = self._jumps(loss, s)
        a, b = lax.stop_gradient((1 + self.expected(jumps.real), self.expected(jumps.imag)))
        c, d, inverse = by_log.real[None], by_log.imag[None], 1 / (a * a + b * b + 1e-300)
        parts = ((c * a + d * b) * inverse, jumps.real), ((c * b - d * a) * inverse, jumps.imag)
        terms = (
            jnp.sum((x @ self.chances.swapaxes(1, 2)) * jump, axis=(1, 2)) for x, jump in parts
        )
        return sum(terms, loss * (self.mean @ by_mean))

    def _jumps(self, loss: Array, s: Array) -> Array:
        """exp(-s · loss · severity) - 1, rows by frequencies by outcomes."""
        powers = evenly_spaced_powers(jnp.ravel(loss[:, None] * self.severity), s)
        return powers.reshape(len(loss), self.size, -1).swapaxes(1, 2) - 1

    def picked(self, u: Array, *columns: Array) -> list[Array]:
        """Each of the `columns` at the outcome that a uniform stands for; 0 if it is above `p`."""
        return _pick(u, jnp.unstack(self.chances, axis=1), [x.T[:, :, None] for x in columns])

    def drawn(self, key: Array, row: Array, draw: Array, *columns: Array) -> list[Array]:
        """The same for independent events, each in a row and a draw."""
        row, draw = jnp.broadcast_arrays(row, draw)
        u = uniforms(seed_of(key), row.shape) * self.p[row, draw]
        chances = jnp.unstack(self.chances[row, :, draw], axis=-1)
        return _pick(u, chances, [jnp.moveaxis(x[row], -1, 0) for x in columns])

    def draw_severities(self, key: Array, row: Array, draw: Array) -> Array:
        return self.drawn(key, row, draw, self.severity)[0]

    def unbiased_outcomes(self, key: Array) -> list[Outcome]:
        return [Outcome(self.severity.T[:, :, None], self.chances.swapaxes(0, 1))]

    def sample(self, key: Array, counts: Array | None) -> Sample:
        if counts is not None:
            return super().sample(key, counts)
        u = uniforms(seed_of(key), self.p.shape)
        (total,) = self.picked(u, self.severity)
        return Sample(1.0 * (u < self.p), total, total)

    def with_severities(self, key: Array, events: Array) -> Sample:
        if self.size > 1:
            return super().with_severities(key, events)
        return Sample(events, events * self.severity, self.severity)


def _pick(u: Array, chances: Sequence[Array], columns: list[Array]) -> list[Array]:
    found = [jnp.zeros_like(u)] * len(columns)
    for j, chance in enumerate(chances):
        found = [jnp.where(u >= 0, x[j], y) for x, y in zip(columns, found, strict=True)]
        u -= chance
    return [jnp.where(u < 0, x, 0.0) for x in found]
