"""Whether gradients keep to a memory budget: python -m experiments.runtime.budget

Each job gets the least budget that it accepts, times one and times four, with the wide blocks of
an accelerator. XLA's own plan for the buffers of the whole gradient must fit in it.
"""

import os
import re

import jax

import jaxcredit as jc
from experiments.verdict import run
from jaxcredit.io.examples.synthetic import dense_book, sector_book

BETA = jc.Gaussian(lgd=jc.BetaLGD(3, -0.3))
JOBS = {
    "Auto, sectors": (sector_book(200_000), jc.Gaussian(), jc.Auto),
    "Auto, dense, t": (dense_book(50_000), jc.StudentT(6), jc.Auto),
    "Auto, beta LGD": (dense_book(20_000, 5), BETA, jc.Auto),
    "Auto, beta LGD, pools": (sector_book(300).replace(count=20), BETA, jc.Auto),
    "CreditRisk+": (dense_book(50_000, 20, 0.8), jc.CreditRiskPlus(0.5), jc.Auto),
    "LargePool": (sector_book(20_000), jc.Gaussian(), jc.LargePool),
    "Normal": (sector_book(20_000), jc.Gaussian(), jc.Normal),
    "Saddlepoint": (sector_book(20_000, 1), jc.Gaussian(), jc.Saddlepoint),
    "Exact": (sector_book(2000, 1), jc.Gaussian(), jc.Exact),
    "MonteCarlo": (sector_book(20_000), jc.Gaussian(), jc.MonteCarlo),
    "TwoStep": (sector_book(20_000), jc.Gaussian(), jc.TwoStep),
    "GeometricShortcut": (sector_book(20_000), jc.Gaussian(), jc.GeometricShortcut),
}


def lowered(book, model, method):
    def shortfall(book):
        return jc.expected_shortfall(book, 0.999, model=model, method=method).value

    return jax.jit(jax.grad(shortfall)).lower(book)


def least_budget(book, model, method):
    try:
        lowered(book, model, method(memory="1MB"))
    except ValueError as error:
        return int(re.search(r"about ([\d,]+) MB", str(error))[1].replace(",", "")) + 1
    return 1


def main(verdict, jobs=tuple(JOBS)):
    os.environ["JAXCREDIT_BLOCKS"] = "gpu"
    for name in jobs:
        book, model, method = JOBS[name]
        least = least_budget(book, model, method)
        for budget in (least, 4 * least):
            plan = lowered(book, model, method(memory=f"{budget}MB")).compile().memory_analysis()
            sizes = plan.temp_size_in_bytes, plan.argument_size_in_bytes, plan.output_size_in_bytes
            print(what := f"{name}: {sum(sizes) / 2**20:,.0f} of {budget:,} MB", flush=True)
            # The budget is a promise to the user, and no mere target.
            verdict.right(what, 0 < sum(sizes) <= budget * 2**20)
            jax.clear_caches()


if __name__ == "__main__":
    run(main)
