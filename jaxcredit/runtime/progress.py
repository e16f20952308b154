"""The progress of a long call, for whoever listens."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Callable, Iterator
from typing import SupportsFloat

from jaxcredit.runtime.stage import is_eager, is_rehearsing

# A call shows its progress once it has worked for so many seconds.
_PATIENCE = 5.0

_listener = contextvars.ContextVar[Callable[[float], None] | None]("listener", default=None)


@contextlib.contextmanager
def watching_progress(listener: Callable[[float], None]) -> Iterator[None]:
    """Tell `listener` what fraction of the current pass over the work is done."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report_progress(fraction: Callable[[], SupportsFloat]) -> None:
    """Pass a fraction to the listener. With none, or under a transformation, it is not read."""
    if (listener := _listener.get()) is not None and is_eager() and not is_rehearsing():
        listener(float(fraction()))


@contextlib.contextmanager
def progress_line() -> Iterator[None]:
    """Unless somebody listens already, write a long call's progress to a terminal or a notebook."""
    # A notebook would keep a coloured box for standard error, even once it is blank.
    in_notebook = "ipykernel" in sys.modules and hasattr(sys.stdout, "parent_header")
    stream = sys.stdout if in_notebook else sys.stderr
    if _listener.get() is not None or not (in_notebook or (stream and stream.isatty())):
        yield
        return
    began, line = None, ""

    def show(fraction: float) -> None:
        nonlocal began, line
        began = began or time.monotonic()
        if (seconds := time.monotonic() - began) >= _PATIENCE:
            line = f"jaxcredit: {seconds:.0f} s, {fraction:4.0%} of this round"
            print(f"\r{line}", end="", file=stream, flush=True)

    try:
        with watching_progress(show):
            yield
    finally:
        if line:
            print(f"\r{' ' * len(line)}\r", end="", file=stream, flush=True)
