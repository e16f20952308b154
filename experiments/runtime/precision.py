"""float32 beside float64 on every reference book: python -m experiments.runtime.precision"""

import warnings

import numpy as np

import jaxcredit as jc
from experiments.cases import MEASURES, NAMES, load
from experiments.verdict import run

LEVELS = 1 - np.array([1e-2, 1e-3, 1e-4, 1e-6])


def main(verdict, books=NAMES):
    warnings.simplefilter("ignore", jc.AccuracyWarning)
    for name in books:
        case = load(name)
        single, double = (
            np.array(
                [
                    f(case.book, LEVELS, model=case.model, method=way).value
                    for f in MEASURES.values()
                ]
            )
            for way in (jc.Auto(precision="float32"), jc.Auto())
        )
        gap = np.abs(single / double - 1).max()
        print(f"{name:14}{gap:9.1e}", flush=True)
        verdict.right(f"{name}: float32 differs by {gap:.1e}", gap <= 1e-3)


if __name__ == "__main__":
    run(main)
