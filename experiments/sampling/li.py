"""Li (2009), Tables 1 to 10: python -m experiments.sampling.li [repeats]

Each row is the mean and standard deviation of 100 runs. Its efficiency ratio is that of mean
squared error times CPU time, to the table's largest plain run. At these sizes a call's fixed cost
outweighs its scenarios, so the ratio for each scenario is printed too.
"""

import sys
import time
import warnings

import jax
import numpy as np

import jaxcredit as jc
from experiments.sampling.cases import KNOWN, li_case

SAMPLERS = {
    "plain": jc.MonteCarlo,
    "direct": jc.Direct,
    "one-step": lambda n: jc.TwoStep(n, shift=False, stratify=False),
    "two-step": lambda n: jc.TwoStep(n, stratify=False),
}


def at_level(prefix, level):
    return f"li.{prefix}.var{level}", f"li.{prefix}.es{level}"


FAR = 0.999, 0.9999, 0.99999
# A pair of sizes is a search: so many steps, and the scenarios in each.
TABLES = [
    (
        at_level("t1.mpm", 0.95),
        {
            "plain": [100, 200, 500, 1000, 2000],
            "two-step": [(8, 50), (9, 100)],
            "direct": [100, 500, 1000],
        },
    ),
    (at_level("t2.mpm", 0.99), {"plain": [500, 1000, 2000], "direct": [100, 500, 1000]}),
    *((at_level("t3.mpm", level), {"plain": [10_000], "direct": [10_000]}) for level in FAR),
    (["li.t4.mpm.sr_poly"], {"plain": [500, 1000, 2000], "direct": [100, 500, 1000]}),
    (
        at_level("t5.ncm", 0.95),
        {
            "plain": [1000, 2000, 4000],
            "one-step": [(10, 100), (9, 200)],
            "direct": [500, 1000, 2000],
        },
    ),
    (at_level("t6.ncm", 0.99), {"plain": [1000, 2000, 4000], "direct": [500, 1000]}),
    *((at_level("t7.ncm", level), {"plain": [10_000], "direct": [10_000]}) for level in FAR),
    (["li.t8.ncm.sr_poly"], {"plain": [100, 500, 1000, 5000], "direct": [100, 500, 1000]}),
    (["li.t9.ncm.sr_exp"], {"plain": [1000, 5000, 10_000], "one-step": [100, 500, 1000]}),
    (
        at_level("t10.seed0", 0.95),
        {
            "plain": [1000, 2000, 9100],
            "two-step": [(10, 200), (13, 700)],
            "direct": [1000, 2000, 9100],
        },
    ),
]


def run(names, sampler, size, seed):
    """The table's figures, and the number of scenarios behind each."""
    cases, key = [li_case(name) for name in names], jax.random.key(seed)
    if isinstance(size, int):
        found = [
            f(book, *x, model=model, method=sampler(size), key=key) for book, model, f, x in cases
        ]
        return [float(x.value) for x in found], size
    book, model, _, (level,) = cases[0]
    found = jc.bisect_quantile(
        book, level, steps=size[0], model=model, method=sampler(size[1]), key=key
    )
    shortfall = (found.es_lower.value + found.es_upper.value) / 2
    return [found.var.value, shortfall], size[1] * len(found.curve.loss)


def table(names, rows, repeats):
    truth = np.array([KNOWN[name]["reference"] for name in names])
    print(
        "\n"
        + "; ".join(
            f"{n}: {KNOWN[n]['reference']:.6g} (paper {KNOWN[n]['printed']})" for n in names
        )
    )
    print(f"{'':22}{'ms':>6}{'      mean      sd' * len(names)}  efficiency  by scenario")
    lines = []
    for name, sizes in rows.items():
        for size in sizes:
            run(names, SAMPLERS[name], size, 0)
            start = time.process_time()
            values, scenarios = zip(
                *(run(names, SAMPLERS[name], size, k) for k in range(repeats)), strict=True
            )
            seconds, values = (time.process_time() - start) / repeats, np.array(values)
            costs = np.mean((values[:, -1] - truth[-1]) ** 2) * np.array(
                [seconds, np.mean(scenarios)]
            )
            label = name if isinstance(size, int) else "search"
            figures = "".join(f"{x.mean():10.4f}{x.std(ddof=1):8.4f}" for x in values.T)
            lines.append((f"{label:10}{size!s:>12}{1000 * seconds:6.0f}{figures}", costs))
    for text, costs in lines:
        ratios = lines[len(rows["plain"]) - 1][1] / costs
        print(f"{text}{ratios[0]:12.3g}{ratios[1]:13.3g}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jc.AccuracyWarning)
    for names, rows in TABLES:
        table(names, rows, int(sys.argv[1]) if sys.argv[1:] else 100)
