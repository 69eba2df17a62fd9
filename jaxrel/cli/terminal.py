"""What goes to the terminal."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from ..errors import printable

QUIET_SECONDS = 5.0  # between lines of progress in a log file


def say(line: str) -> None:
    """A note, on stderr."""
    print(printable(line), file=sys.stderr)


@contextlib.contextmanager
def progress(what: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; elsewhere a line now and then, and nothing for short work."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress, SpinnerColumn

        columns = (SpinnerColumn(), *Progress.get_default_columns())
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(what, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
        return
    last = time.monotonic()

    def report(done: int, total: int) -> None:
        nonlocal last
        if 0 < done < total and time.monotonic() - last > QUIET_SECONDS:
            say(f"{what}: {done:,} of {total:,}")
            last = time.monotonic()

    yield report
