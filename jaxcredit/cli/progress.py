"""A progress bar on standard error, shown only on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from jaxcredit.runtime.progress import watching_progress


@contextlib.contextmanager
def progress_bar(steps: int) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with the name of each step as it begins."""
    if not sys.stderr.isatty():
        yield lambda name: None
        return
    from rich import progress
    from rich.console import Console

    columns = progress.Progress.get_default_columns()[:3]
    bar = progress.Progress(
        progress.SpinnerColumn(),
        *columns,
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task, done = bar.add_task("", total=steps), -1

    def begin(name: str) -> None:
        nonlocal done
        done += 1
        bar.update(task, description=name, completed=done)

    def advance(fraction: float) -> None:
        bar.update(task, completed=max(bar.tasks[0].completed, done + 0.95 * fraction))

    with bar, watching_progress(advance):
        yield begin
