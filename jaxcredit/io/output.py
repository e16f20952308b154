"""Result files, written whole or not at all, in which users' text stays text."""

import contextlib
import csv
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from jaxcredit.book.links import LINKS
from jaxcredit.book.portfolio import Portfolio, factor_count
from jaxcredit.book.ratings import rating_names
from jaxcredit.book.rules import MOST_YEARS
from jaxcredit.book.transitions import Transitions
from jaxcredit.io.sources import split_sheet
from jaxcredit.io.text import FORMULA

# The last column of a book that we write. It tells the reader that the numbers are fractions, in
# one currency, and that the columns before it are `OWN_COLUMNS` or else labels.
WRITTEN_BY = "written_by"
OWN_COLUMNS = (
    "id|obligor|sector|rating|parent|ead|pd|lgd|lgd_std|rho|count|contagion|cover|maturity"
    r"|(pd|profile|discount)_[\d.e+-]+|(value|loading)_.+(?<!_label)"
)


def check_outputs(paths: Iterable[Path | None], inputs: Iterable[str | None]) -> None:
    """Raise now if writing these after the work would fail, or would destroy an input."""
    sources = [os.path.expanduser(split_sheet(name)[0]) for name in inputs if name]
    targets = set()
    for path in filter(None, paths):
        target = path.resolve()
        if target.exists() and any(os.path.exists(x) and target.samefile(x) for x in sources):
            raise ValueError(f"{path} is an input file: write the result under another name")
        if target in targets:
            raise ValueError(f"{path} is named for two results: give each its own file")
        if target.exists() and not target.is_file():
            raise ValueError(f"{path} is not a regular file: give the name of a file to write")
        if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise ValueError(f"{path} cannot be written: choose an existing, writable folder")
        targets.add(target)


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[TextIO]:
    """A file to write. An earlier one of that name stays as it was unless all goes well."""
    target = path.resolve()
    draft = target.with_name(f".jaxcredit.{os.getpid()}.part")
    try:
        with draft.open("w", newline="", encoding="utf-8") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}: write the result somewhere else") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_csv(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Text is quoted, and what a spreadsheet would run as a formula gets an apostrophe first."""
    csv.writer(file, lineterminator="\n").writerow(map(_inert, header))
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_inert(x) if isinstance(x, str) else x for x in row] for row in rows)


def write_book(file: TextIO, book: Portfolio) -> None:
    """The book and its labels, under the columns' own names, for `read_portfolio`.

    A plain book reads back with no argument. Any other needs its `shorts`, `times`, `contagion` or
    `guarantees`, and a book that migrates needs its matrix, which `write_transitions` writes.
    """
    text = {"id": book.ids, "obligor": book.obligor, "sector": book.labels.get("sector")}
    text["rating"] = book.labels.get("rating")
    if book.transitions is not None and book.rating is not None:
        # An unrated row may have a grade among its labels.
        text["rating"] = rating_names(book.transitions.ratings, book.rating).strings
    numbers = {name: getattr(book, name) for name in ("ead", "pd", "lgd", "lgd_std", "rho")}
    numbers["count"] = book.count if (book.count != 1).any() else None
    if book.maturity is not None:
        numbers["maturity"] = np.minimum(book.maturity, MOST_YEARS)
    for name, (keys, values) in _series(book).items():
        by_row = np.broadcast_to(values, (len(book), len(keys)))
        numbers |= {f"{name}_{key}": x for key, x in zip(keys, by_row.T, strict=True)}
    if vars(book)["pd"] is None:
        del numbers["pd"]
    for link, strength in LINKS.items():
        if getattr(book, link) is not None:
            text[link], numbers[strength] = book.labels[link], getattr(book, strength)
    if book.loadings is not None:
        names = [f"loading_{name}" for name in _factor_names(book)]
        numbers |= dict(zip(names, np.transpose(book.loadings), strict=True))
    columns = {name: values for name, values in text.items() if values is not None}
    columns |= {name: np.asarray(x).tolist() for name, x in numbers.items() if x is not None}
    for name, label in book.labels.items():
        if text.get(name) != label:
            columns[name + "_label" * _is_taken(name)] = label
    columns[WRITTEN_BY] = ("jaxcredit",) * len(book)
    write_csv(file, list(columns), zip(*columns.values(), strict=True))


def is_written(path: str) -> bool:
    """Whether `write_book` wrote this file."""
    with contextlib.suppress(OSError), open(os.path.expanduser(path), "rb") as file:
        return WRITTEN_BY.encode() in file.readline(2**20)
    return False


def _is_taken(name: str) -> bool:
    """Whether a label of this name would be read back as something else."""
    return name == WRITTEN_BY or re.fullmatch(OWN_COLUMNS, name) is not None


def _series(book: Portfolio) -> dict[str, tuple[Sequence[str], Any]]:
    """What has a column for each rating or time: by prefix, the ratings or times and the values."""
    times = [f"{time:.12g}" for time in book.times or ()]
    found = {"value": (getattr(book.transitions, "ratings", ()), book.values)}
    found |= {"pd": (times, book.pd_curve)} | {
        x: (times, getattr(book, x)) for x in ("profile", "discount")
    }
    return {name: series for name, series in found.items() if series[1] is not None}


def write_transitions(file: TextIO, moves: Transitions) -> None:
    """A transition matrix in fractions, with the states' names on its rows and columns."""
    rows = zip(moves.states, np.asarray(moves.matrix).tolist(), strict=True)
    corner = "from" if moves.period == 1 else f"from, over {moves.period:g} years"
    write_csv(file, [corner, *moves.states], ([state, *row] for state, row in rows))


def write_correlation(file: TextIO, book: Portfolio) -> None:
    """A book's correlation matrix, with the factors' names on its rows and columns."""
    names, matrix = _factor_names(book), np.asarray(book.correlation).tolist()
    write_csv(file, ["", *names], ([x, *row] for x, row in zip(names, matrix, strict=True)))


def _factor_names(book: Portfolio) -> Sequence[str]:
    """Factors without names go by their positions, as the rows' sectors then do."""
    return book.factors or [str(k) for k in range(factor_count(book))]


def _inert(text: str) -> str:
    """The reader takes the apostrophe off again."""
    return "'" + text if re.match(rf"\s*{FORMULA}|[\t\r]", text) else text
