"""The maximum of a Weibull or power-law likelihood, for many groups at once.

With S(k) = Σ sign t**k over the ages at which watching ends (+) or begins (-), the best scale for the shape k is
(S / failures) ** (1 / k). One equation in k is left. The same sums give the gradient and the Hessian.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .driver import CONVERGED, RUNNING, TOO_LITTLE_DATA

PerGroup = Float[np.ndarray, "groups"]
PerUnit = Float[np.ndarray, "units"]
MOST_STEPS = 40
SHARPEST = 1e7  # among a thousand replications, some have their one failure just before watching ends
WORKING_ROWS = 1 << 15  # which stay in the processor's cache
NEVER = -1e7  # the log of an age that adds nothing to any sum


class Ages(NamedTuple):
    """Group g owns the rows from `opens[g]` on, and has at least one."""

    log: Float[np.ndarray, "rows"]
    weight: Float[np.ndarray, "rows"] | None  # signed; None for 1
    opens: Int[np.ndarray, "groups"]

    def _table(self) -> Float[np.ndarray, "groups rows"] | None:
        """Groups of one size need no indexing."""
        size, extra = divmod(len(self.log), len(self.opens))
        return None if extra or np.any(np.diff(self.opens) != size) else self.log.reshape(-1, size)

    def centre(self) -> PerGroup:
        """Measure each group's ages from its oldest, in place, and return the log of that."""
        oldest = np.maximum.reduceat(self.log, self.opens)
        if (table := self._table()) is not None:
            table -= oldest[:, None]
        else:
            np.subtract(self.log, np.repeat(oldest, np.diff(self.opens, append=len(self.log))), out=self.log)
        return oldest

    def moments(self, shape: PerGroup, work: Float[np.ndarray, "rows"]) -> list[PerGroup]:
        """Σ weight t**shape log(t)**n, for n from 0 to 3."""
        if (table := self._table()) is not None:
            np.multiply(table, shape[:, None], out=work.reshape(table.shape))
        else:
            np.multiply(self.log, np.repeat(shape, np.diff(self.opens, append=len(self.log))), out=work)
        np.exp(work, out=work)
        if self.weight is not None:
            work *= self.weight
        if table is None:
            sums = [np.add.reduceat(work, self.opens)]
            return sums + [np.add.reduceat(np.multiply(work, self.log, out=work), self.opens) for _ in range(3)]
        terms = work.reshape(table.shape)
        low = [np.einsum("gr->g", terms), np.einsum("gr,gr->g", terms, table)]
        terms *= table
        terms *= table
        return [*low, np.einsum("gr->g", terms), np.einsum("gr,gr->g", terms, table)]

    def hazard_sums(
        self, groups: Int[np.ndarray, "lanes"], shape: Float[np.ndarray, "lanes"], log_scale: Float[np.ndarray, "lanes"]
    ) -> Float[np.ndarray, "4 lanes"]:
        """With z = shape log(t / scale): Σ weight exp(z) z**n for n from 0 to 2, and Σ |weight| exp(z)."""
        sizes, sums = np.diff(self.opens, append=len(self.log))[groups], np.zeros((4, len(groups)))
        for lanes in np.split(np.arange(len(groups)), np.flatnonzero(np.diff(sizes.cumsum() // WORKING_ROWS)) + 1):
            own, opens = sizes[lanes], sizes[lanes].cumsum() - sizes[lanes]
            rows = np.arange(own.sum()) + np.repeat(self.opens[groups[lanes]] - opens, own)
            z = np.repeat(shape[lanes], own) * ((log := self.log[rows]) - np.repeat(log_scale[lanes], own))
            cum_hazard = np.exp(z) * (log > NEVER) * (1.0 if self.weight is None else self.weight[rows])
            sums[:, lanes] = [
                np.add.reduceat(each, opens)
                for each in (cum_hazard, cum_hazard * z, cum_hazard * z * z, np.abs(cum_hazard))
            ]
        return sums


class PowerSums(NamedTuple):
    """All that the likelihood needs of each group."""

    ages: Ages
    failures: PerGroup
    log_sum: PerGroup  # of the ages at failures
    observations: PerGroup

    @np.errstate(all="ignore")
    def maximum(self) -> dict[str, np.ndarray]:
        """The arrays of a fit. A group without one clear maximum is left RUNNING. `ages.log` is overwritten."""
        ages, failures, log_sum, observations = self
        oldest, work = ages.centre(), np.empty(len(ages.log))
        centre = log_sum / failures - oldest
        shape, steps = np.clip(-1.5 / centre, 0.1, SHARPEST), np.zeros(len(failures), np.int32)
        going = (centre < -1 / SHARPEST) & np.isfinite(centre)
        solved, total, mean, variance = np.zeros(len(going), bool), *np.ones((3, len(going)))
        for _ in range(MOST_STEPS):
            zeroth, *higher = ages.moments(shape, work)
            first, second, third = np.divide(higher, zeroth)
            spread, skew = second - first**2, third - 3 * first * second + 2 * first**3
            # Halley's step in log k on k (E log t - centre) - 1, which is nearly linear there.
            excess = shape * (first - centre) - 1
            slope = excess + 1 + shape**2 * spread
            curvature = slope + shape**2 * (2 * spread + shape * skew)
            step = -excess / slope / np.clip(1 - excess * curvature / (2 * slope**2), 0.5, 2)
            change = shape * np.expm1(np.clip(np.where(slope > 0.01, step, -np.sign(excess)), -1.5, 1.5))
            # The error after so short a step is about its cube, and the sums follow it by Taylor's series.
            done = going & (np.abs(change) < 3e-4 * shape) & (slope > 0.01)
            total[done] = (np.log(zeroth) + change * (first + change * (spread / 2 + change * skew / 6)))[done]
            mean[done], variance[done] = (
                (first + change * (spread + change * skew / 2))[done],
                (spread + change * skew)[done],
            )
            shape, steps, solved = np.where(going, shape + change, shape), steps + going, solved | done
            if not (going := going & ~done & (shape > 1e-3) & (shape < 10 * SHARPEST)).any():
                break

        log_scale = (total - np.log(failures)) / shape
        loglik = failures * (np.log(shape) - shape * log_scale + (shape - 1) * centre - oldest - 1)
        values = np.column_stack([shape, np.exp(oldest + log_scale)])
        offset = shape * (mean - log_scale)
        information = failures * np.array(
            [[1 + shape**2 * variance + offset**2, -shape * offset], [-shape * offset, shape**2]]
        )
        solved &= np.isfinite(loglik) & (np.abs(oldest + log_scale) < 600)
        return {
            "values": np.where(solved[:, None], values, np.nan),
            "loglik": np.where(solved, loglik, np.nan),
            "status": np.select([solved, failures == 0], [CONVERGED, TOO_LITTLE_DATA], RUNNING).astype(np.int8),
            "steps": steps,
            "failures": failures,
            "observations": observations,
            "information": information.transpose(2, 0, 1),  # in the logarithms of the parameters
        }

    @np.errstate(all="ignore")
    def derivatives(
        self, groups: Int[np.ndarray, "lanes"], x: Float[np.ndarray, "lanes 2"]
    ) -> tuple[Float[np.ndarray, "lanes"], Float[np.ndarray, "lanes 2"], Float[np.ndarray, "lanes 2 2"]]:
        """The log-likelihood (-inf if it is not finite), gradient and Hessian, in log shape and log scale."""
        shape, log_scale, count, logs = np.exp(x[:, 0]), x[:, 1], self.failures[groups], self.log_sum[groups]
        cum_hazard, first, second, size = sums = self.ages.hazard_sums(groups, shape, log_scale)
        z = shape * (logs - count * log_scale)
        mixed = shape * (cum_hazard + first - count)
        gradient = np.column_stack([count + z - first, shape * (cum_hazard - count)])
        hessian = np.array([[z - first - second, mixed], [mixed, -(shape**2) * cum_hazard]]).transpose(2, 0, 1)
        # Where entries cancel so vast a hazard, rounding would pass for a good fit.
        usable = np.isfinite(sums.sum(axis=0) + hessian.sum(axis=(1, 2))) & (
            size < 1e11 * np.maximum(np.abs(cum_hazard), 1)
        )
        gradient[~usable], hessian[~usable] = 0.0, 0.0
        return np.where(usable, count * x[:, 0] + z - logs - cum_hazard, -np.inf), gradient, hessian


class UnitSums(NamedTuple):
    """Repairable units: the ages at which watching ends or begins, and each unit's sums."""

    log: Float[np.ndarray, "edges"]
    sign: Float[np.ndarray, "edges"]
    unit: Int[np.ndarray, "edges"]
    failures: Float[np.ndarray, "units"]
    log_sum: Float[np.ndarray, "units"]
    observations: Float[np.ndarray, "units"]

    def by_group(self, bounds: Int[np.ndarray, "groups+1"]) -> PowerSums:
        # Each group begins with a row that adds nothing, so that none is empty.
        opens = np.searchsorted(self.unit, bounds[:-1])
        ages = Ages(np.insert(self.log, opens, NEVER), np.insert(self.sign, opens, 0), opens + np.arange(len(opens)))
        return PowerSums(ages, *(np.add.reduceat(each, bounds[:-1]) for each in self[3:]))
