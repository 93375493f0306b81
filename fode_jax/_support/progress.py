"""A progress bar for long work."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

# Called with what is being done, and the share of it that is finished if that is known.
Update = Callable[[str, float | None], None]


@contextlib.contextmanager
def progress_bar(show: bool | None) -> Iterator[Update]:
    """A bar on standard error; by default only if that is a terminal."""
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    hidden = not (sys.stderr.isatty() if show is None else show)
    with Progress(*columns, console=Console(stderr=True), transient=True, disable=hidden) as bar:

        def update(text: str, share: float | None) -> None:
            if not bar.tasks or bar.tasks[0].description != text:
                for task in bar.task_ids:
                    bar.remove_task(task)
                bar.add_task(text, total=None if share is None else 1)
            bar.update(bar.task_ids[0], completed=share)

        yield update
