"""The t copula."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jaxcredit.book.checks import Rule, as_scalar
from jaxcredit.book.portfolio import Portfolio
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.base import Model
from jaxcredit.models.binding import Latent
from jaxcredit.models.copula import Copula
from jaxcredit.models.outcomes import Outcomes
from jaxcredit.runtime.tracing import settings_pytree

# With fewer degrees of freedom, the thresholds of small PDs overflow.
_DF = Rule(
    "df",
    lambda x: (x >= 0.25) & (x < math.inf),
    "give finite degrees of freedom, 0.25 or more (the limit of large df is the Gaussian model)",
)


@settings_pytree
@dataclasses.dataclass(frozen=True)
class StudentT(Copula):
    """The t copula on any number of factors (Sak, 2010, eq. 2.4, with the factors' sign reversed).

    All obligors share one more factor, V ~ χ²(df). Given Z and V, an obligor defaults with
    probability Φ((√(V / df) t⁻¹(pd) - aᵀZ) / √(1 - aᵀCa)).

    Args:
        df: The degrees of freedom. They need not be whole, and may be traced.
        lgd: As for `Gaussian`. It follows Z, and not V.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> tail = jc.tail_probability(pool, 15.0, model=StudentT(6), method=jc.MonteCarlo())
        >>> round(float(tail.value), 2)  # Ten times that of the Gaussian copula.
        0.01
    """

    df: float | Array

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "df", as_scalar(_DF, self.df))

    def _suited_to(self, book: Portfolio) -> Model:
        _DF.enforce(self.df)
        return super()._suited_to(book)

    def _latent(self, book: Arrays, outcomes: Outcomes) -> Latent:
        df = jnp.asarray(self.df, dtype=float)
        latent = self._latent_for(book, outcomes, df)
        return latent._replace(valid=latent.valid & _DF.flag(df))
