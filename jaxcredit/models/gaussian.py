"""The Gaussian copula."""

import dataclasses

from jax import Array

from jaxcredit.checks import settings_pytree
from jaxcredit.models.base import Model, Problem
from jaxcredit.models.copula import bind_copula, check_copula
from jaxcredit.portfolio import Arrays, Portfolio


@settings_pytree
@dataclasses.dataclass(frozen=True)
class Gaussian(Model):
    """The Gaussian copula on any number of factors.

    Given factors Z with correlation C, an obligor with loadings a defaults with probability
    Φ((Φ⁻¹(pd) - aᵀZ) / √(1 - aᵀCa)), so a low factor is a bad economy.
    """

    def _suited_to(self, book: Portfolio) -> Model:
        check_copula(book)
        return self

    def _bind(self, book: Arrays) -> tuple[Problem, Array]:
        return bind_copula(book, None)
