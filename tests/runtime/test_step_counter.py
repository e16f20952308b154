"""The counter of syncs and trips, on functions whose steps can be counted by hand."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.custom_batching import sequential_vmap

from experiments.runtime.step_counter import count_steps


def doubled(n, x=1.0):
    """n trips, and n + 1 syncs if n is traced."""
    return lax.fori_loop(0, n, lambda _, y: 2 * y, x)


def backwards(n, unroll=1):
    return lax.scan(lambda y, x: (y + x, y), n, jnp.arange(4), reverse=True, unroll=unroll)


def branching(n):
    return lax.cond(n > 2, doubled, lambda _: 0.0, n)


def by_platform(n):
    return lax.platform_dependent(n, cpu=lambda _: 8.0, default=doubled)


def slope(n):
    return jax.grad(jax.checkpoint(lambda x: lax.fori_loop(0, 4, lambda _, y: jnp.sin(y), x)))(n)


with_a_rule = jax.custom_jvp(doubled)
with_a_rule.defjvp(lambda primals, _: (doubled(*primals), 0.0))

CASES = {
    "no loop": (jnp.sin, 1.0, 0, 0),
    "while": (doubled, 3, 4, 3),
    "empty while": (doubled, 0, 1, 0),
    "known bounds": (lambda x: doubled(7, x), 1.0, 0, 7),
    "scan": (backwards, 1, 0, 4),
    "scan unrolled in pairs": (lambda n: backwards(n, 2), 1, 0, 2),
    "scan unrolled whole": (lambda n: backwards(n, True), 1, 0, 0),
    "branch taken": (branching, 3, 5, 3),
    "branch not taken": (branching, 2, 1, 0),
    "branch by platform": (by_platform, 3, 4, 3),
    "loop in the test": (
        lambda n: lax.while_loop(lambda i: doubled(i) < n, jnp.negative, 0),
        1,
        2,
        0,
    ),
    "batched while": (jax.vmap(doubled), np.array([1, 5, 2]), 6, 5),
    "sequential vmap": (jax.vmap(sequential_vmap(doubled)), np.array([1, 5, 2]), 11, 11),
    "one jit twice": (lambda n: jax.jit(doubled)(n) + jax.jit(doubled)(n + 1), 2, 7, 5),
    "custom derivative": (lambda n: with_a_rule(n, 1.0), 3, 4, 3),
    "gradient": (slope, 1.0, 0, 8),
    "unused loop": (lambda n: (doubled(n), n)[1], 3, 0, 0),
}


@pytest.mark.parametrize("name", CASES)
def test_known_counts(name):
    function, argument, syncs, trips = CASES[name]
    steps = count_steps(function, argument)
    assert (steps.syncs, steps.trips, steps.uncounted) == (syncs, trips, ())
    jax.tree.map(np.testing.assert_allclose, steps.result, jax.jit(function)(argument))


@settings(max_examples=4)
@given(st.lists(st.integers(0, 9), min_size=2, max_size=5))
def test_nested_loops_are_told_apart(lengths):
    steps = count_steps(lambda x: lax.map(doubled, x["lengths"]), {"lengths": np.array(lengths)})
    places = {re.sub(r" .*> |:\d+$", " ", x).strip(): pair for x, pair in steps.places.items()}
    assert places == {
        "scan runtime/test_step_counter.py": (0, len(lengths)),
        "while runtime/test_step_counter.py": (sum(lengths) + len(lengths), sum(lengths)),
    }


def test_what_cannot_be_counted_is_not_passed_over():
    assert count_steps(lambda x: lax.igamma(x, x), 2.0).uncounted == ("igamma",)
    mesh, whole = jax.sharding.Mesh(jax.devices()[:1], "x"), jax.sharding.PartitionSpec()
    with pytest.raises(NotImplementedError, match="inside shard_map"):
        count_steps(jax.shard_map(doubled, mesh=mesh, in_specs=whole, out_specs=whole), 3)
