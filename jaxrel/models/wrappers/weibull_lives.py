"""A Weibull regression on a long table of lives, with nothing to pack or to compile."""

from typing import TYPE_CHECKING

import numpy as np

from ...data import Data, Lifetimes
from ...data.packing import LARGE
from ...laws.families import Weibull
from ...solvers.driver import CONVERGED, RUNNING
from ...solvers.weibull_regression import Spells, maximum
from ..base.accelerators import Bounds, ClosedForm
from ..base.overrides import is_as_shipped

if TYPE_CHECKING:
    from .regression import Regression  # noqa: F401


class WeibullLives(ClosedForm["Regression"]):
    def applies(self, data: Data) -> bool:
        model = self.model
        plain = type(model.base) is Weibull and is_as_shipped(type(model)) and model._design.eyring is None
        free = bool(model.spread) and not any(model.endless) and all(each is None for each in model.values().values())
        return plain and free and isinstance(data, Lifetimes) and data.size > LARGE and not data.intervals.any()

    def solve(self, data: Lifetimes, bounds: Bounds) -> dict[str, np.ndarray]:
        """Small groups are left to the solvers, which take many at once."""
        model, groups, size = self.model, len(bounds) - 1, 2 + len(self.model.spread)
        assert data.covariates is not None
        unit, counts = float(data.time[:: -(-data.size // 4096)].max()) or 1.0, data.counts
        entry = np.zeros(data.size) if data.entry is None else data.entry / unit
        part = data.part if data.part is not None and model.effect == "time" else np.arange(data.size)
        rows = Spells(entry, data.time / unit, counts * data.failed, counts, data.covariates, part)
        found = {name: np.zeros(groups) for name in ("loglik", "failures", "observations")}
        found |= {"values": np.zeros((groups, size)), "information": np.zeros((groups, size, size))}
        found |= {"status": np.full(groups, RUNNING, np.int8), "steps": np.zeros(groups, int)}
        for n in np.flatnonzero(np.diff(bounds) > LARGE):
            own = rows.piece(*bounds[n : n + 2])
            sound = (failures := own.failures.sum()) >= size and not own.failures @ (own.time == 0)
            if not sound or (top := maximum(own, model.effect, np.array(model.spread))) is None:
                continue
            shape, level, coefficient = np.exp(top.point[0]), top.point[1], top.point[2:]
            jacobian = np.diag(
                np.append([1.0, -shape], np.abs(model.steps))
            )  # in the log scale, and the solvers' steps
            jacobian[1, 0] = level
            found["values"][n] = np.append([shape, unit * np.exp(-level / shape)], coefficient)
            found["information"][n] = jacobian.T @ top.information @ jacobian
            found["loglik"][n], found["failures"][n] = top.loglik - failures * np.log(unit), failures
            found["status"][n], found["steps"][n], found["observations"][n] = CONVERGED, top.steps, own.counts.sum()
        return found
