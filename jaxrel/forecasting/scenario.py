"""What a planner varies, and the units that it puts in service."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..arrays import Numbers
from ..data import Data, Events, Lifetimes
from ..data.kinds import END, PM
from ..data.table import NO_LABELS, Index, checked_amount, evolve, one_number
from ..errors import InputError, check_choice, check_limit
from ..models.base.course import CovariatePath
from ..models.base.model import Model
from .fleet import Fleet
from .outlook import Outlook, Stated, checked
from .upkeep import NEVER, Cadence, PerUnit, Upkeep, since_last, with_new_units

AS_BEFORE = "as-before"
ALL = slice(None)


def one_amount(name: str, value: Numbers | None) -> float:
    return float(one_number(name, value))


class Service(NamedTuple):
    """The units, or rows of parts, in service: those of the data, and then any new ones."""

    data: Data
    names: np.ndarray
    counts: PerUnit  # 0 for those that are not in service
    usage: PerUnit
    delay: PerUnit  # before it enters service
    room: PerUnit  # the running time that is left under warranty
    stops: Float[np.ndarray, "units stops"]  # in running time
    acts: Int[np.ndarray, "units stops"]
    upkeep: Upkeep
    horizon: float
    outlook: Outlook | None = None

    def running(
        self, times: Float[np.ndarray, "times"], units: Index | slice = ALL
    ) -> Float[np.ndarray, "units times"]:
        """Each unit's running time up to each of the `times`: min(usage · (time - delay), room)."""
        usage, delay, room = (each[units, None] for each in (self.usage, self.delay, self.room))
        return np.minimum(usage * np.maximum(times - delay, 0), room)

    def path(self, units: Index) -> CovariatePath | None:
        return None if self.outlook is None else self.outlook.path(units, self.running(self.outlook.starts, units))

    @property
    def exposure(self) -> PerUnit:
        """Each unit's running time up to the horizon."""
        return self.running(np.array([self.horizon]))[:, 0]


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
    plan: str | None = None
    pm_from: str | None = None
    replace_at: float | None = None
    keep_silent: bool = False
    covariates: Stated | None = None

    def __post_init__(self) -> None:
        positive = ("horizon", "pm_every", "replace_at")
        for name in (*positive, "warranty", "cost", "pm_cost"):
            if (value := vars(self)[name]) is not None and one_amount(name, value) == 0 and name in positive:
                raise InputError(f"{name} must be positive")
        check_choice("plan", self.plan, (None, AS_BEFORE))
        check_choice("pm_from", self.pm_from, (None, "now", "last"))
        if self.pm_from == "last" and self.pm_every is None and (self.plan is None or np.size(self.pm_times)):
            raise InputError('pm_from="last" needs the time between PMs: pm_every= (--pm-every)')
        if self.pm_every is not None and np.size(self.pm_times):
            raise InputError("give either pm_times or pm_every, not both")
        self._calendar(), self._arrivals()

    @property
    def sets_pms(self) -> bool:
        return self.pm_every is not None or bool(np.size(self.pm_times))

    @property
    def in_age(self) -> bool:
        """Whether the horizon is in the data's own unit."""
        return not isinstance(self.usage, str) and bool(np.all(np.equal(self.usage, 1)))

    def _calendar(self) -> Float[np.ndarray, "pms"]:
        if self.pm_every is not None:
            check_limit("shipments or periods in a forecast", self.horizon / self.pm_every, "Make pm_every longer.")
            return np.arange(1, np.ceil(self.horizon / self.pm_every)) * self.pm_every
        times = np.sort(checked_amount("pm_times", self.pm_times).reshape(-1))
        return times[times < self.horizon]

    def _arrivals(self) -> tuple[np.ndarray, np.ndarray]:
        listed = list(self.shipments.values()) if isinstance(self.shipments, Mapping) else self.shipments
        counts = checked_amount("shipments", listed)
        periods = counts.size if counts.ndim else self.horizon
        check_limit("shipments or periods in a forecast", periods, "Give their times.")
        counts = counts.reshape(-1) if counts.ndim else np.full(int(np.ceil(self.horizon)), counts)
        times = list(self.shipments) if isinstance(self.shipments, Mapping) else range(len(counts))
        times = checked_amount("the time of a shipment", times)
        if np.any(counts != np.round(counts)):
            raise InputError("shipments must be whole numbers of units")
        used = (times < self.horizon) & (counts > 0)
        return times[used], counts[used]

    @property
    def from_last(self) -> bool:
        """Where things go on as before, so do the units' clocks."""
        return self.pm_from == "last" or (self.pm_from is None and self.plan == AS_BEFORE)

    def check(self, model: Model, values: np.ndarray) -> None:
        if not model.forecasting().available:
            raise InputError(f"{model.name} makes no forecasts; subclass Process or Law")
        checked(model, self.covariates or {})
        stated = {
            "usage": not self.in_age,
            "replace": self.replace,
            "replace_at": self.replace_at,
            "covariates": self.covariates,
        }
        for name in (name for name, value in stated.items() if value and model.forecasting().counts_claims):
            raise InputError(f"{name} does not apply to a forecast of warranty claims, which counts each unit's first")
        any_pm = len(self._calendar()) or (self.from_last and self.pm_every is not None)
        if any_pm and not model.forecasting().takes_pm:
            raise InputError(
                f"a PM plan needs a model of maintenance such as brown-proschan, not {model.describe().name}"
            )
        if any_pm and np.isnan(values).any() and not np.isnan(values).all():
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

    def usage_of(self, data: Data) -> PerUnit:
        if not isinstance(self.usage, str):
            return np.broadcast_to(checked_amount("usage", self.usage), data.size)
        codes, values, _ = data.labels.column(self.usage)
        return checked_amount(f"the column {self.usage!r}", values[codes])

    def cover(self, data: Data) -> float | None:
        return data.labels.warranty if self.warranty is None else self.warranty

    def _upkeep(self, fleet: Fleet, pms_matter: bool) -> Upkeep:
        """What is asked for outright takes the place of what has been going on."""
        upkeep = fleet.upkeep if self.plan == AS_BEFORE else Upkeep()
        if self.sets_pms or not pms_matter:
            upkeep = upkeep._replace(pms=NEVER)
        if self.replace_at is not None:
            upkeep = upkeep._replace(replacements=Cadence.fixed(self.replace_at))
        if self.replace or (self.replace_at is not None and isinstance(fleet.data, Lifetimes)):
            upkeep = upkeep._replace(renewing=1.0, refilling=True, retiring=0.0)
        return upkeep

    def _stops(self, data: Data, usage: PerUnit, delay: PerUnit) -> Float[np.ndarray, "units stops"]:
        calendar = self._calendar()
        check_limit("PMs at set times in a forecast", len(calendar) * data.size, "Plan fewer, or shorten the horizon.")
        if self.from_last and self.pm_every is not None and isinstance(data, Events):
            every = usage[:, None] * self.pm_every
            return np.maximum(every - since_last(data)[:, :1], 0) + every * np.arange(len(calendar) + 1)
        waits = calendar - delay[:, None]
        return np.sort(np.where(waits >= 0, usage[:, None] * waits, np.inf), axis=1)

    def service(self, fleet: Fleet, model: Model, pms_matter: bool) -> Service:
        data, rows, new = fleet.today, np.append(np.arange(fleet.data.size), fleet.holders), len(fleet.holders)
        (times, shipped), usage, names = self._arrivals(), self.usage_of(fleet.data)[rows], fleet.names
        counts = np.round(data.counts) * np.append(fleet.present(self.keep_silent), np.ones(new, bool))
        if new:  # one that replaced another has its name
            names = names[rows] if fleet.data.labels.replaced is not None else np.append(names, ["new"] * new)
        if isinstance(data, Events):
            check_limit("parts in a simulated forecast", shipped.sum(), "Ship fewer.")
            times = np.repeat(times, shipped.astype(int))
            shipped = np.ones(len(times))
        usage = np.append(usage, np.full(len(times), np.average(usage, weights=counts if counts.any() else None)))
        delay, counts = np.append(np.zeros(data.size), times), np.append(counts, shipped)
        names = np.append(names, [f"new at {each:g}" for each in times]) if len(times) else names
        claims = model.forecasting().counts_claims  # those can come after the cover has ended, and nothing is replaced
        data, cover = _with_new(data, shipped), None if claims else self.cover(fleet.data)
        room = np.where(counts > 0, np.maximum((np.inf if cover is None else cover) - data.unit_ends(), 0), 0.0)
        stops = self._stops(data, usage, delay)
        upkeep = with_new_units(Upkeep() if claims else self._upkeep(fleet, pms_matter), data.size)
        for cadence in (each for each in (upkeep.pms, upkeep.replacements) if each is not NEVER):
            acts = self.horizon * np.max(usage / cadence.scale) / cadence.intervals.mean()
            check_limit("planned acts on one unit in a forecast", acts, "Shorten the horizon.")
        acts = np.broadcast_to(np.int8(PM), stops.shape)
        outlook = Outlook.of(
            model, fleet.data, np.append(rows, np.full(len(times), -1)), self.covariates or {}, self.horizon
        )
        return Service(data, names, counts, usage, delay, room, stops, acts, upkeep, float(self.horizon), outlook)


def _with_new(data: Data, counts: PerUnit) -> Data:
    """New units have no history, and the reference's covariates. Each shipment of parts is a batch."""
    data, new = evolve(data, labels=NO_LABELS, terms=None), len(counts)
    if not new:
        return data
    longer = jax.tree.map(lambda leaf: np.concatenate([leaf, np.zeros((new, *leaf.shape[1:]), leaf.dtype)]), data)
    if isinstance(data, Lifetimes):
        batch, part = jax.tree.map(
            lambda codes: np.append(codes, codes.max() + 1 + np.arange(new)), (data.batch, data.part)
        )
        return evolve(longer, count=np.append(data.counts, counts), batch=batch, part=part)
    longer.kind[-new:], longer.offsets[-new:] = END, data.rows + 1 + np.arange(new)
    if longer.cause is not None:
        longer.cause[-new:] = -1
    return evolve(longer, kinds=data.kinds | {END})
