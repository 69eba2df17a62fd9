"""Fits of modes, populations, thresholds and unreported failures in words."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool

from ...data import Lifetimes
from ...data.groups import Groups
from ...models.base.narration import Findings, Interval, Narrator, Sentence, narrator_of
from ...models.lifetimes.competing_modes import CompetingModes
from ...models.lifetimes.composite import one_of
from ...models.lifetimes.mixed_population import MixedPopulation
from ...models.lifetimes.recorded_modes import FEWEST
from ...models.lifetimes.threshold import Threshold
from ...models.lifetimes.under_reporting import UnderReporting
from ...wording import roughly, shown, unit_of, with_range
from .laws import LawNarrator, lives_in_words, why_unbounded


@narrator_of.register(CompetingModes)
class CompetingModesNarrator(LawNarrator[CompetingModes]):
    purpose = "Several modes of failure"

    def _findings_by_mode(self, findings: Findings) -> list[Findings]:
        model = self.model
        if isinstance(model.lifetime, tuple):
            return [findings.part(name) for name in model.names]
        own = findings.part("lifetime")
        picked = (jax.tree.map(lambda v, n=n: v[n], (own.stderr, own.intervals)) for n in range(model.causes or 1))
        return [own._replace(stderr=stderr, intervals=intervals) for stderr, intervals in picked]

    def _absent(self) -> Bool[np.ndarray, "modes *groups"]:
        values = (np.broadcast_arrays(*law.values().values()) for law in self.model._laws())
        return np.array([np.isnan(each).any(axis=0) for each in values])

    def sentences(self, findings: Findings) -> Iterator[str]:
        model = self.model
        if model.hidden:
            text = f"The hazard has the shape of {model.causes} modes, though no cause is on record."
            yield Sentence.on("causes", True, text)
        elif (present := np.array(model._names())[~self._absent()]).size > 1:
            yield Sentence.on("causes", True, f"Each mode has a life of its own: {', '.join(present)}.")
        each = zip(model._names(), model._laws(), self._findings_by_mode(findings), self._absent(), strict=True)
        for name, law, own, absent in each:
            yield from () if absent else law.narrator().trend(own, f"hazard of mode {name}")
        yield lives_in_words(findings)

    def notes(self, findings: Findings) -> Iterator[str]:
        model = self.model
        data, names = findings.data, np.array(model._names())
        assert isinstance(data, Lifetimes)
        if model.hidden:
            yield (
                "No failure has a recorded cause, so the modes are told apart only by the shape of the hazard. They "
                "are numbered in the order in which they first strike."
            )
        if findings.status == "unbounded":
            at_zero = np.any(data.failed & (data.unit_ends() == 0))
            degenerate = "A mode's law closes in on one age, or never strikes: fit fewer modes."
            yield why_unbounded(data) if at_zero else degenerate
        if findings.status != "converged":
            return
        possible = model.failure_modes().candidates(data)
        named = data.counts @ (possible & (possible.sum(axis=1) == 1)[:, None])
        for name, count in zip(names[self._absent()], named[self._absent()], strict=True):
            few = f"has too few failures of its own to estimate ({count:g})"
            why = few if count < FEWEST else f"has all {count:g} of its failures at the greatest age"
            cost = (
                " They count as survivors of the other modes, and the life of the whole part comes out a little long."
            )
            yield f"Mode {name} {why}, so it is left out.{cost * bool(count)}"
        if not model.hidden and (possible.sum(axis=1) > 1).any():
            yield "Some causes are masked. That is taken to be equally likely whichever of the candidates struck."

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray]:
        assert isinstance(findings.data, Lifetimes)
        masked = groups.reduce(self.model.failure_modes().candidates(findings.data).sum(axis=1), np.maximum) > 1
        return [masked, np.where(self._absent().any(axis=0), np.arange(groups.size), -1)]


@narrator_of.register(MixedPopulation)
class MixedPopulationNarrator(LawNarrator[MixedPopulation]):
    purpose = "Weak and strong parts in one lot"

    def sentences(self, findings: Findings) -> Iterator[str]:
        medians = np.broadcast_to(self.model.lifetime.quantile(0.5), self.model.components)
        weakest, strongest = np.argsort(medians, kind="stable")[[0, -1]]  # what is given can keep them out of order
        share = Interval(*(each[weakest] for each in findings.intervals["share"]))
        weak, strong = (roughly(each) + unit_of(findings.data) for each in medians[[weakest, strongest]])
        lives = f"half of those fail by about age {weak}, against {strong} for the strong"
        yield Sentence.on("causes", True, f"{with_range(share, '{:.1%}')} of the parts are weak: {lives}.")
        yield lives_in_words(findings)

    def _barely_seen(self, oldest: np.ndarray) -> np.ndarray:
        return np.asarray(one_of(self.model.lifetime, -1).cdf(oldest)) < 0.01

    def notes(self, findings: Findings) -> Iterator[str]:
        data = findings.data
        assert isinstance(data, Lifetimes)
        ages = np.unique(data.unit_ends()[data.failed])
        if findings.status == "unbounded" and (len(ages) < 2 or ages[0] == 0):
            yield why_unbounded(data)
        elif findings.status == "unbounded":
            yield "Every solution was a spike on a few close failures, so these data show no further population."
        if findings.status == "converged" and findings.space["share"].size:
            yield "A mixture always fits better than one law: see population_test (jaxrel test populations)."
        if findings.status == "converged" and self._barely_seen(data.unit_ends().max()):
            yield "Hardly any strong part has failed, so their law is unknown. If they never do, see under-reporting."

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray]:
        return [self._barely_seen(groups.reduce(findings.data.unit_ends(), np.maximum))]


@narrator_of.register(Threshold)
class ThresholdNarrator(LawNarrator[Threshold]):
    def sentences(self, findings: Findings) -> Iterator[str]:
        if findings.space["threshold"].size and self.model.threshold > 0:
            doubt = " The data allow for no threshold at all." * (not findings.intervals["threshold"].lower > 0)
            age = with_range(findings.intervals["threshold"], unit=unit_of(findings.data))
            yield f"No part fails before age {age}.{doubt}"
        yield from self.model.lifetime.narrator().trend(findings.part("lifetime"))
        yield lives_in_words(findings)

    def notes(self, findings: Findings) -> Iterator[str]:
        model = self.model
        data, free = findings.data, findings.space["threshold"].size
        assert isinstance(data, Lifetimes)
        ages = np.unique(data.unit_ends()[data.failed & (data.counts > 0)])
        if findings.status == "unbounded" and free and len(ages) and not np.any(data.failed & ~data.intervals):
            yield (
                "The likelihood has no maximum: these inspections are best explained by a jump in failures at one "
                f"age. Fit {model.lifetime.name} without a threshold."
            )
            return
        if findings.status == "unbounded" and free and len(ages) > 1 and ages[0] > 0:
            yield (
                "There is no interior maximum: the likelihood keeps rising as the threshold nears the first failure, "
                f"at {shown(ages[0])}. Fit {model.lifetime.name} without a threshold, give the threshold, or give the "
                "clock's resolution."
            )
            return
        if findings.status == "converged" and free and model.threshold == 0:
            yield "There is no interior maximum: the data are best described with no threshold."
        if findings.status == "non_finite" and not free and len(ages) and ages[0] <= model.threshold:
            yield f"The first failure, at {shown(ages[0])}, is not after the threshold."
        yield from super().notes(findings)


@narrator_of.register(UnderReporting)
class UnderReportingNarrator(Narrator[UnderReporting]):
    purpose = "Failures that go unreported"

    def sentences(self, findings: Findings) -> Iterator[str]:
        model = self.model
        assert isinstance(findings.data, Lifetimes)
        silent = f"{np.sum(model.silent_failures(findings.data)):,.0f} failures have gone unreported so far."
        if not model.several and findings.space["reporting"].size:
            yield (
                f"A failure is reported with probability {findings.shown('reporting')}, and about {silent} Or else "
                "only that share of the parts can ever fail, and what follows is of those."
            )
        else:
            yield f"About {silent}"
        yield from () if model.several else model.lifetime.narrator().trend(findings.part("lifetime"))
        yield lives_in_words(findings)

    def notes(self, findings: Findings) -> Iterator[str]:
        model = self.model
        data, space = findings.data, findings.space
        assert isinstance(data, Lifetimes)
        if findings.status == "unbounded":
            yield why_unbounded(data)
        if findings.status != "converged":
            return
        if model.several and data.labels.causes:
            yield "Causes are, in order: " + ", ".join(data.labels.causes)
        if not any(space["reporting"].free):
            return
        if not model.several:
            yield (
                "The data fit a limited failure population equally well: they cannot tell failures that go unreported "
                "from parts that will never fail."
            )
        elif model.common and space["share"].size:
            yield (
                "Only the products of share and reporting can be told from the data, so one reporting probability was "
                "assumed for all causes. Give the shares to estimate one for each."
            )
        elif space["share"].size + space["reporting"].size > (model.causes or 1):
            yield "The data cannot separate share from reporting here, only their products. Give more of either."
        reached = np.min(model.lifetime.cdf(np.max(data.time)))
        if reached < 0.7 or np.any(model.reporting == 1):
            young = f"By the oldest part's age only {reached:.0%} of lives have ended"
            why = young if reached < 0.7 else "The reports show no sign of levelling off"
            yield f"{why}, so the data can hardly separate reporting from scale. Give reporting if it is known."

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray]:
        model = self.model
        oldest = groups.reduce(np.asarray(findings.data.time), np.maximum)  # type: ignore[union-attr]
        ended = model.lifetime.cdf(oldest[:, None] if model.several else oldest)
        reached = np.reshape(ended, (groups.size, -1)).min(axis=1)
        certain = np.reshape(model.reporting == 1, (groups.size, -1)).any(axis=1)
        return [np.where(reached < 0.7, np.round(100 * reached), -1), np.asarray(certain)]
