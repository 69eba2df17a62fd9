"""Maintenance that may not have worked (Lim, "Estimating the Probability of Perfect PM in the Brown-Proschan Imperfect
PM Model")."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..core.model import Findings
from ..core.parameters import Value, as_parameter, parameter
from ..core.plans import EventPlan
from ..core.sample import Tally
from ..data import Data, Events
from ..data.events import EventRows
from ..data.kinds import END, FAILURE, PAD, PM, REPLACE, START
from ..data.packing import Extents
from ..data.table import Layout, checked_amount, evolve, is_traced, numpy_unless_traced
from ..errors import InputError, check_count, check_limit
from ..laws.families import Weibull
from ..laws.law import Law
from ..solvers.driver import RUNNING, TOO_LITTLE_DATA, UNBOUNDED, Scalar
from ..solvers.space import Domain, Space, Values
from . import hidden_ages
from .hidden_ages import BY_PM, BY_REPAIR, CERTAIN, NOTHING, Chances, Course, Periods
from .repairable import (
    Repairable,
    between_failures,
    check_law,
    refuse_failure_at_zero,
    refuse_late_start,
    refuse_unknown_age,
    running_sum,
)

FORECAST_STEPS = 1024  # the grid on which renewals by repair are followed


class Block(NamedTuple):
    course: Course | None
    periods: Periods | None
    tally: Tally


class EffectiveAge(NamedTuple):
    """A discrete law for each unit."""

    ages: Float[Array, "units states"]
    probabilities: Float[Array, "units states"]

    def mean(self) -> Float[Array, "units"]:
        return (self.ages * self.probabilities).sum(axis=-1)


def _is_zero(value: Value) -> bool:
    return value is not None and not is_traced(value) and bool(np.all(np.asarray(value) == 0))


class BrownProschan(Repairable):
    """Each PM makes the unit new with probability `perfect_pm`, and each repair with probability `perfect_repair`.
    Otherwise it changes nothing, and nobody sees which. A `replace` event is a known renewal."""

    name: ClassVar[str] = "brown-proschan"

    lifetime: Law
    perfect_pm: Value = parameter(Domain.PROBABILITY)
    perfect_repair: Value = parameter(Domain.PROBABILITY)
    repairs_renew: bool = eqx.field(static=True, default=True, repr=False)

    def __init__(self, lifetime: Law | None = None, perfect_pm: Any = None, perfect_repair: Any = 0.0) -> None:
        self.lifetime = Weibull() if lifetime is None else lifetime
        check_law(self.lifetime)
        self.perfect_pm, self.perfect_repair = as_parameter(perfect_pm), as_parameter(perfect_repair)
        self.repairs_renew = not _is_zero(self.perfect_repair)

    @property
    def _chances(self) -> Chances:
        return self.perfect_pm, self.perfect_repair

    def default_starts(self) -> int:
        return 8 if self.perfect_pm is None or self.perfect_repair is None else self.lifetime.default_starts()

    def settled(self) -> Self:
        """Repairs that are known to be minimal need no hidden state. A traced value keeps what was known before."""
        return self if is_traced(self.perfect_repair) else evolve(self, repairs_renew=not _is_zero(self.perfect_repair))

    def holding(self, **values: Value) -> Self:
        held = super().holding(**values)
        return evolve(held, repairs_renew=True).settled() if "perfect_repair" in values else held

    def consistency(self) -> Scalar:
        """1; or NaN if a model built with minimal repairs has had another value put into its tree under a trace."""
        return jnp.where(self.repairs_renew | (self.perfect_repair == 0), 1.0, jnp.nan)

    def bind(self, data: Data) -> Self:
        super().bind(data)
        assert isinstance(data, Events)
        refuse_unknown_age(data, self.name)
        refuse_failure_at_zero(data)
        if not (_is_zero(self.perfect_pm) and _is_zero(self.perfect_repair)) and not is_traced(data.gap, data.kind):
            replaced = np.append((data.kind[1:] == REPLACE) & (data.gap[1:] == 0), False)
            refuse_late_start(
                data,
                "a late start hides the maintenance before it, so the unit's effective age is unknown. Add a replace "
                "row at the start if it was then as new, or use power-law",
                excused=replaced,
            )
        model = self.settled()
        if data.longest > 10_000 and (sizes := model.known_extents(data)) is not None:
            check_limit("hidden ages (periods times possible renewals) in a unit", np.max(sizes.steps * sizes.width))
        return model

    def extents(self, data: Events) -> Extents:
        return hidden_ages.extents(data, self.repairs_renew)

    # ---- likelihood

    def _course(self, rows: EventRows, layout: Layout) -> Course:
        return Course.of(rows, layout, self.repairs_renew)

    def _tabulates(self, layout: Layout) -> bool:
        return type(self.lifetime) is Weibull and START not in layout.kinds and layout.resolution is None

    def prepare(self, rows: EventRows, layout: Layout) -> Block:
        course = self._course(rows, layout)
        hidden = jnp.where(rows.kind == START, rows.gap, 0.0)
        opened = course.opening != NOTHING
        since = running_sum(rows.gap, opened)
        sums = {
            "failures": course.failed.sum(dtype=float),
            "exposure": jnp.sum(rows.gap - hidden),
            "observations": jnp.sum(rows.kind != PAD),
            "periods": jnp.sum(opened & (course.opening != BY_REPAIR)),
            "instant": jnp.sum(course.failed & (since == 0) & (rows.tick is None)),
            "perfect_pm": jnp.sum((course.opening == BY_PM) & (rows.gap > 0)),
            "perfect_repair": jnp.sum(course.opening == BY_REPAIR),
        }
        if self._tabulates(layout):
            return Block(None, Periods.of(course, layout), Tally(sums, {}))
        return Block(course, None, Tally(sums, {}))

    def block_loglik(self, block: Block) -> Scalar:
        if block.course is not None:
            terms = hidden_ages.filter_course(self.lifetime, self._chances, block.course).term * block.course.weight
        else:
            assert block.periods is not None and isinstance(self.lifetime, Weibull)
            terms = hidden_ages.filter_periods(self.lifetime, self._chances, block.periods)[0]
            terms = terms * block.periods.weight
        return jnp.sum(terms) * self.consistency()

    def tally(self, block: Block) -> Tally:
        return block.tally

    def screen(self, tally: Tally, space: Space) -> Int[Array, ""]:
        needed = sum(space[name].size for name in self.lifetime.values())
        needed += sum(space[name].size * (tally.sums[name] > 0) for name in ("perfect_pm", "perfect_repair"))
        status = jnp.where(tally.sums["instant"] > 0, UNBOUNDED, RUNNING)
        return jnp.where(tally.sums["failures"] < needed, TOO_LITTLE_DATA, status)

    def start(self, tally: Tally, space: Space) -> Values:
        # A hazard that rises in a straight line, and gives the observed number of failures in a period and a half.
        sums = tally.sums
        periods = sums["periods"] + sums["perfect_repair"] / 2
        location = jnp.log(1.5 * sums["exposure"] / jnp.sqrt(periods * sums["failures"])) - 0.3
        return self.lifetime.guess(location, jnp.asarray(0.64)) | dict.fromkeys(
            ("perfect_pm", "perfect_repair"), jnp.asarray(0.5)
        )

    def second_start(self, tally: Tally, space: Space) -> Values:
        """Nothing ever renews. That maximum is narrow, and starts with any real chance of a renewal find others."""
        location = jnp.log(tally.sums["exposure"] / tally.sums["failures"])
        never = dict.fromkeys(("perfect_pm", "perfect_repair"), jnp.asarray(1e-6))
        return self.lifetime.guess(location, jnp.asarray(1.2)) | never

    def em(self, space: Space, layout: Layout) -> Literal["warm"] | None:
        return "warm" if self._tabulates(layout) else None

    def statistics(self, block: Block, space: Space) -> tuple[Scalar, Any]:
        assert block.periods is not None and isinstance(self.lifetime, Weibull)
        return hidden_ages.expected_sums(self.lifetime, self._chances, block.periods)

    def maximize(self, statistics: Any, space: Space) -> Values:
        sums, counts = statistics
        values = self.lifetime.m_step(jnp.stack(sums), space)
        for name, old, (renewals, chances) in zip(("perfect_pm", "perfect_repair"), self._chances, counts, strict=True):
            values[name] = jnp.where(chances > 0, jnp.minimum(renewals / chances, 1.0), old)
        return values

    def runaway(self, space: Space) -> Bool[Array, ""]:
        return jnp.any(self.lifetime.can_sharpen(space) & self.lifetime.is_sharp())

    def canonical(self, tally: Tally, space: Space) -> Self:
        """A probability that no event bears on has no estimate."""
        free = [name for name in ("perfect_pm", "perfect_repair") if space[name].size]
        return self.with_values({n: jnp.where(tally.sums[n] > 0, self.values()[n], jnp.nan) for n in free})

    def notes(self, findings: Findings) -> Iterator[str]:
        data, space = findings.data, findings.space
        kind = np.asarray(data.kind)
        if space["perfect_pm"].size and (
            not np.any(kind == PM) or (findings.status == "converged" and np.isnan(self.perfect_pm))
        ):
            advice = "" if space["perfect_repair"].size else (
                " To ask whether repairs renew the unit, free perfect_repair "
                "(perfect_repair=None, --free perfect_repair)."
            )  # fmt: skip
            yield f"The log has no PM with running time after it, so perfect_pm cannot be estimated.{advice}"
        if findings.status == "unbounded":
            instant = (kind == FAILURE) & (np.asarray(data.gap) == 0) & (data.resolution is None)
            yield (
                f"The failure at {data.place(int(np.argmax(instant)))} comes at the same time as the event before it, "
                "which may have renewed the unit; a failure at age zero makes the likelihood unbounded."
                " Merge the rows, part their times, or give the clock's resolution."
                if instant.any() and (self.repairs_renew or np.any(instant[1:] & (kind[:-1] == PM)))
                else "The likelihood has no maximum: the law closes in on one age. Fix its shape, or pool more units."
            )
        estimated = [name for name in ("perfect_pm", "perfect_repair") if space[name].size]
        if findings.status == "converged" and estimated and self._hardly_ages(findings):
            yield (
                "The hazard hardly changes with age (the shape is near 1), so a renewal makes little difference and "
                f"{' and '.join(estimated)} {'are' if len(estimated) > 1 else 'is'} poorly determined."
            )

    def _hardly_ages(self, findings: Findings) -> bool:
        if self.lifetime.name not in ("weibull", "gamma"):
            return self.lifetime.memoryless
        return bool(abs(self.values()["shape"] - 1) < np.fmax(0.2, 2 * findings.stderr["shape"]))

    def prepare_residuals(self, rows: EventRows, layout: Layout) -> Course:
        return self._course(rows, layout)

    def residuals(self, block: Course) -> tuple[Array, Array, Array]:
        spent = hidden_ages.filter_course(self.lifetime, self._chances, block).spent
        return between_failures(spent * block.weight, block.failed, block.ends)

    def excess_after_pm(self, block: Course) -> Float[Array, "2"]:
        """Failures seen less failures expected soon after PMs, and the variance of that if the model holds.

        A moment counts exp(-u), where u is the failures expected since the PM. On that clock failures are a unit
        Poisson process, so the excess has much the same law whatever the parameters are.
        """
        spent = hidden_ages.filter_course(self.lifetime, self._chances, block).spent * block.weight
        anew = (block.opening == BY_PM) | (block.opening == CERTAIN)
        after_pm = running_sum((block.opening == BY_PM).astype(spent.dtype), anew) > 0
        since = running_sum(spent, anew)
        first, last = jnp.exp(spent - since), jnp.exp(-since)
        terms = jnp.stack([block.failed * last - (first - last), (first**2 - last**2) / 2])
        return jnp.sum(jnp.where(after_pm[None], terms, 0.0), axis=1)

    # ---- simulation

    def design(  # type: ignore[override]
        self,
        units: int = 1,
        pm_times: Any = None,
        until: Any = None,
        pms: int | None = None,
        failures_per_pm: int | None = None,
        failures: int | None = None,
    ) -> EventPlan:
        """`units` histories: with a PM at each of `pm_times` and watched to age `until`; or with `pms` PMs, each after
        `failures_per_pm` failures, and as many failures after the last; or with `failures` failures and no PM."""
        if pms is not None or failures_per_pm is not None:
            if (
                pm_times is not None
                or until is not None
                or failures is not None
                or pms is None
                or failures_per_pm is None
            ):
                raise InputError("give pms and failures_per_pm together, and without pm_times, until or failures")
            check_count("pms", pms, least=0)
            check_count("failures_per_pm", failures_per_pm)
            kinds = (([FAILURE] * failures_per_pm + [PM]) * (pms + 1))[:-1]
            return EventPlan.repeated(units, np.zeros(len(kinds)), kinds)
        if pm_times is None:
            return EventPlan.until(units, failures, until)
        if until is None or failures is not None:
            raise InputError("give pm_times with until, the age to which units are watched")
        times, until = checked_amount("pm_times", pm_times), checked_amount("until", until)
        xp = numpy_unless_traced(times, until)
        times = xp.atleast_1d(times)
        gaps = xp.diff(times, prepend=0.0, append=xp.broadcast_to(until, times.shape[:-1])[..., None])
        if not is_traced(gaps) and np.any(gaps < 0):
            raise InputError("pm_times must rise, and must not pass until")
        return EventPlan.repeated(units, gaps, [PM] * times.shape[-1] + [END])

    def law_in(self, cause: Array) -> Law:
        return self.lifetime

    def after(self, cause: Array, age: Scalar, kind: Array, luck: Scalar) -> tuple[Array, Scalar]:
        return cause, jnp.where(luck < self._renewal(kind), 0.0, age)

    def _renewal(self, kind: Int[Array, "..."]) -> Float[Array, "..."]:
        chance = jnp.where(kind == FAILURE, self.perfect_repair, kind == REPLACE)
        return jnp.where(kind == PM, self.perfect_pm, chance) * self.consistency()

    # ---- for users

    def life(self) -> Law:
        """The law of the time to a new unit's first failure, without PM."""
        return self.lifetime

    def smooth(self, data: Events) -> Float[Array, "units rows"]:
        """For each row, the probability that its event renewed the unit: for a PM, that it worked."""
        return self.each_unit(_renewals, data)

    def current_age(self, data: Events) -> EffectiveAge:
        """For each unit, the law of its effective age at the end of its record."""
        return self.each_unit(_current_age, data)

    def expected_failures(self, data: Events, horizon: Any, pm_times: Any = ()) -> Float[Array, "units"]:
        """For each unit, the failures to expect in the coming `horizon`, with a PM at each of `pm_times` from now."""
        horizon, pm_times = checked_amount("horizon", horizon), checked_amount("pm_times", pm_times).reshape(-1)
        if horizon.ndim:
            raise InputError(f"horizon must be one time, not an array of shape {horizon.shape}")
        return self.each_unit(_forecast, data, horizon=horizon, pm_times=pm_times)


def _renewals(model: BrownProschan, rows: EventRows, layout: Layout) -> Float[Array, "rows"]:
    course = model._course(rows, layout)
    before = hidden_ages.renewed_before(course, hidden_ages.filter_course(model.lifetime, model._chances, course))
    followed = jnp.append(course.opening[1:] != NOTHING, False)
    return jnp.where(followed, jnp.roll(before, -1), model._renewal(rows.kind))


def _current_age(model: BrownProschan, rows: EventRows, layout: Layout) -> EffectiveAge:
    passage = hidden_ages.filter_course(model.lifetime, model._chances, model._course(rows, layout))
    renewal = model._renewal(rows.kind[jnp.maximum(jnp.sum(rows.kind != PAD) - 1, 0)])
    chances = jnp.append(renewal, (1 - renewal) * jnp.exp(passage.log_filtered[-1]))
    return EffectiveAge(jnp.append(0.0, passage.ages[-1]), chances)


def _forecast(model: BrownProschan, rows: EventRows, layout: Layout, horizon: Scalar, pm_times: Array) -> Scalar:
    """Follows cohorts by their time of renewal. Exact if repairs are minimal; otherwise second order in the grid."""
    now, law, repair = _current_age(model, rows, layout), model.lifetime, model.perfect_repair
    count = FORECAST_STEPS if model.repairs_renew else 1
    stops = jnp.concatenate([jnp.minimum(pm_times, horizon), horizon * jnp.arange(1, count + 1) / count])
    order = jnp.argsort(stops)
    stops, pm = stops[order], jnp.where(order < len(pm_times), model.perfect_pm, 0.0)
    starts = jnp.append(0.0, stops[:-1])
    births = jnp.concatenate([-now.ages, (starts + stops) / 2, stops])
    cohort, steps = jnp.arange(len(births)) - len(now.ages), len(stops)

    def step(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Scalar]:
        mass, before = carry
        n, start, stop, chance = inputs
        spent = law.spent_by(stop - births)
        added = jnp.where(mass > 0, spent - before, 0.0)
        x = repair * added
        failures = jnp.sum(mass * added * jnp.where(x > 1e-8, -jnp.expm1(-x) / jnp.maximum(x, 1e-8), 1 - x / 2))
        mass = mass * jnp.exp(-x) + (cohort == n) * repair * failures
        # Units renewed within the step fail again in the rest of it.
        failures = failures * jnp.exp(repair * law.spent_by((stop - start) / 2))
        return (mass * (1 - chance) + (cohort == steps + n) * chance, spent), failures

    first = (jnp.concatenate([now.probabilities, jnp.zeros(2 * steps)]), law.spent_by(-births))
    pm = jnp.where(stops < horizon, pm, 0.0)
    return jnp.sum(lax.scan(step, first, (jnp.arange(steps), starts, stops, pm))[1])
