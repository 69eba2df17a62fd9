"""The findings that rest on a fit of hidden health. Where grades foretell failures, they replace those that ignore
them."""

import re
from typing import Any, cast

import numpy as np
from scipy import special

from ..report.page import Finding
from ..results.result import Fit
from ..results.summary import findings
from ..wording import listed, roughly, unit_of
from .candidates import PRICE
from .inspections import Inspections, without_pms
from .planning import WHAT_TO_DO
from .verdicts import ANOTHER_MODEL, COULD, NO, QUESTIONS, UNCLEAR, UNKNOWN, UNSEEN, WHICH_MODEL, YES, command_for

FORETELL = "Do the inspections foretell failures, and which units are at risk?"
PERFECT = " --fix repair=perfect"


def on_inspections(found: Inspections, foretell: bool, horizon: float | None, level: float, source: str) -> Finding:
    command, own = command_for(found.flags, source), found.fit
    if own is None:
        return Finding(FORETELL, UNKNOWN, f"No model of health has an estimate. {found.note}".strip(), command)
    states = " ".join(findings(own, level, "wald"))
    if not foretell:
        text = "Knowing the grades does not predict the failures clearly better than the best model without them does."
        return Finding(FORETELL, UNSEEN if own.failures >= 30 else UNKNOWN, f"{text} {states}", command)
    worst, unit = own.health(horizon).head(3).rows(named=True), unit_of(own.data)
    named = [
        f"{each['unit']} ({each['chance_of_failure']:.0%} to fail within {horizon:g}{unit})"
        if horizon
        else f"{each['unit']} (even odds of a failure within {roughly(each['remaining_life'])}{unit})"
        for each in worst
    ]
    return Finding(FORETELL, YES, " ".join([f"Most at risk today: {listed(named)}."] * bool(named) + [states]), command)


def _on_pms(found: Inspections) -> tuple[str, str]:
    """The χ² law errs towards silence, since PMs that do nothing lie on the edge of the parameters."""
    own, idle = cast(Fit, found.fit), without_pms(found).fit
    if idle is None or idle.status != "converged":
        return UNKNOWN, "The model of health has no estimate without them."
    if special.chdtrc(own.df - idle.df, max(2 * (own.loglik - idle.loglik), 0)) > 0.01:
        return UNSEEN, "Neither the grades nor the failures show clearly that a PM changes a unit's health."
    moves = np.asarray(cast(Any, own.model).pm)
    better, worse = np.tril(moves, -1).sum(axis=1), np.triu(moves, 1).sum(axis=1)
    said = listed([f"{chance:.0%} in state {state}" for state, chance in enumerate(better) if state])
    harm = f" The chance that it harms one is up to {worse.max():.0%}." * bool(worse.max() > 0.1)
    answer = YES if better.max() > 2 * worse.max() else UNCLEAR
    return answer, f"By the grades and the failures, the chance that a PM improves a unit is about {said}.{harm}"


def _on_repairs(found: Inspections) -> tuple[str, str]:
    renews, form = PERFECT in found.flags, found.flags.replace(PERFECT, "")
    other = next((each for each in found.others if each.flags.replace(PERFECT, "") == form), None)
    if other is None or other.score - found.score < PRICE:
        return UNKNOWN, "The grades do not tell repairs that renew a unit from those that leave its health as it was."
    if renews:
        return YES, "The grades and failures that follow a repair are more like a new unit's than like those before it."
    return UNSEEN, "The grades and failures that follow a repair are more like those before it than like a new unit's."


def on_upkeep(found: Inspections, source: str) -> dict[str, Finding]:
    own = {"pm": _on_pms(found)} if "--free pm" in found.flags else {}
    own |= {} if "repair=never" in found.flags else {"repair": _on_repairs(found)}
    return {topic: Finding(QUESTIONS[topic][0], *said, command_for(found.flags, source)) for topic, said in own.items()}


def on_what_to_do(found: Inspections, costs: tuple[float, float], source: str) -> Finding:
    text = (
        "The grades say more than age does, so plan by condition. That needs the cost of an inspection, with the "
        "planned cost as that of a renewal. This command then gives the interval, the units to pull, and the best "
        "plan by age."
    )
    flags = re.sub(r"^\S+", "--policy inspection", found.flags)
    prices = "--planned-cost {:g} --failure-cost {:g} --inspection-cost COST".format(*costs)
    return Finding(WHAT_TO_DO, "", text, f"jaxrel decide {source} {flags} {prices}")


def _in_words(found: Inspections) -> str:
    states = len(cast(Any, found.fit).model.rate)
    moves = "that only worsen" if "progressive" in found.flags else "that worsen and recover"
    return f"{states} states {moves}" + ", with repairs that renew" * (PERFECT in found.flags)


def on_the_form(found: Inspections, ungraded: str, source: str) -> list[Finding]:
    text = (
        f"It is the best of {1 + len(found.others)} forms by AIC. The table of candidates is of those that ignore the "
        f"grades. The best of them is: {ungraded}. It gives the answers on age, causes and units."
    )
    model = Finding(WHICH_MODEL, f"Hidden health: {_in_words(found)}.", text, command_for(found.flags, source))
    near = [each for each in found.others if each.score - found.score < PRICE]
    if not near:
        said = "The other forms fit clearly worse. All take the time in a state to be exponential."
        return [
            model,
            Finding(
                ANOTHER_MODEL, NO if found.others else UNKNOWN, said if found.others else "No other has an estimate."
            ),
        ]
    said = f"These fit about as well, and may pull other units: {'; '.join(map(_in_words, near))}."
    return [model, Finding(ANOTHER_MODEL, COULD, said, command_for(near[0].flags, source))]
