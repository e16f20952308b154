"""Counts the steps that a GPU would take one after another, by running a function on any device.

A *sync* is a predicate that the host must read: each test of a `while` loop (its trips plus one, so
an empty loop costs one), and each `cond`. A `fori_loop` with traced bounds is a `while`. A *trip*
is a pass through any loop, `scan` included. A `scan` that is unrolled whole, as in `jnp.polyval`,
or that has one pass, compiles to no loop and takes no trip.

The function is traced, and its jaxpr is run with counters carried through every loop and branch.
Loops whose results the function never uses are left out, as the compiler would leave them out.
"""

import collections
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Literal, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

CONTROL_FLOW = "while", "scan", "cond"
# Primitives that only call a jaxpr, and the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
# These become `while` loops only when they are lowered, so no jaxpr shows their steps.
HIDDEN_LOOPS = "igamma", "igammac", "igamma_grad_a", "random_gamma", "regularized_incomplete_beta"
# A place is named by this many callers, since most loops go through one or two shared helpers.
_CALLERS = 3


class Steps(NamedTuple):
    """What one call took.

    Attributes:
        result: What the function returned.
        syncs: Predicates that the host would read.
        trips: Passes through loops.
        places: The syncs and trips of each loop or branch, by its kind, file and line.
        uncounted: Those of `HIDDEN_LOOPS` that the function holds. Their steps are missing.
    """

    result: Any
    syncs: int
    trips: int
    places: dict[str, tuple[int, int]]
    uncounted: tuple[str, ...]

    def table(self):
        """One line for each place that took a step, the busiest first."""
        ranked = sorted(self.places.items(), key=lambda item: -sum(item[1]))
        lines = [f"{syncs:8,}{trips:8,}  {place}" for place, (syncs, trips) in ranked]
        return "\n".join([f"{'syncs':>8}{'trips':>8}", *lines])


def count_steps(function, *arguments):
    """Run `jax.jit(function)(*arguments)`, and count its syncs and trips.

    Example:
        >>> steps = count_steps(lambda n: lax.fori_loop(0, n, lambda i, x: x + i, 0), 5)
        >>> int(steps.result), steps.syncs, steps.trips
        (10, 6, 5)
    """
    # JAX would reuse an earlier trace of the same function, made perhaps for the other layout.
    traced, shapes = jax.make_jaxpr(lambda *x: function(*x), return_shape=True)(*arguments)
    jaxpr = dce_jaxpr(traced.jaxpr, [True] * len(traced.out_avals), instantiate=True)[0]
    counter = _Counter(jaxpr)

    @jax.jit
    def run(constants, leaves):
        start = jnp.zeros((len(counter.places), 2), int)
        return counter.run(ClosedJaxpr(jaxpr, constants), leaves, start)

    results, counts = run(traced.consts, jax.tree.leaves(arguments))
    counts = np.asarray(counts)
    places = zip(counter.places, counts.tolist(), strict=True)
    return Steps(
        jax.tree.unflatten(jax.tree.structure(shapes), results),
        *counts.sum(0).tolist(),
        {place: tuple(pair) for place, pair in places if any(pair)},
        tuple(name for name in HIDDEN_LOOPS if counter.primitives[name]),
    )


def _place(equation):
    """Such as "while auto/sweep.py:94 > numerics/blocks.py:29": the last callers outside JAX."""
    frames = source_info_util.summarize(equation.source_info, _CALLERS).splitlines()
    lines = ["/".join(Path(frame.rpartition(":")[0]).parts[-2:]) for frame in frames]
    return f"{equation.primitive.name} {' > '.join(lines) or 'in a function of JAX'}"


class _Counter:
    """An interpreter of jaxprs. Its `counts` have one row a place: the syncs, and the trips."""

    def __init__(self, jaxpr):
        self.places, self.primitives, self._holds_steps = {}, collections.Counter(), {}
        self._survey(jaxpr)

    def _survey(self, jaxpr):
        """Number the places, and return whether the jaxpr has any."""
        if jaxpr not in self._holds_steps:
            self._holds_steps[jaxpr] = sum(map(self._takes_steps, jaxpr.eqns)) > 0
        return self._holds_steps[jaxpr]

    def _takes_steps(self, equation):
        self.primitives[equation.primitive.name] += 1
        inner = [self._survey(jaxpr) for jaxpr in jaxprs_in_params(equation.params)]
        if equation.primitive.name in CONTROL_FLOW:
            self.places.setdefault(_place(equation), len(self.places))
            return True
        return any(inner)

    def _add(self, counts, equation, syncs, trips):
        row = np.arange(len(self.places)) == self.places[_place(equation)]
        return counts + np.outer(row, [syncs, trips])

    def run(self, jaxpr, inputs, counts):
        """The jaxpr's results, and the counts after it."""
        constants = []
        if isinstance(jaxpr, ClosedJaxpr):
            jaxpr, constants = jaxpr.jaxpr, jaxpr.consts
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

        def read(variable):
            return variable.val if isinstance(variable, Literal) else values[variable]

        for equation in jaxpr.eqns:
            results, counts = self._apply(equation, list(map(read, equation.invars)), counts)
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars)), counts

    def _apply(self, equation, inputs, counts):
        primitive, name = equation.primitive, equation.primitive.name
        if not self._takes_steps(equation):
            with equation.ctx.manager:
                results = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
            return (results if primitive.multiple_results else [results]), counts
        if name in CALLS:
            return self.run(equation.params[CALLS[name]], inputs, counts)
        if name not in CONTROL_FLOW:
            raise NotImplementedError(f"the steps inside {name} cannot be counted")
        return getattr(self, f"_{name}")(equation, inputs, counts, **equation.params)

    def _while(self, equation, inputs, counts, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
        for_test, for_body, first = _split(inputs, cond_nconsts, body_nconsts)

        def tested(carry, counts):
            (more,), counts = self.run(cond_jaxpr, for_test + carry, counts)
            return more, carry, self._add(counts, equation, 1, 0)

        def step(state):
            more, old, counts = state
            new, counts = self.run(body_jaxpr, for_body + old, counts)
            if jnp.ndim(more):
                # Under `vmap` the loop runs until its last member ends, and the others stand still.
                new = [_where(more, *pair) for pair in zip(new, old, strict=True)]
            return tested(new, self._add(counts, equation, 0, 1))

        return lax.while_loop(lambda state: jnp.any(state[0]), step, tested(first, counts))[1:]

    def _scan(self, equation, inputs, counts, jaxpr, length, reverse, **_):
        carried = _unstacked(equation.outvars, jaxpr.out_avals)
        fixed = _unstacked(equation.invars, jaxpr.in_avals) - carried
        constants, first, rows = _split(inputs, fixed, carried)

        def step(state, row):
            results, counts = self.run(jaxpr, constants + state[0] + row, state[1])
            return (results[:carried], counts), results[carried:]

        (last, counts), stacked = lax.scan(step, (first, counts), rows, length, reverse)
        passes = length // (equation.params["unroll"] or max(length, 1))
        return last + stacked, self._add(counts, equation, 0, passes if passes > 1 else 0)

    def _cond(self, equation, inputs, counts, branches, branches_platforms=None):
        if branches_platforms is not None:
            # `lax.platform_dependent` is settled by the compiler.
            return self.run(branches[_for_cuda(branches_platforms)], inputs[1:], counts)
        options = [lambda *state, branch=branch: self.run(branch, *state) for branch in branches]
        return lax.switch(inputs[0], options, inputs[1:], self._add(counts, equation, 1, 0))


def _split(items, first, second):
    return items[:first], items[first : first + second], items[first + second :]


def _unstacked(outside, inside):
    """How many of a scan's arrays have no axis for its passes.

    The shapes tell this under every version of JAX, and the scan's parameters do not.
    """
    return sum(x.aval.ndim == y.ndim for x, y in zip(outside, inside, strict=True))


def _where(mask, new, old):
    """The mask covers the leading axes."""
    return lax.select(lax.broadcast_in_dim(mask, jnp.shape(new), range(mask.ndim)), new, old)


def _for_cuda(platforms):
    """The index of the branch that a GPU takes. The default one comes last, and is marked None."""
    return next(i for i, names in enumerate(platforms) if names is None or "cuda" in names)
