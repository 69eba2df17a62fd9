"""What the models of maintenance share: a lifetime law, an effect of PMs and of repairs, and late starts."""

from collections.abc import Mapping
from typing import ClassVar, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, PyTree

from ...arrays import Amount, Numbers
from ...data import Data, Events
from ...data.calendar import with_earlier_pms
from ...data.kinds import PM, REPLACE, START
from ...data.table import checked_amount, evolve, is_traced
from ...errors import InputError
from ...laws.law import Law
from ...solvers.space import Space
from ..base.cases import SpecialCase
from ..base.maxima import Maxima
from ..base.parameters import Argument, Value
from ..base.sample import Tally
from . import histories
from .process import CLOSED_FORMS, Process

M = TypeVar("M", bound="Maintenance", covariant=True)

LATE_STARTS = ("no-renewal", "same-calendar")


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
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = {"law_in": CLOSED_FORMS["law_in"]}
    lifetime: Law

    def __check_init__(self) -> None:
        if self._late_start not in (None, *LATE_STARTS):
            raise InputError(f"late_start must be {' or '.join(map(repr, LATE_STARTS))}; got {self._late_start!r}")

    @property
    def _late_start(self) -> str | None:
        return vars(self)["late_start"]

    def arguments(self) -> dict[str, Argument]:
        return {name: value for name, value in super().arguments().items() if name != "late_start" or value}

    def meet(self, data: Data) -> tuple[Self, Data]:
        if self._late_start == "same-calendar" and isinstance(data, Events):
            data = with_earlier_pms(data)
        if isinstance(data, Events) and is_traced(data.kind) and START in data.kinds and self._needs_early_start:
            # What `check_log` would refuse becomes NaN, and the rest can take the path of a log with no late start.
            late, replaced = data.kind == START, jnp.append((data.kind[1:] == REPLACE) & (data.gap[1:] == 0), False)
            gap = jnp.where(late, jnp.where(replaced | (data.gap == 0), 0.0, jnp.nan), data.gap)
            data = evolve(data, gap=gap, kinds=data.kinds - {START})
        return super().meet(data)

    @property
    def _needs_early_start(self) -> bool:
        return self._late_start is None and not all(is_zero(vars(self)[name]) for name in self.effects)

    def check_log(self, data: Events) -> None:
        histories.refuse_unknown_age(data, self.name)
        histories.refuse_failure_at_zero(data)
        if self._needs_early_start:
            histories.refuse_late_start(
                data,
                "a late start hides the maintenance before it, so the unit's effective age is unknown. Say what to "
                'assume with late_start= (--late-start): "no-renewal" before the start, or the "same-calendar" of PMs '
                "as after it. Or add a replace row at the start, if the unit was then as new",
                unless_replaced=True,
            )

    def law_in(self, memory: PyTree, /) -> Law:
        return self.lifetime

    def scale_hazard(self, log_factor: Amount) -> Self:
        return evolve(self, lifetime=self.lifetime.scale_hazard(log_factor))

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


class EffectMaxima(Maxima[M]):
    """The likelihood often has a maximum of its own where an effect is 0."""

    has_second_start = True

    def default_starts(self) -> int:
        model = self.model
        return (
            8
            if any(model.values()[name] is None for name in model.effects)
            else model.lifetime.maxima().default_starts()
        )

    def canonical(self, tally: Tally, space: Space) -> M:
        """Returns NaN for an effect in `space` that no event in the `tally` bears on."""
        model = self.model
        free = [name for name in model.effects if space[name].size]
        return model.with_values({n: jnp.where(tally.sums[n] > 0, model.values()[n], jnp.nan) for n in free})

    def runaway(self, space: Space) -> Bool[Array, ""]:
        return self.model.lifetime.closing_in(space.part("lifetime"))
