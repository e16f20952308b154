"""The whole conditional law of a small book, built up one name at a time.

Each outcome j of a name has a whole number cⱼ, its code, and states of the book with the same sum
of codes have the same loss. On a lattice a code is a number of steps. Otherwise it is a digit's
place value, so that each state has a sum of its own. A name turns the law f of that sum into

    f(k) (1 - Σⱼ pⱼ) + Σⱼ pⱼ f(k - cⱼ).

No term is negative, so even the least probability keeps its digits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.runtime.tracing import pytree, static_field


@pytree
class Convolution:
    """A book's names, in arrays with room for N of them, with J outcomes each and M sums.

    Attributes:
        row: [N], each name's row. A pool's row comes as often as its count.
        codes: [N, J].
        names: How many of the N are in use.
        size: M, a power of two.
    """

    row: Array
    codes: Array
    names: Array
    size: int = static_field(0)

    def losses(self, amounts: Array) -> Array:
        """[M], the loss at each sum, from the outcomes' [N, J]; -∞ where no state has that sum."""

        def add(i: Array, losses: Array) -> Array:
            moved = [x + y for x, y in zip(self._moved(losses, i), amounts[i], strict=True)]
            return jnp.stack([losses, *moved]).max(axis=0)

        return lax.fori_loop(0, self.names, add, jnp.full(self.size, -jnp.inf).at[0].set(0.0))

    def law(self, p: Array) -> Array:
        """[M, nodes], the probability of each sum, from the outcomes' [N, J, nodes]."""
        return lax.fori_loop(0, self.names, lambda i, f: self._add(f, i, p), self._no_loss(p))

    def partial_laws(self, p: Array, space: Array) -> Array:
        """`space` [N, M, nodes], with the law of the names before each one written into it."""

        def add(i: Array, laws: Array) -> Array:
            return laws.at[i + 1].set(self._add(laws[i], i, p))

        return lax.fori_loop(0, self.names - 1, add, space.at[0].set(self._no_loss(p)))

    def conditional_means(self, p: Array, laws: Array, payoff: Array) -> Array:
        """[N, 1 + J, nodes], the mean of a payoff [M] if a name has no event, or each outcome."""

        def back(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            # `ahead` is the mean payoff over the later names, for each sum of the others.
            i, (ahead, means) = self.names - 1 - turn, carry
            own = [ones @ (laws[i] * x) for x in (ahead, *self._moved(ahead, i, -1))]
            return self._add(ahead, i, p, -1), means.at[i].set(jnp.stack(own))

        # A product with ones is twice as quick as a sum.
        ones, ahead = jnp.ones(self.size), jnp.broadcast_to(payoff[:, None], laws.shape[1:])
        means = jnp.zeros((len(p), 1 + p.shape[1], p.shape[2]))
        return lax.fori_loop(0, self.names, back, (ahead, means))[1]

    def _no_loss(self, p: Array) -> Array:
        return jnp.zeros((self.size, p.shape[2])).at[0].set(1.0)

    def _add(self, f: Array, name: Array, p: Array, sign: int = 1) -> Array:
        terms = (x * q[None] for x, q in zip(self._moved(f, name, sign), p[name], strict=True))
        return sum(terms, f * (1 - p[name].sum(axis=0))[None])

    def _moved(self, f: Array, name: Array, sign: int = 1) -> list[Array]:
        """f(k - sign · c) for each of a name's codes c. What wraps round has no probability."""
        places = ((np.arange(self.size) - sign * c) & (self.size - 1) for c in self.codes[name])
        return [f.at[k].get(mode="promise_in_bounds", wrap_negative_indices=False) for k in places]
