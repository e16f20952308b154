"""Li (2009), Tables 1 to 10: python -m experiments.methods.simulation.li

Each row is the mean and standard deviation of 100 runs. Its efficiency ratio is that of mean
squared error times CPU time, to the table's largest plain run. At these sizes a call's fixed cost
outweighs its scenarios, so the ratio for each scenario is printed too.

Many rows have too few scenarios to be unbiased, which is the paper's point. So all must be finite,
and the last of each table, which has the best sampler, must agree with the reference.
"""

import time
import warnings

import jax
import numpy as np

import jaxcredit as jc
from experiments.methods.simulation.cases import KNOWN, li_case
from experiments.verdict import run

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


def figures_of(names, sampler, size, seed):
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


def judge(verdict, name, values):
    """The bias must be below one run's noise. A VaR moves in steps of 1, and may miss by one."""
    known, noise = KNOWN[name], values.std(ddof=1)
    chance = 5 * np.hypot(noise / len(values) ** 0.5, known["error"])
    allowed = max(noise + chance, 1.0 * (".var" in name))
    verdict.close(
        f"{name}: a mean of {values.mean():.4f}", values.mean(), known["reference"], allowed
    )


def table(verdict, names, rows, repeats):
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
            figures_of(names, SAMPLERS[name], size, 0)
            start = time.process_time()
            values, scenarios = zip(
                *(figures_of(names, SAMPLERS[name], size, k) for k in range(repeats)), strict=True
            )
            seconds, values = (time.process_time() - start) / repeats, np.array(values)
            verdict.right(
                f"{names[0]}, {name} {size}: every run must be finite", np.isfinite(values)
            )
            costs = np.mean((values[:, -1] - truth[-1]) ** 2) * np.array(
                [seconds, np.mean(scenarios)]
            )
            label = name if isinstance(size, int) else "search"
            figures = "".join(f"{x.mean():10.4f}{x.std(ddof=1):8.4f}" for x in values.T)
            lines.append((f"{label:10}{size!s:>12}{1000 * seconds:6.0f}{figures}", costs))
    for name, last_row in zip(names, values.T, strict=True):
        judge(verdict, name, last_row)
    for text, costs in lines:
        ratios = lines[len(rows["plain"]) - 1][1] / costs
        print(f"{text}{ratios[0]:12.3g}{ratios[1]:13.3g}", flush=True)


def main(verdict, tables=tuple(range(1, 11)), keys=100):
    warnings.simplefilter("ignore", jc.AccuracyWarning)
    for names, rows in TABLES:
        if int(names[0].split(".")[1].removeprefix("t")) in tables:
            table(verdict, names, rows, max(keys, 2))


if __name__ == "__main__":
    run(main)
