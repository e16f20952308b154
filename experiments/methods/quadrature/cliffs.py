"""The dearest uses of `LargePool` and `Exact`: python -m experiments.methods.quadrature.cliffs

Each case has a process of its own and an empty cache, and times its 99.9% figure twice: the whole
wait, in bare starts of JAX, and the compiled call, in scenarios of plain simulation of the same
book in NumPy. All times are CPU times. The 240-row books are synthetic, and off any lattice.

Each figure must agree with a dearer one that takes no shortcut: `Exact` with a lattice 16 times
as fine, and `LargePool` with the sectors written as loadings, which are not tabulated.
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import jaxcredit as jc
from experiments import baseline
from experiments.cases import load
from experiments.timing import cpu_time
from experiments.verdict import run

LEVEL, ROWS, SECTORS = 0.999, 240, 6
# Rows times scenarios in the simulation that is timed.
DRAWS = 2 * 10**7
# The most scenarios that a compiled call should cost.
TARGET = 500_000


def off_lattice(giant):
    """With `giant`, one name is as large as all the rest, and has a PD near the level."""
    random = np.random.default_rng(0)
    ead, pd = random.lognormal(3, 0.8, ROWS), 10 ** random.uniform(-3, -1.3, ROWS)
    if giant:
        ead[0], pd[0] = ead.sum(), 0.8 * (1 - LEVEL)
    rho, sector = random.uniform(0.1, 0.35, ROWS), np.arange(ROWS) % SECTORS
    correlation = (np.eye(SECTORS) + 1) / 2
    return jc.Portfolio(ead=ead, pd=pd, rho=rho, sector=sector, correlation=correlation)


def with_loadings(book):
    loadings = np.sqrt(book.rho)[:, None] * np.eye(len(book.correlation))[book.sector]
    columns = {name: getattr(book, name) for name in ("ead", "pd", "lgd", "correlation")}
    return jc.Portfolio(**columns, loadings=loadings)


# The book, the method and the measure.
CASES = {
    "large-pool": (lambda: load("bank").book, jc.LargePool(), jc.expected_shortfall),
    "exact": (lambda: off_lattice(giant=False), jc.Exact(), jc.expected_shortfall),
    "exact-var": (lambda: off_lattice(giant=False), jc.Exact(), jc.value_at_risk),
    "exact-giant": (lambda: off_lattice(giant=True), jc.Exact(), jc.expected_shortfall),
    "exact-sovereign": (lambda: load("sovereign").book, jc.Exact(), jc.expected_shortfall),
}


def timed(name, cache):
    """The two times, that of one scenario, and the values and errors of the two figures."""
    os.environ["JAXCREDIT_CACHE_DIR"] = cache
    make, method, measure = CASES[name]
    book = make()
    first = cpu_time(measure, book, LEVEL, method=method)[1]
    found, again = cpu_time(measure, book, LEVEL, method=method)
    scenarios = DRAWS // len(book)
    scenario = cpu_time(baseline.simulate, book, None, scenarios, 0)[1] / scenarios
    if isinstance(method, jc.Exact):
        dear = measure(book, LEVEL, method=jc.Exact(points=16 * method.points))
    else:
        dear = measure(with_loadings(book), LEVEL, method=method)
    return first, again, scenario, [(float(x.value), float(x.error)) for x in (found, dear)]


def bare_start():
    def used():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = used()
    subprocess.run([sys.executable, "-c", "import jax.numpy as j; j.zeros(1)"], check=True)
    return used() - before


def main(verdict, cases=tuple(CASES)):
    start, context = min(bare_start() for _ in range(3)), multiprocessing.get_context("spawn")
    print(f"A bare start takes {start:.2f} s.")
    print(f"{'':16}{'whole wait':>12}{'starts':>8}{'compiled':>10}{'scenarios':>11}{'error':>9}")
    for name in cases:
        with tempfile.TemporaryDirectory() as cache, ProcessPoolExecutor(1, context) as pool:
            first, again, scenario, figures = pool.submit(timed, name, cache).result()
        (value, error), (dear, least_error) = figures
        print(
            f"{name:16}{first:10.1f} s{first / start:8.1f}{again:8.2f} s{again / scenario:11,.0f}"
            f"{error / value:9.3%}",
            flush=True,
        )
        # The two share their nodes, so the sampling error is no excuse for a gap.
        verdict.close(f"{name} beside the dearer figure", value, dear, error)
        verdict.not_too_cautious(f"the error of {name}", error <= 1.25 * least_error)
        verdict.target(f"{name} in scenarios", again / scenario, at_most=TARGET)


if __name__ == "__main__":
    run(main)
