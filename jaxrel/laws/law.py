"""A lifetime law as a model of censored, truncated and counted lives."""

import itertools
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..arrays import Amount, Numbers, Scalar
from ..data import Data, Lifetimes
from ..data.lifetimes import LifeRows
from ..data.table import Layout, evolve
from ..errors import InputError, check_count
from ..kernels.discounting import annuity
from ..kernels.logspace import log_one_minus_exp
from ..models.base.heterogeneity import ConditionalTerms, Heterogeneity
from ..models.base.maxima import Maxima
from ..models.base.model import Model
from ..models.base.narration import Description
from ..models.base.overrides import overridden_since, owner
from ..models.base.parameters import Value, parameter
from ..models.base.plans import LifePlan
from ..models.base.policy import Policy
from ..models.base.records import Residuals
from ..models.base.sample import Age, Tally, location_and_spread
from ..models.base.scaling import stretched_parameters
from ..solvers.driver import RUNNING, TOO_LITTLE_DATA, UNBOUNDED
from ..solvers.space import Domain, Slot, Space, Values
from .distribution import Distribution, ScaledTime, integrate_survival, mean_before, unit_exponentials
from .lives import Lives, tally_lives, watch


class Law(Distribution, Model):
    """A lifetime law: a model of `Lifetimes` by itself, and a `lifetime=` for the other models.

    To add one, subclass it, declare each parameter as a field with default None (positive, unless made with
    `jaxrel.parameter("real")`), and write `cumulative_hazard(self, t)` with `jax.numpy`.
    """

    reads: ClassVar[type[Data]] = Lifetimes
    takes_covariates: ClassVar[bool] = True
    memoryless: ClassVar[bool] = False
    goes_inside: ClassVar[bool] = True  # whether it can be another model's `lifetime`
    has_m_step: ClassVar[bool] = False
    _likelihood: ClassVar[tuple[str, ...]] = ("block_loglik", "log_rows", "cumulative_hazard_at", "log_hazard")
    _heeds_limit: ClassVar[bool] = True
    bounds_without_failures: ClassVar[bool] = False  # whether it has `shortest_life`
    sharpness: ClassVar[str | None] = None  # the parameter that can squeeze the law onto one point

    @property
    def broadcasts(self) -> bool:
        return True

    def part(self, index: Int[Array, ""] | int) -> Self:
        """Returns the law of the state or cause `index`, from parameters with a leading axis."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def can_sharpen(self, space: Space) -> Bool[np.ndarray, "..."]:
        """Returns, for each state or cause, whether a fit in `space` could concentrate its law on one age."""
        if self.sharpness is not None:
            return space[self.sharpness].mask
        free = [space[s.name].mask.reshape(*space[s.name].shape[: -len(s.shape) or None], -1) for s in self._template()]
        return np.concatenate(free, axis=-1).sum(axis=-1) >= 2

    def _template(self) -> tuple[Slot, ...]:
        return self.skeleton().slots()

    def closed_in(self, owned: Float[Array, "parts"], space: Space) -> Bool[Array, ""]:
        """Returns whether a part that is free in `space` is a spike: narrow, with few failures `owned`."""
        spread = jnp.log(
            self.inverse_cumulative_hazard(jnp.log(4.0)) / self.inverse_cumulative_hazard(jnp.log(4 / 3))
        )  # between the quartiles of log life
        # However many it owns, a hidden part that lies within 3% of one age has found rounded or repeated times.
        wide = (spread >= 0.3) | ((spread * owned >= 0.6) & (spread >= jnp.where(owned == jnp.inf, 1e-3, 0.03)))
        return jnp.any(self.can_sharpen(space) & ~wide)

    def is_sharp(self) -> Bool[Array, "..."]:
        """Returns a quick test that nearly all the mass lies within 0.1% of one age."""
        return jnp.array(False)

    def closing_in(self, space: Space) -> Bool[Array, ""]:
        """Returns whether a part that is free in `space` is already that sharp."""
        return jnp.any(self.can_sharpen(space) & self.is_sharp())

    def guess(self, location: Scalar, spread: Scalar) -> Values:
        """Returns parameters that give log life about the mean `location` and the standard deviation `spread`."""
        ages = jnp.exp(location + spread * jnp.array([-1.0, 0.0, 1.0]))
        return closest_trial(self, location, spread, ages, jnp.array([0.16, 0.6, 2.0]))

    def measures(self, age: Age, used: Array, failed: Array) -> list[Array]:
        """For `has_m_step`, returns what `m_step` needs sums of, at each `age` that is `used`, and has `failed`."""
        raise NotImplementedError

    def m_step(self, sums: Float[Array, "... measures"], space: Space) -> Values:
        """Returns better values for what is free in `space`, from weighted `sums` of the measures."""
        raise NotImplementedError

    # ---- as a model

    def life(self) -> Self:
        return self

    def stretched(self, factor: Amount) -> "Law":  # type: ignore[override]
        """Change the unit of time.

        Args:
            factor: What every time is multiplied by.

        Returns:
            The law of the stretched lives: of the same family, unless no change of its parameters gives it.
        """
        return stretched_parameters(self, factor) or Stretched(self, factor)

    def policy(self) -> Policy:
        return Replacement(self)

    def maxima(self) -> Maxima:
        return LawMaxima(self)

    def unit_heterogeneity(self) -> Heterogeneity:
        return SharedFactors(self)

    def scale_hazard(self, log_factor: Amount) -> "Law":
        return evolve(object.__new__(ScaledHazard), law=self, log_factor=log_factor)

    def describe(self) -> Description:
        return Description(self.name, self.name, paper=self.name)

    def bind(self, data: Data) -> Self:
        for slot, alone in zip(self.slots(), self._template(), strict=True):
            if slot.shape != alone.shape:
                raise InputError(f"{slot.name} must have shape {alone.shape} to describe data, not {slot.shape}")
        return super().bind(data)

    def prepare(self, rows: LifeRows, layout: Layout) -> Lives:
        return Lives.of(rows._replace(cause=None))

    def log_rows(self, lives: Lives) -> Float[Array, "*rows"]:
        """Returns the log density, survival or interval probability of each of the `lives`, before late entry."""
        aged = lives.time.t != 0
        terms = self.log_outcome(lives.time, aged, lives.exact)
        if self.memoryless:
            terms = jnp.where(lives.exact & ~aged, self.log_hazard(lives.time), terms)
        else:
            terms = jnp.where(lives.exact & ~aged, jnp.nan, terms)
        if lives.upper is None:
            return terms
        inside = lives.upper.t > 0
        within = jnp.where(inside, self.cumulative_hazard_where(lives.upper, inside) + terms, 1.0)
        return terms + jnp.where(inside, log_one_minus_exp(within), 0.0)

    def _log_known(self, lives: Lives) -> Float[Array, "*rows"] | float:
        """log P(entry < T ≤ limit): the chance that such a part is in the data at all."""
        before = 0.0 if lives.entry is None else self.cumulative_hazard_where(lives.entry, lives.entry.t > 0)
        if lives.limit is None:
            return -before
        limited = lives.limit.t > 0
        within = jnp.where(limited, self.cumulative_hazard_where(lives.limit, limited) - before, 1.0)
        return jnp.where(limited, log_one_minus_exp(within), 0.0) - before

    def block_loglik(self, block: Lives) -> Scalar:
        return jnp.sum(block.weight * (self.log_rows(block) - self._log_known(block)))

    def tally(self, block: Lives) -> Tally:
        return tally_lives(block, block.weight)

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        if space.size == 0:
            return jnp.array(RUNNING)
        unbounded = self.degenerate(tally, space)
        return jnp.where(tally.sums["failures"] > 0, jnp.where(unbounded, UNBOUNDED, RUNNING), TOO_LITTLE_DATA)

    def degenerate(self, tally: Tally, space: Space) -> Bool[Array, "..."]:
        """Returns whether a law in `space` that is all at one age (or at zero) explains every row in `tally`."""
        latest_alive, earliest_dead = tally.peaks["alive"], -tally.peaks["minus_dead"]
        all_free = np.all([space[name].mask for name in self.values()], axis=0) if self.sharpness else True
        one_age = (latest_alive <= earliest_dead) & self.can_sharpen(space) & all_free
        return one_age | (latest_alive == 0) | ((earliest_dead == 0) & (not self.memoryless))

    def start(self, tally: Tally, space: Space) -> Values:
        return self.guess(*location_and_spread(tally.sums))

    def characteristic_life(self) -> Float[np.ndarray, "..."]:
        """Returns the age by which the cumulative hazard is 1."""
        return np.asarray(self.quantile(1 - np.exp(-1)))[()]

    def residuals(self, block: Lives) -> Residuals:
        cum_hazard = self.cumulative_hazard_where(block.typical, block.typical.t > 0)
        since_entry = cum_hazard + self._log_known(block._replace(limit=None))
        if block.limit is None:
            return since_entry, block.failed, block.weight
        # Given a failure by the limit, F(t) / F(limit) is uniform.
        share = -jnp.expm1(-since_entry) * jnp.exp(since_entry - cum_hazard - self._log_known(block))
        given_limit = -jnp.log1p(-jnp.minimum(share, 1 - 1e-6))
        return jnp.where(block.limit.t > 0, given_limit, since_entry), block.failed, block.weight

    def design(
        self, parts: int = 100, until: Numbers | None = None, entry: Numbers | None = None, failures: int | None = None
    ) -> LifePlan:
        """The arguments of `simulate`.

        Args:
            parts: How many lives.
            until: The age at which they are censored: one number, or one for each part.
            entry: The age from which they are watched, likewise.
            failures: In place of those two, the failure at which the test stops.

        Returns:
            The plan.
        """
        plan = LifePlan.of(parts, until, entry)
        if failures is None:
            return plan
        check_count("failures", failures)
        if until is not None or entry is not None or failures > parts:
            raise InputError("failures must be at most parts, and goes without until and entry")
        return plan._replace(failures=np.asarray(failures))

    def design_like(self, data: Lifetimes) -> LifePlan:
        return LifePlan.like(evolve(data, cause=None))

    def draw(self, key: Array, plan: LifePlan, capacity: int) -> LifeRows:
        cum_hazard = unit_exponentials(key, plan.until.shape) / (1.0 if plan.factor is None else plan.factor)
        return watch(
            self.inverse_cumulative_hazard(
                cum_hazard if plan.entry is None else cum_hazard + self.cumulative_hazard_by(plan.entry)
            ),
            plan,
        )


class LawMaxima(Maxima[Law]):
    def default_starts(self) -> int:
        return 6 if owner(type(self.model), "guess") is Law else 1  # the general guess is rough


class SharedFactors(Heterogeneity[Law]):
    """Batches of parts, each with a factor on its hazard."""

    @property
    def takes_frailty(self) -> bool:  # type: ignore[override]
        return self.model.goes_inside and not overridden_since(
            type(self.model), "unit_heterogeneity", ("block_loglik", "draw")
        )

    def log_rows(self, lives: Lives, log_factor: Float[Array, "rows"]) -> Float[Array, "rows"]:
        return Law.scale_hazard(self.model, log_factor).log_rows(lives)

    def conditional_terms(self, rows: LifeRows, layout: Layout, by_row: bool = False) -> ConditionalTerms:
        first, count, weight = rows.batches or (rows.weight != 0, rows.weight, None)
        lives = Lives.of(rows._replace(weight=count))

        def terms(log_factor: Float[Array, "rows"]) -> tuple[Array, Array]:
            law = Law.scale_hazard(self.model, log_factor)
            return count * (self.log_rows(lives, log_factor) - law._log_known(lives)), count * law.residuals(lives)[0]

        return ConditionalTerms(
            first, count * lives.failed, weight, terms, plain=lives.upper is None and lives.limit is None
        )


class Stretched(ScaledTime, Law):
    """A `law` on a time scale that is `factor` times as long."""


class ScaledHazard(Law):
    """A `law` with its hazard multiplied by exp(`log_factor`)."""

    name = "Hastened"  # as saved fits know it

    law: Law
    log_factor: Value = parameter(Domain.REAL)

    @property
    def memoryless(self) -> bool:  # type: ignore[override]
        return self.law.memoryless

    def cumulative_hazard_at(self, age: Age) -> Array:
        return self.law.cumulative_hazard_at(age) * jnp.exp(self.log_factor)

    def log_hazard(self, age: Age) -> Array:
        return self.law.log_hazard(age) + self.log_factor

    def log_anchor(self) -> Array | float:
        return self.law.log_anchor()

    def kinks(self) -> list[Array]:
        return self.law.kinks()

    def inverse_cumulative_hazard(self, cum_hazard: Array) -> Array:
        return self.law.inverse_cumulative_hazard(cum_hazard * jnp.exp(-self.log_factor))

    def stretched(self, factor: Amount) -> Self:
        return evolve(self, law=self.law.stretched(factor))


class Replacement(Policy):
    """A part is replaced at a fixed age, or when it fails."""

    model: Law

    def cost_rate(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar) -> Scalar:
        cum_hazard = self.model.cumulative_hazard_by(interval)
        cost = planned_cost * jnp.exp(-cum_hazard) - failure_cost * jnp.expm1(-cum_hazard)
        return cost / integrate_survival(self.model, interval)

    def discounted(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar, discount: Scalar) -> Scalar:
        law, alive = self.model, jnp.exp(-self.model.cumulative_hazard_by(interval))
        cost = failure_cost * mean_before(law, lambda t: jnp.exp(-discount * t), interval)
        length = mean_before(law, lambda t: annuity(t, discount), interval) + alive * annuity(interval, discount)
        return (cost + planned_cost * alive * jnp.exp(-discount * interval)) / length

    def rate_without(self) -> Scalar:
        return 1 / self.model.expected_life()

    def candidates(self, count: int) -> Float[Array, "count"]:
        return self.model.inverse_cumulative_hazard(jnp.geomspace(1e-13, 30.0, count))

    def kinks(self) -> list[Scalar]:
        return self.model.kinks()


def check_law(lifetime: object) -> None:
    if not isinstance(lifetime, Law):
        raise InputError(f"lifetime must be a law such as jaxrel.Weibull(), not {lifetime!r}")
    if not lifetime.goes_inside:
        raise InputError(f"{lifetime.name} is a model by itself, and cannot be another model's lifetime")
    lifetime.require_smooth()


def closest_trial(
    model: Model, location: Scalar, spread: Scalar, ages: Float[Array, "ages"], cum_hazard: Float[Array, "ages"]
) -> Values:
    """Try each parameter as a pure number, a time and a rate, for a life with about this `cum_hazard` at `ages`."""
    time = jnp.exp(location)
    options = {
        Domain.POSITIVE: [jnp.ones_like(time), time, 1 / time, 1 / spread],
        Domain.REAL: [jnp.zeros_like(time), location, -location, 1e-3 + jnp.zeros_like(time)],
    }
    slots = model.skeleton().slots()
    table = jnp.array(
        list(itertools.islice(itertools.product(*(options.get(s.domain, [0 * time + 0.5]) for s in slots)), 1024))
    )

    def named(row: Array) -> Values:
        return {slot.name: row[n] for n, slot in enumerate(slots)}

    def misfit(row: Array) -> Scalar:
        errors = jnp.log(model.with_values(named(row)).life().cumulative_hazard_at(Age.of(ages)) / cum_hazard)
        return jnp.nan_to_num(jnp.sum(errors**2), nan=jnp.inf)

    return named(table[jnp.argmin(jax.vmap(misfit)(table))])
