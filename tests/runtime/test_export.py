"""Each method and its gradient lower for CUDA. That proves lowering only: nothing runs."""

import re

import jax
import pytest

from tests.kernels import CASES, value_and_gradient


def for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "auto")) for name in CASES]
)
def test_no_method_needs_the_host(name, monkeypatch):
    monkeypatch.setenv("JAXCREDIT_BLOCKS", "gpu")
    leaves, structure = jax.tree.flatten(CASES[name][1])
    function = value_and_gradient(name, precision="float32")
    program = for_cuda(
        lambda x: jax.tree.leaves(function(jax.tree.unflatten(structure, x))), leaves
    )
    assert "stablehlo.while" in program
    assert not re.search("callback|lapack|infeed|outfeed|stablehlo.send", program)


def test_the_export_would_refuse_a_callback():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        for_cuda(lambda x: jax.pure_callback(abs, x, x), 1.0)
