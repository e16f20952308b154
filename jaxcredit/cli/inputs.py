"""What the commands on a book share: the book, the model, the method, and what is said of them."""

import argparse
import dataclasses
import json
from collections.abc import Callable
from typing import Any

import jaxcredit as jc
from jaxcredit.api.evaluation import LEVEL
from jaxcredit.book.columns import label_of
from jaxcredit.book.messages import quoted
from jaxcredit.book.portfolio import factor_count, loan_sizes
from jaxcredit.cli.book import (
    add_book,
    book_features,
    chosen_book,
    numbers_in,
    status_of,
    supplied,
    tell,
)
from jaxcredit.cli.factorize import describe_fit, factorized
from jaxcredit.cli.settings import add_settings, chosen_key, chosen_settings, describe_model

DEFAULT_LEVEL = "0.999"


@dataclasses.dataclass
class Inputs:
    """A book that the model has accepted.

    Attributes:
        settings: The `model`, `method` and `key` of every measure.
        summary: The start of the JSON object.
        notes: How the files were read.
        warnings: What has been said so far; before `announce`, what waits to be said.
    """

    book: jc.Portfolio
    settings: dict[str, Any]
    summary: dict[str, Any]
    notes: list[str]
    warnings: list[str]

    def announce(self) -> None:
        """Say how the book was read. Bad input gives one line, so call this after every check."""
        for note in self.notes:
            tell("read", note)
        self.warnings = [tell("warning", message) for message in self.warnings]

    def warn(self, message: str) -> None:
        """Print a warning, and keep it for the report."""
        self.warnings.append(tell("warning", message))

    def warn_of(self, title: str, estimate: jc.Estimate, known: Any = jc.Status.OK) -> None:
        """Warn of an estimate's status, unless it is `OK` or is the `known` one."""
        if (status := jc.Status(int(estimate.status))) not in (jc.Status.OK, known):
            self.warn(f"{title}: {status.message}")


def add_book_command(commands: Any, name: str, summary: str, **more: Any) -> Any:
    """Add a subcommand to argparse's subparsers, with the flags for a book, model and method."""
    parser = commands.add_parser(
        name, help=summary, description=summary, allow_abbrev=False, **more
    )
    add_book(parser)
    add_settings(parser)
    return parser


def add_results(parser: argparse.ArgumentParser, levels: str = "one or more") -> Any:
    """Add the flags for the levels and the form of the results. Returns their group."""
    group = parser.add_argument_group("the results")
    words = f"the confidence level: {levels} (default {DEFAULT_LEVEL})"
    group.add_argument("--level", nargs="+", action="extend", help=words)
    group.add_argument("--by", metavar="LABEL", help="add up the contributions by this column")
    group.add_argument("--json", action="store_true", help="print one JSON object, not tables")
    return group


def add_capital(group: Any) -> None:
    """Add the flag that says what the economic capital is taken from."""
    words = "economic capital is this measure less the expected loss (default var)"
    group.add_argument("--capital", choices=("var", "es"), default="var", help=words)


def chosen_levels(options: argparse.Namespace) -> list[float]:
    """The distinct levels. Call this first, since it may find the books' names among them."""
    levels = []
    for word in numbers_in(options.level or [DEFAULT_LEVEL], options):
        try:
            levels += [float(part) for part in word.split(",")]
        except ValueError:
            raise ValueError(f"--level is {quoted(word)}: {LEVEL.remedy}") from None
    LEVEL.enforce(levels)
    return list(dict.fromkeys(levels))


def read_inputs(options: argparse.Namespace) -> Inputs:
    """Read and check the book, and reduce its factors if asked."""
    settings: dict[str, Any] = chosen_settings(options) | {"key": chosen_key(options)}
    book, reading = chosen_book(options)
    if options.by is not None:
        label_of(book.labels, options.by)
    mean = value_and_error(jc.expected_loss(book, **settings))
    notes, doubts, changes = list(reading.notes), list(reading.doubts), supplied(book, reading)
    if "sector" in book.labels and book.rho is not None and book.correlation is None:
        notes.append("all sectors share one factor: give --correlation to tell them apart")
    if options.rank is not None:
        factors = factorized(book.correlation, options.rank)
        changes["reduction"] = fit = describe_fit(book.correlation, factors)
        moved = fit["largest_change"]
        doubts.append(f"--rank moves a correlation by up to {moved:.2g}, which no error covers")
        book = jc.reduce_factors(book, factors)
    if settings["model"]._with_lgd_of(book) is not settings["model"]:
        notes.append("lgd_std gives each row an independent beta LGD")
    summary = {
        "version": jc.__version__,
        "rows": len(book),
        "factors": factor_count(book),
        "exposure": float(loan_sizes(book).sum()),
        "model": options.model,
        "model_settings": describe_model(options),
        "seed": options.seed,
        "expected_loss": mean["value"],
        **({"expected_loss_error": mean["error"]} if mean["error"] else {}),
        **book_features(book),
        **changes,
    }
    return Inputs(book, settings, summary, notes, doubts)


def value_and_error(estimate: jc.Estimate) -> dict[str, Any]:
    """A part of a total, for the JSON object."""
    return {"value": float(estimate.value), "error": float(estimate.error)}


def describe_estimate(estimate: jc.Estimate) -> dict[str, Any]:
    """A total, for the JSON object."""
    entry = value_and_error(estimate) | {"status": status_of(estimate), "method": estimate.method}
    if estimate.effective_samples is not None:
        entry["effective_samples"] = float(estimate.effective_samples)
    return entry


def show(result: dict[str, Any], as_json: bool, as_tables: Callable[..., None]) -> None:
    """Print a command's result."""
    if as_json:
        print(json.dumps(result, indent=2))
    else:
        as_tables(result)
