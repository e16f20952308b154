"""Functions that are compiled one by one outside `jit`, and inlined inside it.

Compile time is what a user waits for, and on a CPU it grows with the number of kernels, however
small. So a solver is cut into a few hot stages, which are optimised, and bookkeeping stages, which
are not. The results are the same either way.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxcredit.runtime import programs
from jaxcredit.runtime.machine import Machine, explaining_shard_map, on_each_device
from jaxcredit.runtime.tracing import Static, is_traced

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F")

# An array of at most this size is copied as quickly as it is passed on.
_SMALL = 64
# Kernels last tens of microseconds: splitting them over threads burns CPU time and gains nothing.
_SERIAL = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# XLA stops at 256 bits even where the processor has more.
_HOT = _SERIAL | {"xla_cpu_prefer_vector_width": 512}
# The older emitters compile in half the time, where XLA has them.
_LIGHT = _SERIAL | {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_QUICK = _LIGHT | {"xla_backend_optimization_level": 0}
# A GPU's autotuner can take minutes over one large reduction, and gains our programs nothing.
_UNTUNED = {"xla_gpu_autotune_level": 0}

_echo = jax.jit(lambda x: x)
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()
_rehearsing = contextvars.ContextVar("rehearsing", default=False)


def is_eager(tree: Any = None) -> bool:
    """Whether no transformation is tracing `tree`, and no `jit` is tracing the caller."""
    if get_opaque_trace_state() == _NO_TRACE:
        return True
    return not is_traced(tree) and not is_traced(_echo(0.0))


class _Assembly(NamedTuple):
    """How a stage's result is made of its program's outputs.

    Attributes:
        places: Each leaf's place among the arguments' leaves and then the outputs. A program would
            copy an argument that it only hands back.
        outputs: Their shapes and types.
    """

    structure: Any
    places: tuple[int, ...]
    outputs: tuple[tuple[tuple[int, ...], Any], ...]


class Stage(Generic[P, R]):
    """A jitted function of pytrees. Keyword arguments are static."""

    def __init__(self, function: Callable[P, R], options: dict[str, Any]) -> None:
        self._options = options
        self._name = function.__module__, function.__qualname__, tuple(options.items())
        functools.update_wrapper(self, function)

        @functools.wraps(function)
        def shared(*arguments: Any, **static: Any) -> R:
            return on_each_device(functools.partial(function, **static), *arguments)

        self._body = shared if options is _HOT else function

    def __call__(self, *arguments: P.args, **static: P.kwargs) -> R:
        settings = tuple(static.items())
        if not is_eager(arguments) or _needs_jit():
            with explaining_shard_map():
                return _inlined(self._body, settings)(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        build = functools.partial(self._build, settings, structure)
        program = programs.find((self._name, settings, structure), build, leaves)
        if _rehearsing.get():
            assembly = program.results.unflatten([None] * program.results.num_leaves)[1].value
            outputs = [_zeros(*output) for output in assembly.outputs]
        else:
            outputs, known = program.compiled.result()(*leaves)
            assembly = known.value
        leaves += outputs
        return assembly.structure.unflatten([leaves[i] for i in assembly.places])

    def _build(self, static: tuple[Any, ...], structure: Any, is_large: bool) -> Any:
        on_cpu = _LIGHT if is_large and self._options is _QUICK else self._options
        return _jitted(self._body, static, structure, on_cpu)

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else functools.partial(self, instance)


def hot_stage(function: Callable[P, R]) -> Stage[P, R]:
    """Mark a function in which the time goes, and whose loops several devices may share."""
    return Stage(function, _HOT)


def light_stage(function: Callable[P, R]) -> Stage[P, R]:
    """Mark a function that is worth a little optimisation, as any `stage` on large arrays is."""
    return Stage(function, _LIGHT)


def stage(function: Callable[P, R]) -> Stage[P, R]:
    """Mark a function that takes longer to optimise than to run."""
    return Stage(function, _QUICK)


# The same two for a method of a pytree, which keeps its signature for the type checker.
hot_method: Callable[[F], F] = cast(Any, hot_stage)
staged_method: Callable[[F], F] = cast(Any, stage)
_as_one_stage = functools.cache(stage)


def joined(function: F, machine: Machine) -> F:
    """A function that calls stages, as one program if the machine takes many turns in each.

    An accelerator optimises all its programs alike, and idles between them.
    """
    return cast(F, _as_one_stage(cast(Any, function))) if machine.turns > 1 else function


class EndOfRehearsal(Exception):
    """What follows depends on numbers that a rehearsal does not have."""


def is_rehearsing() -> bool:
    """Whether stages give zeros, and do not run."""
    return _rehearsing.get()


def rehearsed(function: Callable[..., R], *arguments: Any, **static: Any) -> R:
    """Call a function of many stages, which the first time is after a run with zeros for results.

    That run waits for no program, so each one compiles while the next is traced.
    """
    if is_eager(arguments) and not (_needs_jit() or _rehearsing.get()):
        leaves, structure = jax.tree.flatten(arguments)
        if programs.is_new((function, tuple(static.items()), structure), leaves):
            token = _rehearsing.set(True)
            try:
                with contextlib.suppress(EndOfRehearsal):
                    function(*arguments, **static)
            finally:
                _rehearsing.reset(token)
    return function(*arguments, **static)


def _zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    is_key = jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    return (jnp if is_key else np).zeros(shape, dtype)


def _needs_jit() -> bool:
    """Debugging settings and an ambient mesh act on a jitted function, not on a compiled one."""
    config: Any = jax.config
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return debugging or not jax.sharding.get_abstract_mesh().empty


@functools.cache
def _inlined(function: Callable[..., Any], static: tuple[Any, ...]) -> Any:
    def run(*arguments: Any) -> Any:
        return jax.tree.map(_strongly_typed, function(*arguments, **dict(static)))

    run.__name__ = function.__name__
    return jax.jit(run)


# Under a bare `vmap` or `grad`, those compile too.
programs.on_forgetting.append(_inlined.cache_clear)


def _jitted(function: Any, static: tuple[Any, ...], structure: Any, on_cpu: dict[str, Any]) -> Any:
    """The function of the arguments' leaves, which gives its outputs and their `_Assembly`."""

    def run(*leaves: Any) -> tuple[list[Any], Static]:
        results, form = jax.tree.flatten(function(*structure.unflatten(leaves), **dict(static)))
        known = {id(x): i for i, x in enumerate(leaves) if x.size > _SMALL}
        outputs: list[Any] = []
        places = []
        for result in map(_strongly_typed, results):
            if id(result) not in known:
                known[id(result)] = len(leaves) + len(outputs)
                outputs.append(result)
            places.append(known[id(result)])
        shapes = tuple((x.shape, x.dtype) for x in outputs)
        return outputs, Static(_Assembly(form, tuple(places), shapes))

    run.__name__ = function.__name__
    options = on_cpu if jax.default_backend() == "cpu" else _UNTUNED
    return jax.jit(run, compiler_options=dict(filter(_is_known, options.items())))


def _strongly_typed(x: Any) -> Any:
    """A weakly typed result would make the stage that takes it compile a second time."""
    x = jnp.asarray(x)
    return x.astype(x.dtype) if x.weak_type else x


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
