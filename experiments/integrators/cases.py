"""The paper's five-factor portfolio, the thesis's two matrices, and their reference values."""

import json

import jax
import numpy as np

import jaxcredit as jc
from experiments.cases import DATA, load

KNOWN = json.loads((DATA / "adaptive.json").read_text())
LOSSES = np.array(KNOWN["levels"], dtype=float)
TAILS = dict(zip(KNOWN["levels"], KNOWN["normal"], strict=True))
# The paper's own settings. It also splits one box at a time.
PAPER = {"transform": False, "bound": 5}


def five_factors():
    return load("huang5").book


def tail(loss, integrator, seed=0):
    """P(L > loss) under the normal law, which is the paper's integrand."""
    method, key = jc.Normal(integrator), jax.random.key(seed)
    return jc.tail_probability(five_factors(), loss, method=method, key=key)


def relative_errors(integrator, losses=LOSSES, seed=0):
    return np.asarray(tail(losses, integrator, seed).value) / [TAILS[x] for x in losses] - 1


def matrix(name):
    if name == "c11":
        return np.loadtxt(DATA / "correlation_11.csv", delimiter=",")
    i, j = np.indices((50, 50)) + 1
    return 0.3 + 0.7 * np.exp((-0.12 - 0.005 * np.maximum(i, j)) * np.abs(i - j))
