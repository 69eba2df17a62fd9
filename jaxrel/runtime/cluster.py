"""Work on a Dask cluster, whose workers must run this very jaxrel."""

import functools
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

from jaxtyping import PyTree

from ..errors import InputError
from .identity import source_stamp

T = TypeVar("T")
ATTEMPTS = 5
OTHER_VERSION = "a Dask worker has another version of jaxrel, or none; install this one there, and restart it"


def _on_a_worker(stamp: str, function: Callable[..., T], *arguments: PyTree) -> T:
    if source_stamp() != stamp:  # it may have joined since the work began
        raise InputError(OTHER_VERSION)
    return function(*arguments)


def retried(work: Callable[[], T], recover: Callable[[], None] = lambda: None) -> T:
    """Scattered data die with their worker, and Dask then cancels whatever needed them."""
    for attempt in range(ATTEMPTS):
        try:
            if attempt:
                recover()
            return work()
        except (CancelledError, OSError) as error:
            cause = error
    raise cause


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client
        if any(stamp != source_stamp() for stamp in client.run(source_stamp, on_error="return").values()):
            raise InputError(OTHER_VERSION)

    def apply(self, function: Callable[..., T], *arguments: PyTree) -> Future[T]:
        """For small `arguments`, and results that a worker holds."""
        return self.client.submit(_on_a_worker, source_stamp(), function, *arguments, pure=False)

    def submit(self, function: Callable[..., T], *arguments: PyTree) -> Future[T]:
        """The `arguments` are scattered to a worker, and stay out of the scheduler's graph."""
        work = functools.partial(function, *arguments)
        return self.apply(retried(lambda: self.client.scatter([work], hash=False)[0]))
