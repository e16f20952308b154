"""Migration and default times as one thing: thresholds on a row's latent variable, and losses.

A row with K states has K - 1 thresholds, in rising order. In one interval nothing happens: the name
keeps its rating, or survives. Each threshold has the outcome that lies next to it on the far side
from that interval. So the outcomes run from default through the downgrades to the upgrades, or
from the first period to the last. A book with both has a default for each period.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.default_times import curve_at
from jaxcredit.book.rules import RISING, ROUNDING
from jaxcredit.book.transition_rules import is_valid
from jaxcredit.models.links.graph import GUARANTORS
from jaxcredit.models.losses.ordered import chances_of, is_down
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
        defaults: How many of the `tails` are defaults.
        ends: When each of those ends, as a part of the horizon and in periods [rows, defaults, 2].
        copies: `fixed` and `exposed` have the defaults so many times: see `Links`.
        linked: Whether `Links` will give the chances.
    """

    tails: Array
    group: Any = None
    downs: Any = None
    fixed: Any = None
    exposed: Any = None
    defaults: int = 1
    ends: Any = None
    copies: int = 1
    linked: bool = False

    def of_rows(self, by_class: Array) -> Array:
        """From classes to rows."""
        return by_class if self.group is None else by_class[self.group]

    @property
    def cumulative(self) -> Array:
        """The probability of lying below each threshold, rows by outcomes."""
        return as_tails(self.of_rows(self.tails), self.downs)

    @property
    def unlinked_chances(self) -> Array:
        """Those of all outcomes and copies, if no parent or guarantor defaults."""
        chances = chances_of(self.of_rows(self.tails), self.downs)
        defaults, others = jnp.split(chances, [self.defaults], axis=1)
        return jnp.hstack([defaults, *[0 * defaults] * (self.copies - 1), others])

    @property
    def possible(self) -> Array:
        """Which outcomes can happen. With links, any default can."""
        chances = self.unlinked_chances
        is_default = np.arange(chances.shape[1])[None] < self.defaults * self.copies
        return (chances > 0) | (is_default & self.linked)

    def ends_in(self, periods: int) -> Array:
        """`ends`, if the horizon is cut into so many periods: one, or the book's own."""
        if self.ends is None:
            return jnp.ones((len(self.of_rows(self.tails)), 1))
        return self.ends[..., 0 if periods == 1 else 1]

    def with_severity(self, top: Array, factor: Array | None) -> "Outcomes":
        """For an LGD of up to `top`, which includes a `factor` on all of the loss in default."""
        fixed, exposed, size = self.fixed, self.exposed, self.defaults * self.copies
        if exposed is None:
            fixed, exposed = fixed.at[:, :size].set(0.0), fixed[:, :size]
        elif fixed is not None and factor is not None:
            fixed = fixed.at[:, :size].multiply(factor[:, None])
        return self._replace(fixed=fixed, exposed=exposed * top[:, None])

    def with_lgd(self, lgd: Array) -> "Outcomes":
        """The same outcomes, if the LGD is fixed."""
        lost = self.exposed * lgd[:, None]
        fixed = lost if self.fixed is None else self.fixed.at[:, : lost.shape[1]].add(lost)
        return self._replace(fixed=fixed, exposed=None)

    def times(self, fixed: Array, exposed: Array) -> "Outcomes":
        """With each row's two parts multiplied by these."""
        parts = {"fixed": (self.fixed, fixed), "exposed": (self.exposed, exposed)}
        return self._replace(**{k: x * y[:, None] for k, (x, y) in parts.items() if x is not None})


def as_tails(cumulative: Array, downs: Array | None) -> Array:
    """From the probabilities below the thresholds to `Outcomes.tails`, or back."""
    if downs is None:
        return cumulative
    return jnp.where(is_down(cumulative, downs), cumulative, 1 - cumulative)


def outcomes_of(book: Any) -> tuple[Outcomes | None, Array]:
    """From a book's `Arrays`: None if a default loses ead · LGD; and whether all is valid."""
    curve = book.pd[:, None] if book.pd_curve is None else book.pd_curve
    exposed = jnp.ones_like(curve) if book.profile is None else book.profile
    if book.discount is not None:
        exposed *= jnp.atleast_2d(book.discount)
    whole, valid = Outcomes(curve, exposed=exposed, defaults=curve.shape[1]), jnp.array(True)
    if book.pd_curve is not None:
        valid &= RISING.flag(jnp.diff(curve))
    if book.matrix is not None:
        moves, valid = (
            _migration(book.matrix, book.rating, book.values),
            valid & is_valid(book.matrix),
        )
        whole = moves if book.unrated is None and book.pd_curve is None else _joined(whole, moves)
    guarantors = 0 if book.links is None else book.links.names.shape[1] - GUARANTORS
    if book.matrix is None and book.pd_curve is None and book.shorts is None and not guarantors:
        return None, valid
    if book.times is not None:
        whole = _to_maturity(whole, book)
    return (whole if book.links is None else _guaranteed(whole, book, guarantors)), valid


def _joined(defaults: Outcomes, moves: Outcomes) -> Outcomes:
    """Each row's defaults, and then its moves. A rated row has its matrix's PD at the horizon."""
    is_rated, size = moves.group >= 0, defaults.defaults
    pd, others = jnp.split(moves.of_rows(moves.tails), [1], axis=1)
    capped = jnp.hstack([jnp.where(defaults.tails[:, :-1] > pd, pd, defaults.tails[:, :-1]), pd])
    return defaults._replace(
        tails=jnp.hstack([jnp.where(is_rated[:, None], capped, defaults.tails), others]),
        downs=jnp.where(is_rated, moves.downs, 1) + size - 1,
        fixed=is_rated[:, None] * jnp.hstack([moves.fixed[:, :1]] * (size - 1) + [moves.fixed]),
    )


def _to_maturity(whole: Outcomes, book: Any) -> Outcomes:
    """Each maturity of a borrower's loans cuts its period in two, for all of those loans.

    So they keep one default time, and a default after a loan's own maturity costs it nothing.
    """
    times, size = book.times, whole.defaults
    ends, knots = jnp.broadcast_to(times, whole.exposed.shape), jnp.append(0.0, times)
    if book.cuts is not None:
        cuts = jnp.minimum(jnp.append(book.maturity, jnp.inf)[book.cuts], times[-1])
        ends, tails = jnp.sort(jnp.hstack([ends, cuts]), axis=1), whole.of_rows(whole.tails)
        runs = ends <= book.maturity[:, None] * (1 + ROUNDING)
        tails = jnp.hstack([curve_at(tails[:, :size], times, ends), tails[:, size:]])
        exposed = runs * jnp.take_along_axis(whole.exposed, jnp.searchsorted(times, ends), axis=1)
        downs, fixed = whole.downs, whole.fixed
        if fixed is not None:
            downs, fixed = downs + cuts.shape[1], jnp.hstack([runs * fixed[:, :1], fixed[:, size:]])
        whole = Outcomes(tails, None, downs, fixed, exposed, ends.shape[1])
    periods = jnp.interp(ends, knots, np.arange(size + 1.0))
    return whole._replace(ends=jnp.stack([ends / times[-1], periods], axis=2))


def _guaranteed(whole: Outcomes, book: Any, guarantors: int) -> Outcomes:
    """The defaults, once for each joint fate of a borrower's guarantors.

    Binary digit g of a copy's number says whether guarantor g has fallen.
    """
    copies, fixed, size = 2**guarantors, whole.fixed, whole.defaults
    if guarantors:
        which = book.links.guarantee[:, None]
        stands = (which >= 0) & (np.arange(copies)[None] >> jnp.maximum(which, 0) & 1 == 0)
        exposed = (1 - stands * book.cover[:, None])[:, :, None] * whole.exposed[:, None]
        if fixed is not None:
            fixed = jnp.hstack([fixed[:, :size]] * (copies - 1) + [fixed])
        whole = whole._replace(fixed=fixed, exposed=exposed.reshape(len(exposed), -1))
    return whole._replace(copies=copies, linked=True)


def _migration(matrix: Array, rating: Array, values: Array) -> Outcomes:
    """Each row of the matrix is summed from default upward, and the best rating takes the rest.

    An unrated or padding row has the rating -1, which picks a last class of zeros.
    """
    size = len(matrix) - 1
    is_lower = np.arange(size)[None] < size - np.arange(size)[:, None]
    below = jnp.cumsum(matrix[:-1, :0:-1], axis=1)
    above = moved(1 - below, jnp.where(1 - below < _ROUNDING, 0.0, 1 - below))
    tails = jnp.where(is_lower, moved(below, jnp.minimum(below, 1.0)), above)

    downs, upward = size - rating, values[:, ::-1]
    downward = jnp.column_stack([jnp.ones(len(values)), upward[:, :-1]])
    later = jnp.where(np.arange(size)[None] < downs[:, None], downward, upward)
    today = jnp.take_along_axis(values, jnp.maximum(rating, 0)[:, None], axis=1)
    tails = jnp.vstack([tails, jnp.zeros(size)])
    return Outcomes(tails, rating, downs, today - later, jnp.ones((len(values), 1)))
