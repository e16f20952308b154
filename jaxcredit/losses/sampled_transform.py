"""The large rows of the conditional Laplace transform, where their losses are random.

A row's own transform is replaced by a rule on a few fractions, shifted at random for each row and
draw. The product over independent rows stays unbiased, and what noise there is shows between the
replicates. A pool raises one rule to a power, which is unbiased only as far as the rule is exact,
so a book with pools gets a long one.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.models.base import Economy, Loans
from jaxcredit.numerics.special import unit_circle
from jaxcredit.numerics.variates import seed_of, uniforms

# A loss above this many thresholds is in the tail whatever else happens.
CAP = 2.5
# Points, and how much wider than the normal law they are spread. That makes the rule converge fast.
_SHORT, _LONG = (4, 1.0), (16, 2.0)
_FINE = 8


def rule_size(loans: Loans) -> int:
    """The fractions for each row and draw."""
    return (_SHORT if loans.counts is None else _LONG)[0]


def row_terms(
    row: Loans, economy: Economy, seed: Array, index: Array, s: Array, *, sloped: bool = False
) -> tuple[Array, Array, Array]:
    """For one obligor: the two parts of its transform less 1, frequencies by draws; and its mean.

    The frequencies are evenly spaced. Only with `sloped` is there a derivative in the row's loss:
    written out, it is three times as fast as autodiff through the powers.
    """
    p, fraction = row.given(economy)
    assert fraction is not None
    size, width = _SHORT if row.counts is None else _LONG
    u = (np.arange(size)[:, None] + uniforms(seed, p.shape, index)) / size
    score = math.sqrt(2) * lax.erf_inv(jnp.clip(2 * u - 1, -1 + 1e-15, 1 - 1e-15))
    part, weights = fraction.from_normal(width * score)
    weights *= p * (width / size) * jnp.exp((1 - width**2) / 2 * score**2)

    capped = jnp.minimum(lax.stop_gradient(row.loss[0]) * part, CAP)
    turns = unit_circle(-np.array([math.pi * _FINE, math.pi])[:, None, None] * capped[None])
    first = (weights * jnp.exp(-s[0].real * capped)).astype(complex) * unit_circle(
        -s[0].imag * capped
    )
    # A loop, for XLA would repeat all that went before in each part of a `stack`.
    start = jnp.where(np.arange(2)[:, None, None] == 0, first[None], 1)
    powers = lax.scan(lambda power, _: (power * turns, power), start, length=_FINE)[1]
    a, b = powers[: len(s) // _FINE, 0], powers[:, 1]

    def total(x: Array, y: Array) -> Array:
        terms = [x[:, None, k] * y[None, :, k] for k in range(size)]
        return sum(terms[1:], terms[0]).reshape(len(s), -1)

    def product(a: Array, b: Array) -> tuple[Array, Array]:
        real = total(a.real, b.real) - total(a.imag, b.imag)
        return real, total(a.real, b.imag) + total(a.imag, b.real)

    real, imag = product(a, b)
    if sloped:
        grows = jnp.where(capped < CAP, part, 0.0).astype(complex)[None]
        x, y = product(*lax.stop_gradient((a * grows, b)))
        c, d, move = s.real[:, None], s.imag[:, None], row.loss[0] - lax.stop_gradient(row.loss[0])
        real, imag = real - move * (c * x - d * y), imag - move * (c * y + d * x)
    return real - weights.sum(axis=0)[None], imag, row.loss[0] * jnp.sum(weights * part, axis=0)


def batch_seed(scramble: Array, batch: Array) -> Array:
    """The seed for one batch of nodes, from the random words of their scramble."""
    key = jax.random.wrap_key_data(scramble[:2, 0, 0], impl="threefry2x32")
    return seed_of(jax.random.fold_in(key, batch))
