"""What forecasts ask of a model: what each unit is like by its history, and its chances from now on."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Amount, Numbers, Scalar
from ...data import Lifetimes, Rows
from ...data.table import Layout
from ...errors import InputError
from ...kernels.convolution import Grid
from .capability import Capability
from .course import Course, CovariatePath
from .heterogeneity import Factors
from .parameters import Parametric

if TYPE_CHECKING:
    from .model import Model

M = TypeVar("M", bound="Model", covariant=True)

Times = Float[Array, "times"]
Columns = dict[str, Float[np.ndarray, "*units"]]


class Unwrapped(NamedTuple):
    """A block as the model under all wrappers sees it."""

    model: "Model"
    rows: Rows
    log_stretch: Float[Array, "rows"]  # of time, by covariates
    factors: Factors | None = None  # in the row that opens each unit or batch
    log_factor: Float[Array, "rows"] | None = None  # on the hazard, by covariates


class Routine(NamedTuple):
    """Acts whose times follow from what happens. Each pair is of PMs, and then of planned replacements."""

    intervals: Float[Array, "2 quantiles"]  # equally likely and in order; infinite for never
    lapse: Float[Array, "2"]  # an act that is not done by then has been given up
    since: Float[Array, "2"]  # the time since the last PM, and since the unit was new
    renewing: Scalar  # the chance that a failed unit is replaced
    retiring: Scalar  # and that it is retired


class Schedule(NamedTuple):
    """What lies ahead of one repairable unit, in its own running time from now."""

    edges: Times  # by which failures are counted; the last is the latest
    stops: Float[Array, "stops"]  # planned acts, in order; infinite where there is none
    acts: Int[Array, "stops"]
    routine: Routine | None = None
    course: Course | None = None  # where covariates change
    draws_failures: bool | None = None  # False where only their compensator is wanted, and they do not change it

    def rescaled(self, factor: Scalar) -> "Schedule":
        if (routine := self.routine) is not None:
            intervals, lapse, since = (each * factor for each in routine[:3])
            routine = routine._replace(intervals=intervals, lapse=lapse, since=since)
        return Schedule(self.edges * factor, self.stops * factor, self.acts, routine)


class Waiting(NamedTuple):
    """Units under a warranty that have no claim yet."""

    age: Float[Array, "rows"]
    before_sale: Bool[Array, "rows"]  # whether that counts from production
    unregistered: Bool[Array, "rows"]  # whether a sale would have been on record, if it had been registered
    wait: Float[Array, "rows"]  # until it is made
    pattern: Int[Array, "rows"]
    patterns: Float[Array, "patterns covariates"]


class Coming(NamedTuple):
    """What is asked of their claims. The series are: all; then each kind; then those that have already failed."""

    grid: Grid
    cover: float | None
    by_kind: bool = False
    split: bool = False


class Forecasting(Capability[M]):
    """As it stands, it serves parts whose lives follow the model's `life`."""

    hides_failures: bool = False  # whether the last of `kinds` goes unreported
    is_poisson: bool = False  # whether repairs and PMs change nothing
    repairs_matter: bool = True  # whether a failure can change the rate of later ones
    takes_pm: bool = False  # whether a PM can change what happens
    counts_claims: bool = False  # whether failures are claims that lag, and it has the last three methods here

    @property
    def available(self) -> bool:
        """Whether there is `sample_failure` for parts, or `sample_paths` for repairable units."""
        return self.model.reads is Lifetimes

    def kinds(self) -> tuple[str, ...]:
        """Returns the kinds of failure that a forecast counts apart, if there are several."""
        return self.model.failure_modes().names()

    def unwrapped(self, rows: Rows, layout: Layout) -> Unwrapped:
        """Returns what covariates and frailty make of each of the `rows`, in this `layout`."""
        return Unwrapped(self.model, rows, jnp.zeros_like(rows[0]))

    def course(self, path: CovariatePath) -> Course:
        """Returns what one unit's `path` of covariates does to it."""
        return Course(path.starts, jnp.zeros_like(path.starts))

    def failure_probability(self, age: Scalar, ahead: Times, log_factor: Scalar) -> Times:
        """Returns the chance that a part with no failure on record at `age` has one within each time `ahead`, with
        this `log_factor` on its hazard."""
        life = self.model.life()
        return -jnp.expm1(
            (life.cumulative_hazard_by(age) - life.cumulative_hazard_by(age + ahead)) * jnp.exp(log_factor)
        )

    def cumulative_incidence(self, age: Scalar, ahead: Times) -> Float[Array, "kinds times"]:
        """Returns the chance of a failure of each of `kinds`, from this `age` and within each time `ahead`."""
        raise NotImplementedError

    def sample_failure(
        self, key: Array, age: Scalar, log_factor: Scalar | None = None
    ) -> tuple[Scalar, Int[Array, ""]]:
        """Returns, from `key`, the age at which such a part of this `age` and `log_factor` fails, and the kind."""
        life, cum_hazard = (
            self.model.life(),
            jax.random.exponential(key) * jnp.exp(0.0 if log_factor is None else -log_factor),
        )
        return life.inverse_cumulative_hazard(life.cumulative_hazard_by(age) + cum_hazard), jnp.int32(0)

    def poisson_means(self, rows: Rows, layout: Layout, edges: Times) -> Times:
        """For `is_poisson`, returns one unit's expected failures by the `edges`, after `rows` in this `layout`."""
        raise NotImplementedError

    def sample_paths(
        self, keys: Array, rows: Rows, layout: Layout, schedule: Schedule, log_factor: Scalar | None
    ) -> tuple[Float[Array, "paths kinds times"], Float[Array, "paths kinds times"]]:
        """Returns one unit's failures on a path for each of the `keys`, and its compensator there. The unit has these
        `rows` in this `layout`, this `schedule` ahead, and this `log_factor` on its rate. If the schedule has a
        routine, two more kinds count its PMs and its planned replacements."""
        raise NotImplementedError

    def predict(self, data: Any, horizon: Amount, pm_times: Numbers) -> Columns:
        """Returns the columns of `Fit.predict` for `data`: a value for each unit, or one for all parts, over the
        coming `horizon` with a PM at each of `pm_times`."""
        model = self.model
        refuse_pm_times(model, pm_times)
        if not isinstance(data, Lifetimes):
            raise InputError(f"{model.name} makes no predictions; subclass Process")
        waiting, cum_hazard = data.counts * ~data.failed, model.life().cumulative_hazard
        chances = -np.expm1(cum_hazard(data.time) - cum_hazard(data.time + horizon))
        return {"working_parts": waiting.sum(), "expected_failures": np.sum(waiting * chances)}

    def mean_function(self, age: Numbers) -> Float[Array, "*ages"] | None:
        """Returns a new unit's expected failures by each `age`, if maintenance has no bearing on them."""
        return None

    def reported_by(self, age: Numbers) -> Float[np.ndarray, "*ages"] | None:
        """Where failures go unseen, returns the share of parts with a failure on record by each `age`."""
        return None

    def grid(self) -> Grid:
        """Returns the grid that spans the ages of the data that the model has met."""
        raise NotImplementedError

    def claims_by(self, patterns: Float[Array, "patterns covariates"]) -> Float[Array, "2 patterns cells"]:
        """Returns the share of units with a claim by each edge of `grid`, for each of the `patterns` of covariates:
        counted from their sale, and from their production."""
        raise NotImplementedError

    def claim_chances(self, units: Waiting, times: Times, coming: Coming) -> Float[Array, "rows series times"]:
        """Returns the chance that each of the `units` has a claim within each of the `times`, as `coming` asks."""
        raise NotImplementedError


def refuse_pm_times(model: Parametric, pm_times: Numbers) -> None:
    if np.size(pm_times):
        raise InputError(f"pm_times applies only to a model of maintenance such as brown-proschan, not {model.name}")
