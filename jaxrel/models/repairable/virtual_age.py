"""Maintenance that partly works (Doyen and Gaudoin, "Classes of imperfect repair models based on reduction of failure
intensity or virtual age")."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Given, Numbers, Scalar
from ...data import Data, Events
from ...data.events import EventRows
from ...data.kinds import CHANGE, FAILURE, PM, REPLACE, START
from ...data.table import Layout, evolve, is_traced
from ...errors import InputError
from ...kernels.runs import running_sum
from ...kernels.virtual_age import History, best_weibull, local_loglik, screening_sums
from ...laws.families import EULER, Weibull
from ...laws.law import Law, check_law
from ...runtime.devices import target
from ...solvers.driver import RUNNING, TOO_LITTLE_DATA, UNBOUNDED
from ...solvers.space import Domain, Space, Values
from ..base.accelerators import StartScreening
from ..base.cases import SpecialCase
from ..base.maxima import Maxima
from ..base.narration import Description, Proposal
from ..base.parameters import Parametric, Value, as_parameter, parameter
from ..base.policy import Policy
from ..base.sample import Tally
from .histories import event_before
from .maintenance import EffectMaxima, Maintenance, checked_plan, is_zero
from .partial_pm import OverhaulInstead, PartialPM, PartialPMAlone
from .paths import State
from .power_law import PowerLaw
from .process import Process, expected_of_unit

ACTS = {"repair_effect": FAILURE, "pm_effect": PM}
MOST_HARM = 10.0  # an estimate that multiplies the age by more is on its way to infinity
MEMORIES = ("all", "last")


class VirtualAge(Maintenance):
    """A unit fails as a new one would at its virtual age. That grows with time, and each repair or PM takes a share of
    it away: 0 does nothing. A `replace` event sets it to zero.

    Args:
        lifetime: The law of a new unit's first failure; Weibull by default.
        repair_effect: The share that a repair takes away.
        pm_effect: The share that a PM takes away.
        memory: What it is a share of: "all" the virtual age (ARA∞, Kijima II), or that gained since the "last" action
            (ARA1, Kijima I). A pair gives one for repairs and one for PMs.
        harm: Whether an effect may be negative, and add age.
        late_start: What to assume before a late start: "no-renewal", or the "same-calendar" of PMs as after it.
    """

    name: ClassVar[str] = "virtual-age"
    _draws_no_luck: ClassVar[bool] = True
    _affine: ClassVar[bool] = True
    effects: ClassVar[tuple[str, str]] = ("pm_effect", "repair_effect")

    repair_effect: Value = parameter(Domain.PROBABILITY)
    pm_effect: Value = parameter(Domain.PROBABILITY)
    memory: str | tuple[str, ...] = eqx.field(static=True, default="all")
    harm: bool = eqx.field(static=True, default=False)
    late_start: str | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        lifetime: Law | None = None,
        repair_effect: Given = None,
        pm_effect: Given = None,
        memory: str | Sequence[str] = "all",
        harm: bool = False,
        late_start: str | None = None,
    ) -> None:
        self.lifetime, self.harm, self.late_start = Weibull() if lifetime is None else lifetime, bool(harm), late_start
        check_law(self.lifetime)
        self.repair_effect, self.pm_effect = as_parameter(repair_effect), as_parameter(pm_effect)
        pair = tuple(memory) if isinstance(memory, list | tuple) else (memory, memory)
        if len(pair) != 2 or not all(each in MEMORIES for each in pair):
            raise InputError(f'memory must be "all", "last", or a pair of those for repairs and PMs; got {memory!r}')
        self.memory = pair[0] if pair[0] == pair[1] else pair
        for name in (name for name in ACTS if vars(self)[name] is not None and not is_traced(vars(self)[name])):
            if not harm and np.any(vars(self)[name] < 0):
                raise InputError(f"a negative {name} is harm, which needs harm=True (--harm)")

    def _own(self) -> dict[str, Domain]:
        return super()._own() | (dict.fromkeys(ACTS, Domain.AT_MOST_ONE) if self.harm else {})

    @property
    def memories(self) -> tuple[str, ...]:
        """Of repairs, and of PMs."""
        return (self.memory, self.memory) if isinstance(self.memory, str) else self.memory

    # ---- the process, whose memory is the virtual age after the last action

    def fresh(self, luck: Scalar, /) -> State:
        return 0 * luck, 0 * luck

    def after(self, memory: Scalar, age: Scalar, kind: Int[Array, ""], luck: Scalar, /) -> State:
        for (name, act), reach in zip(ACTS.items(), self.memories, strict=True):
            spared = memory if reach == "last" else 0.0
            reduced = age - jnp.where(kind == act, vars(self)[name], 0.0) * (age - spared)
            memory, age = jnp.where(kind == act, reduced, memory), reduced
        return jnp.where(kind == REPLACE, 0.0, memory), jnp.where(kind == REPLACE, 0.0, age)

    # ---- likelihood

    def prepare(self, rows: EventRows, layout: Layout) -> tuple[EventRows, History]:
        before, gained, weight = event_before(rows), None, rows.weight
        flags = [
            jnp.append(before[1:] != REPLACE, False),
            rows.kind == FAILURE,
            *[rows.kind == PM] * (PM in layout.kinds),
        ]
        if layout.kinds & {START, CHANGE}:
            gained = running_sum(rows.gap, (before != START) & (before != CHANGE))
            weight = jnp.where(rows.kind == START, 0.0, jnp.ones_like(rows.gap) if weight is None else weight)
        goes_on, *acts = (each.astype(rows.gap.dtype) for each in flags)
        return rows, History(rows.gap, goes_on, tuple(acts), gained, weight)

    def block_loglik(self, block: tuple[EventRows, History]) -> Scalar:
        return super().block_loglik(block[0])

    def _actions(self, history: History) -> tuple[list[Scalar], tuple[bool, ...]]:
        count = len(history.acts)
        return [self.repair_effect, self.pm_effect][:count], tuple(each == "all" for each in self.memories[:count])

    def local_loglik(self, block: tuple[EventRows, History]) -> Scalar:
        if type(law := self.lifetime) is not Weibull or block[0].tick is not None or target().accelerator:
            return self.block_loglik(block)
        return local_loglik(block[1], block[0].densities.sum(), law.shape, law.scale, *self._actions(block[1]))

    def tally(self, block: tuple[EventRows, History]) -> Tally:
        rows, before = block[0], event_before(block[0])
        instant = (rows.kind == FAILURE) & (rows.gap == 0) & (rows.tick is None)
        each = {name: (before == act) & (rows.gap > 0) for name, act in ACTS.items()}
        each |= {f"instant {name}": (before == act) & instant for name, act in ACTS.items()}
        return Tally(super().tally(rows).sums | {name: flags.sum(dtype=float) for name, flags in each.items()}, {})

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        needed = space.part("lifetime").size + sum(space[name].size * (tally.sums[name] > 0) for name in ACTS)
        instant = sum(
            tally.sums[f"instant {name}"] * (bool(space[name].size) | (vars(self)[name] == 1)) for name in ACTS
        )
        return jnp.where(tally.sums["failures"] < needed, TOO_LITTLE_DATA, jnp.where(instant > 0, UNBOUNDED, RUNNING))

    def start(self, tally: Tally, space: Space) -> Values:
        law = self.lifetime.guess(jnp.log(tally.sums["exposure"] / tally.sums["failures"]), jnp.asarray(0.64))
        return space.lift("lifetime", law) | dict.fromkeys(ACTS, jnp.asarray(0.5))

    # ---- among other models, and in words

    def special_cases(self) -> dict[str, SpecialCase[Self]]:
        cases, (repair, pm) = super().special_cases(), self.memories
        for key, who, reach in (("perfect", "PM", pm), ("perfect repair", "a repair", repair)):
            if reach == "last":
                cases[key] = cases[key]._replace(title=f"{who} undoes all ageing since the action before")
        return cases | {"useless repair": cases["useless repair"]._replace(usual=self.repair_effect is None)}

    def restated(self, other: Parametric) -> Self | None:
        if isinstance(other, PowerLaw):
            return evolve(self, lifetime=other.life()).holding(repair_effect=0.0, pm_effect=0.0)
        if not isinstance(other, type(self)):
            return None
        idle = [each is not None and bool(np.all(each == 0)) for each in (other.repair_effect, other.pm_effect)]
        alike = all(own == its or same for own, its, same in zip(self.memories, other.memories, idle, strict=True))
        return evolve(other, memory=self.memory, harm=self.harm) if alike and self.harm >= other.harm else None

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        (late, flag), pms = cls._assumed_start(data), data.holds(PM)
        if pms:
            title, flags = "PMs that take away some of a unit's age", f"{cls.name} --fix repair_effect=0{flag}"
            yield Proposal(cls(repair_effect=0.0, late_start=late), title, flags, ("wear", "pm"))
        title, topics = (
            f"{'PMs and ' * pms}repairs that take away some of a unit's age",
            ("wear", "repair", *["pm"] * pms),
        )
        yield Proposal(cls(late_start=late), title, cls.name + flag, topics)

    def describe(self) -> Description:
        plain = Description(self.name, f"{self.name} ({self.lifetime.name} lives)", profiled=tuple(ACTS))
        shares = {"repair_effect": "Share of age that a repair removes", "pm_effect": "Share of age that a PM removes"}
        return plain._replace(allows_harm=self.harm, headlines={**plain.headlines, **shares})

    def policy(self) -> Policy:
        unknown = not is_traced(self.pm_effect) and self.pm_effect is not None and np.isnan(self.pm_effect).all()
        if self.memories[1] == "last" or unknown:
            return OverhaulInstead(self)
        return PartialPMAlone(self) if is_zero(self.repair_effect) else PartialPM(self)

    def maxima(self) -> Maxima:
        return VirtualAgeMaxima(self)

    def start_screening(self) -> StartScreening:
        return WeibullScreening(self)

    unit_heterogeneity = Process.unit_heterogeneity  # its terms are those of this likelihood

    # ---- for users

    def current_age(self, data: Events) -> Float[Array, "units"]:
        """How old each unit is in effect.

        Args:
            data: The log.

        Returns:
            Each unit's virtual age at the end of its record.
        """
        return self.each_unit(VirtualAge.filtered_state, data).age[:, 0]

    def expected_failures(self, data: Events, horizon: Numbers, pm_times: Numbers = ()) -> Float[Array, "units"]:
        """The failures to expect under a PM plan: exactly if repairs do nothing, and otherwise from seeded paths.

        Args:
            data: The log so far.
            horizon: The coming period.
            pm_times: The times of PMs, from now.

        Returns:
            The mean for each unit.
        """
        horizon, pm_times = checked_plan(horizon, pm_times)
        return self.each_unit(expected_of_unit, data, horizon=horizon, pm_times=pm_times)[1]


class VirtualAgeMaxima(EffectMaxima[VirtualAge]):
    def second_start(self, tally: Tally, space: Space) -> Values:
        """Returns the start in `space`, for this `tally`, at which nothing has any effect. Over a long history even a
        small one adds up, so that maximum is narrow.
        """
        return self.model.start(tally, space) | dict.fromkeys(ACTS, jnp.asarray(1e-6))

    def runaway(self, space: Space) -> Bool[Array, ""]:
        harmful = [bool(space[name].size) & (vars(self.model)[name] < -MOST_HARM) for name in ACTS]
        return super().runaway(space) | jnp.any(jnp.array(harmful))


class WeibullScreening(StartScreening[VirtualAge]):
    """At given effects the virtual ages are known, and so nearly is the best Weibull law for them."""

    available = True

    def sums(self, block: tuple[EventRows, History]) -> Float[Array, "sums"]:
        return screening_sums(block[1], jnp.exp(self.model.lifetime.log_anchor()), *self.model._actions(block[1]))

    def improved(self, sums: Float[Array, "sums"], space: Space) -> tuple[Values, Scalar]:
        law, weibull = self.model.lifetime, type(self.model.lifetime) is Weibull
        shape, log_scale, loglik = best_weibull(
            sums, law.values()["shape"] if weibull and not space["shape"].size else None
        )
        values = law.guess(law.log_anchor() + log_scale - EULER / shape, np.pi / 6**0.5 / shape)
        loglik -= sums[0] * law.log_anchor()
        return space.lift("lifetime", values), loglik * (1.0 if weibull and space["scale"].size else np.nan)
