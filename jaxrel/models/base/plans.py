"""Designs for simulation: what is fixed before any failure is drawn."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Numbers
from ...data import Events, Lifetimes
from ...data.kinds import END, FAILURE, PAD, PM, START
from ...data.packing import round_up
from ...data.table import checked_amount, is_traced, numpy_unless_traced
from ...errors import InputError, check_count, check_limit


def check_rows(units: int, each: int) -> None:
    check_limit("simulated rows", float(min(int(units) * int(each), 10**300)), "Simulate fewer, in several runs.")


class EventPlan(NamedTuple):
    """For each unit, a list of stops. A FAILURE stop waits for the next failure; any other comes `gap` after the
    stop before it, with however many failures fall in between."""

    gap: Float[np.ndarray, "units stops"]
    kind: Int[np.ndarray, "units stops"]
    recorded: Float[np.ndarray, "units"] | None = None  # the chance that a failure's cause is recorded
    covariates: Float[np.ndarray, "units covariates"] | None = None
    factor: Float[Array, "units *stops"] | None = None  # on the rate of failures
    stop_covariates: Float[np.ndarray, "units stops covariates"] | None = None  # up to each, where they change

    @classmethod
    def repeated(cls, units: int, gap: Numbers, kind: Numbers, recorded: float = 0.0) -> "EventPlan":
        check_count("units", units)
        if not 0 <= recorded <= 1:
            raise InputError(f"recorded must lie between 0 and 1, not {recorded!r}")
        check_rows(units, np.size(kind))
        shape = (units, np.size(kind))
        gap = numpy_unless_traced(gap).broadcast_to(gap, shape)
        kind = np.broadcast_to(np.asarray(kind, np.int8), shape)
        return cls(gap, kind, np.full(units, float(recorded)) if recorded else None)

    @classmethod
    def until(cls, units: int, failures: int | None, until: Numbers | None, recorded: float = 0.0) -> "EventPlan":
        if (failures is None) == (until is None):
            raise InputError("give either failures (how many each unit has) or until (how long each is watched)")
        if failures is not None:
            check_count("failures", failures)
            check_rows(1, failures)
            return cls.repeated(units, np.zeros(failures), [FAILURE] * failures, recorded)
        return cls.repeated(units, checked_amount("until", until).reshape(-1, 1), [END], recorded)

    @classmethod
    def between_failures(cls, units: int, pms: int, failures_per_pm: int) -> "EventPlan":
        check_count("pms", pms, least=0)
        check_count("failures_per_pm", failures_per_pm)
        check_rows(pms + 1, failures_per_pm + 1)
        kinds = (([FAILURE] * failures_per_pm + [PM]) * (pms + 1))[:-1]
        return cls.repeated(units, np.zeros(len(kinds)), kinds)

    @classmethod
    def calendar(cls, units: int, pm_times: Numbers, until: Numbers) -> "EventPlan":
        times, until = checked_amount("pm_times", pm_times), checked_amount("until", until)
        xp = numpy_unless_traced(times, until)
        times = xp.atleast_1d(times)
        gaps = xp.diff(times, prepend=0.0, append=xp.broadcast_to(until, times.shape[:-1])[..., None])
        if not is_traced(gaps) and np.any(gaps < 0):
            raise InputError("pm_times must rise, and must not pass until")
        return cls.repeated(units, gaps, [PM] * times.shape[-1] + [END])

    @classmethod
    def like(cls, data: Events) -> "EventPlan":
        """Units whose other events all fall on failures keep their numbers of failures; the rest keep their times."""
        kind, gap, unit, age = np.asarray(data.kind), np.asarray(data.gap), data.unit_of_rows(), data.ages()
        failed, used = kind == FAILURE, kind != PAD
        timed = (data.unit_sums(used & ~failed & (kind != START) & (gap > 0)) > 0)[unit]
        last = used & np.append((unit[1:] != unit[:-1]) | ~used[1:], True)
        rows = np.flatnonzero(used & (~timed | ~failed | last))
        place = np.arange(len(rows)) - np.searchsorted(unit[rows], unit[rows])
        least = 32 if data.size == 1 and not timed.any() else 1  # so that short histories share one program
        shape = (data.size, max(least, round_up(place.max(initial=0) + 1)))
        gaps, kinds = np.zeros(shape), np.zeros(shape, np.int8)
        between = np.where(place == 0, age[rows], np.diff(age[rows], prepend=0.0))
        gaps[unit[rows], place] = np.where(timed[rows], between, np.where(failed, 0.0, gap)[rows])
        kinds[unit[rows], place] = np.where(timed & failed, END, kind)[rows]
        recorded = None
        if data.cause is not None:
            recorded = data.unit_sums(failed & (np.asarray(data.cause) >= 0)) / np.maximum(data.failures, 1)
        changing = None
        if data.row_covariates is not None:
            changing = np.zeros((*shape, data.row_covariates.shape[1]))
            changing[unit[rows], place] = data.row_covariates[rows]
        return cls(gaps, kinds, recorded, data.covariates, None, changing)


class LifePlan(NamedTuple):
    """For each part, when watching begins and ends."""

    until: Float[np.ndarray, "parts"]
    entry: Float[np.ndarray, "parts"] | None = None
    recorded: Float[np.ndarray, "parts"] | None = None  # the chance that a failure's cause is recorded
    inspected: Bool[np.ndarray, "parts"] | None = None  # a failure is found only at the next inspection
    inspections: Float[np.ndarray, "inspections"] | None = None
    covariates: Float[np.ndarray, "parts covariates"] | None = None
    failures: Int[np.ndarray, ""] | None = None  # if given, the test stops at this failure and not at `until`
    batch: Int[np.ndarray, "parts"] | None = None  # codes from 0
    factor: Float[Array, "parts"] | None = None  # on the hazard
    masks: Float[np.ndarray, "sets"] | None = None  # the chance that each set of causes is recorded for one within it

    @classmethod
    def of(cls, parts: int, until: Numbers | None, entry: Numbers | None = None) -> "LifePlan":
        check_count("parts", parts)
        check_rows(parts, 1)
        xp = numpy_unless_traced(until, entry)
        until = np.inf if until is None else checked_amount("until", until)
        entry = None if entry is None else checked_amount("entry", entry)
        if any(np.shape(each) not in ((), (parts,)) for each in (until, entry) if each is not None):
            raise InputError(f"until and entry must be one age, or one for each of the {parts} parts")
        return cls(xp.broadcast_to(until, (parts,)), None if entry is None else xp.broadcast_to(entry, (parts,)))

    @classmethod
    def like(cls, data: Lifetimes) -> "LifePlan":
        """Survivors keep their censoring ages. A failed part's is unknown, so it is drawn from those beyond its
        failure (the conditional scheme in Davison and Hinkley, "Bootstrap Methods and their Application").
        A test whose survivors all leave at its last failure keeps its number of failures."""
        counts = data.counts
        if data.limit is not None:
            raise InputError("lives with a limit cannot be simulated; use profile or Wald intervals")
        if np.any(counts != np.round(counts)) or counts.sum() > 1e7:
            raise InputError("simulating like these data needs whole counts that sum to at most 10,000,000")
        parts = data.take(np.repeat(np.arange(data.size), counts.astype(int)), labelled=False)
        failed = np.asarray(parts.failed)
        leaving = np.asarray(parts.time if parts.upper is None else parts.upper)
        entry = np.zeros(parts.size) if parts.entry is None else np.asarray(parts.entry)
        ages, censored = np.unique(leaving[~failed], return_counts=True)
        entered, left = (np.searchsorted(np.sort(each), ages, side="right") for each in (entry, leaving))
        at_risk = entered - left + censored
        cum_hazard = np.append(0.0, np.cumsum(-np.log(np.maximum(1 - censored / at_risk, 1e-30))))
        # Evenly spread quantiles stand in for random ones, so that a design does not depend on a seed.
        quantile = (np.argsort(np.argsort(leaving, kind="stable")) * 0.6180339887498949 + 0.5) % 1
        target = cum_hazard[np.searchsorted(ages, leaving)] - np.log1p(-quantile)
        until = np.where(
            failed, np.append(ages, np.inf)[np.searchsorted(cum_hazard[1:], target, side="right")], leaving
        )
        recorded = None
        if parts.cause is not None:
            recorded = np.full(parts.size, np.mean(parts.cause[failed] >= 0) if failed.any() else 0.0)
        batch = None if parts.batch is None else np.unique(parts.batch, return_inverse=True)[1]
        plan = cls(until, parts.entry, recorded, covariates=parts.covariates, batch=batch)
        if parts.intervals.any():
            return _with_inspections(plan, parts, quantile)
        at_the_last = len(ages) == 1 and not entry.any() and np.sum(failed & (leaving >= ages[0])) == 1
        stopped = at_the_last and ages[0] == leaving.max() and parts.covariates is None
        return plan._replace(failures=np.asarray(failed.sum())) if stopped else plan


Plan = EventPlan | LifePlan


def _with_inspections(plan: LifePlan, parts: Lifetimes, quantile: np.ndarray) -> LifePlan:
    inside, failed = parts.intervals, np.asarray(parts.failed)
    lower, upper = np.asarray(parts.time)[inside], np.asarray(parts.upper)[inside]
    grid = np.unique(np.concatenate([lower, upper]))
    if np.any(np.searchsorted(grid, upper) - np.searchsorted(grid, lower) > 1):
        raise InputError(
            "the intervals overlap, so the inspection schedule cannot be told from the data and they cannot be "
            "simulated; use profile or Wald intervals"
        )
    inspected = np.where(failed, inside, quantile < inside.sum() / failed.sum())
    return plan._replace(inspected=inspected, inspections=grid)
