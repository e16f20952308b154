"""The entry point: picks the subcommand, and turns bad input into one line."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from jaxcredit import __version__
from jaxcredit.cli import factorize, risk
from jaxcredit.runtime.cache import compilation_cache


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}: see '{self.prog} --help'")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = _Parser(prog="jaxcredit", description="Portfolio credit risk.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jaxcredit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for command in (risk, factorize):
        command.add_command(commands)
    try:
        options = parser.parse_args(arguments)
        with compilation_cache(_cache_folder()):
            options.run(options)
        sys.stdout.flush()
    except ValueError as error:
        message = str(error).replace("ask for repair_correlation", "add --repair-correlation")
        print("jaxcredit: error:", " ".join(message.splitlines()), file=sys.stderr)
        return 2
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
