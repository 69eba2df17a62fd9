"""The Weibull law in NumPy: all that a fit and its bounds need, so that they compile nothing."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ..core.host import Bounds, HostForms
from ..data import Lifetimes
from ..solvers.driver import RUNNING, UNBOUNDED
from ..solvers.power_slopes import PowerLikelihood, Rows
from ..solvers.power_sums import NEVER, Ages, PerGroup, maximum

Values = Float[np.ndarray, "lanes 2"]


@np.errstate(divide="ignore", invalid="ignore")
def _sums(data: Lifetimes, exact: np.ndarray, bounds: Bounds) -> tuple[Ages, PerGroup, PerGroup]:
    """The ages at which watching ends or begins; the number of `exact` failures, and the sum of their log ages."""
    opens, weight, logs = bounds[:-1], data.count, np.log(data.time)
    failed = exact.astype(float) if weight is None else exact * weight
    failures = np.add.reduceat(failed, opens)
    if weight is not None or data.time.min() == 0:  # such rows must add nothing, but a failure at 0 has no maximum
        logs = np.where((data.counts == 0) | ((data.time == 0) & ~exact), NEVER, logs)
    log_sum = np.add.reduceat(np.multiply(failed, logs, out=failed), opens)
    if data.entry is None:
        return Ages(logs, weight, opens), failures, log_sum
    entered = np.where((data.entry > 0) & (data.counts > 0), np.log(data.entry), NEVER)
    signs = np.outer(data.counts, [1, -1]).ravel()
    return Ages(np.column_stack([logs, entered]).ravel(), signs, 2 * opens), failures, log_sum


@np.errstate(divide="ignore")
def likelihood(data: Lifetimes, bounds: Bounds) -> PowerLikelihood:
    inside, within = data.intervals, None
    if data.upper is not None and inside.any():
        within = Rows.where(inside & (data.counts > 0), bounds[:-1], data.counts, *np.log([data.time, data.upper]))
    return PowerLikelihood.of(*_sums(data, data.failed & ~inside, bounds), within)


def _unbounded(data: Lifetimes, opens: Int[np.ndarray, "groups"]) -> Bool[np.ndarray, "groups"]:
    """Whether the law would close in on one age, as in `Law.degenerate`, or spread without limit."""
    dead_by, used = data.time if data.upper is None else np.maximum(data.time, data.upper), data.counts > 0
    alive = np.maximum.reduceat(np.where(used, data.time, 0.0), opens)
    dead = np.minimum.reduceat(np.where(used & data.failed, dead_by, np.inf), opens)

    def mean_log(chosen: np.ndarray) -> PerGroup:
        weight = data.counts * chosen
        return np.add.reduceat(weight * np.log(np.where(chosen, dead_by, 1.0)), opens) / np.add.reduceat(weight, opens)

    # Where every failure is found at a first inspection, the likelihood is concave and finite at a shape of zero.
    # Its slope there is downward unless the failed parts were inspected later than the survivors.
    later = (data.failed & (data.time > 0)) | (False if data.entry is None else data.entry > 0)
    level = ~np.logical_or.reduceat(used & later, opens)
    level &= mean_log(used & data.failed) < mean_log(used & ~data.failed & (data.time > 0))
    return ((alive <= dead) | (dead == 0) | level) & np.logical_or.reduceat(used & data.failed, opens)


@np.errstate(divide="ignore", invalid="ignore")
def solution(data: Lifetimes, bounds: Bounds) -> dict[str, np.ndarray]:
    opens, unbounded = bounds[:-1], None
    parts = np.diff(bounds).astype(float) if data.count is None else np.add.reduceat(data.count, opens)
    if data.upper is None or not data.intervals.any():
        found = maximum(*_sums(data, data.failed, bounds), parts)
    else:
        lived, unbounded = np.where(data.intervals, (data.time + data.upper) / 2, data.time), _unbounded(data, opens)
        lived = lived if data.entry is None else lived - data.entry
        failures, exposure = (np.add.reduceat(data.counts * each, opens) for each in (data.failed, lived))
        constant_rate = np.column_stack([np.where(unbounded, np.nan, 0.0), np.log(exposure / failures)])
        found = likelihood(data, bounds).maximum(constant_rate, failures, parts)
    if (left := found["status"] == RUNNING).any():
        found["status"][left & (_unbounded(data, opens) if unbounded is None else unbounded)] = UNBOUNDED
    return found


@np.errstate(all="ignore")
def log_of(what: str, values: Values, argument: Float[np.ndarray, "lanes"]) -> tuple[np.ndarray, Values] | None:
    """The log of a quantile or a hazard, and its slopes in the parameters; None for what is left to JAX."""
    shape, scale = values.T
    if what == "mean" or not np.all((argument > 0) & (argument < (1 if what == "quantile" else np.inf))):
        return None
    if what == "quantile":
        z = np.log(-np.log1p(-argument))
        return np.log(scale) + z / shape, np.column_stack([-z / shape**2, 1 / scale])
    log = np.log(argument) - np.log(scale)
    if what == "cumulative_hazard":
        return shape * log, np.column_stack([log, -shape / scale])
    return np.log(shape / scale) + (shape - 1) * log, np.column_stack([1 / shape + log, -shape / scale])


@np.errstate(all="ignore")
def lives(values: Values, spent: Float[np.ndarray, "lanes parts"], entry: np.ndarray | None) -> np.ndarray:
    shape, scale = values.T[..., None]
    return scale * (spent if entry is None else spent + (entry / scale) ** shape) ** (1 / shape)


FORMS = HostForms(lambda data, bounds: likelihood(data, bounds).derivatives, log_of, lives)
