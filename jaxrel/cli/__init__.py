"""The command line. Nothing here imports JAX until a command runs, and `--help` and `inspect` never do."""

import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated

import typer

from .. import __version__
from ..errors import InputError
from . import (
    analyzing,
    deciding,
    examples,
    fitting,
    forecasting,
    hardware,
    inspecting,
    planning,
    selecting,
    simulating,
    testing,
)
from .help import Grouped
from .models import PLUGGED_IN, plug_in
from .options import ARGUMENTS
from .terminal import say

INTERRUPTED = 130
COMMANDS: list[Callable[..., None]] = [
    analyzing.analyze,
    fitting.fit,
    forecasting.forecast,
    fitting.predict,
    selecting.select,
    testing.test,
    selecting.compare,
    deciding.decide,
    planning.plan_test,
    simulating.simulate,
    simulating.study,
    examples.examples,
    simulating.demo,
    inspecting.inspect,
    hardware.check_gpu,
]

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in COMMANDS:
    app.command(cls=Grouped)(command)


@app.callback(invoke_without_command=True)
def about(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
    plugin: Annotated[
        list[str] | None, typer.Option(metavar="FILE.py", help="Run this file or module, and offer the models in it.")
    ] = None,
) -> None:
    """Reliability estimates from incomplete field data. Results go to stdout; progress and notes go to stderr."""
    if version:
        print(__version__)
        raise typer.Exit
    plug_in(plugin or [])


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    ARGUMENTS[:] = sys.argv[1:] if arguments is None else arguments
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            app(arguments, prog_name="jaxrel")
    except InputError as error:
        say(f"jaxrel: {error}")
        sys.exit(2)


def run() -> None:
    """The entry point. It puts off garbage collection and skips Python's teardown: a third of a short run's time."""
    gc.set_threshold(2_000_000, 20, 20)
    interrupted = False
    try:
        main()
    except SystemExit as ended:
        interrupted = ended.code == INTERRUPTED  # then do not wait for threads
        needs_teardown = any(name in sys.modules for name in ("distributed", "coverage", "cProfile")) or PLUGGED_IN
        if not interrupted and (ended.code or needs_teardown):
            raise
    with contextlib.suppress(BrokenPipeError):
        sys.stdout.flush()
    sys.stderr.flush()
    os._exit(INTERRUPTED if interrupted else 0)
