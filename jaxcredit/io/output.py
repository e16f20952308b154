"""Result files, written whole or not at all."""

import csv
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any


def check_output(path: Path, inputs: Iterable[str | None]) -> None:
    """Raise now if writing `path` after the work would fail or would destroy an input."""
    target = path.resolve()
    if any(
        name and os.path.exists(name) and target.exists() and target.samefile(name)
        for name in inputs
    ):
        raise ValueError(f"{path} is an input file: write the result under another name")
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file: give the name of a file to write")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise ValueError(f"{path} cannot be written: choose a folder that exists and is writable")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. An earlier file of that name stays as it was unless all goes well."""
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(header)
            writer.writerows(rows)
        draft.replace(target)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}: write the result somewhere else") from error
    finally:
        draft.unlink(missing_ok=True)
