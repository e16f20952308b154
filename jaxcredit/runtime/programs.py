"""The compiled programs of this process: found on disk or compiled in the background, and bounded.

Each kernel of a program takes memory maps, and XLA aborts the process when Linux has no more. So
the programs that were used least recently are dropped in time.
"""

import collections
import contextlib
import ctypes
import functools
import gc
import os
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcredit.runtime import cache
from jaxcredit.runtime.startup import collector_paused

# Programs are dropped beyond this number, or beyond this part of the memory maps that Linux allows.
_MOST_PROGRAMS, _MOST_MAPS = 512, 0.5
# So many always stay. They are more than any one call needs.
_LEAST_PROGRAMS = 48
# Counting the maps takes milliseconds, and no program compiles within this time.
_SECONDS_BETWEEN_LOOKS = 1.0
# One thread compiles or links the program that is waited for, and one one that will be needed next.
_THREADS = 2
# With an input of more numbers, even bookkeeping runs for longer than it takes to optimise, and
# the compiler's memory is worth the tens of milliseconds that returning it takes.
_LARGE = 2**17
# Any setting of JAX's may change what a function compiles to, except those that only watch a run.
_WATCHING = "jax_log_", "jax_logging_", "jax_explain_", "jax_traceback_", "jax_transfer_guard"


class Program(NamedTuple):
    """A program that may not be ready yet, and the structure of its results."""

    compiled: Future[Any]
    results: Any


_programs: collections.OrderedDict[Any, Program] = collections.OrderedDict()
_seen: set[Any] = set()
_lock, _compiler = threading.Lock(), ThreadPoolExecutor(_THREADS)
_next_look = 0.0
# What else holds compiled programs, as functions that make it let go.
on_forgetting: list[Callable[[], None]] = [_seen.clear]


def find(name: Any, build_for: Callable[[bool], Any], arguments: list[Any]) -> Program:
    """The program for these arrays.

    Args:
        name: What is compiled, in a form that is the same in every process.
        build_for: Makes a new jitted function, given whether an argument is large. JAX keeps a
            program for as long as that function lives.
    """
    key = _key(name, arguments)
    with _lock:
        if (program := _programs.pop(key, None)) is not None:
            return _programs.setdefault(key, program)
    _make_room()
    is_large = any(np.size(x) > _LARGE for x in arguments)
    build = functools.partial(build_for, is_large)
    found: Future[Any] = Future()
    if jax.process_count() > 1:
        # The processes may have to compile in step, so each does so at the first call.
        found.set_result(build())
        program = Program(found, None)
    elif (path := cache.path_for(key)) and (stored := cache.read(path)):
        program = Program(_compiler.submit(_Stored, stored, build, path), cache.results_of(stored))
    else:
        with collector_paused():
            lowered = build().lower(*arguments)
        kept, program = path if cache.can_store() else None, Program(found, lowered.out_tree)
        done = _compiler.submit(_compile, lowered, found, kept, key)
        if is_large:
            done.add_done_callback(_return_freed_memory)
    with _lock:
        return _programs.setdefault(key, program)


def is_new(name: Any, arguments: list[Any]) -> bool:
    """Whether this is the first call on such arrays, and programs can be found ahead of it."""
    key = _key(name, arguments)
    is_placed = any(placement for *_, placement in key[1])
    if is_placed or key in _seen or jax.process_count() > 1:
        return False
    _seen.add(key)
    return True


def forget(keep: int = 0) -> None:
    """Drop all programs but the `keep` that were used last."""
    with _lock:
        while len(_programs) > keep:
            _programs.popitem(last=False)
    for let_go in on_forgetting:
        let_go()
    gc.collect()


def _key(name: Any, arguments: list[Any]) -> tuple[Any, ...]:
    """With JAX's settings as they are now: from the environment, `update` or a `with` block."""
    settings = _without_watching(tuple(jax.config.values.items()))
    return name, tuple(map(_signature, arguments)), settings


@functools.lru_cache(16)
def _without_watching(settings: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(x for x in settings if not x[0].startswith(_WATCHING))


def _signature(x: Any) -> tuple[Any, ...]:
    """The shape, the type, whether that is weak, and where the array was put if anywhere."""
    if type(x) is np.ndarray:
        return x.shape, x.dtype, False, None
    kind = getattr(x, "aval", None) or jax.typeof(x)
    return (
        kind.shape,
        kind.dtype,
        kind.weak_type,
        x.sharding if getattr(x, "committed", 0) else None,
    )


def _compile(lowered: Any, found: Future[Any], path: Path | None, key: Any) -> None:
    try:
        compiled = lowered.compile()
        program = None if path is None else cache.serialized(compiled)
        found.set_result(compiled)
    except BaseException as error:
        # The cause may pass, as a lack of memory does, so the next call tries again.
        found.set_exception(error)
        with _lock:
            _programs.pop(key, None)
        return
    if path is not None and program is not None:
        cache.store(path, lowered, program)


def _return_freed_memory(_: Future[Any]) -> None:
    """glibc keeps what the compiler's threads have freed, where no array can use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


class _Stored:
    """A program from the disk. If it fails to link or to run, it is deleted and compiled again."""

    def __init__(self, program: Any, build: Callable[[], Any], path: Path) -> None:
        self._build, self._path, self._tried = build, path, False
        try:
            self._run = cache.linked(*program)
        except Exception:
            self._discard()

    def __call__(self, *arguments: Any) -> Any:
        if not self._tried:
            try:
                # Without waiting, a failure would surface later, in another program.
                result, self._tried = jax.block_until_ready(self._run(*arguments)), True
                return result
            except Exception:
                # A fault that is not the stored program's will be raised again below.
                self._discard()
        return self._run(*arguments)

    def _discard(self) -> None:
        self._run, self._tried = self._build(), True
        with contextlib.suppress(OSError):
            self._path.unlink()


def _make_room() -> None:
    if len(_programs) > _MOST_PROGRAMS or (len(_programs) > _LEAST_PROGRAMS and _short_of_maps()):
        forget(max(len(_programs) // 2, _LEAST_PROGRAMS))


def make_room_for_a_caller() -> None:
    """Before a caller's `jit` or `grad` compiles: drop JAX's own programs too if maps are short.

    They are compiled again when next used, which is better than an abort.
    """
    global _next_look
    if (now := time.monotonic()) >= _next_look:
        _next_look = now + _SECONDS_BETWEEN_LOOKS
        if _short_of_maps():
            forget(_LEAST_PROGRAMS)
            jax.clear_caches()
            gc.collect()


def _short_of_maps() -> bool:
    with contextlib.suppress(OSError, ValueError):
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPS * allowed
    return False


def _after_fork() -> None:
    """A child has none of its parent's threads."""
    global _lock, _compiler
    _lock, _compiler = threading.Lock(), ThreadPoolExecutor(_THREADS)
    for key in [key for key, found in _programs.items() if not found.compiled.done()]:
        del _programs[key]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
