"""Failures that never reach the database (Kim and Lie, "Estimating Parameters of Field Lifetime Data Distribution
Using the Failure Reporting Probability")."""

from collections.abc import Iterator
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...arrays import Given, Numbers, Scalar
from ...data import Data, Lifetimes
from ...data.lifetimes import LifeRows
from ...data.packing import doubled, with_every_column
from ...data.table import Layout, checked_amount, evolve, is_traced, refuse
from ...errors import InputError, check_count, check_limit
from ...kernels.log_prob import bounded_exp
from ...kernels.logspace import safe_log
from ...laws.distribution import unit_exponentials
from ...laws.families import Weibull
from ...laws.law import Law, check_law
from ...laws.lives import Lives, tally_lives, watch
from ...laws.mixture import Mixture
from ...solvers.driver import RUNNING, TOO_LITTLE_DATA, UNBOUNDED
from ...solvers.space import Domain, Space, Values
from ..base.accelerators import EMAlgorithm
from ..base.forecasting import Forecasting
from ..base.maxima import Maxima
from ..base.model import Model
from ..base.narration import Description, Proposal
from ..base.parameters import Parametric, Value, as_parameter, parameter
from ..base.plans import LifePlan
from ..base.policy import Policy
from ..base.records import Residuals
from ..base.sample import Age, Tally, location_and_spread
from .reporting_em import ReportingEM, ReportingMaxima
from .reporting_forecasts import Forecast, ReportForecasting, expected_failures

PerCause = Float[Array, "causes rows"]


class UnderReporting(Model):
    """A part fails from cause j with probability `share[j]`, and that failure is reported with probability
    `reporting[j]`. A row that has not `failed` is a part with no report by that age.

    Args:
        lifetime: The law of a true life; Weibull by default.
        reporting: With several causes a single number holds for all; so does the estimate, unless `share` is given.
        share: The share of parts that each cause will end.
        causes: How many; by default as the given parameters or the data show.
    """

    name: ClassVar[str] = "under-reporting"
    reads: ClassVar[type[Data]] = Lifetimes
    usual_forms: ClassVar[tuple[str, ...]] = ()

    lifetime: Law
    reporting: Value = parameter(Domain.PROBABILITY)
    share: Value = parameter(Domain.SIMPLEX)
    causes: int | None = eqx.field(static=True, default=None)
    common: bool = eqx.field(static=True, default=True, repr=False)  # one reporting probability for all causes

    def __init__(
        self, lifetime: Law | None = None, reporting: Given = None, share: Given = None, causes: int | None = None
    ) -> None:
        self.lifetime = Weibull() if lifetime is None else lifetime
        check_law(self.lifetime)
        self.reporting, self.share = as_parameter(reporting), as_parameter(share)
        alone = {slot.name: len(slot.shape) for slot in self.lifetime.skeleton().slots()}
        shown = {"share": self.share, "reporting": self.reporting} | self.lifetime.values()
        lengths = [
            len(v)
            for n, v in shown.items()
            if np.ndim(np.array(v, object) if isinstance(v, tuple) else v) > alone.get(n, 0)
        ]
        self.causes = causes if causes is not None else next(iter(lengths), None)
        if self.causes is not None:
            check_count("causes", self.causes)
            check_limit("causes", self.causes)
        listed = isinstance(self.reporting, tuple) or np.ndim(self.reporting) > 0
        self.common = not listed and (self.reporting is not None or self.share is None)
        if self.share is not None and not isinstance(self.share, tuple) and np.ndim(self.share) == 0:
            raise InputError(f"share must list one value for each cause, and they must sum to 1; got {share!r}")
        if self.causes == 1:
            if self.share is not None and not is_traced(self.share) and list(self.share) not in ([1.0], [None]):
                raise InputError(f"share must sum to 1, but is {share!r}")
            self.share, self.reporting = as_parameter(None), self.reporting[0] if listed else self.reporting

    # ---- parameters

    @property
    def several(self) -> bool:
        """Whether there is more than one cause."""
        return (self.causes or 1) > 1

    def _own(self) -> dict[str, Domain]:
        return {name: domain for name, domain in super()._own().items() if self.several or name != "share"}

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (self.causes or 1,) if self.several and not (name == "reporting" and self.common) else ()

    def bind(self, data: Data) -> Self:
        super().bind(data)
        if data.cause is None or self.causes == 1:
            return evolve(self, causes=self.causes or 1)
        if is_traced(data.cause):
            if self.causes is None:
                raise InputError("under a JAX transformation the number of causes must be given: causes=")
            return self
        causes = self.causes or max(len(data.labels.causes), int(np.max(data.cause)) + 1, 1)
        check_limit("causes", causes, "Ignore them with cause=None (--cause none).")
        refuse(np.asarray(data.cause) >= causes, data.place, f"the data have more causes than the model's {causes}")
        return evolve(self, causes=causes)

    def _by_cause(self) -> tuple[Law, Float[Array, "causes 1"], Float[Array, "causes 1"]]:
        """The law, shares and reporting probabilities, with causes on a first axis that broadcasts against rows."""
        law = jax.tree.map(lambda leaf: (leaf if self.several else leaf[None])[:, None], self.lifetime)
        share = self.share if self.several else jnp.ones(1)
        return law, share[:, None], jnp.broadcast_to(self.reporting, share.shape)[:, None]

    # ---- likelihood

    def prepare(self, rows: LifeRows, layout: Layout) -> Lives:
        return Lives.of(rows if self.several else rows._replace(cause=None))

    def _paths(self, lives: Lives) -> tuple[PerCause, Float[Array, "rows"], Float[Array, "rows"]]:
        """A row's likelihood is exp(shift) times the sum of its paths and its chance of never being reported."""
        law, share, reporting = self._by_cause()
        logs = law.log_rows(lives)
        if lives.cause is not None:
            allowed = ~lives.failed | (lives.cause < 0) | (lives.cause == jnp.arange(len(share))[:, None])
            logs = jnp.where(allowed, logs, -jnp.inf)
        never = jnp.where(lives.failed, 0.0, jnp.sum(share * (1 - reporting)))
        shift = lax.stop_gradient(jnp.where(never > 0, 0.0, jnp.max(logs, axis=0)))
        return share * reporting * jnp.exp(logs - shift), never * bounded_exp(-shift), shift

    def log_rows(self, lives: Lives) -> Float[Array, "rows"]:
        """Returns the log density or chance of each of the `lives` as it is on record, before late entry."""
        paths, never, shift = self._paths(lives)
        return safe_log(paths.sum(axis=0) + never) + shift

    def _log_silence(self, age: Age) -> Float[Array, "rows"]:
        """log P(no report by this age)."""
        return self.log_rows(Lives(age.t, jnp.zeros_like(age.t, bool), age, None, None, None))

    def block_loglik(self, block: Lives) -> Scalar:
        terms = self.log_rows(block)
        return jnp.sum(block.weight * (terms if block.entry is None else terms - self._log_silence(block.entry)))

    def tally(self, block: Lives) -> Tally:
        causes = jnp.arange(self.causes or 1)[:, None]
        named = block.failed & (False if block.cause is None else block.cause == causes)
        unnamed = block.failed if block.cause is None else block.failed & (block.cause < 0)
        weights = jnp.broadcast_to(block.weight * (named + unnamed / len(causes)), (len(causes), len(block.weight)))
        sums, peaks = jax.vmap(tally_lives, (None, 0))(block, weights)
        whole = tally_lives(block, block.weight)
        sums = {f"own {name}": value for name, value in sums.items()} | whole.sums
        sums["named"] = jnp.sum(jnp.broadcast_to(block.weight * named, weights.shape), axis=1)
        return Tally(sums, peaks | {"any alive": whole.peaks["alive"]})

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        # Silent parts need not be alive, so only the reports can keep a law from closing in on one age.
        certain = (not self.several and not any(space["reporting"].free)) & (self.reporting == 1)
        peaks = tally.peaks | {"alive": jnp.where(certain, tally.peaks["any alive"], tally.peaks["alive"])}
        peaks["alive"] = jnp.where(peaks["alive"] == 0, jnp.minimum(tally.peaks["any alive"], 1e-30), peaks["alive"])
        unbounded = jnp.any(self.lifetime.degenerate(Tally(tally.sums, peaks), space.part("lifetime")))
        enough = jnp.all(tally.sums["own failures"] > 0) | (space.size == 0)
        return jnp.where(enough, jnp.where(unbounded & (space.size > 0), UNBOUNDED, RUNNING), TOO_LITTLE_DATA)

    def start(self, tally: Tally, space: Space) -> Values:
        sums, count = tally.sums, self.causes or 1
        own = {name: sums[f"own {name}"] for name in ("failures", "time", "log", "square")}
        seen = sums["failures"] / sums["observations"]
        reporting = jnp.where(space["reporting"].mask, jnp.minimum(1.3 * seen, 0.9 - 0.1 * (1 - seen)), self.reporting)
        # Of the silent parts, as many count as survivors as the reporting probability leaves unexplained.
        waiting = jnp.clip((jnp.mean(reporting) - seen) / jnp.maximum(1 - seen, 1e-9), 0.0, 1.0)
        survivors = waiting * jnp.maximum(sums["exposure"] - sums["time"], 0.0) * own["failures"] / sums["failures"]
        location, spread = location_and_spread(own | {"exposure": own["time"] + survivors})
        if not self.several:
            return space.lift("lifetime", self.lifetime.guess(location[0], spread[0])) | {"reporting": reporting}
        location = location + jnp.where(sums["named"] > 0, 0.0, spread * np.linspace(-0.7, 0.7, count))
        laws = space.lift("lifetime", jax.vmap(self.lifetime.guess)(location, spread))
        return laws | {"reporting": reporting, "share": own["failures"]}

    def _expected_parts(self, lives: Lives) -> tuple[PerCause, PerCause, PerCause]:
        """Expected parts of each cause in each row that were reported, failed silently, and still work.

        Silent failures divide in proportion to share * (1 - reporting) * F. The paper divides them by share alone,
        which is biased when reporting differs between causes.
        """
        law, share, reporting = self._by_cause()
        paths, _, _ = self._paths(lives)
        cum_hazard = law.cumulative_hazard_where(lives.time, ~lives.failed & (lives.time.t > 0))
        log_silence = jnp.where(lives.failed, 0.0, self.log_rows(lives))
        silent = jnp.exp(safe_log(share * (1 - reporting) * -jnp.expm1(-cum_hazard)) - log_silence)
        working = jnp.where(lives.failed, 0.0, share * jnp.exp(-cum_hazard - log_silence))
        reported = jnp.where(lives.failed, paths / jnp.where(lives.failed, paths.sum(axis=0), 1.0), 0.0)
        return lives.weight * reported, lives.weight * silent, lives.weight * working

    # ---- among other models

    def restated(self, other: Parametric) -> Self | None:
        if isinstance(other, Law) and not self.several:
            return evolve(self, lifetime=other, reporting=np.float64(1))
        small = super().restated(other)
        return evolve(small, causes=self.causes) if small and (small.causes or 1) == (self.causes or 1) else None

    def held_by_default(self) -> tuple[str, ...]:
        return ("share",)  # only the products of share and reporting can be estimated

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        if isinstance(data, Lifetimes) and not data.failed.all() and data.limit is None:
            title = "a Weibull life, with parts that never fail or are never reported"
            yield Proposal(cls(causes=1), title, f"{cls.name} --causes 1", ("wear",), 2.0)

    def describe(self) -> Description:
        title, paper = f"{self.name} ({self.lifetime.name} lives)", "weibull" if self.several else self.lifetime.name
        return Description(self.name, title, profiled=("reporting",), reads_causes=self.causes != 1, paper=paper)

    def residuals(self, block: Lives) -> Residuals:
        before = 0.0 if block.entry is None else self._log_silence(block.entry)
        return before - self._log_silence(block.typical), block.failed, block.weight

    # ---- simulation

    def design(self, parts: int = 1000, until: Numbers | None = None, recorded: float = 1.0) -> LifePlan:
        """The arguments of `simulate`.

        Args:
            parts: How many lives.
            until: The age to which they are watched: one number, or one for each part.
            recorded: The share of reports that name a cause.

        Returns:
            The plan.
        """
        if until is None:
            raise InputError("give until, the age to which parts are watched")
        if not 0 <= recorded <= 1:
            raise InputError(f"recorded must lie between 0 and 1, not {recorded!r}")
        return LifePlan.of(parts, until)._replace(recorded=np.full(parts, float(recorded)))

    def design_like(self, data: Lifetimes) -> LifePlan:
        plan = LifePlan.like(data)._replace(failures=None)
        # An unreported part has to be censored somewhere, so none is watched beyond the data.
        return plan._replace(until=np.minimum(plan.until, np.max(data.time if data.upper is None else data.upper)))

    def draw(self, key: Array, plan: LifePlan, capacity: int) -> LifeRows:
        law, share, reporting = self._by_cause()
        lives, uniforms = jax.random.split(key)
        uniform = jax.random.uniform(uniforms, (2, len(plan.until)))
        before = jnp.zeros_like(uniform[:1]) if plan.entry is None else law.cumulative_hazard_by(plan.entry)
        life = law.inverse_cumulative_hazard(before + unit_exponentials(lives, (1, len(plan.until))))
        # Given no report by its entry, a part is either due to be reported under some cause, or never will be.
        due = jnp.cumsum(share * reporting * jnp.exp(-before), axis=0)
        cause = jnp.sum(due <= uniform[0] * (due[-1] + jnp.sum(share * (1 - reporting))), axis=0)
        life = jnp.sum(jnp.where(cause == jnp.arange(len(share))[:, None], life, 0.0), axis=0)
        rows = watch(jnp.where(cause < len(share), life, jnp.inf), plan)
        if not self.several or plan.recorded is None:
            return rows
        return rows._replace(cause=jnp.where(rows.failed & (uniform[1] < plan.recorded), cause, -1).astype(jnp.int8))

    # ---- for users

    def life(self) -> Law | Mixture:
        """Returns the law of the true life, reported or not."""
        return Mixture(self.share, self.lifetime, np.zeros(())) if self.several else self.lifetime

    def policy(self) -> Policy:
        return super().policy() if self.several else self.lifetime.policy()

    def em_algorithm(self) -> EMAlgorithm:
        return ReportingEM(self)

    def maxima(self) -> Maxima:
        return ReportingMaxima(self)

    def forecasting(self) -> Forecasting:
        return ReportForecasting(self)

    def silent_failures(self, data: Lifetimes) -> Float[Array, "*causes"]:
        """The failures so far that were never reported.

        Args:
            data: The parts.

        Returns:
            Their expected number, by cause if there are several.
        """
        places = np.arange(doubled(data.size, 1024))  # so that small tables share one program
        rows = with_every_column(data.rows_at(np.minimum(places, data.size - 1), places < data.size))
        return expected_failures(self.bind(data), rows, 0.0)[0]

    def forecast(self, data: Lifetimes, horizon: Numbers) -> Forecast:
        """The failures to expect among the parts with no report.

        Args:
            data: The parts.
            horizon: How much further each of them ages.

        Returns:
            Those that will be `reported`, and the `total`.
        """
        rows = data.rows_at(np.arange(data.size), np.ones(data.size, bool))
        return expected_failures(self.bind(data), rows, checked_amount("horizon", horizon))[1]
