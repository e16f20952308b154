"""The standard deviation and the exponential shortfall risk, where the factors integrate out."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcredit.measures.estimate import Label
from jaxcredit.measures.queries import Point, StandardDeviation
from jaxcredit.methods.solve.contract import Estimator, Pullback, TailEstimate
from jaxcredit.models.base import Problem
from jaxcredit.models.sorted_book import SortedBook
from jaxcredit.runtime.stage import staged_method
from jaxcredit.runtime.tracing import pytree


@pytree
class ClosedFormMoments(Estimator):
    """Both follow from the cumulant generating function of a model that has a `closed_form`."""

    iterates = False

    def adapt(self, book: SortedBook, query: Any, key: Array) -> None:
        return None

    def evaluate(self, book: SortedBook, query: Any, plan: None) -> Point:
        law, zero = book.problem.closed_form, jnp.zeros(())
        if isinstance(query, StandardDeviation):
            return Point(query.argument, zero, law.variance, zero)
        return query.exponential_point(law.cgf(query.parameter))

    def read(self, book: SortedBook, query: Any, plan: None, evaluation: Point) -> TailEstimate:
        def value(arguments: list[Array]) -> Array:
            asked = query._replace(limit=arguments[0], parameter=arguments[1])
            return asked.value(self.evaluate(book, asked, None))

        slope = None if query.has_contributions else jnp.stack(jax.grad(value)(query.arguments))
        return TailEstimate(evaluation, 0.0, None, Label("closed form", jnp.zeros(())), slope=slope)

    @staged_method
    def pullback(
        self, book: SortedBook, query: Any, estimate: TailEstimate, *, exposures_only: bool
    ) -> Pullback:
        def value(problem: Problem) -> Array:
            return query.value(self.evaluate(book._replace(problem=problem), query, None))

        return Pullback(jax.grad(value)(book.problem))
