"""`jaxcredit factorize`: a few nonnegative factors for a correlation matrix."""

from __future__ import annotations

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np

import jaxcredit as jc
from jaxcredit.cli.book import add_reading, status_of, tell
from jaxcredit.cli.settings import chosen_key
from jaxcredit.io.matrix import read_matrix
from jaxcredit.io.output import check_outputs, whole_file, write_csv
from jaxcredit.io.reading import Reading
from jaxcredit.measures.display import printable
from jaxcredit.measures.status import deferred_warnings


def add_command(commands: Any) -> None:
    """Add the subcommand to argparse's subparsers."""
    summary = "nonnegative loadings with unit rows that reproduce a correlation matrix"
    parser = commands.add_parser("factorize", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("correlation", help="a matrix, with names on its rows and columns")
    parser.add_argument("--rank", type=int, required=True, help="the number of factors")
    parser.add_argument("--starts", type=int, default=32, help="starting points (default 32)")
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default 0)")
    add_reading(parser)
    parser.add_argument("--output", type=Path, metavar="FILE", help="write the loadings as CSV")
    parser.add_argument("--json", action="store_true", help="print one JSON object, not CSV")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    """Print or write the loadings, and say how well they fit."""
    key = chosen_key(options)
    check_outputs([options.output], [options.correlation])
    reading = Reading(options.encoding, options.decimal)
    names, matrix = read_matrix(options.correlation, options.repair_correlation, reading)
    for doubt in reading.doubts:
        tell("warning", doubt)
    found = factorized(matrix, options.rank, starts=options.starts, key=key)
    loadings, fit = np.asarray(found.loadings).tolist(), describe_fit(matrix, found)
    header = ["name", *(f"loading_{k + 1}" for k in range(options.rank))]
    rows = [[name, *row] for name, row in zip(names, loadings, strict=True)]
    if options.output:
        with whole_file(options.output) as file:
            write_csv(file, header, rows)
    if options.json:
        print(json.dumps(fit | {"loadings": dict(zip(names, loadings, strict=True))}, indent=2))
        return
    if not options.output:
        write_csv(sys.stdout, header, ([printable(row[0]), *row[1:]] for row in rows))
    print(
        "residual {residual:.6g}; largest change {largest_change:.3g}".format(**fit),
        file=sys.stderr,
    )


def factorized(matrix: Any, rank: int, **settings: Any) -> jc.Factorization:
    """The factorization, with its warning in the command's words."""
    with deferred_warnings():
        found = jc.factorize_correlation(matrix, rank, **settings)
    if not found.ok:
        tell("warning", "the factorization has not converged: read its residual, or lower --rank")
    return found


def describe_fit(matrix: Any, found: jc.Factorization) -> dict[str, Any]:
    """For the JSON object."""
    loadings = np.asarray(found.loadings)
    return {
        "rank": loadings.shape[1],
        "residual": float(found.residual),
        "largest_change": float(np.abs(np.asarray(matrix) - loadings @ loadings.T).max()),
        "status": status_of(found),
    }
