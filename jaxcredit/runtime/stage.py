"""Functions that are compiled one by one outside `jit`, and inlined inside it.

Compile time is what a user waits for, and on a CPU it grows with the number of kernels, however
small. So a solver is cut into a few hot stages, which are optimised, and bookkeeping stages, which
are not. The results are the same either way.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np

from jaxcredit.runtime import cache
from jaxcredit.runtime.machine import on_each_device
from jaxcredit.runtime.tracing import is_traced

P = ParamSpec("P")
R = TypeVar("R")

# With an input this large, even bookkeeping runs for longer than it takes to optimise.
_LARGE = 2**17
# Kernels last tens of microseconds: splitting them over threads burns CPU time and gains nothing.
_SERIAL = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
# XLA stops at 256 bits even where the processor has more.
_WIDE = (("xla_cpu_prefer_vector_width", 512),)
_QUICK = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
_echo = jax.jit(lambda x: x)


def is_eager(tree: Any = None) -> bool:
    """Whether no transformation is tracing `tree`, and no `jit` is tracing the caller."""
    return not is_traced(tree) and not is_traced(_echo(0.0))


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
        if not is_eager(arguments):
            return _jitted(self._body, tuple(static.items()), None)(*arguments)
        return cache.call(self._program(arguments, static), arguments)

    def expect(self, *arguments: P.args, **static: P.kwargs) -> None:
        """Announce a call with arguments of these shapes, so that it can compile meanwhile."""
        if is_eager(arguments):
            cache.prepare(self._program(arguments, static), arguments)

    def _program(self, arguments: Any, static: dict[str, Any]) -> cache.Program:
        hot = self._hot or any(np.size(leaf) > _LARGE for leaf in jax.tree.leaves(arguments))
        name = f"{self._function.__module__}.{self._function.__qualname__}{static}"
        return cache.Program(name, lambda: _jitted(self._body, tuple(static.items()), hot))


def hot_stage(function: Callable[P, R]) -> Stage[P, R]:
    """Mark a function in which the time goes, and whose loops several devices may share."""
    return Stage(function, hot=True)


def stage(function: Callable[P, R]) -> Stage[P, R]:
    """Mark a function that takes longer to optimise than to run."""
    return Stage(function, hot=False)


@functools.cache
def _jitted(function: Callable[..., Any], static: tuple[Any, ...], hot: bool | None) -> Any:
    def run(*arguments: Any) -> Any:
        # A weakly typed result would make the stage that takes it compile a second time.
        return jax.tree.map(_strongly_typed, function(*arguments, **dict(static)))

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
