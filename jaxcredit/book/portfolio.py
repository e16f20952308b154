"""The loan book."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcredit.book import columns, default_times, kinds
from jaxcredit.book.borrowers import SHARED_BY_BORROWER
from jaxcredit.book.checks import as_floats, choice, whole_number
from jaxcredit.book.contagion import check_groups, parent_positions
from jaxcredit.book.filled import Filled, describe_filled
from jaxcredit.book.migration import rating_positions
from jaxcredit.book.rules import rules
from jaxcredit.book.structure import Structure
from jaxcredit.book.transitions import Transitions
from jaxcredit.runtime.tracing import concrete, is_traced

NUMBERS = (
    *("ead", "pd", "lgd", "rho", "loadings", "correlation", "lgd_std"),
    *("values", "pd_curve", "profile", "discount", "contagion"),
)
_LEAVES = (*NUMBERS, "transitions")
# The arguments that the constructor turns into another.
_TURNED_INTO = {"hazard": "pd_curve", "maturity": "profile", "repayment": "profile"}


@jax.tree_util.register_pytree_node_class
class Portfolio:
    """A loan book: an immutable pytree whose leaves are its numbers. Scalars broadcast.

    Its loss is L = Σ ead · lgd · D, where D is the number of a row's obligors that default. Under
    rating migration an obligor loses ead · (value in today's rating - value in its new state),
    where the value in default is 1 - lgd. With `times`, it loses ead · profile · lgd · discount of
    the period in which it defaults.

    Args:
        ead: Exposure at default of each row, in currency.
        pd: Probability of default over the horizon. With `times`, over one unit of time, at a
            constant hazard rate. Under contagion, from the row's own cause.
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
        shorts: Whether `ead` may be negative. Such a row gains when its name defaults, and rows
            of one `obligor` net.
        rating: Each row's name or position in `transitions`, in place of `pd`. Also kept as the
            label "rating".
        transitions: The `Transitions` over the horizon. With `times` it gives the PD curves.
        values: Rows by ratings, without default: the value at the horizon for each unit of `ead`.
        times: The ends of the periods, in rising order. The last is the horizon.
        pd_curve: Rows by times: cumulative PDs, in place of `pd`.
        hazard: A constant hazard rate for each row, in place of `pd_curve`.
        profile: Rows by times: the exposure in each period, as a multiple of `ead`. By default, 1.
        maturity: Each row's time left, in place of `profile`. A period has its opening balance.
        repayment: With `maturity`: "bullet", or "level" for equal instalments of principal.
        discount: The discount factor of each period: a vector, or rows by times.
        parent: The id, or else the obligor, of the row whose default can bring this one down.
            None or "" for none. Also kept as the label "parent".
        contagion: The chance that it does.

    Example:
        >>> book = Portfolio(ead=[100.0, 250.0], pd=0.01, lgd=0.45, rho=0.2)
        >>> len(book), book.replace(pd=0.02).pd.tolist()
        (2, [0.02, 0.02])
    """

    ead: Array
    lgd: Array
    rho: Array | None
    loadings: Array | None
    correlation: Array | None
    lgd_std: Array | None
    transitions: Transitions | None
    values: Array | None
    pd_curve: Array | None
    profile: Array | None
    discount: Array | None
    contagion: Array | None
    _structure: Structure

    def __init__(
        self,
        *,
        ead: Any,
        pd: Any = None,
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
        shorts: bool = False,
        rating: Any = None,
        transitions: Transitions | None = None,
        values: Any = None,
        times: Any = None,
        pd_curve: Any = None,
        hazard: Any = None,
        profile: Any = None,
        maturity: Any = None,
        repayment: Any = None,
        discount: Any = None,
        parent: Any = None,
        contagion: Any = None,
    ) -> None:
        further = {"pd": pd, "hazard": hazard, "maturity": maturity, "contagion": contagion}
        kind = further | {"rating": rating, "transitions": transitions, "values": values}
        kind |= {"times": times, "pd_curve": pd_curve, "profile": profile, "discount": discount}
        kind |= {"repayment": repayment, "parent": parent}
        kinds.check_combination(kind, shorts := bool(choice("shorts", shorts, (True, False))))
        times = None if times is None else default_times.checked_times(times)
        if (rho is None) == (loadings is None):
            raise ValueError("give either rho or loadings, not both (rho=0 means independence)")
        if is_traced(count) or (not columns.is_text(sector) and is_traced(sector)):
            raise ValueError("count and sector cannot be traced: build the book outside jit")
        given = {"ead": ead} | {name: x for name, x in further.items() if x is not None}
        given |= {"lgd": lgd, "count": count}
        given |= {"rho": rho} if loadings is None else {"loadings": loadings}
        given |= {} if lgd_std is None else {"lgd_std": lgd_std}
        columns.check_sizes(given, correlation)
        numbers = {name: as_floats(name, x) for name, x in given.items()}
        tables = kinds.as_tables(kind, times)
        if "obligor" in (labels or {}):
            raise ValueError("a label cannot be named 'obligor': pass it as obligor=, or rename it")
        labels = dict(labels or {}) | ({} if obligor is None else {"obligor": obligor})
        text = {"ids": ids, "sector": sector, "rating": rating, "parent": parent}
        text |= {"repayment": repayment} | {f"label {k!r}": v for k, v in labels.items()}
        shapes = {name: x.shape for name, x in numbers.items()}
        shapes |= {name: x.shape[:-1] for name, x in tables.items()}
        rows = columns.row_count(
            shapes | {k: columns.text_shape(v) for k, v in text.items() if v is not None}
        )
        numbers = {name: columns.broadcast(name, x, rows) for name, x in numbers.items()}
        for name, table in tables.items():
            numbers[name] = table if name == "discount" else columns.broadcast_table(table, rows)

        row_ids = None if ids is None else columns.as_text(ids, rows)
        locate, ratings = functools.partial(columns.name_row, row_ids), None
        if transitions is not None:
            ratings = rating_positions(rating, transitions.ratings, rows, locate)
            used, codes = np.unique(ratings, return_inverse=True)
            labels["rating"] = columns.Text.from_codes(
                [transitions.ratings[i] for i in used], codes
            )
        if times is not None:
            kinds.over_time(numbers, kind, times, ratings, locate)
            ratings = transitions = None
        for rule in (*rules(shorts), whole_number("count", 0)):
            if rule.name in numbers:
                is_shared = rule.name == "discount" and numbers[rule.name].ndim == 1
                rule.enforce(numbers[rule.name], None if is_shared else locate)
        if (curve := concrete(numbers["pd_curve"]) if times else None) is not None:
            default_times.RISING.enforce(np.diff(curve), locate)

        names = columns.factor_names(factors, correlation)
        width = numbers["loadings"].shape[1] if rho is None else None
        if correlation is not None:
            numbers["correlation"] = columns.as_correlation(correlation, names, width)
        elif names is not None and len(names) != (width or 1):
            raise ValueError(f"factors has {len(names)} names: give {width or 1}, one per factor")

        if obligor is not None:
            labels["obligor"] = columns.as_obligors(obligor, rows, locate)
        labelled: dict[str, tuple[str, ...]] = {
            str(name): columns.as_text(x, rows) for name, x in labels.items()
        }
        positions = None
        if rho is not None and correlation is not None:
            positions = columns.sector_positions(
                sector, names, len(numbers["correlation"]), rows, locate
            )
        if sector is not None:
            if names and positions is not None and not isinstance(sector, columns.Text):
                sector = np.array(names)[positions]
            labelled["sector"] = columns.as_text(sector, rows)

        counts, parents = numbers.pop("count").astype(np.int64), None
        if parent is not None:
            own_names = row_ids, labelled.get("obligor")
            parents, labelled["parent"] = parent_positions(parent, rows, *own_names, locate)
            parents.flags.writeable = False
        structure = Structure(
            counts, positions, names, row_ids, labelled, {}, shorts, ratings, times, parents
        )
        if structure.borrowers is not None:
            shared = {name: numbers.get(name) for name in SHARED_BY_BORROWER}
            for name, x in (
                shared | {"sector": positions, "count": counts, "rating": ratings}
            ).items():
                structure.borrowers.check(name, x, locate)
        if parents is not None:
            check_groups(parents, counts, structure.borrowers, locate)
        counts.flags.writeable = False
        with jax.ensure_compile_time_eval():
            leaves = [columns.on_device(numbers.get(name)) for name in NUMBERS]
        self._fill(structure, [*leaves, transitions])

    @property
    def pd(self) -> Array:
        """Each row's probability of default by the horizon, from the matrix or the curve if any."""
        place: Any
        if self.transitions is not None:
            table, place = self.transitions.matrix, self.rating
        elif self.pd_curve is not None:
            table, place = self.pd_curve, slice(None)
        else:
            return vars(self)["pd"]
        if is_traced(table):
            return table[place, -1]
        with jax.ensure_compile_time_eval():
            return jax.device_put(np.asarray(table)[place, -1])

    @property
    def shorts(self) -> bool:
        """Whether rows may be short."""
        return self._structure.shorts

    @property
    def rating(self) -> np.ndarray | None:
        """Each row's position in `transitions`, or None without migration."""
        return self._structure.rating

    @property
    def times(self) -> tuple[float, ...] | None:
        """The ends of the periods, or None in a book of one."""
        return self._structure.times

    @property
    def parent(self) -> np.ndarray | None:
        """The position of each row's parent, or -1; None without contagion."""
        return self._structure.parent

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
        arguments: dict[str, Any] = {name: vars(self)[name] for name in _LEAVES}
        arguments |= {"count": self.count, "factors": self.factors, "ids": self.ids}
        arguments |= {"shorts": self.shorts, "times": self.times} | dict.fromkeys(_TURNED_INTO)
        arguments |= {old: None for new, old in _TURNED_INTO.items() if new in changes}
        named = self.sector is None or self.factors is not None
        labels = dict(self.labels)
        sector, arguments["obligor"] = labels.pop("sector", None), labels.pop("obligor", None)
        arguments["rating"] = None if self.rating is None else labels["rating"]
        arguments["parent"] = None if self.parent is None else labels["parent"]
        arguments |= {"sector": sector if named else self.sector, "labels": labels}
        if unknown := sorted(changes.keys() - arguments.keys()):
            raise ValueError(f"a book has no {unknown[0]!r}: use one of {', '.join(arguments)}")
        # A new matrix that has names of its own, or none at all, replaces the sectors' names.
        matrix = changes.get("correlation", ())
        if self.rho is not None and (matrix is None or hasattr(matrix, "columns")):
            arguments["factors"] = None
        filled = {part: x for part, x in self.filled.items() if part not in changes}
        return with_filled(Portfolio(**(arguments | changes)), filled)

    def until(self, time: float) -> "Portfolio":
        """The same book to a nearer horizon.

        Args:
            time: Up to the last of `times`. Within a period the hazard rate is taken as constant,
                and the period keeps its profile and its discount factor.

        Returns:
            The book without the later periods.

        Example:
            >>> loan = Portfolio(ead=100.0, rho=0.2, times=[1, 2], pd_curve=[0.01, 0.03])
            >>> loan.until(1).pd.tolist()
            [0.01]
        """
        return self.replace(**default_times.until(self, time))

    def __len__(self) -> int:
        return len(self.count)

    def __repr__(self) -> str:
        filled = f"; {describe_filled(self.filled)}" if self.filled else ""
        kind = "".join(f", {name}" for name in features(self))
        return f"Portfolio({len(self):,} rows, {factor_count(self)} factors{kind}{filled})"

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a Portfolio is immutable: use book.replace({name}=...)")

    def tree_flatten(self) -> tuple[list[Any], Structure]:
        """JAX's pytree protocol."""
        return [vars(self)[name] for name in _LEAVES], self._structure

    @classmethod
    def tree_unflatten(cls, structure: Structure, leaves: Sequence[Any]) -> "Portfolio":
        """JAX's pytree protocol."""
        book = object.__new__(cls)
        book._fill(structure, leaves)
        return book

    def _fill(self, structure: Structure, leaves: Sequence[Any]) -> None:
        vars(self).update(zip(_LEAVES, leaves, strict=True), _structure=structure)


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


def features(book: Portfolio) -> list[str]:
    """What the book has beyond long rows that default or survive over one period."""
    has = {"short rows": book.shorts, "rating migration": book.rating is not None}
    has |= {"default times": book.times is not None, "contagion": book.parent is not None}
    return [name for name, present in has.items() if present]


def is_plain(book: Portfolio) -> bool:
    """Whether it has no such features."""
    return not features(book)


def is_signed(book: Portfolio) -> bool:
    """Whether its loss can be negative."""
    return book.shorts or book.rating is not None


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
