"""A fit with more of its parameters held, by the program that made it."""

import functools
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..fitting.batch import LOGLIK, POINT, STATUS, Batch
from ..fitting.problem import Problem, best_start
from ..models.base.model import Model
from ..runtime.jobs import Arrays
from ..solvers.driver import CONVERGED, MAX_STEPS, PASSED_ON
from ..solvers.newton import Newton
from ..solvers.space import Domain
from .fitted import Fitted
from .information import local_coordinates
from .quantities import Parameters, expand

OTHER_STARTS = (0.01, 0.25, 0.5, 0.9)  # coordinates for the probabilities that stay free


def _hold_batch(held: np.ndarray, tol: float, several: bool, batch: Batch, inputs: Arrays) -> Arrays:
    problem, start, entries = batch.problem, inputs["start"], np.arange(batch.problem.space.entries)
    x, scattered = local_coordinates(problem, start)[0], problem.space.bounded & ~held
    # Exactly on a boundary, a solver could not tell whether to leave it.
    points = [np.where(scattered, np.clip(x, 0.01, 0.99), x)]
    points += [
        np.where(scattered, each * np.where(problem.space.half_open, 0.55, 1), x) for each in OTHER_STARTS * several
    ]
    states, groups = np.zeros((batch.groups, len(points), POINT + problem.space.size)), np.arange(batch.groups)
    states[..., STATUS], states[..., POINT:] = PASSED_ON, np.stack(points, axis=1)
    lanes, solver = np.repeat(groups, len(points)), Newton(problem.maxima.drift_fails)
    states = batch.solve([solver], lanes, states.reshape(len(lanes), -1), start[lanes], tol, 200, held).reshape(
        states.shape
    )
    states = states[groups, best_start(states[..., LOGLIK], states[..., STATUS])]
    edge = np.round(states[:, POINT:])
    states[:, POINT:] = np.where(scattered & (np.abs(states[:, POINT:] - edge) < 1e-4), edge, states[:, POINT:])
    x, given = (np.repeat(each, len(entries), axis=0) for each in (states[:, POINT:], start))
    positions = expand(problem, Parameters(), x, given, np.tile(entries, batch.groups))[0].reshape(start.shape)
    values = Parameters().value(problem.space, entries, positions)
    return {"values": values, "loglik": states[:, LOGLIK], "status": states[:, STATUS].astype(np.int8)}


def special_case(fitted: Fitted, model: Model) -> Fitted:
    """`model` on the same groups. Unless hidden states could swap places, it compiles nothing."""
    whole, case = fitted.problem, Problem.of(model)
    simple = not model.maxima().can_spike(case.space) and not any(
        slot.domain is Domain.SIMPLEX or slot.derived or slot.vanishes for slot in whole.space.slots
    )
    if not (simple and case.structure == whole.structure and whole.space.size):
        return fitted.refitted(model)
    free, given = case.space.estimated, case.given(model)
    task = functools.partial(
        _hold_batch, ~free[whole.space.estimated], fitted.settings.tol, model.maxima().default_starts() > 1
    )
    found = fitted.map(task, start=np.where(free, fitted.values, given))
    if np.any(found["status"] != CONVERGED) or np.any(free & ~whole.space.estimated):
        return fitted.refitted(model)
    values = np.where(free, np.where(np.isnan(fitted.values), np.nan, found["values"]), given)
    arrays = {name: values for name, values in fitted.arrays.items() if name != "information"}
    return replace(fitted, model=model, arrays=arrays | found | {"values": values})


def _at_the_edge_batch(tol: float, batch: Batch, inputs: Arrays) -> Arrays:
    space, values = batch.problem.space, inputs["start"]
    x, movable, _ = local_coordinates(batch.problem, values)
    states = np.column_stack([np.zeros((batch.groups, POINT)), x])
    states[:, STATUS] = PASSED_ON
    solver, held = Newton(batch.problem.maxima.drift_fails), space.bounded & ~movable.any(axis=0)
    states = batch.solve([solver], np.arange(batch.groups), states, values, tol, 200, held)
    return {"loglik": np.where(states[:, STATUS] <= MAX_STEPS, states[:, LOGLIK], np.nan)}


def roots_at_the_ends(fitted: Fitted) -> Float[np.ndarray, "groups entries 2"]:
    """The likelihood ratio's root at each end of a parameter's range, where a share that vanishes shows it; else NaN.

    Following the profile would be slow there, and can be caught by a spike on its way.
    """
    space, rests_on = fitted.problem.space, fitted.model.describe().rests_on
    roots, labels, tol = np.full((*fitted.values.shape, 2), np.nan), space.labels, fitted.settings.tol
    resting = {labels.index(share): [rests_on.get(each) == share for each in labels] for share in rests_on.values()}
    for share in (free := [share for share in resting if space.estimated[share]]):
        start, others = fitted.values.copy(), [each for each in free if each != share]
        if not others:
            continue
        start[:, others] += start[:, [share]] / len(others)
        # What has no effect takes another's values, beside which that one's chances cannot underflow.
        start[:, share], start[:, resting[share]] = 0, start[:, resting[others[0]]]
        fall = fitted.arrays["loglik"] - fitted.map(functools.partial(_at_the_edge_batch, tol), start=start)["loglik"]
        roots[:, share, 0] = root = np.where(fitted.converged, np.sqrt(2 * np.maximum(fall, 0)), np.nan)
        roots[:, resting[share]] = root[:, None, None]
        if len(resting) == 2:
            roots[:, others[0], 1] = root
    return roots
