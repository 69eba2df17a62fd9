"""What forecasts ask of a model: what each unit is like by its history, and its chances from now on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Scalar
from ...data import Lifetimes, Rows
from ...data.table import Layout
from .heterogeneity import Factors
from .modes import Modal

Times = Float[Array, "times"]


class Unwrapped(NamedTuple):
    """A block as the model under all wrappers sees it."""

    model: "Prospects"
    rows: Rows
    log_stretch: Float[Array, "rows"]  # of time, by covariates
    factors: Factors | None = None  # in the row that opens each unit or batch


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

    def rescaled(self, factor: Scalar) -> "Schedule":
        if (routine := self.routine) is not None:
            intervals, lapse, since = (each * factor for each in routine[:3])
            routine = routine._replace(intervals=intervals, lapse=lapse, since=since)
        return Schedule(self.edges * factor, self.stops * factor, self.acts, routine)


class Prospects(Modal):
    """`Law` and `Process` supply all of this."""

    @property
    def forecasts(self) -> bool:
        """Whether the model has `sample_failure` for parts, or `futures` for repairable units."""
        return self.reads is Lifetimes

    def kinds(self) -> tuple[str, ...]:
        """Returns the kinds of failure that a forecast counts apart, if there are several."""
        return self.mode_names()

    @property
    def hides_failures(self) -> bool:
        """Whether the last of `kinds` goes unreported."""
        return False

    def own(self, rows: Rows, layout: Layout) -> Unwrapped:
        """Returns what covariates and frailty make of each of the `rows`, in this `layout`."""
        return Unwrapped(self, rows, jnp.zeros_like(rows[0]))

    # ---- parts

    def risk(self, age: Scalar, ahead: Times, log_factor: Scalar) -> Times:
        """Returns the chance that a part with no failure on record at `age` has one within each time `ahead`, with
        this `log_factor` on its hazard."""
        life = self.life()
        return -jnp.expm1(
            (life.cumulative_hazard_by(age) - life.cumulative_hazard_by(age + ahead)) * jnp.exp(log_factor)
        )

    def risks(self, age: Scalar, ahead: Times) -> Float[Array, "kinds times"]:
        """Returns the same for each of `kinds`, from this `age` and within each time `ahead`."""
        raise NotImplementedError

    def sample_failure(
        self, key: Array, age: Scalar, log_factor: Scalar | None = None
    ) -> tuple[Scalar, Int[Array, ""]]:
        """Returns, from `key`, the age at which such a part of this `age` and `log_factor` fails, and the kind."""
        life, cum_hazard = (
            self.life(),
            jax.random.exponential(key) * jnp.exp(0.0 if log_factor is None else -log_factor),
        )
        return life.inverse_cumulative_hazard(life.cumulative_hazard_by(age) + cum_hazard), jnp.int32(0)

    # ---- repairable units

    @property
    def minimal(self) -> bool:
        """Whether repairs and PMs change nothing, so that failures are a Poisson process."""
        return False

    @property
    def takes_pm(self) -> bool:
        """Whether a PM can change what happens."""
        return False

    def poisson_means(self, rows: Rows, layout: Layout, edges: Times) -> Times:
        """For `minimal`, returns the failures that one unit expects by the `edges`, after `rows` in this `layout`."""
        raise NotImplementedError

    def futures(
        self, keys: Array, rows: Rows, layout: Layout, schedule: Schedule, log_factor: Scalar | None
    ) -> tuple[Float[Array, "paths kinds times"], Float[Array, "paths kinds times"]]:
        """Returns one unit's failures on a path for each of the `keys`, and the hazard spent on it. The unit has these
        `rows` in this `layout`, this `schedule` ahead, and this `log_factor` on its rate. If the schedule has a
        routine, two more kinds count its PMs and its planned replacements."""
        raise NotImplementedError
