"""What many questions cost beside one: python -m experiments.methods.auto.sharing

On the bank book, in CPU time once compiled, over that of the 99.9% VaR. The calls take turns.
"""

import jax
import numpy as np

import jaxcredit as jc
from experiments.timing import cpu_time
from experiments.verdict import run

LEVEL = 0.999
# Each call, and the most VaRs that it should cost.
CALLS = {
    "value_at_risk": (lambda book, key: jc.value_at_risk(book, LEVEL, key=key), None),
    "risk_measures": (lambda book, key: jc.risk_measures(book, LEVEL, key=key), 2),
    "loss_distribution": (lambda book, key: jc.loss_distribution(book, key=key), 8),
    "stress_test": (lambda book, key: jc.stress_test(book, LEVEL, jc.Stress(pd=1.5), key=key), 4),
}


def main(verdict, keys=5):
    book = jc.read_example("bank")
    times = [
        [cpu_time(call, book, jax.random.key(seed))[1] for call, _ in CALLS.values()]
        for seed in range(keys + 1)
    ]
    medians = np.median(times[1:], axis=0)
    for (name, (_, most)), first, seconds in zip(CALLS.items(), times[0], medians, strict=True):
        ratio = seconds / medians[0]
        print(f"{name:20}{seconds:6.2f} s{ratio:6.1f} VaRs; the first call {first:.1f} s")
        if most is not None:
            verdict.target(f"{name} in VaRs", ratio, at_most=most)


if __name__ == "__main__":
    run(main)
