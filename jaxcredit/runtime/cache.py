"""Compiled programs on disk, shared by every process of a user.

JAX's own cache is keyed by the lowered program, so a hit still pays for tracing and lowering.
This one is keyed by the source code and the arguments' shapes, and pays for neither. It may be
thrown away at any time: no fault in it fails a run or changes a number.
"""

import contextlib
import contextvars
import copyreg
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import re
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache as jax_cache
from jax.experimental.layout import Layout

from jaxcredit.runtime.snapshot import Snapshot

# A program takes some hundreds of kilobytes, so this keeps those of many books and methods.
_MOST_BYTES = 2**29
# Their code is traced into the programs, or their tables are constants there.
_DEPENDENCIES = "jax", "jaxlib", "numpy", "optax", "scipy"
# The packages whose classes a key may name, since their source or their version is in it too.
_KNOWN_CODE = "jaxcredit", "jax", "jaxlib", "builtins", "copyreg"
# A named function of that code goes by its name, since its address differs in every process.
_ADDRESS = re.compile(r"(<function [\w.]+) at 0x[0-9a-fA-F]+")
_OFF = "0", "off", "no", "false"

_allowed = contextvars.ContextVar("allowed", default=True)

# From JAX 0.11 an array's type holds this marker, which is compared by identity. If pickle made a
# copy of it, a stored program's results would have types that equal no other array's.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


def _source_digest() -> str | None:
    with contextlib.suppress(OSError):
        sources = [x.read_bytes() for x in sorted(Path(__file__).parents[1].rglob("*.py"))]
        return hashlib.sha256(b"".join(sources)).hexdigest() if sources else None
    return None


# Read on import: an upgrade during a long session must not file old code's programs as new.
_SOURCE = _IMPORTED = _source_digest()


def path_for(key: Any) -> Path | None:
    """The file for the program with this key, or None if it is not to be kept on disk."""
    if not _allowed.get() or os.environ.get("JAXCREDIT_CACHE", "").lower() in _OFF:
        return None
    # Whatever is wrong with the folder or the key, doing without is the remedy.
    with contextlib.suppress(Exception):
        _KnownCodeOnly(io.BytesIO()).dump(key[0])
        if _SOURCE and _is_private(folder := _folder()):
            text = _ADDRESS.sub(r"\1", repr((_SOURCE, _environment(), key)))
            return folder / f"{hashlib.sha256(text.encode()).hexdigest()[:40]}.stage"
    return None


class _KnownCodeOnly(pickle.Pickler):
    """Fails on a user's code, which may change under its name, and on data from a book."""

    def persistent_id(self, obj: Any) -> Any:
        if isinstance(obj, jax.tree_util.PyTreeDef):
            return obj.node_data(), obj.children()
        owner = obj if isinstance(obj, type) or hasattr(obj, "__code__") else type(obj)
        if isinstance(obj, Snapshot) or owner.__module__.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError
        return obj.id if isinstance(obj, jax.Device) else None


def read(path: Path) -> Any:
    """What `serialized` gave for the stored program, or None."""
    # Whatever is wrong with a stored program, compiling it again is the remedy.
    with contextlib.suppress(Exception):
        # zlib's checksum finds damage, and the name a file that was copied over another.
        name, *program = pickle.loads(zlib.decompress(path.read_bytes()))
        if name == path.name:
            return program
    return None


def results_of(stored: Any) -> Any:
    """The structure of a stored program's results, which is known before it is linked."""
    return stored[1][2]


def linked(ids: list[int], program: Any) -> Callable[..., Any]:
    """A program that was read, ready to run. This takes about a tenth of the time of compiling."""
    devices = {device.id: device for device in jax.devices()}
    where: dict[str, Any] = {"execution_devices": [devices[i] for i in ids]}
    return serialize_executable.deserialize_and_load(*program, **where)


def can_store() -> bool:
    """A program that JAX loaded from its own cache loses its kernels when it is stored again."""
    config: Any = jax.config
    return not (config.jax_enable_compilation_cache and config.jax_compilation_cache_dir)


def serialized(compiled: Any) -> Any:
    """A program for `store`, or None. It must not have run yet: XLA refuses a sort that has."""
    # Whatever keeps a program from being stored, the run goes on without.
    with contextlib.suppress(Exception):
        devices = compiled.runtime_executable().local_devices()
        if all(device in jax.devices() for device in devices):
            return [x.id for x in devices], serialize_executable.serialize(compiled)
    return None


def store(path: Path, lowered: Any, program: Any) -> None:
    """Write a program so that no other process sees half of it, and delete the oldest ones."""
    with contextlib.suppress(Exception):
        # LAPACK is linked in while lowering, so a program that needs it cannot skip that step.
        # A module that was imported late may have come from newer source than the key says.
        if "lapack_" in lowered.as_text() or _source_digest() != _IMPORTED:
            return
        data = zlib.compress(pickle.dumps((path.name, *program)), 1)
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".stage", delete=False) as file:
            file.write(data)
        os.replace(file.name, path)
        total = 0
        for stored in sorted(path.parent.glob("*.stage"), key=os.path.getmtime, reverse=True):
            if (total := total + stored.stat().st_size) > _MOST_BYTES:
                stored.unlink()


@contextlib.contextmanager
def for_the_command(allowed: bool) -> Iterator[None]:
    """Do without this cache; or else without JAX's own, which would keep it from being filled."""
    token, enabled = _allowed.set(allowed), not can_store()
    if allowed and enabled:
        _set_jax_cache(False)
    try:
        yield
    finally:
        _allowed.reset(token)
        if allowed and enabled:
            _set_jax_cache(True)


def _set_jax_cache(enabled: bool) -> None:
    jax.config.update("jax_enable_compilation_cache", enabled)
    # JAX reads that setting once, unless it is reset.
    jax_cache.reset_cache()


def _folder() -> Path:
    if chosen := os.environ.get("JAXCREDIT_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxcredit")


def _is_private(folder: Path) -> bool:
    """The files are programs, so nobody else may be able to put them there."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


@functools.cache
def _environment() -> str:
    """All else that decides what a stage compiles to."""
    versions = [importlib.metadata.version(name) for name in _DEPENDENCIES]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    devices = [(x.device_kind, x.client.platform_version) for x in jax.devices()]
    return repr((versions, sys.version, settings, devices, os.cpu_count(), _processor()))


def _processor() -> str:
    """The instruction sets, since one home folder may serve several machines."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node() + platform.machine()
