"""`jaxcredit risk`: VaR, expected shortfall and their contributions."""

import argparse
import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcredit as jc
from jaxcredit.cli.factorize import describe_fit, factorized
from jaxcredit.cli.progress import progress_bar
from jaxcredit.cli.settings import (
    add_settings,
    chosen_book,
    chosen_key,
    chosen_settings,
    describe_model,
    in_flags,
    warn,
)
from jaxcredit.io.output import check_output, write_csv
from jaxcredit.measures.driver import LEVEL
from jaxcredit.portfolio import factor_count

_MEASURES = {
    "var": ("VaR", jc.value_at_risk, jc.var_contributions),
    "es": ("ES", jc.expected_shortfall, jc.es_contributions),
}
_COLUMNS = ("id", "level", "var_contribution", "var_error", "es_contribution", "es_error")


def add_command(commands: Any) -> None:
    """Add the subcommand to argparse's subparsers."""
    summary = "VaR, expected shortfall and each loan's share of them, with standard errors"
    parser = commands.add_parser("risk", help=summary, description=summary, allow_abbrev=False)
    add_settings(parser)
    group = parser.add_argument_group("the results")
    group.add_argument(
        "--level", nargs="+", action="extend", help="one or more confidence levels (default 0.999)"
    )
    group.add_argument("--by", metavar="LABEL", help="add up the contributions by this column")
    group.add_argument(
        "--contributions", type=Path, metavar="FILE", help="write each row's contributions as CSV"
    )
    group.add_argument("--json", action="store_true", help="print one JSON object, not tables")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Check everything that can be checked, compute, and then print and write."""
    levels = _levels(options)
    settings: dict[str, Any] = chosen_settings(options) | {"key": chosen_key(options)}
    book = chosen_book(options)
    if options.by is not None and options.by not in book.labels:
        remedy = f"use one of {', '.join(book.labels)}" if book.labels else "add such a column"
        raise ValueError(f"--by {options.by!r} is not a label column of the book: {remedy}")
    if options.contributions:
        check_output(options.contributions, [options.book, options.correlation])

    reduction = {}
    if options.rank is not None:
        book, reduction["reduction"] = _reduced(book, options.rank)
    expected_loss = float(jc.expected_loss(book, **settings).value)
    totals, shares = _compute(book, levels, settings, bool(options.by or options.contributions))
    result = {
        "version": jc.__version__,
        "rows": len(book),
        "factors": factor_count(book),
        "exposure": float(book.count @ np.asarray(book.ead)),
        "model": options.model,
        "model_settings": describe_model(options),
        "seed": options.seed,
        "expected_loss": expected_loss,
        **reduction,
        "levels": [
            _level_result(level, totals[level], shares[level], book, options.by) for level in levels
        ],
    }
    # Every process has the same result, and the first one reports it.
    if jax.process_index():
        return
    if options.json:
        print(json.dumps(result, indent=2))
    else:
        from jaxcredit.cli.tables import print_result

        print_result(result)
    if "sector" in book.labels and book.rho is not None and book.correlation is None:
        warn("all sectors share one factor: give --correlation to tell them apart")
    if book.lgd_std is not None and options.lgd is None:
        warn("the column lgd_std is not used: add --lgd beta for a random LGD")
    for level in levels:
        for name, estimate in totals[level].items():
            title, status = _MEASURES[name][0], int(estimate.status)
            if not status and shares[level]:
                title, status = f"{title} contributions", int(shares[level][name].status)
            if status:
                warn(f"{title} at {level:g}: {in_flags(jc.Status(status).message)}")
    if options.contributions:
        write_csv(options.contributions, _COLUMNS, _contribution_rows(book, shares))


def _reduced(book: jc.Portfolio, rank: int) -> tuple[jc.Portfolio, dict[str, Any]]:
    if book.correlation is None:
        raise ValueError("--rank does nothing without --correlation: drop it")
    found = factorized(book.correlation, rank)
    fit = describe_fit(book.correlation, found)
    warn(f"--rank moves a correlation by up to {fit['largest_change']:.2g}, which no error covers")
    return jc.reduce_factors(book, found), fit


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
    book: jc.Portfolio, levels: list[float], settings: dict[str, Any], by_row: bool
) -> tuple[dict[float, dict[str, Any]], dict[float, dict[str, Any]]]:
    """For each level and measure: the total, and with `by_row` the contributions."""
    totals: dict[float, dict[str, Any]] = {level: {} for level in levels}
    shares: dict[float, dict[str, Any]] = {level: {} for level in levels}
    steps = len(levels) * len(_MEASURES) * (1 + by_row)
    with progress_bar(steps) as begin, warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.AccuracyWarning)
        for level in levels:
            for name, (title, measure, contributions) in _MEASURES.items():
                begin(f"{title} at {level:g}")
                totals[level][name] = jax.device_get(measure(book, level, **settings))
                if by_row:
                    begin(f"{title} contributions at {level:g}")
                    shares[level][name] = jax.device_get(contributions(book, level, **settings))
    return totals, shares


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
        groups = {name: share.by(book.labels[by]) for name, share in shares.items()}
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
