"""The flags that name a book and say how to read it."""

import argparse
import re
import shlex
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxcredit as jc
from jaxcredit.book.filled import Filled, describe_filled
from jaxcredit.book.portfolio import first_loans, loan_sizes
from jaxcredit.io.currency import describe_rates
from jaxcredit.io.examples import EXAMPLES
from jaxcredit.io.layout import Layout
from jaxcredit.io.numbers import MARKS
from jaxcredit.io.reading import Reading
from jaxcredit.io.several import read_books
from jaxcredit.measures.display import places_for, printable

_AS_IN_PYTHON = (
    *("borrowers", "correlation", "repair_correlation", "ratings", "shorts", "transitions"),
    *("period", "fold_notches", "curves", "as_of", "day_first", "contagion", "guarantees"),
)
# These say how the tape's own columns become a book.
FOR_THE_TAPE = (
    *("column", "label", "factors", "unit", "fill", "fx", "decimal", "encoding"),
    *("borrowers", "ratings", "curves", "as_of"),
)
_FOR_FILES = *_AS_IN_PYTHON, *FOR_THE_TAPE, "times"
_EXAMPLES = {
    "--column": "ead=Balance",
    "--unit": "pd=percent",
    "--fill": "lgd=0.45",
    "--fx": "JPY=0.0067",
}
# More periods than this are a slip in --times, such as a step that is far too short.
_MOST_PERIODS = 10_000
# These flags are given once for each entry of Python's argument.
_REPEATED = {"columns": "column", "labels": "label", "units": "unit", "fill": "fill", "fx": "fx"}


def add_book(parser: argparse.ArgumentParser) -> None:
    """Add the flags that name the book and its other tables."""
    group = parser.add_argument_group("the book")
    words = "the loans, as CSV, TSV, XLSX or Parquet; several tapes are combined into one book"
    group.add_argument("books", nargs="*", metavar="book", help=words)
    group.add_argument("--example", choices=EXAMPLES, help="a synthetic book, in place of a file")
    group.add_argument("--correlation", metavar="FILE", help="a matrix of sector correlations")
    group.add_argument("--ratings", metavar="FILE", help="a table of pd, lgd or rho by rating")
    group.add_argument(
        "--borrowers", metavar="FILE", help="a table of borrowers, whose columns their loans get"
    )
    words = "for rows that lack it, as in lgd=0.45 or rho=basel; may be repeated"
    group.add_argument("--fill", action="append", metavar="PART=VALUE", help=words)
    words = "what one unit is worth, as in JPY=0.0067; one for each currency"
    group.add_argument("--fx", action="append", metavar="CURRENCY=RATE", help=words)
    group.add_argument(
        "--column", action="append", metavar="PART=NAME", help="as in ead=Balance; may be repeated"
    )
    words = "a column that is only a label; may be repeated"
    group.add_argument("--label", action="append", metavar="NAME", help=words)
    group.add_argument(
        "--factors", nargs="+", action="extend", metavar="A,B", help="the columns of loadings"
    )
    group.add_argument(
        "--unit", action="append", metavar="PART=UNIT", help="percent, permille, bp or fraction"
    )
    add_reading(group)
    group.add_argument(
        "--rank", type=int, help="first reduce the matrix to this many nonnegative factors"
    )
    group = parser.add_argument_group("shorts, migration, default times, contagion and guarantees")
    group.add_argument("--shorts", action="store_true", help="a negative exposure is a short row")
    words = "a rating transition matrix; rows need a rating, and value_<rating> or --curves"
    group.add_argument("--transitions", metavar="FILE", help=words)
    words = "the years that the matrix covers (default 1)"
    group.add_argument("--period", type=float, metavar="YEARS", help=words)
    words = "a rating such as A- takes the row of A, where it has none of its own"
    group.add_argument("--fold-notches", action="store_true", help=words)
    words = "zero rates by rating, to value bonds from their coupon and maturity"
    group.add_argument("--curves", metavar="FILE", help=words)
    words = (
        "the ends of the periods in years, as in 1,2,3, or 0.25:5 for every quarter to five years; "
        "--fill discount_rate=0.05 discounts the losses"
    )
    group.add_argument("--times", nargs="+", action="extend", metavar="T", help=words)
    group.add_argument("--as-of", metavar="DATE", help="today, if the maturities are dates")
    words = "whether 01/02/2030 is in February, where no date settles it"
    group.add_argument("--day-first", action=argparse.BooleanOptionalAction, help=words)
    words = "read the columns parent and contagion"
    group.add_argument("--contagion", action="store_true", help=words)
    words = "read the columns guarantor and cover"
    group.add_argument("--guarantees", action="store_true", help=words)


def add_reading(parser: Any) -> None:
    """Add the flags that also apply to a correlation matrix that is read alone."""
    parser.add_argument("--decimal", choices=MARKS, metavar=". or ,", help="the decimal mark")
    parser.add_argument("--encoding", metavar="NAME", help="the code page of text not in Unicode")
    words = "replace a slightly indefinite matrix with the nearest valid one"
    parser.add_argument("--repair-correlation", action="store_true", help=words)


def chosen_book(options: argparse.Namespace) -> tuple[jc.Portfolio, Reading]:
    """The book, and how it was read."""
    reading, times = Reading(options.encoding, options.decimal), _times(options)
    if bool(options.books) == bool(options.example):
        raise ValueError("give one book: one or more files of loans, or --example bank")
    if options.repair_correlation and options.correlation is None:
        raise ValueError("--repair-correlation does nothing without --correlation: drop it")
    if options.rank is not None and not (options.correlation or options.example):
        raise ValueError("--rank does nothing without --correlation: drop it")
    if options.example is not None:
        if given := [name for name in _FOR_FILES if getattr(options, name)]:
            raise ValueError(f"--example is a whole book: drop --{given[0].replace('_', '-')}")
        return jc.read_example(options.example), reading
    layout = Layout(
        **{name: getattr(options, name) for name in _AS_IN_PYTHON},
        columns={part.lower(): name for part, name in _pairs("--column", options.column).items()},
        labels=options.label,
        factors=[name.strip() for word in options.factors or () for name in word.split(",")],
        units=_pairs("--unit", options.unit),
        fill=_pairs("--fill", _split(options.fill)),
        fx=_pairs("--fx", _split(options.fx)) or None,
        times=times,
    )
    return read_books(options.books, layout, reading), reading


def input_files(options: argparse.Namespace) -> list[str]:
    """The files that the flags name as input."""
    _times(options)
    names = *options.books, options.borrowers, options.correlation, options.ratings
    return [name for name in (*names, options.transitions, options.curves) if name]


def numbers_in(words: list[str], options: argparse.Namespace) -> list[str]:
    """A flag such as `--times` takes every word after it. This moves the books' names out."""
    if not (options.books or options.example):
        while len(words) > 1 and not re.fullmatch(r"[-+\d.,:e]+", words[-1]):
            options.books = [words.pop(), *options.books]
    return words


def _times(options: argparse.Namespace) -> list[float] | None:
    if options.times is None:
        return None
    words = numbers_in(options.times, options)
    times: list[float] = []
    for word in filter(None, ",".join(words).split(",")):
        try:
            step, last = map(float, word.split(":") if ":" in word else (word, word))
            count = round(last / step)
        except (ValueError, ArithmeticError):
            count = 0
        if not 0 < count <= _MOST_PERIODS or abs(count * step - last) > 1e-3 * step * count:
            raise ValueError(
                f"--times has {word!r}: give years above 0, as in --times 1,2,3, or a step and a "
                "multiple of it, as in --times 0.25:5"
            )
        times += [last] if count == 1 else [last * k / count for k in range(1, count + 1)]
    return times


def supplied(book: jc.Portfolio, reading: Reading) -> dict[str, Any]:
    """For the JSON object: the values that `--fill` and `--fx` put into the book, if any."""
    filled = {part: entry._asdict() for part, entry in book.filled.items()}
    return {key: x for key, x in (("filled", filled), ("fx", reading.rates)) if x}


def book_features(book: jc.Portfolio) -> dict[str, Any]:
    """For the JSON object: the book's shorts, ratings, times and links, if it has any."""
    found: dict[str, Any] = {}
    if book.shorts:
        sizes = loan_sizes(book)
        long, short = float(sizes[sizes > 0].sum()), float(sizes[sizes < 0].sum())
        found["shorts"] = {"rows": int((sizes < 0).sum()), "long": long, "short": short}
    if book.transitions is not None:
        found["ratings"] = list(book.transitions.ratings)
    if book.times is not None:
        found |= {"times": list(book.times), "discounted": book.discount is not None}
    if book.parent is not None:
        parents = book.parent[book.parent >= 0]
        found["contagion"] = {"parents": len(np.unique(parents)), "dependants": len(parents)}
    if book.guarantor is not None:
        guarantors = first_loans(book)[book.guarantor[book.guarantor >= 0]]
        covered = float(loan_sizes(book) @ np.asarray(book.cover))
        found["guarantees"] = {"guarantors": len(np.unique(guarantors)), "rows": len(guarantors)}
        found["guarantees"]["covered"] = covered
    return found


def _describe_features(result: dict[str, Any]) -> Iterator[str]:
    if shorts := result.get("shorts"):
        long, short = shorts["long"], abs(shorts["short"])
        places = places_for(max(long, short))
        yield (
            f"the exposure is net: {long:,.{places}f} long, and {short:,.{places}f} short in "
            + _counted(shorts["rows"], "row")
        )
    if ratings := result.get("ratings"):
        span = " to ".join(dict.fromkeys([ratings[0], ratings[-1]]))
        yield f"migration between {_counted(len(ratings), 'rating')} ({span}) and default"
    if times := result.get("times"):
        discounted = "discounted" if result["discounted"] else "not discounted"
        yield f"defaults in {_counted(len(times), 'period')} to time {times[-1]:g}, {discounted}"
    if groups := result.get("contagion"):
        parents, rows = _counted(groups["parents"], "parent"), _counted(groups["dependants"], "row")
        yield f"contagion from {parents} to {rows}"
    if backing := result.get("guarantees"):
        givers, rows = (
            _counted(backing["guarantors"], "guarantor"),
            _counted(backing["rows"], "row"),
        )
        covered = f"{backing['covered']:,.{places_for(abs(backing['covered']))}f}"
        yield f"guarantees from {givers} for {rows}, which cover an exposure of {covered}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def describe_supplied(result: dict[str, Any]) -> list[str]:
    """What `book_features` and `supplied` put into the JSON object, in words."""
    filled = {part: Filled(**entry) for part, entry in result.get("filled", {}).items()}
    rates = describe_rates(result.get("fx", {}))
    lines = *_describe_features(result), describe_filled(filled), rates
    return [line[0].upper() + line[1:] for line in lines if line]


def _split(words: list[str] | None) -> list[str]:
    """One flag may hold several pairs, as in "rho=0.2,lgd=0.45". A decimal comma parts none."""
    return [pair for word in words or () for pair in re.split(r",(?=[^,=]*=)", word)]


def _pairs(flag: str, words: list[str] | None) -> dict[str, str]:
    pairs = {}
    for word in words or ():
        name, sign, value = (part.strip() for part in word.partition("="))
        if not sign or name in pairs:
            raise ValueError(f"{flag} is {word!r}: give each once, as in {flag} {_EXAMPLES[flag]}")
        pairs[name] = value
    return pairs


def as_flags(name: str, value: Any) -> str:
    """An argument of Python's as the command spells it: fx={'JPY': RATE} is --fx JPY=RATE."""
    flag = _REPEATED.get(name, name.replace("_", "-"))
    if isinstance(value, bool):
        return f"--{'no-' * (not value)}{flag}"
    if isinstance(value, dict):
        words = [f"{key}={x}" for key, x in value.items()]
    elif isinstance(value, list):
        words = value if name in _REPEATED else [",".join(map(str, value))]
    else:
        words = [value]
    return " ".join(f"--{flag} {shlex.quote(str(word))}" for word in words)


def status_of(result: Any) -> str:
    """A result's status, as the JSON object has it."""
    return jc.Status(int(result.status)).name.lower()


def tell(kind: str, message: str) -> str:
    """Print one line on standard error, and return it."""
    message = printable(" ".join(message.splitlines()))
    print(f"jaxcredit: {kind}: {message}", file=sys.stderr, flush=True)
    return message
