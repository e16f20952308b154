"""What `stress` and `optimize` share: a book before and after a change, as JSON and as files."""

import argparse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcredit as jc
from jaxcredit.api.capital import expected_losses
from jaxcredit.book.portfolio import loan_sizes
from jaxcredit.cli.inputs import Inputs, describe_estimate, value_and_error
from jaxcredit.io.output import (
    whole_file,
    write_book,
    write_correlation,
    write_csv,
    write_transitions,
)

_SIDES = "before", "after"
_COLUMNS = (
    *("id", "level", "exposure_before", "exposure_after"),
    *("expected_loss_before", "expected_loss_after"),
    *("es_contribution_before", "es_error_before", "es_contribution_after", "es_error_after"),
)


def add_files(group: Any, what: str) -> None:
    """Add the flags for the files. `what` names the changed book."""
    for flag, words in (
        ("--output", f"write the {what} book as CSV, for the other commands to read"),
        ("--output-correlation", "write its correlation matrix as CSV"),
        ("--output-transitions", "write its transition matrix as CSV"),
        ("--contributions", "write each row's exposure, expected loss and ES, before and after"),
    ):
        group.add_argument(flag, type=Path, metavar="FILE", help=words)


def output_files(options: argparse.Namespace) -> list[Path | None]:
    """Those that the flags name."""
    return [
        options.output,
        options.output_correlation,
        options.output_transitions,
        options.contributions,
    ]


def check_matrices(options: argparse.Namespace, before: jc.Portfolio, after: jc.Portfolio) -> None:
    """Raise if there is no matrix to write, or if the written book would lack its own."""
    if options.output_correlation and after.correlation is None:
        raise ValueError("the book has no correlation matrix: drop --output-correlation")
    matrices: Any = before.correlation, after.correlation
    if options.output and not options.output_correlation and not np.array_equal(*matrices):
        raise ValueError(
            "the scenario changes the correlation matrix, so --output would be half of the "
            "stressed book: add --output-correlation FILE"
        )
    if options.output_transitions and after.transitions is None:
        raise ValueError("the book has no rating migration: drop --output-transitions")
    matrices = before.transitions, after.transitions
    if options.output and not options.output_transitions and not np.array_equal(*matrices):
        raise ValueError(
            "the scenario changes the transition matrix, so --output would be half of the "
            "stressed book: add --output-transitions FILE"
        )


def describe_comparison(inputs: Inputs, title: str, found: jc.Comparison) -> dict[str, Any]:
    """For the JSON object. It warns once of each status."""
    inputs.warn_of(f"{title}, before", found.before)
    inputs.warn_of(f"{title}, after", found.after, known=found.before.status)
    known = max(found.before.status, found.after.status)
    inputs.warn_of(f"{title}, the change", found.change, known=known)
    return {name: describe_estimate(getattr(found, name)) for name in (*_SIDES, "change")}


class Change:
    """The rows of a book before and after, and if a flag needs them, their ES contributions."""

    def __init__(self, options: argparse.Namespace, inputs: Inputs, after: jc.Portfolio) -> None:
        self._options, self._inputs, self._books = options, inputs, (inputs.book, after)
        model = inputs.settings["model"]
        self._amounts = {
            "exposure": [loan_sizes(book) for book in self._books],
            "expected_loss": [np.asarray(expected_losses(book, model)) for book in self._books],
        }
        self._shares: dict[float, list[jc.Contributions]] = {}

    @staticmethod
    def steps(options: argparse.Namespace) -> int:
        """How many steps of the progress bar `at` takes."""
        return len(_SIDES) * bool(options.by or options.contributions)

    @property
    def after(self) -> dict[str, float]:
        """The changed book's exposure and expected loss."""
        return {name: float(sides[1].sum()) for name, sides in self._amounts.items()}

    def at(self, level: float, begin: Callable[[str], None]) -> dict[str, Any]:
        """Compute a level's contributions if they are needed. Returns its entry `by`, if any."""
        if not self.steps(self._options):
            return {}
        shares = self._shares[level] = []
        for side, book in zip(_SIDES, self._books, strict=True):
            begin(words := f"ES contributions at {level:g}, {side}")
            shares.append(jax.device_get(jc.es_contributions(book, level, **self._inputs.settings)))
            self._inputs.warn_of(words, shares[-1])
        label = self._options.by
        return {} if label is None else {"by": {label: self._by(label, shares)}}

    def write(self) -> None:
        """Write the files that the flags name."""
        after = self._books[1]
        if path := self._options.output:
            with whole_file(path) as file:
                write_book(file, after)
        if path := self._options.output_correlation:
            with whole_file(path) as file:
                write_correlation(file, after)
        if (path := self._options.output_transitions) and after.transitions is not None:
            with whole_file(path) as file:
                write_transitions(file, after.transitions)
        if path := self._options.contributions:
            with whole_file(path) as file:
                write_csv(file, _COLUMNS, self._rows())

    def _by(self, label: str, shares: Sequence[jc.Contributions]) -> dict[str, Any]:
        # Both sides are grouped as the book was before.
        names, group = shares[0]._groups(label)
        sums: dict[str, Any] = {
            name: [np.bincount(group, x).tolist() for x in sides]
            for name, sides in self._amounts.items()
        }
        sums["es"] = [list(map(value_and_error, x.by(group.tolist()).values())) for x in shares]
        return {
            own: {name: {"before": x[i], "after": y[i]} for name, (x, y) in sums.items()}
            for i, own in enumerate(names)
        }

    def _rows(self) -> Iterator[tuple[Any, ...]]:
        book = self._books[0]
        ids = book.ids or range(1, len(book) + 1)
        amounts = [x.tolist() for sides in self._amounts.values() for x in sides]
        for level, shares in self._shares.items():
            columns = [x.tolist() for share in shares for x in (share.value, share.error)]
            yield from zip(ids, [level] * len(book), *amounts, *columns, strict=True)
