"""A fit with more of its parameters held, by the program that made it."""

import functools
from dataclasses import replace

import numpy as np

from ..core.model import Model
from ..fitting.batch import LOGLIK, POINT, STATUS, Batch
from ..fitting.problem import Problem
from ..fitting.scheduler import Arrays
from ..solvers.driver import CONVERGED, PASSED_ON
from ..solvers.newton import Newton
from ..solvers.space import Domain
from .fitted import Fitted
from .information import chart
from .quantities import Parameters, expand


def _hold_batch(held: np.ndarray, tol: float, batch: Batch, inputs: Arrays) -> Arrays:
    problem, start, entries = batch.problem, inputs["start"], np.arange(batch.problem.space.entries)
    states = np.zeros((batch.groups, POINT + problem.space.size))
    states[:, STATUS], states[:, POINT:] = PASSED_ON, chart(problem, start)[0]
    states = batch.solve([Newton(problem.skeleton.drift_fails)], np.arange(batch.groups), states, start, tol, 200, held)
    x, given = (np.repeat(each, len(entries), axis=0) for each in (states[:, POINT:], start))
    positions = expand(problem, Parameters(), x, given, np.tile(entries, batch.groups))[0].reshape(start.shape)
    values = Parameters().value(problem.space, entries, positions)
    return {"values": values, "loglik": states[:, LOGLIK], "status": states[:, STATUS].astype(np.int8)}


def special_case(fitted: Fitted, model: Model) -> Fitted:
    """`model` on the same groups. A case with one maximum starts from the fit, and compiles nothing."""
    whole, case = fitted.problem, Problem.of(model)
    simple = not any(slot.domain is Domain.SIMPLEX or slot.derived for slot in whole.space.slots)
    if not (simple and case.structure == whole.structure and model.default_starts() == 1 and whole.space.size):
        return fitted.refitted(model)
    free, given = case.space.estimated, case.given(model)
    task = functools.partial(_hold_batch, ~free[whole.space.estimated], fitted.settings.tol)
    found = fitted.map(task, start=np.where(free, fitted.values, given))
    if np.any(found["status"] != CONVERGED) or np.any(free & ~whole.space.estimated):
        return fitted.refitted(model)
    arrays = {name: values for name, values in fitted.arrays.items() if name != "information"}
    return replace(fitted, model=model, arrays=arrays | found | {"values": np.where(free, found["values"], given)})
