"""CreditRisk+."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.book.checks import Rule, as_floats, choice
from jaxcredit.book.labelled import as_names, in_order, labels_of, same_labels
from jaxcredit.book.messages import listed
from jaxcredit.book.portfolio import Portfolio, check_book, row_name
from jaxcredit.models.arrays import Arrays, arrays_of
from jaxcredit.models.base import Model, Problem, Traits
from jaxcredit.models.binding import PD
from jaxcredit.models.gamma_mixture import GammaFactors, MixtureResponse, PoissonFactors, cap_excess
from jaxcredit.models.loans import Loans
from jaxcredit.models.losses.bernoulli import Bernoulli
from jaxcredit.models.losses.poisson import Poisson
from jaxcredit.numerics.blocks import moved
from jaxcredit.runtime.tracing import concrete, settings_pytree, static_field

DEFAULTS = "poisson", "bernoulli"
_VARIANCES = Rule(
    "variances", lambda x: (x >= 0) & (x <= 100), "give each factor's variance, from 0 to 100"
)
_SHARE = Rule("a loading", lambda x: x >= 0, "under CreditRisk+ it is a share of the PD, 0 or more")
_SHARES = Rule(
    "the sum of the loadings",
    lambda x: x <= 1 + 1e-9,
    "under CreditRisk+ they are shares of the PD, so scale them down to a sum of at most 1",
)
_RATE = Rule("count · pd", lambda x: x <= 1e6, "split a pool of over a million defaults into rows")
# A variance of 0 is raised to this, since the gamma law's shape is its reciprocal.
_LEAST_VARIANCE = 1e-14


@settings_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class CreditRiskPlus(Model):
    """The mixed Poisson model (Li, 2009, section 2.2.2).

    The factors Z are independent gammas of mean 1. A row's `loadings` a are their shares of its
    PD, and the rest is its own, so it defaults at the rate pd · (1 - Σa + aᵀZ).

    Args:
        variances: One for all factors, one for each in the book's order, or a mapping or a pandas
            series by name.
        defaults: With "poisson", a row's number of defaults is Poisson with that mean, and `pd`
            may exceed 1. With "bernoulli" (Huang, 2009, section 2.4.3), each obligor defaults at
            most once, with the rate capped at 1 as its probability.

    Example:
        >>> book = Portfolio(ead=2.0, pd=3.0, loadings=1.0)
        >>> round(float(CreditRiskPlus(0.5).cgf(book, 0.1)), 4)
        0.8072
    """

    variances: Any
    defaults: str = static_field(DEFAULTS[0])
    _names: tuple[str, ...] | None = dataclasses.field(
        default=None, init=False, repr=False, metadata={"static": True}
    )

    def __post_init__(self) -> None:
        choice("defaults", self.defaults, DEFAULTS)
        labels = labels_of(self.variances)
        names = None if labels is None else tuple(as_names(labels))
        variances = as_floats("variances", in_order("variances", self.variances, None))
        if variances.ndim > 1 or not variances.size:
            raise ValueError(f"variances has shape {variances.shape}: give one for each factor")
        _VARIANCES.enforce(variances)
        vars(self).update(variances=variances, _names=names)

    def cgf(self, book: Portfolio, t: Any) -> Array:
        """The cumulant generating function under Poisson defaults (Li, 2009, eq. 4.5a).

            log E[exp(tL)] = g₀ - Σₖ log(1 - varianceₖ · gₖ) / varianceₖ

        Here gₖ = Σ count · pd · aₖ · (exp(t · ead · lgd) - 1) over the rows, and a₀ = 1 - Σa.

        Args:
            book: The loans.
            t: One number, or an array.

        Returns:
            An array with the shape of `t`. It is infinite where the expectation is.
        """
        if self.defaults != "poisson":
            raise ValueError(
                "with Bernoulli defaults the cumulant generating function has no closed form: "
                "it is t times shortfall_risk(book, Exponential(t), 1)"
            )
        check_book(book)
        problem, valid = self._for(book)._problem(arrays_of(book))
        t = jnp.asarray(as_floats("t", t))
        values = jax.vmap(problem.closed_form.cgf)(t.ravel()).reshape(t.shape)
        return jnp.where(valid, values, math.nan)

    @property
    def _traits(self) -> Traits:
        return Traits(self.defaults != "poisson", has_closed_form=self.defaults == "poisson")

    def _suited_to(self, book: Portfolio) -> Model:
        if book.loadings is None or book.correlation is not None:
            raise ValueError(
                "CreditRisk+ has independent sectors, and takes neither rho nor a correlation "
                "matrix: give loadings, each sector's share of the PD"
            )
        locate = functools.partial(row_name, book)
        _VARIANCES.enforce(self.variances)
        if (shares := concrete(book.loadings)) is not None:
            _SHARE.enforce(shares, locate)
            _SHARES.enforce(shares.sum(axis=1), locate)
        if self.defaults != "poisson":
            PD.enforce(book.pd, locate)
        elif (pd := concrete(book.pd)) is not None:
            _RATE.enforce(book.count * pd, locate)

        count = book.loadings.shape[1]
        positions = tuple(map(str, range(count)))
        factors, names = book.factors or positions, self._names
        # Mere numbers, as pandas gives to what has no names, leave the order as it is.
        if names is not None and (names != positions or same_labels(names, factors)):
            if not same_labels(names, factors):
                known = listed(book.factors or ()) or "not named"
                raise ValueError(
                    f"variances names {listed(names)}, but the book's factors are {known}: "
                    "give a variance for each factor, by its name or in its order"
                )
            by_name = dict(zip(names, self.variances, strict=True))
            return CreditRiskPlus(in_order("variances", by_name, factors), defaults=self.defaults)
        if jnp.shape(self.variances) not in ((), (count,)):
            raise ValueError(
                f"variances has {len(self.variances)} entries and the book {count} factors: "
                "give one for each, or one for all"
            )
        return self

    def _bind(self, book: Arrays) -> tuple[Problem, Array]:
        shares = book.loadings
        assert shares is not None
        given = jnp.broadcast_to(self.variances, shares.shape[1:])
        variances = moved(given, jnp.maximum(given, _LEAST_VARIANCE))
        own = 1 - shares.sum(axis=1)
        split = jnp.column_stack([moved(own, jnp.maximum(own, 0.0)), shares])
        valid = _VARIANCES.flag(given) & _SHARE.flag(shares) & _SHARES.flag(1 - own)
        loss = book.ead * book.lgd
        if self.defaults == "poisson":
            rate = book.pd if book.count is None else book.count * book.pd
            p, counts = rate[:, None] / Poisson.trials, jnp.full_like(loss, Poisson.trials)
            loans = Loans(loss, counts, MixtureResponse(p * split), Poisson(p))
            return Problem(loans, PoissonFactors(variances)), valid & _RATE.flag(rate)
        rates = book.pd[:, None] * split
        pd = book.pd - cap_excess(rates, variances)
        loans = Loans(loss, book.count, MixtureResponse(rates), Bernoulli(pd[:, None]))
        return Problem(loans, GammaFactors(variances)), valid & PD.flag(book.pd)
