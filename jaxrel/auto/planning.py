"""What `analyze` advises: the best model's plan if the verdicts bear it out, and otherwise today's practice."""

import itertools
from functools import cached_property

import jax
import numpy as np
import polars as pl

from ..data import Data, Events, failures_in
from ..data.cuts import entry_ages
from ..data.groups import Groups
from ..data.kinds import PM
from ..decisions.advice import Advice, act_of, advise, policy_of, saving_by
from ..decisions.maintenance import Plan, best_interval
from ..decisions.practice import practice_in
from ..decisions.words import WORK, as_now, length, plan_in_words
from ..errors import InputError
from ..models.wrappers.stated import in_words, model_at, values_seen
from ..report.page import Finding
from .drivers import FEW_LEVELS, KEPT, Drivers
from .verdicts import LIKELY, UNKNOWN, Verdicts

WHAT_TO_DO = "What should we do?"
MOST_GROUPS = 24


def work_in(data: Data) -> str:
    """The planned cost is that of the work which the log shows."""
    return "replacement" if not isinstance(data, Events) else "pm" if data.holds(PM) else "overhaul"


class Planning:
    def __init__(self, verdicts: Verdicts, drivers: Drivers, costs: tuple[float, float]) -> None:
        self.verdicts, self.drivers, self.costs, self.data = verdicts, drivers, costs, verdicts.data
        self.fit, self.act = verdicts.best.fit, work_in(self.data)
        self.topic = "pm" if self.act == "pm" else "wear"
        self.today = float(practice_in(self.data, Groups.of_size(self.data.size), self.act).interval[0])

    @cached_property
    def _by_the_model(self) -> Advice | None:
        try:
            priced = act_of(self.fit) == self.act and self.fit.model.policy() is not None
        except InputError:
            return None
        return advise(self.fit, self.costs, self.verdicts.level) if priced else None

    @cached_property
    def advice(self) -> Advice | None:
        """The model's, unless what it rests on is in doubt."""
        answer = self.verdicts.on(self.topic).answer
        if any(map(self.verdicts.doubted, ("wear", self.topic))) or (found := self._by_the_model) is None:
            return None
        if self.act == "overhaul":  # which the log has not tried, so a hint of wear is too little
            return found if answer in LIKELY[:2] or not found.followed[0] else None
        harmless = not found.followed[0] and self.act != "pm"
        return found if answer in (*LIKELY, "In part.") or found.saving.lower[0] > 0 or harmless else None

    @cached_property
    def plan(self) -> Plan | None:
        advice = self.advice
        if advice is not None and (advice.followed[0] or np.isnan(advice.best.interval)):
            return advice.best
        if self.act != "pm" and self._by_the_model is None:
            return None
        watched = self.data.counts @ (self.data.unit_ends() - entry_ages(self.data))
        rate = self.costs[0] / self.today + self.costs[1] * failures_in(self.data) / watched
        bounds = (np.nan, np.nan) if advice is None else (min(self.today, advice.today.longest[0]), np.inf)
        plan = Plan._make((*np.array([self.today, rate]), np.isinf(self.today), *np.array(bounds)))
        plan.note = self._in_doubt() if advice is None else plan_in_words(self.fit, advice, self.verdicts.level)
        return plan

    def _settings(self) -> list[dict]:
        """Each kept column at its levels, or else at a low and a high value."""
        labels, choices = self.data.labels, {}
        for name in (each.column for each in self.drivers.those(KEPT) if each.column in labels.columns):
            codes, values, _ = labels.column(name)
            present, numbers = values[np.unique(codes)].tolist(), values_seen(self.data, name)
            if numbers is not None and len(present) > FEW_LEVELS and f"factor({name})" not in self.drivers.terms:
                present = np.quantile(numbers, [0.1, 0.9], method="nearest").tolist()
            choices[name] = present
        every = itertools.islice(itertools.product(*choices.values()), MOST_GROUPS)
        return [dict(zip(choices, each, strict=True)) for each in every if each]

    @cached_property
    def table(self) -> pl.DataFrame:
        """The whole fleet first. A group's interval stops where the data stop, as the fleet's does."""
        advice, plan, level = self.advice, self.plan, self.verdicts.level

        def row(group: str | None, interval: float, saving: np.ndarray) -> dict:
            shares = dict(zip(("saving", "saving_lower", "saving_upper"), saving[:, 0], strict=True))
            return {"group": group, "interval": float(interval), "today": self.today} | shares

        saving = np.zeros((3, 1)) if advice is None else np.array(advice.saving)
        rows = [row(None, np.nan if plan is None else float(plan.interval), saving)]
        if advice is not None and self.fit._description.covariates is not None and (settings := self._settings()):
            models = jax.tree.map(lambda *each: np.stack(each), *(model_at(self.fit.model, each) for each in settings))
            own = best_interval(models, *self.costs).interval
            own = np.where(own <= advice.today.longest[0], own, self.today)
            for at, each in zip(settings, own, strict=True):
                saving = np.zeros((3, 1))
                if each != self.today:
                    saving = np.array(saving_by(self.fit, each[None], advice.today, self.costs, level, at))
                rows.append(row(in_words(at), each, saving))
        return pl.DataFrame(rows, schema_overrides={"group": pl.String})

    def _by_group(self) -> str:
        groups = self.table.tail(-1).filter(pl.col("interval") != pl.col("today")).sort("interval")
        if not groups.height:
            return ""
        ends = dict(groups.select("group", "interval")[[0, -1]].rows())
        said = ", to ".join(f"{length(interval, self.data)} for {name}" for name, interval in ends.items())
        rest = " The other groups go on as now." * (groups.height < self.table.height - 1)
        return f"The groups differ, and each has its own interval: {'from ' * (len(ends) > 1)}{said}.{rest}"

    def _in_doubt(self) -> str:
        said = [as_now(self.act, self.today, self.data)]
        if self.act == "pm":
            said.append("The data do not show that PMs prevent failures, so they cannot price another interval.")
            said.append("A trial would: do them half as often on some units, chosen by lot.")
            said.append("An overhaul is other work, at its own price: see jaxrel decide --policy overhaul.")
        else:
            said.append(f"Only wear would make {WORK[self.act]} pay, and that is not established.")
        if self.act != "pm" and not self.verdicts.misfits and (found := self._by_the_model) and found.followed[0]:
            best = length(float(found.best.interval), self.data)
            said.append(f"If it is real, an interval of about {best} is best: try that on a few units.")
        return " ".join(said)

    @cached_property
    def finding(self) -> Finding:
        if self.act != "pm" and self._by_the_model is None:
            return Finding(WHAT_TO_DO, UNKNOWN, "In the best model no planned work changes what happens.")
        if self.advice is None:
            return Finding(WHAT_TO_DO, "", self._in_doubt())
        flags = "--policy {} --planned-cost {:g} --failure-cost {:g}".format(policy_of(self.fit), *self.costs)
        command = f"jaxrel decide {self.verdicts.source} --model {self.verdicts.best.proposal.flags} {flags}"
        note = self.advice.best.note.replace(" For others, give covariates= (--covariate).", "")
        note += " The model does not fit well, so take that as a rough guide." * self.verdicts.misfits
        said = plan_in_words(self.fit, self.advice, self.verdicts.level), note.strip(), self._by_group()
        return Finding(WHAT_TO_DO, "", " ".join(filter(None, said)), command)
