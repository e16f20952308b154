"""Compile every method and its gradient for an H100: python -m experiments.runtime.h100

It needs the extra `cuda-compiler`, and no GPU. Messages about a missing driver are harmless.

It proves that XLA's GPU compiler and ptxas accept each program, and that the memory which XLA plans
is within the budget. It proves no value, rounding or speed, nor that the calls into cuBLAS, cuFFT
or cuSOLVER work: nothing runs. `--xla-flag` sets one of XLA's switches, such as
xla_gpu_deterministic_ops.
"""

import dataclasses
import os
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.topologies import get_topology_desc

if __name__ == "__main__":
    # Before any array is made: JAX would otherwise look for a card and for CUDA's libraries.
    jax.config.update("jax_platforms", "cpu")

import jaxcredit as jc
from experiments.cases import load
from experiments.verdict import run
from jaxcredit.runtime import programs
from tests import kernels

# An H100 SXM, under the field names of XLA's GpuTargetConfigProto. Sizes are in bytes.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_core_limit": 2048,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_core": 228 * 2**10,
    "threads_per_block_limit": 1024,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# The default budget on that card: half of the three quarters that JAX takes.
BUDGET = H100["device_memory_size"] * 3 // 8
# The default method on the bank book, with its default settings; then a small case of each solver.
NAMES = "bank", *kernels.CASES
# Tuning would need the card.
UNTUNED = {"xla_gpu_autotune_level": 0}
MOST_EAGER_KERNELS = 400
# Each column, and the instruction of the compiled program that it counts.
COLUMNS = {"kernels": "fusion", "library calls": "custom-call", "loops": "while"}


def h100():
    """A device that can be compiled for, and that is not there."""
    facts = " ".join(f"{name}: {value}" for name, value in H100.items())
    card = f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {facts} }}"
    target = f'platform_name: "CUDA" {card}'
    return get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1").devices[0]


def case(name):
    """The measure, book, model and method."""
    if name != "bank":
        return kernels.case(name)

    def shortfall(book, **settings):
        return jc.expected_shortfall(book, 0.999, **settings)

    return shortfall, load("bank").book, jc.Gaussian(), jc.Auto()


def compiled_for(device, name, options):
    """One program for the case's value and its gradient in every number of the book."""
    measure, book, model, method = case(name)
    method = dataclasses.replace(method, memory=BUDGET)
    there = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), book)
    both = jax.value_and_grad(lambda book: measure(book, model=model, method=method).value)
    return jax.jit(both).lower(shapes).compile(UNTUNED | options)


def eager_kernels(device):
    """Those of each program behind the bank book's ES contributions, called outside `jit`."""
    there, lowered, find = jax.sharding.SingleDeviceSharding(device), {}, programs.find

    def also_lowered(name, build, arguments):
        if name not in lowered:
            shapes = (
                jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x), sharding=there)
                for x in arguments
            )
            lowered[name] = jax.jit(build(False).__wrapped__).lower(*shapes)
        return find(name, build, arguments)

    with mock.patch.object(programs, "find", also_lowered):
        jc.es_contributions(load("bank").book, 0.999, method=jc.Auto(memory=BUDGET))
    compiled = {name[0][1]: x.compile(UNTUNED) for name, x in lowered.items()}
    return {name: x.as_text().count(" fusion(") for name, x in compiled.items()}


def main(verdict, cases=NAMES, xla_flag=""):
    if not verdict.has("jax_cuda12_plugin", extra="cuda-compiler"):
        return
    os.environ["JAXCREDIT_BLOCKS"] = "gpu"
    device = h100()
    print(f"{'':22}" + "".join(f"{title:>15}" for title in (*COLUMNS, "planned MB")), flush=True)
    for name in cases:
        program = compiled_for(device, name, {xla_flag: True} if xla_flag else {})
        text, plan = program.as_text(), program.memory_analysis()
        counts = [text.count(f" {instruction}(") for instruction in COLUMNS.values()]
        planned = plan.temp_size_in_bytes + plan.argument_size_in_bytes + plan.output_size_in_bytes
        cells = "".join(f"{count:15,}" for count in counts)
        print(f"{name:22}{cells}{planned / 2**20:15,.1f}", flush=True)
        verdict.right(f"{name}: {planned:,} bytes are planned of {BUDGET:,}", 0 < planned <= BUDGET)
        calls = " ".join(re.findall(r'custom_call_target="(.*?)"', text))
        verdict.right(f"{name} calls the host", not re.search("callback|lapack", calls))
        jax.clear_caches()
    if "bank" in cases:
        each = eager_kernels(device)
        print(f"bank outside jit: {sum(each.values())} kernels in {len(each)} programs, {each}")
        verdict.target(
            "bank outside jit: the kernels", sum(each.values()), at_most=MOST_EAGER_KERNELS
        )


if __name__ == "__main__":
    run(main)
