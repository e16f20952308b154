"""The flags that choose a book, a model and a method."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxcredit.auto.method import Auto
from jaxcredit.io.examples import EXAMPLES, read_example
from jaxcredit.io.portfolio import read_portfolio
from jaxcredit.models.gaussian import Gaussian
from jaxcredit.models.student_t import StudentT
from jaxcredit.portfolio import Portfolio
from jaxcredit.simulation.monte_carlo import MonteCarlo


class _Choice(NamedTuple):
    build: Callable[..., Any]
    optional: tuple[str, ...] = ()
    required: tuple[str, ...] = ()


_CHOICES = {
    "model": {"gaussian": _Choice(Gaussian), "t": _Choice(StudentT, required=("df",))},
    "method": {
        "auto": _Choice(Auto, ("rtol", "max_evaluations")),
        "monte-carlo": _Choice(MonteCarlo, ("samples",)),
    },
}


def add_settings(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    group = parser.add_argument_group("the book")
    group.add_argument("book", nargs="?", help="a CSV file of loans")
    group.add_argument("--correlation", metavar="FILE", help="a CSV matrix of sector correlations")
    group.add_argument("--example", choices=EXAMPLES, help="a synthetic book, in place of a file")
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--model",
        choices=_CHOICES["model"],
        default="gaussian",
        help="the copula (default gaussian)",
    )
    group.add_argument("--df", type=float, help="degrees of freedom of the t copula")
    group = parser.add_argument_group("the method")
    group.add_argument(
        "--method", choices=_CHOICES["method"], default="auto", help="(default auto)"
    )
    group.add_argument(
        "--rtol", type=float, help=f"auto: the relative error to reach (default {Auto.rtol})"
    )
    group.add_argument(
        "--max-evaluations", type=float, metavar="N", help="auto: the most factor draws"
    )
    group.add_argument(
        "--samples",
        type=float,
        metavar="N",
        help=f"monte-carlo: scenarios (default {MonteCarlo.samples})",
    )
    group.add_argument("--seed", type=int, default=0, help="the random seed (default 0)")


def chosen(options: argparse.Namespace, family: str) -> Any:
    """The model or the method. A flag that belongs to another one is refused, not ignored."""
    name = getattr(options, family)
    choice = _CHOICES[family][name]
    given = {}
    for owner, other in _CHOICES[family].items():
        for setting in other.optional + other.required:
            value, flag = getattr(options, setting), "--" + setting.replace("_", "-")
            if value is None and setting in choice.required:
                raise ValueError(f"--{family} {name} needs {flag}: add it")
            if value is None:
                continue
            if setting not in choice.optional + choice.required:
                raise ValueError(
                    f"{flag} does nothing under --{family} {name}: "
                    f"drop it, or add --{family} {owner}"
                )
            given[setting] = value
    return choice.build(**given)


def chosen_book(options: argparse.Namespace) -> Portfolio:
    """Read the book."""
    if (options.book is None) == (options.example is None):
        raise ValueError("give one book: a CSV file of loans, or --example bank")
    if options.example is None:
        return read_portfolio(options.book, correlation=options.correlation)
    if options.correlation is not None:
        raise ValueError("--example has its own correlations: drop --correlation")
    return read_example(options.example)
