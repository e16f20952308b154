"""Functions that are compiled one by one outside `jit`, and inlined inside it.

Compile time is what a user waits for, and on a CPU it grows with the number of kernels, however
small. So a solver is cut into a few hot stages, which are optimised, and bookkeeping stages, which
are not. The results are the same either way.
"""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, Generic, ParamSpec, TypeVar, cast

import jax

from jaxcredit.runtime import programs
from jaxcredit.runtime.machine import explaining_shard_map, on_each_device
from jaxcredit.runtime.tracing import is_traced

P = ParamSpec("P")
R = TypeVar("R")
F = TypeVar("F")

# With an input this large, even bookkeeping runs for longer than it takes to optimise.
_LARGE = 2**17
# An array of at most this size is copied as quickly as it is passed on.
_SMALL = 64
# Kernels last tens of microseconds: splitting them over threads burns CPU time and gains nothing.
_SERIAL = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
# XLA stops at 256 bits even where the processor has more.
_WIDE = (("xla_cpu_prefer_vector_width", 512),)
_QUICK = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
_echo = jax.jit(lambda x: x)


def is_eager(tree: Any = None) -> bool:
    """Whether no transformation is tracing `tree`, and no `jit` is tracing the caller."""
    return not is_traced(tree) and not is_traced(_echo(0.0))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Unchanged:
    """Stands for a result that is one of the arguments, which a program would otherwise copy."""

    position: int


class Stage(Generic[P, R]):
    """A jitted function of pytrees. Keyword arguments are static."""

    def __init__(self, function: Callable[P, R], hot: bool) -> None:
        self._function, self._hot = function, hot
        functools.update_wrapper(self, function)

        @functools.wraps(function)
        def shared(*arguments: Any, **static: Any) -> R:
            return on_each_device(functools.partial(function, **static), *arguments)

        self._body = shared if hot else function

    def __call__(self, *arguments: P.args, **static: P.kwargs) -> R:
        if not is_eager(arguments) or _needs_jit():
            with explaining_shard_map():
                return _inlined(self._body, tuple(static.items()))(*arguments)
        result = self._program(arguments, tuple(static.items())).result()(*arguments)
        given = jax.tree.leaves(arguments)

        def restored(x: Any) -> Any:
            return given[x.position] if isinstance(x, _Unchanged) else x

        return jax.tree.map(restored, result, is_leaf=lambda x: isinstance(x, _Unchanged))

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else functools.partial(self, instance)

    def expect(self, *arguments: P.args, **static: P.kwargs) -> None:
        """Announce a call with arguments of these shapes, so that it can compile meanwhile."""
        if is_eager(arguments) and not _needs_jit():
            self._program(arguments, tuple(static.items()))

    def _program(self, arguments: Any, static: tuple[Any, ...]) -> Future[Any]:
        def build() -> Any:
            return _jitted(self._body, static, self._hot or largest > _LARGE)

        largest = max((getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments)), default=0)
        name = self._function.__module__, self._function.__qualname__, self._hot, static
        return programs.find(name, build, arguments)


def hot_stage(function: Callable[P, R]) -> Stage[P, R]:
    """Mark a function in which the time goes, and whose loops several devices may share."""
    return Stage(function, hot=True)


def stage(function: Callable[P, R]) -> Stage[P, R]:
    """Mark a function that takes longer to optimise than to run."""
    return Stage(function, hot=False)


# The same two for a method of a pytree, which keeps its signature for the type checker.
hot_method: Callable[[F], F] = cast(Any, hot_stage)
staged_method: Callable[[F], F] = cast(Any, stage)


def _needs_jit() -> bool:
    """Debugging settings and an ambient mesh act on a jitted function, not on a compiled one."""
    config: Any = jax.config
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return debugging or not jax.sharding.get_abstract_mesh().empty


@functools.cache
def _inlined(function: Callable[..., Any], static: tuple[Any, ...]) -> Any:
    return _jitted(function, static, None)


# Under a bare `vmap` or `grad`, those compile too.
programs.on_forgetting.append(_inlined.cache_clear)


def _jitted(function: Callable[..., Any], static: tuple[Any, ...], hot: bool | None) -> Any:
    def run(*arguments: Any) -> Any:
        given = {} if hot is None else {id(x): i for i, x in enumerate(jax.tree.leaves(arguments))}

        def result(x: Any) -> Any:
            # A weakly typed result would make the stage that takes it compile a second time.
            typed = _strongly_typed(x)
            is_kept = typed is x and id(x) in given and x.size > _SMALL
            return _Unchanged(given[id(x)]) if is_kept else typed

        return jax.tree.map(result, function(*arguments, **dict(static)))

    run.__name__ = function.__name__
    if hot is None or jax.default_backend() != "cpu":
        return jax.jit(run)
    return jax.jit(
        run, compiler_options=dict(filter(_is_known, _SERIAL + (_WIDE if hot else _QUICK)))
    )


def _strongly_typed(x: Any) -> Any:
    x = jax.numpy.asarray(x)
    return x.astype(x.dtype) if x.weak_type else x


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
