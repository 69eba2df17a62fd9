"""A fit of hidden health in sentences, cautions and a picture."""

from collections.abc import Iterator

import numpy as np

from ...data import Events
from ...data.calendar import with_rows
from ...data.groups import Groups
from ...data.kinds import CHANGE, FAILURE, INSPECTION, PM, START
from ...data.table import evolve
from ...models.base.narration import Findings, Sentence, Timeline, Trace, narrator_of
from ...models.health.hidden_health import HiddenHealth
from ...models.health.hidden_process import HiddenProcess
from ...models.health.signs import failures_are_final
from ...models.repairable.process import P
from ...wording import listed, roughly, unit_of, with_range
from .repairable import ProcessNarrator

POINTS = 256  # in a picture of health
VAGUE = 1e4  # the ratio of two bounds, past which they say nothing
COLOURS = {1: [2], 2: [2, 1], 3: [2, 4, 1]}  # from green to red
TIES = (
    "Some failures have no time before them, which makes the likelihood unbounded{}. Give the clock's resolution "
    "(resolution=, --resolution), or merge follow-up orders (--merge-within)."
)


def _on_failures(life: np.ndarray, unit: str) -> str:
    """From a state's mean time to a failure, with its bounds."""
    if np.isinf(life[0]):
        least = (
            f"they are at least {roughly(life[1])}{unit} apart" if life[1] < np.inf else "which is no proof of safety"
        )
        return f"no failure is seen ({least})"
    if life[2] > VAGUE * life[1] and np.isfinite(life[2]):
        return "failures are too few to give their rate"
    return f"the mean time to a failure is {with_range(list(life), unit=unit)}"


def _finely(unit: Events) -> Events:
    """With rows between the unit's own, at which nothing happens."""
    gap, kind = np.asarray(unit.gap), np.asarray(unit.kind)
    pieces = np.where(kind == START, 1, 1 + (POINTS * gap / max(gap.sum(), 1e-300)).astype(int))
    source = np.repeat(np.arange(len(gap)), pieces)
    kind = np.where(np.diff(source, append=-1) != 0, kind[source], np.int8(CHANGE))
    fine = with_rows(unit, source, np.array([len(source) - len(gap)]), (gap / pieces)[source], kind)
    return fine if unit.row_covariates is None else evolve(fine, row_covariates=unit.row_covariates[source])


@narrator_of.register(HiddenProcess)
class HiddenProcessNarrator(ProcessNarrator[P]):
    purpose = "The health of the units"

    def timeline(self, unit: Events) -> Timeline:
        model: HiddenProcess = self.model  # type: ignore[assignment]
        fine, about = _finely(unit), model.describe()
        chances, age = np.asarray(model.smooth(fine))[0], fine.ages()
        before = np.vstack([chances[:1], chances[:-1]])  # a row's event may change the state only at its end
        chances, late = (
            np.where((fine.kind == CHANGE)[:, None], (before + chances) / 2, before),
            int(fine.kind[0] == START),
        )
        colours = [*COLOURS.get(len(about.health) - ("failed" in about.health), [2, 0, 4, 1, 5]), *range(3, 20)]
        edges = np.append(0.0, age)[late:]
        bands = [Trace(name, edges, chances[late:, n], colours[n]) for n, name in enumerate(about.health)]
        return Timeline("its health, with hindsight", "probability", bands)


@narrator_of.register(HiddenHealth)
class HiddenHealthNarrator(HiddenProcessNarrator[HiddenHealth]):
    def sentences(self, findings: Findings) -> Iterator[str]:
        model, unit = self.model, unit_of(findings.data)
        grades, (rates, lower, upper) = model.describe().grades, findings.intervals["rate"]
        with np.errstate(divide="ignore"):
            lives, stays = 1 / np.array([rates, upper, lower]), 1 / model.generator.sum(axis=1)
        for state in range(model.states):
            said = [_on_failures(lives[:, state], unit)]
            if np.isfinite(stays[state]):
                said.append(f"a stay that no failure cuts short lasts {roughly(float(stays[state]))}{unit} on average")
            if grades:
                usual = int(np.argmax(model.misreading[state]))
                said.append(f"an inspection reads {grades[usual]} {model.misreading[state, usual]:.0%} of the time")
            yield Sentence.on("health", True, f"In state {state}, {listed(said)}.")
        if not model.stationary:
            yield from super().sentences(findings)

    def notes(self, findings: Findings) -> Iterator[str]:
        model, data = self.model, findings.data
        assert isinstance(data, Events)
        tied = data.resolution is None and model.states > 1 and np.any((data.kind == FAILURE) & (data.gap == 0))
        if findings.status == "unbounded" and tied:
            yield TIES.format("")
        if findings.status != "converged":
            return
        if tied and np.any((data.kind[1:] == FAILURE) & (data.kind[:-1] == FAILURE) & (data.gap[1:] == 0)):
            yield TIES.format("; this is its best regular maximum")
        if data.holds(PM) and model.pms == "unchanged":
            yield (
                "PMs were taken to leave a unit's health as it was. To estimate what they do, give pm=None (--free pm)."
            )
        if model.repairs == "unchanged" and failures_are_final(data):
            yield (
                "No unit goes on after a failure, but forecasts and plans take it to be repaired, with its health "
                "unchanged. If a failure ends it, give repair='never' (--fix repair=never)."
            )
        elif model.repairs == "unchanged" and data.holds(INSPECTION) and data.holds(FAILURE):
            yield (
                "Repairs were taken to leave a unit's health as it was. To estimate that, give repair=None (--free "
                "repair)."
            )
        if data.labels.undated is not None and not model.stationary:
            yield (
                "Some units have no install date, so initial is their health at their first row, and not when new. "
                "Lives and plans start from it all the same. Give install dates with register= (--register)."
            )
        if (
            model.states > 1
            and not model.grades
            and data.size > 1
            and np.all(model.generator * data.unit_ends().mean() < 0.5)
        ):
            yield (
                "Units seldom change their state, so the states may be kinds of unit. Compare with a frailty "
                "(--frailty)."
            )

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray] | None:
        data = findings.data
        assert isinstance(data, Events)
        if np.any(groups.sizes > 1):
            return None
        ties = groups.reduce(data.unit_sums((data.kind == FAILURE) & (data.gap == 0))) > 0
        return [ties, *(groups.reduce(data.unit_sums(rows)) > 0 for rows in (data.kind == PM, data.kind >= INSPECTION))]
