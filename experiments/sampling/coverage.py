"""The samplers' 95% intervals on books with several causes: python -m experiments.sampling.coverage

The reference's own error, a small part of a run's, is added to each interval.
"""

import sys

import jax
import numpy as np

import jaxcredit as jc
from experiments.cases import MEASURES, load

SAMPLES, KEYS, LEVEL = 2000, 200, 0.999


def score(name, sampler, measure, keys):
    """The part of the intervals that cover, and the mean's miss in its own standard errors."""
    case = load(name)
    truth, doubt = case.levels[LEVEL][measure]
    runs = [
        MEASURES[measure](case.book, LEVEL, method=sampler(SAMPLES), key=jax.random.key(k))
        for k in range(keys)
    ]
    values, errors = np.array([(run.value, run.error) for run in runs]).T
    covered = np.abs(values - truth) <= 1.96 * np.hypot(errors, doubt)
    return covered.mean(), (values.mean() - truth) / np.hypot(values.std() / keys**0.5, doubt)


def main():
    missed = False
    for name in ("islands", "opposed"):
        for sampler in (jc.TwoStep, jc.GeometricShortcut):
            for measure in MEASURES:
                coverage, miss = score(name, sampler, measure, KEYS)
                print(
                    f"{name:9}{sampler.__name__:19}{measure:4}{coverage:7.1%}{miss:+6.1f}",
                    flush=True,
                )
                missed |= coverage < 0.9 or abs(miss) > 5
    return missed


if __name__ == "__main__":
    sys.exit(int(main()))
