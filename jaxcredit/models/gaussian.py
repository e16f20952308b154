"""The Gaussian copula."""

import dataclasses

from jaxcredit.models.arrays import Arrays
from jaxcredit.models.binding import Latent
from jaxcredit.models.copula import Copula
from jaxcredit.models.outcomes import Outcomes
from jaxcredit.runtime.tracing import settings_pytree


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Gaussian(Copula):
    """The Gaussian copula on any number of factors.

    Given factors Z with correlation C, an obligor with loadings a defaults with probability
    Φ((Φ⁻¹(pd) - aᵀZ) / √(1 - aᵀCa)), so a low factor is a bad economy.

    Args:
        lgd: A random LGD such as `BetaLGD`, or a fit of one. By default each loan's is fixed,
            or an independent beta variable if the book has `lgd_std`.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(jc.value_at_risk(pool, 0.999, model=Gaussian()).value))
        16
    """

    def _latent(self, book: Arrays, outcomes: Outcomes) -> Latent:
        return self._latent_for(book, outcomes, None)
