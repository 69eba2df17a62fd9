"""The command line. Nothing here imports JAX until a command runs, so `--help` is quick."""

import contextlib
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Annotated, Any

import typer

from .. import __version__
from ..errors import InputError
from .help import Grouped
from .models import PLUGGED_IN, plug_in
from .options import ARGUMENTS
from .parsing import Commands
from .terminal import say

INTERRUPTED = 130
# Each command's module. Making them all ready would cost a small fit a tenth of its time.
COMMANDS = {"analyze": "analyzing", "fit": "fitting", "forecast": "forecasting", "predict": "fitting"}
COMMANDS |= {"select": "selecting", "test": "testing", "compare": "selecting", "decide": "deciding"}
COMMANDS |= {"simulate": "simulating", "study": "simulating", "examples": "examples", "demo": "simulating"}
COMMANDS |= {"inspect": "inspecting", "check-gpu": "hardware"}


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


def _application(names: Iterable[str]) -> typer.Typer:
    plain: dict = {"add_completion": False, "pretty_exceptions_enable": False, "rich_markup_mode": None}
    app = typer.Typer(cls=Commands, no_args_is_help=True, **plain)
    app.callback(invoke_without_command=True)(about)
    for name in names:
        module = importlib.import_module(f".{COMMANDS[name]}", __name__)
        app.command(name, cls=Grouped)(getattr(module, name.replace("-", "_")))
    return app


def __getattr__(name: str) -> typer.Typer:
    if name != "app":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _application(COMMANDS)


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    ARGUMENTS[:] = sys.argv[1:] if arguments is None else arguments
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            _application(COMMANDS.keys() & ARGUMENTS[:1] or COMMANDS)(arguments, prog_name="jaxrel")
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
