"""A compilation cache on disk, which the command turns on.

JAX's own cache is keyed by the lowered program, so a hit still pays for tracing and lowering.
This one is keyed by the source code and the arguments' shapes, and pays for neither. It may be
thrown away at any time: no fault in it fails a run or changes a number.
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
from jax.experimental.compilation_cache import compilation_cache as jax_cache

# A run stores some tens of programs, so this keeps those of several books and methods.
_MOST_FILES = 200
# Their code is traced into the programs, or their tables are constants there.
_DEPENDENCIES = "jax", "jaxlib", "numpy", "optax", "scipy"
_JAX_SETTINGS = "jax_enable_x64", "jax_threefry_partitionable", "jax_default_matmul_precision"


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
    usable = _is_private(folder) and _environment() is not None
    alone = _without_jax_cache() if usable else contextlib.nullcontext()
    with alone, ThreadPoolExecutor(2) as compiler:
        token = _current.set(_Cache(folder if usable else None, compiler, {}))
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
    types = [jax.typeof(leaf) for leaf in leaves]
    signature = _environment(), _jax_settings(), program.name, structure, types
    name = hashlib.sha256(repr(signature).encode()).hexdigest()[:40]
    if name not in cache.programs:
        path = cache.folder and cache.folder / f"{name}.stage"
        if path and (loaded := _load(path)):
            cache.programs[name] = Future()
            cache.programs[name].set_result(_Stored(loaded, program, path))
        else:
            lowered = program.build().lower(*arguments)
            cache.programs[name] = cache.compiler.submit(_compile_and_store, lowered, path)
    return cache.programs[name]


class _Stored:
    """A program from the disk. If it fails to run, it is deleted and compiled again."""

    def __init__(self, loaded: Callable[..., Any], program: Program, path: Path) -> None:
        self._loaded: Callable[..., Any] | None = loaded
        self._program, self._path = program, path

    def __call__(self, *arguments: Any) -> Any:
        if self._loaded is not None:
            try:
                # Without waiting, a failure would surface later, in another program.
                return jax.tree.map(_retyped, jax.block_until_ready(self._loaded(*arguments)))
            except Exception:
                # A fault that is not the stored program's will be raised again below.
                self._loaded = None
                with contextlib.suppress(OSError):
                    self._path.unlink()
        return self._program.build()(*arguments)


@contextlib.contextmanager
def _without_jax_cache() -> Iterator[None]:
    """A program that JAX loaded from its own cache loses its kernels when it is stored again."""
    enabled = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    jax.config.update("jax_enable_compilation_cache", False)
    # JAX reads that setting once, unless it is reset.
    jax_cache.reset_cache()
    try:
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", enabled)
        jax_cache.reset_cache()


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
        # zlib's checksum finds damage, and the name a file that was copied over another.
        name, (program, inputs, outputs) = pickle.loads(zlib.decompress(path.read_bytes()))
        if name == path.name:
            return serialize_executable.deserialize_and_load(
                program, inputs, outputs, execution_devices=jax.devices()[:1]
            )
    return None


def _retyped(x: jax.Array) -> jax.Array:
    """In JAX 0.12, the result of a stored program has a type that equals no other array's."""
    return jax.make_array_from_single_device_arrays(x.shape, x.sharding, [x])


def _compile_and_store(lowered: Any, path: Path | None) -> Any:
    compiled = lowered.compile()
    # LAPACK is linked in while lowering, so a program that needs it cannot skip that step.
    if path is None or "lapack_" in lowered.as_text():
        return compiled
    # Whatever keeps a program from being stored, the run goes on without.
    with contextlib.suppress(Exception):
        program = serialize_executable.serialize(compiled)
        content = zlib.compress(pickle.dumps((path.name, program)), 1)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".stage", delete=False) as file:
            file.write(content)
        os.replace(file.name, path)
        stored = sorted(path.parent.glob("*.stage"), key=os.path.getmtime)
        for old in stored[:-_MOST_FILES]:
            old.unlink()
    return compiled


def _jax_settings() -> list[Any]:
    """Those that change what a function computes, and that a program may set as it runs."""
    return [getattr(jax.config, name, None) for name in _JAX_SETTINGS]


@functools.cache
def _environment() -> str | None:
    """All else that decides what a stage compiles to, or None if that cannot be found out."""
    try:
        sources = [x.read_bytes() for x in sorted(Path(__file__).parents[1].rglob("*.py"))]
        versions = [importlib.metadata.version(name) for name in _DEPENDENCIES]
    except (OSError, importlib.metadata.PackageNotFoundError):
        return None
    if not sources:
        return None
    digest = hashlib.sha256(b"".join(sources))
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    device = jax.devices()[0]
    hardware = device.device_kind, device.client.platform_version, os.cpu_count(), _processor()
    return repr((digest.hexdigest(), versions, sys.version, settings, hardware))


def _processor() -> str:
    """The instruction sets, since one home folder may serve several machines."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node() + platform.machine()
