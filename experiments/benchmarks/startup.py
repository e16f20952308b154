"""The example command's wall time beside importing JAX: python -m experiments.benchmarks.startup

Each round times the import, then the command with an empty cache, then the command again.
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np

ROUNDS = 5
TARGETS = (8, 3)
EXAMPLE = ["-m", "jaxcredit", "risk", "--example", "bank"]


def wall_time(arguments, cache):
    start = time.perf_counter()
    environment = os.environ | {"JAXCREDIT_CACHE_DIR": cache}
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - start


def main(flags):
    times = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as cache:
            commands = ["-c", "import jax"], EXAMPLE + flags, EXAMPLE + flags
            times.append([wall_time(command, cache) for command in commands])
    imported, *runs = np.median(times, axis=0)
    print(f"import jax  {imported:5.1f} s")
    for name, seconds, target in zip(("first run", "second run"), runs, TARGETS, strict=True):
        print(f"{name:12}{seconds:5.1f} s  {seconds / imported:.1f} times (target {target})")
    return any(seconds / imported > target for seconds, target in zip(runs, TARGETS, strict=True))


if __name__ == "__main__":
    sys.exit(int(main(sys.argv[1:])))
