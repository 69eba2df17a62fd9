"""One fit's units in a plan: what each calendar would cost them, and their forecast under those that are chosen."""

import dataclasses
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..data import Events
from ..data.calendar import as_recorded
from ..data.groups import Groups
from ..data.kinds import PM
from ..data.table import Index, evolve
from ..decisions.practice import practice_in
from ..decisions.words import TRIAL
from ..errors import InputError, check_limit
from ..forecasting.group import GroupForecast
from ..forecasting.period_effects import LIKELIER
from ..forecasting.scenario import AS_BEFORE, Scenario, Service
from ..forecasting.upkeep import NEVER, since_last
from ..results.forecasts.request import ForecastRequest
from ..results.result import Fit
from .amounts import Amounts, by_row
from .calendars import calendars, longest_spans
from .failures import ACTS, table_of, with_stops
from .programme import Choices

PerUnit = Float[np.ndarray, "units"]


class Question(NamedTuple):
    horizon: float
    periods: int
    discount: float
    usage: Amounts
    asked: ForecastRequest

    @property
    def length(self) -> float:
        return self.horizon / self.periods

    def worth(self, share: float) -> Float[np.ndarray, "periods"]:
        """Today, of money that is spent this `share` of the way through each period."""
        return np.exp(-self.discount * self.length * (np.arange(self.periods) + share))


class Prices(NamedTuple):
    planned: Amounts
    failure: Amounts
    hours: Amounts


class Kind:
    """`whole` is the fit that the user gave, of which `fit` is one group with these `members`."""

    def __init__(
        self, name: str | None, fit: Fit, whole: Fit, members: Index, question: Question, prices: Prices
    ) -> None:
        self.name, self.fit, self.question, self.of_parts = name, fit, question, not isinstance(fit.data, Events)
        forecasting = fit._fitted.model.forecasting()
        if forecasting.counts_claims or fit.data.labels.warranty is not None:
            raise InputError("a plan is for units that you maintain, and not for those under a warranty")
        self.as_before = Scenario(question.horizon, plan=AS_BEFORE, replace=self.of_parts, usage=question.usage)
        self.as_before = self.as_before.of_units(members, whole.data.size)
        self.as_before.check(fit._fitted.model, fit._fitted.values[0][fit._space.estimated])
        self.basis = dataclasses.replace(question.asked.basis(fit, question.horizon), needed=LIKELIER)
        if not len(self.basis.draws.values):
            raise InputError(f"{name or 'the fit'}: {' '.join(self.basis.draws.notes)} Pool it, or give it a prior.")
        usual = "pm" if self.basis.pms_matter and fit.data.holds(PM) and not self.of_parts else "replace"
        planned = prices.planned if isinstance(prices.planned, Mapping) else {usual: prices.planned}
        self.jobs = [job for job in ACTS if job in planned]
        if "pm" in self.jobs and not self.basis.pms_matter:
            raise InputError(
                f"{name or 'the fit'}: its model does not say what a PM does, so only 'replace' can be planned"
            )
        self.service = self._without_those_jobs()
        fleet, wanted = self.basis.fleet, self.service.counts > 0
        rows = members[np.append(np.arange(fleet.data.size), fleet.holders)]
        hours = prices.hours if isinstance(prices.hours, Mapping) else dict.fromkeys(self.jobs, prices.hours)
        if lacking := set(self.jobs) - hours.keys():
            raise InputError(f"hours is not given for {lacking.pop()!r}")
        self.failure_cost = by_row("failure_cost", prices.failure, whole.data, rows, wanted)
        each = [
            [by_row(n, v[job], whole.data, rows, wanted) for job in self.jobs]
            for n, v in (("planned_cost", planned), ("hours", hours))
        ]
        self.amounts, self.units = np.transpose(each), np.flatnonzero(wanted)

    @property
    def time_unit(self) -> str | None:
        """Of the horizon, if this kind tells it."""
        return self.fit.data.labels.age_unit if self.as_before.in_age else None

    def _without_those_jobs(self) -> Service:
        """Failures are mended, and other work goes on, as before."""
        service = self.as_before.service(self.basis.fleet, self.fit._fitted.model, self.basis.pms_matter)
        dropped: dict = {{"pm": "pms", "replace": "replacements"}[job]: NEVER for job in self.jobs}
        return service._replace(upkeep=service.upkeep._replace(**dropped))

    # ---- what could be done

    @cached_property
    def options(self) -> tuple[np.ndarray, Bool[np.ndarray, "options periods"]]:
        """Each one's job and calendar. The first is to do nothing."""
        periods = self.question.periods
        own = [calendars(periods, job == "pm", len(self.units)) for job in self.jobs]
        check_limit("calendars times units in a plan", sum(map(len, own)) * len(self.units), "Use fewer periods.")
        return np.append(0, np.repeat(np.arange(len(own)), list(map(len, own)))), np.vstack(
            [np.zeros(periods, bool), *own]
        )

    @cached_property
    def _factor(self) -> float:
        """The fleet's recent level, as a forecast has it."""
        found = self.basis.factors(self.service, np.array([self.question.horizon]), 1.0)
        return 1.0 if found is None else float(found[0].mean())

    @cached_property
    @jax.enable_x64(True)
    def failures(self) -> Float[np.ndarray, "2 units options"]:
        """Over the horizon: as they are, and at their present value."""
        (jobs, flags), question = self.options, self.question
        tables = [table_of(job, self.basis, self.service, question.periods, self.of_parts) for job in self.jobs]
        weights = self._factor * np.column_stack([np.ones(question.periods), question.worth(0.5)])
        return np.transpose([tables[job](each)[self.units] @ weights for job, each in zip(jobs, flags, strict=True)])

    def choices(self) -> Choices:
        (jobs, flags), amounts = self.options, self.amounts[self.units]
        cost = self.failure_cost[self.units, None] * self.failures[1] + amounts[:, jobs, 0] * (
            flags @ self.question.worth(0)
        )
        by_job = 1.0 * flags[:, None] * (jobs[:, None] == np.arange(len(self.jobs)))[..., None]
        return Choices(cost, self.service.counts[self.units], amounts, by_job)

    # ---- the ages that the data cover

    @cached_property
    def since(self) -> Float[np.ndarray, "units 2"]:
        """The time since each one's last PM, and since it was new."""
        data = self.service.data
        return (np.tile(data.unit_ends()[:, None], 2) if self.of_parts else since_last(cast(Events, data)))[self.units]

    @cached_property
    def covered(self) -> tuple[float, bool]:
        """The longest that the record shows units going without the first job; and whether practice is what limits
        it."""
        data, job = as_recorded(self.fit.data), self.jobs[0]
        today = practice_in(data, Groups.of_size(data.size), "pm" if job == "pm" else "overhaul")
        upkeep = self.basis.fleet.upkeep
        return float(today.longest[0]), (upkeep.pms if job == "pm" else upkeep.replacements) is not NEVER

    @cached_property
    def spans(self) -> Float[np.ndarray, "units options"]:
        usage = self.service.usage[self.units, None].clip(1e-300)
        since = self.since[:, int(self.jobs[0] == "replace")] / usage[:, 0]
        return usage * longest_spans(self.options[1], since, self.question.length)

    def too_long(self) -> Bool[np.ndarray, "units options"]:
        """Where today's practice hides what a longer wait would bring, a plan may go only a trial's length further."""
        longest, limited = self.covered
        return limited & (self.spans > np.maximum(TRIAL * longest, self.spans.min(axis=1, keepdims=True)) * (1 + 1e-9))

    # ---- what then follows

    def forecast(
        self, rows: Index | None = None, options: Index | None = None, counts: PerUnit | None = None
    ) -> GroupForecast:
        """With none of the jobs; or with so many of the units of each of these `rows` on each of these `options`."""
        service = self.service
        if rows is None or options is None or counts is None or not options.any():
            return GroupForecast(self.basis, self.as_before, service)
        places = np.sort(np.append(np.flatnonzero(service.counts <= 0), self.units[rows]))
        chosen, own = service.counts[places] > 0, np.zeros(len(places), int)
        own[chosen] = options
        if len(places) > len(service.counts):  # parts that shared a row go different ways
            shares = np.ones(len(places))
            shares[chosen] = counts / service.counts[self.units[rows]]
            data, outlook = service.data.take(places, labelled=False), service.outlook
            each = {name: getattr(service, name)[places] for name in ("names", "usage", "delay", "room")}
            service = service._replace(
                **each, counts=np.round(service.counts[places] * shares), data=evolve(data, count=data.counts * shares)
            )
            service = service._replace(outlook=outlook and outlook._replace(source=outlook.source[places]))
        jobs, flags = (each[own] for each in self.options)
        return GroupForecast(
            self.basis, self.as_before, with_stops(service, flags, np.array([ACTS[job] for job in self.jobs])[jobs])
        )
