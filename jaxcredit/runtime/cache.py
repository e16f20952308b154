"""A compilation cache on disk, which the command turns on.

JAX's own cache is keyed by the lowered program, so a hit still pays for tracing and lowering.
This one is keyed by the source code and the arguments' shapes, and pays for neither.
"""

import contextlib
import contextvars
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

_MOST_FILES = 200


class Program(NamedTuple):
    """A name that is the same in every run, and a way to get the jitted function."""

    name: str
    build: Callable[[], Any]


class _Cache(NamedTuple):
    folder: Path | None
    compiler: ThreadPoolExecutor
    programs: dict[str, Future[Any]]


_current: contextvars.ContextVar[_Cache | None] = contextvars.ContextVar("cache", default=None)


@contextlib.contextmanager
def compilation_cache(folder: Path) -> Iterator[None]:
    """Keep compiled stages in `folder`. One that cannot be used safely is done without."""
    with ThreadPoolExecutor(2) as compiler:
        token = _current.set(_Cache(folder if _is_private(folder) else None, compiler, {}))
        try:
            yield
        finally:
            _current.reset(token)


def call(program: Program, arguments: tuple[Any, ...]) -> Any:
    """Run a program, through the cache if there is one."""
    compiled = prepare(program, arguments)
    return (program.build() if compiled is None else compiled.result())(*arguments)


def prepare(program: Program, arguments: tuple[Any, ...]) -> Future[Any] | None:
    """If there is a cache, load a program from it, or start to compile it in the background."""
    if (cache := _current.get()) is None:
        return None
    leaves, structure = jax.tree.flatten(arguments)
    signature = _environment(), program.name, structure, [jax.typeof(leaf) for leaf in leaves]
    name = hashlib.sha256(repr(signature).encode()).hexdigest()[:40]
    if name not in cache.programs:
        path = cache.folder and cache.folder / f"{name}.stage"
        if path and (stored := _load(path)):
            cache.programs[name] = Future()
            cache.programs[name].set_result(stored)
        else:
            lowered = program.build().lower(*arguments)
            cache.programs[name] = cache.compiler.submit(_compile_and_store, lowered, path)
    return cache.programs[name]


def _is_private(folder: Path) -> bool:
    """The files are programs, so nobody else may be able to put them there."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return False
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _load(path: Path) -> Any:
    # Whatever is wrong with a stored program, compiling it again is the remedy.
    with contextlib.suppress(Exception):
        program, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
        loaded = serialize_executable.deserialize_and_load(
            program, inputs, outputs, execution_devices=jax.devices()[:1]
        )
        return lambda *arguments: jax.tree.map(_retyped, loaded(*arguments))
    return None


def _retyped(x: jax.Array) -> jax.Array:
    """In JAX 0.12, the result of a stored program has a type that equals no other array's."""
    return jax.make_array_from_single_device_arrays(x.shape, x.sharding, [x])


def _compile_and_store(lowered: Any, path: Path | None) -> Any:
    compiled = lowered.compile()
    # LAPACK is linked in while lowering, so a program that needs it cannot skip that step.
    if path is None or "lapack_" in lowered.as_text():
        return compiled
    with contextlib.suppress(OSError, ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        content = zlib.compress(pickle.dumps(serialize_executable.serialize(compiled)), 1)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".stage", delete=False) as file:
            file.write(content)
        os.replace(file.name, path)
        stored = sorted(path.parent.glob("*.stage"), key=os.path.getmtime)
        for old in stored[:-_MOST_FILES]:
            old.unlink()
    return compiled


@functools.cache
def _environment() -> str:
    """Everything but its arguments that decides what a stage compiles to."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "optax")]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    device = jax.devices()[0]
    hardware = device.device_kind, device.client.platform_version, os.cpu_count(), _processor()
    return repr((digest.hexdigest(), versions, sys.version, settings, hardware))


def _processor() -> str:
    """The instruction sets, since one home folder may serve several machines."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node() + platform.machine()
