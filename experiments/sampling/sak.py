"""Sak (2010), Tables 1 to 7: python -m experiments.sampling.sak [samples]

The naive method is `MonteCarlo`, and the new one is Algorithms 3 and 5 as printed, without strata.
An efficiency ratio is that of variance times CPU time. Our naive method is far quicker beside the
new one than the paper's was, so the ratios of the variances alone are printed too.
"""

import sys
import warnings

import numpy as np

import jaxcredit as jc
from experiments.benchmarks.efficiency import cpu_time
from experiments.sampling.cases import KNOWN, book, copula, sak_case

# The paper's efficiency ratios: the three probabilities of each table, then its three shortfalls.
RATIOS = {
    1: [7.98, 60.5, 2210, 11.2, 77.6, 2586],
    2: [42.3, 79.8, 236, 42.3, 109, 421],
    3: [6.04, 52.4, 446, 9.96, 56.9, 612],
    4: [40.8, 49.8, 65.5, 33.0, 71.7, 103],
    6: [5.93, 27.3, 184, 6.79, 35.3, 263],
    7: [15.7, 36.8, 358, 16.8, 55.5, 788],
}


def table(number, samples):
    names = [n for n in KNOWN if n.startswith(f"sak.t{number}.") and "over_draws" not in n]
    missed = False
    print(f"\nTable {number}{'naive':>27}{'95%':>8}{'new':>12}{'95%':>8}{'paper':>11}", end="")
    print(f"{'reference':>11}{'variances':>11}{'efficiency':>11}{'paper':>7}")
    for name, printed in zip(
        sorted(names, key=lambda n: n.endswith("es")), RATIOS[number], strict=True
    ):
        loans, df, measure, loss = sak_case(name)
        runs = []
        for method in (jc.MonteCarlo, lambda n: jc.GeometricShortcut(n, stratify=False)):
            measure(loans, loss, model=copula(df), method=method(16))
            runs.append(cpu_time(measure, loans, loss, model=copula(df), method=method(samples)))
        (naive, slow), (new, quick), known = *runs, KNOWN[name]
        variances = float(naive.error / new.error) ** 2
        missed |= abs(new.value - known["reference"]) > 5 * np.hypot(new.error, known["error"])
        print(
            f"{name[7:]:22}"
            + "".join(f"{x.value:12.5g}{1.96 * x.error / x.value:8.2%}" for x in (naive, new))
            + f"{known['printed']:11.5g}{known['reference']:11.5g}{variances:11.1f}"
            + f"{variances * slow / quick:11.1f}{printed:7g}",
            flush=True,
        )
    return bool(missed)


def main():
    warnings.simplefilter("ignore", jc.AccuracyWarning)
    samples = int(float(sys.argv[1])) if sys.argv[1:] else 100_000
    missed = [table(number, samples) for number in (1, 2, 3, 4)]
    print("\nTable 5: the largest loading in each segment of our draw")
    print(np.asarray(book("sak_5factor_seed0").loadings).reshape(6, 200, 5).max(axis=1).round(2))
    return any(missed + [table(number, samples) for number in (6, 7)])


if __name__ == "__main__":
    sys.exit(int(main()))
