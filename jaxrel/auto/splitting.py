"""Answers by group: where `by` asks for them, and where one model would blur groups that age in different ways."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import polars as pl

from ..report.page import Finding
from ..results.summary import first_names
from .verdicts import LIKELY, NO, YES, command_for

if TYPE_CHECKING:
    from .analyze import Analysis

Parts = Mapping[str, "Analysis"]  # by a name such as "supplier = Acme"


def tally(chosen: pl.DataFrame, source: str) -> Iterator[Finding]:
    """For each model, the groups that chose it; the commonest first."""
    counts = chosen.group_by("model", maintain_order=True).agg(pl.len(), pl.first("flags"), "group")
    for title, count, flags, names in counts.sort("len", descending=True, maintain_order=True).rows():
        share = f"{count:,} of {chosen.height:,} groups:"
        yield Finding(share, f"{title}.", first_names(names), command_for(flags, source) if flags else "")


def _sureness(answer: str) -> tuple[bool, str]:
    return answer in (YES, NO), answer


def in_each_group(topic: str, whole: Finding, parts: Parts) -> Finding:
    """For wear, and for PMs."""
    own = {name: each._topics[topic] for name, each in parts.items()}
    if len(answers := {each.answer for each in own.values()}) == 1 and whole.answer in answers:
        return whole
    likely = {each in LIKELY for each in answers}
    text = " ".join(f"For {name}: {each.answer} {each.text}" for name, each in own.items())
    return Finding(whole.question, "In part." if len(likely) > 1 else min(answers, key=_sureness), text)


def plan_for_each_group(whole: Finding, parts: Parts) -> Finding:
    said = [f"For {name}: {each._planning.finding.text}" for name, each in parts.items() if each._planning]
    return Finding(whole.question, "", " ".join(["The groups need plans of their own.", *said]))


def with_each_group(plans: pl.DataFrame, parts: Parts) -> pl.DataFrame:
    own = [each.plans.head(1).with_columns(group=pl.lit(name)) for name, each in parts.items() if each.plans.height]
    return pl.concat([plans.head(1), *own])
