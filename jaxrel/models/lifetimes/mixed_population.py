"""Weak and strong parts in one lot."""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ...arrays import Given, Numbers, Scalar
from ...data import Data, Lifetimes
from ...data.kinds import START
from ...data.lifetimes import LifeRows
from ...data.table import Layout, evolve
from ...errors import check_count, check_limit
from ...kernels.log_prob import posterior
from ...kernels.logspace import safe_log
from ...laws.distribution import Result, unit_exponentials
from ...laws.families import Weibull
from ...laws.law import Law, check_law
from ...laws.lives import Lives, watch
from ...laws.mixture import Mixture
from ...solvers.driver import RUNNING, UNBOUNDED
from ...solvers.space import Domain, Space, Values
from ..base.accelerators import EMAlgorithm
from ..base.cases import SpecialCase
from ..base.forecasting import Forecasting
from ..base.maxima import Maxima, MixtureMaxima
from ..base.model import Model
from ..base.modes import FailureModes
from ..base.narration import Description, Proposal
from ..base.parameters import Parametric, Value, as_parameter, parameter
from ..base.plans import LifePlan
from ..base.sample import Age, Tally, location_and_spread
from ..repairable.paths import pick
from .composite import Composite, kept_modes, listed_count, log_failures, one_of, spread_out


class MixedPopulation(Composite):
    """R(t) = Σ share[j] R_j(t). Each part belongs to one population from birth, and nobody sees which. Fits report
    the weakest first: the one with the shortest median life.

    Args:
        components: How many populations: 2, unless a given parameter shows another number.
        lifetime: The law of each, with one value of each parameter per population; Weibull by default.
        share: Of the lot, for each.
    """

    name: ClassVar[str] = "mixed-population"

    components: int = eqx.field(static=True)
    lifetime: Law
    share: Value = parameter(Domain.SIMPLEX)

    def __init__(self, components: int | None = None, lifetime: Law | None = None, share: Given = None) -> None:
        self.lifetime, self.share = Weibull() if lifetime is None else lifetime, as_parameter(share)
        check_law(self.lifetime)
        components = listed_count(self.lifetime, [self.share]) or 2 if components is None else components
        check_count("components", components, least=2)
        check_limit("populations", components)
        self.components = int(components)

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (self.components,)

    def _laws(self) -> list[Law]:
        return [one_of(self.lifetime, n) for n in range(self.components)]

    def _mixture(self) -> Mixture:
        parts = jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=-1), *self._laws())
        return Mixture(jnp.asarray(self.share), parts, np.zeros((), np.float32))

    # ---- the law

    def cumulative_hazard_at(self, age: Age) -> Result:
        return self._mixture().cumulative_hazard_at(age)

    def log_hazard(self, age: Age) -> Result:
        return self._mixture().log_hazard(age)

    def log_anchor(self) -> Float[Array, "..."] | float:
        return self._laws()[0].log_anchor()

    def expected_life(self) -> Float[Array, "..."]:
        means = jnp.stack([law.expected_life() for law in self._laws()], axis=-1)
        return jnp.sum(jnp.where(self.share > 0, self.share * means, 0.0), axis=-1)

    def remaining(self, age: Float[Array, "..."]) -> Mixture:
        return self._mixture().remaining(age)

    def setting(self, covariates: Mapping[str, Numbers | str], without: Sequence[str]) -> Float[np.ndarray, "numbers"]:
        super().setting(covariates, ())
        return kept_modes(self.failure_modes().names(), without)

    def life_in(self, setting: Float[Array, "numbers"]) -> Self:
        return evolve(self, share=self.share * setting / (self.share @ setting))

    # ---- likelihood

    def _log_each(self, lives: Lives) -> Float[Array, "components *rows"]:
        return jnp.stack([law.log_rows(lives) for law in self._laws()])

    def log_rows(self, lives: Lives) -> Float[Array, "*rows"]:
        logs = [law.log_rows(lives) for law in self._laws()]
        shift = lax.stop_gradient(jnp.max(jnp.stack(logs), axis=0))
        return safe_log(sum(self.share[n] * jnp.exp(log - shift) for n, log in enumerate(logs))) + shift

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        status, inner = Model.estimability(self, tally, space), space.part("lifetime")
        hopeless = jnp.any(self.lifetime.degenerate(tally, inner)) & (inner.size > 0)
        return jnp.where((status == RUNNING) & hopeless, UNBOUNDED, status)

    def _start_at(self, tally: Tally, space: Space, places: Array, widths: Array, share: Array) -> Values:
        """In units of the failures' own spread. The last population also has to account for the survivors."""
        mean, spread = log_failures(tally.sums)
        location = mean + spread * places + (location_and_spread(tally.sums)[0] - mean) * np.linspace(0, 1, len(places))
        return space.lift("lifetime", jax.vmap(self.lifetime.guess)(location, spread * widths)) | {"share": share}

    def start(self, tally: Tally, space: Space) -> Values:
        ones = jnp.ones(self.components)
        seen = tally.sums["failures"] / tally.sums["observations"]
        return self._start_at(tally, space, jnp.linspace(-0.9, 0.6, len(ones)), 0.7 * ones, ones.at[-1].set(1.5 / seen))

    def draw(self, key: Array, plan: LifePlan, capacity: int) -> LifeRows:
        entry = jnp.zeros(plan.until.shape) if plan.entry is None else jnp.asarray(plan.entry)
        return watch(jax.vmap(self.forecasting().sample_failure)(jax.random.split(key, len(entry)), entry)[0], plan)

    # ---- among other models, and in words

    def _single(self) -> Law | None:
        return None if self.share is not None or listed_count(self.lifetime) else self.lifetime

    def special_cases(self) -> dict[str, SpecialCase]:
        return {} if self._single() is None else {"one population": SpecialCase("one population", self.lifetime, True)}

    def includes(self, other: Parametric) -> bool:
        if isinstance(other, MixedPopulation) and other.components == self.components:
            return super().includes(other)
        fewer = isinstance(other, MixedPopulation) and other.components < self.components
        return self._single() is not None and self.lifetime.includes(other.lifetime.skeleton() if fewer else other)  # type: ignore[attr-defined]

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        yield Proposal(cls(), "weak and strong parts in one lot", cls.name, ("wear", "causes"))

    def describe(self) -> Description:
        title = f"{self.name} ({self.components} {self.lifetime.name} laws)"
        implied = (f"share[{self.components - 1}]",)
        owners = {f"{name}[{n}]": f"share[{n}]" for name in self.lifetime.values() for n in range(self.components)}
        return Description(self.name, title, implied=implied, paper=self.lifetime.name, rests_on=owners)

    def em_algorithm(self) -> EMAlgorithm:
        return PopulationEM(self)

    def maxima(self) -> Maxima:
        return PopulationMaxima(self)

    def failure_modes(self) -> FailureModes:
        return Populations(self)

    def forecasting(self) -> Forecasting:
        return PopulationForecasting(self)


class PopulationEM(EMAlgorithm[MixedPopulation]):
    def role(self, space: Space, layout: Layout) -> Literal["warm"] | None:
        """Returns EM only for a `layout` of many fits, which repay its compiling, whatever the `space`."""
        return "warm" if self.model.lifetime.has_m_step and not layout.common and START not in layout.kinds else None

    def e_step(self, block: Lives, space: Space) -> tuple[Scalar, tuple[Array, Array]]:
        model = self.model
        logs = model._log_each(block)
        shift = logs.max(axis=0)
        paths = model.share[:, None] * jnp.exp(logs - shift[None])
        owned, age = paths * (block.weight / paths.sum(axis=0))[None], block.typical  # near enough for a start
        sums = [
            [jnp.sum(own * each) for each in law.measures(age, age.t > 0, block.failed)]
            for own, law in zip(owned, model._laws(), strict=True)
        ]
        return jnp.sum(block.weight * (jnp.log(paths.sum(axis=0)) + shift)), (owned.sum(axis=1), jnp.array(sums))

    def m_step(self, statistics: tuple[Array, Array], space: Space) -> Values:
        return space.lift("lifetime", self.model.lifetime.m_step(statistics[1], space.part("lifetime"))) | {
            "share": statistics[0]
        }


class PopulationMaxima(MixtureMaxima[MixedPopulation]):
    drift_fails = False  # a population that never fails is an estimate on the boundary

    def default_starts(self) -> int:
        return 8 * self.model.components

    def scattered_start(self, tally: Tally, space: Space, uniform: Float[Array, "free"]) -> Values:
        place, width, share = spread_out(uniform, 3, self.model.components)
        places, seen = 3 * jnp.sort(place) - 1.8, tally.sums["failures"] / tally.sums["observations"]
        return self.model._start_at(tally, space, places, 0.25 * 5**width, (0.1 + share).at[-1].divide(seen))

    def responsibilities(self, lives: Lives) -> Float[Array, "components"]:
        chances = jax.nn.softmax(safe_log(self.model.share)[:, None] + self.model._log_each(lives), axis=0)
        return chances @ (lives.weight * lives.failed)

    def typical_lives(self) -> Float[Array, "components"]:
        return self.model.lifetime.inverse_cumulative_hazard(jnp.log(2.0))


class Populations(FailureModes[MixedPopulation]):
    def names(self) -> tuple[str, ...]:
        middle = (
            ["middle"] if self.model.components == 3 else [f"middle {n}" for n in range(1, self.model.components - 1)]
        )
        return "weak", *middle, "strong"

    def ended_by(self, age: Scalar) -> Float[Array, "modes"]:
        return self.model.share * -jnp.expm1(-jnp.stack([law.cumulative_hazard_by(age) for law in self.model._laws()]))

    def candidates(self, data: Lifetimes) -> Bool[np.ndarray, "rows modes"]:
        return np.ones((data.size, self.model.components), bool)

    def log_responsibility(self, row: LifeRows) -> Float[Array, "modes"]:
        return safe_log(self.model.share) + self.model._log_each(Lives.of(row))


class PopulationForecasting(Forecasting[MixedPopulation]):
    def sample_failure(
        self, key: Array, age: Scalar, log_factor: Scalar | None = None
    ) -> tuple[Scalar, Int[Array, ""]]:
        laws, (first, second) = self.model._laws(), jax.random.split(key)
        before = jnp.stack([law.cumulative_hazard_by(age) for law in laws])
        own, cum_hazard = (
            pick(jax.nn.softmax(safe_log(self.model.share) - before), jax.random.uniform(first)),
            unit_exponentials(second, ()),
        )
        return jnp.stack([law.inverse_cumulative_hazard(before[n] + cum_hazard) for n, law in enumerate(laws)])[
            own
        ], own

    def cumulative_incidence(self, age: Scalar, ahead: Float[Array, "times"]) -> Float[Array, "kinds times"]:
        before, after = (
            jnp.stack([law.cumulative_hazard_by(t) for law in self.model._laws()]) for t in (age[None], age + ahead)
        )
        return posterior(self.model.share[:, None], -before) * -jnp.expm1(before - after)
