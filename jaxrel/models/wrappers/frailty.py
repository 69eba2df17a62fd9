"""Units that differ (Lawless, "Regression Methods for Poisson Process Data")."""

import warnings
from collections.abc import Iterator
from typing import ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...arrays import Amount, Given, Numbers, Scalar
from ...data import Data, Events, Lifetimes, Rows
from ...data.events import EventRows
from ...data.packing import traced_layout, traced_stack
from ...data.table import Layout, evolve
from ...errors import InputError, check_count
from ...kernels.frailty import Span, few_nodes, least_variance, log1p_ratio
from ...solvers.frailty_sums import frailty_maximum
from ...solvers.space import Domain, Space, Values
from ..base.accelerators import Bounds, ClosedForm, StartScreening
from ..base.cases import SpecialCase
from ..base.forecasting import Columns, Forecasting, Unwrapped
from ..base.heterogeneity import ConditionalTerms, Factors, Heterogeneity
from ..base.maxima import Maxima
from ..base.model import Model
from ..base.narration import Description, Proposal
from ..base.overrides import is_as_shipped, overridden_since
from ..base.parameters import Argument, Parametric, Value, as_parameter, parameter
from ..base.plans import LifePlan, Plan
from ..base.policy import DerivedPolicy, Policy
from ..base.precision import precise, precise_with
from ..base.records import Compensator, Life, Residuals
from ..base.sample import Raw
from ..repairable import histories
from ..repairable.filtering import HiddenStates
from ..repairable.power_law import PowerLaw, unit_sums
from ..repairable.units import each_padded_unit
from .factor_states import FactorStates
from .marginal import MarginalLikelihood
from .wrapper import WrappedForecasting, WrappedHeterogeneity, WrappedMaxima, WrappedScreening, Wrapper

FEWEST_NODES, MOST_NODES = 32, 256


class Frailty(Wrapper):
    """`base` with each unit's rate of failures multiplied by its own hidden factor, from a gamma law with mean 1.

    The base's parameters describe the average unit. Reliability and B-lives are those of the whole fleet.

    Args:
        base: A model of repairable units, or a lifetime law.
        variance: Of the factors. At 0 all units are alike.
        shared: For a lifetime law, the column that says which parts share a factor.
    """

    name: ClassVar[str] = "frailty"

    variance: Value = parameter(Domain.NON_NEGATIVE)
    shared: str | None = eqx.field(static=True, default=None)
    nodes: int = eqx.field(static=True, default=FEWEST_NODES, repr=False)

    def __init__(self, base: Model, variance: Given = None, shared: str | None = None) -> None:
        if not (isinstance(base, Model) and base.unit_heterogeneity().takes_frailty):
            raise InputError(f"frailty needs a lifetime law or a model of repairable units that has none, not {base!r}")
        base.require_smooth()
        if overridden_since(type(base), "unit_heterogeneity", ["block_loglik"]):
            warnings.warn(f"Frailty does not call {base.name}'s own block_loglik, and so ignores it.", stacklevel=3)
        if base.reads is Lifetimes and not isinstance(shared, str):
            raise InputError("parts fail once, so name the column of batches that share a factor: shared= (--shared)")
        if base.reads is Events and shared is not None:
            raise InputError("shared= (--shared) is for parts; each repairable unit has a factor of its own")
        self.base, self.variance, self.shared, self.nodes = base, as_parameter(variance), shared, FEWEST_NODES

    @property
    def takes_covariates(self) -> bool:  # type: ignore[override]
        """As for the base."""
        return self.base.takes_covariates

    def arguments(self) -> dict[str, Argument]:
        return {name: value for name, value in super().arguments().items() if name != "shared" or value}

    def bind(self, data: Data) -> Self:
        # A long history can have two narrow peaks, which need more nodes between them.
        wanted = FEWEST_NODES << int(max(np.ceil(np.log(data.longest / 96) / np.log(4)), 0))
        return evolve(super().bind(data), nodes=min(wanted, MOST_NODES))

    def meet(self, data: Data) -> tuple[Self, Data]:
        model, met = super().meet(data)
        if self.shared is None:
            return model, met
        if isinstance(data, Lifetimes) and data.limit is not None:
            raise InputError("a batch's frailty cannot be told from parts that are known only because they failed")
        known = data.batch is not None and self.shared not in data.labels.columns
        return model, evolve(met, batch=data.batch if known else data.labels.column(self.shared).codes)

    # ---- likelihood

    def _marginal(self, block: Raw, by_row: bool = False) -> MarginalLikelihood:
        def frozen() -> ConditionalTerms:
            base, rows = lax.stop_gradient((self.base, block.rows))
            return base.unit_heterogeneity().conditional_terms(rows, block.layout, by_row)

        terms = self.base.unit_heterogeneity().conditional_terms(block.rows, block.layout, by_row)
        return MarginalLikelihood(terms, frozen, self.variance, self.nodes, block.layout.width, block.layout.joined)

    def block_loglik(self, block: Raw) -> Scalar:
        return self._marginal(block).loglik()

    @property
    def integrates(self) -> bool:
        return self.base.unit_heterogeneity().hides_state

    def own_start(self) -> Values:
        return {"variance": jnp.asarray(0.3)}

    # ---- simulation and residuals

    def plan(self, *args: object, **design: object) -> Plan:
        """Returns the base's plan for these `args` and this `design`, which for parts also has a `batch_size`."""
        if self.shared is None:
            return self.base.plan(*args, **design)
        check_count("batch_size", size := cast(int, design.pop("batch_size", 5)))
        plan = cast(LifePlan, self.base.plan(*args, **design))
        return plan._replace(batch=np.arange(len(plan.until)) // size)

    def draw(self, key: Array, plan: Plan, capacity: int) -> Rows:
        spread = jnp.maximum(self.variance, least_variance(self.variance))
        factor = jax.random.gamma(jax.random.fold_in(key, 1 << 30), 1 / spread, plan[0].shape[:1]) * spread
        factor = jnp.where(self.variance > 0, jnp.maximum(factor, 1e-15), 1.0)
        return self.base.draw(
            key, plan._replace(factor=factor[plan.batch] if isinstance(plan, LifePlan) else factor), capacity
        )

    def compensator(self, block: Raw) -> Compensator:
        assert isinstance(block.rows, EventRows)
        return histories.compensator(block.rows, self._marginal(block, by_row=True).increments())

    def residuals(self, block: Raw) -> Residuals:
        if self.shared is None:
            return histories.residuals(self.compensator(block))
        cum_hazard, failed, weight = self.base.residuals(self.base.prepare_residuals(block.rows, block.layout))
        return cum_hazard * log1p_ratio(self.variance * cum_hazard), failed, weight

    # ---- answers

    def life(self) -> Life:
        return self.base.life().averaged(self.variance)

    def life_in(self, setting: Float[Array, "numbers"]) -> Life:
        return self.base.life_in(setting).averaged(self.variance)

    def policy(self) -> Policy:
        inner = self.base.policy()
        return AveragePolicy(self.around(cast(Model, inner.model)), evolve(inner, model=inner.model.skeleton()))

    # ---- among other models, and in words

    def special_cases(self) -> dict[str, SpecialCase[Self]]:
        return super().special_cases() | {"alike": SpecialCase("units are alike", self.holding(variance=0.0), True)}

    def restated(self, other: Parametric) -> Self | None:
        if not isinstance(other, Model):
            return None
        frail = cast(Self | None, other.unit_heterogeneity().frailty())
        return self.around(other).holding(variance=0.0) if frail is None else frail

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        if isinstance(data, Events) and data.size > 2:
            title, topics = "a rate that changes with age, in units that differ", ("wear", "units")
            yield Proposal(cls(PowerLaw()), title, f"{PowerLaw.name} --frailty", topics)

    def describe(self) -> Description:
        inner = self.base.describe()
        columns, profiled = (*inner.columns, *filter(None, [self.shared])), (*inner.profiled, "variance")
        return inner._replace(
            title=f"{inner.title} with frailty", columns=columns, profiled=profiled, shared=self.shared
        )

    def closed_form(self) -> ClosedForm:
        return GammaPowerLaw(self)

    def maxima(self) -> Maxima:
        return VarianceMaxima(self)

    def start_screening(self) -> StartScreening:
        return WrappedScreening(self)

    def unit_heterogeneity(self) -> Heterogeneity:
        return OwnFactors(self)

    def hidden_states(self) -> HiddenStates:
        """Returns its filter of one event at a time, and its hidden paths."""
        return FactorStates(self)

    def forecasting(self) -> Forecasting:
        return FrailtyForecasting(self)


class GammaPowerLaw(ClosedForm[Frailty]):
    def applies(self, data: Data) -> bool:
        free = is_as_shipped(type(self.model)) and self.model.variance is None
        return free and isinstance(base := self.model.base, PowerLaw) and base.closed_form().applies(data)

    def solve(self, data: Events, bounds: Bounds) -> dict[str, np.ndarray]:
        return frailty_maximum(unit_sums(data), bounds)


class VarianceMaxima(WrappedMaxima[Frailty]):
    def runaway(self, space: Space) -> Bool[Array, ""]:
        return super().runaway(space) | (bool(space["variance"].size) & (self.model.variance > 1e4))


class OwnFactors(WrappedHeterogeneity[Frailty]):
    def frailty(self) -> Frailty:
        return self.model

    def factors(self, data: Data) -> Factors:
        if isinstance(data, Events):
            return each_padded_unit(self.model, _first_factor, data)
        model, parts = self.model.meet(data)
        opens, found = _batch_factors(model, parts, traced_layout(parts, None))
        return Factors(*(each[opens] for each in found))

    def by_row(self, data: Data) -> Factors:
        """For parts, each row has its batch's."""
        found, batch = self.factors(data), self.model.meet(data)[1].batch
        return found if batch is None else Factors(*(v[np.unique(batch, return_inverse=True)[1]] for v in found))

    def unit_models(self, data: Data) -> Frailty:
        """Returns, for each unit in `data`, a frailty model again: with the mean and the variance of its own factor."""
        found = self.by_row(data)
        mean = found.moment(1)
        own = self.model.base.unit_heterogeneity().unit_models(data).scale_hazard(np.log(mean))
        return evolve(self.model, base=own, variance=np.maximum(found.moment(2) / mean**2 - 1, 0.0))


class FrailtyForecasting(WrappedForecasting[Frailty]):
    def unwrapped(self, rows: Rows, layout: Layout) -> Unwrapped:
        marginal = self.model._marginal(Raw(rows, layout))
        factors = marginal.factors() if layout.joined else marginal.factors_of_one_unit()
        return self.inner.unwrapped(rows, layout)._replace(factors=factors)

    def predict(self, data: Data, horizon: Amount, pm_times: Numbers) -> Columns:
        found, average = OwnFactors(self.model).by_row(data), self.model.base.unit_heterogeneity().unit_models(data)
        nodes, data = zip(*_few_nodes(found.log_factor, found.log_chance), strict=True), evolve(data, covariates=None)

        def weighted(log_factor: np.ndarray, chance: np.ndarray) -> Columns:
            model = average.scale_hazard(log_factor)
            if isinstance(data, Lifetimes):
                return model.forecasting().predict(evolve(data, count=data.counts * chance), horizon, pm_times)
            return {
                name: chance * values for name, values in model.forecasting().predict(data, horizon, pm_times).items()
            }

        parts = [weighted(*each) for each in nodes]
        columns = {name: np.sum([part[name] for part in parts], axis=0) for name in parts[0]}
        if isinstance(data, Lifetimes):
            return columns | {"working_parts": (data.counts * ~data.failed).sum()}
        return {"factor": found.moment(1)} | columns

    def mean_function(self, age: Numbers) -> Float[Array, "*ages"] | None:
        return self.inner.mean_function(age)


def _first_factor(model: Frailty, rows: Rows, layout: Layout) -> Factors:
    return jax.tree.map(lambda leaf: leaf[0], model._marginal(Raw(rows, layout)).factors())


@precise_with("layout")
def _batch_factors(model: Frailty, parts: Lifetimes, layout: Layout) -> tuple[Bool[Array, "rows"], Factors]:
    rows = jax.tree.map(lambda leaf: leaf[0], traced_stack(parts, layout))
    marginal = model.completed()._marginal(Raw(rows, layout))
    return marginal.conditional.opens, marginal.factors()


@precise
def _few_nodes(
    nodes: Float[Array, "units nodes"], log_chance: Float[Array, "units nodes"]
) -> tuple[Float[Array, "few units"], Float[Array, "few units"]]:
    log_factor, chance = jax.vmap(few_nodes, out_axes=1)(nodes, log_chance)
    certain = jnp.all(nodes == 0, axis=-1)[None]
    return jnp.where(certain, 0.0, log_factor), jnp.where(certain, 1 / len(chance), chance)


class AveragePolicy(DerivedPolicy):
    """One interval for all the units that a frailty model describes."""

    model: Frailty

    @property
    def inner(self) -> Policy:
        return self._at(0.0)

    def _at(self, log_factor: Amount) -> Policy:
        return evolve(self.form, model=self.model.base.scale_hazard(log_factor))

    def _mean(self, name: str, *arguments: Scalar) -> Scalar:
        variance, none = self.model.variance, jnp.zeros(1)
        spread = jnp.maximum(variance, 10 * least_variance(variance))
        nodes = Span.holding(none, none, none, lax.stop_gradient(spread)).nodes(FEWEST_NODES, spread)
        log_factor, chance = few_nodes(nodes.log_factor[:, 0], nodes.log_weight[:, 0])
        each = jax.vmap(lambda own: getattr(self._at(own), name)(*arguments))(jnp.append(0.0, log_factor))
        alike, mixed = each[0], chance @ each[1:]
        # Below the least spread that the nodes can have, it is a straight line in the variance.
        change = jnp.where(jnp.isfinite(alike), mixed - alike, 0.0)
        return jnp.where(variance < spread, alike + change * variance / spread, mixed)

    def cost_rate(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar) -> Scalar:
        return self._mean("cost_rate", interval, planned_cost, failure_cost)

    def discounted(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar, discount: Scalar) -> Scalar:
        return self._mean("discounted", interval, planned_cost, failure_cost, discount)

    def rate_without(self) -> Scalar:
        return self._mean("rate_without")
