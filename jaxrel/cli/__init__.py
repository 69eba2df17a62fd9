"""The command line. Nothing here imports JAX until a command runs, and `--help` and `inspect` never do."""

import contextlib
import errno
import gc
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Annotated, cast

import typer

from .. import __version__
from ..errors import InputError
from ..runtime.process import Process
from . import (
    analyzing,
    deciding,
    examples,
    fitting,
    fleet_plans,
    forecasting,
    hardware,
    inspecting,
    planning,
    priors,
    selecting,
    simulating,
    systems,
    testing,
)
from .help import Grouped
from .models import PLUGGED_IN, plug_in
from .options import ARGUMENTS
from .terminal import say

INTERRUPTED, NO_ROOM = 130, 3
GRACE = 1.2  # seconds after Ctrl-C, in which finished pieces are kept
COMMANDS: list[Callable[..., None]] = [
    analyzing.analyze,
    fitting.fit,
    priors.posterior,
    forecasting.forecast,
    fitting.predict,
    selecting.select,
    testing.test,
    selecting.compare,
    deciding.decide,
    fleet_plans.plan,
    systems.system,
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
    Process.unpatched &= not plugin
    plug_in(plugin or [])


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    ARGUMENTS[:] = sys.argv[1:] if arguments is None else arguments
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            try:
                app(arguments, prog_name="jaxrel")
            finally:
                with contextlib.suppress(BrokenPipeError):
                    sys.stdout.flush()
    except InputError as error:
        say(f"jaxrel: {error}")
        sys.exit(2)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):  # as JAX says it
            raise
        say("jaxrel: there is not enough memory for that; ask for less, or use fewer --workers")
        sys.exit(NO_ROOM)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        with contextlib.suppress(OSError):  # the notes may go to the same disk
            say(f"jaxrel: cannot write {error.filename or 'the output'}: {error.strerror}")
        sys.exit(NO_ROOM)


def _stop_soon_after_ctrl_c() -> None:
    """Python handles a signal only between calls, and compiling or compiled code can take a minute to return."""
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach())

    def watch() -> None:
        while heard.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(GRACE)
        with contextlib.suppress(OSError):
            os.write(2, b"\x1b[?25h" * sys.stderr.isatty() + b"\nStopped.\n")  # a progress bar hides the cursor
        os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()


def run() -> None:
    """The entry point. It puts off garbage collection and skips Python's teardown: a third of a short run's time."""
    gc.set_threshold(2_000_000, 20, 20)
    _stop_soon_after_ctrl_c()
    Process.unpatched = True
    code: object = 0
    try:
        main()
    except KeyboardInterrupt:
        code = INTERRUPTED
    except SystemExit as ended:
        code = ended.code or 0
        needs_teardown = any(name in sys.modules for name in ("distributed", "coverage", "cProfile")) or PLUGGED_IN
        # After Ctrl-C it must not wait for threads, and on a full disk it must not flush again.
        if code not in (INTERRUPTED, NO_ROOM) and (code or needs_teardown):
            raise
    with contextlib.suppress(OSError):
        sys.stderr.flush()
    os._exit(cast(int, code))
