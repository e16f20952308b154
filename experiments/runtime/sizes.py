"""Books of many sizes in one process: python -m experiments.runtime.sizes

Each has 3 to 3,000 rows, evenly spread in the logarithm, and 1 to 30 sectors. It counts the books
whose ES compiles anything, with the cache on disk turned off, and the process's memory maps.
"""

import os
from pathlib import Path

import jax
import numpy as np

import jaxcredit as jc
from experiments.verdict import run

# A loose tolerance shortens the run, and compiles the same programs as any other.
METHOD = jc.Auto(0.05, max_evaluations=2048)
FIRST_BOOKS, MOST_COMPILING = 100, 10
# What the second half of the books may add to the memory maps. One program takes hundreds.
MOST_NEW_MAPS = 200


def random_book(random):
    rows, sectors = round(3 * 1000 ** random.uniform()), random.integers(1, 31)
    return jc.Portfolio(
        ead=random.lognormal(0, 1, rows),
        pd=random.uniform(0.005, 0.05, rows),
        rho=0.2,
        sector=random.integers(0, sectors, rows),
        correlation=0.5 + 0.5 * np.eye(sectors),
    )


def main(verdict, books=2000):
    os.environ["JAXCREDIT_CACHE"] = "off"
    random, events, compiles, maps = np.random.default_rng(0), [], [], []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for _ in range(books):
        events.clear()
        jc.expected_shortfall(random_book(random), 0.99, method=METHOD)
        compiles.append(any("backend_compile" in name for name in events))
        maps.append(Path("/proc/self/maps").read_bytes().count(b"\n"))
    first, middle = sum(compiles[:FIRST_BOOKS]), maps[books // 2]
    print(f"Books that compiled: {first} of the first {FIRST_BOOKS}, and {sum(compiles)} of all")
    print(f"Memory maps: {maps[0]:,} at first, {middle:,} half way, {maps[-1]:,} at the end")
    verdict.right("not even the first book was seen to compile", compiles[0])
    verdict.target("the books that compiled", first, at_most=MOST_COMPILING)
    verdict.target("the maps that the second half added", maps[-1] - middle, at_most=MOST_NEW_MAPS)


if __name__ == "__main__":
    run(main)
