"""Migration and default times as one thing: thresholds on a row's latent variable, and losses.

A row with K states has K - 1 thresholds, in rising order. In one interval nothing happens: the name
keeps its rating, or survives. Each threshold has the outcome that lies next to it on the far side
from that interval. So the outcomes run from default through the downgrades to the upgrades, or
from the first period to the last.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.default_times import curve_at
from jaxcredit.book.rules import RISING, ROUNDING
from jaxcredit.book.transition_rules import is_valid
from jaxcredit.numerics.blocks import moved

# What a row of the matrix leaves for upgrades is rounding error if it is less than this.
_ROUNDING = 1e-13


class Outcomes(NamedTuple):
    """Each row's outcomes. It loses ead · (`fixed` + `exposed` · LGD) in each.

    Attributes:
        tails: The probability of each outcome or of one further out on its side, classes by
            outcomes.
        group: Each row's class, or None if each row is its own.
        downs: How many of each row's outcomes lie below the interval in which nothing happens.
            None if all do.
        fixed: Rows by outcomes, or None for 0.
        exposed: Rows by the first outcomes, which are the defaults. None once it is in `fixed`.
    """

    tails: Array
    group: Any
    downs: Any
    fixed: Any
    exposed: Any

    def of_rows(self, by_class: Array) -> Array:
        """From classes to rows."""
        return by_class if self.group is None else by_class[self.group]

    def with_lgd(self, lgd: Array) -> "Outcomes":
        """The same outcomes, if the LGD is fixed."""
        lost = self.exposed * lgd[:, None]
        fixed = lost if self.fixed is None else self.fixed.at[:, : lost.shape[1]].add(lost)
        return self._replace(fixed=fixed, exposed=None)

    def times(self, fixed: Array, exposed: Array) -> "Outcomes":
        """With each row's two parts multiplied by these."""
        parts = {"fixed": (self.fixed, fixed), "exposed": (self.exposed, exposed)}
        return self._replace(**{k: x * y[:, None] for k, (x, y) in parts.items() if x is not None})


def outcomes_of(book: Any) -> tuple[Outcomes | None, Array]:
    """From a book's `Arrays`: None for default in one period; and whether the inputs are valid."""
    if book.matrix is not None:
        whole, valid = _migration(book.matrix, book.rating, book.values), is_valid(book.matrix)
    elif book.pd_curve is not None:
        exposed = jnp.ones_like(book.pd_curve) if book.profile is None else book.profile
        if book.discount is not None:
            exposed *= jnp.atleast_2d(book.discount)
        whole = Outcomes(book.pd_curve, None, None, None, exposed)
        valid = RISING.flag(jnp.diff(book.pd_curve))
    else:
        return None, jnp.array(True)
    return (whole if book.cuts is None else _to_maturity(whole, book)), valid


def _to_maturity(whole: Outcomes, book: Any) -> Outcomes:
    """Each maturity of a borrower's loans cuts its period in two, for all of those loans.

    So they keep one default time, and a default after a loan's own maturity costs it nothing.
    """
    times, tails = book.times, whole.of_rows(whole.tails)
    cuts = jnp.minimum(jnp.append(book.maturity, jnp.inf)[book.cuts], times[-1])
    ends = jnp.sort(jnp.hstack([jnp.broadcast_to(times, whole.exposed.shape), cuts]), axis=1)
    runs = ends <= book.maturity[:, None] * (1 + ROUNDING)
    tails = jnp.hstack([curve_at(tails[:, : len(times)], times, ends), tails[:, len(times) :]])
    exposed = runs * jnp.take_along_axis(whole.exposed, jnp.searchsorted(times, ends), axis=1)
    if whole.fixed is None:
        return Outcomes(tails, None, None, None, exposed)
    fixed = jnp.hstack([runs * whole.fixed[:, :1], whole.fixed[:, 1:]])
    return Outcomes(tails, None, whole.downs + cuts.shape[1], fixed, exposed)


def _migration(matrix: Array, rating: Array, values: Array) -> Outcomes:
    """Each row of the matrix is summed from default upward, and the best rating takes the rest.

    A padding row has the rating -1, which picks a last class of zeros.
    """
    size = len(matrix) - 1
    is_down = np.arange(size)[None] < size - np.arange(size)[:, None]
    below = jnp.cumsum(matrix[:-1, :0:-1], axis=1)
    above = moved(1 - below, jnp.where(1 - below < _ROUNDING, 0.0, 1 - below))
    tails = jnp.where(is_down, moved(below, jnp.minimum(below, 1.0)), above)

    downs, upward = size - rating, values[:, ::-1]
    downward = jnp.column_stack([jnp.ones(len(values)), upward[:, :-1]])
    later = jnp.where(np.arange(size)[None] < downs[:, None], downward, upward)
    today = jnp.take_along_axis(values, jnp.maximum(rating, 0)[:, None], axis=1)
    tails = jnp.vstack([tails, jnp.zeros(size)])
    return Outcomes(tails, rating, downs, today - later, jnp.ones((len(values), 1)))
