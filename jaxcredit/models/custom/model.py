"""`CustomModel`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcredit.book.checks import Rule, as_floats, as_scalar
from jaxcredit.book.labelled import in_order, labels_of
from jaxcredit.book.messages import quoted
from jaxcredit.book.portfolio import Portfolio, by_row, row_name
from jaxcredit.models.arrays import Arrays
from jaxcredit.models.base import Model, Problem, Traits
from jaxcredit.models.binding import Latent, ThresholdModel, pds_inside
from jaxcredit.models.copula import Loadings, check_loadings
from jaxcredit.models.custom.functions import (
    CustomFactors,
    CustomResponse,
    CustomRows,
    CustomSeverity,
    Draw,
    Functions,
)
from jaxcredit.models.custom.probes import explained, probe
from jaxcredit.models.lgd.base import Systematic
from jaxcredit.models.outcomes import Outcomes
from jaxcredit.numerics.special import normal_quantile
from jaxcredit.runtime.snapshot import traced
from jaxcredit.runtime.tracing import pytree, settings_pytree

_SHARED = Rule("shared", lambda x: (x >= 0) & (x <= 100) & (x % 1 == 0), "give a count, 0 to 100")
_STATIC = {"static": True}


@settings_pytree
@dataclasses.dataclass(frozen=True, eq=False)
class CustomModel(ThresholdModel):
    """A model of your own, as `jax.numpy` functions of one row and one draw of the factors.

    Both functions get these three arguments.

    - `draw.own` is the row's systematic factor, a standard normal that is low in a bad economy.
      `draw.shared` is a vector of further standard normals, the same for all rows.
    - `row` is a dictionary of the row's `rho`, and of its entry in each of `columns`.
    - `params`.

    Args:
        conditional_pd: `(pd, draw, row, params)` to the chance that the name lies below the
            threshold whose unconditional chance is `pd`. It must rise with `pd`, and is applied to
            each threshold of migration and default times. Its mean need not be `pd`.
        params: Any pytree of numbers.
        columns: By name, arrays with an entry for each row. Loans to one borrower must agree.
        severity: `(draw, row, params)` to a factor on the row's loss in default, not below 0.
        shared: The length of `draw.shared`.
        lgd: As for `Gaussian`.

    Example:
        >>> import jaxcredit as jc
        >>> def logit_normal(pd, draw, row, scale):
        ...     return jax.nn.sigmoid(jax.scipy.special.logit(pd) - scale * draw.own)
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(jc.expected_loss(pool, model=CustomModel(logit_normal, 0.9)).value), 2)
        1.47
    """

    conditional_pd: Callable[..., Any] = dataclasses.field(metadata=_STATIC)
    params: Any = None
    _: dataclasses.KW_ONLY
    columns: Mapping[str, Any] | None = None
    severity: Callable[..., Any] | None = dataclasses.field(default=None, metadata=_STATIC)
    shared: int = dataclasses.field(default=0, metadata=_STATIC)
    _labels: tuple[Any, ...] = dataclasses.field(
        default=(), init=False, repr=False, metadata=_STATIC
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.conditional_pd) or not (
            self.severity is None or callable(self.severity)
        ):
            raise ValueError("conditional_pd and severity are functions: give params after them")
        given = dict(self.columns if self.columns is not None else {})
        if "rho" in given:
            raise ValueError("a column cannot be named 'rho', which is the book's: rename it")
        labels = [(name, x) for name in given if (x := labels_of(given[name])) is not None]
        vars(self).update(
            columns={name: _as_column(name, x) for name, x in given.items()},
            shared=int(as_scalar(_SHARED, self.shared)),
            _labels=tuple((name, tuple(x)) for name, x in labels),
        )

    def _columns_for(self, book: Portfolio) -> dict[str, Any]:
        columns = dict(self.columns or {})
        for name, labels in self._labels:
            places = by_row(book, name, dict(zip(labels, range(len(labels)), strict=True)))
            columns[name] = columns[name][np.asarray(in_order(name, places, None))]
        for name, x in columns.items():
            if not x.ndim:
                columns[name] = x = x + np.zeros(len(book), x.dtype)
            if len(x) != len(book):
                raise ValueError(
                    f"the model's column {quoted(name)} has {len(x):,} entries and the book "
                    f"{len(book):,} rows: give one for each"
                )
            if (borrowers := book._structure.borrowers) is not None:
                borrowers.check(name, x, functools.partial(row_name, book))
        return columns

    def _for_copies(self, book: Portfolio, copies: int) -> Model:
        columns = self._columns_for(book)
        return dataclasses.replace(
            self, columns={k: jnp.concatenate([x] * copies) for k, x in columns.items()}
        )

    def _suited_to(self, book: Portfolio) -> Model:
        check_loadings(book)
        number = jax.ShapeDtypeStruct((), float)
        row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self.columns)
        params = jax.tree.map(functools.partial(_as_column, "params"), self.params)
        inputs = Draw(number, jax.ShapeDtypeStruct((self.shared,), float)), row | {"rho": number}
        functions = Functions(
            _checked("conditional_pd", self.conditional_pd, number, *inputs, params),
            self.severity and _checked("severity", self.severity, *inputs, params),
            params,
        )
        return _TracedModel(functions, shared=self.shared, lgd=self.lgd)

    def _latent(self, book: Arrays, outcomes: Outcomes) -> Latent:
        raise TypeError("a CustomModel binds a book only as `_suited_to` gives it")


@pytree
class _TracedModel(ThresholdModel):
    """A `CustomModel` as its functions are now. An edited function so never meets old code."""

    functions: Functions
    shared: int = dataclasses.field(default=0, kw_only=True, metadata=_STATIC)

    def __post_init__(self) -> None:
        """Its parts were checked."""

    @property
    def _traits(self) -> Traits:
        return Traits(binds_slowly=True)

    def _suited_to(self, book: Portfolio) -> Model:
        return self

    def _fault(self, problem: Problem) -> str | None:
        response: Any = problem.loans.response
        return explained(response.found) or super()._fault(problem)

    def _latent(self, book: Arrays, outcomes: Outcomes) -> Latent:
        loads, below = Loadings.of(book, self._has_intercept), outcomes.cumulative
        rows = CustomRows.of(loads, book.columns | {"rho": loads.variance}, self.functions)
        factors = CustomFactors.of(loads.root, self.functions, self.shared)
        found = probe(self.functions, rows.row, pds_inside(below), outcomes.defaults, self.shared)
        response = CustomResponse(rows, below, outcomes.downs, found)
        severity = self.functions.severity and CustomSeverity(rows, found)

        # The mean LGD of the defaults is a rough one, that of a Gaussian copula.
        def systematic(pd: Array, threshold: Array) -> tuple[Systematic, bool]:
            return Systematic(loads.direction, loads.sector, loads.size, threshold, None), True

        thresholds, valid = normal_quantile(pds_inside(below)), loads.valid & ~found.fault.any()
        return Latent(factors, response, thresholds, systematic, valid, severity, keeps_pds=False)


def _as_column(name: str, values: Any) -> Any:
    """An array of floats; or of whole numbers if it is one, since those may index `params`."""
    values = in_order(name, values, None) if labels_of(values) is not None else values
    if name != "params" and jnp.issubdtype(getattr(values, "dtype", float), jnp.integer):
        return values
    return as_floats(name, values)


def _checked(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """The user's function, traced on these examples."""
    try:
        found, result = traced(function, *arguments)
    except (TypeError, AttributeError, KeyError, IndexError) as error:
        signature = "(pd, draw, row, params)" if len(arguments) == 4 else "(draw, row, params)"
        raise ValueError(
            f"JAX cannot trace {name} ({type(error).__name__}: {str(error).splitlines()[0]}): "
            f"give a function of {signature}, written with jax.numpy"
        ) from error
    if (shape := getattr(result, "shape", type(result).__name__)) != ():
        raise ValueError(
            f"{name} returns the shape {shape}: make it return one number, for one row and one draw"
        )
    return found
