"""Describes the public interface of the jaxcredit that is imported, through public names only.

`interface.ini` is this description of a release. To record one, with the release on PYTHONPATH:

    python tests/released/describe.py > tests/released/interface.ini
"""

import argparse
import contextlib
import dataclasses
import enum
import inspect
import io
import json
import os
import tempfile
import textwrap
from pathlib import Path
from unittest import mock

import numpy as np

import jaxcredit as jc
from jaxcredit.cli.main import main

HEADER = """\
# The released interface, as describe.py wrote it. Later versions may add to it, and do no more.
# A default such as Auto() stands for that class with the defaults in its own signature."""
# JAX calls these, and users do not.
PYTREE_HOOKS = {"tree_flatten", "tree_unflatten"}

FILES = {
    "book.csv": "id,ead,pd,lgd,rho,sector,desk\n"
    + "".join(f"n{i},{1 + i},0.05,0.5,0.2,{'AB'[i % 2]},north\n" for i in range(8)),
    "sectors.csv": ",A,B\nA,1,0.5\nB,0.5,1\n",
}
SIMULATED = "risk book.csv --correlation sectors.csv --level 0.9 --method monte-carlo --samples 5e4"
# By a short name: a command, and the CSV file that it writes, if any.
COMMANDS = {
    "risk": (f"{SIMULATED} --by desk --contributions out.csv", "out.csv"),
    "risk under a model with settings": (f"{SIMULATED} --model t --df 5 --rank 2", None),
    "factorize": ("factorize sectors.csv --rank 2 --output out.csv", "out.csv"),
    "devices": ("devices", None),
    "benchmark": ("benchmark --rows 100 --only monte-carlo", None),
}


def _classes():
    return {name: x for name in jc.__all__ if inspect.isclass(x := getattr(jc, name))}


def _own_names(cls):
    """Public attributes, methods and fields, apart from those of Python's own base classes."""
    bases = [base for base in cls.__mro__ if base.__module__.startswith("jaxcredit")]
    names = {name for base in bases for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names - PYTREE_HOOKS if not name.startswith("_"))


def _default(value):
    """A default as source text. A model or method shows only what differs from its defaults."""
    if inspect.isroutine(value):
        return value.__name__
    if type(value).__name__ not in jc.__all__:
        return repr(value)
    changed = [
        f"{name}={_default(getattr(value, name))}"
        for name, parameter in inspect.signature(type(value)).parameters.items()
        if not name.startswith("_") and getattr(value, name) != parameter.default
    ]
    return f"{type(value).__name__}({', '.join(changed)})"


class _Source(str):
    __repr__ = str.__str__


def signature(function):
    """The arguments, with their kinds and defaults, and without annotations."""
    parameters = [
        p.replace(
            annotation=p.empty,
            default=p.empty if p.default is p.empty else _Source(_default(p.default)),
        )
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def signatures():
    """Of every function, constructor and method."""
    found = {}
    for name in jc.__all__:
        value = getattr(jc, name)
        if inspect.isclass(value) and issubclass(value, Warning | enum.Enum):
            continue
        # A result that takes private arguments is built by the library alone.
        parameters = inspect.signature(value).parameters.values()
        if not any(p.name.startswith("_") and p.default is p.empty for p in parameters):
            found[name] = signature(value)
    for name, cls in _classes().items():
        if issubclass(cls, enum.Enum):
            continue
        for member in (*_own_names(cls), "__call__", "__len__"):
            if inspect.isroutine(method := getattr(cls, member, None)) and member in dir(cls):
                found[f"{name}.{member}"] = signature(method)
    return found


def names():
    """`__all__`, and the attributes of each class."""
    found = {"__all__": sorted(name for name in jc.__all__ if hasattr(jc, name))}
    found |= {name: _own_names(cls) for name, cls in _classes().items()}
    found["Portfolio"] = [
        name
        for name in dir(jc.Portfolio(ead=1.0, pd=0.01, rho=0.2))
        if not name.startswith("_") and name not in PYTREE_HOOKS
    ]
    found["Status"] = ["message"] if hasattr(jc.Status.OK, "message") else []
    return found


def fields():
    """The public fields of each dataclass, in their order."""
    return {
        name: [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]
        for name, cls in _classes().items()
        if dataclasses.is_dataclass(cls)
    }


def bases():
    """What `isinstance`, `except` and a warning filter rely on."""
    known = {*_classes().values(), UserWarning, int}
    return {
        name: sorted(base.__name__ for base in cls.__mro__[1:] if base in known)
        for name, cls in _classes().items()
    }


def statuses():
    return {code.name: [str(int(code))] for code in jc.Status}


def _parsers():
    """The command's parser and those of its subcommands, caught as the entry point parses."""
    with (
        mock.patch.object(
            argparse.ArgumentParser, "parse_known_args", autospec=True, side_effect=SystemExit
        ) as parse,
        contextlib.suppress(SystemExit),
    ):
        main([])
    top = parse.call_args.args[0]
    (commands,) = (a for a in top._actions if isinstance(a, argparse._SubParsersAction))
    return {"jaxcredit": top, **commands.choices}


def flags():
    """For each flag: how many values it takes, whether it repeats, its default and its choices."""
    found = {}
    for command, parser in _parsers().items():
        for action in parser._actions:
            words = [f"takes={1 if action.nargs is None else action.nargs}"]
            words += ["repeats"] * isinstance(action, argparse._AppendAction)
            words += [f"default={action.default}"] * (action.default != argparse.SUPPRESS)
            words += sorted(map(str, action.choices or ()))
            found |= {f"{command} {flag}": words for flag in action.option_strings or [action.dest]}
    return found


def required():
    """What each subcommand cannot run without."""
    return {
        command: [(a.option_strings or [a.dest])[0] for a in parser._actions if a.required]
        for command, parser in _parsers().items()
    }


def _keys(value, path=""):
    """The path to every entry of a JSON value, such as levels[].var.error."""
    if isinstance(value, dict) and value:
        return {key for name, x in value.items() for key in _keys(x, f"{path}.{name}")}
    if isinstance(value, list) and value:
        return {key for x in value for key in _keys(x, f"{path}[]")}
    return {path.removeprefix(".")}


def output(name):
    """Run one of `COMMANDS`, for its JSON keys and the columns of the file that it writes."""
    command, written = COMMANDS[name]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for file, text in FILES.items():
            Path(file).write_text(text)
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main([*command.split(), "--json"]) == 0
        keys = _keys(json.loads(printed.getvalue()))
        # An object that was released empty, such as model_settings, may gain entries.
        found = {"json": sorted(keys | {key.partition(".")[0] for key in keys})}
        if written:
            found["columns"] = Path(written).read_text().splitlines()[0].split(",")
    return found


def frames():
    """The columns of each kind of data frame, and the keys of results that are mappings."""
    labels = {"desk": ["north", "south"] * 4}
    book = jc.Portfolio(ead=np.arange(1.0, 9), pd=0.05, rho=0.2, labels=labels)
    simulated = {"method": jc.MonteCarlo(50_000)}
    shares = jc.es_contributions(book, 0.9, **simulated)
    rates = [0.012, 0.004, 0.031, 0.009, 0.02, 0.017]
    vasicek, lgd = jc.fit_vasicek(rates), jc.fit_lgd([0.2, 0.5, 0.4, 0.7, 0.3, 0.6])
    results = {
        "expected_loss": jc.expected_loss(book),
        "expected_shortfall": jc.expected_shortfall(book, 0.9, **simulated),
        "tail_probability": jc.tail_probability(book, 5.5, **simulated),
        "loss_distribution": jc.loss_distribution(book, [2.5, 5.5], **simulated),
        "es_contributions": shares,
        "stress_test": jc.stress_test(book, 0.9, jc.Stress(pd=2.0), **simulated),
        "fit_vasicek": vasicek,
        "fit_lgd": lgd,
    }
    test = lgd.wald_test(next(iter(lgd.parameters)))
    return {name: list(result.to_frame()) for name, result in results.items()} | {
        "es_contributions by a label": list(shares.to_frame(by="desk")),
        "es_contributions by a list": list(shares.to_frame(by=labels["desk"])),
        "concentration_ladder": list(jc.concentration_ladder(book, 0.9, **simulated)),
        "fit_vasicek parameters": list(vasicek.parameters),
        "fit_lgd parameters": list(lgd.parameters),
        "wald_test": [name for name in _own_names(type(test)) if not callable(getattr(test, name))],
    }


def _print_section(title, entries):
    print(f"\n[{title}]")
    for name, words in entries.items():
        if words or title == "required":
            line = f"{name}: {words if isinstance(words, str) else ' '.join(words)}"
            print(textwrap.fill(line, 100, subsequent_indent="    ", break_on_hyphens=False))


if __name__ == "__main__":
    print(HEADER)
    for part in (names, signatures, fields, bases, statuses, flags, required, frames):
        _print_section(part.__name__, part())
    with tempfile.TemporaryDirectory() as os.environ["JAXCREDIT_CACHE_DIR"]:
        for name in COMMANDS:
            _print_section(f"output of {name}", output(name))
