"""Calls inside a caller's own `jax.shard_map`, with one stressed book on each device."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec

import jaxcredit as jc
from tests.books import LOOP, lumpy


def shortfall(method):
    """The ES as a function of a factor on the PDs and one on the exposures."""

    def of(stress, scale):
        book = lumpy()
        book = book.replace(pd=book.pd * stress, ead=book.ead * scale)
        return jc.expected_shortfall(book, 0.99, method=method).value

    return of


def on_each(function, **settings):
    """Each device takes its own stress, and all take the same scale."""
    split = PartitionSpec("books")
    return jax.shard_map(
        lambda stresses, scale: function(stresses[0], scale)[None],
        mesh=Mesh(jax.devices(), "books"),
        in_specs=(split, PartitionSpec()),
        out_specs=split,
        **settings,
    )


@pytest.mark.parametrize(
    ("method", "settings", "remedy"),
    [
        (LOOP, {}, "pass check_vma=False"),
        (jc.Auto(devices="all"), {"check_vma": False}, "leave devices out"),
    ],
)
def test_a_refusal_names_the_remedy(method, settings, remedy):
    with pytest.raises(ValueError, match=remedy):
        jax.eval_shape(on_each(shortfall(method), **settings), np.ones(jax.device_count()), 1.0)


def compare(method):
    stresses, weights, function = np.array([0.7, 1.5]), np.array([1.0, 10.0]), shortfall(method)

    def total(*arguments):
        values = on_each(function, check_vma=False)(*arguments)
        return values @ weights, values

    (by_stress, by_scale), values = jax.jit(jax.grad(total, (0, 1), has_aux=True))(stresses, 1.0)
    wanted, slopes = np.transpose([jax.value_and_grad(function)(x, 1.0) for x in stresses])
    np.testing.assert_allclose(values, wanted, rtol=1e-8, equal_nan=False)
    np.testing.assert_allclose(by_stress, weights * slopes, rtol=1e-8, equal_nan=False)
    # The ES is proportional to the exposures.
    np.testing.assert_allclose(by_scale, weights @ wanted, rtol=1e-6)


@pytest.mark.slow
def test_two_devices_give_each_book_its_own_value_and_gradient():
    run = subprocess.run(
        [sys.executable, "-m", __name__, "LargePool"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr[-3000:]


if __name__ == "__main__":
    import tests.conftest  # noqa: F401

    compare(getattr(jc, sys.argv[1])())
