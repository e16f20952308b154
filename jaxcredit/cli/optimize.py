"""`jaxcredit optimize`: the exposures with the least expected shortfall."""

import argparse
import math
from typing import Any

import jax
import numpy as np

import jaxcredit as jc
from jaxcredit.api.decisions.constraints import Constraints
from jaxcredit.api.decisions.optimizer import STEPS, allowing_shorts, optimality_doubt
from jaxcredit.book.columns import label_of
from jaxcredit.book.messages import quoted
from jaxcredit.book.portfolio import loan_sizes
from jaxcredit.cli.book import input_files
from jaxcredit.cli.changes import (
    Change,
    add_files,
    check_matrices,
    describe_comparison,
    output_files,
)
from jaxcredit.cli.inputs import (
    Inputs,
    add_book_command,
    add_results,
    chosen_levels,
    read_inputs,
    show,
)
from jaxcredit.cli.progress import progress_bar
from jaxcredit.cli.tables import print_allocation
from jaxcredit.io.output import check_outputs
from jaxcredit.io.reading import Reading
from jaxcredit.io.table import Table
from jaxcredit.io.units import unclear_unit, unit_in, unknown_note
from jaxcredit.measures.status import deferred_warnings

# What a row has if no flag or cell limits it.
_NO_LIMIT = {"lower": 0.0, "upper": math.inf}
# The rows that the table and the JSON object list. The files have them all.
_LARGEST_MOVES = 10


def add_command(commands: Any) -> None:
    """Add the subcommand to argparse's subparsers."""
    summary = "the exposures with the least expected shortfall, within a budget and limits"
    parser = add_book_command(commands, "optimize", summary, aliases=["optimise"])
    group = parser.add_argument_group("the constraints and the search")
    words = "the total exposure, net of short rows (default the book's)"
    group.add_argument("--budget", type=float, metavar="AMOUNT", help=words)
    for name, end in (("lower", "least"), ("upper", "largest")):
        words = f"each row's {end} ead: an amount, a part of today's as in 80%%, or a column"
        group.add_argument(f"--{name}", metavar="LIMIT", help=words)
    words = "each row's return on a unit of exposure, net of its expected loss"
    group.add_argument("--returns", metavar="COLUMN", help=words)
    units = "fraction", "percent", "bp"
    group.add_argument("--returns-unit", choices=units, help="where the file does not say")
    words = "the least total return (default the book's)"
    group.add_argument("--min-return", type=float, metavar="AMOUNT", help=words)
    words = f"how many gradients to take (default {STEPS})"
    group.add_argument("--steps", type=int, default=STEPS, metavar="N", help=words)
    add_files(add_results(parser, levels="one"), "optimised")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Check everything that can be checked, search, and then print and write."""
    level, *others = chosen_levels(options)
    if others:
        raise ValueError("the least ES is for one level: give one --level")
    if options.steps < 1:
        raise ValueError(f"--steps is {options.steps}: give 1 or more")
    check_outputs(output_files(options), input_files(options))
    inputs = read_inputs(options)
    book, constraints = inputs.book, _constraints(options, inputs)
    check_matrices(options, book, book)
    inputs.announce()

    with progress_bar(1 + Change.steps(options)) as begin, deferred_warnings():
        begin(words := f"the least ES at {level:g}")
        found = jc.minimize_es(book, level, steps=options.steps, **constraints, **inputs.settings)
        if doubt := optimality_doubt(found.bound, found.history):
            inputs.warn(doubt)
        entry = {"level": level, "es": describe_comparison(inputs, words, found)}
        change = Change(options, inputs, found.book)
        entry |= {"bound": float(found.bound), **change.at(level, begin)}
    # Every process has the same result, and the first one reports it.
    if jax.process_index():
        return
    result = inputs.summary | {"steps": options.steps, "after": change.after}
    sizes = loan_sizes(book), loan_sizes(found.book)
    if (returns := constraints["returns"]) is not None:
        result["return"] = float(sizes[0] @ returns)
        result["after"]["return"] = float(sizes[1] @ returns)
    result |= {"levels": [entry], "largest_moves": _largest_moves(book, *sizes)}
    try:
        change.write()
    finally:
        show(result, options.json, print_allocation)


def _constraints(options: argparse.Namespace, inputs: Inputs) -> dict[str, Any]:
    """The arguments of `minimize_es`. Raises if no exposures meet them."""
    for flag in ("min-return", "returns-unit"):
        if options.returns is None and getattr(options, flag.replace("-", "_")) is not None:
            raise ValueError(f"--{flag} does nothing without --returns COLUMN: add that")
    constraints = _limits(options, inputs)
    constraints |= {"budget": options.budget, "min_return": options.min_return}
    constraints["returns"] = None if options.returns is None else _returns(options, inputs)
    allowed = Constraints.of(inputs.book, **constraints)
    jc.expected_loss(allowing_shorts(inputs.book, allowed), **inputs.settings)
    return constraints


def _limits(options: argparse.Namespace, inputs: Inputs) -> dict[str, Any]:
    """Each row's least and largest `ead`.

    A percentage limits a row's size. So for a short row, `--upper 150%` gives the least `ead`.
    """
    short = np.asarray(inputs.book.ead) < 0
    (low, low_is_part), (high, high_is_part) = (_limit(x, options, inputs) for x in _NO_LIMIT)
    low_caps, high_floors = short & low_is_part, short & high_is_part
    lower = np.fmax(np.where(low_caps, np.nan, low), np.where(high_floors, high, np.nan))
    upper = np.fmin(np.where(high_floors, np.nan, high), np.where(low_caps, low, np.nan))
    if (np.isnan(lower) & (upper < 0) & low_caps).any():
        raise ValueError(
            "--lower in percent keeps the short rows short, and nothing limits their size: "
            "give --upper in percent too"
        )
    if closed := int((short & np.isnan(lower)).sum()):
        inputs.warnings.append(
            f"the short rows without a limit ({closed:,}) are closed, since --lower is 0 by "
            "default: to keep them, give a negative --lower, or --upper in percent"
        )
    pairs = zip(_NO_LIMIT.items(), (lower, upper), strict=True)
    return {name: np.where(np.isnan(x), default, x) for (name, default), x in pairs}


def _limit(name: str, options: argparse.Namespace, inputs: Inputs) -> tuple[Any, bool]:
    """A flag's amounts, NaN where it sets none; and whether they are parts of today's exposure."""
    if (word := getattr(options, name)) is None:
        return math.nan, False
    today = np.asarray(inputs.book.ead)
    try:
        number = float(word.removesuffix("%"))
    except ValueError:
        pass
    else:
        if math.isnan(number):
            raise ValueError(
                f"--{name} is {quoted(word)}: give an amount, a percentage or a column"
            )
        return (today * number / 100, True) if word.endswith("%") else (number, False)
    table, column = _column(f"--{name}", word, options, inputs)
    if inputs.summary.get("fx"):
        raise ValueError(
            f"--fx does not convert the column {quoted(column)}: give --{name} one amount, "
            "or a part of today's exposure as in 150%"
        )
    if "%" in column or any("%" in cell for cell in table.text(column)):
        return today * table.numbers(column, "percent", np.ones(len(today), bool)), True
    return table.numbers(column, None, np.ones(len(today), bool), named=False), False


def _returns(options: argparse.Namespace, inputs: Inputs) -> np.ndarray:
    table, column = _column("--returns", options.returns, options, inputs)
    remedy = "say which with --returns-unit fraction, percent or bp"
    unit = options.returns_unit or table.own_unit(column)
    if not unit and (words := unclear_unit(column) or unknown_note(column)):
        raise ValueError(f"{quoted(words)} in {quoted(column)} may be its unit: {remedy}")
    returns = table.numbers(column, unit or unit_in(column))
    if options.returns_unit is None and (largest := np.abs(returns).max()) > 1:
        raise ValueError(
            f"{quoted(column)} has a return of {largest:g}, as if in another unit: {remedy}"
        )
    return returns


def _column(flag: str, name: str, options: argparse.Namespace, inputs: Inputs) -> tuple[Table, str]:
    """A label of the book as a table, so that its numbers are read by the rules of any file."""
    labels = inputs.book.labels
    try:
        cells = label_of(labels, name)
    except ValueError as error:
        raise ValueError(f"{flag}: {error}") from None
    column = name if name in labels else next(x for x in labels if labels[x] is cells)
    # The second column keeps a row whose cell is empty.
    source = {column: list(cells), f"{column} row": np.arange(len(cells))}
    return Table(source, flag, Reading(decimal=options.decimal)), column


def _largest_moves(book: jc.Portfolio, before: Any, after: Any) -> list[dict[str, Any]]:
    ids: Any = book.ids or range(1, len(book) + 1)
    rows = np.argsort(-np.abs(after - before), kind="stable")[:_LARGEST_MOVES]
    return [{"id": ids[i], "before": float(before[i]), "after": float(after[i])} for i in rows]
