"""Fits with covariates or frailty in words: the base model's, and then their own."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from ...data import Data, Events, Lifetimes
from ...data.groups import Groups
from ...models.base.narration import Findings, Narrator, Sentence, Timeline, narrator_of
from ...models.wrappers.frailty import Frailty, OwnFactors
from ...models.wrappers.regression import ENDLESS, Regression, _failures
from ...models.wrappers.wrapper import W
from ...wording import shown


class WrapperNarrator(Narrator[W]):
    def sentences(self, findings: Findings) -> Iterator[str]:
        return self.model.base.narrator().sentences(findings.part("base"))

    def notes(self, findings: Findings) -> Iterator[str]:
        return self.model.base.narrator().notes(findings.part("base"))

    def note_keys(self, findings: Findings, groups: Groups) -> list[np.ndarray] | None:
        return self.model.base.narrator().note_keys(findings.part("base"), groups)


@narrator_of.register(Regression)
class RegressionNarrator(WrapperNarrator[Regression]):
    purpose = "What lengthens life, and what shortens it"

    def sentences(self, findings: Findings) -> Iterator[str]:
        yield from super().sentences(findings)
        if isinstance(findings.data, Lifetimes):
            tenth, half = (shown(age, 4) for age in self._fleet_lives(findings.data, np.array([0.1, 0.5])))
            yield f"Of a fleet with these parts' mix of covariates, a tenth fail by about {tenth}, and half by {half}."

    def _fleet_lives(self, data: Lifetimes, shares: Float[np.ndarray, "shares"]) -> list[float]:
        model = self.model
        from scipy import optimize

        factors, which = np.unique(np.round(model._log_factor(data), 3), return_inverse=True)
        weights, cum_hazard = np.bincount(which, data.counts) / data.counts.sum(), model.life().cumulative_hazard

        def excess(log_age: float, share: float) -> float:
            return weights @ -np.expm1(-cum_hazard(np.exp(log_age - factors))) - share

        ends = np.log(model.life().quantile(shares))[:, None] + [factors[0] - 1, factors[-1] + 1]
        brackets = zip(shares, ends, strict=True)
        roots = np.array([optimize.brentq(excess, low, high, args=(share,)) for share, (low, high) in brackets])
        return np.where(roots - ends[:, 0] > ENDLESS / 2, np.inf, np.exp(roots)).tolist()

    def notes(self, findings: Findings) -> Iterator[str]:
        model = self.model
        for name in np.array(model.term_names)[np.flatnonzero(model.endless)] if findings.status == "converged" else ():
            yield (
                f"Nothing has failed {'with' if '=' in name else 'beyond one value of'} {name}, so its coefficient has "
                "no finite estimate, only a bound. The other estimates are those of the rest."
            )
        if findings.status == "unbounded":
            spared = ", ".join(_spared_levels(findings.data, model.levels))
            cause = f"nothing has failed with {spared}." if spared else "is there a value at which nothing has failed?"
            yield f"A coefficient may be infinite: {cause}"
        yield from super().notes(findings)
        at = ", ".join(f"{name} at {x:.4g}" for name, x in zip(model.term_names, model.reference, strict=True))
        yield "Each coefficient is the change in log life per unit of its covariate."
        yield f"The other parameters hold for {at}."


def _spared_levels(data: Data, covariates: tuple[tuple[str, tuple[str, ...]], ...]) -> Iterator[str]:
    for name in (name for name, levels in covariates if levels and name in data.labels.columns):
        codes, values, _ = data.labels.column(name)
        yield from (f"{name}={values[code]}" for code in np.setdiff1d(codes, codes[_failures(data) > 0]))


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
