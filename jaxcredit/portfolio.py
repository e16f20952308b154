"""The loan book."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcredit.checks import Rule, as_floats, is_traced, whole_number
from jaxcredit.correlation import check_correlation

# What holds under every model. Each model adds its own rules for PDs and loadings.
RULES = (
    Rule("ead", lambda x: (x >= 0) & (x < np.inf), "give a finite exposure, 0 or more"),
    Rule("pd", lambda x: (x >= 0) & (x < np.inf), "give a probability between 0 and 1"),
    Rule("lgd", lambda x: (x >= 0) & (x <= 1), "give a fraction between 0 and 1 (45% is 0.45)"),
    Rule("rho", lambda x: (x >= 0) & (x <= 1), "give an asset correlation between 0 and 1"),
    Rule("loadings", lambda x: abs(x) < np.inf, "give finite loadings"),
)
_NUMBERS = ("ead", "pd", "lgd", "rho", "loadings", "correlation")


class _Text(tuple[str, ...]):
    """A column that is known to be text, so that copies of a book need not read it again."""


class Arrays(NamedTuple):
    """A book without its text: all that compiled code sees of it."""

    ead: Array
    pd: Array
    lgd: Array
    rho: Array | None
    loadings: Array | None
    correlation: Array | None
    count: Any
    sector: Any


@dataclasses.dataclass(frozen=True, eq=False)
class _Structure:
    """The part of a book that is never traced. Equal structures share compiled code."""

    count: np.ndarray
    sector: np.ndarray | None
    factors: tuple[str, ...] | None
    ids: tuple[str, ...] | None
    labels: dict[str, tuple[str, ...]]

    @functools.cached_property
    def _content(self) -> tuple[Any, ...]:
        sector = None if self.sector is None else self.sector.tobytes()
        return self.count.tobytes(), sector, self.factors, self.ids, tuple(self.labels.items())

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._content)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self._content == other._content


@jax.tree_util.register_pytree_node_class
class Portfolio:
    """A loan book: an immutable pytree whose leaves are its numbers. Scalars broadcast.

    Args:
        ead: Exposure at default of each row, in currency.
        pd: Probability of default over the horizon.
        lgd: Loss given default, as a fraction of `ead`.
        rho: Asset correlation, the squared loading: on one common factor, or on the factor of
            the row's `sector` where `correlation` is given.
        loadings: Rows by factors, in place of `rho`. A vector is one factor's column.
        sector: Each row's position in `correlation`, or its name there. Also kept as the label
            "sector", which is all that it is without `correlation` or beside `loadings`.
        correlation: The correlation matrix of the factors. A data frame's columns name them.
        factors: Names for the factors, in the order of `correlation` and `loadings`.
        count: How many identical, separate obligors each row stands for.
        ids: A name for each row.
        labels: Further text columns, by name.

    >>> book = Portfolio(ead=[100.0, 250.0], pd=0.01, lgd=0.45, rho=0.2)
    >>> len(book), book.replace(pd=0.02).pd.tolist()
    (2, [0.02, 0.02])
    """

    ead: Array
    pd: Array
    lgd: Array
    rho: Array | None
    loadings: Array | None
    correlation: Array | None
    _structure: _Structure

    def __init__(
        self,
        *,
        ead: Any,
        pd: Any,
        lgd: Any = 1.0,
        rho: Any = None,
        loadings: Any = None,
        sector: Any = None,
        correlation: Any = None,
        factors: Sequence[str] | None = None,
        count: Any = 1,
        ids: Sequence[Any] | None = None,
        labels: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        if (rho is None) == (loadings is None):
            raise ValueError("give either rho or loadings, not both (rho=0 means independence)")
        if is_traced((count, sector)):
            raise ValueError("count and sector cannot be traced: build the book outside jit")
        given = {"ead": ead, "pd": pd, "lgd": lgd, "count": count}
        given |= {"rho": rho} if loadings is None else {"loadings": loadings}
        numbers = {name: as_floats(name, values) for name, values in given.items()}
        text = {
            "ids": ids,
            "sector": sector,
            **{f"label {k!r}": v for k, v in (labels or {}).items()},
        }
        shapes = {name: values.shape for name, values in numbers.items()}
        rows = _row_count(shapes | {k: _shape(v) for k, v in text.items() if v is not None})
        numbers = {name: _broadcast(name, values, rows) for name, values in numbers.items()}

        row_ids = None if ids is None else _as_text(ids, rows)
        locate = functools.partial(_row_name, row_ids)
        for rule in (*RULES, whole_number("count", 0)):
            if rule.name in numbers:
                width = numbers[rule.name].size // rows
                rule.enforce(numbers[rule.name], lambda i, width=width: locate(i // width))  # type: ignore[misc]

        names = _factor_names(factors, correlation)
        width = numbers["loadings"].shape[1] if rho is None else None
        if correlation is not None:
            numbers["correlation"] = _as_correlation(correlation, names, width)
        elif names is not None and len(names) != (width or 1):
            raise ValueError(f"factors has {len(names)} names: give {width or 1}, one per factor")

        columns = {str(name): _as_text(values, rows) for name, values in (labels or {}).items()}
        positions = None
        if rho is not None and correlation is not None:
            positions = _sector_positions(sector, names, len(numbers["correlation"]), rows, locate)
        if sector is not None:
            if names and positions is not None and not isinstance(sector, _Text):
                sector = np.array(names)[positions]
            columns["sector"] = _as_text(sector, rows)

        counts = numbers.pop("count").astype(np.int64)
        counts.flags.writeable = False
        with jax.ensure_compile_time_eval():
            leaves = [_on_device(numbers.get(name)) for name in _NUMBERS]
        self._fill(_Structure(counts, positions, names, row_ids, columns), leaves)

    @property
    def count(self) -> np.ndarray:
        """The number of obligors in each row."""
        return self._structure.count

    @property
    def sector(self) -> np.ndarray | None:
        """Each row's position in `correlation`, or None where sectors play no part."""
        return self._structure.sector

    @property
    def factors(self) -> tuple[str, ...] | None:
        """The names of the factors, if they have any."""
        return self._structure.factors

    @property
    def ids(self) -> tuple[str, ...] | None:
        """The names of the rows, if they have any."""
        return self._structure.ids

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        """The text columns, by name."""
        return MappingProxyType(self._structure.labels)

    def replace(self, **changes: Any) -> "Portfolio":
        """A copy with some of the constructor's arguments changed. New numbers may be traced."""
        arguments: dict[str, Any] = {name: getattr(self, name) for name in _NUMBERS}
        arguments |= {"count": self.count, "factors": self.factors, "ids": self.ids}
        named = self.sector is None or self.factors is not None
        labels = dict(self.labels)
        sector = labels.pop("sector", None)
        arguments |= {"sector": sector if named else self.sector, "labels": labels}
        if unknown := sorted(changes.keys() - arguments.keys()):
            raise ValueError(f"a book has no {unknown[0]!r}: use one of {', '.join(arguments)}")
        # A new matrix that has names of its own, or none at all, replaces the sectors' names.
        matrix = changes.get("correlation", ())
        if self.rho is not None and (matrix is None or hasattr(matrix, "columns")):
            arguments["factors"] = None
        return Portfolio(**(arguments | changes))

    def __len__(self) -> int:
        return len(self.count)

    def __repr__(self) -> str:
        return f"Portfolio({len(self):,} rows, {factor_count(self)} factors)"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Portfolio is immutable: use book.replace({name}=...)")

    def tree_flatten(self) -> tuple[list[Any], _Structure]:
        """JAX's pytree protocol."""
        return [getattr(self, name) for name in _NUMBERS], self._structure

    @classmethod
    def tree_unflatten(cls, structure: _Structure, leaves: Sequence[Any]) -> "Portfolio":
        """JAX's pytree protocol."""
        book = object.__new__(cls)
        book._fill(structure, leaves)
        return book

    def _fill(self, structure: _Structure, leaves: Sequence[Any]) -> None:
        vars(self).update(zip(_NUMBERS, leaves, strict=True), _structure=structure)


def arrays_of(book: Portfolio) -> Arrays:
    """The book's arrays. `count` is None where every row is one obligor."""
    count = None if (book.count == 1).all() else book.count.astype(float)
    return Arrays(
        book.ead, book.pd, book.lgd, book.rho, book.loadings, book.correlation, count, book.sector
    )


def factor_count(book: Portfolio) -> int:
    """The number of common factors."""
    if book.loadings is not None:
        return book.loadings.shape[-1]
    return 1 if book.correlation is None else book.correlation.shape[-1]


def row_name(book: Portfolio, index: int) -> str:
    """A row as error messages name it."""
    return _row_name(book.ids, index)


def _row_name(ids: tuple[str, ...] | None, index: int) -> str:
    return f"row {index + 1} ({f'index {index}' if ids is None else f'id {ids[index]!r}'})"


def _shape(column: Any) -> tuple[int, ...]:
    return (len(column),) if isinstance(column, _Text) else np.shape(column)


def _row_count(shapes: dict[str, tuple[int, ...]]) -> int:
    for name, shape in shapes.items():
        if len(shape) > (2 if name == "loadings" else 1):
            wanted = "a matrix of rows by factors" if name == "loadings" else "one value per row"
            raise ValueError(f"{name} has shape {shape}: give {wanted}")
        if 0 in shape:
            raise ValueError(f"{name} is empty: a book needs at least one loan and one factor")
    lengths = {name: shape[0] for name, shape in shapes.items() if shape}
    first, rows = next(iter(lengths.items()), ("", 1))
    for name, length in lengths.items():
        if length != rows:
            raise ValueError(
                f"{name} has length {length} but {first} has length {rows}: "
                "give one entry per row, or a scalar"
            )
    return rows


def _broadcast(name: str, values: Any, rows: int) -> Any:
    xp = values.__array_namespace__()
    if name != "loadings":
        return xp.broadcast_to(values, (rows,))
    return values if values.ndim == 2 else xp.broadcast_to(values, (rows,))[:, None]


def _on_device(values: Any) -> Array | None:
    return values if values is None or is_traced(values) else jax.device_put(values)


def _as_text(values: Any, rows: int) -> tuple[str, ...]:
    if isinstance(values, _Text):
        return values
    return _Text(map(str, np.broadcast_to(np.asarray(values, dtype=object), (rows,))))


def _factor_names(factors: Sequence[str] | None, correlation: Any) -> tuple[str, ...] | None:
    columns = getattr(correlation, "columns", None)
    framed = None if columns is None else tuple(map(str, columns))
    names = framed if factors is None else tuple(map(str, factors))
    if framed is not None and framed != names:
        raise ValueError("correlation's columns differ from factors: give both in one order")
    if names is not None and len(set(names)) < len(names):
        raise ValueError("factors repeats a name: give each factor its own")
    return names


def _as_correlation(correlation: Any, names: tuple[str, ...] | None, width: int | None) -> Any:
    matrix = as_floats("correlation", correlation)
    size = width or (len(names) if names else len(matrix) if matrix.ndim else 1)
    if matrix.shape != (size, size) or not size or (names and len(names) != size):
        raise ValueError(
            f"correlation has shape {matrix.shape}: give a square matrix with a row "
            "and a column for each factor"
        )
    check_correlation(matrix, names or [str(i) for i in range(size)])
    return matrix


def _sector_positions(
    sector: Any, names: tuple[str, ...] | None, size: int, rows: int, locate: Any
) -> np.ndarray:
    if sector is None:
        raise ValueError("correlation with rho needs sector: say which factor each row follows")
    given = np.broadcast_to(np.asarray(sector), (rows,))
    if given.dtype.kind in "iuf":
        if names and any(name.isdigit() and int(name) != i for i, name in enumerate(names)):
            raise ValueError(
                "sector holds numbers, which could be names or positions in correlation: "
                "give the names as text"
            )
        remedy = f"give a position in correlation, from 0 to {size - 1}, or a name as text"
        Rule("sector", lambda x: np.isin(x, np.arange(size)), remedy).enforce(given, locate)
        positions = given.astype(np.int32)
    elif names is None:
        raise ValueError(
            "sector holds names but correlation has none: pass factors=[...] in the "
            "matrix's order, or give sector as positions"
        )
    else:
        position = {name: i for i, name in enumerate(names)}
        positions = np.array([position.get(str(s), -1) for s in given], dtype=np.int32)
        if (positions < 0).any():
            row = int(np.argmax(positions < 0))
            raise ValueError(
                f"sector {str(given[row])!r} in {locate(row)} is not in the correlation matrix: "
                f"add it there, or use one of {', '.join(names[:6])}{', ...' * (size > 6)}"
            )
    positions.flags.writeable = False
    return positions
