"""Groups with too few failures to stand alone, which `analyze` lets borrow from the rest."""

import shlex
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ..bayes.roles import roles_of
from ..data import Data, Events, without_causes
from ..data.groups import Groups
from ..decisions.advice import Advice, act_of, advise
from ..decisions.practice import practice_in
from ..decisions.words import as_now, plan_in_words
from ..models.base.narration import Proposal
from ..report.page import Finding
from ..results.drawn import B10
from ..results.fit import fit
from ..results.notes import FEW_FAILURES
from ..results.pooled import PooledFit
from ..results.summary import first_names
from ..wording import unit_of, with_range
from .candidates import PRICE, Trial, trial_of
from .planning import WHAT_TO_DO, work_in
from .verdicts import command_for

FEWEST_GROUPS, MOST_PARAMETERS = 3, 4
COMPARED, BORROWED = "How do the groups compare?", "What does the rest of the fleet add?"
FROM_THE_POOL = "This rests on the pooled fit."


class Pooling(NamedTuple):
    proposal: Proposal
    fit: PooledFit
    flags: str
    score: float


def _scale_of(trial: Trial) -> str | None:
    """The one parameter that sets the scale of time, in a small model that allows for wear and has no hidden labels."""
    if trial.fit is None or trial.uses_causes or "wear" not in trial.proposal.topics or trial.fit._fitted.has_frailty:
        return None
    model = trial.fit._fitted.model
    if model.space().size > MOST_PARAMETERS or any(slot.searched for slot in model.slots()):
        return None
    timed = [role.label for role in roles_of(model)[0] if role.shift]
    return timed[0] if len(timed) == 1 else None


def _pooled(trial: Trial, scale: str, data: Data, by: str, options: dict) -> Pooling | None:
    own = cast(PooledFit, fit(trial.model, data, by=by, pool=scale, **options))
    if not own._fitted.converged.any():
        return None
    score = PRICE * len(own._population.estimate) - 2 * np.nansum(own.loglik) + trial.proposal.handicap
    return Pooling(trial.proposal, own, f"{trial.proposal.flags} --pool {scale}", float(score))


def pooled_if_thin(data: Data, trials: Sequence[Trial], by: str, options: dict) -> Pooling | None:
    """The candidates' pooled fits compete as plain ones do. A fit by mode has copies of parts, and not groups."""
    failures = next((np.atleast_1d(each.fit.failures) for each in trials if each.fit is not None), np.zeros(0))
    if len(failures) < FEWEST_GROUPS or failures.min() >= FEW_FAILURES or data.labels.copies > 1:
        return None
    data, options = without_causes(data), {name: options[name] for name in ("seed", "workers") if name in options}
    offered = [(trial, scale) for trial in trials if (scale := _scale_of(trial)) is not None]
    if not offered:
        return None
    # The plainest is always tried, since lumping unlike groups makes a richer model seem needed.
    plainest = min(offered, key=lambda each: (each[0].model.space().size, each[0].proposal.handicap))
    lumped = min(offered, key=lambda each: trial_of(each[0].proposal, data, options).score)
    found = [_pooled(*each, data, by, options) for each in ([plainest] if lumped is plainest else [plainest, lumped])]
    return min(filter(None, found), key=lambda each: each.score, default=None)


def _life(pooling: Pooling) -> str:
    """What the ranking is by, in words."""
    name = pooling.fit._headline_quantity
    return (
        name
        if name != B10
        else "the age by which a tenth have their first failure"
        if isinstance(pooling.fit.data, Events)
        else "B10 life"
    )


def on_all_groups(pooling: Pooling, level: float, source: str) -> Finding:
    own, by = pooling.fit, str(pooling.fit.by)
    table, unit = own.ranking(level=level), unit_of(own.data)
    thin = int(np.sum(own.failures < FEW_FAILURES))
    said = [
        f"{thin:,} of {len(own):,} groups have under {FEW_FAILURES} failures, so all were pooled, as "
        f"{pooling.proposal.title}."
    ]
    said += [each.replace(B10, "B10 life") for each in own._further_findings(level)]
    if differ := own._chance_alike <= 0.05:
        first, contenders = table.row(0, named=True), table.filter(table["rank_lower"] == 1)["group"].to_list()[1:]
        life = with_range([first[name] for name in ("estimate", "lower", "upper")], unit=unit)
        said.append(
            f"By {_life(pooling)}, the worst is {first['group']}, at {life}; the chance that it truly is the worst is "
            f"{first['chance_first']:.0%}."
        )
        said += [f"It could also be {first_names(contenders)}."] * bool(contenders)
    command = command_for(pooling.flags, f"{source} --by {shlex.quote(by)}")
    return Finding(COMPARED, "They differ." if differ else "No clear difference.", " ".join(said), command)


class ThinGroup:
    """One group's answers from the pooled fit."""

    def __init__(self, pooling: Pooling, group: int, level: float, costs: tuple[float, float] | None) -> None:
        self.title, self.fit, self.level, self.costs = pooling.proposal.title, pooling.fit._one(group), level, costs

    @property
    def borrows(self) -> bool:
        return bool(self.fit.status == "converged" and self.fit.failures < FEW_FAILURES)

    @property
    def finding(self) -> Finding:
        life = with_range(self.fit.b_life(10, self.level)[:3], unit=unit_of(self.fit.data))
        count = f"{self.fit.failures:,.0f} failure{'s' * int(self.fit.failures != 1)}"
        pooled = f"Pooled with the others, as {self.title}, a tenth have a first failure by age {life}."
        return Finding(BORROWED, "", f"With {count}, this group says little alone. {pooled}")

    @cached_property
    def advice(self) -> Advice | None:
        """Only if the costs are those of the model's planned work, and the data show that it saves anything."""
        if self.costs is None or act_of(self.fit) != work_in(self.fit.data):
            return None
        found = advise(self.fit, self.costs, self.level)
        return found if found.followed[0] and found.saving.lower[0] > 0 else None

    @property
    def on_the_plan(self) -> Finding:
        if self.advice is not None:
            return Finding(WHAT_TO_DO, "", f"{FROM_THE_POOL} {plan_in_words(self.fit, self.advice, self.level)}")
        data, act = self.fit.data, work_in(self.fit.data)
        today = float(practice_in(data, Groups.of_size(data.size), act).interval[0])
        return Finding(WHAT_TO_DO, "", f"{as_now(act, today, data)} Even pooled, the data show no change that pays.")
