"""The parametric bootstrap: intervals, and tests whose null law is simulated."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..data import Data
from ..data.groups import Groups
from ..data.table import Index
from ..errors import InputError, check_count, check_limit
from ..fitting.fleet import fit_groups
from ..fitting.problem import Settings
from ..models.base.model import Model
from ..models.base.plans import LifePlan, Plan
from ..runtime.jobs import Arrays, Job, Resources, run_jobs
from ..solvers.driver import CONVERGED, UNBOUNDED
from .fitted import Diagnostic, Fitted
from .profile import signed_roots
from .quantities import Arguments, Parameters, Quantity, positions
from .replication import Sources, fitted_sources, replicate
from .wald import TestResult

FEWEST = 0.5  # with a smaller share of usable replications, a bootstrap has no answer
FEW_TABLES, KEPT_ROWS = 4000, 1 << 18  # the most that a small job simulates, and that a fit keeps
TIED = 1e-5  # statistics closer than this differ only by the solvers' tolerance


@dataclasses.dataclass
class Replications:
    """Simulated data sets, each a group of one table."""

    data: Data
    groups: Groups
    truth: Float[np.ndarray, "replications entries"]
    resources: Resources
    fits: dict[tuple, tuple[Model, Fitted]] = dataclasses.field(default_factory=dict)

    def fitted(self, model: Model, settings: Settings, search: bool = False) -> Fitted:
        """Fitted as the data were, from the same starts. Without `search`, any change points stay at the truth."""
        if (key := (id(model), settings, search)) not in self.fits:
            given = None if search else self.truth
            found, arrays = fit_groups(model, self.data, self.groups, settings, self.resources, given=given)
            self.fits[key] = model, Fitted(found, self.data, self.groups, None, arrays, settings, self.resources)
        return self.fits[key][1]


Measure = Callable[[Replications], np.ndarray]
Kept = dict[tuple, Replications]  # of one fit, so that its next bounds need not draw and fit them again


def _measure_batch(
    measure: Measure, sources: Sources, which: Index, numbers: Index, seed: int, resources: Resources, kept: Kept | None
) -> Arrays:
    key = (seed, *(each.tobytes() for each in (sources.streams, sources.values, which, numbers)))
    if kept is None or (replications := kept.get(key)) is None:
        replications = Replications(*replicate(sources, which, numbers, seed), sources.values[which], resources)
        if kept is not None and sum(each.data.rows for each in (replications, *kept.values())) <= KEPT_ROWS:
            kept[key] = replications
    return {"measured": measure(replications)}


def measured(
    measure: Measure,
    sources: Sources,
    which: Index,
    numbers: range,
    seed: int,
    resources: Resources,
    kept: Kept | None = None,
) -> np.ndarray:
    """`measure` of these replications of each source in `which`: shape (which, numbers, ...).

    Only a small job's are `kept`.
    """
    total = len(which) * len(numbers)
    size = min(sources.batch, resources.chunk or total, -(-total // resources.slots) if total >= 256 else total)
    inner = Resources(workers=resources.slots if size == total else 1, dtype=resources.dtype, bulk=True)

    places = np.arange(total)
    if total <= size * resources.slots:  # sources differ in cost, so in a single turn each worker takes some of each
        places = np.argsort(places % len(numbers) * -(-total // size) // len(numbers), kind="stable")

    def job(start: int) -> Job:
        def arguments() -> tuple:
            source, number = np.divmod(places[start : start + size], len(numbers))
            used, source = np.unique(which[source], return_inverse=True)
            return measure, sources.take(used), source, numbers.start + number, seed, inner, kept

        return Job("", min(size, total - start), _measure_batch, arguments)

    results = dict(run_jobs([job(start) for start in range(0, total, size)], resources.lasting()))
    found = np.concatenate([results[n]["measured"] for n in range(len(results))])[np.argsort(places, kind="stable")]
    return found.reshape(len(which), len(numbers), *found.shape[1:])


def check_replications(replications: int, seed: int) -> None:
    check_count("replications", replications)
    check_limit("replications", replications)
    check_count("seed", seed, least=0)


def _positions(
    model: Model, settings: Settings, quantity: Quantity, arguments: Arguments, replications: Replications
) -> Float[np.ndarray, "replications arguments"]:
    fitted = replications.fitted(model, settings)
    return np.where(fitted.converged[:, None], positions(fitted.problem, quantity, arguments, fitted.values), np.nan)


def _roots(
    model: Model, settings: Settings, quantity: Quantity, arguments: Arguments, replications: Replications
) -> Float[np.ndarray, "replications arguments"]:
    fitted = replications.fitted(model, settings)
    truths, which = np.unique(replications.truth, axis=0, return_inverse=True)
    return signed_roots(
        fitted, quantity, arguments, positions(fitted.problem, quantity, arguments, truths)[which.reshape(-1)]
    )


class Simulated(NamedTuple):
    """Tail points of a statistic's bootstrap law."""

    points: Float[np.ndarray, "groups arguments 2"]
    failed: Int[np.ndarray, "groups"]


def _ends_at_fixed_ages(plan: Plan) -> bool:
    if isinstance(plan, LifePlan):
        return plan.failures is None and bool(np.isfinite(plan.until).any())
    return bool(np.any(plan.gap > 0))


def tail_points(
    fitted: Fitted,
    quantity: Quantity,
    arguments: Arguments,
    roots: bool,
    tail: float,
    replications: int,
    seed: int,
    kept: Kept,
) -> Simulated:
    """The points that cut `tail` off each end of the law of the positions, or of their signed roots at the truth."""
    check_replications(replications, seed)
    needed = math.ceil(1 / tail - 1 - 1e-9)  # with fewer, even the extremes lie inside the percentiles
    if replications < needed:
        raise InputError(f"a bootstrap interval at this level needs at least {needed} replications, not {replications}")
    fitted = fitted if quantity.portable else fitted.here()
    found = Simulated(
        np.full((fitted.groups.size, len(arguments), 2), np.nan), np.full(fitted.groups.size, replications)
    )
    measure = functools.partial(_roots if roots else _positions, fitted.model, fitted.settings, quantity, arguments)
    resources = fitted.resources.lasting()
    small = not (resources.bulk or resources.executor) and fitted.groups.size * replications <= FEW_TABLES
    for groups, sources in fitted_sources(fitted, np.flatnonzero(fitted.converged)):
        pieces = min(len(groups), -(-len(groups) * replications // 200_000))
        for which in np.array_split(np.arange(len(groups)), pieces):
            drawn = measured(measure, sources, which, range(replications), seed, resources, kept if small else None)
            drawn = np.sort(drawn, axis=1)
            usable = np.sum(~np.isnan(drawn), axis=1, keepdims=True)
            # Rank r of n stands for the share r / (n + 1), and ranks between are interpolated.
            rank = np.clip((usable + 1) * np.array([[tail], [1 - tail]]) - 1, 0, np.maximum(usable - 1, 0))
            below, above = (np.take_along_axis(drawn, f(rank).astype(int), axis=1) for f in (np.floor, np.ceil))
            with np.errstate(invalid="ignore"):
                points = np.where(below == above, below, below + (above - below) * (rank % 1))
            if roots and not isinstance(quantity, Parameters) and _ends_at_fixed_ages(sources.plans):
                # Near such an age the root's law is a lattice that shifts with the truth, and a bootstrap can misplace
                # it. There, calibration may only widen the bounds.
                edge = special.ndtri(tail)
                points = np.stack([np.minimum(points[:, 0], edge), np.maximum(points[:, 1], -edge)], axis=1)
            points = np.where(usable >= max(FEWEST * replications, needed), points, np.nan)
            found.points[groups[which]] = points.transpose(0, 2, 1)
            found.failed[groups[which]] -= usable.max(axis=(1, 2))
    return found


def _next_round(reached: Int[np.ndarray, "groups"], done: int, enough: int) -> int:
    """Replications for each group. A round ends by waiting for its slowest fit, so it is as long as all should need."""
    needed = (enough - reached.max()) * (done + 1) // (reached.max() + 2)
    return int(max(enough + enough // 2, done // 2, needed))


def bootstrap_test(
    null: Fitted, observed: np.ndarray, measure: Measure, replications: int, seed: int, enough: int | None = None
) -> TestResult:
    """The share of data sets, simulated from `null`, whose statistic reaches the observed one.

    With `enough`, a group stops once that many have (Besag and Clifford, "Sequential Monte Carlo p-values"). Its
    p-value is still exact, and is coarse only where it is large.
    """
    check_replications(replications, seed)
    if enough is not None:
        check_count("enough", enough)
    reached, used, failed = (np.zeros(null.groups.size, int) for _ in range(3))
    limit = replications + 1 if enough is None else enough
    for groups, sources in fitted_sources(null, np.flatnonzero(null.converged & np.isfinite(observed))):
        which, done = np.arange(len(groups)), 0
        while len(which) and done < replications:
            step = replications if enough is None else _next_round(reached[groups[which]], done, enough)
            numbers = range(done, min(done + min(step, max(1, (1 << 21) // len(which))), replications))
            drawn, group = measured(measure, sources, which, numbers, seed, null.resources), groups[which]
            hits = drawn >= observed[group, None] - TIED
            counted = reached[group, None] + np.cumsum(hits, axis=1) - hits < limit
            for total, flags in ((reached, hits), (used, ~np.isnan(drawn)), (failed, np.isnan(drawn))):
                total[group] += np.sum(flags & counted, axis=1)
            which, done = which[reached[group] < limit], numbers.stop
    p_value = np.where(reached >= limit, reached / np.maximum(used, 1), (reached + 1) / (used + 1))
    answered = (used > 0) & (used >= FEWEST * (used + failed))
    return TestResult("bootstrap", observed, np.where(answered, p_value, np.nan), None, used, failed)


def likelihood_ratio(null: Arrays, alternative: Arrays, spikes: bool = False) -> np.ndarray:
    """The alternative contains the null, so a lower maximum is a local one and counts as no gain. So do `spikes`,
    where the alternative found nothing else."""
    both = (null["status"] == CONVERGED) & (alternative["status"] == CONVERGED)
    ratio = 2 * (alternative["loglik"] - null["loglik"])
    barren = spikes & (null["status"] == CONVERGED) & (alternative["status"] == UNBOUNDED)
    return np.where(barren | (both & (ratio <= TIED)), 0.0, np.where(both, ratio, np.nan))


def _ranked(null: Fitted, alternative: Fitted, tie_break: Diagnostic | None) -> np.ndarray:
    ratio = likelihood_ratio(null.arrays, alternative.arrays, bool(alternative.model.failure_modes().names()))
    return ratio if tie_break is None else np.where(ratio == 0, -1 / (1 + np.abs(null.diagnostic(tie_break))), ratio)


def _ratios(
    models: list[tuple[Model, Settings]], tie_break: Diagnostic | None, replications: Replications
) -> np.ndarray:
    null, alternative = (
        replications.fitted(model, dataclasses.replace(own, tol=max(own.tol, model.maxima().ridge_tol)), search=True)
        for model, own in models
    )
    return _ranked(null, alternative, tie_break)


def likelihood_ratio_test(
    null: Fitted,
    alternative: Fitted,
    replications: int,
    seed: int,
    enough: int | None,
    tie_break: Diagnostic | None = None,
) -> TestResult:
    """Data sets whose ratio is 0 rank below the rest, in the order of the size of `tie_break` at the null's fit."""
    measure = functools.partial(_ratios, [(each.model, each.settings) for each in (null, alternative)], tie_break)
    result = bootstrap_test(null, _ranked(null, alternative, tie_break), measure, replications, seed, enough)
    return dataclasses.replace(result, statistic=_ranked(null, alternative, None))
