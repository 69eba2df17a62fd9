"""Maximum likelihood for every group of a fleet, from several starts each."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from ..data import Data, Events, Lifetimes
from ..data.groups import Groups
from ..data.table import Index, evolve, ranges
from ..models.base.model import Model
from ..models.base.sample import Sample
from ..runtime.devices import target
from ..runtime.jobs import Arrays, Resources
from ..runtime.paths import CLOSED_FORM, CPU, GPU, noting_paths
from ..runtime.program import program
from ..solvers.driver import CONVERGED, MAX_STEPS, PASSED_ON, RUNNING, UNBOUNDED
from .batch import LOGLIK, POINT, STATUS, STEPS, Batch
from .closed_forms import closed_form_for, map_runs
from .problem import Problem, Settings, best_start
from .starts import Race, Rules, Run
from .waves import map_groups

SAMPLE_ROWS = 16_000  # on which the starts of a large pooled fit are screened


def _begin(problem: Problem, draws: Array, sample: Sample, lane: Arrays) -> tuple:
    found = problem.begin(sample, lane["given"], draws, lane.get("warm"))  # type: ignore[arg-type]
    return *found, problem.leaving_out(lane["given"], found[0]) if problem.maxima.leaves_out else None  # type: ignore[arg-type]


def _conclude(problem: Problem, _: None, sample: Sample | None, lane: tuple) -> tuple:
    x, status, given, tally = lane
    return problem.conclude(x, status, given, tally, sample)


def _run(batch: Batch, run: Run, race: Race, given: np.ndarray, tol: float) -> None:
    """It changes the race in place."""
    chosen = np.nonzero(race.chosen & (race.status == PASSED_ON))
    states = np.column_stack([each[chosen] for each in race[:4]])
    ended = batch.solve(list(run.solvers), chosen[0], states, given[chosen[0]], tol, run.until)
    race.status[chosen] = np.where(run.pauses & (ended[:, STATUS] == MAX_STEPS), PASSED_ON, ended[:, STATUS])
    race.steps[chosen], race.loglik[chosen], race.x[chosen] = ended[:, STEPS], ended[:, LOGLIK], ended[:, POINT:]


@np.errstate(all="ignore")
def _fit_batch(settings: Settings, batch: Batch, inputs: Arrays) -> Arrays:
    problem, each = batch.problem, np.arange(batch.groups)
    draws = settings.draws(problem.space.size)
    tally, status, points, logliks, given = batch.map(
        program(_begin, problem.generic, whole=problem.skeleton.start_screening().available and draws.size > 0),
        draws,
        each,
        inputs,
    )
    inputs = inputs if given is None else inputs | {"given": np.where(np.isnan(given), np.nan, inputs["given"])}
    race, spikes = Race.of(status, np.array(points, float)), problem.maxima.can_spike(problem.space)

    def conclude(race: Race, groups: Index, starts: Index) -> tuple[np.ndarray, np.ndarray]:
        own = jax.tree.map(lambda leaf: leaf[groups], (inputs["given"], tally))
        lane = (race.x[groups, starts], race.status[groups, starts], *own)
        return batch.map(program(_conclude, problem.generic), None, groups if spikes else None, lane)

    def on_a_spike(race: Race) -> np.ndarray:
        found = race.chosen.copy()
        found[race.chosen] = conclude(race, *np.nonzero(race.chosen))[1] == UNBOUNDED
        return found

    solvers, paths = tuple(batch.solvers(settings.method)), {GPU if target().accelerator else CPU}
    for stage in Rules(problem, settings, solvers, tally, logliks, on_a_spike if spikes else None).stages():
        if isinstance(stage, Run):
            with noting_paths(paths):
                _run(batch, stage, race, inputs["given"], settings.tol)
        else:
            race = stage(race)
    # Only a model that can spike has to look at every start's solution before choosing.
    if spikes and len((solved := np.nonzero(race.status <= MAX_STEPS))[0]):
        race.status[solved] = conclude(race, *solved)[1]
    best = best_start(race.loglik, race.status)
    values, status = conclude(race, each, best)
    return {
        "values": problem.blank(np.where(problem.space.estimated, values, inputs["given"]), status),
        "loglik": np.where(status <= MAX_STEPS, race.loglik[each, best], np.nan),
        "status": status.astype(np.int8),
        "steps": race.steps[each, best],
        "path": np.full(batch.groups, max(paths), np.int8),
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
    found = model.maxima().search(data, groups) if given is None else None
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
    plain = settings.starts == 1 and settings.method == "auto" and settings.max_steps >= 100
    if plain and closed_form_for(model, data, groups, resources):
        return model, _fit_in_closed_form(problem, data, groups, inputs, settings, resources)
    in_terms = isinstance(data, Lifetimes) and data.terms is not None  # then a sample would be no quicker
    if groups.size == 1 and settings.adaptive and settings.starts > 4 and data.rows > 8 * SAMPLE_ROWS and not in_terms:
        return model, _fit_after_screening(problem, data, groups, inputs, settings, resources)
    return model, _fit_by_steps(problem, data, groups, inputs, settings, resources)


def _fit_by_steps(
    problem: Problem, data: Data, groups: Groups, inputs: Arrays, settings: Settings, resources: Resources
) -> Arrays:
    # Every wave ends by waiting for its slowest lanes, so a large fleet whose starts may stop early takes few waves.
    lanes = min(settings.starts, 2) if settings.adaptive and groups.size > 1024 else settings.starts
    return map_groups(functools.partial(_fit_batch, settings), problem, data, groups, inputs, resources, lanes)


def _sample_of(data: Data) -> Data:
    """Units from all through the table, each cut short if there are too few of them to choose among."""
    count = min(data.size, max(16, SAMPLE_ROWS * data.size // data.rows))
    part = data.take(np.sort(np.random.default_rng(0).choice(data.size, count, replace=False)), labelled=False)
    if not isinstance(part, Events) or part.rows < 2 * SAMPLE_ROWS:
        return part
    lengths = np.minimum(np.diff(part.offsets), 2 * SAMPLE_ROWS // count)
    gap, kind, cause = jax.tree.map(lambda v: v[ranges(part.offsets[:-1], lengths)], (part.gap, part.kind, part.cause))
    return evolve(
        part, gap=gap, kind=kind, cause=cause, offsets=np.append(0, lengths.cumsum()), longest=int(lengths.max())
    )


def _fit_after_screening(
    problem: Problem, data: Data, groups: Groups, inputs: Arrays, settings: Settings, resources: Resources
) -> Arrays:
    """The starts compete on a sample. Its winner and one more start then see all the data."""
    sample, quiet = _sample_of(data), dataclasses.replace(resources, store=None, progress=None)
    screened = _fit_by_steps(problem, sample, Groups.of_size(sample.size), inputs, settings, quiet)
    if screened["status"][0] == CONVERGED and np.isfinite(screened["values"]).all():
        inputs, settings = inputs | {"warm": screened["values"]}, dataclasses.replace(settings, starts=2)
    return _fit_by_steps(problem, data, groups, inputs, settings, resources)


def _solve_part(model: Model, data: Data, bounds: Index, _: Arrays) -> Arrays:
    return model.closed_form().solve(data, bounds)


def _fit_in_closed_form(
    problem: Problem, data: Data, groups: Groups, inputs: Arrays, settings: Settings, resources: Resources
) -> Arrays:
    """Groups that it leaves open take the general path, which finds their status."""
    arrays = map_runs(functools.partial(_solve_part, problem.skeleton), data, groups, {}, resources)
    arrays["path"] = np.full(groups.size, CLOSED_FORM, np.int8)
    if len(left := np.flatnonzero(arrays["status"] == RUNNING)):
        rest, quiet = (
            Groups(np.append(0, groups.sizes[left].cumsum())),
            dataclasses.replace(resources, store=None, progress=None),
        )
        inputs = {name: values[left] for name, values in inputs.items()}
        found = _fit_by_steps(problem, data.take(groups.members(left), labelled=False), rest, inputs, settings, quiet)
        for name, values in found.items():
            arrays[name][left] = values
        if np.any(found["status"] == CONVERGED):
            arrays.pop("information", None)
    return arrays
