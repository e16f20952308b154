"""`--report`: the further figures that the page needs, and what it takes to repeat the run."""

import argparse
import hashlib
import os
import shlex
import warnings
from typing import Any

import jax
import numpy as np

import jaxcredit as jc
from jaxcredit.api.risk import curve_grid
from jaxcredit.cli.book import input_files
from jaxcredit.cli.inputs import Inputs
from jaxcredit.cli.settings import in_flags
from jaxcredit.io.sources import split_sheet
from jaxcredit.measures.display import percent
from jaxcredit.report.page import Findings, labels_to_show

# The tail curve has this many points, and runs on to this multiple of the largest ES.
_POINTS, _REACH = 25, 1.2


def findings(
    options: argparse.Namespace,
    inputs: Inputs,
    totals: dict[float, dict[str, Any]],
    shares: dict[float, dict[str, Any]],
) -> Findings:
    """All that the page shows. `totals` and `shares` hold the estimates by level and measure."""
    # The figures keep their text as text, so the browser draws the letters that Matplotlib lacks.
    warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from")
    book, settings, level = inputs.book, inputs.settings, next(iter(totals))
    end = _REACH * max(float(pair["es"].value) for pair in totals.values()) or 1.0
    curve = jc.loss_distribution(book, curve_grid(book, end, _POINTS), **settings)
    ladder = jc.concentration_ladder(book, level, **settings)
    cautions = list(inputs.warnings)
    for title, estimate in (("the tail curve", curve), ("the granular VaR", ladder["granular"])):
        if worst := int(np.max(estimate.status)):
            cautions.append(f"In {title}, {in_flags(jc.Status(worst).message)}")
    record = [
        ("Command", shlex.join(["jaxcredit", *options.arguments])),
        ("Seed", str(options.seed)),
        (
            "Versions",
            f"jaxcredit {jc.__version__}, JAX {jax.__version__} on {jax.default_backend()}",
        ),
        ("Model", repr(settings["model"])),
        ("Method", repr(settings["method"])),
        (f"ES at {percent(level)}", totals[level]["es"].method),
        *(("Input", note) for note in inputs.notes),
        *(("SHA-256", digest) for name in input_files(options) if (digest := _digest(name))),
    ]
    return Findings(
        title="Credit risk of "
        + os.path.basename(options.book or f"the {options.example} example"),
        book=book,
        expected_loss=inputs.summary["expected_loss"],
        totals=totals,
        shares=shares[level]["es"],
        capital_shares=shares[level]["economic_capital"],
        capital_measure=options.capital,
        curve=jax.device_get(curve),
        ladder=ladder,
        by=[options.by] if options.by else labels_to_show(book),
        settings=record,
        warnings=cautions,
    )


def _digest(name: str) -> str | None:
    """A file's SHA-256; None for a pipe, which cannot be read again."""
    if not os.path.isfile(path := split_sheet(name)[0]):
        return None
    with open(path, "rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()} ({path})"
