"""A Markov switching fit in sentences, cautions and a picture."""

from collections.abc import Iterator

import numpy as np
from jax import Array
from jaxtyping import Float

from ...data import Data, Events
from ...data.kinds import FAILURE, PM, START
from ...laws.law import Law
from ...models.base.narration import Findings, Timeline, Trace, shown, unit_of


def _names(data: Data, states: int, form: str) -> list[str]:
    return [*data.labels.causes, *map(form.format, range(len(data.labels.causes), states))]


def causes(
    data: Data, lifetime: Law, weights: Float[Array, "states"], transition: Float[Array, "states states"]
) -> Iterator[str]:
    facts = _names(data, len(weights), "{}"), lifetime.mean(), weights, np.diag(transition)
    for name, mean, weight, staying in zip(*facts, strict=True):
        yield (
            f"Cause {name} has a mean life of {shown(mean, 3)}{unit_of(data)}, brings {weight:.0%} of failures in the "
            f"long run, and follows itself {staying:.0%} of the time."
        )


def notes(findings: Findings, lifetime: Law, transition: Float[Array, "states states"]) -> Iterator[str]:
    data, states = findings.data, len(transition)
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


def timeline(unit: Events, lifetime: Law, chances: Float[np.ndarray, "rows states"]) -> Timeline:
    age, ends = unit.ages(), np.flatnonzero(chances.sum(axis=1) > 0)
    edges, names = np.append(age[0] * (unit.kind[0] == START), age[ends]), _names(unit, chances.shape[1], "cause {}")
    labels = [f"{name} (mean life {shown(mean, 3)})" for name, mean in zip(names, lifetime.mean(), strict=True)]
    bands = [Trace(label, edges, chances[ends, state], state) for state, label in enumerate(labels)]
    return Timeline("the cause of each gap", "probability", bands)
