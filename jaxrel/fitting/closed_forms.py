"""Work on a model that has a closed form, where there is nothing to pack or to compile."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import numpy as np

from ..data import Data, Lifetimes
from ..data.groups import Groups
from ..data.packing import LARGE
from ..data.table import NO_LABELS, Index, evolve
from ..models.base.accelerators import ClosedForm, OnPowerSums
from ..models.base.model import Model
from ..runtime.devices import target
from ..runtime.jobs import Arrays, Job, Resources, run_jobs
from ..solvers.power_sums import PowerSums
from .batch import Batch
from .problem import Problem
from .waves import Task

WORKING_ROWS = 1 << 19  # that are worked on at a time


def closed_form_for(model: Model, data: Data, groups: Groups, resources: Resources) -> ClosedForm | None:
    # It works on a group in one piece, where the solvers can share one out.
    shared = groups.size == 1 and data.rows > LARGE and (resources.on_dask or len(target().devices) > 1)
    if isinstance(data, Lifetimes) and data.limit is not None:
        return None
    form = model.closed_form()
    return form if not shared and resources.dtype == "float64" and form.applies(data) else None


def map_runs(
    work: Callable[[Data, Index, Arrays], Arrays],
    data: Data,
    groups: Groups,
    inputs: Arrays,
    resources: Resources,
    passes: int = 1,
) -> Arrays:
    """`work` on runs of groups, given their bounds and inputs. `passes` is its cost against that of a fit."""
    data = jax.tree.map(np.asarray, evolve(data, labels=NO_LABELS))
    shares = resources.slots if 4 * passes * data.rows > WORKING_ROWS and resources.store is None else 1
    count = max(-(-data.rows // (WORKING_ROWS * shares)) * shares, -(-groups.size // (resources.chunk or groups.size)))

    def job(chosen: Index) -> Job:
        def arguments() -> tuple:
            bounds = groups.bounds[chosen[0] : chosen[-1] + 2] - groups.bounds[chosen[0]]
            return groups.part(data, chosen), bounds, {name: values[chosen] for name, values in inputs.items()}

        return Job(f"from-{chosen[0]}", len(chosen), work, arguments)

    jobs = [job(each) for each in np.array_split(np.arange(groups.size), min(count, groups.size))]
    parts = dict(run_jobs(jobs, resources))
    return {name: np.concatenate([parts[n][name] for n in range(len(jobs))]) for name in parts[0]}


class _SumsBatch(NamedTuple):
    """Stands in for a `Batch` in a task that asks only for derivatives."""

    problem: Problem
    groups: int
    sums: PowerSums

    def derivatives(self, groups: Index, x: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.sums.derivatives(groups, x)


def on_power_sums(task: Task, problem: Problem, model: Model, data: Data, bounds: Index, inputs: Arrays) -> Arrays:
    sums = cast(OnPowerSums, model.closed_form()).sums(data, bounds)
    with jax.enable_x64(True):
        return task(cast(Batch, _SumsBatch(problem, len(bounds) - 1, sums)), inputs)
