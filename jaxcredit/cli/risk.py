"""`jaxcredit risk`: VaR, expected shortfall and their contributions."""

import argparse
import dataclasses
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

import jaxcredit as jc
from jaxcredit.api.evaluation import LEVEL
from jaxcredit.book.columns import label_of
from jaxcredit.book.portfolio import factor_count, loan_sizes
from jaxcredit.cli.book import add_book, chosen_book, input_files, supplied, tell
from jaxcredit.cli.factorize import describe_fit, factorized
from jaxcredit.cli.progress import progress_bar
from jaxcredit.cli.report import findings
from jaxcredit.cli.settings import (
    add_settings,
    chosen_key,
    chosen_settings,
    describe_model,
    in_flags,
)
from jaxcredit.io.output import check_outputs, whole_file, write_csv
from jaxcredit.measures.display import optional
from jaxcredit.measures.estimate import deferred_warnings
from jaxcredit.report.page import page

_MEASURES = {
    "var": ("VaR", jc.value_at_risk, jc.var_contributions),
    "es": ("ES", jc.expected_shortfall, jc.es_contributions),
}
_COLUMNS = ("id", "level", "var_contribution", "var_error", "es_contribution", "es_error")


@dataclasses.dataclass
class _Run:
    """What was said of the input and the results; and by level and measure, the results."""

    notes: list[str]
    warnings: list[str] = dataclasses.field(default_factory=list)
    expected_loss: float = 0.0
    totals: dict[float, dict[str, Any]] = dataclasses.field(default_factory=dict)
    shares: dict[float, dict[str, Any]] = dataclasses.field(default_factory=dict)

    def warn(self, message: str) -> None:
        self.warnings.append(tell("warning", message))


def add_command(commands: Any) -> None:
    """Add the subcommand to argparse's subparsers."""
    summary = "VaR, expected shortfall and each loan's share of them, with standard errors"
    parser = commands.add_parser("risk", help=summary, description=summary, allow_abbrev=False)
    add_book(parser)
    add_settings(parser)
    group = parser.add_argument_group("the results")
    group.add_argument(
        "--level", nargs="+", action="extend", help="one or more confidence levels (default 0.999)"
    )
    group.add_argument("--by", metavar="LABEL", help="add up the contributions by this column")
    group.add_argument(
        "--contributions", type=Path, metavar="FILE", help="write each row's contributions as CSV"
    )
    group.add_argument("--report", type=Path, metavar="FILE", help="write one HTML page")
    group.add_argument("--json", action="store_true", help="print one JSON object, not tables")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Check everything that can be checked, compute, and then print and write."""
    levels = _levels(options)
    settings: dict[str, Any] = chosen_settings(options) | {"key": chosen_key(options)}
    check_outputs([options.contributions, options.report], input_files(options))
    if options.report:
        optional("matplotlib", "plot")
    book, reading = chosen_book(options)
    if options.by is not None:
        label_of(book.labels, options.by)
    # Bad input gives one line, so nothing is said until the model has taken the book.
    found = _Run(reading.notes, expected_loss=float(jc.expected_loss(book, **settings).value))
    for note in reading.notes:
        tell("read", note)
    for doubt in (*reading.doubts, *_unused(book, options)):
        found.warn(doubt)
    changes = supplied(book, reading)
    if options.rank is not None:
        book, changes["reduction"] = _reduced(book, options.rank, found)

    by_row = bool(options.by or options.contributions or options.report)
    steps = len(levels) * len(_MEASURES) * (1 + by_row) + 2 * bool(options.report)
    with progress_bar(steps) as begin, deferred_warnings():
        for level in levels:
            _compute(book, level, settings, by_row, found, begin)
        if options.report:
            begin("the report")
            report = findings(options, book, settings, found)
    totals, shares = found.totals, found.shares
    result = {
        "version": jc.__version__,
        "rows": len(book),
        "factors": factor_count(book),
        "exposure": float(loan_sizes(book).sum()),
        "model": options.model,
        "model_settings": describe_model(options),
        "seed": options.seed,
        "expected_loss": found.expected_loss,
        **changes,
        "levels": [
            _level_result(level, totals[level], shares[level], book, options.by) for level in levels
        ],
    }
    # Every process has the same result, and the first one reports it.
    if jax.process_index():
        return
    # Neither a full disk nor a closed pipe may cost the other half of the result.
    try:
        if options.contributions:
            with whole_file(options.contributions) as file:
                write_csv(file, _COLUMNS, _contribution_rows(book, shares))
        if options.report:
            with whole_file(options.report) as file:
                file.write(page(report))
    finally:
        _print(result, options.json)


def _print(result: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, indent=2))
    else:
        from jaxcredit.cli.tables import print_result

        print_result(result)


def _unused(book: jc.Portfolio, options: argparse.Namespace) -> Iterator[str]:
    if "sector" in book.labels and book.rho is not None and book.correlation is None:
        yield "all sectors share one factor: give --correlation to tell them apart"
    if book.lgd_std is not None and options.lgd is None:
        yield "the column lgd_std is not used: add --lgd beta for a random LGD"


def _reduced(book: jc.Portfolio, rank: int, found: _Run) -> tuple[jc.Portfolio, dict[str, Any]]:
    factors = factorized(book.correlation, rank)
    fit = describe_fit(book.correlation, factors)
    found.warn(
        f"--rank moves a correlation by up to {fit['largest_change']:.2g}, which no error covers"
    )
    return jc.reduce_factors(book, factors), fit


def _levels(options: argparse.Namespace) -> list[float]:
    levels = []
    for word in options.level or ["0.999"]:
        try:
            levels += [float(part) for part in word.split(",")]
        except ValueError:
            # `--level` takes every word after it, and so perhaps the book's name.
            if options.book is not None or options.example is not None or not levels:
                raise ValueError(f"--level is {word!r}: {LEVEL.remedy}") from None
            options.book = word
    LEVEL.enforce(levels)
    return list(dict.fromkeys(levels))


def _compute(
    book: jc.Portfolio,
    level: float,
    settings: dict[str, Any],
    by_row: bool,
    found: _Run,
    begin: Callable[[str], None],
) -> None:
    """Add each measure's total, and with `by_row` its contributions."""
    totals, shares = found.totals.setdefault(level, {}), found.shares.setdefault(level, {})
    for name, (title, measure, contributions) in _MEASURES.items():
        steps = [(f"{title} at {level:g}", measure, totals)]
        steps += [(f"{title} contributions at {level:g}", contributions, shares)] * by_row
        for words, function, results in steps:
            begin(words)
            results[name] = jax.device_get(function(book, level, **settings))
            status = int(results[name].status)
            if status and (results is totals or status != totals[name].status):
                found.warn(f"{words}: {in_flags(jc.Status(status).message)}")


def _level_result(
    level: float, totals: dict[str, Any], shares: dict[str, Any], book: jc.Portfolio, by: str | None
) -> dict[str, Any]:
    def pair(estimate: jc.Estimate) -> dict[str, Any]:
        return {"value": float(estimate.value), "error": float(estimate.error)}

    result: dict[str, Any] = {"level": level}
    for name, total in totals.items():
        status = jc.Status(int(total.status)).name.lower()
        result[name] = pair(total) | {"status": status, "method": total.method}
        if total.effective_samples is not None:
            result[name]["effective_samples"] = float(total.effective_samples)
    if by is not None:
        groups = {name: share.by(by) for name, share in shares.items()}
        rows = {
            label: {name: pair(groups[name][label]) for name in groups} for label in groups["es"]
        }
        result["by"] = {by: rows}
    return result


def _contribution_rows(
    book: jc.Portfolio, shares: dict[float, dict[str, Any]]
) -> Iterator[tuple[Any, ...]]:
    ids = book.ids or range(1, len(book) + 1)
    for level, share in shares.items():
        columns = [x.tolist() for name in _MEASURES for x in (share[name].value, share[name].error)]
        yield from zip(ids, [level] * len(book), *columns, strict=True)
