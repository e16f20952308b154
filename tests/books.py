"""Small books that several test files share, so that each shape compiles once in a process."""

from pathlib import Path

import numpy as np
import pytest

import jaxcredit as jc

EAD = np.array([13.7, 2.9, 41.3, 7.7, 19.1, 5.3, 29.9, 11.3]) ** 1.01
PD = np.array([0.02, 0.08, 0.004, 0.05, 0.01, 0.1, 0.007, 0.03])
LGD = np.array([0.45, 0.6, 0.35, 0.8, 0.5, 0.25, 0.65, 0.4])
RHO = np.array([0.2, 0.1, 0.35, 0.15, 0.3, 0.05, 0.25, 0.4])
# `Auto`'s transform loop, on books so small that it would otherwise find their exact law.
LOOP = jc.Auto(exact=False)


def lumpy(**changes):
    """Eight names on one factor, off any lattice."""
    return jc.Portfolio(**{"ead": EAD, "pd": PD, "lgd": LGD, "rho": RHO} | changes)


def pools():
    """Three pools on two correlated factors, with loadings of both signs.

    Their losses are in the ratios 1 : 1.3247 : 1.7549, which are furthest from any lattice.
    """
    return jc.Portfolio(
        ead=[1.0, 1.8546, 2.0474],
        pd=[0.06, 0.04, 0.03],
        lgd=[0.7, 0.5, 0.6],
        loadings=[[0.5, 0.1], [0.2, 0.45], [-0.2, 0.5]],
        correlation=[[1.0, 0.3], [0.3, 1.0]],
        count=[30, 24, 16],
    )


def awkward(seed, on_lattice):
    """Six random rows, often with pools, a dominant name, and tiny or near-certain PDs."""
    random = np.random.default_rng(seed)
    ead = 1.0 * random.integers(1, 9, 6) if on_lattice else random.lognormal(0, 1.2, 6)
    ead[0] *= random.choice([1, 1, 10, 100, 1000])
    extreme = random.choice([0, 1e-9, 0.9985, 1 - 1e-9, 1], 6)
    return jc.Portfolio(
        ead=ead,
        pd=np.where(random.random(6) < 0.15, extreme, 10 ** random.uniform(-3.5, -0.5, 6)),
        rho=random.uniform(0, 0.6, 6) * (random.random(6) > 0.1),
        count=[1, random.choice([1, 5, 60]), random.choice([1, 1, 30]), 1, 1, 1],
    )


def published(name):
    """A published table that we may not pass on. Without it, the test is skipped."""
    path = Path(__file__).parents[2] / "shared" / "public" / name
    if not path.exists():
        pytest.skip(f"{name} is not on this machine")
    return path


def assert_close(found, wanted, *tolerances, **settings):
    """For two of the library's own results. NumPy's test would take a NaN in both as agreement."""
    assert np.size(found) and np.isfinite(found).all(), found
    np.testing.assert_allclose(found, wanted, *tolerances, **settings)


def assert_covers(estimate, truth, *, rtol=None, floor=1e-7):
    """The truth is within five reported errors, and those are no larger than `rtol` of its sum."""
    scale = np.abs(truth).sum(axis=-1, keepdims=True) if np.ndim(truth) else abs(truth)
    assert estimate.ok and np.size(truth) and np.isfinite(estimate.error).all()
    assert np.all(
        np.abs(estimate.value - truth) <= 5 * np.asarray(estimate.error) + floor * scale
    ), (
        estimate,
        truth,
    )
    assert rtol is None or np.all(np.asarray(estimate.error) <= rtol * scale)
