"""The loan book."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcredit.book import columns
from jaxcredit.book.borrowers import Borrowers
from jaxcredit.book.checks import Rule, as_floats, whole_number
from jaxcredit.book.filled import Filled, describe_filled
from jaxcredit.runtime.tracing import is_traced

# What holds under every model. Each model adds its own rules for PDs and loadings.
RULES = (
    Rule("ead", lambda x: (x >= 0) & (x < np.inf), "give a finite exposure, 0 or more"),
    Rule("pd", lambda x: (x >= 0) & (x < np.inf), "give a probability between 0 and 1"),
    Rule("lgd", lambda x: (x >= 0) & (x <= 1), "give a fraction between 0 and 1 (45% is 0.45)"),
    Rule("lgd_std", lambda x: (x >= 0) & (x <= 0.5), "give a fraction between 0 and 0.5"),
    Rule("rho", lambda x: (x >= 0) & (x <= 1), "give an asset correlation between 0 and 1"),
    Rule("loadings", lambda x: abs(x) < np.inf, "give finite loadings"),
)
_NUMBERS = ("ead", "pd", "lgd", "rho", "loadings", "correlation", "lgd_std")


class Arrays(NamedTuple):
    """A book without its text: all that compiled code sees of it."""

    ead: Array
    pd: Array
    lgd: Array
    rho: Array | None
    loadings: Array | None
    correlation: Array | None
    lgd_std: Array | None
    count: Any
    sector: Any
    borrowers: Borrowers | None


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """The part of a book that is never traced. Equal structures share compiled code.

    `filled` is a note for people, and takes no part in equality.
    """

    count: np.ndarray
    sector: np.ndarray | None
    factors: tuple[str, ...] | None
    ids: tuple[str, ...] | None
    labels: dict[str, tuple[str, ...]]
    filled: Mapping[str, Filled] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def borrowers(self) -> Borrowers | None:
        return Borrowers.of(self.labels.get("obligor"))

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
        return isinstance(other, Structure) and self._content == other._content


@jax.tree_util.register_pytree_node_class
class Portfolio:
    """A loan book: an immutable pytree whose leaves are its numbers. Scalars broadcast.

    Its loss is L = Σ ead · lgd · D, where D is the number of a row's obligors that default.

    Args:
        ead: Exposure at default of each row, in currency.
        pd: Probability of default over the horizon.
        lgd: Loss given default, as a fraction of `ead`. Under a random LGD, its mean.
        lgd_std: Its standard deviation, which only `BetaLGD` uses.
        rho: Asset correlation, the squared loading: on one common factor, or on the factor of
            the row's `sector` where `correlation` is given.
        loadings: Rows by factors, in place of `rho`. A vector is one factor's column.
        sector: Each row's position in `correlation`, or its name there. Also kept as the label
            "sector", which is all that it is without `correlation` or beside `loadings`.
        correlation: The correlation matrix of the factors. A data frame's columns name them.
        factors: Names for the factors, in the order of `correlation` and `loadings`.
        count: How many identical, separate obligors each row stands for.
        obligor: Each row's borrower. Loans to one borrower default together, and must have the
            same `pd`, dependence and `count`. None, "" or a mark such as "n/a" is shared with
            nobody. Also kept as the label "obligor".
        ids: A name for each row.
        labels: Further text columns, by name.

    Example:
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
    lgd_std: Array | None
    _structure: Structure

    def __init__(
        self,
        *,
        ead: Any,
        pd: Any,
        lgd: Any = 1.0,
        lgd_std: Any = None,
        rho: Any = None,
        loadings: Any = None,
        sector: Any = None,
        correlation: Any = None,
        factors: Sequence[str] | None = None,
        count: Any = 1,
        obligor: Sequence[Any] | None = None,
        ids: Sequence[Any] | None = None,
        labels: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        if (rho is None) == (loadings is None):
            raise ValueError("give either rho or loadings, not both (rho=0 means independence)")
        if is_traced(count) or (not columns.is_text(sector) and is_traced(sector)):
            raise ValueError("count and sector cannot be traced: build the book outside jit")
        given = {"ead": ead, "pd": pd, "lgd": lgd, "count": count}
        given |= {"rho": rho} if loadings is None else {"loadings": loadings}
        given |= {} if lgd_std is None else {"lgd_std": lgd_std}
        columns.check_sizes(given, correlation)
        numbers = {name: as_floats(name, values) for name, values in given.items()}
        if "obligor" in (labels or {}):
            raise ValueError("a label cannot be named 'obligor': pass it as obligor=, or rename it")
        labels = dict(labels or {}) | ({} if obligor is None else {"obligor": obligor})
        text = {
            "ids": ids,
            "sector": sector,
            **{f"label {k!r}": v for k, v in labels.items()},
        }
        shapes = {name: values.shape for name, values in numbers.items()}
        rows = columns.row_count(
            shapes | {k: columns.text_shape(v) for k, v in text.items() if v is not None}
        )
        numbers = {name: columns.broadcast(name, values, rows) for name, values in numbers.items()}

        row_ids = None if ids is None else columns.as_text(ids, rows)
        locate = functools.partial(columns.name_row, row_ids)
        for rule in (*RULES, whole_number("count", 0)):
            if rule.name in numbers:
                rule.enforce(numbers[rule.name], locate)

        names = columns.factor_names(factors, correlation)
        width = numbers["loadings"].shape[1] if rho is None else None
        if correlation is not None:
            numbers["correlation"] = columns.as_correlation(correlation, names, width)
        elif names is not None and len(names) != (width or 1):
            raise ValueError(f"factors has {len(names)} names: give {width or 1}, one per factor")

        if obligor is not None:
            labels["obligor"] = columns.as_obligors(obligor, rows, locate)
        labelled = {str(name): columns.as_text(values, rows) for name, values in labels.items()}
        positions = None
        if rho is not None and correlation is not None:
            positions = columns.sector_positions(
                sector, names, len(numbers["correlation"]), rows, locate
            )
        if sector is not None:
            if names and positions is not None and not isinstance(sector, columns.Text):
                sector = np.array(names)[positions]
            labelled["sector"] = columns.as_text(sector, rows)

        counts = numbers.pop("count").astype(np.int64)
        structure = Structure(counts, positions, names, row_ids, labelled)
        if structure.borrowers is not None:
            shared = {name: numbers.get(name) for name in ("pd", "rho", "loadings")}
            for name, values in (shared | {"sector": positions, "count": counts}).items():
                structure.borrowers.check(name, values, locate)
        counts.flags.writeable = False
        with jax.ensure_compile_time_eval():
            leaves = [columns.on_device(numbers.get(name)) for name in _NUMBERS]
        self._fill(structure, leaves)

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
    def obligor(self) -> tuple[str, ...] | None:
        """Each row's borrower, if they are named."""
        return self._structure.labels.get("obligor")

    @property
    def ids(self) -> tuple[str, ...] | None:
        """The names of the rows, if they have any."""
        return self._structure.ids

    @property
    def labels(self) -> Mapping[str, tuple[str, ...]]:
        """The text columns, by name."""
        return MappingProxyType(self._structure.labels)

    @property
    def filled(self) -> Mapping[str, Filled]:
        """What `read_portfolio(fill=...)` supplied: by part, its `value` and number of `rows`."""
        return MappingProxyType(self._structure.filled)

    def replace(self, **changes: Any) -> "Portfolio":
        """A copy with some of the constructor's arguments changed. New numbers may be traced."""
        arguments: dict[str, Any] = {name: getattr(self, name) for name in _NUMBERS}
        arguments |= {"count": self.count, "factors": self.factors, "ids": self.ids}
        named = self.sector is None or self.factors is not None
        labels = dict(self.labels)
        sector, arguments["obligor"] = labels.pop("sector", None), labels.pop("obligor", None)
        arguments |= {"sector": sector if named else self.sector, "labels": labels}
        if unknown := sorted(changes.keys() - arguments.keys()):
            raise ValueError(f"a book has no {unknown[0]!r}: use one of {', '.join(arguments)}")
        # A new matrix that has names of its own, or none at all, replaces the sectors' names.
        matrix = changes.get("correlation", ())
        if self.rho is not None and (matrix is None or hasattr(matrix, "columns")):
            arguments["factors"] = None
        filled = {part: x for part, x in self.filled.items() if part not in changes}
        return with_filled(Portfolio(**(arguments | changes)), filled)

    def __len__(self) -> int:
        return len(self.count)

    def __repr__(self) -> str:
        filled = f"; {describe_filled(self.filled)}" if self.filled else ""
        return f"Portfolio({len(self):,} rows, {factor_count(self)} factors{filled})"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Portfolio is immutable: use book.replace({name}=...)")

    def tree_flatten(self) -> tuple[list[Any], Structure]:
        """JAX's pytree protocol."""
        return [getattr(self, name) for name in _NUMBERS], self._structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, leaves: Sequence[Any]) -> "Portfolio":
        """JAX's pytree protocol."""
        book = object.__new__(cls)
        book._fill(structure, leaves)
        return book

    def _fill(self, structure: Structure, leaves: Sequence[Any]) -> None:
        vars(self).update(zip(_NUMBERS, leaves, strict=True), _structure=structure)


def with_filled(book: Portfolio, filled: Mapping[str, Filled]) -> Portfolio:
    """The book, with this record of what was filled."""
    if not filled:
        return book
    leaves, structure = book.tree_flatten()
    return Portfolio.tree_unflatten(dataclasses.replace(structure, filled=dict(filled)), leaves)


def check_book(book: Portfolio) -> None:
    """Raise if it is no book."""
    if not isinstance(book, Portfolio):
        raise ValueError(
            f"book is a {type(book).__name__}: build one with Portfolio or read_portfolio"
        )


def arrays_of(book: Portfolio) -> Arrays:
    """The book's arrays. `count` is None where every row is one obligor."""
    count = None if (book.count == 1).all() else book.count.astype(float)
    numbers = {name: getattr(book, name) for name in _NUMBERS}
    return Arrays(**numbers, count=count, sector=book.sector, borrowers=book._structure.borrowers)


def factor_count(book: Portfolio) -> int:
    """The number of common factors."""
    if book.loadings is not None:
        return book.loadings.shape[-1]
    return 1 if book.correlation is None else book.correlation.shape[-1]


def loan_sizes(book: Portfolio) -> np.ndarray:
    """Each row's whole exposure."""
    return book.count * np.asarray(book.ead)


def row_name(book: Portfolio, index: int) -> str:
    """A row as error messages name it."""
    return columns.name_row(book.ids, index)
