"""Whether the fits' 95% intervals cover: python -m experiments.calibration.recovery

Each case is fitted to many synthetic histories. For each parameter it prints the truth, the mean of
the estimates, their bias in their own standard deviations, and how often the interval covers.
"""

import numpy as np

from experiments.calibration.cases import CASES
from experiments.verdict import coverage_slack, run

RUNS = 400
# Three standard errors of a coverage over that many runs.
SLACK = 0.033
# A bias of half a standard deviation alone takes a coverage from 95% to 92%.
MOST_BIAS = 0.5


def coverage(case, runs):
    """For each parameter: the part of the intervals that cover, the mean estimate, and its bias."""
    simulate_and_fit, truth = CASES[case]
    fits = [simulate_and_fit(np.random.default_rng(seed), truth) for seed in range(runs)]
    intervals, found = [fit.interval() for fit in fits], {}
    for name, true in truth.items():
        low, high = np.transpose([interval[name] for interval in intervals])
        values = np.array([fit.parameters[name] if fit.converged else np.nan for fit in fits])
        covered = np.mean((low <= true) & (true <= high))
        found[name] = covered, values.mean(), (values.mean() - true) / values.std()
    return found


def main(verdict, cases=tuple(CASES), runs=RUNS):
    for case in cases:
        # A random intercept makes a fit far dearer.
        count = max(runs // 4, 2) if "GLMM" in case else runs
        slack = coverage_slack(SLACK, RUNS, count)
        for name, (covered, mean, bias) in coverage(case, count).items():
            true, what = CASES[case][1][name], f"{case}, {name}"
            print(
                f"{case:24}{name:23}{true:9.4g}{mean:11.4g}{bias:+7.2f}{covered:8.1%}", flush=True
            )
            verdict.right(f"{what}: the interval covers {covered:.1%}", covered >= 0.95 - slack)
            verdict.not_too_cautious(f"{what}: it covers {covered:.1%}", covered <= 0.95 + slack)
            verdict.close(f"{what}: the bias is {bias:+.2f}", bias, 0, MOST_BIAS + 3 / count**0.5)


if __name__ == "__main__":
    run(main)
