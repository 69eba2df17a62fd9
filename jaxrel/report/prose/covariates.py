"""Fits with covariates in words."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ...data import Data, Events, Lifetimes
from ...data.cuts import entry_ages
from ...data.kinds import FAILURE, START
from ...data.spells import CALENDAR, origins, year_of
from ...data.table import plain_name
from ...models.base.narration import Findings, narrator_of
from ...models.wrappers.centring import ENDLESS, separating
from ...models.wrappers.meeting import changing_columns
from ...models.wrappers.regression import Regression
from ...models.wrappers.stated import average_stress, reference_in_words, values_seen
from ...models.wrappers.terms import THERMAL
from ...wording import shown
from .wrappers import WrapperNarrator

LIKE_KELVINS = 273.0  # few tests are run wholly above so many degrees Celsius
SHORTEST_SEASON = 2.0  # years, from which a season is seen to repeat


def _matrix_and_failures(data: Data) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(data, Lifetimes):
        at_risk = data.failed | (data.time > entry_ages(data))
        return np.asarray(data.covariates)[at_risk], (data.counts * data.failed)[at_risk]
    if data.row_covariates is None:
        return np.asarray(data.covariates), data.failures
    return data.row_covariates[data.kind != START], 1.0 * (data.kind == FAILURE)[data.kind != START]


@narrator_of.register(Regression)
class RegressionNarrator(WrapperNarrator[Regression]):
    purpose = "What lengthens life, and what shortens it"

    def sentences(self, findings: Findings) -> Iterator[str]:
        yield from super().sentences(findings)
        if average := average_stress(self.model):  # no fleet has a test's mix
            yield (
                f"The average has {average}. For lives in use, state the conditions: covariates= (predict --covariate)."
            )
        elif isinstance(findings.data, Lifetimes) and findings.data.part is None:
            tenth, half = (shown(age, 4) for age in self._fleet_lives(findings.data, np.array([0.1, 0.5])))
            yield f"Of a fleet with these parts' mix of covariates, a tenth fail by about {tenth}, and half by {half}."

    def _fleet_lives(self, data: Lifetimes, shares: Float[np.ndarray, "shares"]) -> list[float]:
        from scipy import optimize

        model, on_time = self.model, self.model.effect == "time"
        predictor = np.asarray(model._predictor(data.covariates), np.float64)  # type: ignore[arg-type]
        factors, which = np.unique(predictor.round(3), return_inverse=True)
        weights, middle = np.bincount(which, data.counts) / data.counts.sum(), float(np.log(model.life().quantile(0.5)))
        frail = None if on_time else model.unit_heterogeneity().frailty()
        life = model.life() if frail is None else frail.base.life()  # type: ignore[attr-defined]
        variance = 1e-12 + (0.0 if frail is None else frail.values()["variance"])

        def excess(log_age: float, share: float) -> float:
            cum_hazard = life.cumulative_hazard(np.exp(log_age - on_time * factors)) * np.exp((not on_time) * factors)
            return weights @ -np.expm1(-np.log1p(variance * cum_hazard) / variance) - share

        def life_of(share: float) -> float:
            low, high = middle - ENDLESS / 2, middle + ENDLESS / 2
            if excess(low, share) > 0 or not excess(high, share) > 0:
                return 0.0 if excess(low, share) > 0 else np.inf
            return np.exp(optimize.brentq(excess, low, high, (share,)))

        with np.errstate(over="ignore"):
            return list(map(life_of, shares.tolist()))

    def _no_maximum(self, data: Data) -> str | None:
        model, (matrix, failures) = self.model, _matrix_and_failures(data)
        names, matrix = np.array(model.term_names), matrix[:, : len(model.terms)]
        if (direction := separating(matrix, failures)) is None:
            return None
        spared = matrix @ (direction / np.maximum(np.ptp(matrix, axis=0), 1e-300))
        raw = matrix[np.argmax(spared)] + np.array(model.reference[: len(names)])
        involved = np.flatnonzero(direction)
        case = " and ".join(f"{names[n]} at {np.round(raw[n], 9) + 0:.4g}" for n in involved)
        return (
            f"The likelihood has no finite maximum, because of {' and '.join(names[involved])}: nothing has failed at "
            f"some of their values, such as {case}. Leave {'one' if len(involved) > 1 else 'it'} out, or merge levels."
        )

    def _assumed(self, data: Data) -> Iterator[str]:
        model = self.model
        for each in (each for each in model._design.variables if each.function in THERMAL):
            seen = values_seen(data, each.column)
            if each.argument not in plain_name(each.text):
                hot = each.argument == "celsius" and seen is not None and np.nanmin(seen) > LIKE_KELVINS
                other = "kelvin" if each.argument == "celsius" else "celsius"
                doubt = ", though its values look like kelvins" * bool(hot)
                yield (
                    f"{each.column} is taken to be in {each.argument}{doubt}. If not, write "
                    f"{each.function}({each.column}, {other})."
                )
        changing, dated = changing_columns(model, data), CALENDAR in model._design.columns
        if changing and model.effect == "time":
            yield (
                f"A change in {', '.join(changing)} changes the pace of ageing from then on (cumulative exposure). "
                "For a "
                'reading that signals trouble, and does not cause it, use effect="hazard" (--effect hazard).'
            )
            if np.any(_first_entries(data) > 0):
                yield "Age that was gained before a unit's first reading is taken to have been gained at that reading."
        if dated and data.labels.reach is not None and data.labels.time_unit is not None:
            span = np.max(data.labels.reach - entry_ages(data)) / year_of(data)
            if span < SHORTEST_SEASON and any(each.function == "season" for each in model._design.variables):
                yield f"The record spans {span:.1f} years, too few to show that what looks like a season comes again."

    def notes(self, findings: Findings) -> Iterator[str]:
        model = self.model
        if model.network is not None:
            yield from super().notes(findings)
            yield "The other parameters hold where the link gives 0."
            return
        for name in np.array(model.term_names)[np.flatnonzero(model.endless)] if findings.status == "converged" else ():
            yield (
                f"Nothing has failed {'with' if '=' in name else 'beyond one value of'} {name}, so its coefficient has "
                "no finite estimate, only a bound. The other estimates are those of the rest."
            )
        if findings.status == "unbounded" and (why := self._no_maximum(findings.data)) is not None:
            yield why
        else:
            yield from super().notes(findings)
            yield from ["Or the covariates may account for every failure exactly: fit fewer."] * (
                findings.status == "unbounded"
            )
        yield from self._assumed(findings.data)
        yield (
            f"Each coefficient is the change in log {'life' if model.effect == 'time' else 'hazard'} per unit of its "
            "covariate."
        )
        yield f"The other parameters hold for {reference_in_words(model)}."


def _first_entries(data: Data) -> Float[np.ndarray, "units"]:
    """The age at which each unit's readings begin."""
    if data.labels.conditions:
        own = data.labels.conditions[0]
        return np.append(own.time, 0)[own.offsets[own.series]] - origins(data) * (1 + 1e-11)
    entry, part = entry_ages(data), data.labels.part
    return entry if isinstance(data, Events) or part is None else entry[np.diff(part, prepend=-1) != 0]
