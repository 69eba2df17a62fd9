"""A warranty's fit in words."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from ...arrays import Scalar
from ...data import Lifetimes
from ...data.claims import claims_of
from ...data.table import evolve, with_labels
from ...models.base.narration import Findings, narrator_of
from ...models.warranty.model import Warranty
from ...models.warranty.shown import samples_in
from ...wording import roughly, shown, unit_of, with_range
from .wrappers import WrapperNarrator

WHAT = {
    "sales_lag": "Half of the units are sold within {} of their production",
    "reporting_delay": "Half of the claims are reported within {} of the failure",
    "retirement": "Half of the units are scrapped by an age of {}",
    "usage": "Half of the owners gain a mileage of over {}",
}
LEFT_OUT = {
    "sales_lag": "The records show a lag from production to sale, but the model has none (sales_lag=, --sales-lag).",
    "reporting_delay": (
        "The records show a delay from failure to report, but the model has none, so it misses the failures that are "
        "still to be reported (reporting_delay=, --reporting-delay)."
    ),
}
MID_MONTH = "The chart has cells for the months of shipping themselves, so lots count from the middle of those."
MONTHS_END = (
    "The chart's ages are taken as they were read. If lots were shipped all through their months, that is half a "
    "month too young, and wear is understated: fill in the returns of each month of shipping, even if there were none."
)
UNSEEN = {
    "sales_lag": "a rising hazard",
    "reporting_delay": "a rising hazard",
    "retirement": "a falling hazard",
    "usage": "a falling hazard",
}


def _share_claimed(model: Warranty) -> Scalar:
    return model.share_claimed()


@narrator_of.register(Warranty)
class WarrantyNarrator(WrapperNarrator[Warranty]):
    purpose = "What the warranty claims say"

    def _of_the_life(self, findings: Findings) -> Findings:
        """A life is seen only within the cover. One in mileage is set beside the mileages seen."""
        data = cast(Lifetimes, findings.data)
        if self.model.wears_by == "age":
            oldest = self.model.cover or np.inf
            upper = None if data.upper is None else np.minimum(data.upper, oldest)
            return findings._replace(data=evolve(data, time=np.minimum(data.time, oldest), upper=upper))
        most = np.nanmax(claims_of(data).mileage, initial=self.model.mileage_limit or 0.0)
        miles = evolve(data, time=data.time * most / data.unit_ends().max(), upper=None)
        return findings._replace(data=with_labels(miles, time_unit=None, measure="of mileage"))

    def sentences(self, findings: Findings) -> Iterator[str]:
        model, unit = self.model, unit_of(findings.data)
        yield from super().sentences(self._of_the_life(findings))
        if model.cover is not None and findings.interval is not None:
            ends = f"{shown(model.cover, 4)}{unit}" + f" or a mileage of {shown(model.mileage_limit)}" * bool(
                model.mileage_limit and model.usage
            )
            share = with_range(100 * np.array(findings.interval(_share_claimed)), unit="%")
            whose = "average" if model.describe().covariates else "all"
            yield f"Within the cover of {ends}, {share} of {whose} units will be claimed."
        for name, law in model.laws.items():
            median = roughly(float(law.quantile(0.5))) + (
                f" in one{unit.removesuffix('s') or ' unit of time'}" if name == "usage" else unit
            )
            yield f"{WHAT[name].format(median)}{', as given' * (not findings.space.part(f'{name}.').size)}."
        if findings.space["dead_on_arrival"].size:
            yield f"The share that is dead on arrival is {findings.shown('dead_on_arrival')}."
        if model.registers:
            yield f"Without a claim, a sale is on record with a chance of {findings.shown('registered')}."

    def notes(self, findings: Findings) -> Iterator[str]:
        model, claims = self.model, claims_of(cast(Lifetimes, findings.data))
        yield from super().notes(self._of_the_life(findings))
        seen, laws = samples_in(claims), model.laws
        yield from (said for name, said in LEFT_OUT.items() if name in seen and name not in laws)
        for name in (name for name in laws if name not in seen and findings.space.part(f"{name}.").size):
            yield (
                f"No record shows the {name.replace('_', ' ')}, and claims alone can hardly tell it from "
                f"{UNSEEN[name]}. Its estimate, and that of the life, rest on their families being exactly right. Give "
                "its law if you know it."
            )
        if model.mileage_limit is not None and model.usage is None:
            yield (
                "Cover ends at a mileage, but the model has no law of usage, so the units that have passed it look as "
                "if they did not fail (usage=, --usage-rate)."
            )
        if "usage" in seen and "usage" in laws and findings.space.part("usage.").size:
            yield (
                f"Life is taken to go by {model.wears_by}. Mileages at claims alone can hardly tell that from the "
                "other scale, which gives much the same claims but another life and usage. The usage of all owners, "
                "as from a survey, would settle it."
            )
        if laws and not claims.tick and claims.made.all() and findings.data.labels.reach is not None:
            yield MID_MONTH if claims.lead else MONTHS_END
        if model.cover is None:
            yield "The cover is taken to have no end. If it has one, give warranty= (--warranty)."

    def note_keys(self, findings: Findings, groups: object) -> None:
        return None
