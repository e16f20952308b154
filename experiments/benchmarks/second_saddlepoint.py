"""Contributions for 10,000 different names: python -m experiments.benchmarks.second_saddlepoint

The simplified formula makes one full solve at each node, and so is the unit of cost. The peak
memory is that of this whole process, compiler included. The last lines hold the names fixed and
raise their counts.
"""

import resource
import sys

import numpy as np

import jaxcredit as jc
from experiments.benchmarks.efficiency import cpu_time
from experiments.benchmarks.recursion import LEVEL, different_names


def median_time(function, *arguments, **settings):
    runs = [cpu_time(function, *arguments, **settings) for _ in range(4)]
    return runs[0][0], np.median([seconds for _, seconds in runs[1:]])


def main():
    book = different_names(10_000)
    var = jc.value_at_risk(book, LEVEL, method=jc.Saddlepoint()).value
    times = {}
    for formula in ("simplified", "second-saddlepoint"):
        method = jc.Saddlepoint(contributions=formula)
        shares, times[formula] = median_time(jc.var_contributions, book, loss=var, method=method)
        print(f"{formula:20}{times[formula]:6.2f} s; sum over VaR {shares.value.sum() / var:.6f}")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"peak memory {peak:.2f} GB (target 2)")
    few = different_names(125)
    for method in (jc.Saddlepoint(), jc.Exact()):
        for count in (1, 10, 1000, 100_000):
            pools = few.replace(count=count)
            _, seconds = median_time(jc.value_at_risk, pools, LEVEL, method=method)
            print(f"{type(method).__name__:12}125 rows of {count:<7}{1e3 * seconds:7.1f} ms")
    return peak > 2 or times["second-saddlepoint"] > 100 * times["simplified"]


if __name__ == "__main__":
    sys.exit(int(main()))
