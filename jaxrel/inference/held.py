"""A fit with more of its parameters held, by the program that made it."""

import functools
from dataclasses import replace

import numpy as np

from ..core.model import Model
from ..fitting.batch import LOGLIK, POINT, STATUS, Batch
from ..fitting.problem import Problem, best_start
from ..fitting.scheduler import Arrays
from ..solvers.driver import CONVERGED, PASSED_ON
from ..solvers.newton import Newton
from ..solvers.space import Domain
from .fitted import Fitted
from .information import chart
from .quantities import Parameters, expand

OTHER_STARTS = (0.01, 0.25, 0.5, 0.9)  # coordinates for the probabilities that stay free


def _hold_batch(held: np.ndarray, tol: float, several: bool, batch: Batch, inputs: Arrays) -> Arrays:
    problem, start, entries = batch.problem, inputs["start"], np.arange(batch.problem.space.entries)
    x, scattered = chart(problem, start)[0], problem.space.bounded & ~held
    # Exactly on a boundary, a solver could not tell whether to leave it.
    points = [np.where(scattered, np.clip(x, 0.01, 0.99), x)]
    points += [
        np.where(scattered, each * np.where(problem.space.half_open, 0.55, 1), x) for each in OTHER_STARTS * several
    ]
    states, groups = np.zeros((batch.groups, len(points), POINT + problem.space.size)), np.arange(batch.groups)
    states[..., STATUS], states[..., POINT:] = PASSED_ON, np.stack(points, axis=1)
    lanes, solver = np.repeat(groups, len(points)), Newton(problem.skeleton.drift_fails)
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
    simple = not model.can_spike(case.space) and not any(
        slot.domain is Domain.SIMPLEX or slot.derived or slot.vanishes for slot in whole.space.slots
    )
    if not (simple and case.structure == whole.structure and whole.space.size):
        return fitted.refitted(model)
    free, given = case.space.estimated, case.given(model)
    task = functools.partial(_hold_batch, ~free[whole.space.estimated], fitted.settings.tol, model.default_starts() > 1)
    found = fitted.map(task, start=np.where(free, fitted.values, given))
    if np.any(found["status"] != CONVERGED) or np.any(free & ~whole.space.estimated):
        return fitted.refitted(model)
    values = np.where(free, np.where(np.isnan(fitted.values), np.nan, found["values"]), given)
    arrays = {name: values for name, values in fitted.arrays.items() if name != "information"}
    return replace(fitted, model=model, arrays=arrays | found | {"values": values})
