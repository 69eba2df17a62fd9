"""Pieces of work, run on threads or an executor, with progress and checkpoints."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ..errors import check_choice, check_count
from .cluster import Cluster, retried
from .devices import carried, target
from .stopping import SIGNALS

Arrays = dict[str, np.ndarray]  # each with one entry per group
Progress = Callable[[int, int], None]


class Store(Protocol):
    """Where finished waves are kept, so that a run can resume."""

    def get(self, key: str) -> Arrays | None: ...

    def put(self, key: str, arrays: Arrays) -> None: ...


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Resources:
    workers: int | None = None
    executor: Executor | None = None  # or anything else with `submit`, such as a Dask client
    chunk: int | None = None  # most groups in a wave
    dtype: str = "float64"
    progress: Progress | None = None
    store: Store | None = None
    bulk: bool = False  # thousands of fits of this size will follow, so even a few take the shape that suits those

    def __post_init__(self) -> None:
        check_choice("dtype", self.dtype, ("float64", "float32"))
        for name in ("workers", "chunk"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def lasting(self) -> "Resources":
        """For work after the fit, such as standard errors: no checkpoint, and no executor that has since closed."""
        closed = (
            getattr(self.executor, "status", "running") != "running" or getattr(self.executor, "_shutdown", 0) is True
        )
        return replace(self, store=None, executor=None if closed else self.executor)

    @property
    def on_dask(self) -> bool:
        return hasattr(self.executor, "scheduler")

    @property
    def slots(self) -> int:
        """How many pieces of work can run at once."""
        if self.workers is None and self.executor is not None and hasattr(self.executor, "nthreads"):
            return max(1, sum(self.executor.nthreads().values()))
        # An accelerator takes one call at a time, so one more thread to make the next ready is enough.
        return self.workers or (2 if target().accelerator else cores())


class Job(NamedTuple):
    """A piece of work. Its arguments are made only when it is about to run."""

    key: str
    size: int
    function: Callable[..., Arrays]
    arguments: Callable[[], tuple]


def run_jobs(jobs: list[Job], resources: Resources) -> Iterator[tuple[int, Arrays]]:
    """(position, result) for every job, with only a few in flight at a time."""
    total, done, slots = sum(job.size for job in jobs), 0, resources.slots
    flight: dict[int, Future] = {}
    pool, abandoned = ThreadPoolExecutor(slots), threading.Event()
    executor = Cluster(resources.executor) if resources.on_dask else resources.executor

    def work(job: Job) -> Arrays:
        SIGNALS.set((*SIGNALS.get(), abandoned))
        return job.function(*job.arguments())

    def submit(job: Job) -> Future:
        return pool.submit(carried(work), job) if executor is None else executor.submit(job.function, *job.arguments())

    def finish(position: int) -> Arrays:
        def again() -> None:
            flight[position] = submit(jobs[position])

        return retried(lambda: flight[position].result(), again) if resources.on_dask else flight[position].result()

    def results() -> Iterator[tuple[int, Arrays]]:
        for position, job in enumerate(jobs):
            saved = resources.store.get(job.key) if resources.store else None
            if saved is not None:
                yield position, saved
            elif len(jobs) == 1 and resources.executor is None:
                yield keep(position, job.function(*job.arguments()))
            else:
                flight[position] = submit(job)
                yield from collect(2 * slots)
        yield from collect(0)

    def collect(leave: int) -> Iterator[tuple[int, Arrays]]:
        while len(flight) > leave:
            position = next(iter(flight))
            result = keep(position, finish(position))
            del flight[position]
            yield result

    def keep(position: int, result: Arrays) -> tuple[int, Arrays]:
        if resources.store:
            resources.store.put(jobs[position].key, result)
        return position, result

    try:
        if resources.progress:
            resources.progress(0, total)
        for position, result in results():
            done += jobs[position].size
            if resources.progress:
                resources.progress(done, total)
            yield position, result
    finally:
        abandoned.set()
        for position, future in flight.items():
            if resources.store and future.done() and not future.cancelled() and future.exception() is None:
                keep(position, future.result())
            future.cancel()
        # After an error the user may mend the files that these threads still read. Ctrl-C does not wait.
        pool.shutdown(wait=resources.store is not None and isinstance(sys.exception(), Exception))
