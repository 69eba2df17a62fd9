"""Weibull lives as power sums."""

import numpy as np

from ..data import Data, Lifetimes
from ..models.base.accelerators import Bounds, OnPowerSums
from ..solvers.driver import RUNNING, UNBOUNDED
from ..solvers.power_sums import NEVER, Ages, PowerSums


class WeibullSums(OnPowerSums):
    def applies(self, data: Data) -> bool:
        exact = isinstance(data, Lifetimes) and (data.upper is None or not data.intervals.any())
        return exact and super().applies(data)

    @np.errstate(divide="ignore", invalid="ignore")
    def sums(self, data: Lifetimes, bounds: Bounds) -> PowerSums:
        opens, weight, logs = bounds[:-1], data.count, np.log(data.time)
        failed = data.failed.astype(float) if weight is None else data.failed * weight
        failures = np.add.reduceat(failed, opens)
        if weight is not None or data.time.min() == 0:  # such rows must add nothing, but a failure at 0 has no maximum
            logs = np.where((data.counts == 0) | ((data.time == 0) & ~data.failed), NEVER, logs)
        log_sum, ages = np.add.reduceat(np.multiply(failed, logs, out=failed), opens), Ages(logs, weight, opens)
        if data.entry is not None:
            entered = np.where((data.entry > 0) & (data.counts > 0), np.log(data.entry), NEVER)
            ages = Ages(np.column_stack([logs, entered]).ravel(), np.outer(data.counts, [1, -1]).ravel(), 2 * opens)
        parts = np.diff(bounds).astype(float) if weight is None else np.add.reduceat(weight, opens)
        return PowerSums(ages, failures, log_sum, parts)

    def solve(self, data: Lifetimes, bounds: Bounds) -> dict[str, np.ndarray]:
        found = super().solve(data, bounds)
        if (left := found["status"] == RUNNING).any():  # the law may close in on one age, as in `Law.degenerate`
            alive = np.maximum.reduceat(np.where(data.counts > 0, data.time, 0.0), bounds[:-1])
            dead = np.minimum.reduceat(np.where((data.counts > 0) & data.failed, data.time, np.inf), bounds[:-1])
            found["status"][left & ((alive <= dead) | (dead == 0))] = UNBOUNDED
        return found
