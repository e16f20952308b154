"""Nonnegative factors of a correlation matrix: Huang (2009), chapter 6 and eqs. 1.12 to 1.15.

The thesis solves for one row at a time. Accelerated projected gradients reach the same minima with
matrix products alone, and so run all starts at once.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcredit.book.checks import as_scalar, require_float64, typed_key, whole_number
from jaxcredit.book.columns import as_correlation, factor_names
from jaxcredit.book.labelled import in_order
from jaxcredit.book.portfolio import Portfolio, check_book, row_name
from jaxcredit.measures.status import Status, warn_of
from jaxcredit.runtime.stage import hot_stage
from jaxcredit.runtime.tracing import concrete, refusing_derivatives

# A start has converged when a step of unit length would move no entry by more than this.
_STATIONARY = 1e-6
# All starts go this far, and only the best goes on.
_SCREENING = 400
_without_derivative = refusing_derivatives(
    "a factorization has no derivative in its matrix: factorize outside grad, or use stop_gradient"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Factorization:
    """A matrix A ≥ 0 with unit rows, such that A Aᵀ is near a correlation matrix C.

    Attributes:
        loadings: A, with its columns in falling order of weight.
        residual: The Frobenius norm of C - A Aᵀ.
        status: `Status.OK` at a local minimum, and else `Status.TOLERANCE_NOT_REACHED`.
        names: Those of its rows, if the matrix was a data frame.

    Example:
        >>> factorize_correlation([[1.0, 0.6], [0.6, 1.0]], 2).loadings.shape
        (2, 2)
    """

    loadings: Array
    residual: Array
    status: Array
    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def ok(self) -> Array:
        """Whether it converged."""
        return self.status == int(Status.OK)

    @property
    def correlation(self) -> Array:
        """A Aᵀ."""
        return self.loadings @ self.loadings.T


def factorize_correlation(
    matrix: Any,
    rank: int,
    *,
    starts: int = 32,
    max_evaluations: int = 20_000,
    key: Array | None = None,
) -> Factorization:
    """The nonnegative factor with unit rows whose product is nearest to a correlation matrix.

        minimise ‖C - A Aᵀ‖ (Frobenius) over A ≥ 0 with `rank` columns and rows of length 1

    The problem has local minima, and the best of several starts is returned. Negative correlations
    cannot be matched, and stay in the residual. The result has no derivative.

    Args:
        matrix: An array or a data frame. Pass a slightly indefinite one through
            `repair_correlation` first.
        rank: The number of factors.
        starts: The number of random starting points.
        max_evaluations: The most steps.
        key: For the starting points. By default a fixed one.

    Returns:
        A, its residual, and whether the search converged.

    Example:
        >>> found = factorize_correlation([[1.0, 0.6], [0.6, 1.0]], 2)
        >>> round(float(found.correlation[0, 1]), 4), bool(found.ok)
        (0.6, True)
    """
    require_float64()
    names = factor_names(None, matrix)
    matrix = as_correlation(in_order("matrix", matrix, names), names, None)
    counts = {"rank": rank, "starts": starts, "max_evaluations": max_evaluations}
    rank, starts, steps = (int(as_scalar(whole_number(k, 1), v)) for k, v in counts.items())
    if rank > len(matrix):
        raise ValueError(f"rank is {rank}: give at most {len(matrix)}, the size of the matrix")
    found = _factorize(_without_derivative(matrix), steps, typed_key(key), rank=rank, starts=starts)
    warn_of(found)
    return dataclasses.replace(found, names=names)


def reduce_factors(book: Portfolio, factors: int | Factorization) -> Portfolio:
    """The two-level model: a book on correlated indices, moved onto a few independent factors.

    Loadings Γ on the indices become Γ A. That is another model, and no `error` covers the change.

    Args:
        book: It must have a `correlation` matrix.
        factors: Their number, or the `factorize_correlation` of that matrix.

    Returns:
        The same loans, with `loadings` on independent factors and no `correlation`.

    Example:
        >>> matrix = [[1.0, 0.6], [0.6, 1.0]]
        >>> book = Portfolio(ead=1.0, pd=0.01, rho=0.2, sector=[0, 1, 1], correlation=matrix)
        >>> reduce_factors(book, 2).loadings.shape
        (3, 2)
    """
    check_book(book)
    if book.correlation is None:
        raise ValueError(
            "the book has no correlation matrix to factorize: give one, or use it as it is"
        )
    if not isinstance(factors, Factorization):
        factors = factorize_correlation(book.correlation, factors)
    if (size := len(factors.loadings)) != len(book.correlation):
        raise ValueError(
            f"the factorization has {size} rows and the book {len(book.correlation)} indices: "
            "factorize book.correlation"
        )
    rows = factors.loadings
    if factors.names and book.factors:
        places = {name: i for i, name in enumerate(factors.names)}
        rows = rows[np.array(in_order("the factorization", places, book.factors))]
    if book.rho is None:
        assert book.loadings is not None
        loadings = book.loadings @ rows
    else:
        loadings = jnp.sqrt(book.rho)[:, None] * rows[book.sector]
    variance = concrete(jnp.sum(loadings**2, axis=1))
    if variance is not None and variance.max() > 1 + 1e-9:
        raise ValueError(
            f"the reduced systematic variance is {variance.max():.4g} in "
            f"{row_name(book, int(variance.argmax()))}: keep more factors, so that it is at most 1"
        )
    sector = book.labels.get("sector")
    return book.replace(rho=None, loadings=loadings, correlation=None, factors=None, sector=sector)


class _Descent(NamedTuple):
    """Starts come first. `age` counts the steps since the momentum was last dropped."""

    point: Array
    previous: Array
    age: Array
    slope: Array
    steps: Array


def _project(a: Array) -> Array:
    """The nearest nonnegative unit rows."""
    best = a == a.max(axis=-1, keepdims=True)
    a = jnp.where(a.max(axis=-1, keepdims=True) > 0, jnp.maximum(a, 0.0), best)
    return a / jnp.linalg.norm(a, axis=-1, keepdims=True)


def _descend(matrix: Array, state: _Descent, steps: Array) -> _Descent:
    def step(state: _Descent) -> _Descent:
        ahead = state.point + state.age / (state.age + 3) * (state.point - state.previous)
        gram = ahead.mT @ ahead
        gradient = ahead @ gram - jnp.einsum("ij,sjk->sik", matrix, ahead)
        gradient -= ahead * jnp.sum(gradient * ahead, axis=-1, keepdims=True)
        # The curvature is about twice the largest eigenvalue of AᵀA, which its row sums bound.
        curvature = 2 * jnp.abs(gram).sum(axis=-1, keepdims=True).max(axis=1, keepdims=True)
        point = _project(ahead - gradient / curvature)
        uphill = jnp.sum((ahead - point) * (point - state.point), (1, 2), keepdims=True) > 0
        slope = jnp.max(jnp.abs(point - ahead) * curvature)
        return _Descent(point, state.point, ~uphill * (state.age + 1), slope, state.steps + 1)

    return lax.while_loop(lambda s: (s.slope > _STATIONARY) & (s.steps < steps), step, state)


@hot_stage
def _factorize(matrix: Array, steps: Any, key: Array, *, rank: int, starts: int) -> Factorization:
    def residuals(a: Array) -> Array:
        return lax.map(lambda a: jnp.linalg.norm(matrix - a @ a.T), a)

    start = _project(jax.random.uniform(key, (starts, len(matrix), rank)) ** 3)
    state = _Descent(start, start, jnp.zeros((starts, 1, 1)), jnp.array(np.inf), jnp.array(0))
    state = _descend(matrix, state, jnp.minimum(_SCREENING, steps))
    best = jnp.argmin(residuals(state.point))[None]
    state = _descend(matrix, jax.tree.map(lambda x: x[best] if x.ndim else x, state), steps)
    loadings = state.point[0][:, jnp.argsort(-jnp.sum(state.point[0] ** 2, axis=0))]
    status = jnp.where(state.slope <= _STATIONARY, Status.OK, Status.TOLERANCE_NOT_REACHED)
    return Factorization(loadings, residuals(state.point)[0], status.astype(jnp.int32))
