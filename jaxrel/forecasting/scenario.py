"""What a planner varies, and the units that it puts in service."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..arrays import Numbers
from ..core.model import Model
from ..data import Data, Events, Lifetimes
from ..data.kinds import END, PM
from ..data.table import NO_LABELS, Index, checked_amount, evolve
from ..errors import InputError, check_limit

PerUnit = Float[np.ndarray, "units"]


def one_amount(name: str, value: object) -> float:
    if (amount := checked_amount(name, value)).ndim:
        raise InputError(f"{name} must be one number")
    return float(amount)


class Service(NamedTuple):
    """The units, or rows of parts, in service: those of the data, and then any new ones."""

    data: Data
    names: np.ndarray
    counts: PerUnit  # 0 for parts that have failed
    usage: PerUnit
    delay: PerUnit  # before it enters service
    room: PerUnit  # the running time that is left under warranty
    stops: Float[np.ndarray, "units stops"]  # in running time
    acts: Int[np.ndarray, "units stops"]

    def running(self, times: Float[np.ndarray, "times"]) -> Float[np.ndarray, "units times"]:
        return np.minimum(self.usage[:, None] * np.maximum(times - self.delay[:, None], 0), self.room[:, None])


@dataclass(frozen=True)
class Scenario:
    """See `Fit.forecast`."""

    horizon: float
    pm_times: Numbers = ()
    pm_every: float | None = None
    usage: Numbers | str = 1.0
    replace: bool = False
    shipments: Numbers | Mapping[float, int] = ()
    warranty: float | None = None
    cost: float | None = None
    pm_cost: float = 0.0

    def __post_init__(self) -> None:
        for name in ("horizon", "pm_every", "warranty", "cost", "pm_cost"):
            if (
                (value := vars(self)[name]) is not None
                and one_amount(name, value) == 0
                and name in ("horizon", "pm_every")
            ):
                raise InputError(f"{name} must be positive")
        if self.pm_every is not None and np.size(self.pm_times):
            raise InputError("give either pm_times or pm_every, not both")
        self._calendar(), self._arrivals()

    def _calendar(self) -> Float[np.ndarray, "pms"]:
        if self.pm_every is not None:
            check_limit("shipments or periods in a forecast", self.horizon / self.pm_every, "Make pm_every longer.")
            return np.arange(1, np.ceil(self.horizon / self.pm_every)) * self.pm_every
        times = np.sort(checked_amount("pm_times", self.pm_times).reshape(-1))
        return times[times < self.horizon]

    def _arrivals(self) -> tuple[np.ndarray, np.ndarray]:
        listed = list(self.shipments.values()) if isinstance(self.shipments, Mapping) else self.shipments
        counts = checked_amount("shipments", listed)
        check_limit(
            "shipments or periods in a forecast", counts.size if counts.ndim else self.horizon, "Give their times."
        )
        counts = counts.reshape(-1) if counts.ndim else np.full(int(np.ceil(self.horizon)), counts)
        times = list(self.shipments) if isinstance(self.shipments, Mapping) else range(len(counts))
        times = checked_amount("the time of a shipment", times)
        if np.any(counts != np.round(counts)):
            raise InputError("shipments must be whole numbers of units")
        used = (times < self.horizon) & (counts > 0)
        return times[used], counts[used]

    def check(self, model: Model, values: np.ndarray) -> None:
        if not model.forecasts:
            raise InputError(f"{model.name} makes no forecasts; subclass Process or Law")
        if self.replace and model.reads is Events:
            raise InputError("replace is for parts; a repairable unit always goes on after a failure")
        if len(self._calendar()) and not model.takes_pm:
            raise InputError(
                f"a PM plan needs a model of maintenance such as brown-proschan, not {model.describe().name}"
            )
        if len(self._calendar()) and np.isnan(values).any() and not np.isnan(values).all():
            raise InputError("the log does not show what a PM does, so no plan of PMs can be forecast")

    def of_units(self, units: Index, size: int) -> "Scenario":
        """For some of the `size` units of the data."""
        if isinstance(self.usage, str) or not np.ndim(self.usage):
            return self
        if np.shape(self.usage) != (size,):
            raise InputError(
                f"usage must be one number, a column, or one for each of the data's {size:,} units or rows"
            )
        return replace(self, usage=np.asarray(self.usage)[units])

    def _usage(self, data: Data) -> PerUnit:
        if not isinstance(self.usage, str):
            return np.broadcast_to(checked_amount("usage", self.usage), data.size)
        codes, values, _ = data.labels.column(self.usage)
        return checked_amount(f"the column {self.usage!r}", values[codes])

    def service(self, data: Data) -> Service:
        (times, shipped), usage = self._arrivals(), self._usage(data)
        if isinstance(data, Events):
            check_limit("parts in a simulated forecast", shipped.sum())
            times = np.repeat(times, shipped.astype(int))
            names, counts, shipped = data.units, data.counts, np.ones(len(times))
        else:
            names, counts = np.arange(data.size).astype(str), np.round(data.counts) * ~data.failed
        usage = np.append(usage, np.full(len(times), np.average(usage, weights=counts if counts.any() else None)))
        delay, age = np.append(np.zeros(data.size), times), np.append(data.unit_ends(), 0 * times)
        room = np.maximum((np.inf if self.warranty is None else self.warranty) - age, 0)
        waits = self._calendar() - delay[:, None]
        stops = np.sort(np.where(waits >= 0, usage[:, None] * waits, np.inf), axis=1)
        names = np.append(names, [f"new at {each:g}" for each in times]) if len(times) else names
        acts = np.broadcast_to(np.int8(PM), stops.shape)
        return Service(_with_new(data, shipped), names, np.append(counts, shipped), usage, delay, room, stops, acts)


def _with_new(data: Data, counts: PerUnit) -> Data:
    """New units have no history, and the reference's covariates. Each shipment of parts is a batch."""
    data, new = evolve(data, labels=NO_LABELS), len(counts)
    if not new:
        return data
    longer = jax.tree.map(lambda leaf: np.concatenate([leaf, np.zeros((new, *leaf.shape[1:]), leaf.dtype)]), data)
    if isinstance(data, Lifetimes):
        batch = None if data.batch is None else np.append(data.batch, data.batch.max() + 1 + np.arange(new))
        return evolve(longer, count=np.append(data.counts, counts), batch=batch)
    longer.kind[-new:], longer.offsets[-new:] = END, data.rows + 1 + np.arange(new)
    if longer.cause is not None:
        longer.cause[-new:] = -1
    return evolve(longer, kinds=data.kinds | {END})
