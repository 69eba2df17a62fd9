"""A Markov switching fit in sentences, cautions and a picture."""

from collections.abc import Iterator

import jax
import numpy as np

from ...data import Data, Events
from ...data.groups import Groups
from ...data.kinds import FAILURE, PM, START
from ...models.base.narration import Findings, Sentence, Timeline, Trace, narrator_of
from ...models.hidden.markov_switching import MarkovSwitching
from ...wording import shown, unit_of
from .repairable import ProcessNarrator


def _names(data: Data, states: int, form: str) -> list[str]:
    return [*data.labels.causes, *map(form.format, range(len(data.labels.causes), states))]


@narrator_of.register(MarkovSwitching)
class MarkovSwitchingNarrator(ProcessNarrator[MarkovSwitching]):
    purpose = "Causes of failure that nobody recorded"

    def sentences(self, findings: Findings) -> Iterator[str]:
        model = self.model
        if model.states > 1:
            yield from (Sentence.on("causes", True, each) for each in self._causes(findings.data))
            return
        yield f"The mean time between failures is {shown(float(model.lifetime.mean()[0]), 3)}{unit_of(findings.data)}."
        own = findings.part("lifetime")
        own = own._replace(intervals=jax.tree.map(lambda v: v[0], own.intervals))
        yield from model.lifetime.part(0).narrator().trend(own)

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray]:
        tick = findings.data.resolution
        brief = np.zeros(()) if tick is None else np.min(self.model.lifetime.mean(), axis=-1) < tick / 2
        return [groups.holding(findings.data, PM), brief]

    def _causes(self, data: Data) -> Iterator[str]:
        model, names = self.model, _names(data, self.model.states, "{}")
        facts = names, model.lifetime.mean(), model.stationary_weights(), np.diag(model.transition)
        for name, mean, weight, staying in zip(*facts, strict=True):
            yield (
                f"Cause {name} has a mean life of {shown(mean, 3)}{unit_of(data)}, brings {weight:.0%} of failures in "
                f"the long run, and follows itself {staying:.0%} of the time."
            )

    def notes(self, findings: Findings) -> Iterator[str]:
        data, states, lifetime = findings.data, self.model.states, self.model.lifetime
        assert isinstance(data, Events)
        instant = (np.asarray(data.kind) == FAILURE) & (np.asarray(data.gap) == 0)
        if findings.status == "unbounded" and instant.any() and data.resolution is None:
            yield (
                f"The zero gap at {data.place(int(np.argmax(instant)))} makes the likelihood unbounded. Give the "
                "clock's resolution (resolution=, --resolution), so that each time counts as known only to that."
            )
        elif findings.status == "unbounded":
            yield "From every start a state closed in on a few equal gaps. Use fewer states, or a fixed shape."
        if findings.status != "converged":
            return
        if data.labels.causes:
            yield "States are, in order: " + ", ".join([*data.labels.causes, *["unnamed"] * states][:states])
        if data.resolution is not None and np.min(lifetime.mean()) < data.resolution / 2:
            yield (
                "A cause's mean life is under half a tick of the clock, so its rate is poorly known. It may stand for "
                "several rows about one failure."
            )
        if data.holds(PM):
            yield "This model has no maintenance: the pm rows were passed over. See brown-proschan."
        if data.labels.undated is not None and not lifetime.memoryless:
            yield "Units without an install row were taken as just repaired at their first row."

    def timeline(self, unit: Events) -> Timeline:
        lifetime, chances = self.model.lifetime, np.asarray(self.model.smooth(unit))[0]
        age, ends = unit.ages(), np.flatnonzero(chances.sum(axis=1) > 0)
        edges = np.append(age[0] * (unit.kind[0] == START), age[ends])
        names = _names(unit, chances.shape[1], "cause {}")
        labels = [f"{name} (mean life {shown(mean, 3)})" for name, mean in zip(names, lifetime.mean(), strict=True)]
        bands = [Trace(label, edges, chances[ends, state], state) for state, label in enumerate(labels)]
        return Timeline("the cause of each gap", "probability", bands)
