"""Health that worsens between events, and that inspections misjudge (Jackson, Sharples, Thompson, Duffy and Couto,
"Multistate Markov Models for Disease Progression with Classification Error")."""

import dataclasses
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ...arrays import Amount, Given, Scalar
from ...data import Data, Events
from ...data.grades import grades_of
from ...data.kinds import FAILURE, INSPECTION
from ...data.table import evolve, is_traced, library_of, with_labels
from ...errors import InputError, check_count, check_limit
from ...kernels.exponential import Matrices
from ...kernels.log_prob import LogProb
from ...solvers.driver import RUNNING, UNBOUNDED
from ...solvers.space import Domain, Slot, Space, Values
from ..base.accelerators import EMAlgorithm
from ..base.forecasting import Forecasting
from ..base.maxima import Maxima
from ..base.narration import Description, Proposal
from ..base.parameters import Argument, Parametric, Value, as_parameter, numbers_and_gaps, parameter
from ..base.plans import EventPlan
from ..base.precision import precise
from ..base.sample import Tally
from ..repairable import histories
from . import structure
from .capabilities import HealthForecasting
from .fitting import RATES, HealthEM, HealthMaxima, start_of
from .hidden_process import HiddenProcess
from .rates import NextFailure, PerState, Rates, diagonal, long_run_of, off_diagonal
from .signs import bursts
from .simulation import as_if_unfailed
from .steps import Steps, log_matrices

WORDS = {
    "rate": (),
    "generator": ("progressive",),
    "initial": ("stationary",),
    "misreading": ("exact", "adjacent"),
    "repair": ("unchanged", "perfect", "never"),
    "pm": ("unchanged", "perfect"),
}


class HiddenHealth(HiddenProcess):
    """A unit moves between hidden states of health at any time, and fails at the rate of the state that it is in.

    In any matrix, an entry that is None is estimated. Fits put the healthiest state first.

    Args:
        states: How many: 2, unless a given parameter shows another number.
        rate: Of failures, in each state.
        generator: The rates from each state to each other; or "progressive", for moves only to the next. Its diagonal
            follows from the rest, and is shown as 0.
        initial: The chances of a new unit's states, or "stationary" for the generator's long run.
        misreading: For each state, the chances of the grades at an inspection; "exact", if the grades are the states;
            or "adjacent", if they are at most one off. By default it is estimated if the log has grades.
        repair: For each state, the chances of the states after a repair. Or it leaves the state "unchanged"; or it is
            "perfect", and starts from `initial`; or "never", for a part that fails once, into one more state.
        pm: Likewise for a PM.
    """

    name: ClassVar[str] = "hidden-health"
    usual_forms: ClassVar[tuple[str, ...]] = ()
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = {"_log_matrices": ("step", "first_state")}
    _reads_inspections: ClassVar[bool] = True

    states: int = eqx.field(static=True)
    rate: Value = parameter(Domain.NON_NEGATIVE)
    generator: Value = parameter(Domain.NON_NEGATIVE)
    initial: Value = parameter(Domain.SIMPLEX)
    misreading: Value = parameter(Domain.SIMPLEX)
    repair: Value = parameter(Domain.SIMPLEX)
    pm: Value = parameter(Domain.SIMPLEX)
    stationary: bool = eqx.field(static=True, default=False)
    repairs: str = eqx.field(static=True, default="unchanged")  # a word for `repair`, or "matrix"
    pms: str = eqx.field(static=True, default="unchanged")
    # The rest are settled when the model meets data.
    grades: int = eqx.field(static=True, default=0)
    grade_names: tuple[str, ...] = eqx.field(static=True, default=(), repr=False)
    shortest: float = eqx.field(static=True, default=0.0, repr=False)  # about the least gap, if failures also tie

    def __init__(
        self,
        states: int | None = None,
        rate: Given = None,
        generator: Given | Literal["progressive"] = None,
        initial: Given | Literal["stationary"] = None,
        misreading: Given | Literal["exact", "adjacent"] = None,
        repair: Given | Literal["unchanged", "perfect", "never"] = "unchanged",
        pm: Given | Literal["unchanged", "perfect"] = "unchanged",
    ) -> None:
        given = dict(zip(WORDS, (rate, generator, initial, misreading, repair, pm), strict=True))
        for name, value in given.items():
            if isinstance(value, str) and value not in WORDS[name]:
                raise InputError(
                    f"{name} must be {', '.join(['numbers', *map(repr, WORDS[name])])} or None; got {value!r}"
                )
        numbers = {name: as_parameter(None if isinstance(value, str) else value) for name, value in given.items()}
        if states is None:
            states = next((len(v) for v in numbers.values() if isinstance(v, tuple) or np.ndim(v)), 2)
        check_count("states", states)
        check_limit("states", states)
        self.states, self.stationary = int(states), isinstance(initial, str)
        if self.stationary and isinstance(generator, str):
            raise InputError("a progressive unit ends in its last state, so it has no stationary start; give initial")
        self.rate, self.initial, self.repair, self.pm = (numbers[name] for name in ("rate", "initial", "repair", "pm"))
        self.generator = structure.generator_of(generator, self.states)
        self.misreading = structure.misreading_of(misreading, self.states)
        self.repairs, self.pms = (each if isinstance(each, str) else "matrix" for each in (repair, pm))
        self.grades = 0 if self.misreading is None else (numbers_and_gaps(self.misreading)[1].shape or (1,))[-1]
        self.grade_names, self.shortest = (), 0.0

    # ---- parameters

    def _own(self) -> dict[str, Domain]:
        used = {"misreading": self.grades > 0, "repair": self.repairs == "matrix", "pm": self.pms == "matrix"}
        return {name: domain for name, domain in super()._own().items() if used.get(name, True)}

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (self.states, *{"rate": (), "initial": (), "misreading": (self.grades,)}.get(name, (self.states,)))

    def slots(self, leading: tuple[int, ...] | None = ()) -> tuple[Slot, ...]:
        def settled(slot: Slot) -> Slot:
            if slot.name == "generator" and slot.shape:
                slot = dataclasses.replace(
                    slot, free=tuple((slot.mask & ~np.eye(self.states, dtype=bool)).ravel().tolist())
                )
            if slot.name in RATES:
                return dataclasses.replace(slot, domain=Domain.POSITIVE, vanishes=True)
            derived = slot.name == "initial" and self.stationary
            return dataclasses.replace(slot, free=(False,) * len(slot.free), derived=True) if derived else slot

        return tuple(map(settled, super().slots(leading)))

    def derived(self) -> Values:
        jumps = off_diagonal(jnp.asarray(self.generator))
        if not self.stationary:
            return {"generator": jumps}
        held = jnp.ones(self.states) if self.initial is None else jnp.asarray(self.initial)
        return {"generator": jumps, "initial": long_run_of(held / held.sum(), jumps)}

    def arguments(self) -> dict[str, Argument]:
        shown: dict = {"states": self.states} | self.values() | ({"initial": "stationary"} if self.stationary else {})
        for name, word in (("generator", None), ("generator", "progressive"), ("misreading", "adjacent")):
            usual = (structure.generator_of if name == "generator" else structure.misreading_of)(word, self.states)
            if isinstance(shown.get(name), tuple) and repr(shown[name]) == repr(usual):
                shown[name] = word
        return shown | {
            name: word for name, word in (("repair", self.repairs), ("pm", self.pms)) if word in ("perfect", "never")
        }

    def freed(self) -> Self:
        """Returns the model with its parameters left to be estimated. Its zeros stay."""
        kept = {name: numbers_and_gaps(v) for name, v in self.values().items() if name in ("generator", "misreading")}
        zeros = {
            name: structure.free_where(free | (numbers != 0)) for name, (numbers, free) in kept.items() if free.ndim
        }
        return super().freed().with_values(zeros)

    def includes(self, other: Parametric) -> bool:
        """Returns whether `other` is a special case of this. A free matrix includes any word but "never"."""
        if not isinstance(other, HiddenHealth) or other.grades != self.grades or self.stationary > other.stationary:
            return False
        for own, its, matrix in ((self.repairs, other.repairs, self.repair), (self.pms, other.pms, self.pm)):
            if own != its and not (own == "matrix" and matrix is None and its != "never"):
                return False
        if other.states == self.states:
            return self._covers(other)
        zeros = all(np.all(free | (numbers == 0)) for numbers, free in map(numbers_and_gaps, self.values().values()))
        return other.states < self.states and zeros

    @property
    def sees_states(self) -> bool:
        """Whether each grade is given to come from one state only."""
        numbers, free = numbers_and_gaps(self.misreading)
        return (
            free.ndim == 2
            and not is_traced(numbers)
            and not free.any()
            and bool(np.all(np.sum(numbers > 0, axis=0) <= 1))
        )

    # ---- meeting data

    def meet(self, data: Data) -> tuple[Self, Data]:
        if isinstance(data, Events):
            data = structure.with_known_grades(self.grade_names, data)
        model, data = super().meet(data)
        if self.repairs == "never" and not is_traced(data) and data.labels.units is not None:
            assert isinstance(data, Events)
            gone, retired = structure.have_failed(data), data.labels.retired
            data = with_labels(data, retired=gone if retired is None else gone | retired)
        return model, data

    def bind(self, data: Data) -> Self:
        model = self
        if isinstance(data, Events) and INSPECTION in data.kinds:
            names = data.labels.grades
            seen = len(names) or (self.states if is_traced(data.kind) else max(int(grades_of(data.kind).max()) + 1, 2))
            if names and self.grades and len(names) != self.grades:
                raise InputError(
                    f"the log has {len(names)} grades ({', '.join(names)}), but misreading has {self.grades}. Give as "
                    "many states as grades, or list all the grades with grades= (--grades)."
                )
            model = evolve(self, grades=self.grades or seen, grade_names=self.grade_names or names)
        if isinstance(data, Events) and data.resolution is None and not is_traced(data.gap, data.kind):
            gap = np.asarray(data.gap)
            if gap.min() == 0 < gap.max() and np.any((gap == 0) & (data.kind == FAILURE)):
                model = evolve(model, shortest=float(10 ** np.floor(np.log10(gap[gap > 0].min()))))
        return super(HiddenHealth, model).bind(data)

    def check_log(self, data: Events) -> None:
        super().check_log(data)
        structure.refuse_impossible(self, data)

    def _generic(self) -> Self:
        return evolve(self, grade_names=())

    # ---- the process

    def _matrices(self, values: Mapping, xp: ModuleType = jnp) -> tuple:
        """The first state's chances; the rates of jumps, and of failures; and the matrices of a PM and of the
        grades."""
        count, initial = self.states, values["initial"]
        identity = xp.eye(count, dtype=initial.dtype)
        words = {"unchanged": identity, "never": 0 * identity, "perfect": xp.broadcast_to(initial, identity.shape)}
        repair, pm = (values.get(name, words.get(word)) for name, word in (("repair", self.repairs), ("pm", self.pms)))
        readings = values.get("misreading", identity[:, :0]).T[:, :, None] * identity
        found = [initial, values["generator"] * (1 - identity), values["rate"][:, None] * repair, pm, readings]
        if self.repairs != "never":
            return tuple(found)
        found = [xp.pad(each, [(0, 0)] * (each.ndim - 2) + [(0, 1)] * min(each.ndim, 2)) for each in found]
        last = xp.eye(count + 1, dtype=initial.dtype)[-1]
        return *found[:2], xp.append(values["rate"], 0)[:, None] * last, found[3] + last[:, None] * last, found[4]

    def _leaving(self) -> PerState:
        return self.rate + off_diagonal(self.generator).sum(axis=-1)

    def _rates_of(self, values: Values, leaving: PerState) -> Rates:
        initial, jumps, failure, pm, readings = self._matrices(values)
        silent = jumps - diagonal(jnp.pad(leaving, (0, len(initial) - self.states)))
        return Rates(initial, silent, failure, pm, readings, self.repairs == "never", self.repairs == "perfect")

    def _rates(self) -> Rates:
        model = self.completed()
        return model._rates_of(model.values(), model._leaving())

    def first_state(self) -> PerState:
        return self._rates().initial

    def step(self, gap: Scalar, kind: Int[Array, ""], grade: Int[Array, ""]) -> Matrices:
        return self._rates().step(gap, kind, grade)

    def _log_matrices(self, steps: Steps, log_factor: Amount | None = None) -> LogProb:
        """The same as `step`, in log space."""
        return log_matrices(self._rates() if log_factor is None else self._rates().scaled(jnp.exp(log_factor)), steps)

    def life(self) -> NextFailure:
        """Returns the law of the time from `initial` to the first failure, without PM."""
        return _first_failure(self)

    def stretched(self, factor: Amount) -> Self:
        each = library_of(factor).asarray(factor)[..., None]
        own = {"rate": lambda v: v / each, "generator": lambda v: v / each[..., None]}
        whole = {name: value is None or isinstance(value, tuple) for name, value in self.values().items()}
        return self.with_values(
            {
                name: jax.tree.map((lambda v: v / factor) if whole[name] else change, self.values()[name])
                for name, change in own.items()
            }
        )

    def scale_hazard(self, log_factor: Amount) -> Self:
        xp = library_of(log_factor, self.rate)
        return evolve(self, rate=self.rate * xp.exp(xp.asarray(log_factor))[..., None])

    def design_like(self, data: Events) -> EventPlan:
        return EventPlan.like(as_if_unfailed(data) if self.repairs == "never" else data)

    # ---- fitting

    def tally(self, block: Steps) -> Tally:
        kind, gap = block.rows.kind, block.rows.gap
        inspected, before = kind >= INSPECTION, histories.event_before(block.rows)
        each = {
            "changes": inspected & (before >= INSPECTION) & (before != kind),
            "ties": (kind == FAILURE) & (gap == 0),
        }
        return Tally(super().tally(block).sums | {name: rows.sum(dtype=float) for name, rows in each.items()}, {})

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        # Ties make the likelihood unbounded. Its other maxima stand, but only if a spike can be told from them.
        status = super().estimability(tally, space)
        unguarded = self.states > 1 and space["rate"].size > 0 and not self.shortest
        endless = ((tally.sums["ties"] > 0) & unguarded) | (tally.sums["exposure"] == 0)
        return jnp.where((status == RUNNING) & endless, UNBOUNDED, status)

    def start(self, tally: Tally, space: Space) -> Values:
        return start_of(self, tally)

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        assert isinstance(data, Events)
        if INSPECTION not in data.kinds and bursts(data):
            title, flags = (
                "spells of poor health, in which failures come in bursts",
                f"{cls.name} --fix initial=stationary",
            )
            yield Proposal(cls(initial="stationary"), title, flags, ("health",))

    def describe(self) -> Description:
        health = (*(f"state[{n}]" for n in range(self.states)), *["failed"] * (self.repairs == "never"))
        grades = self.grade_names or tuple(map(str, range(self.grades)))
        title = f"{self.name} ({self.states} state{'s' * (self.states > 1)})"
        return Description(self.name, title, implied=("initial[1]",) * (self.states == 2), grades=grades, health=health)

    def em_algorithm(self) -> EMAlgorithm:
        return HealthEM(self)

    def maxima(self) -> Maxima:
        return HealthMaxima(self)

    def forecasting(self) -> Forecasting:
        return _Forecasting(self)


class _Forecasting(HealthForecasting):
    model: HiddenHealth

    @property
    def repairs_matter(self) -> bool:  # type: ignore[override]
        return self.model.repairs != "unchanged"

    @property
    def takes_pm(self) -> bool:  # type: ignore[override]
        return self.model.pms != "unchanged"


def _first_failure(model: HiddenHealth) -> NextFailure:
    """Its parameters may have leading axes, and be NumPy's."""
    model.require_filled()
    identity = np.eye(model.states, dtype=np.float32)
    rate, jumps = model.rate + np.zeros(model.states, np.float32), model.generator * (1 - identity)
    initial = _stationary(model) if model.initial is None else model.initial
    return NextFailure(initial, jumps - (rate + jumps.sum(axis=-1))[..., None] * identity, rate)


@precise
def _stationary(model: HiddenHealth) -> PerState:
    return model.completed().initial
