"""From the arguments of `Portfolio` to columns of one length."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit.book.checks import Rule, as_array, as_floats, as_objects, exact_objects
from jaxcredit.book.correlation import check_correlation, without_rounding
from jaxcredit.book.labelled import as_names, in_order, is_numbered, labels_of
from jaxcredit.book.messages import listed, quoted
from jaxcredit.book.missing import borrower_names
from jaxcredit.book.text import Text
from jaxcredit.runtime.caller import warn_caller
from jaxcredit.runtime.tracing import is_traced


def name_row(ids: Sequence[str] | None, index: int) -> str:
    """A row as error messages name it."""
    return f"row {index + 1} ({f'index {index}' if ids is None else f'id {quoted(ids[index])}'})"


def text_shape(column: Any) -> tuple[int, ...]:
    """The shape of a text column or a single label."""
    is_column = is_text(column) or hasattr(column, "to_pylist") or hasattr(column, "to_list")
    return (len(column),) if is_column else np.shape(column)


def is_text(column: Any) -> bool:
    """Whether it is a list of strings, which needs no conversion."""
    return isinstance(column, Text) or (
        isinstance(column, list) and set(map(type, column)) == {str}
    )


def row_count(shapes: dict[str, tuple[int, ...]]) -> int:
    """The one length that the arguments of these shapes agree on."""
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


def on_device(values: Any) -> Any:
    """A JAX array, or None. Known numbers stay known under `jit`."""
    with jax.ensure_compile_time_eval():
        return values if values is None or is_traced(values) else jax.device_put(values)


def label_of(labels: Mapping[str, tuple[str, ...]], name: str) -> tuple[str, ...]:
    """The label of this name, in any case."""
    near = [own for own in labels if own.casefold() == name.casefold()]
    if name not in labels and len(near) != 1:
        remedy = f"use one of {listed(labels)}" if labels else "add such a column"
        raise ValueError(f"{quoted(name)} is not a label of the book: {remedy}")
    return labels[name if name in labels else near[0]]


def sum_by(values: Any, group: np.ndarray, groups: int) -> Any:
    """Sums along the last axis, by each entry's group. Known numbers compile nothing."""
    if is_traced(values):
        return jnp.zeros((*values.shape[:-1], groups)).at[..., group].add(values)
    rows = np.asarray(values).reshape(-1, len(group))
    return np.reshape([np.bincount(group, row, groups) for row in rows], (*values.shape[:-1], -1))


def as_text(values: Any, rows: int) -> Text:
    """One string for each row."""
    if isinstance(values, Text):
        return values
    if not is_text(values):
        values = list(map(str, np.broadcast_to(exact_objects(values), (rows,))))
    # A label that repeats is kept once.
    return Text(map(dict[str, str]().setdefault, values, values))


def as_ids(values: Any, rows: int) -> Text:
    """A different string for each row. `Text` comes from a reader or a book, which has checked."""
    if isinstance(values, Text):
        return values
    ids = values if is_text(values) else map(str, np.broadcast_to(exact_objects(values), (rows,)))
    if len((ids := Text(ids)).distinct()) < len(ids):
        first, row = first_repeat(ids)
        raise ValueError(
            f"ids has {quoted(ids[row])} in rows {first + 1} and {row + 1}: give each row its own "
            "id; or if these are loans to one borrower, give them as obligor"
        )
    return ids


def first_repeat(names: Sequence[str]) -> tuple[int, int]:
    """The two rows of the first name that comes again. There must be one."""
    first: dict[str, int] = {}
    return next((first[x], row) for row, x in enumerate(names) if first.setdefault(x, row) != row)


def as_obligors(values: Any, rows: int, locate: Callable[[int], str]) -> Text:
    """Each row's borrower, with "" where it is missing or a mark such as "n/a"."""
    if isinstance(values, Text):
        return values
    if not is_text(values):
        cells = np.broadcast_to(as_objects(values), (rows,))
        is_narrow = str(getattr(values, "dtype", "")).lower() in ("float32", "float16")
        refuse_rounded_ids("obligor", np.asarray(values).ravel() if is_narrow else cells, locate)
        values = ["" if cell is None else str(cell) for cell in cells]
    names, doubts = borrower_names(values, "obligor", locate)
    for doubt in doubts:
        warn_caller(doubt)
    return as_text(names, rows)


def refuse_rounded_ids(
    name: str, ids: np.ndarray, locate: Callable[[int], str], exact_below: float | None = None
) -> None:
    """Raise if rows share an id that is a float too large to have kept its last digits.

    By default, `exact_below` is where the floats' type begins to skip whole numbers.
    """
    if ids.dtype.kind == "O":
        ids = np.array([x if isinstance(x, float) else 0.0 for x in ids])
    if ids.dtype.kind != "f":
        return
    large = np.flatnonzero(np.abs(ids) >= (exact_below or 2.0 ** (np.finfo(ids.dtype).nmant + 1)))
    _, first, counts = np.unique(ids[large], return_index=True, return_counts=True)
    if (counts > 1).any():
        row = int(large[first[counts > 1].min()])
        raise ValueError(
            f"{name} is {ids[row]:.0f} in {locate(row)} and in another row, but a float that long "
            "may have lost digits, and join strangers: store the ids as text"
        )


def factor_names(factors: Sequence[str] | None, correlation: Any) -> tuple[str, ...] | None:
    """The names given, or else a data frame's."""
    names = labels_of(correlation, 1) if factors is None else factors
    if names is not None and len(set(names := as_names(names))) < len(names):
        raise ValueError("factors repeats a name: give each factor its own")
    return None if names is None else tuple(names)


def named_factors(given: Mapping[str, Any]) -> tuple[tuple[str, ...] | None, Any]:
    """The names from `factors`, `correlation` or `loadings`; and any loadings, in their order."""
    factors, loadings = given["factors"], given["loadings"]
    names = factor_names(factors, given["correlation"])
    own = labels_of(loadings, 1) if getattr(loadings, "ndim", 2) == 2 else None
    if own is None or is_numbered(own):
        return names, loadings
    spelled = {x if x in (names or ()) else x.removeprefix("loading_"): x for x in as_names(own)}
    if names is None or (factors is None and is_numbered(labels_of(given["correlation"], 1))):
        return factor_names([x.removeprefix("loading_") for x in as_names(own)], None), loadings
    if factors is not None and spelled.keys().isdisjoint(names):
        return names, loadings
    return names, in_order("loadings", loadings, [spelled.get(x, x) for x in names], 1)


def as_correlation(correlation: Any, names: tuple[str, ...] | None, width: int | None) -> Any:
    """A checked matrix that fits the names and the `width` of any loadings."""
    correlation = in_order("correlation", in_order("correlation", correlation, names, 1), names)
    matrix = as_floats("correlation", correlation)
    size = width or (len(names) if names else len(matrix) if matrix.ndim else 1)
    if matrix.shape != (size, size) or not size or (names and len(names) != size):
        raise ValueError(
            f"correlation has shape {matrix.shape}: give a square matrix with a row "
            "and a column for each factor"
        )
    matrix = without_rounding(matrix, correlation)
    check_correlation(matrix, names or [str(i) for i in range(size)])
    return matrix


def as_sectors(
    sector: Any, names: tuple[str, ...] | None, size: int, rows: int, locate: Callable[[int], str]
) -> tuple[np.ndarray, Text]:
    """Each row's place in a matrix of this size, and its name, from either of the two."""
    if sector is None:
        raise ValueError("correlation with rho needs sector: say which factor each row follows")
    spelled = names or as_names(range(size))
    positions = given_positions("sector", sector, "correlation", spelled, rows, locate)
    if positions is not None:
        return positions.astype(np.int32), named(spelled, positions)
    if names is None:
        raise ValueError(
            "sector holds names but correlation has none: pass factors=[...] in the "
            "matrix's order, or give sector as positions"
        )
    fault = f"is not in the correlation matrix: add it there, or use one of {listed(names)}"
    text = as_text(sector, rows)
    return known_positions("sector", text, names, locate, fault), text


def given_positions(
    name: str,
    values: Any,
    table: str,
    names: Sequence[str],
    rows: int,
    locate: Callable[[int], str],
    optional: bool = False,
) -> np.ndarray | None:
    """Each row's position among the names of a table, if the values are numbers; else None.

    If `optional`, it may be -1 for none.
    """
    if is_text(values) or (given := as_array(values)).dtype.kind not in "iuf":
        return None
    if any(own.isdigit() and int(own) != i for i, own in enumerate(names)):
        raise ValueError(
            f"{name} holds numbers, which could be names or positions in {table}: "
            "give the names as text"
        )
    given = np.broadcast_to(given, (rows,))
    remedy = f"give a position in {table}, from 0 to {len(names) - 1}, or a name as text"
    Rule(name, lambda x: np.isin(x, np.arange(-optional, len(names))), remedy).enforce(
        given, locate
    )
    return given.astype(np.int64)


def known_positions(
    name: str, text: Text, names: Sequence[str], locate: Callable[[int], str], fault: str
) -> np.ndarray:
    """Each row's position among the names. Raises with these words where it has none."""
    if ((positions := text.positions(names)) < 0).any():
        row = int(np.argmax(positions < 0))
        raise ValueError(f"{name} {quoted(text[row])} in {locate(row)} {fault}")
    return positions


def named(names: Sequence[str], positions: np.ndarray) -> Text:
    """The names at these positions."""
    is_used = np.bincount(positions, minlength=len(names)) > 0
    used = [name for name, has_rows in zip(names, is_used, strict=True) if has_rows]
    return Text.from_codes(used, (np.cumsum(is_used) - 1)[positions])
