"""The maximum of a power law with gamma frailty, for many groups at once, by Newton's method on the units' sums."""

import numpy as np
from jaxtyping import Float, Int

from .driver import CONVERGED, RUNNING
from .penalized import maximize
from .power_sums import PerGroup, UnitSums

PerUnit = Float[np.ndarray, "units"]
Point = Float[np.ndarray, "3 groups"]  # the logs of the shape, the scale and the variance


class _Likelihood:
    def __init__(self, units: UnitSums, bounds: Int[np.ndarray, "groups+1"], origin: PerGroup) -> None:
        """Ages are measured from each group's log `origin`."""
        self.units, self.opens, self.group = units, bounds[:-1], np.repeat(np.arange(len(origin)), np.diff(bounds))
        self.edge_group, self.origin, self.failures = self.group[units.unit], origin, self.total(units.failures)
        self.log, self.log_sum = (
            units.log - origin[self.edge_group],
            self.total(units.log_sum) - self.failures * origin,
        )
        # Γ(n + a) / Γ(a) is a product over j < n, so what counts is how many units of a group have more than each j.
        most = np.maximum.reduceat(units.failures, self.opens).astype(int) + 1
        self.ranks_open = np.cumsum(most) - most
        self.rank = np.arange(most.sum()) - np.repeat(self.ranks_open, most)
        reached = np.bincount(self.ranks_open[self.group] + units.failures.astype(int), minlength=most.sum())
        self.beyond, self.rank_group = (
            np.repeat(bounds[1:], most) - np.cumsum(reached),
            np.repeat(np.arange(len(most)), most),
        )

    def total(self, values: PerUnit) -> PerGroup:
        return np.add.reduceat(values, self.opens)

    @staticmethod
    def _at(values: PerGroup, index: np.ndarray) -> np.ndarray:
        return values if len(values) == 1 else values[index]

    def hazard_sums(self, shape: PerGroup, log_scale: PerGroup) -> list[PerUnit]:
        """Each unit's Σ sign H log(H)**n, for n to 2."""
        power = self._at(shape, self.edge_group) * (self.log - self._at(log_scale, self.edge_group))
        cum_hazard = self.units.sign * np.exp(power)
        sums = cum_hazard, cum_hazard * power, cum_hazard * power * power
        return [np.bincount(self.units.unit, each, len(self.group)) for each in sums]

    def expanded(self, x: Point) -> tuple[PerGroup, Float[np.ndarray, "groups 3"], Float[np.ndarray, "groups 3 3"]]:
        """The log-likelihood, its gradient and its Hessian."""
        shape, variance, total = np.exp(x[0]), np.exp(x[2]), self.total
        (cum_hazard, first, second), own = self.hazard_sums(shape, x[1]), self._at(variance, self.group)
        keep, logs = 1 / (1 + own * cum_hazard), np.log1p(own * cum_hazard)
        factor = (1 + own * self.units.failures) * keep  # the mean of z given the history
        load, curvature = factor * cum_hazard, factor * keep
        ranked = self._at(variance, self.rank_group) * self.rank
        rising = [
            np.add.reduceat(self.beyond * each, self.ranks_open)
            for each in (np.log1p(ranked), ranked / (1 + ranked), ranked / (1 + ranked) ** 2)
        ]
        rates, all_logs = shape * (self.log_sum - self.failures * x[1]), total(logs) / variance
        loglik = (
            self.failures * (x[0] - self.origin)
            + rates
            - self.log_sum
            + rising[0]
            - all_logs
            - total(self.units.failures * logs)
        )
        gradient = [
            self.failures + rates - total(factor * first),
            shape * (total(load) - self.failures),
            rising[1] + all_logs - total(load),
        ]
        mixed, level = total((keep - curvature) * first), total((keep - curvature) * cum_hazard)
        hessian = np.empty((len(shape), 3, 3))
        hessian[:, 0, 0] = rates - total(factor * (first + second)) + variance * total(curvature * first * first)
        hessian[:, 1, 1] = -(shape**2) * total(curvature * cum_hazard)
        hessian[:, 2, 2] = rising[2] - all_logs + level + total(keep * cum_hazard)
        hessian[:, 0, 1] = hessian[:, 1, 0] = gradient[1] + shape * total(curvature * first)
        hessian[:, 0, 2] = hessian[:, 2, 0] = mixed
        hessian[:, 1, 2] = hessian[:, 2, 1] = -shape * level
        return loglik, np.column_stack(gradient), hessian


@np.errstate(all="ignore")
def frailty_maximum(units: UnitSums, bounds: Int[np.ndarray, "groups+1"]) -> dict[str, np.ndarray]:
    """The arrays of a fit. A group without one clear maximum is left RUNNING."""
    found = units.by_group(bounds).maximum()
    plain, (shape, scale) = found["status"] == CONVERGED, np.nan_to_num(found["values"], nan=1.0).T
    likelihood = _Likelihood(units, bounds, np.log(scale))
    cum_hazard, counts = likelihood.hazard_sums(shape, 0 * shape)[0], units.failures
    variance = likelihood.total((counts - cum_hazard) ** 2 - counts) / likelihood.total(cum_hazard**2)
    # If the likelihood falls as the variance leaves 0, few units could still hide a maximum further out.
    alike, x = plain & (variance <= 0), np.log([shape, np.ones(len(shape)), np.where(variance > 0, variance, 1.0)])
    tried = np.flatnonzero(plain & ~(alike & ((np.diff(bounds) == 1) | (np.diff(bounds) >= 1000))))

    def derivatives(lanes: Int[np.ndarray, "lanes"], at: Float[np.ndarray, "lanes 3"]) -> tuple:
        x[:, tried[lanes]] = at.T
        found["steps"][tried[lanes]] += 1
        return tuple(each[tried[lanes]] for each in likelihood.expanded(x))

    top = maximize(derivatives, x[:, tried].T)
    clear = (np.linalg.eigvalsh(np.nan_to_num(-top.hessian))[:, 0] > 1e-4) & (top.loglik > found["loglik"][tried])
    solved, values = tried[clear], np.column_stack([found["values"], np.where(alike, 0.0, np.nan)])
    information = np.tile(np.eye(3), (len(shape), 1, 1))
    information[:, :2, :2] = found["information"]
    values[solved], information[solved], found["loglik"][solved] = (
        np.exp(top.x[clear]),
        -top.hessian[clear],
        top.loglik[clear],
    )
    values[solved, 1] *= scale[solved]
    found["status"][plain & np.isnan(values[:, 2])] = RUNNING
    return found | {"values": values, "information": information}
