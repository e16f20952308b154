"""`jaxcredit stress`: VaR, expected shortfall and economic capital without and with a scenario."""

import argparse
import math
from typing import Any

import jax
import numpy as np

import jaxcredit as jc
from jaxcredit.api.capital import less_expected_loss
from jaxcredit.api.decisions.comparison import change_between
from jaxcredit.book.messages import listed, quoted
from jaxcredit.book.portfolio import factor_count
from jaxcredit.cli.book import FOR_THE_TAPE, chosen_book, input_files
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
    add_capital,
    add_results,
    chosen_levels,
    read_inputs,
    show,
)
from jaxcredit.cli.progress import progress_bar
from jaxcredit.cli.tables import print_stress
from jaxcredit.io.output import check_outputs, is_written
from jaxcredit.measures.status import deferred_warnings

_MEASURES = {"var": ("VaR", jc.value_at_risk), "es": ("ES", jc.expected_shortfall)}
_MULTIPLIED = {"pd": "PDs", "lgd": "LGDs", "rho": "asset correlations"}
_MULTIPLIED |= {"contagion": "chances of contagion", "cover": "guarantees' covers"}


def add_command(commands: Any) -> None:
    """Add the subcommand to argparse's subparsers."""
    summary = "what a scenario does to the VaR, the expected shortfall and the economic capital"
    parser = add_book_command(commands, "stress", summary)
    group = parser.add_argument_group("the scenario")
    for name, words in _MULTIPLIED.items():
        group.add_argument(f"--{name}-times", type=float, metavar="X", help=f"multiply the {words}")
    words = "under migration, move each rating down by so many notches"
    group.add_argument("--downgrade", type=int, metavar="N", help=words)
    words = "limit those six to some rows, as in sector=energy,mining; may be repeated"
    group.add_argument("--where", action="append", metavar="LABEL=A,B", help=words)
    words = "move every correlation of two factors this part of the way to 1"
    group.add_argument("--correlation-shift", type=float, metavar="X", help=words)
    words = "as in energy=-3, or just -3 for a single factor; may be repeated"
    group.add_argument("--fix-factor", action="append", metavar="NAME=VALUE", help=words)
    words = "the same rows with other numbers, read with the same flags"
    group.add_argument("--stressed-book", metavar="FILE", help=words)
    group = add_results(parser)
    add_capital(group)
    add_files(group, "stressed")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Check everything that can be checked, compute, and then print and write."""
    levels = chosen_levels(options)
    _check_flags(options)
    check_outputs(output_files(options), [*input_files(options), options.stressed_book])
    inputs = read_inputs(options)
    after, scenario = _stressed(options, inputs)
    check_matrices(options, inputs.book, after)
    change = Change(options, inputs, after)
    inputs.announce()

    entries, steps = [], len(levels) * (len(_MEASURES) + Change.steps(options))
    with progress_bar(steps) as begin, deferred_warnings():
        for level in levels:
            entry: dict[str, Any] = {"level": level}
            found = {}
            for name, (title, measure) in _MEASURES.items():
                begin(words := f"{title} at {level:g}")
                found[name] = jc.stress_test(
                    inputs.book, level, after, measure=measure, **inputs.settings
                )
                entry[name] = describe_comparison(inputs, words, found[name])
            capital = _capital(inputs, found[options.capital])
            described = describe_comparison(inputs, f"economic capital at {level:g}", capital)
            entry["economic_capital"] = described | {"measure": options.capital}
            entries.append(entry | change.at(level, begin))
    # Every process has the same result, and the first one reports it.
    if jax.process_index():
        return
    result = inputs.summary | {"scenario": scenario, "after": change.after, "levels": entries}
    try:
        change.write()
    finally:
        show(result, options.json, print_stress)


def _check_flags(options: argparse.Namespace) -> None:
    multiples = _multiples(options)
    for name, value in multiples.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"--{name}-times is {value:g}: give 0 or more (1.5 raises it by half)")
    if (shift := options.correlation_shift) is not None and not 0 <= shift <= 1:
        raise ValueError(f"--correlation-shift is {shift:g}: give a part of the way, from 0 to 1")
    by_row = bool(multiples) or options.downgrade is not None
    if options.where and not by_row:
        raise ValueError(
            "--where limits --pd-times, --lgd-times, --rho-times, --contagion-times, "
            "--cover-times and --downgrade: add one of them"
        )
    if not (by_row or shift is not None or options.fix_factor or options.stressed_book):
        raise ValueError("give a scenario, such as --pd-times 2: see 'jaxcredit stress --help'")
    if options.stressed_book and (options.example or options.rank is not None):
        flag = "--example" if options.example else "--rank"
        raise ValueError(f"--stressed-book does not go with {flag}: drop one of them")


def _multiples(options: argparse.Namespace) -> dict[str, float]:
    given = {name: getattr(options, f"{name}_times") for name in _MULTIPLIED}
    return {name: value for name, value in given.items() if value is not None}


def _stressed(options: argparse.Namespace, inputs: Inputs) -> tuple[jc.Portfolio, dict[str, Any]]:
    """The stressed book; and for the JSON object, the scenario by the flags that gave it."""
    book = _second_book(options, inputs) if options.stressed_book else inputs.book
    multiples, where = _multiples(options), _where(options.where or [], book)
    factors = _fixed_factors(options.fix_factor or [], book)
    shift = options.correlation_shift
    stress = jc.Stress(
        **multiples,
        downgrade=options.downgrade or 0,
        correlation=shift or 0.0,
        factors=factors,
        where=where or None,
    )
    try:
        after = stress.apply(book, inputs.settings["model"])
    except ValueError as error:
        raise ValueError(f"in the scenario, {error}") from None
    scenario = {
        "stressed_book": options.stressed_book,
        **{f"{name}_times": value for name, value in multiples.items()},
        "downgrade": options.downgrade,
        "where": where or None,
        "correlation_shift": shift,
        "fix_factor": factors or None,
    }
    return after, {name: value for name, value in scenario.items() if value is not None}


def _second_book(options: argparse.Namespace, inputs: Inputs) -> jc.Portfolio:
    name = options.stressed_book
    flags = vars(options) | {"books": [name]}
    if is_written(name):
        # What these flags say of the tape is in the book that was written from it.
        flags |= dict.fromkeys(FOR_THE_TAPE) | {"fold_notches": False}
        flags |= dict.fromkeys(["transitions", "period"] if inputs.book.rating is None else [])
    book, reading = chosen_book(argparse.Namespace(**flags))
    if len(book) != len(inputs.book) or book.ids != inputs.book.ids:
        raise ValueError(
            f"{name} has other rows than the book: give the same loans in the same order"
        )
    if book.rating is not None and not np.allclose(_today(book), _today(inputs.book), rtol=1e-9):
        raise ValueError(
            f"{name} has other values in today's ratings, and that change would count as no loss: "
            "use --downgrade, or for the risk that remains after it, run 'jaxcredit risk' on it"
        )
    inputs.notes += [x for x in reading.notes if x not in inputs.notes]
    inputs.warnings += [x for x in reading.doubts if x not in inputs.warnings]
    return book


def _today(book: jc.Portfolio) -> np.ndarray:
    return np.asarray(book.values)[np.arange(len(book)), book.rating]


def _where(words: list[str], book: jc.Portfolio) -> dict[str, list[str]]:
    """Values by label. A row must have one of the values of each label."""
    known = {value for values in (book.ids or (), *book.labels.values()) for value in values}
    where: dict[str, list[str]] = {}
    for word in words:
        label, sign, values = (part.strip() for part in word.partition("="))
        if not sign:
            raise ValueError(
                f"--where is {quoted(word)}: give a label and values, as in sector=energy"
            )
        # A name may have a comma in it, as in "Acme, Inc.".
        names = [values] if values in known else [x.strip() for x in values.split(",")]
        same = next((x for x in where if x.casefold() == label.casefold()), label)
        where.setdefault(same, []).extend(names)
    return where


def _fixed_factors(words: list[str], book: jc.Portfolio) -> dict[Any, float]:
    """Values by the factor's name; for a single factor that has none, by its position."""
    names, fixed = book.factors or (), dict[Any, float]()
    for word in words:
        name, _, value = (part.strip() for part in word.rpartition("="))
        if name not in names and (name or factor_count(book) > 1):
            known = listed(names)
            remedy = f"name one of {known}" if names else "the book has one, so give only its value"
            raise ValueError(f"--fix-factor {quoted(word)} names no factor: {remedy}")
        factor = name or (names[0] if names else 0)
        try:
            number = float(value)
        except ValueError:
            number = math.nan
        if factor in fixed or not math.isfinite(number):
            raise ValueError(f"--fix-factor is {quoted(word)}: give each one number, such as -3")
        fixed[factor] = number
    return fixed


def _capital(inputs: Inputs, found: jc.Comparison) -> jc.Comparison:
    """The same comparison less the expected losses."""
    model = inputs.settings["model"]
    before = jax.device_get(less_expected_loss(found.before, inputs.book, model))
    after = jax.device_get(less_expected_loss(found.after, found.book, model))
    # The errors of the expected losses, if they have any.
    added = before.error**2 - found.before.error**2 + after.error**2 - found.after.error**2
    error = np.sqrt(found.change.error**2 + np.maximum(added, 0))
    change = change_between(before, after, np.subtract(after.value, before.value), error)
    return jc.Comparison(before, after, change, found.book)
