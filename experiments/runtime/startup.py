"""The example command's wall time beside importing JAX: python -m experiments.runtime.startup

Each round times the import, then the command with an empty cache, then the command again.
Further flags for the command go in one word, as in --flags="--method normal".
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time

import numpy as np

from experiments.verdict import run

TARGETS = (8, 3)
EXAMPLE = ["-m", "jaxcredit", "risk", "--example", "bank"]


def wall_time(arguments, cache):
    start = time.perf_counter()
    environment = os.environ | {"JAXCREDIT_CACHE_DIR": cache}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def main(verdict, rounds=5, flags=""):
    times, example = [], EXAMPLE + shlex.split(flags)
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            commands = ["-c", "import jax"], example, example
            times.append([wall_time(command, cache) for command in commands])
    imported, *runs = np.median(times, axis=0)
    print(f"import jax  {imported:5.1f} s")
    for name, seconds, target in zip(("first run", "second run"), runs, TARGETS, strict=True):
        print(f"{name:12}{seconds:5.1f} s  {seconds / imported:.1f} times (target {target})")
        verdict.target(f"the {name} over the import", seconds / imported, at_most=target)


if __name__ == "__main__":
    run(main)
