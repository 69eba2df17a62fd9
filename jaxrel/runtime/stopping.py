"""Stopping threads whose work is no longer wanted, as after Ctrl-C. They look before each call of compiled code."""

import contextvars
import threading
from concurrent.futures import CancelledError

SIGNALS: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar("stop", default=())


def stop_if_abandoned() -> None:
    if any(signal.is_set() for signal in SIGNALS.get()):
        raise CancelledError
