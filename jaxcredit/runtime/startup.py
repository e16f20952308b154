"""What surrounds the import of JAX, which takes seconds. So this file must not import it."""

import contextlib
import gc
import os
import signal
import sys
from collections.abc import Iterator
from typing import NoReturn

# The exit code of a command that was stopped by Ctrl-C.
INTERRUPTED = 130


def is_the_command() -> bool:
    """Whether this process is `jaxcredit` or `python -m jaxcredit`, and not a user's program."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":
        # Python is still importing the module, and only its own command line names that.
        program = sys.orig_argv[-len(sys.argv)].removeprefix("-m")
    return os.path.basename(program) in ("jaxcredit", "jaxcredit.exe")


def exit_on_interrupt() -> None:
    """Let Ctrl-C end the process at once, unless the process was told to ignore it.

    During an import, a `KeyboardInterrupt` can be lost or become an `ImportError`.
    """
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _exit)


def raise_on_interrupt() -> None:
    """Undo `exit_on_interrupt`, for work that has to clean up."""
    if signal.getsignal(signal.SIGINT) is _exit:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _exit(*_: object) -> NoReturn:
    os._exit(INTERRUPTED)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Importing JAX, like tracing, makes objects by the hundred thousand, and hardly any garbage.

    Searching them for it again and again would take a fifth of the time.
    """
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            # This files them as long-lived without a search, and leaves nothing frozen.
            gc.freeze()
            gc.unfreeze()
        if collects:
            gc.enable()
