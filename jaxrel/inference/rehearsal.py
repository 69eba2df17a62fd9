"""Compiling, while a fit's own programs compile on another core, what its summary and those of other data will need."""

import dataclasses

import numpy as np

from ..core.findings import Findings
from ..data import Events
from ..data.table import evolve
from ..solvers.driver import CONVERGED
from .bounds import can_calibrate
from .doubts import frailty_scores
from .fitted import Fitted
from .quantities import OfLife, linearize
from .replication import compile_draws


def rehearse(unfitted: Fitted) -> None:
    """`unfitted` has no arrays yet. Any parameters do, since only shapes matter."""
    problem = unfitted.problem
    if any(slot.searched for slot in problem.space.slots):
        return  # the model is not settled yet
    arrays = {"values": np.ones((1, problem.space.entries)), "status": np.array([CONVERGED])}
    fitted = dataclasses.replace(unfitted, arrays=arrays).here()
    if not isinstance(fitted.data, Events):
        linearize(problem, OfLife("quantile"), np.array([0.1]), fitted.values)
        if can_calibrate(fitted.model):  # without late entries, lives come from quantiles if they can
            late = evolve(fitted.data, entry=np.asarray(fitted.data.time) / 2)
            compile_draws(dataclasses.replace(fitted, data=late), tiled=True)
        values = problem.space.unflatten(fitted.values[0])
        survivors = evolve(fitted.data, failed=np.zeros_like(fitted.data.failed))  # censoring earns the most notes
        list(fitted.model.with_values(values).notes(Findings("converged", survivors, problem.space, values)))
    elif fitted.model.frailty() is None:
        frailty_scores(fitted)
