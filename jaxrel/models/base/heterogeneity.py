"""What simulation, checks of fit, predictions and plans ask of a model. `Process` and `Law` supply all of it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ...arrays import Amount, Numbers, Scalar
from ...data import Lifetimes, Rows
from ...data.groups import Groups
from ...data.table import Layout
from ...errors import InputError
from .accelerators import Likelihood
from .parameters import Parametric
from .plans import Plan
from .sample import Age

Columns = dict[str, Float[np.ndarray, "*units"]]
Residuals = tuple[Float[Array, "rows"], Bool[Array, "rows"], Float[Array, "rows"]]


class Life(Protocol):
    """The law of a time to failure, as the layers below `laws` know it."""

    def cumulative_hazard_at(self, age: Age) -> Array: ...

    def inverse_cumulative_hazard(self, cum_hazard: Array) -> Array: ...

    def cumulative_hazard(self, t: Numbers) -> Array: ...

    def hazard(self, t: Numbers) -> Array: ...

    def quantile(self, p: Numbers) -> Array: ...

    def mean(self) -> Array: ...

    def cumulative_hazard_by(self, t: Array) -> Array: ...

    def averaged(self, variance: Array) -> "Life": ...

    def remaining(self, age: Array) -> "Life": ...

    def scale_time(self, factor: Array) -> "Life": ...


class Compensator(NamedTuple):
    """Histories on the clock of expected failures."""

    cum_hazard: Float[Array, "rows"]  # -log P(no failure during the row | the past); 0 where it was not watched
    failed: Bool[Array, "rows"]
    ends: Bool[Array, "rows"]  # the unit's last row
    after_pm: Bool[Array, "rows"]  # the row begins at a PM
    anew: Bool[Array, "rows"]  # it begins with a unit that is known to be new


class ConditionalTerms(NamedTuple):
    """A block's likelihood in entries, as a function of a factor on each unit's rate of failures.

    An entry is a row, or any run of a unit's rows.
    """

    opens: Bool[Array, "entries"]  # a unit begins here
    failures: Float[Array, "entries"]
    weight: Float[Array, "entries"] | None  # of the unit
    # From each entry's log factor to its log-likelihood given the past, and the failures expected in it.
    terms: Callable[[Float[Array, "entries"]], tuple[Float[Array, "entries"], Float[Array, "entries"]]] | None
    plain: bool  # whether nothing is hidden, so that the factor simply multiplies every rate
    rest: Scalar | float = 0.0  # of the weighted log-likelihood, on which the factor has no bearing
    # In place of `terms`, where that is quicker and entries need not be rows: the log-likelihoods at many factors.
    at_nodes: Callable[[Float[Array, "entries nodes"]], Float[Array, "entries nodes"]] | None = None


class Policy(eqx.Module):
    """Planned work at a fixed interval, and what it costs in the long run."""

    model: Parametric

    def cost_rate(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar) -> Scalar:
        raise NotImplementedError

    def rate_without(self) -> Scalar:
        """Failures per unit of time if the work is never done."""
        raise NotImplementedError

    def candidates(self, count: int) -> Float[Array, "count"]:
        """Rising intervals that span those at which the work could matter."""
        raise NotImplementedError

    def rests_on_the_tail(self) -> Bool[Array, ""] | bool:
        """Whether that rate is the hazard's limit at infinite age, of which no data can speak."""
        return False

    def refinements(self) -> list["Policy"]:
        """The same on other grids, to try in turn where `cost_rate` is NaN."""
        return []

    @property
    def note(self) -> str:
        """What users should know of the planned work, if it is not the obvious one."""
        return ""

    def useless(self) -> Bool[Array, ""] | bool:
        return False

    @property
    def approximate(self) -> bool:
        """Whether `cost_rate` is a costly approximation, and not a formula."""
        return False


class Simulator(Likelihood):
    """Data drawn from the model, and residuals that set real data beside it."""

    def design(self, *args: Any, **design: Any) -> Plan:
        """Returns the plan that `draw` follows, from the `args` and `design` of `simulate`."""
        raise NotImplementedError

    def plan(self, *args: object, **design: object) -> Plan:
        """Returns `design` of these `args`, with a clear error if they do not suit it."""
        try:
            inspect.signature(self.design).bind(*args, **design)
        except TypeError as error:
            known = ", ".join(inspect.signature(self.design).parameters)
            raise InputError(f"the design does not suit {self.name} ({error}); it takes {known}") from None
        return self.design(*args, **design)

    def design_like(self, data: Any) -> Plan:
        """Returns the plan under which `data` were gathered."""
        raise NotImplementedError

    def draw(self, key: Array, plan: Any, capacity: int) -> Rows:
        """Returns the rows of one data set from `key` that follows `plan`, with at most `capacity` rows a unit."""
        raise NotImplementedError

    def prepare_residuals(self, rows: Any, layout: Layout) -> Any:
        """Returns the block that `residuals` and `compensator` take, from `rows` in this `layout`."""
        return self.prepare(rows, layout)

    def residuals(self, block: Any) -> Residuals:
        """Returns, for each row of `block`: the cumulative hazard spent, whether that ended in a failure, and a weight.
        If the model holds, the first is a censored unit exponential."""
        raise NotImplementedError

    def compensator(self, block: Any) -> Compensator:
        """For repairable units, returns the failures expected in each row of `block`."""
        raise NotImplementedError


class Outlook(Likelihood):
    """What lies ahead of units that have a history."""

    takes_covariates: ClassVar[bool] = False  # whether `Regression` may stretch its time

    def life(self) -> Life:
        """Returns the law that reliability and B-lives refer to."""
        raise InputError(f"{self.name} has no law of life; define life(self) for it")

    def setting(self, covariates: Mapping[str, Numbers | str], without: Sequence[str]) -> Float[np.ndarray, "numbers"]:
        """Returns the numbers by which `life_in` knows a part with these `covariates`, and `without` these modes."""
        if covariates:
            raise InputError(f"this {self.name} fit has no covariates, so {', '.join(covariates)} cannot be set")
        if without:
            raise InputError(f"{self.name} has no modes to leave out; see competing-modes")
        return np.zeros(0)

    def life_in(self, setting: Float[Array, "numbers"]) -> Life:
        """Returns `life` in this `setting`."""
        return self.life()

    def shortest_life(self, data: Any, groups: Groups, risk: float) -> Self | None:
        """For each of the `groups` in `data`, returns the model under which no failure at all has the chance `risk`;
        or None, if that does not settle the parameters."""
        return None

    def stretched(self, factor: Amount) -> Self:
        """Change the unit of time.

        Args:
            factor: What every time is multiplied by.

        Returns:
            The model of the stretched times.
        """
        parts = {name: part for name in self._own() if isinstance(part := self._field(name), Outlook)}
        if parts:
            return self._with_fields({name: part.stretched(factor) for name, part in parts.items()})
        if "scale" not in self.values():
            raise InputError(f"{self.name} has no parameter named scale; define stretched(self, factor) for it")
        return self.with_values({"scale": self.values()["scale"] * factor})

    def outlook(self, data: Any, horizon: Amount, pm_times: Numbers) -> Columns:
        """Returns the columns of `Fit.predict` for `data`: a value for each unit, or one for all parts, over the
        coming `horizon` with a PM at each of `pm_times`."""
        refuse_pm_times(self, pm_times)
        if not isinstance(data, Lifetimes):
            raise InputError(f"{self.name} makes no predictions; subclass Process, or define outlook for it")
        waiting, cum_hazard = data.counts * ~data.failed, self.life().cumulative_hazard
        chances = -np.expm1(cum_hazard(data.time) - cum_hazard(data.time + horizon))
        return {"working_parts": waiting.sum(), "expected_failures": np.sum(waiting * chances)}

    def policy(self) -> Policy:
        """Returns the planned work whose interval `best_interval` chooses."""
        raise InputError(f"maintenance plans need a lifetime law or a model of ageing units, not {type(self).__name__}")


class Factors(NamedTuple):
    """What is known of each unit's own factor on its rate: a law on nodes that are even steps of a smooth scale."""

    failures: Float[np.ndarray, "units"]
    log_factor: Float[np.ndarray, "units nodes"]
    log_chance: Float[np.ndarray, "units nodes"]

    def moment(self, power: int) -> Float[np.ndarray, "units"]:
        return np.exp(self.log_chance + power * self.log_factor).sum(axis=-1)


class Unequal(Outlook):
    """Units that differ, by a factor on their rate of failures or in their covariates."""

    @property
    def takes_frailty(self) -> bool:
        """Whether the model has `conditional_terms` and `scale_hazard`, and its `draw` heeds a plan's `factor`."""
        return False

    @property
    def hides_state(self) -> bool:
        """Whether `conditional_terms` has to filter."""
        return False

    def conditional_terms(self, rows: Any, layout: Layout, by_row: bool = False) -> ConditionalTerms:
        """Returns the likelihood of `rows` in this `layout`, entry by entry. With `by_row`, each row is an entry."""
        raise NotImplementedError

    def scale_hazard(self, log_factor: Amount) -> "Unequal":
        """Returns the model with every rate of failures multiplied by exp(`log_factor`)."""
        raise NotImplementedError

    def frailty(self) -> Self | None:
        """Returns the same model with its frailty outermost, or None if it has none."""
        return None

    def factors(self, data: Any) -> Factors:
        """Returns what `data` tell of the factor of each unit, or of each batch in the order of their codes."""
        raise InputError(f"{self.name} has no factors; fit Frailty(model) (--frailty)")

    def of_units(self, data: Any) -> "Unequal":
        """Returns each unit's own model, given `data`: every parameter has a leading axis of units."""
        shapes = self.skeleton().space()
        return self.with_values(
            {n: np.broadcast_to(v, (data.size, *shapes[n].shape)) for n, v in self.values().items()}
        )


def refuse_pm_times(model: Parametric, pm_times: Numbers) -> None:
    if np.size(pm_times):
        raise InputError(f"pm_times applies only to a model of maintenance such as brown-proschan, not {model.name}")
