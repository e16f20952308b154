"""`--report`: the further figures that the page needs, and what it takes to repeat the run."""

import argparse
import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import importlib
import os
import shlex
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxcredit as jc
from jaxcredit.api.ladder import lower_rungs
from jaxcredit.cli.book import input_files
from jaxcredit.cli.inputs import Inputs
from jaxcredit.io.sources import split_sheet
from jaxcredit.measures.display import optional, percent
from jaxcredit.report.page import Findings, labels_to_show

# The tail curve has this many points, and runs on by this part of its range beyond the largest ES.
_POINTS, _OVERRUN = 16, 0.2
# On more rows, points below the expected loss would cost more than all the rest of the curve.
_MANY_ROWS = 1000
# `Auto` holds the curve to no less than this: 1% of a probability is within the line's width.
_CURVE_RTOL = 0.01
_SLOW_IMPORTS = "scipy.special", "matplotlib.figure", "matplotlib.backends.backend_svg"


def prepare() -> None:
    """Raise if Matplotlib is missing. What the page needs is then imported during the solve."""
    optional("matplotlib", "plot")

    def load() -> None:
        # A broken package is reported where it is used.
        with contextlib.suppress(ImportError):
            for name in _SLOW_IMPORTS:
                importlib.import_module(name)

    threading.Thread(target=load).start()


def findings(
    options: argparse.Namespace,
    inputs: Inputs,
    totals: dict[float, dict[str, Any]],
    shares: dict[float, dict[str, Any]],
    entries: list[dict[str, Any]],
) -> Findings:
    """All that the page shows. `totals` and `shares` hold the estimates by level and measure,
    and `entries` the levels of the JSON object.
    """
    # The figures keep their text as text, so the browser draws the letters that Matplotlib lacks.
    warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from")
    book, settings, level = inputs.book, inputs.settings, next(iter(totals))
    curve, ladder = _curve_and_rungs(inputs, _losses(inputs, totals), level)
    ladder["book"] = totals[level]["var"]
    cautions = list(inputs.warnings)
    checked = {"the tail curve": curve, "the granular VaR": ladder["granular"]}
    for title, estimate in (
        checked | {"the VaR of defaults alone": ladder.get("defaults")}
    ).items():
        if estimate is not None and (worst := int(np.max(estimate.status))):
            cautions.append(f"In {title}, {jc.Status(worst).message}")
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
        + (", ".join(map(os.path.basename, options.books)) or f"the {options.example} example"),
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
        entries=entries,
    )


def _losses(inputs: Inputs, totals: dict[float, dict[str, Any]]) -> np.ndarray:
    """The tail curve's points, which span the expected loss and every VaR and ES."""
    marks = [float(x[name].value) for x in totals.values() for name in ("var", "es")]
    marks = [x for x in marks if np.isfinite(x)] + [inputs.summary["expected_loss"]]
    low, high = min(marks), max(marks)
    if len(inputs.book) <= _MANY_ROWS:
        low = min(low, 0.0)
    return np.linspace(low, high + (_OVERRUN * (high - low) or 1.0), _POINTS)


def _curve_and_rungs(inputs: Inputs, losses: np.ndarray, level: float) -> tuple[Any, Any]:
    """The tail curve, and the ladder up to the book's own VaR."""
    book, settings, method = inputs.book, inputs.settings, inputs.settings["method"]
    if isinstance(method, jc.Auto):
        method = dataclasses.replace(method, rtol=max(float(method.rtol), _CURVE_RTOL))

    def curve() -> jc.LossDistribution:
        return jc.loss_distribution(book, losses, **settings | {"method": method})

    rungs = functools.partial(lower_rungs, book, level, **settings)
    # Devices and processes must keep in step, and a memory budget is for one solve at a time.
    if jax.process_count() > 1 or method.devices is not None or method.memory is not None:
        return curve(), rungs()
    # The ladder has programs of its own, which are loaded or compiled while the curve is solved.
    with ThreadPoolExecutor(1) as pool:
        meanwhile = pool.submit(contextvars.copy_context().run, rungs)
        return curve(), meanwhile.result()


def _digest(name: str) -> str | None:
    """A file's SHA-256; None for a pipe, which cannot be read again."""
    if not os.path.isfile(path := split_sheet(name)[0]):
        return None
    with open(path, "rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()} ({path})"
