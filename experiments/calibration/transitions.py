"""Whether `fit_transitions`'s intervals cover: python -m experiments.calibration.transitions

Each case is fitted to many synthetic histories of a known chain in continuous time. For the entries
that expect ten moves or more, and for the rarer ones, it prints how often the 95% interval covers:
on average, and at the worst entry. It also prints the errors over the estimates' true scatter.
"""

import warnings

import numpy as np
from scipy.linalg import expm

import jaxcredit as jc
from experiments.verdict import coverage_slack, run

STATES = "AA", "A", "BBB", "BB", "B", "D"
# Synthetic yearly rates. AA never defaults directly, and only by way of other ratings.
RATES = np.array(
    [
        [0, 0.09, 0.008, 0.001, 0, 0],
        [0.025, 0, 0.06, 0.005, 0.002, 0.0005],
        [0.003, 0.05, 0, 0.055, 0.01, 0.002],
        [0.001, 0.005, 0.07, 0, 0.09, 0.01],
        [0, 0.002, 0.006, 0.07, 0, 0.07],
        [0, 0, 0, 0, 0, 0],
    ]
)
RATES -= np.diag(RATES.sum(1))
TRUTH = expm(RATES)
# The names, the years, and the yearly rate of withdrawal.
CASES = {"large": (3000, 10, 0.0), "withdrawals": (3000, 10, 0.06), "small": (300, 5, 0.06)}
RUNS = 1000
# Three standard errors of a coverage over that many runs, and a point for the steps of a count.
SLACK = 0.031
# With a few expected moves, Jeffreys's interval covers less at some true values: 88% at worst.
RARE_SLACK = 0.07
COMMON = 10


def simulate(random, names, years, withdrawal=0.0):
    """A history of rating changes. Half of the names are there at time 0, and the rest enter."""
    chances = np.column_stack([RATES - np.diag(np.diag(RATES)), np.full(len(RATES), withdrawal)])
    labels, default = np.array([*STATES, "NR"]), len(STATES) - 1
    name, state = np.arange(names), random.integers(default, size=names)
    time, rows = np.maximum(random.uniform(-years, years, names), 0.0), []
    while len(name):
        rows.append((name, time, labels[state]))
        name, time, state = (x[state < default] for x in (name, time, state))
        rising = chances[state].cumsum(1)
        time = time + random.exponential(1 / rising[:, -1])
        state = (random.uniform(0, rising[:, -1])[:, None] > rising).sum(1)
        name, time, state = (x[time <= years] for x in (name, time, state))
    columns = map(np.concatenate, zip(*rows, strict=True))
    return dict(zip(("id", "date", "rating"), columns, strict=True))


def measure(case, method, runs):
    """For each entry: the coverage, the error over the scatter, and whether moves are common."""
    names, years, withdrawal = CASES[case]
    with warnings.catch_warnings():
        # Among many small histories, some have PDs out of order or waves by chance.
        warnings.simplefilter("ignore", UserWarning)
        histories = (
            simulate(np.random.default_rng(seed), names, years, withdrawal) for seed in range(runs)
        )
        fits = [jc.fit_transitions(history, method, end=years) for history in histories]
    low, high = np.moveaxis([fit.interval() for fit in fits], 1, 0)
    covered = np.mean((low <= TRUTH) & (high >= TRUTH), axis=0)
    errors = np.sqrt(np.mean([fit.errors**2 for fit in fits], axis=0))
    scatter = np.sqrt(np.mean([(fit.matrix - TRUTH) ** 2 for fit in fits], axis=0))
    moves = np.mean([fit.at_risk for fit in fits], axis=0)[:, None] * np.minimum(TRUTH, 1 - TRUTH)
    return covered[:-1], errors[:-1] / scatter[:-1], moves[:-1] >= COMMON


def main(verdict, cases=tuple(CASES), methods=("cohort", "duration"), runs=RUNS):
    slack = coverage_slack(SLACK, RUNS, runs)
    for case in cases:
        for method in methods:
            covered, ratio, common = measure(case, method, runs)
            usual, rare, what = covered[common], covered[~common], f"{case}, {method}"
            print(
                f"{what:22} common {usual.mean():.1%}, worst {usual.min():.1%};"
                f" rare {rare.mean():.1%}, worst {rare.min():.1%};"
                f" error / scatter {ratio[common].min():.2f} to {ratio[common].max():.2f}",
                flush=True,
            )
            verdict.right(f"{what}: a common move covers {usual.min():.1%}", usual >= 0.95 - slack)
            verdict.right(
                f"{what}: a rare move covers {rare.min():.1%}", rare >= 0.95 - RARE_SLACK - slack
            )
            verdict.not_too_cautious(f"{what}: {usual.mean():.1%}", usual.mean() <= 0.95 + slack)
            # A scatter over n runs is itself uncertain by 1 / √(2n). Four of those are allowed.
            verdict.close(f"{what}: error / scatter", ratio[common], 1, 4 / (2 * runs) ** 0.5)


if __name__ == "__main__":
    run(main)
