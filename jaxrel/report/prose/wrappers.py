"""Fits with frailty in words: the base model's, and then their own."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import special

from ...data import Events
from ...data.groups import Groups
from ...models.base.narration import Findings, Narrator, Sentence, Timeline, narrator_of
from ...models.wrappers.frailty import Frailty, OwnFactors
from ...models.wrappers.wrapper import W


class WrapperNarrator(Narrator[W]):
    def sentences(self, findings: Findings) -> Iterator[str]:
        return self.model.base.narrator().sentences(findings.part("base"))

    def notes(self, findings: Findings) -> Iterator[str]:
        return self.model.base.narrator().notes(findings.part("base"))

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray] | None:
        return self.model.base.narrator().note_keys(findings.part("base"), groups)


@narrator_of.register(Frailty)
class FrailtyNarrator(WrapperNarrator[Frailty]):
    purpose = "Units that differ"

    def sentences(self, findings: Findings) -> Iterator[str]:
        model = self.model
        yield from super().sentences(findings)
        who, variance = "Units" if model.shared is None else "Batches", findings.shown("variance")
        if not findings.intervals["variance"].lower > 0:
            alike = f"{who} show no clear difference from one another: the variance of their factors is {variance}."
            yield Sentence.on("units", None, alike)
            return
        best, worst = special.gammaincinv(1 / model.variance, np.array([0.1, 0.9])) * model.variance
        yield Sentence.on(
            "units",
            True,
            f"{who} differ: the variance of their factors is {variance}. The worst tenth fail at least {worst:.2g} "
            f"times as often as the average, and the best tenth at most {best:.2g} times.",
        )

    def notes(self, findings: Findings) -> Iterator[str]:
        yield from super().notes(findings)
        batch = findings.data.batch
        if findings.space["variance"].size and (findings.data.size if batch is None else len(np.unique(batch))) == 1:
            one = self.model.shared or "unit"
            yield f"One {one} cannot show that they differ: pool several to estimate the variance."

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray] | None:
        keys = super().note_keys(findings, groups)
        return None if keys is None or self.model.shared is not None else [*keys, groups.sizes == 1]

    def timeline(self, unit: Events) -> Timeline | None:
        own = OwnFactors(self.model).unit_models(unit).base
        return jax.tree.map(lambda leaf: leaf[0], own).narrator().timeline(unit)
