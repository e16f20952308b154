"""The method that `freeze` returns, and how its sizes are chosen."""

import dataclasses
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from jaxcredit.measures.queries import Query
from jaxcredit.methods.auto.estimator import TransformInversion
from jaxcredit.methods.auto.frozen import FrozenInversion
from jaxcredit.methods.auto.layout import BATCH, REPLICATES, Sizes, is_tiny
from jaxcredit.methods.auto.sector_table import has_table, too_steep
from jaxcredit.methods.auto.transform import Transform
from jaxcredit.methods.base import Method
from jaxcredit.methods.default import Auto
from jaxcredit.methods.solve.contract import Estimator
from jaxcredit.methods.solve.driver import Arranged, solve_all
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.base import Problem, Traits
from jaxcredit.models.padding import Padding
from jaxcredit.numerics.blocks import take
from jaxcredit.runtime.stage import stage
from jaxcredit.runtime.tracing import Static, settings_pytree, static_field

# A row is taken exactly if it would have to be at this many times its size against the threshold.
_ROOM_TO_GROW = 2.0
# The noise is brought below this part of `rtol`, which leaves room for books that have moved.
_GOAL = 0.3
# That may take at most so many times the draws that `Auto` made.
_MOST_DRAWS = 2


@settings_pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Frozen(Method):
    """`Auto` with all its choices made, for so many `rows` and standard normals."""

    _inversion: FrozenInversion
    rows: int = static_field(0)
    dimension: int = static_field(0)

    _treatment = Auto._treatment

    def __repr__(self) -> str:
        return f"Frozen(Auto on {self.rows:,} rows)"

    def with_static_sizes(self) -> "Frozen":
        """The same method with loops of known length, which `vmap` and the compiler prefer."""
        sizes = Sizes(*(Static(x.item()) for x in self._inversion.sizes))
        return dataclasses.replace(
            self, _inversion=dataclasses.replace(self._inversion, sizes=sizes)
        )

    def _padding(self, book: Arrays, model: Traits) -> Padding:
        if len(book.ead) != self.rows:
            _refuse(
                f"the book has {len(book.ead):,} rows, and the one that was frozen {self.rows:,}"
            )
        padding = Auto()._padding(book, model)
        return padding._replace(factors=padding.factors and self._proposal is None)

    @property
    def _proposal(self) -> Any:
        return getattr(self._inversion.proposal, "own", None)

    def _estimator(self, problem: Problem, queries: Any) -> Estimator:
        if type(queries) is not Query:
            raise ValueError("a frozen method serves only the tail measures: use Auto for this one")
        return self._for_tail(problem)

    def _for_tail(self, problem: Problem) -> Estimator:
        inversion = self._inversion
        shape = len(problem.loans.loss), problem.factors.dimension
        if shape != (len(inversion.order), self.dimension):
            _refuse(
                "the model, the factors or the pools differ in kind from those that were frozen"
            )
        if problem.loans.signed != (inversion.width is not None):
            _refuse("only one of this book and the one that was frozen can have gains")
        tabulated = inversion.sizes.bounds.tabulated
        if tabulated is True and not has_table(problem):
            _refuse("the book that was frozen had Gaussian sectors, and this one has not")
        return inversion


def _refuse(fault: str) -> NoReturn:
    raise ValueError(f"{fault}: freeze again on this book and model")


def adapted(
    estimator: TransformInversion, problem: Problem, queries: Query, key: Array, rows: int
) -> FrozenInversion:
    """Solve one query, and keep the choices. Then allow for books that move, and size the draws."""
    arranged = Arranged.of(estimator, problem, queries)
    solution = take(solve_all(estimator, arranged, key), 0)
    estimate = solution.estimate
    frozen = estimator.frozen(arranged.book, arranged.order, take(arranged.queries, 0), estimate)[0]
    loss, steep = jax.device_get(_loss_and_steepness(arranged.book.problem))
    sizes, state = Sizes(*map(np.asarray, frozen.sizes.bounds)), estimate.state
    large = Transform.is_large(_ROOM_TO_GROW * loss / state.unit, sizes.frequencies)
    exact = Transform.whole_blocks(np.flatnonzero(large).max(initial=-1) + 1)
    exact = rows if is_tiny(problem.loans) else min(max(exact, sizes.exact), rows)
    tabulated = sizes.tabulated & ~steep[exact:rows].any()
    sizes = sizes._replace(
        exact=np.array(exact), rows=np.array(rows), tabulated=np.array(tabulated)
    )

    draws, most = np.array(BATCH), _MOST_DRAWS * solution.report.draws // REPLICATES
    most = min(most, estimator.budget.max_evaluations / REPLICATES)
    while True:
        frozen = dataclasses.replace(frozen, sizes=sizes._replace(fine=draws, coarse=draws))
        if 2 * draws > most:
            return frozen
        found = solve_all(frozen, Arranged.of(frozen, problem, queries), key).estimate
        if found.noise[0] <= _GOAL * found.tolerance[0]:
            return frozen
        draws = np.array(2 * draws)


@stage
def _loss_and_steepness(problem: Problem) -> tuple[Array, Array]:
    return problem.loans.loss, too_steep(problem.loans)
