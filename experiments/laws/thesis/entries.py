"""One line of a table: what the thesis prints, an independent reference, and how we compute it."""

import json
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxcredit as jc
from experiments.cases import DATA
from experiments.verdict import within

KNOWN = json.loads((DATA / "huang.json").read_text())
EXACT, FORMULA = 1e-6, 1e-4


class Entry(NamedTuple):
    """`compute` gives an `Estimate`, or a list of numbers. `scale` puts it in the table's units."""

    name: str
    compute: Callable
    rtol: float
    scale: object = 1.0
    field: str = "reference"

    def result(self):
        """Our values, how far each may be from its reference, and the status."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.AccuracyWarning)
            found = self.compute()
        known = KNOWN[self.name]
        allowed = self.rtol * np.abs(self.reference)
        if "error" in known:
            allowed += 4 * np.hypot(known["error"], found.error)
        values = np.atleast_1d(getattr(found, "value", found)) * self.scale
        return values, allowed, jc.Status(int(getattr(found, "status", 0)))

    @property
    def reference(self):
        return np.atleast_1d(KNOWN[self.name][self.field]).astype(float)


def print_tables(verdict, entries):
    """Judge every entry by its reference, and print those that the thesis prints."""
    print(f"{'':40}{'thesis':>12}{'ours':>14}{'difference':>12}{'reference':>14}")
    for entry in entries:
        values, allowed, status = entry.result()
        verdict.close(f"{entry.name}, {entry.field}", values, entry.reference, allowed)
        if entry.field != "reference" or KNOWN[entry.name]["printed"] is None:
            continue
        printed = np.atleast_1d(np.array(KNOWN[entry.name]["printed"], dtype=float))
        columns = np.broadcast_arrays(printed, values, entry.reference, allowed)
        for row, (paper, ours, reference, slack) in enumerate(zip(*columns, strict=True)):
            note = "" if within(ours, reference, slack) else "  WRONG"
            note += f"  {status.name.lower()}" * bool(status)
            print(
                f"{entry.name * (row == 0):40}{paper:12.6g}{ours:14.7g}{ours - paper:12.2g}"
                f"{reference:14.7g}{note}",
                flush=True,
            )
