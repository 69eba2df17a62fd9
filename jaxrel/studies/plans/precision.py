"""The size of a life test for a wanted precision: from the expected information, and then from simulated tests."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from ...data import Lifetimes
from ...errors import InputError
from ...fitting.problem import Problem, Settings
from ...inference.bootstrap import Replications, measured
from ...inference.bounds import Request, Uncertainty
from ...inference.expected import expected_information
from ...inference.information import invert, local_coordinates
from ...inference.quantities import linearize
from ...inference.replication import Sources
from ...inference.wald import delta_errors
from ...models.base.model import Model
from ...models.base.plans import Plan
from ...runtime.jobs import Resources
from ..estimands import Estimand, labels_of
from .results import LargeSample, Simulated, Stress, size_in_words

MOST_PARTS, MOST_SIMULATED_PARTS = 10**12, 100_000
MANY = 1e8  # parts: a direction that is still flat with so many is one that the test cannot estimate
SHORTEST, LONGEST = (
    1e-12,
    12.0,
)  # tests, as cumulative hazards; by the latter all but six parts in a million have failed
MOST_WITHOUT_ESTIMATE, COVERAGE_SLACK = 0.05, 0.01
ENLARGEMENTS, CLOSE = 10, 1.15  # the search ends when a size that will do is within this factor of one that will not


def check_simulable(parts: int) -> None:
    if parts > MOST_SIMULATED_PARTS:
        raise InputError(
            f"the plan needs {parts:,} parts, and at most {MOST_SIMULATED_PARTS:,} are simulated. Ask for less, or "
            "skip the check with replications=0 (--replications 0)"
        )


def least_count(enough: Callable[[int], bool], least: int) -> int | None:
    """By bisection; None if `MOST_PARTS` are too few."""
    low, high = least - 1, MOST_PARTS
    if not enough(high):
        return None
    while high - low > 1:
        low, high = (low, middle) if enough(middle := (low + high) // 2) else (middle, high)
    return high


def rounded_up(age: float, digits: int) -> float:
    """So that the duration as it is printed is long enough."""
    step = 10.0 ** (math.floor(math.log10(age)) - digits + 1)
    return float(f"{math.ceil(age / step) * step:.{digits}g}")


def failing_share(model: Model, until: float | None) -> float:
    """The chance that a part leaves a failure on record, from the likelihood of one that does not."""
    if until is None:
        return 1.0
    with jax.enable_x64(True):
        return float(-np.expm1(float(model.log_likelihood(Lifetimes(until, False)))))


def _bounds(free: Model, target: Estimand, request: Request, drawn: Replications) -> Float[np.ndarray, "tests 3"]:
    """Each test's estimate and bounds, as `fit` gives them by default."""
    model, data = free.meet(drawn.data)
    settings = Settings(model.maxima().default_starts(), adaptive=True)
    fitted = Replications(data, drawn.groups, drawn.truth, drawn.resources).fitted(model, settings)
    # Each test's calibration has a random stream of its own, which follows its group's name.
    names = np.array([repr(each) for each in fitted.arrays["loglik"]])
    errors = Uncertainty(dataclasses.replace(fitted, names=names))
    if not fitted.converged.any():
        return np.full((drawn.groups.size, 3), np.nan)
    found = np.column_stack([target.estimates(errors), target.limits(errors, request)])
    return np.where(fitted.converged[:, None], found, np.nan)


@dataclass(frozen=True)
class Planner:
    """A width is the distance from an estimate to its bound, on the scale of the target's link."""

    truth: Model
    free: Model  # what will be fitted
    target: Estimand
    request: Request
    replications: int
    seed: int

    def width_of(self, precision: float) -> float:
        return precision if self.target.link == "identity" else math.log(precision)

    def precision_of(self, width: float) -> float:
        with np.errstate(over="ignore"):
            return float(width if self.target.link == "identity" else np.exp(width))

    @cached_property
    def _normal_point(self) -> float:
        return float(-special.ndtri(self.request.tail))

    @cached_property
    def _slopes(self) -> tuple[Float[np.ndarray, "entries free"], Float[np.ndarray, "entries"]]:
        """Of the parameters in the fit's coordinates, and of the linked quantity in the parameters."""
        problem, values = Problem.of(self.free), np.asarray(Problem.of(self.truth).given(self.truth), float)[None]
        with jax.enable_x64(True):
            _, (movable,), (jacobian,) = local_coordinates(problem, values)
        position, slopes = linearize(problem, self.target.quantity, self.target.argument, values)
        if not np.isfinite(self.target.linked(value := self.target.of(self.truth))):
            raise InputError(
                f"{self.target.name} is {value:g} in this model, which has no precision on the {self.target.link} scale"
            )
        if not np.any(np.nan_to_num(slopes[0, 0]) @ jacobian):
            raise InputError(f"{self.target.name} depends on nothing that the test would estimate")
        return jacobian[:, movable], slopes[0, 0] * self.target.link_slope(problem, float(position[0, 0]))

    def information(self, until: float | None) -> Float[np.ndarray, "entries entries"]:
        """Of one part."""
        return expected_information(self.truth, parts=1, until=until)

    def design(self, parts: int, until: float | None) -> Plan:
        return self.truth.plan(parts=parts, until=until)

    def expected_failures(self, parts: int, until: float | None) -> float:
        return parts * failing_share(self.truth, until)

    def stresses(self, parts: int, until: float | None) -> tuple[Stress, ...]:
        return ()

    def stderr(self, parts: int, until: float | None) -> float:
        """The large-sample standard error of the linked quantity; infinite if the test cannot estimate it."""
        jacobian, slopes = self._slopes
        moved = jacobian.any(axis=1)
        information = self.information(until)[np.ix_(moved, moved)]
        for label in np.array(labels_of(self.truth))[moved][np.isinf(np.diag(information))]:
            raise InputError(f"{label} has infinite information, so no normal plan holds; take it as known (--known)")
        covariance = invert(MANY * (jacobian[moved].T @ information @ jacobian[moved])[None], jacobian[None])
        error = float(delta_errors(slopes[None, None], covariance)[0, 0])
        return error * math.sqrt(MANY / parts) if error > 0 else math.inf

    def large_sample(self, parts: int, until: float | None) -> LargeSample:
        error = self.stderr(parts, until)
        return LargeSample(parts, until, self.precision_of(self._normal_point * error), error)

    def parts_for(self, precision: float, until: float | None) -> int:
        needed = (self._normal_point * self.stderr(1, until) / self.width_of(precision)) ** 2
        if not needed < MOST_PARTS:
            raise InputError(
                f"a precision of {precision:g} cannot be reached: this test says next to nothing of "
                f"{self.target.name}. Test for longer, or take a parameter as known"
            )
        return max(1, math.ceil(needed))

    def age_when(self, cum_hazard: float) -> float:
        return float(self.truth.life().quantile(-math.expm1(-cum_hazard)))

    def duration_for(self, precision: float, parts: int) -> float:
        """A longer test only adds information, so bisection finds the shortest."""
        if not (best := self.large_sample(parts, longest := self.age_when(LONGEST)).precision) <= precision:
            needed = self.parts_for(precision, longest)
            raise InputError(
                f"a precision of {precision:g} cannot be reached with {parts:,} parts: even run to failure they give "
                f"{best:.4g}. It takes at least {needed:,} parts"
            )
        low, high = SHORTEST, LONGEST
        for _ in range(26):
            enough = self.large_sample(parts, self.age_when(middle := math.sqrt(low * high))).precision <= precision
            low, high = (low, middle) if enough else (middle, high)
        return rounded_up(self.age_when(high), 4)

    def simulate(self, parts: int, until: float | None) -> Simulated:
        check_simulable(parts)
        sources = Sources.of(self.truth, self.design(parts, until))
        measure = functools.partial(_bounds, self.free, self.target, self.request)
        found = measured(measure, sources, np.zeros(1, int), range(self.replications), self.seed, Resources())[0]
        estimate, lower, upper = self.target.linked(found).T
        answered, truth = ~np.isnan(found).any(axis=1), self.target.of(self.truth)
        covered = ((found[:, 1] <= truth) & (truth <= found[:, 2]))[answered]
        coverage = float(covered.mean()) if answered.any() else math.nan

        def reached(high: np.ndarray, low: np.ndarray, share: float) -> float:
            with np.errstate(invalid="ignore"):
                widths = np.where(answered & np.isfinite(high - low), high - low, np.inf)
            return self.precision_of(np.quantile(widths, share, method="higher"))

        return Simulated(
            parts=parts,
            until=until,
            precision=reached(upper, estimate, 0.5),
            lower_precision=reached(estimate, lower, 0.5),
            precision_90=reached(upper, estimate, 0.9),
            coverage=coverage,
            coverage_mcse=math.sqrt(coverage * (1 - coverage) / max(len(covered), 1)),
            no_estimate=float(1 - answered.mean()),
            replications=self.replications,
        )

    def shortfall(self, found: Simulated, precision: float) -> float:
        """About how many times as large the test must be; 1 if it will do."""
        level, answers = self.request.level, max(found.replications * (1 - found.no_estimate), 1)
        least_coverage = level - COVERAGE_SLACK - 3 * math.sqrt(level * (1 - level) / answers)
        unsound = found.no_estimate > MOST_WITHOUT_ESTIMATE or not found.coverage >= least_coverage
        ratio = self.width_of(found.precision) / self.width_of(precision)
        return max(1.5 if unsound else 1.0, min(1.02 * ratio**2, 2.0) if ratio > 1 else 1.0)

    def enlarged(self, first: Simulated, precision: float, longer: bool) -> Simulated:
        """The first plan if it will do; or else one with more parts, or a `longer` one, that does."""

        @functools.cache
        def tried(size: float) -> Simulated:
            if longer:
                return self.simulate(first.parts, rounded_up(self.age_when(size), 4))
            return self.simulate(int(size), first.until)

        short = size = float(self.truth.life().cumulative_hazard(first.until)) if longer else first.parts  # type: ignore[arg-type]
        found = first
        for step in range(ENLARGEMENTS + 1):
            if (factor := self.shortfall(found, precision)) == 1:
                break
            if step == ENLARGEMENTS or (longer and size >= LONGEST):
                raise InputError(
                    f"a precision of {precision:g} cannot be reached: {size_in_words(found.parts, found.until)} give "
                    f"{found.precision:.4g} in simulation, with a coverage of {found.coverage:.0%} and "
                    f"{found.no_estimate:.0%} of tests without an estimate. Use more parts, or ask for less"
                )
            # Precision levels off with duration, so those steps must grow.
            short, size = (
                size,
                min(size * max(factor, 1.1) ** (step + 1), LONGEST) if longer else math.ceil(size * factor),
            )
            found = tried(size)
        while size > CLOSE * short and (longer or size - short > 1):
            middle = math.sqrt(short * size) if longer else (short + size) // 2
            if self.shortfall(tried(middle), precision) == 1:
                size, found = middle, tried(middle)
            else:
                short = middle
        return found
