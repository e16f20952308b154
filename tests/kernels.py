"""One case for each solver, and a program that compares them on one device and on all.

python -m tests.kernels NAME...
"""

import dataclasses
import json
import sys
import warnings

import jax
import numpy as np

import jaxcredit as jc
from jaxcredit.io.examples.synthetic import dense_book, sector_book
from tests.books import lumpy, pools


def es(book, **settings):
    return jc.expected_shortfall(book, 0.99, **settings)


def risk(function):
    return lambda book, **settings: jc.shortfall_risk(book, function, 2.0, **settings)


GAUSSIAN, SHORT = jc.Gaussian(), jc.Auto(0.01, max_evaluations=4096, exact=False)
CASES = {
    "auto": (es, sector_book(600, 3), GAUSSIAN, SHORT),
    "auto-t": (es, pools(), jc.StudentT(6), SHORT),
    "auto-beta": (es, pools(), jc.Gaussian(lgd=jc.BetaLGD(3.0, -0.3)), SHORT),
    "auto-few-names": (es, lumpy(), GAUSSIAN, jc.Auto()),
    "frozen": (es, sector_book(100, 3), GAUSSIAN, None),
    "auto-spread": (jc.standard_deviation, pools(), GAUSSIAN, SHORT),
    "polynomial": (risk(jc.Polynomial(2)), lumpy(), GAUSSIAN, jc.Normal()),
    "exponential": (risk(jc.Exponential(0.2)), pools(), GAUSSIAN, SHORT),
    "creditrisk-plus": (es, dense_book(40, 3, 0.8), jc.CreditRiskPlus(0.5), SHORT),
    "double-t": (es, lumpy(count=30), jc.DoubleT(5, 5), jc.LargePool()),
    "large-pool": (es, pools(), GAUSSIAN, jc.LargePool()),
    "normal": (es, pools(), GAUSSIAN, jc.Normal(jc.Sobol(2048))),
    "saddlepoint": (es, lumpy(count=30), GAUSSIAN, jc.Saddlepoint()),
    "exact": (es, lumpy(ead=np.arange(1.0, 9), lgd=1.0), GAUSSIAN, jc.Exact()),
    "genz-malik": (es, pools(), GAUSSIAN, jc.Normal(jc.GenzMalik(5000))),
    "adaptive-monte-carlo": (es, pools(), GAUSSIAN, jc.Normal(jc.AdaptiveMonteCarlo(10_000))),
    "monte-carlo": (es, pools(), GAUSSIAN, jc.MonteCarlo(50_000)),
    "two-step": (es, lumpy(), GAUSSIAN, jc.TwoStep(50_000)),
    "direct": (es, lumpy(), GAUSSIAN, jc.Direct(50_000)),
    "geometric-shortcut": (es, lumpy(), jc.StudentT(6), jc.GeometricShortcut(10_000)),
}


def case(name):
    """The measure, book, model and method. A frozen method is made when it is needed."""
    measure, book, model, method = CASES[name]
    return measure, book, model, method or jc.freeze(book, 0.99, method=SHORT)


def value_and_gradient(name, **hardware):
    """The function of the case's book."""
    measure, _, model, method = case(name)
    method = dataclasses.replace(method, **hardware)
    return jax.value_and_grad(lambda book: measure(book, model=model, method=method).value)


def numbers(name, **hardware):
    """The value, and each part of the gradient."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.AccuracyWarning)
        found = value_and_gradient(name, **hardware)(CASES[name][1])
    return [np.ravel(leaf).tolist() for leaf in jax.tree.leaves(found)]


def assert_same(found, wanted, rtol):
    for part, truth in zip(found, wanted, strict=True):
        assert np.abs(truth).max() > 0
        np.testing.assert_allclose(part, truth, atol=rtol * np.abs(truth).max(), equal_nan=False)


if __name__ == "__main__":
    import tests.conftest  # noqa: F401

    pairs = {name: [numbers(name), numbers(name, devices="all")] for name in sys.argv[1:]}
    print(json.dumps({"devices": jax.device_count(), "pairs": pairs}))
