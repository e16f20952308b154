"""What every measure returns."""

import dataclasses
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcredit.book.checks import as_objects
from jaxcredit.book.columns import label_of, sum_by
from jaxcredit.book.portfolio import Portfolio, by_row
from jaxcredit.measures.display import data_frame, html_table
from jaxcredit.measures.status import Status
from jaxcredit.runtime.tracing import is_traced, pytree


@pytree
class Label:
    """The report of a method that chose nothing. `entries` gives it the result's shape.

    Any report is a pytree with an entry for each level or loss, whose `describe` puts one in words.
    """

    words: str = dataclasses.field(metadata={"static": True})
    entries: Array

    def describe(self) -> str:
        return self.words


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A risk number with its error. It is a pytree, so it passes through `jit` and `vmap`.

    Attributes:
        value: Has the shape of the level or loss; contributions add an axis of rows.
        error: One standard error of each value. Under `Auto` it covers the method's bias too.
        status: A `Status` code for each level or loss.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> var = jc.value_at_risk(pool, 0.999)
        >>> round(float(var.value)), bool(var.ok)
        (16, True)
    """

    value: Array
    error: Array
    status: Array
    _report: Any
    _at: dict[str, Any] | None = dataclasses.field(default=None, kw_only=True)
    # The parts of the error that each of the key's replicates makes, along a further axis.
    _replicates: Array | None = dataclasses.field(default=None, kw_only=True)

    @property
    def ok(self) -> Array:
        """Whether every status is `Status.OK`."""
        return (self.status == int(Status.OK)).all()

    def interval(self, confidence: float = 0.95) -> tuple[Array, Array]:
        """The normal confidence interval, value ± Φ⁻¹((1 + confidence) / 2) · error.

        Args:
            confidence: Its coverage, as a fraction.

        Returns:
            The lower and the upper end, each with the shape of `value`.
        """
        if not 0 < confidence < 1:
            raise ValueError(f"confidence is {confidence}: give a fraction (95% is 0.95)")
        reach = statistics.NormalDist().inv_cdf((1 + confidence) / 2) * self.error
        return self.value - reach, self.value + reach

    @property
    def method(self) -> str:
        """What the method chose, with one line for each distinct choice. Not for use in `jit`."""
        columns, structure = jax.tree.flatten(without_proposal(self._report))
        rows = zip(*(np.ravel(column).tolist() for column in columns), strict=True)
        lines = (jax.tree.unflatten(structure, row).describe() for row in rows)
        return "\n".join(dict.fromkeys(lines))

    @property
    def effective_samples(self) -> Array | None:
        """Under a sampler, Kish's (Σw)² / Σw² over the weights w of the tail; otherwise None."""
        return getattr(self._report, "effective", None)

    @property
    def proposal(self) -> Any:
        """The proposal that the factors were drawn from, after any refits; or None.

        Its arrays begin with the axes of the level or loss.
        """
        used = getattr(self._report, "proposal", None)
        return getattr(used, "own", used)

    @property
    def evaluations(self) -> Array | None:
        """The factor draws or scenarios behind each value, under `Auto` or a sampler; else None."""
        return getattr(self._report, "evaluations", None)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each value. Not for use in `jit`."""
        return data_frame(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        """The level or loss, if there is one, and then the result. All are flat."""
        shape, names = np.shape(self.value), np.array([code.name.lower() for code in Status])

        def flat(x: Any) -> np.ndarray:
            padded = np.reshape(x, np.shape(x) + (1,) * (len(shape) - np.ndim(x)))
            return np.broadcast_to(padded, shape).ravel()

        parts = {"value": self.value, "error": self.error, "status": names[np.asarray(self.status)]}
        return {name: flat(np.asarray(x)) for name, x in ((self._at or {}) | parts).items()}

    def _repr_html_(self) -> str | None:
        return None if is_traced(self) else html_table(self._columns(), self.method)

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or not hasattr(self.value, "shape"):
            return f"{name}(value={self.value}, error={self.error}, status={self.status})"
        value = np.array2string(np.asarray(self.value), precision=6, threshold=8)
        two_digits: Any = {"float": "{:.2g}".format}
        error = np.array2string(np.asarray(self.error), formatter=two_digits, threshold=8)
        worst = Status(int(np.max(np.asarray(self.status))))
        return f"{name}(value={value}, error={error}, status={worst.name})"


def without_proposal(tree: Any) -> Any:
    """An estimate or a report with only one number for each entry, as a proposal has not."""

    def is_proposal(path: Any, _: Any) -> bool:
        return path[-1:] == (jax.tree_util.GetAttrKey("proposal"),)

    return jax.tree.map_with_path(
        lambda path, x: None if is_proposal(path, x) else x,
        tree,
        is_leaf=is_proposal,
        is_leaf_takes_path=True,
    )


class ErrorSources(NamedTuple):
    """What the errors of contributions are made of. The last axes run on past the book's rows.

    Row i has the squared error Σₖ (scaleᵢ · deviations[k, columnᵢ])² + ownᵢ². Each source k moves
    many rows at once, and the `own` errors are independent.
    """

    deviations: Any
    column: Array
    scale: Array
    own: Array

    def sums(self, group: np.ndarray, groups: int) -> tuple[Any, Any]:
        """How far each source moves each group of rows; and each row's own error."""
        xp: Any = jax.numpy if is_traced(self) else np
        column, scale, own = (xp.asarray(x)[..., : len(group)] for x in self[1:])
        each = xp.moveaxis(xp.asarray(self.deviations), -2, 0)
        found = [sum_by(xp.take_along_axis(x, column, -1) * scale, group, groups) for x in each]
        return xp.stack(found, axis=-2), own


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Contributions(Estimate):
    """An `Estimate` for each row of a book. Sums over rows allow for their correlated errors.

    Attributes:
        value: The contributions, with a last axis of rows in the book's order.
        error: One standard error of each.
        status: A `Status` code for each level or loss.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> round(float(jc.var_contributions(pool, 0.999).total.value))
        16
    """

    _sources: ErrorSources
    _rows: Any = dataclasses.field(default=None, kw_only=True, metadata={"static": True})
    # What `api/netting.py` needs to split borrowers between their loans, until it has.
    _by_borrower: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def total(self) -> Estimate:
        """The sum over all rows, with its error."""
        return self._part(self._sums(np.zeros(self.value.shape[-1], int), 1), 0)

    def by(self, labels: str | Sequence[Any]) -> dict[Any, Estimate]:
        """Sums over the rows of each label, with their errors, in order of first appearance.

        Args:
            labels: The name of one of the book's labels, or a label for each row. A pandas series
                or a mapping is matched to the rows by its keys.

        Returns:
            An `Estimate` for each label.
        """
        names, group = self._groups(labels)
        sums = self._sums(group, len(names))
        return {name: self._part(sums, i) for i, name in enumerate(names)}

    def to_frame(self, by: str | Sequence[Any] | None = None) -> Any:
        """A pandas data frame of the rows, with their ids and labels. Not for use in `jit`.

        Args:
            by: The name of one of the book's labels, or a label for each row, to get sums instead.
        """
        return data_frame(self._columns(by))

    def _columns(self, by: str | Sequence[Any] | None = None) -> dict[str, np.ndarray]:
        rows, figures = self.value.shape[-1], super()._columns()
        text = {"id": self._rows.ids or range(1, rows + 1), **self._rows.labels}
        if by is not None:
            names, group = self._groups(by)
            sums = Estimate(*self._sums(group, len(names)), self.status, None, _at=self._at)
            text, figures = {by if isinstance(by, str) else "label": names}, sums._columns()
        copies = np.size(self.status)
        text = {name + "_label" * (name in figures): x for name, x in text.items()}
        return {name: np.tile(np.array(x, object), copies) for name, x in text.items()} | figures

    def _groups(self, labels: str | Sequence[Any]) -> tuple[list[Any], np.ndarray]:
        if isinstance(labels, str):
            labels = label_of(self._rows.labels, labels)
        without_numbers = object.__new__(Portfolio)._fill(self._rows, {})
        labels = by_row(without_numbers, "labels", labels)
        if isinstance(labels, Mapping) or len(labels) != self.value.shape[-1]:
            raise ValueError(
                f"labels must have {self.value.shape[-1]} entries, one for each row: "
                "give those, or the name of one of the book's labels"
            )
        places: dict[Any, int] = {}
        names = as_objects(labels).tolist()
        group = np.array([places.setdefault(name, len(places)) for name in names])
        return list(places), group

    def _sums(self, group: np.ndarray, groups: int) -> tuple[Any, Any]:
        value, (deviations, own) = (
            sum_by(self.value, group, groups),
            self._sources.sums(group, groups),
        )
        if (borrowers := self._rows.borrowers) is not None:
            # The errors of one borrower's loans are one error.
            pairs, pair = np.unique(borrowers.index * groups + group, return_inverse=True)
            own, group = sum_by(own, pair, len(pairs)), pairs % groups
        return value, ((deviations**2).sum(-2) + sum_by(own**2, group, groups)) ** 0.5

    def _part(self, sums: tuple[Any, Any], i: int) -> Estimate:
        return Estimate(sums[0][..., i], sums[1][..., i], self.status, self._report, _at=self._at)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LossDistribution(Estimate):
    """The tail curve: `value[i]` is P(L > `loss[i]`).

    Attributes:
        value: The tail probabilities.
        error: One standard error of each.
        status: A `Status` code for each.
        loss: The thresholds, in currency.

    Example:
        >>> import jaxcredit as jc
        >>> pool = jc.Portfolio(ead=1.0, pd=0.01, rho=0.2, count=100)
        >>> curve = jc.loss_distribution(pool, [5.0])
        >>> float(curve.loss[0]), round(float(curve.value[0]), 2)
        (5.0, 0.03)
    """

    loss: Array

    def _columns(self) -> dict[str, np.ndarray]:
        return {"loss": np.ravel(self.loss)} | super()._columns()
