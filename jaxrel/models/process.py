"""A repairable unit as a process: its state, the law of its next failure, and its state after an event."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..arrays import Amount, Numbers, Scalar
from ..core.behaviour import Columns, Policy, Residuals, Spending, refuse_pm_times
from ..core.findings import Findings, with_range
from ..core.model import Model
from ..core.plans import EventPlan
from ..core.precision import precise_with
from ..core.sample import Age, Tally, each_block
from ..core.scaling import stretched_parameters
from ..data import Data, Events
from ..data.events import EventRows
from ..data.kinds import FAILURE, PAD, PM, REPLACE, START
from ..data.packing import traced_layout, traced_stack
from ..data.table import Layout
from ..errors import InputError
from ..kernels.runs import running_sum
from ..laws.distribution import Distribution, Result
from ..laws.law import Law, closest_trial
from ..laws.ticks import log_mean_rate
from ..solvers.space import Space, Values
from . import histories, paths
from .paths import Standing, State
from .policies import Overhaul

T = TypeVar("T")


class Stretch(NamedTuple):
    """What one row tells."""

    spent: Float[Array, "*rows"]
    log_rate: Float[Array, "*rows"]  # at its failure; 0 if it has none


class Process(Model):
    """A model of repairable units. A unit's state is its effective `age`, and a `memory`: any arrays that you need.

    Write `cumulative_hazard`, and `after` if events change the state. The likelihood, simulation, residuals,
    predictions and plans follow. If `fresh` or `after` uses its `luck`, the state is hidden, and the model must also
    write its own `block_loglik`, `spending` and `standing`.
    """

    reads: ClassVar[type[Data]] = Events
    takes_covariates: ClassVar[bool] = True

    # ---- the process

    def cumulative_hazard(self, age: Result, memory: Any) -> Result:
        """Returns the failures that a unit with this `memory` would expect by `age`, if no event changed its state."""
        raise NotImplementedError(f"{type(self).__name__} must define cumulative_hazard(self, age, memory)")

    def law_in(self, memory: Any, /) -> Distribution:
        """Returns the same for this `memory` as a law. The next failure follows it, given the age reached."""
        return _OwnLaw(self, memory)

    def fresh(self, luck: Scalar, /) -> State:
        """Returns the memory and age of a new unit. `luck` is uniform on (0, 1)."""
        return None, 0 * luck

    def after(self, memory: Any, age: Scalar, kind: Int[Array, ""], luck: Scalar, /) -> State:
        """Returns the `memory` and `age` after an event of this `kind`, such as `jaxrel.PM`, with this `luck`.

        By default a replacement makes the unit new, and nothing else changes it.
        """
        return memory, jnp.where(kind == REPLACE, 0.0, age)

    def standing(self, rows: EventRows, layout: Layout) -> Standing:
        """Returns the states that one unit may be in after its `rows`, in this `layout`, and their chances."""
        memory, age = jax.tree.map(lambda leaf: leaf[None], self._states(rows)[0])
        return Standing(memory, age, jnp.ones(1))

    @property
    def minimal(self) -> bool:
        """Whether repairs and PMs change nothing, so that failures are a Poisson process."""
        return type(self).after is Process.after and type(self).fresh is Process.fresh

    def cause_in(self, memory: Any, /) -> Int[Array, ""] | int:
        """Returns the cause that is recorded for a failure in this `memory`."""
        return 0

    # ---- its likelihood

    def bind(self, data: Data) -> Self:
        super().bind(data)
        assert isinstance(data, Events)
        self.check_log(data)
        return self

    def check_log(self, data: Events) -> None:
        """Refuse `data` that leave a unit's state unknown."""
        histories.refuse_unknown_age(data, self.name)
        histories.refuse_failure_at_zero(data)
        if not self.minimal:
            histories.refuse_late_start(data, "a late start hides the events before it", unless_replaced=True)

    def _states(self, rows: EventRows) -> tuple[State, State]:
        """The state after the last row, and the one in which each row begins."""
        luck = jnp.full_like(rows.gap[0], 0.5)
        new = jax.tree.map(jnp.asarray, self.fresh(luck))

        def step(state: State, row: tuple[Scalar, Array, Array]) -> tuple[State, State]:
            gap, kind, opens = row
            memory, age = state = paths.choose(opens, new, state)
            return paths.choose(kind == PAD, state, self.after(memory, age + gap, kind, luck)), state

        return lax.scan(step, new, (rows.gap, rows.kind, histories.opens_unit(rows)))

    def _stretches(self, rows: EventRows) -> Stretch:
        def one(state: State, gap: Scalar, failed: Bool[Array, ""], tick: Scalar | None) -> Stretch:
            law, end = self.law_in(state[0]), state[1] + gap
            if tick is None:
                log_rate = law.log_rate(law.masked(Age.where(end > 0, end), failed & (end > 0)))
                log_rate = jnp.where(failed, jnp.where(end > 0, log_rate, jnp.nan), 0.0)
            else:
                log_rate = log_mean_rate(law, end, tick, failed)
            return Stretch(law.spent_by(end) - law.spent_by(state[1]), log_rate)

        spent, log_rate = jax.vmap(one)(self._states(rows)[1], rows.gap, rows.kind == FAILURE, rows.tick)
        ties = 0.0 if rows.tick is None else histories.log_tie_order(rows)
        return Stretch(jnp.where((rows.kind == START) | (rows.kind == PAD), 0.0, spent), log_rate - ties)

    def block_loglik(self, block: Any) -> Scalar:
        spent, log_rate = self._stretches(block)
        return jnp.sum((log_rate - spent) * (1.0 if block.weight is None else block.weight))

    def tally(self, block: Any) -> Tally:
        each = {
            "failures": block.kind == FAILURE,
            "exposure": jnp.where(block.kind == START, 0.0, block.gap),
            "observations": block.kind != PAD,
            "lives": (block.kind != PAD) & (histories.event_before(block) == REPLACE),
        }
        return Tally({name: values.sum(dtype=float) for name, values in each.items()}, {})

    def start(self, tally: Tally, space: Space) -> Values:
        """Returns the trial values in `space` that come closest to the constant rate in the `tally`."""
        mean_gap, count = (
            tally.sums["exposure"] / tally.sums["failures"],
            tally.sums["failures"] / tally.sums["lives"],
        )
        spent = count * jnp.array([0.1, 0.4, 1.0])
        return closest_trial(self, jnp.log(mean_gap), jnp.ones_like(mean_gap), mean_gap * spent, spent)

    def default_starts(self) -> int:
        return 6 if type(self).start is Process.start else 1

    # ---- simulation and residuals

    def design(
        self,
        units: int = 1,
        pm_times: Numbers | None = None,
        until: Numbers | None = None,
        pms: int | None = None,
        failures_per_pm: int | None = None,
        failures: int | None = None,
    ) -> EventPlan:
        """The arguments of `simulate`. Give one of the three kinds of history.

        Args:
            units: How many histories.
            pm_times: The ages of PMs, with `until`.
            until: The age to which units are watched.
            pms: In place of ages, so many PMs, with `failures_per_pm`.
            failures_per_pm: The failures before each PM, and after the last.
            failures: So many failures, and no PM.

        Returns:
            The plan.
        """
        if pms is not None or failures_per_pm is not None:
            if pms is None or failures_per_pm is None or any(each is not None for each in (pm_times, until, failures)):
                raise InputError("give pms and failures_per_pm together, and without pm_times, until or failures")
            return EventPlan.between_failures(units, pms, failures_per_pm)
        if pm_times is None:
            return EventPlan.until(units, failures, until)
        if until is None or failures is not None:
            raise InputError("give pm_times with until, the age to which units are watched")
        return EventPlan.calendar(units, pm_times, until)

    def design_like(self, data: Events) -> EventPlan:
        return EventPlan.like(data)

    def draw(self, key: Array, plan: EventPlan, capacity: int) -> EventRows:
        return paths.draw(self, key, plan, capacity)

    def prepare_residuals(self, rows: EventRows, layout: Layout) -> object:
        return rows

    def spending(self, block: Any) -> Spending:
        before = jnp.where(block.kind == PAD, PAD, histories.event_before(block))
        flags = block.kind == FAILURE, histories.closes_unit(block), before == PM, before == REPLACE
        return Spending(self._stretches(block).spent, *flags)

    def residuals(self, block: Any) -> Residuals:
        spent, failed, ends, _, _ = self.spending(block)
        return running_sum(spent, jnp.append(True, (failed | ends)[:-1])), failed, (failed | ends).astype(float)

    # ---- answers

    def life(self) -> Distribution:
        """Returns the law of the time to a new unit's first failure, without PM."""
        return self.law_in(self.fresh(np.float64(0.5))[0])  # type: ignore[arg-type]

    def each_unit(self, function: Callable[..., T], data: Events, **arguments: Numbers) -> T:
        """Returns `function(model, rows, layout, **arguments)` for each unit in `data`, stacked.

        The parameters may have a leading axis with one entry per unit, as the model of a fit by unit has.
        """
        values, shapes = self.values(), self.skeleton().space()
        batched = any(np.ndim(value) > len(shapes[name].shape) for name, value in values.items())
        if batched and any(len(value) != data.size for value in values.values()):
            raise InputError(f"the model's parameters must have one entry for each of the {data.size} units")
        model = self.bind(data)
        layout = traced_layout(data, model.known_extents(data), apart=True)
        return _each_unit(model, data, arguments, function, layout, batched)

    def outlook(self, data: Events, horizon: Amount, pm_times: Numbers) -> Columns:
        if self.minimal:
            refuse_pm_times(self, pm_times)
        age, failures = self.each_unit(_outlook, data, horizon=horizon, pm_times=np.reshape(pm_times, -1))
        return {"age" if self.minimal else "effective_age": np.asarray(age), "expected_failures": np.asarray(failures)}

    def stretched(self, factor: Amount) -> Self:
        if any(isinstance(part, Law) for part in self.parts()):
            return super().stretched(factor)
        if (model := stretched_parameters(self, factor)) is None:
            raise InputError(f"no change of {self.name}'s parameters stretches time; define stretched(self, factor)")
        return model

    def policy(self) -> Policy:
        return Overhaul(self)

    def mean_count(self, age: Numbers) -> Float[Array, "*ages"] | None:
        return self.life().cumulative_hazard(age) if self.minimal else None

    def sentences(self, findings: Findings) -> Iterator[str]:
        assert findings.b_lives is not None
        units = "new units" if findings.data.covariates is None else "new units with average covariates"
        yield f"Half of {units} fail by age {with_range([each[0] for each in findings.b_lives([50.0])])}."


class _OwnLaw(Distribution):
    process: Process
    memory: object

    def spent(self, age: Age) -> Result:
        return self.process.cumulative_hazard(age.t, self.memory)


@precise_with("function", "layout", "batched")
def _each_unit(model: Process, data: Events, extra: dict, function: Callable, layout: Layout, batched: bool) -> Any:
    stack = traced_stack(data, layout)
    if batched:
        return each_block(lambda pair: function(*pair, layout, **extra), (model, stack))
    model = model.completed()
    return each_block(lambda rows: function(model, rows, layout, **extra), stack)


def _outlook(model: Process, rows: EventRows, layout: Layout, horizon: Scalar, pm_times: Array) -> tuple[Array, Array]:
    now = model.standing(rows, layout)
    return now.age @ now.chance, paths.failures_ahead(model, now, horizon, pm_times)
