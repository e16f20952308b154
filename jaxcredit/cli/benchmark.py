"""`jaxcredit benchmark`: every method on synthetic books, with the hardware beside the figures."""

import argparse
import json
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcredit as jc
from jaxcredit.cli.book import status_of
from jaxcredit.cli.hardware import add_hardware, chosen_hardware, describe_hardware, print_hardware
from jaxcredit.io.examples.synthetic import dense_book, sector_book
from jaxcredit.measures.status import deferred_warnings

_LEVEL, _REPEATS = 0.999, 3
# By name: the book for a number of rows, the model, and the method for the hardware's settings.
_CASES: dict[str, tuple[Callable[[int], jc.Portfolio], Any, Callable[..., Any]]] = {
    "auto": (sector_book, jc.Gaussian(), jc.Auto),
    "auto-dense": (dense_book, jc.Gaussian(), jc.Auto),
    "auto-t": (sector_book, jc.StudentT(6), jc.Auto),
    "auto-beta-lgd": (sector_book, jc.Gaussian(lgd=jc.BetaLGD(3.0, -0.3)), jc.Auto),
    "creditrisk-plus": (lambda rows: dense_book(rows, 20, 0.8), jc.CreditRiskPlus(0.5), jc.Auto),
    "large-pool": (lambda rows: sector_book(rows, 1), jc.Gaussian(), jc.LargePool),
    "normal": (sector_book, jc.Gaussian(), jc.Normal),
    "saddlepoint": (lambda rows: sector_book(rows, 1), jc.Gaussian(), jc.Saddlepoint),
    "exact": (lambda rows: sector_book(rows // 10, 1), jc.Gaussian(), jc.Exact),
    "genz-malik": (
        lambda rows: sector_book(rows // 10, 3),
        jc.Gaussian(),
        lambda **more: jc.Normal(jc.GenzMalik(50_000), **more),
    ),
    "monte-carlo": (sector_book, jc.Gaussian(), lambda **more: jc.MonteCarlo(20_000, **more)),
    "two-step": (sector_book, jc.Gaussian(), lambda **more: jc.TwoStep(2048, **more)),
    "geometric-shortcut": (
        sector_book,
        jc.Gaussian(),
        lambda **more: jc.GeometricShortcut(2048, **more),
    ),
}


def add_command(commands: Any) -> None:
    """Add the subcommand to argparse's subparsers."""
    summary = "time the 99.9%% ES with all contributions under each method, on synthetic books"
    parser = commands.add_parser(
        "benchmark", help=summary, description=summary.replace("%%", "%"), allow_abbrev=False
    )
    parser.add_argument("--rows", type=int, default=10_000, help="in each book (default 10000)")
    parser.add_argument("--only", nargs="+", choices=_CASES, metavar="CASE", help=", ".join(_CASES))
    add_hardware(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=run, cached=False)


def run(options: argparse.Namespace) -> None:
    """Print each case as it ends, or all of them as JSON."""
    if options.rows < 100:
        raise ValueError(f"--rows is {options.rows}: give 100 or more")
    settings, hardware, results = chosen_hardware(options), describe_hardware(), []
    if not options.json:
        print_hardware(hardware)
        print("case                      rows  compile s   wall s    CPU s            ES    error")
    for name in options.only or _CASES:
        results.append(found := _time(name, options.rows, settings))
        if not options.json:
            status = "" if found["status"] == "ok" else "  " + found["status"]
            line = "{case:20}{rows:10,}{compile:11.1f}{wall:9.3f}{cpu:9.3f}{value:14.6g}"
            print(
                line.format(**found) + f"{found['error'] / found['value']:9.3%}{status}", flush=True
            )
    if options.json:
        flags = {name: getattr(options, name) for name in ("devices", "precision", "memory")}
        print(json.dumps({"hardware": hardware, "settings": flags, "results": results}, indent=2))


def _time(name: str, rows: int, settings: dict[str, Any]) -> dict[str, Any]:
    build, model, method = _CASES[name]
    book, times = build(rows), []
    with deferred_warnings():
        for _ in range(1 + _REPEATS):
            start = np.array([time.perf_counter(), time.process_time()])
            shares = jax.block_until_ready(
                jc.es_contributions(book, _LEVEL, model=model, method=method(**settings))
            )
            times.append(np.array([time.perf_counter(), time.process_time()]) - start)
    (wall, cpu), total = np.median(times[1:], axis=0), shares.total
    return {
        "case": name,
        "rows": len(book),
        "compile": times[0][0] - wall,
        "wall": wall,
        "cpu": cpu,
        "value": float(total.value),
        "error": float(total.error),
        "status": status_of(total),
    }
