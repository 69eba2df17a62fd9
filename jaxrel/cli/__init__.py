"""The command line. Nothing here imports JAX until a command runs, so `--help` is quick."""

import contextlib
import gc
import os
import sys
import warnings
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import InputError
from .analyzing import analyze
from .choosing import compare, select
from .deciding import decide
from .examples import examples
from .fitting import fit, predict
from .forecasting import forecast
from .hardware import check_gpu
from .help import Grouped
from .models import PLUGGED_IN, plug_in
from .options import ARGUMENTS
from .simulating import demo, simulate, study
from .terminal import say
from .testing import test

INTERRUPTED = 130
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
ANSWERING = (analyze, fit, forecast, predict, select, test, compare, decide)
for command in (*ANSWERING, simulate, study, examples, demo, check_gpu):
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
    """`main` as a whole process. A short one would spend a third of its time collecting garbage and tearing down."""
    gc.set_threshold(2_000_000, 20, 20)
    code: Any = 0
    try:
        main()
    except SystemExit as ended:
        tidy = any(name in sys.modules for name in ("distributed", "coverage", "cProfile")) or PLUGGED_IN
        if (code := ended.code or 0) != INTERRUPTED and (code or tidy):  # an interrupt does not wait for threads
            raise
    with contextlib.suppress(BrokenPipeError):
        sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)
