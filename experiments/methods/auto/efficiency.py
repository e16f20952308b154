"""Auto's efficiency beside NumPy Monte Carlo: python -m experiments.methods.auto.efficiency

Efficiency is 1 / (mean squared error · CPU time), without compile time. The two take turns, so
that a busy machine slows both. Auto runs with default settings; its squared error is its variance
over 30 keys plus whatever squared bias stands out from the reference's own error. The baseline's
is the variance of its estimator, and it runs on one thread, which is its most efficient.
"""

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import jaxcredit as jc
from experiments import baseline
from experiments.cases import load
from experiments.timing import cpu_time
from experiments.verdict import run

LEVEL = 0.999
LOSS = 20000.0
MEASURES = {
    "tail": (jc.tail_probability, LOSS, None),
    "var": (jc.value_at_risk, LEVEL, jc.var_contributions),
    "es": (jc.expected_shortfall, LEVEL, jc.es_contributions),
}
TARGETS = [
    ("sak21", "tail", 20_000),
    ("sak21-t10", "tail", 2000),
    ("bank", "var", 50_000),
    *((name, "es", 20) for name in ("concentrated", "islands", "opposed", "sovereign")),
]


def scenario_variance(case, name, losses):
    """The baseline's variance, times its number of scenarios."""
    if name == "tail":
        p = case.tails[LOSS][0]
        return p * (1 - p)
    if name == "es":
        return baseline.var_and_es(losses, LEVEL)["es"][1] ** 2 * len(losses)
    # Too few scenarios fit in a benchmark to see the density at the VaR, so Auto supplies it.
    low, high = jc.value_at_risk(case.book, [LEVEL - 5e-5, LEVEL + 5e-5], model=case.model).value
    return LEVEL * (1 - LEVEL) * float((high - low) / 1e-4) ** 2


def compare(verdict, book, name, keys):
    case = load(book)
    measure, argument, contributions = MEASURES[name]
    truth, doubt = case.tails[LOSS] if name == "tail" else case.levels[LEVEL][name]
    scenarios = int((4e7 if name == "es" else 1e7) / len(case.book))
    values, losses, times = [], [], []
    for seed in range(keys + 1):
        settings = {"model": case.model, "key": jax.random.key(seed)}
        estimate, alone = cpu_time(measure, case.book, argument, **settings)
        shared = np.nan
        if contributions:
            shared = cpu_time(contributions, case.book, argument, **settings)[1]
        with threadpool_limits(1):
            sample, plain = cpu_time(baseline.simulate, case.book, case.df, scenarios, seed)
        if seed:  # The first turn compiles.
            values.append(float(estimate.value))
            losses.append(sample)
            times.append((alone, shared, plain / scenarios))
    alone, shared, per_scenario = np.mean(times, axis=0)
    # As in `experiments.methods.auto.accuracy`, but 1% for a probability, which is five times rtol.
    allowed = (0.01 if name == "tail" else 0.005) * truth + 3 * doubt
    verdict.close(f"{book}, {name}", values, truth, allowed)
    variance = np.var(values, ddof=1)
    error = variance + max((np.mean(values) - truth) ** 2 - doubt**2 - variance / keys, 0)
    plain_cost = scenario_variance(case, name, np.concatenate(losses)) * per_scenario
    efficiency = plain_cost / (error * alone)
    return np.sqrt(error) / truth, alone, per_scenario, efficiency, shared / alone


def main(verdict, books=tuple(book for book, _, _ in TARGETS), keys=30):
    print("book          measure  error   CPU s  baseline ns   efficiency   target  contributions")
    for book, name, target in TARGETS:
        if book not in books:
            continue
        error, seconds, per_scenario, ratio, shares = compare(verdict, book, name, max(keys, 2))
        print(
            f"{book:14}{name:6}{error:8.3%}{seconds:8.2f}"
            f"{1e9 * per_scenario / len(load(book).book):13.1f}"
            f"{ratio:13,.0f}{target:9,}{shares:15.1f}",
            flush=True,
        )
        verdict.target(f"{book}: the efficiency", ratio, at_least=target)
        if name != "tail":
            verdict.target(f"{book}: the cost with contributions", shares, at_most=3)


if __name__ == "__main__":
    run(main)
