"""Maximum likelihood for every group of a fleet, from several starts each."""

import functools

import jax
import numpy as np
from jax import Array

from ..core.model import Model
from ..core.sample import Sample
from ..data import Data
from ..data.groups import Groups
from ..solvers.driver import MAX_STEPS
from .batch import LOGLIK, POINT, STATUS, STEPS, Batch
from .problem import Problem, Settings, best_start
from .program import program
from .scheduler import Arrays, Resources, map_groups


def _begin(problem: Problem, draws: Array, sample: Sample, lane: Arrays) -> tuple:
    return problem.begin(sample, lane["given"], draws, lane.get("warm"))  # type: ignore[arg-type]


def _conclude(problem: Problem, _: None, sample: Sample | None, lane: tuple) -> tuple:
    state, given, tally = lane
    return problem.conclude(state[POINT:], state[STATUS].astype(int), given, tally, sample)


def _fit_batch(settings: Settings, batch: Batch, inputs: Arrays) -> Arrays:
    problem, starts, each = batch.problem, settings.starts, np.arange(batch.groups)
    tally, status, points = batch.map(program(_begin, problem), settings.draws(problem.space.size), each, inputs)
    groups = np.repeat(each, starts)
    states = np.zeros((len(groups), POINT + problem.space.size))
    states[:, STATUS], states[:, POINT:] = status[groups], points.reshape(len(groups), -1)
    given = inputs["given"][groups]
    solvers = problem.solvers(batch.layouts[0], settings.method)
    states = batch.solve(solvers, groups, states, given, settings.tol, settings.max_steps)

    def best(status: np.ndarray) -> np.ndarray:
        return each * starts + best_start(states[:, LOGLIK].reshape(-1, starts), status.reshape(-1, starts))

    # Only a model that can spike has to look at every start's solution before choosing.
    spikes = problem.skeleton.can_spike(problem.space)
    lanes = np.arange(len(groups)) if spikes else best(states[:, STATUS])
    lane = (states[lanes], given[lanes], jax.tree.map(lambda leaf: leaf[groups[lanes]], tally))
    values, status = batch.map(program(_conclude, problem), None, groups if spikes else None, lane)
    if spikes:
        lanes = best(status)
        values, status = values[lanes], status[lanes]
    return {
        "values": problem.blank(np.where(problem.space.estimated, values, inputs["given"]), status),
        "loglik": np.where(status <= MAX_STEPS, states[lanes, LOGLIK], np.nan),
        "status": status.astype(np.int8),
        "steps": states[lanes, STEPS].astype(np.int32),
        "failures": tally.sums["failures"],
        "observations": tally.sums["observations"].astype(float),
    }


def fit_groups(
    model: Model,
    data: Data,
    groups: Groups,
    settings: Settings,
    resources: Resources,
    warm: np.ndarray | None = None,
    given: np.ndarray | None = None,
) -> tuple[Model, Arrays]:
    """The settled model; and flat parameters, log-likelihood, status code, steps and counts for each group.

    `model` has met the data. `warm` replaces the first start and `given` the fixed values, for all groups or each.
    """
    found = model.search(data, groups) if given is None else None
    model = model if found is None else found[0]
    problem = Problem.of(model)
    if found is not None:
        given, warm = (
            np.concatenate([np.reshape(values[slot.name], (groups.size, -1)) for slot in problem.space.slots], axis=1)
            for values in found[1:]
        )
    inputs = {"given": problem.given(model) if given is None else given} | ({} if warm is None else {"warm": warm})
    shape = (groups.size, problem.space.entries)
    inputs = {name: np.broadcast_to(np.asarray(values, float), shape) for name, values in inputs.items()}
    task = functools.partial(_fit_batch, settings)
    return model, map_groups(task, problem, data, groups, inputs, resources, lanes=settings.starts)
