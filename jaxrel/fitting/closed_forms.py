"""Work on a model that has its own solution on the host, where there is nothing to pack or to compile."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from ..data import Data
from ..data.groups import Groups
from ..data.packing import LARGE
from ..data.table import NO_LABELS, Index, evolve
from ..models.base.model import Model
from ..runtime.devices import target
from ..runtime.jobs import Arrays, Job, Resources, run_jobs
from .batch import Batch
from .problem import Problem
from .waves import Task

DIRECT_ROWS = 1 << 19  # that are worked on at a time


def goes_directly(model: Model, problem: Problem, data: Data, groups: Groups, resources: Resources) -> bool:
    # A direct solution works on a group in one piece, where the general path can share it out.
    shared = groups.size == 1 and data.rows > LARGE and (resources.on_dask or len(target().devices) > 1)
    return not shared and resources.dtype == "float64" and problem.as_shipped and model.solves_directly(data)


def map_directly(
    work: Callable[[Data, Index, Arrays], Arrays],
    data: Data,
    groups: Groups,
    inputs: Arrays,
    resources: Resources,
    passes: int = 1,
) -> Arrays:
    """`work` on runs of groups, given their bounds and inputs. `passes` is its cost against that of a fit."""
    data = jax.tree.map(np.asarray, evolve(data, labels=NO_LABELS))
    shares = resources.slots if 4 * passes * data.rows > DIRECT_ROWS and resources.store is None else 1
    count = max(-(-data.rows // (DIRECT_ROWS * shares)) * shares, -(-groups.size // (resources.chunk or groups.size)))

    def job(chosen: Index) -> Job:
        def arguments() -> tuple:
            bounds = groups.bounds[chosen[0] : chosen[-1] + 2] - groups.bounds[chosen[0]]
            return groups.part(data, chosen), bounds, {name: values[chosen] for name, values in inputs.items()}

        return Job(f"from-{chosen[0]}", len(chosen), work, arguments)

    jobs = [job(each) for each in np.array_split(np.arange(groups.size), min(count, groups.size))]
    parts = dict(run_jobs(jobs, resources))
    return {name: np.concatenate([parts[n][name] for n in range(len(jobs))]) for name in parts[0]}


class DirectBatch:
    """Stands in for a `Batch` in a task that asks only for derivatives."""

    def __init__(self, problem: Problem, data: Data, bounds: Index) -> None:
        self.problem, self.groups, self.function = (
            problem,
            len(bounds) - 1,
            problem.skeleton._power_sums(data, bounds).derivatives,
        )  # type: ignore[attr-defined]

    def derivatives(self, groups: Index, x: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.function(groups, x)


def _with_derivatives(task: Task, problem: Problem, data: Data, bounds: Index, inputs: Arrays) -> Arrays:
    with jax.enable_x64(True):
        return task(cast(Batch, DirectBatch(problem, data, bounds)), inputs)


def map_derivatives(
    task: Task, problem: Problem, data: Data, groups: Groups, inputs: Arrays, resources: Resources
) -> Arrays:
    return map_directly(functools.partial(_with_derivatives, task, problem), data, groups, inputs, resources, passes=16)
