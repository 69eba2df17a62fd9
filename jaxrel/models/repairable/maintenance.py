"""What the models of maintenance share: a lifetime law, an effect of PMs and of repairs, and late starts."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, Self, cast

import jax.numpy as jnp
import numpy as np

from ...arrays import Amount, Numbers
from ...data import Data, Events
from ...data.calendar import with_earlier_pms
from ...data.groups import Groups
from ...data.kinds import FAILURE, PM, START
from ...data.table import checked_amount, evolve, is_traced
from ...errors import InputError
from ...laws.law import Law
from ...solvers.space import Space
from ..base.cases import SpecialCase
from ..base.narration import Findings, Sentence
from ..base.parameters import Value
from ..base.sample import Tally
from . import histories
from .process import CLOSED_FORMS, Process

LATE_STARTS = {
    "no-renewal": "Before each late start, no maintenance is taken to have changed the unit's age.",
    "same-calendar": (
        "Before each late start, PMs are taken to have come as often as after it, and to have worked as well. Repairs "
        "before it are taken to have changed nothing."
    ),
}


def is_zero(value: Value) -> bool:
    return value is not None and not is_traced(value) and bool(np.all(np.asarray(value) == 0))


def checked_plan(horizon: Numbers, pm_times: Numbers) -> tuple[np.ndarray, np.ndarray]:
    horizon, pm_times = checked_amount("horizon", horizon), checked_amount("pm_times", pm_times).reshape(-1)
    if horizon.ndim:
        raise InputError(f"horizon must be one time, not an array of shape {horizon.shape}")
    return horizon, pm_times


class Maintenance(Process):
    """A subclass has the field `late_start`. Its tally counts, under each effect's name, the events that show it."""

    effects: ClassVar[tuple[str, str]]  # the parameters for a PM and for a repair: 0 does nothing, and 1 renews
    purpose: ClassVar[str] = "What the maintenance does"
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = {"law_in": CLOSED_FORMS["law_in"]}
    lifetime: Law

    def __check_init__(self) -> None:
        if self._late_start not in (None, *LATE_STARTS):
            raise InputError(f"late_start must be {' or '.join(map(repr, LATE_STARTS))}; got {self._late_start!r}")

    @property
    def _late_start(self) -> str | None:
        return vars(self)["late_start"]

    def arguments(self) -> dict[str, object]:
        return {name: value for name, value in super().arguments().items() if name != "late_start" or value}

    def default_starts(self) -> int:
        return 8 if any(self.values()[name] is None for name in self.effects) else self.lifetime.default_starts()

    def meet(self, data: Data) -> tuple[Self, Data]:
        if self._late_start == "same-calendar" and isinstance(data, Events):
            data = with_earlier_pms(data)
        return super().meet(data)

    def check_log(self, data: Events) -> None:
        histories.refuse_unknown_age(data, self.name)
        histories.refuse_failure_at_zero(data)
        if self._late_start is None and not all(is_zero(vars(self)[name]) for name in self.effects):
            histories.refuse_late_start(
                data,
                "a late start hides the maintenance before it, so the unit's effective age is unknown. Say what to "
                'assume with late_start= (--late-start): "no-renewal" before the start, or the "same-calendar" of PMs '
                "as after it. Or add a replace row at the start, if the unit was then as new",
                unless_replaced=True,
            )

    def law_in(self, memory: object, /) -> Law:
        return self.lifetime

    def scale_hazard(self, log_factor: Amount) -> Self:
        return evolve(self, lifetime=self.lifetime.scale_hazard(log_factor))

    def canonical(self, tally: Tally, space: Space) -> Self:
        """Returns NaN for an effect in `space` that no event in the `tally` bears on."""
        free = [name for name in self.effects if space[name].size]
        return self.with_values({n: jnp.where(tally.sums[n] > 0, self.values()[n], jnp.nan) for n in free})

    def special_cases(self) -> dict[str, SpecialCase[Self]]:
        pm, repair = self.effects
        return {
            "perfect": SpecialCase("PM always renews", self.holding(**{pm: 1.0}), True, about=PM),
            "useless": SpecialCase("PM does nothing", self.holding(**{pm: 0.0}), True, about=PM),
            "perfect repair": SpecialCase("a repair always renews", self.holding(**{repair: 1.0})),
            "useless repair": SpecialCase("a repair does nothing", self.holding(**{repair: 0.0})),
        }

    @staticmethod
    def _assumed_start(data: Data) -> tuple[str | None, str]:
        """For `analyze`: the least that must be assumed before late starts, and its flag."""
        late = isinstance(data, Events) and np.any((data.kind == START) & (data.gap > 0))
        return ("no-renewal", " --late-start no-renewal") if late else (None, "")

    def _on_effect(self, name: str, findings: Findings, text: str) -> Sentence:
        _, lower, upper = findings.intervals[name]
        verdict = True if lower > 0 else False if upper < 0.2 else None
        return Sentence.on("pm" if name == self.effects[0] else "repair", verdict, text)

    def notes(self, findings: Findings) -> Iterator[str]:
        data, space, (pm, repair) = findings.data, findings.space, self.effects
        assert isinstance(data, Events)
        kind, converged = np.asarray(data.kind), findings.status == "converged"
        if space[pm].size and (not np.any(kind == PM) or (converged and np.isnan(self.values()[pm]))):
            advice = f" To ask whether repairs renew the unit, free {repair} ({repair}=None, --free {repair})."
            advice *= not space[repair].size
            yield f"The log has no PM with running time after it, so {pm} cannot be estimated.{advice}"
        if findings.status == "unbounded":
            instant = (kind == FAILURE) & (np.asarray(data.gap) == 0) & (data.resolution is None)
            instant &= (not is_zero(self.values()[repair])) | (np.roll(kind, 1) == PM)
            yield (
                f"The failure at {data.place(int(np.argmax(instant)))} comes at the same time as the event before it, "
                "which may have renewed the unit; a failure at age zero makes the likelihood unbounded."
                " Merge the rows, part their times, or give the clock's resolution."
                if instant.any()
                else "The likelihood has no maximum: the law closes in on one age. Fix its shape, or pool more units."
            )
        estimated = [name for name in self.effects if space[name].size]
        if converged and estimated and self.lifetime.hardly_ages(findings.part("lifetime")):
            yield (
                "The hazard hardly changes with age (the shape is near 1), so a renewal makes little difference and "
                f"{' and '.join(estimated)} {'are' if len(estimated) > 1 else 'is'} poorly determined."
            )
        if converged and space[repair].size and histories.rounding_shows(data, Groups.of_size(data.size))[0]:
            yield (
                "The gaps are so short beside the clock's tick that rounding alone makes long ones follow short ones. "
                "This can pass for some wear, and for repairs that undo it: times with a finer clock would tell."
            )
        if self._late_start is not None and data.holds(START):
            yield LATE_STARTS[self._late_start]

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray]:
        ageless = np.asarray(self.lifetime.hardly_ages(findings.part("lifetime")))
        held = [groups.holding(findings.data, kind) for kind in (PM, START)]
        rounded = histories.rounding_shows(cast(Events, findings.data), groups)
        return [*held, rounded, np.isnan(self.values()[self.effects[0]]), ageless]
