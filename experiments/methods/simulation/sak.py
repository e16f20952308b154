"""Sak (2010), Tables 1 to 7: python -m experiments.methods.simulation.sak

The naive method is `MonteCarlo`, and the new one is Algorithms 3 and 5 as printed, without strata.
An efficiency ratio is that of variance times CPU time. Our naive method is far quicker beside the
new one than the paper's was, so the ratios of the variances alone are printed too.
"""

import warnings

import numpy as np

import jaxcredit as jc
from experiments.methods.simulation.cases import KNOWN, book, copula, sak_case
from experiments.timing import cpu_time
from experiments.verdict import run

# The paper's efficiency ratios: the three probabilities of each table, then its three shortfalls.
RATIOS = {
    1: [7.98, 60.5, 2210, 11.2, 77.6, 2586],
    2: [42.3, 79.8, 236, 42.3, 109, 421],
    3: [6.04, 52.4, 446, 9.96, 56.9, 612],
    4: [40.8, 49.8, 65.5, 33.0, 71.7, 103],
    6: [5.93, 27.3, 184, 6.79, 35.3, 263],
    7: [15.7, 36.8, 358, 16.8, 55.5, 788],
}


def table(verdict, number, samples):
    names = [n for n in KNOWN if n.startswith(f"sak.t{number}.") and "over_draws" not in n]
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
        # The naive method may see too few of the furthest losses, and then says so.
        for label, found in ({"new": new} | ({"naive": naive} if naive.ok else {})).items():
            allowed = 5 * np.hypot(found.error, known["error"])
            verdict.close(f"{name} by the {label} method", found.value, known["reference"], allowed)
        print(
            f"{name[7:]:22}"
            + "".join(f"{x.value:12.5g}{1.96 * x.error / x.value:8.2%}" for x in (naive, new))
            + f"{known['printed']:11.5g}{known['reference']:11.5g}{variances:11.1f}"
            + f"{variances * slow / quick:11.1f}{printed:7g}",
            flush=True,
        )


def main(verdict, tables=tuple(range(1, 8)), samples=100_000):
    warnings.simplefilter("ignore", jc.AccuracyWarning)
    for number in tables:
        if number in RATIOS:
            table(verdict, number, samples)
        else:
            print("\nTable 5: the largest loading in each segment of our draw")
            loadings = np.asarray(book("sak_5factor_seed0").loadings)
            print(loadings.reshape(6, 200, 5).max(axis=1).round(2))
            verdict.right("Table 5: the systematic variance", (loadings**2).sum(axis=1) < 1)


if __name__ == "__main__":
    run(main)
