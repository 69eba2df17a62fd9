"""Maintenance that may not have worked (Lim, "Estimating the Probability of Perfect PM in the Brown-Proschan Imperfect
PM Model")."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Amount, Given, Numbers, Scalar
from ...data import Data, Events
from ...data.events import EventRows
from ...data.kinds import FAILURE, PAD, PM, REPLACE, START
from ...data.packing import Extents
from ...data.table import Layout, evolve, is_traced
from ...errors import check_limit
from ...kernels.runs import running_sum
from ...laws.families import Weibull
from ...laws.law import Law, check_law
from ...solvers.driver import RUNNING, TOO_LITTLE_DATA, UNBOUNDED
from ...solvers.space import Domain, Space, Values
from ..base.accelerators import EMAlgorithm
from ..base.forecasting import Columns, Forecasting
from ..base.heterogeneity import ConditionalTerms, Heterogeneity
from ..base.maxima import Maxima
from ..base.narration import Description, Proposal, TooSlow
from ..base.parameters import Parametric, Value, as_parameter, parameter
from ..base.pinned import with_pinned_slopes
from ..base.policy import Policy
from ..base.precision import under_transformation
from ..base.records import Compensator
from ..base.sample import Tally
from ..repairable import histories
from ..repairable.filtering import HiddenStates
from ..repairable.maintenance import EffectMaxima, Maintenance, checked_plan, is_zero
from ..repairable.online import as_given
from ..repairable.paths import FilteredState, State
from ..repairable.power_law import PowerLaw
from ..repairable.process import CLOSED_FORMS, Process, UnitFactors, UnitForecasting
from ..repairable.units import each_padded_unit, each_unit
from . import age_tables, hidden_ages, renewal_counts
from .age_tables import Periods
from .hidden_ages import BY_PM, BY_REPAIR, CERTAIN, NOTHING, AgeRows, Chances
from .renewal_states import RenewalStates

CHANCES = {"perfect_pm": "A PM", "perfect_repair": "A repair"}


class Block(NamedTuple):
    age_rows: AgeRows | None
    periods: Periods | None
    tally: Tally


class EffectiveAge(NamedTuple):
    """For each unit, its possible effective `ages` and their `probabilities`."""

    ages: Float[Array, "units states"]
    probabilities: Float[Array, "units states"]

    def mean(self) -> Float[Array, "units"]:
        """Returns each unit's mean effective age."""
        return (self.ages * self.probabilities).sum(axis=-1)


class BrownProschan(Maintenance):
    """Each PM makes the unit new with probability `perfect_pm`, and each repair with probability `perfect_repair`.
    Otherwise it changes nothing, and nobody sees which. A `replace` event is a known renewal.

    Args:
        lifetime: The law of a new unit's first failure; Weibull by default.
        perfect_pm: The chance that a PM renews the unit.
        perfect_repair: The chance that a repair does. It is held at 0 unless you give None.
        late_start: What to assume before a late start: "no-renewal", or the "same-calendar" of PMs as after it.
    """

    name: ClassVar[str] = "brown-proschan"
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = CLOSED_FORMS
    effects: ClassVar[tuple[str, str]] = ("perfect_pm", "perfect_repair")

    perfect_pm: Value = parameter(Domain.PROBABILITY)
    perfect_repair: Value = parameter(Domain.PROBABILITY)
    repairs_renew: bool = eqx.field(static=True, default=True, repr=False)
    late_start: str | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        lifetime: Law | None = None,
        perfect_pm: Given = None,
        perfect_repair: Given = 0.0,
        late_start: str | None = None,
    ) -> None:
        self.lifetime, self.late_start = Weibull() if lifetime is None else lifetime, late_start
        check_law(self.lifetime)
        self.perfect_pm, self.perfect_repair = as_parameter(perfect_pm), as_parameter(perfect_repair)
        self.repairs_renew = not is_zero(self.perfect_repair)

    @property
    def _chances(self) -> Chances:
        return self.perfect_pm, self.perfect_repair

    def settled(self) -> Self:
        """Returns the model without a hidden state for repairs that are known to be minimal."""
        return self if is_traced(self.perfect_repair) else evolve(self, repairs_renew=not is_zero(self.perfect_repair))

    def _pinned(self) -> list[Value]:
        return [] if self.repairs_renew else [self.perfect_repair]

    def _unpinned(self) -> Self:
        return evolve(self, repairs_renew=True)

    def holding(self, **values: Given) -> Self:
        held = super().holding(**values)
        return evolve(held, repairs_renew=True).settled() if "perfect_repair" in values else held

    def consistency(self) -> Scalar:
        """Returns 1; or NaN if a model built with minimal repairs has had another value put into its tree."""
        return jnp.where(self.repairs_renew | (self.perfect_repair == 0), 1.0, jnp.nan)

    def bind(self, data: Data) -> Self:
        super().bind(data)
        model = self.settled()
        if data.longest > 10_000 and (sizes := model.known_extents(data)) is not None:
            check_limit("hidden ages (periods times possible renewals) in a unit", np.max(sizes.steps * sizes.width))
        return model

    def extents(self, data: Events) -> Extents:
        return hidden_ages.extents(data, self.repairs_renew)

    # ---- likelihood

    def _age_rows(self, rows: EventRows, layout: Layout) -> AgeRows:
        return AgeRows.of(rows, layout, self.repairs_renew)

    def _tabulates(self, layout: Layout) -> bool:
        return type(self.lifetime) is Weibull and START not in layout.kinds and layout.resolution is None

    def prepare(self, rows: EventRows, layout: Layout) -> Block:
        age_rows = self._age_rows(rows, layout)
        hidden = jnp.where(rows.kind == START, rows.gap, 0.0)
        opened = age_rows.opening != NOTHING
        since = running_sum(rows.gap, opened)
        sums = {
            "failures": age_rows.failed.sum(dtype=float),
            "exposure": jnp.sum(rows.gap - hidden),
            "observations": jnp.sum(rows.kind != PAD),
            "periods": jnp.sum(opened & (age_rows.opening != BY_REPAIR)),
            "instant": jnp.sum(age_rows.failed & (since == 0) & (rows.tick is None)),
            "perfect_pm": jnp.sum((age_rows.opening == BY_PM) & (rows.gap > 0)),
            "perfect_repair": jnp.sum(age_rows.opening == BY_REPAIR),
        }
        if self._tabulates(layout):
            return Block(None, Periods.of(age_rows, layout), Tally(sums, {}))
        return Block(age_rows, None, Tally(sums, {}))

    def block_loglik(self, block: Block) -> Scalar:
        if block.age_rows is not None:
            terms = (
                hidden_ages.forward_filter(self.lifetime, self._chances, block.age_rows).term * block.age_rows.weight
            )
        else:
            assert block.periods is not None and isinstance(self.lifetime, Weibull)
            terms = age_tables.likelihood_terms(self.lifetime, self._chances, block.periods) * block.periods.weight
        return jnp.sum(terms) * self.consistency()

    def tally(self, block: Block) -> Tally:
        return block.tally

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        needed = space.part("lifetime").size
        needed += sum(space[name].size * (tally.sums[name] > 0) for name in CHANCES)
        status = jnp.where(tally.sums["instant"] > 0, UNBOUNDED, RUNNING)
        return jnp.where(tally.sums["failures"] < needed, TOO_LITTLE_DATA, status)

    def start(self, tally: Tally, space: Space) -> Values:
        # A hazard that rises in a straight line, and gives the observed number of failures in a period and a half.
        sums = tally.sums
        periods = sums["periods"] + sums["perfect_repair"] / 2
        location = jnp.log(1.5 * sums["exposure"] / jnp.sqrt(periods * sums["failures"])) - 0.3
        law = self.lifetime.guess(location, jnp.asarray(0.64))
        return space.lift("lifetime", law) | dict.fromkeys(CHANCES, jnp.asarray(0.5))

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        (late, flag), pms = cls._assumed_start(data), data.holds(PM)
        if pms:
            yield Proposal(cls(late_start=late), "PMs that sometimes renew a unit", cls.name + flag, ("wear", "pm"))
        kind = Proposal if data.longest <= 200 else TooSlow  # the work grows as the square of a history's length
        title = f"{'PMs and ' * pms}repairs that sometimes renew a unit"
        flags, topics = f"{cls.name} --free perfect_repair{flag}", ("wear", "repair", *["pm"] * pms)
        yield kind(cls(perfect_repair=None, late_start=late), title, flags, topics, 2.0 * (not pms))

    def describe(self) -> Description:
        plain = Description(self.name, f"{self.name} ({self.lifetime.name} lives)", profiled=("perfect_pm",))
        chances = {name: f"Chance that a{event[1:]} renews" for name, event in CHANCES.items()}
        return plain._replace(headlines={**plain.headlines, **chances})

    # ---- among other models

    def restated(self, other: Parametric) -> Self | None:
        if isinstance(other, PowerLaw):
            return type(self)(other.life(), 0.0, 0.0, self.late_start)
        return super().restated(other)

    def held_by_default(self) -> tuple[str, ...]:
        return ("perfect_repair",) * is_zero(self.perfect_repair)

    # ---- the process

    def after(self, cause: None, age: Scalar, kind: Array, luck: Scalar) -> State:
        return cause, jnp.where(luck < self._renewal(kind), 0.0, age)

    def _renewal(self, kind: Int[Array, "..."]) -> Float[Array, "..."]:
        chance = jnp.where(kind == FAILURE, self.perfect_repair, kind == REPLACE)
        return jnp.where(kind == PM, self.perfect_pm, chance) * self.consistency()

    def filtered_state(self, rows: EventRows, layout: Layout) -> FilteredState:
        filtered = hidden_ages.forward_filter(self.lifetime, self._chances, self._age_rows(rows, layout))
        return self._after_last_row(rows, filtered.ages[-1], filtered.filtered.at(-1).exp())

    def _after_last_row(self, rows: EventRows, ages: Array, chances: Array) -> FilteredState:
        renewal = self._renewal(rows.kind[jnp.maximum(jnp.sum(rows.kind != PAD) - 1, 0)])
        return FilteredState(None, jnp.append(0.0, ages), jnp.append(renewal, (1 - renewal) * chances))

    def prepare_residuals(self, rows: EventRows, layout: Layout) -> AgeRows:
        return self._age_rows(rows, layout)

    def compensator(self, block: AgeRows) -> Compensator:
        cum_hazard = hidden_ages.forward_filter(self.lifetime, self._chances, block).cum_hazard * block.weight
        return Compensator(cum_hazard, block.failed, block.ends, block.opening == BY_PM, block.opening == CERTAIN)

    def policy(self) -> Policy:
        return renewal_counts.PeriodicPM(self.settled())

    def em_algorithm(self) -> EMAlgorithm:
        return RenewalEM(self)

    def maxima(self) -> Maxima:
        return RenewalMaxima(self)

    def unit_heterogeneity(self) -> Heterogeneity:
        return RenewalFactors(self)

    def hidden_states(self) -> HiddenStates:
        return RenewalStates(self)

    def forecasting(self) -> Forecasting:
        return RenewalForecasting(self)

    # ---- for users

    def smooth(self, data: Events) -> Float[Array, "units rows"]:
        """Which events renewed their units.

        Args:
            data: The log.

        Returns:
            For each row, the probability that its event renewed the unit: for a PM, that it worked.
        """
        met = self.meet(data)[1]
        each = each_padded_unit if data.size == 1 else each_unit  # as for a timeline, whatever the unit's length
        assert isinstance(met, Events)
        return as_given(each(self, _renewals, data)[:, : met.longest], met, data)

    def current_age(self, data: Events) -> EffectiveAge:
        """How old each unit is in effect.

        Args:
            data: The log.

        Returns:
            For each unit, the law of its effective age at the end of its record.
        """
        return EffectiveAge(*self.each_unit(BrownProschan.filtered_state, data)[1:])

    @with_pinned_slopes
    def expected_failures(self, data: Events, horizon: Numbers, pm_times: Numbers = ()) -> Float[Array, "units"]:
        """The failures to expect under a PM plan.

        Args:
            data: The log so far.
            horizon: The coming period.
            pm_times: The times of PMs, from now.

        Returns:
            The mean for each unit.
        """
        horizon, pm_times = checked_plan(horizon, pm_times)

        def estimate(grid: renewal_counts.Grid) -> renewal_counts.Estimate:
            return self.each_unit(_Forecast(grid), data, horizon=horizon, pm_times=pm_times)

        if not self.settled().repairs_renew:
            return estimate(renewal_counts.Grid(1, 1)).failures
        if is_traced(self, horizon) or under_transformation():
            return renewal_counts.refined(estimate, np.array(True), 0.0)
        lives = np.nan_to_num(horizon * self.perfect_repair / self.lifetime.characteristic_life(), posinf=0)
        return renewal_counts.refined(estimate, ~np.isnan(self.perfect_repair), np.max(lives))


class RenewalEM(EMAlgorithm[BrownProschan]):
    def role(self, space: Space, layout: Layout) -> Literal["warm"] | None:
        return "warm" if self.model._tabulates(layout) else None

    def e_step(self, block: Block, space: Space) -> tuple[Scalar, age_tables.Expected]:
        model = self.model
        assert block.periods is not None and isinstance(model.lifetime, Weibull)
        acts = (BY_PM, BY_REPAIR)[: 1 + model.repairs_renew]
        return age_tables.expected_sums(model.lifetime, model._chances, block.periods, acts)

    def m_step(self, statistics: age_tables.Expected, space: Space) -> Values:
        sums, counts = statistics
        values = space.lift("lifetime", self.model.lifetime.m_step(jnp.stack(sums), space.part("lifetime")))
        values |= dict(zip(CHANCES, self.model._chances, strict=True))
        for name, (renewals, chances) in zip(CHANCES, counts, strict=False):
            values[name] = jnp.where(chances > 0, jnp.minimum(renewals / chances, 1.0), values[name])
        return values


class RenewalMaxima(EffectMaxima[BrownProschan]):
    sprints = True

    def second_start(self, tally: Tally, space: Space) -> Values:
        """Returns the start in `space`, for this `tally`, at which nothing ever renews. That maximum is narrow, and
        starts with any real chance of a renewal find others.
        """
        location = jnp.log(tally.sums["exposure"] / tally.sums["failures"])
        never = dict.fromkeys(CHANCES, jnp.asarray(1e-6))
        return space.lift("lifetime", self.model.lifetime.guess(location, jnp.asarray(1.2))) | never


class RenewalFactors(UnitFactors[BrownProschan]):
    hides_state = True

    def conditional_terms(self, rows: EventRows, layout: Layout, by_row: bool = False) -> ConditionalTerms:
        model = self.model
        age_rows, opens = model._age_rows(rows, layout), histories.opens_unit(rows)
        if by_row or not model._tabulates(layout):

            def of_rows(log_factor: Float[Array, "rows"]) -> tuple[Array, Array]:
                filtered = hidden_ages.forward_filter(model.lifetime, model._chances, age_rows, log_factor)
                return filtered.term * model.consistency(), filtered.cum_hazard

            return ConditionalTerms(opens, age_rows.failed.astype(rows.gap.dtype), rows.weight, of_rows, plain=False)
        periods, (first_row, _, used) = Periods.of(age_rows, layout), age_tables.bounds(age_rows, layout)

        def at_nodes(log_factor: Float[Array, "periods nodes"]) -> Float[Array, "periods nodes"]:
            assert isinstance(model.lifetime, Weibull)
            return (
                age_tables.likelihood_terms(model.lifetime, model._chances, periods, log_factor) * model.consistency()
            )

        return ConditionalTerms(
            opens[first_row] & used, periods.failures, periods.weight, None, False, at_nodes=at_nodes
        )


class RenewalForecasting(UnitForecasting[BrownProschan]):
    @property
    def repairs_matter(self) -> bool:  # type: ignore[override]
        return self.model.repairs_renew or type(self.model).after is not BrownProschan.after

    def _state_of(self, model: Process, rows: EventRows, layout: Layout) -> FilteredState:
        """The tables serve every draw of the parameters, which saves most of the filter's work."""
        if type(model) is not BrownProschan or not model._tabulates(layout):
            return model.filtered_state(rows, layout)
        age_rows, law = model._age_rows(rows, layout), cast(Weibull, model.lifetime)
        periods, last = Periods.of(age_rows, layout), jnp.sum(age_rows.opening != NOTHING) - 1
        return model._after_last_row(rows, *age_tables.ages_after(law, model._chances, periods, last))

    def predict(self, data: Events, horizon: Amount, pm_times: Numbers) -> Columns:
        age, failures = self.model.current_age(data).mean(), self.model.expected_failures(data, horizon, pm_times)
        return {"effective_age": np.asarray(age), "expected_failures": np.asarray(failures)}


def _renewals(model: BrownProschan, rows: EventRows, layout: Layout) -> Float[Array, "rows"]:
    age_rows = model._age_rows(rows, layout)
    before = hidden_ages.renewed_before(age_rows, hidden_ages.forward_filter(model.lifetime, model._chances, age_rows))
    followed = jnp.append(age_rows.opening[1:] != NOTHING, False)
    return jnp.where(followed, jnp.roll(before, -1), model._renewal(rows.kind))


@dataclass(frozen=True)
class _Forecast:
    grid: renewal_counts.Grid

    def __call__(
        self, model: BrownProschan, rows: EventRows, layout: Layout, horizon: Scalar, pm_times: Array
    ) -> renewal_counts.Estimate:
        now = model.filtered_state(rows, layout)
        return renewal_counts.failures_ahead(model.lifetime, model._chances, now, horizon, pm_times, self.grid)
