"""The maintenance that a record shows: when PMs and planned replacements come, and what ends a failure."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from ..data import Events, Lifetimes
from ..data.kinds import FAILURE, PM, REPLACE, START
from ..data.plain_lifetimes import count_parts
from ..data.table import Index
from ..laws.nonparametric import risk_table
from ..models.base.forecasting import Routine

PerUnit = Float[np.ndarray, "units"]
PerSpell = Float[np.ndarray, "spells"]
QUANTILES = 64  # in the table of an interval's law
CYCLES, ENOUGH = 4, 20  # practice is read from so many of the latest intervals' time, or from so many acts
LAPSED = 2.0  # times the longest interval, after which an act is taken to have been given up
NEGLIGIBLE = 0.1  # a smaller share of spells that never end is put down to the record's end
PROMPT = 0.03  # of the mean time between replacements: one so soon after a failure is its repair
BY_CHANCE = 0.2  # the share of failures that may come so soon before a planned one
SOON, CULLING_SHOWN = 0.25, 0.02  # of the mean time between failures; and the level of the test for retirements then


class Cadence(NamedTuple):
    """The law of the time between planned acts of one kind, as a table of quantiles."""

    intervals: Float[np.ndarray, "quantiles"]  # equally likely and in order; infinite for never
    scale: PerUnit | float = 1.0  # each unit's intervals over those
    lapse: float = np.inf  # a unit that has waited longer has had these acts given up

    @classmethod
    def fixed(cls, interval: float) -> "Cadence":
        return cls(np.full(QUANTILES, float(interval)))

    def lapsed(self, since: PerUnit) -> Bool[np.ndarray, "units"]:
        return since > self.lapse * self.scale

    def span(self, counts: PerUnit) -> Float[np.ndarray, "3"]:
        """The median, and the first and last deciles, of the intervals that end, in a fleet of these `counts`."""
        scales = np.broadcast_to(self.scale, len(counts))[counts > 0]
        scales = np.quantile(scales, np.linspace(0, 1, 21)) if len(scales) else np.ones(1)
        return np.quantile(np.outer(scales, self.intervals[np.isfinite(self.intervals)]), [0.5, 0.1, 0.9])


NEVER = Cadence.fixed(np.inf)


class Upkeep(NamedTuple):
    """What is done to units as they go, beyond any acts at set times."""

    pms: Cadence = NEVER
    replacements: Cadence = NEVER
    renewing: float = 0.0  # the chance that a failed unit or part is replaced
    refilling: bool = True  # whether a part that is taken out working is replaced
    retiring: float = 0.0  # the chance that a failed unit is retired

    @property
    def planned(self) -> bool:
        return self.pms is not NEVER or self.replacements is not NEVER

    @property
    def idle(self) -> bool:
        return not (self.planned or self.renewing or self.retiring)

    def routine(self, units: Index, since: Float[np.ndarray, "units 2"]) -> Routine:
        """For these units, whose last PM and renewal were so long ago."""
        acts = self.pms, self.replacements
        scale = np.stack([each.scale[units] if np.ndim(each.scale) else np.ones(len(units)) for each in acts], axis=1)  # type: ignore[index]
        intervals, lapse = np.array([each.intervals for each in acts]), np.array([each.lapse for each in acts])
        chances = (np.full(len(units), each) for each in (self.renewing, self.retiring))
        return Routine(scale[..., None] * intervals, scale * lapse, since, *chances)  # type: ignore[arg-type]


class Spells(NamedTuple):
    """Each runs from one act of a kind to the next, or to where that could no longer be seen."""

    unit: Index
    length: PerSpell
    entry: PerSpell
    done: Bool[np.ndarray, "spells"]  # it ends in a planned act
    ago: PerSpell | None  # its end, if there is a calendar
    counts: PerSpell

    def where(self, chosen: Bool[np.ndarray, "spells"]) -> "Spells":
        return Spells(*(None if each is None else each[chosen] for each in self))  # type: ignore[arg-type]


def _own_scales(spells: Spells, size: int) -> PerUnit:
    """Each unit's latest intervals over the fleet's, where units keep calendars of their own (one-way ANOVA)."""
    unit, logs = spells.unit[spells.done], np.log(spells.length[spells.done])
    latest = np.searchsorted(unit, unit, side="right") - np.arange(len(unit)) <= CYCLES
    unit, logs = unit[latest], logs[latest] - logs[latest].mean()
    count = np.bincount(unit, minlength=size)
    means, units = np.bincount(unit, logs, size) / np.maximum(count, 1), np.count_nonzero(count)
    if units < 2 or len(unit) - units < 4:
        return np.ones(size)
    within = np.sum((logs - means[unit]) ** 2) / (len(unit) - units)
    between = (count @ means**2 / (units - 1) - within) / (len(unit) / units)
    return np.exp(means) if between > max(2 * within, 1e-4) else np.ones(size)


def _cadence(spells: Spells, scale: PerUnit | float = 1.0) -> Cadence:
    """Kaplan-Meier's law of the intervals. With a calendar it is that of late, so a change of practice shows."""
    own = scale[spells.unit] if isinstance(scale, np.ndarray) else 1.0
    # A spell that a failure ends on the very day of a planned act does not show that the act would have been left out.
    length, entry, done = spells.length / own * (1 - 1e-7 * ~spells.done), spells.entry / own, spells.done
    if spells.ago is not None:
        ago = spells.ago / own
        window = max(CYCLES * np.median(length[done]), np.sort(ago[done])[:ENOUGH][-1] * (1 + 1e-6))
        entry = np.maximum(entry, length - (window - ago))
    seen = entry < length
    if not np.any(done & seen):
        return NEVER
    times, at_risk, acts = risk_table(Lifetimes(length[seen], done[seen], spells.counts[seen], entry[seen]))
    ended = 1 - np.cumprod(1 - acts / at_risk)
    ended = ended / ended[-1] if ended[-1] > 1 - NEGLIGIBLE else ended
    intervals = np.append(times, np.inf)[np.searchsorted(ended, (np.arange(QUANTILES) + 0.5) / QUANTILES)]
    return Cadence(intervals, scale, LAPSED * times[-1]) if np.isfinite(intervals[0]) else NEVER


def corrective(log: Events) -> Bool[np.ndarray, "rows"]:
    """The replacements that mend a failure, as against planned ones."""
    replaced, watched = log.kind == REPLACE, np.sum(log.gap * (log.kind != START))
    soon = log.gap <= PROMPT * watched / max(replaced.sum(), np.sum(log.kind == FAILURE), 1)
    found = replaced & soon & np.roll(log.kind == FAILURE, 1) & (np.diff(log.unit_of_rows(), prepend=-1) == 0)
    # Worn units often fail just before a planned replacement. If those are all there are, only the very day counts.
    if found.sum() < BY_CHANCE * (failures := np.sum(log.kind == FAILURE)):
        found &= log.gap == 0
    return found & (found.sum() >= PROMPT * failures)


def since_last(log: Events) -> Float[np.ndarray, "units 2"]:
    """The running time since each unit's last PM, and since it was new. Without a PM, the first is the second."""
    unit, age, last = log.unit_of_rows(), log.ages(), np.zeros((3, log.size))
    for each, kind in zip(last, (PM, REPLACE, START), strict=True):
        np.maximum.at(each, unit[log.kind == kind], age[log.kind == kind])
    pm = np.where(last[0] > 0, last[0], np.maximum(last[1], last[2]))
    return log.unit_ends()[:, None] - np.column_stack([pm, last[1]])


def _cadence_in(log: Events, kind: int, planned: Bool[np.ndarray, "rows"]) -> Cadence:
    """Of the `planned` rows among those of this `kind`; any other row of it only restarts the clock."""
    unit, age = log.unit_of_rows(), log.ages()
    ends = np.flatnonzero((log.kind == kind) | (np.diff(unit, append=-1) != 0))
    owner, first = unit[ends], np.diff(unit[ends], prepend=-1) != 0
    length = np.where(first, age[ends], np.diff(age[ends], prepend=0.0))
    entry = first * log.unit_sums(np.where(log.kind == START, log.gap, 0.0))[owner]
    ago = None if log.labels.reach is None else log.labels.reach[owner] - age[ends]
    spells = Spells(owner, length, entry, planned[ends], ago, np.ones(len(ends)))
    unknown = first & (False if log.labels.used is None else log.labels.used[owner])
    if kind == PM:  # the wait for a first one tells of the calendar only if few units have had more
        unknown |= first & ((entry > 0) | (np.sum(spells.done & ~first) >= np.sum(spells.done & first)))
    spells = spells.where(~unknown & (length > entry))
    return _cadence(spells, _own_scales(spells, log.size)) if spells.done.any() else NEVER


def _retiring(log: Events) -> float:
    """The share of failures that lead to a retirement, if clearly more units leave soon after one than by chance."""
    if log.labels.retired is None or not log.labels.retired.any():
        return 0.0
    if not len(failures := np.flatnonzero(log.kind == FAILURE)):
        return 0.0
    unit, age, watched = log.unit_of_rows()[failures], log.ages()[failures], np.sum(log.gap * (log.kind != START))
    last, soon = np.diff(unit, append=-1) != 0, SOON * watched / len(failures)
    waits = np.where(last, log.unit_ends()[unit], np.roll(age, -1)) - age
    by_chance, retired = np.minimum(waits, soon).sum() / watched, int(log.labels.retired.sum())
    prompt = int(np.sum(last & log.labels.retired[unit] & (waits <= soon)))
    if not prompt or special.bdtrc(prompt - 1, retired, by_chance) > CULLING_SHOWN:
        return 0.0
    return float((prompt - by_chance * retired) / (1 - by_chance) / len(failures))


def upkeep_of_units(log: Events) -> Upkeep:
    if not log.kinds & {PM, REPLACE}:
        return Upkeep(retiring=_retiring(log))
    mending, failures = corrective(log), np.sum(log.kind == FAILURE)
    pms, planned = log.kind == PM, (log.kind == REPLACE) & ~mending
    return Upkeep(
        _cadence_in(log, PM, pms) if pms.any() else NEVER,
        _cadence_in(log, REPLACE, planned) if planned.any() else NEVER,
        renewing=float(mending.sum() / max(failures, 1)),
        retiring=_retiring(log),
    )


def upkeep_of_parts(parts: Lifetimes) -> Upkeep:
    """Where the table does not show parts being replaced, working ones go on being taken out, if that is common."""
    removed, replaced, reach = (
        ~parts.failed & ~parts.in_service & ~parts.labels.continued,
        parts.labels.replaced,
        parts.labels.reach,
    )
    if replaced is None or not replaced.any():
        if parts.counts @ removed < max(5, 0.02 * count_parts(parts)):
            return Upkeep()
        found = Upkeep(refilling=False)
    else:
        removed &= replaced
        found = Upkeep(renewing=float(parts.counts @ (replaced & parts.failed) / max(parts.counts @ parts.failed, 1)))
    ends, entry = parts.unit_ends(), np.zeros(parts.size) if parts.entry is None else parts.entry
    spells = Spells(np.arange(parts.size), ends, entry, removed, None if reach is None else reach - ends, parts.counts)
    return found._replace(replacements=_cadence(spells)) if removed.any() else found


def with_new_units(upkeep: Upkeep, size: int) -> Upkeep:
    """Units beyond those of the record keep the fleet's calendar."""

    def longer(cadence: Cadence) -> Cadence:
        if not isinstance(cadence.scale, np.ndarray):
            return cadence
        return cadence._replace(scale=np.pad(cadence.scale, (0, size - len(cadence.scale)), constant_values=1.0))

    return upkeep._replace(pms=longer(upkeep.pms), replacements=longer(upkeep.replacements))
