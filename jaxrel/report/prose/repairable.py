"""Fits of ageing units and their maintenance, in words and pictures."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from jax import Array
from jaxtyping import Float

from ...data import Events
from ...data.events import EventRows
from ...data.groups import Groups
from ...data.kinds import FAILURE, PM, REPLACE, START
from ...data.table import Layout
from ...models.base.narration import Findings, Narrator, Sentence, Timeline, Trace, narrator_of
from ...models.hidden.brown_proschan import CHANCES, BrownProschan
from ...models.repairable import histories
from ...models.repairable.maintenance import M, Maintenance, is_zero
from ...models.repairable.power_law import PowerLaw
from ...models.repairable.process import P, Process
from ...models.repairable.virtual_age import ACTS, VirtualAge
from ...wording import unit_of, with_range


@narrator_of.register(Process)
class ProcessNarrator(Narrator[P]):
    purpose = "How often the units fail"

    def sentences(self, findings: Findings) -> Iterator[str]:
        assert findings.b_lives is not None
        units = "new units" if findings.data.covariates is None else "new units with average covariates"
        median = [each[0] for each in findings.b_lives([50.0])]
        yield f"Half of {units} fail by age {with_range(median, unit=unit_of(findings.data))}."


@narrator_of.register(PowerLaw)
class PowerLawNarrator(ProcessNarrator[PowerLaw]):
    def sentences(self, findings: Findings) -> Iterator[str]:
        yield from self.model.life().narrator().trend(findings, "rate of failures")
        if not findings.space["shape"].size and self.model.shape == 1:
            gap = with_range(findings.intervals["scale"], unit=unit_of(findings.data))
            yield f"The mean time between failures is {gap}."

    def notes(self, findings: Findings) -> Iterator[str]:
        if findings.status == "unbounded":
            yield "The likelihood has no maximum: the failures all fall at one end of the observation. Fix the shape."
        if findings.status == "converged" and findings.data.holds(PM):
            yield "This model takes PM to change nothing. See brown-proschan."

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray]:
        return [groups.holding(findings.data, PM)]


LATE_STARTS = {
    "no-renewal": "Before each late start, no maintenance is taken to have changed the unit's age.",
    "same-calendar": (
        "Before each late start, PMs are taken to have come as often as after it, and to have worked as well. Repairs "
        "before it are taken to have changed nothing."
    ),
}


@narrator_of.register(Maintenance)
class MaintenanceNarrator(ProcessNarrator[M]):
    purpose = "What the maintenance does"

    def _on_effect(self, name: str, findings: Findings, text: str) -> Sentence:
        _, lower, upper = findings.intervals[name]
        verdict = True if lower > 0 else False if upper < 0.2 else None
        return Sentence.on("pm" if name == self.model.effects[0] else "repair", verdict, text)

    def notes(self, findings: Findings) -> Iterator[str]:
        model = self.model
        data, space, (pm, repair) = findings.data, findings.space, model.effects
        assert isinstance(data, Events)
        kind, converged = np.asarray(data.kind), findings.status == "converged"
        if space[pm].size and (not np.any(kind == PM) or (converged and np.isnan(model.values()[pm]))):
            advice = f" To ask whether repairs renew the unit, free {repair} ({repair}=None, --free {repair})."
            advice *= not space[repair].size
            yield f"The log has no PM with running time after it, so {pm} cannot be estimated.{advice}"
        if findings.status == "unbounded":
            instant = (kind == FAILURE) & (np.asarray(data.gap) == 0) & (data.resolution is None)
            instant &= (not is_zero(model.values()[repair])) | (np.roll(kind, 1) == PM)
            yield (
                f"The failure at {data.place(int(np.argmax(instant)))} comes at the same time as the event before it, "
                "which may have renewed the unit; a failure at age zero makes the likelihood unbounded."
                " Merge the rows, part their times, or give the clock's resolution."
                if instant.any()
                else "The likelihood has no maximum: the law closes in on one age. Fix its shape, or pool more units."
            )
        estimated = [name for name in model.effects if space[name].size]
        if converged and estimated and model.lifetime.narrator().hardly_ages(findings.part("lifetime")):
            yield (
                "The hazard hardly changes with age (the shape is near 1), so a renewal makes little difference and "
                f"{' and '.join(estimated)} {'are' if len(estimated) > 1 else 'is'} poorly determined."
            )
        if converged and space[repair].size and histories.rounding_shows(data, Groups.of_size(data.size))[0]:
            yield (
                "The gaps are so short beside the clock's tick that rounding alone makes long ones follow short ones. "
                "This can pass for some wear, and for repairs that undo it: times with a finer clock would tell."
            )
        if model._late_start is not None and data.holds(START):
            yield LATE_STARTS[model._late_start]

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray]:
        model = self.model
        ageless = np.asarray(model.lifetime.narrator().hardly_ages(findings.part("lifetime")))
        held = [groups.holding(findings.data, kind) for kind in (PM, START)]
        rounded = histories.rounding_shows(cast(Events, findings.data), groups)
        return [*held, rounded, np.isnan(model.values()[model.effects[0]]), ageless]


@narrator_of.register(VirtualAge)
class VirtualAgeNarrator(MaintenanceNarrator[VirtualAge]):
    def sentences(self, findings: Findings) -> Iterator[str]:
        model = self.model
        for name, who, reach in zip(ACTS, ("A repair", "A PM"), model.memories, strict=True):
            if findings.space[name].size and np.isfinite(model.values()[name]):
                harm = " That is harm: it adds age." * bool(findings.intervals[name].upper < 0)
                text = f"{who} takes away {findings.shown(name, '{:.1%}')} of {MEMORIES[reach]}.{harm}"
                yield self._on_effect(name, findings, text)
        yield from model.lifetime.narrator().trend(findings.part("lifetime"))

    def timeline(self, unit: Events) -> Timeline:
        opening = np.append(self.model.each_unit(_opening_ages, unit)[0], self.model.current_age(unit))
        virtual = np.column_stack([opening[:-1], opening[:-1] + unit.gap]).ravel()
        line = Trace("virtual age", np.append(0.0, np.repeat(unit.ages(), 2)), np.append(virtual, opening[-1]), 0)
        return Timeline("its virtual age", "virtual age", lines=[line])


MEMORIES = {"all": "the unit's virtual age", "last": "the age gained since the action before"}


def _opening_ages(model: VirtualAge, rows: EventRows, layout: Layout) -> Float[Array, "rows"]:
    return model._states(rows)[1][1]


@narrator_of.register(BrownProschan)
class BrownProschanNarrator(MaintenanceNarrator[BrownProschan]):
    def sentences(self, findings: Findings) -> Iterator[str]:
        for name, event in CHANCES.items():
            if findings.space[name].size and np.isfinite(self.model.values()[name]):
                text = f"{event} makes the unit as good as new with probability {findings.shown(name, '{:.2f}')}."
                yield self._on_effect(name, findings, text)
        yield from self.model.lifetime.narrator().trend(findings.part("lifetime"))

    def timeline(self, unit: Events) -> Timeline:
        age, chance = unit.ages(), np.asarray(self.model.smooth(unit))[0]
        events = [("PM", PM, 0), ("replacement", REPLACE, 2)]
        if self.model.perfect_repair > 0:
            events.append(("repair", FAILURE, 1))
        pins = [Trace(name, age[unit.kind == kind], chance[unit.kind == kind], colour) for name, kind, colour in events]
        return Timeline("what renewed it", "probability of a renewal", pins=pins)
