"""A measure's derivatives in every input, each with its error."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcredit.api.evaluation import AUTO, bind, check_method, require_eager
from jaxcredit.api.risk import GAUSSIAN, expected_shortfall
from jaxcredit.book.portfolio import Portfolio, factor_count
from jaxcredit.measures.display import data_frame, html_table
from jaxcredit.measures.estimate import Estimate
from jaxcredit.measures.status import Status, deferred_warnings, warn_of
from jaxcredit.methods.base import Method
from jaxcredit.models.base import Model
from jaxcredit.models.creditrisk_plus import CreditRiskPlus
from jaxcredit.numerics.errors import deviation_scale

# The scatter over so many keys gives each derivative's noise, to about a quarter.
_KEYS = 8
_BY_ROW = "ead", "pd", "lgd", "lgd_std", "rho", "contagion", "cover"
_TABLES = "values", "pd_curve", "profile", "discount"
_INPUTS = *_BY_ROW, *_TABLES, "loadings", "correlation", "transitions"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivities:
    """Derivatives of one measure. Each is an `Estimate` of its input's shape, or None without it.

    Attributes:
        measure: The measure itself.
        ead: The derivative in each row's exposure.
        pd: That in its PD, unless that comes from `transitions` or `pd_curve`. It is 0 in the
            rated rows of a mixed book.
        lgd: That in its LGD.
        lgd_std: That in the standard deviation of its LGD.
        rho: That in its asset correlation.
        loadings: That in each of its loadings.
        correlation: That in each entry of the matrix, as from `jax.grad`. A correlation is two
            entries, so its derivative is twice either. The table gives that.
        contagion: That in each row's chance of falling with its parent.
        cover: That in the part of each row's loss that its guarantor pays.
        values: That in each row's value in each rating.
        transitions: That in each entry of the matrix. The best rating's column takes up the change.
        pd_curve: That in each cumulative PD.
        profile: That in each row's exposure in each period.
        discount: That in each discount factor.
        model: That in each parameter of the model, by a name such as "df" or "lgd.slope".

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> sensitivities(pool, 0.999).to_frame()["input"].tolist()
        ['ead', 'pd', 'lgd', 'rho']
    """

    measure: Estimate
    ead: Estimate
    pd: Estimate | None
    lgd: Estimate
    lgd_std: Estimate | None
    rho: Estimate | None
    loadings: Estimate | None
    correlation: Estimate | None
    contagion: Estimate | None
    cover: Estimate | None
    values: Estimate | None
    transitions: Estimate | None
    pd_curve: Estimate | None
    profile: Estimate | None
    discount: Estimate | None
    model: dict[str, Estimate]
    _book: Portfolio

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each derivative: its input, and whose that is."""
        return data_frame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        parts = [np.broadcast_arrays(*map(np.asarray, part)) for part in self._parts()]
        names = "input", "id", "factor", "value", "error"
        columns = zip(names, zip(*parts, strict=True), strict=True)
        return {name: np.concatenate([x.ravel() for x in each]) for name, each in columns}

    def _parts(self) -> Iterator[tuple[Any, ...]]:
        book = self._book
        ids = np.array(book.ids or [str(i + 1) for i in range(len(book))], object)
        factors = np.array(book.factors or [str(i) for i in range(factor_count(book))], object)
        for name in _BY_ROW:
            if (found := getattr(self, name)) is not None:
                yield name, ids, "", found.value, found.error
        states = np.array(() if book.transitions is None else book.transitions.states, object)
        times = np.array([f"{x:g}" for x in book.times or ()], object)
        for name in _TABLES:
            if (found := getattr(self, name)) is not None:
                rows = ids[:, None] if found.value.ndim > 1 else ""
                yield (
                    name,
                    rows,
                    states[:-1] if name == "values" else times,
                    found.value,
                    found.error,
                )
        if (found := self.transitions) is not None:
            yield (
                "transitions",
                states[:-1, None],
                states[1:],
                found.value[:-1, 1:],
                found.error[:-1, 1:],
            )
        if (found := self.loadings) is not None:
            yield "loadings", ids[:, None], factors[None], found.value, found.error
        if (found := self.correlation) is not None:
            i, j = np.triu_indices(len(factors), 1)
            yield (
                "correlation",
                factors[i],
                factors[j],
                2 * found.value[i, j],
                2 * found.error[i, j],
            )
        for name, found in self.model.items():
            by_factor = np.shape(found.value) == factors.shape
            yield name, "", factors if by_factor else "", found.value, found.error

    def _repr_html_(self) -> str:
        return html_table(self._columns(), self.measure.method)

    def __repr__(self) -> str:
        names = [x for x in _INPUTS if getattr(self, x) is not None]
        return f"Sensitivities(of {self.measure}, in {', '.join([*names, *self.model])})"


def sensitivities(
    book: Portfolio,
    level: Any = None,
    *more: Any,
    measure: Callable[..., Estimate] = expected_shortfall,
    model: Model = GAUSSIAN,
    method: Method = AUTO,
    key: Array | None = None,
    **named: Any,
) -> Sensitivities:
    """A measure's derivatives in every number of the book and the model, each with its error.

    They are the mean of `jax.grad` over eight keys, and cost that many gradients. The error is
    their scatter, with the method's bias. A method that draws nothing has no scatter, and each
    derivative then gets the relative error of the measure.

    Args:
        book: The loans.
        level: One confidence level; or what else the measure takes first, such as a loss.
        *more: Its further arguments, such as a tranche's `detach` after its `attach`.
        measure: Such as `value_at_risk`, `tail_probability`, `expected_loss` or `tranche_loss`.
        model: The law of joint defaults.
        method: How the measure is computed.
        key: The random key. By default, a fixed one.
        **named: The measure's arguments by name, such as `inclusive` or `rate`.

    Returns:
        The `Sensitivities`. They have no fixed form, so call this outside `jit`.

    Example:
        >>> pool = Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(sensitivities(pool, 0.999).ead.value[0]))  # The ES is 20 exposures.
        20
    """
    keys = jax.random.split(check_method(method, key), _KEYS)
    require_eager("sensitivities", book, level, more, named, model, method, key)
    bind(book, model, method)
    if not callable(measure):
        raise ValueError(f"measure is {measure!r}: give value_at_risk or expected_shortfall")
    arguments = more if level is None else (level, *more)
    try:
        inspect.signature(measure).bind(book, *arguments, model=0, method=0, key=0, **named)
    except TypeError as error:
        raise ValueError(
            f"the measure cannot be called so ({error}): give sensitivities what you would give "
            "the measure, as in sensitivities(book, 3.0, 6.0, measure=tranche_loss)"
        ) from None

    def value(book: Portfolio, model: Model, key: Array) -> tuple[Array, Estimate]:
        found = measure(book, *arguments, model=model, method=method, key=key, **named)
        if type(found) is not Estimate or found.value.shape:
            raise ValueError(
                "sensitivities are of one number: give one level, and a measure such as the ES"
            )
        return found.value, found

    if isinstance(model, CreditRiskPlus):
        # The table names the derivatives in the variances by the book's factors, in its order.
        model = model._for(book)
    runs, floats = [], jax.tree.map(lambda x: 1.0 * x, model)
    with deferred_warnings():
        for own in keys:
            runs.append(jax.device_get(jax.grad(value, (0, 1), has_aux=True)(book, floats, own)))
            if draws_nothing := _repeats(runs):
                break
    gradients, measures = zip(*runs, strict=True)
    status: Any = np.max([x.status for x in measures])
    bias = np.mean([getattr(x._report, "slope_bias", 0.0) for x in measures])
    first = dataclasses.replace(measures[0], status=status)
    if draws_nothing and first.value:
        bias = first.error / abs(first.value)

    def pooled(*each: Any) -> Estimate:
        mean: Any = np.mean(each, axis=0)
        noise = 0.0 if draws_nothing else np.std(each, axis=0) * _KEYS**0.5 * deviation_scale(_KEYS)
        own = np.maximum(status, 0 if np.isfinite(mean).all() else int(Status.APPROXIMATION_FAILED))
        return Estimate(mean, np.hypot(noise, bias * mean), own, first._report)

    by_book, by_model = jax.tree.map(pooled, *gradients)
    inputs = {name: vars(by_book)[name] for name in _INPUTS}
    inputs["transitions"] = None if book.transitions is None else inputs["transitions"].matrix
    warn_of(max(filter(None, inputs.values()), key=lambda x: int(x.status)))
    return Sensitivities(first, **inputs, model=dict(_named(by_model)), _book=book)


def _repeats(runs: list[Any]) -> bool:
    """Whether a second key has given the first one's gradient."""
    if len(runs) != 2 or runs[0][1].effective_samples is not None:
        return False
    return all(map(np.array_equal, *(jax.tree.leaves(gradient) for gradient, _ in runs)))


def _named(part: Any, name: str = "") -> Iterator[tuple[str, Estimate]]:
    """The estimates in a model, by the path of fields that leads to each."""
    if isinstance(part, Estimate):
        yield name, part
    elif dataclasses.is_dataclass(part):
        for field in dataclasses.fields(part):
            yield from _named(getattr(part, field.name), f"{name}.{field.name}".lstrip("."))
    elif isinstance(part, list | tuple | dict):
        for i, each in part.items() if isinstance(part, dict) else enumerate(part):
            yield from _named(each, f"{name}[{i}]")
