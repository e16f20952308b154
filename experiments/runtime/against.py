"""This checkout's speed beside another's: python -m experiments.runtime.against --other PATH

Each case runs in two fresh processes, one for each checkout, which take turns. It reports the CPU
time of the first call, which compiles, and the least of the later ones. The library is used by
its public names, so any release will do. With no other checkout, it compares this one with itself.
"""

import os
import subprocess
import sys
from pathlib import Path

from experiments.verdict import run

ROOT = Path(__file__).parents[2]
# The most that a change may slow any case down.
SLOWER = 1.1
ES = "jc.es_contributions({}, 0.999, {}).total"
CASES = {
    "auto": ES.format("sector_book(10_000)", ""),
    "auto-lumpy": ES.format("sector_book(35, 4)", ""),
    "auto-t": ES.format("sector_book(10_000)", "model=jc.StudentT(6)"),
    "auto-beta-lgd": ES.format(
        "sector_book(10_000)", "model=jc.Gaussian(lgd=jc.BetaLGD(3.0, -0.3))"
    ),
    "auto-large": ES.format("sector_book(300_000, 50)", ""),
    "creditrisk-plus": ES.format("dense_book(10_000, 20, 0.8)", "model=jc.CreditRiskPlus(0.5)"),
    "large-pool": ES.format("sector_book(10_000, 1)", "method=jc.LargePool()"),
    "normal": ES.format("sector_book(10_000)", "method=jc.Normal()"),
    "saddlepoint": ES.format("sector_book(10_000, 1)", "method=jc.Saddlepoint()"),
    "exact": "jc.value_at_risk(whole_losses(125), 0.999, method=jc.Exact())",
    "genz-malik": ES.format("sector_book(1000, 3)", "method=jc.Normal(jc.GenzMalik(50_000))"),
    "monte-carlo": ES.format("sector_book(10_000)", "method=jc.MonteCarlo(5000)"),
    "two-step": ES.format("sector_book(2000)", "method=jc.TwoStep(2048)"),
    "geometric-shortcut": ES.format("sector_book(2000)", "method=jc.GeometricShortcut(2048)"),
    "optimizer": "least_es(load('concentrated').book).after",
}
WORKER = """
import functools, sys, time, warnings
import numpy as np, jaxcredit as jc
from experiments.cases import load
from jaxcredit.io.examples import synthetic
sector_book, dense_book = map(functools.cache, (synthetic.sector_book, synthetic.dense_book))
whole_losses = functools.cache(
    lambda n: jc.Portfolio(ead=1.0 + np.arange(n) % 100, pd=np.linspace(0.002, 0.02, n), rho=0.2)
)
def least_es(book):
    returns = 0.004 + 0.1 * np.asarray(book.lgd) * np.sqrt(np.asarray(book.pd))
    return jc.minimize_es(book, 0.999, returns=returns, upper=3 * book.ead)
warnings.simplefilter("ignore")
for _ in sys.stdin:
    start, found = time.process_time(), eval(sys.argv[1])
    figures = float(found.value), float(found.error)
    print(time.process_time() - start, *figures, flush=True)
"""


def worker(checkout, call):
    environment = os.environ | {"PYTHONPATH": str(checkout), "JAXCREDIT_CACHE": "off"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-c", WORKER, call], cwd=checkout, env=environment, **pipes
    )


def timed(*workers):
    """One call in each at once: its CPU time, value and error."""
    for process in workers:
        print(file=process.stdin, flush=True)
    return [list(map(float, process.stdout.readline().split())) for process in workers]


def main(verdict, other=str(ROOT), cases=tuple(CASES), repeats=5):
    print(f"{'':20}{'first call, s':>24}{'compiled, s':>27}")
    print(f"{'case':20}" + f"{'other':>9}{'this':>9}{'ratio':>7}  " * 2)
    for name in cases:
        with worker(Path(other), CASES[name]) as theirs, worker(ROOT, CASES[name]) as ours:
            first = timed(theirs, ours)
            # A short call is repeated more often, since its time varies more.
            turns = repeats * (20 if timed(theirs, ours)[0][0] < 0.1 else 1)
            later = [timed(theirs) + timed(ours) for _ in range(turns)]
        times = [x[0] for x in first], [min(turn[i][0] for turn in later) for i in (0, 1)]
        print(
            f"{name:20}" + "".join(f"{a:9.3f}{b:9.3f}{b / a:7.2f}  " for a, b in times), flush=True
        )
        (_, value, error), (_, own, own_error) = first
        verdict.close(f"{name}: the value", own, value, 4 * (error + own_error) + 1e-9 * value)
        for (a, b), part in zip(times, ("first call", "compiled"), strict=True):
            verdict.target(f"{name}, {part}: this time over the other's", b / a, at_most=SLOWER)


if __name__ == "__main__":
    run(main)
