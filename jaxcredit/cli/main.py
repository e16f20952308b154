"""The entry point: picks the subcommand, and turns bad input into one line."""

import argparse
import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax

from jaxcredit import __version__
from jaxcredit.cli import benchmark, factorize, hardware, risk
from jaxcredit.runtime.cache import compilation_cache


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}: see '{self.prog} --help'")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = _Parser(prog="jaxcredit", description="Portfolio credit risk.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxcredit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for command in (risk, factorize, hardware, benchmark):
        command.add_command(commands)
    joined = False
    try:
        options = parser.parse_args(arguments)
        joined = hardware.join_cluster(options)
        # Stored programs are for the default device, and a benchmark must time the compiler too.
        cached = (
            getattr(options, "cached", True)
            and not joined
            and not getattr(options, "devices", None)
        )
        with compilation_cache(_cache_folder()) if cached else contextlib.nullcontext():
            options.run(options)
        sys.stdout.flush()
    except (ValueError, jax.errors.JaxRuntimeError) as error:
        message = str(error).replace("ask for repair_correlation", "add --repair-correlation")
        if joined:
            message += " (if another process has died, start them all again)"
        print("jaxcredit: error:", " ".join(message.splitlines()), file=sys.stderr, flush=True)
        code = 2 if isinstance(error, ValueError) else 1
        if joined:
            # An orderly exit would wait for the other processes.
            os._exit(code)
        return code
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader has left. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _cache_folder() -> Path:
    if chosen := os.environ.get("JAXCREDIT_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxcredit")
