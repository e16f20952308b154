"""`jaxcredit risk`: VaR, expected shortfall, economic capital and their contributions."""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

import jaxcredit as jc
from jaxcredit.api.capital import expected_losses, less_expected_loss
from jaxcredit.cli.book import input_files
from jaxcredit.cli.breakdown import breakdown, has_breakdown
from jaxcredit.cli.inputs import (
    Inputs,
    add_book_command,
    add_capital,
    add_results,
    chosen_levels,
    describe_estimate,
    read_inputs,
    show,
    value_and_error,
)
from jaxcredit.cli.progress import progress_bar
from jaxcredit.cli.report import findings, prepare
from jaxcredit.cli.tables import print_risk
from jaxcredit.io.output import check_outputs, whole_file, write_csv
from jaxcredit.measures.status import deferred_warnings
from jaxcredit.report.page import page

_MEASURES = {"var": "VaR", "es": "ES"}
_COLUMNS = (
    *("id", "level", "var_contribution", "var_error", "es_contribution", "es_error"),
    *("capital_contribution", "capital_error", "expected_loss"),
)
_SENSITIVITY_COLUMNS = "level", "input", "id", "factor", "es_derivative", "error"
# At one level, the estimates by their keys in the JSON object.
_Figures = dict[str, Any]


def add_command(commands: Any) -> None:
    """Add the subcommand to argparse's subparsers."""
    summary = "VaR, expected shortfall, economic capital and each loan's share, with their errors"
    parser = add_book_command(commands, "risk", summary)
    group = add_results(parser)
    add_capital(group)
    group.add_argument(
        "--contributions", type=Path, metavar="FILE", help="write each row's contributions as CSV"
    )
    group.add_argument(
        "--sensitivities",
        type=Path,
        metavar="FILE",
        help="write the ES's derivative in each input as CSV",
    )
    group.add_argument("--report", type=Path, metavar="FILE", help="write one HTML page")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Check everything that can be checked, compute, and then print and write."""
    levels = chosen_levels(options)
    check_outputs(
        [options.contributions, options.sensitivities, options.report], input_files(options)
    )
    if options.report:
        prepare()
    inputs = read_inputs(options)
    inputs.announce()

    by_row = bool(options.by or options.contributions or options.report)
    per_level = 1 + has_breakdown(inputs.book) + bool(options.sensitivities)
    steps = len(levels) * per_level + 2 * bool(options.report)
    totals, shares, slopes, entries = {}, {}, {}, []
    with progress_bar(steps) as begin, deferred_warnings():
        for level in levels:
            totals[level], shares[level] = _compute(inputs, level, options.capital, by_row, begin)
            entry = _describe(level, totals[level], shares[level], options)
            entries.append(entry | breakdown(inputs, level, totals[level], options.capital, begin))
            if options.sensitivities:
                slopes[level] = _sensitivities(inputs, level, totals[level]["es"], begin)
        if options.report:
            begin("the report")
            report = findings(options, inputs, totals, shares, entries)
    # Every process has the same result, and the first one reports it.
    if jax.process_index():
        return
    # Neither a full disk nor a closed pipe may cost the other half of the result.
    try:
        if options.contributions:
            with whole_file(options.contributions) as file:
                write_csv(file, _COLUMNS, _contribution_rows(inputs, shares))
        if options.sensitivities:
            with whole_file(options.sensitivities) as file:
                rows = (
                    (level, *row) for level, x in slopes.items() for row in zip(*x, strict=True)
                )
                write_csv(file, _SENSITIVITY_COLUMNS, rows)
        if options.report:
            with whole_file(options.report) as file:
                file.write(page(report))
    finally:
        show(inputs.summary | {"levels": entries}, options.json, print_risk)


def _compute(
    inputs: Inputs, level: float, capital: str, by_row: bool, begin: Callable[[str], None]
) -> tuple[_Figures, _Figures]:
    """Each measure's total, and with `by_row` its contributions."""
    book, settings = inputs.book, inputs.settings
    totals: _Figures = {}
    shares: _Figures = {}
    begin(f"VaR and ES at {level:g}")
    found = jax.device_get(jc.risk_measures(book, level, contributions=by_row, **settings))
    for name, title in _MEASURES.items():
        totals[name] = getattr(found, name)
        inputs.warn_of(f"{title} at {level:g}", totals[name])
        if by_row:
            shares[name] = getattr(found, f"{name}_contributions")
            words = f"{title} contributions at {level:g}"
            inputs.warn_of(words, shares[name], known=totals[name].status)
    for figures in filter(None, (totals, shares)):
        less = less_expected_loss(figures[capital], book, settings["model"])
        figures["economic_capital"] = jax.device_get(less)
    words = f"economic capital at {level:g}"
    inputs.warn_of(words, totals["economic_capital"], known=totals[capital].status)
    return totals, shares


def _sensitivities(
    inputs: Inputs, level: float, es: jc.Estimate, begin: Callable[[str], None]
) -> list[list[Any]]:
    """The columns of the ES's derivatives."""
    begin(words := f"sensitivities at {level:g}")
    found = jc.sensitivities(inputs.book, level, **inputs.settings)
    inputs.warn_of(words, found.pd or found.ead, known=es.status)
    return [column.tolist() for column in found._columns().values()]


def _describe(
    level: float, totals: _Figures, shares: _Figures, options: argparse.Namespace
) -> dict[str, Any]:
    """One level, for the JSON object."""
    entry = {"level": level} | {name: describe_estimate(totals[name]) for name in _MEASURES}
    if options.by is not None:
        sums = {name: share.by(options.by) for name, share in shares.items()}
        groups = {x: {name: value_and_error(sums[name][x]) for name in sums} for x in sums["es"]}
        entry["by"] = {options.by: groups}
    capital = describe_estimate(totals["economic_capital"]) | {"measure": options.capital}
    return entry | {"economic_capital": capital}


def _contribution_rows(inputs: Inputs, shares: dict[float, _Figures]) -> Iterator[tuple[Any, ...]]:
    book = inputs.book
    ids = book.ids or range(1, len(book) + 1)
    means = expected_losses(book, inputs.settings["model"]).tolist()
    for level, figures in shares.items():
        columns = [x.tolist() for share in figures.values() for x in (share.value, share.error)]
        yield from zip(ids, [level] * len(book), *columns, means, strict=True)
