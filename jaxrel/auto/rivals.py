"""The other explanations of what looks like wear, or like an effect of PMs or repairs.

Age, date and install date add up, so a change with age is credible only if it shows both within units and within
calendar periods. Each check alone passes the case that the other is for.
"""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..data import Data, Events, Lifetimes, failures_in
from ..data.exposure import Exposure, exposure, sampled
from ..data.spells import origins
from ..solvers.log_linear import ALIKE, UNRELATED
from ..wording import roughly, unit_of
from .bookkeeping import AtPMs, FollowUps, are_years, failures_at_pms, follow_up_orders, upper_limit
from .checks import unusual_spell
from .screening import CLEAR, calendar_edges, clock, is_dated, length_of, levels, pooled_variance, score

IN_STOCK = 6  # months after shipping, by which most parts are in service
BEYOND_LAGS = 2.6  # a normal score. Those lags are only a guess, and the user can give the true ones.
USUAL_LAG = 2.5  # months, on average, in stock and until a report; the few that are later still raise the rate


class Rival(NamedTuple):
    explanation: str  # a sentence that names it
    remedy: str  # and one on the data that would settle it

    def __str__(self) -> str:
        return f"{self.explanation} {self.remedy}"


UNITS = Rival(
    "Differences between the units, such as vintages, explain that as well: it does not show once each unit has its "
    "own level.",
    "Longer records of the same units would settle it.",
)
LOTS = Rival(
    "Differences between older and newer lots explain that as well: it does not show within each lot.",
    "Following the same lots for longer would settle it.",
)
CALENDAR = Rival(
    "A change over the calendar that all units share, such as in workload or in reporting, explains that as well: it "
    "does not show between units in the same period.",
    "More units of different ages, or on different PM dates, side by side would settle it.",
)
STOCK = Rival(
    f"Time in stock, and late reports, explain that as well: it does not show after the first {IN_STOCK} months from "
    "shipping.",
    "The dates on which parts entered service would settle it; or give the usual lags, with sales_lag= and "
    "reporting_delay= (--sales-lag, --reporting-delay). A forecast that ignores them can be far off, either way.",
)
AGE = Rival(
    "A change with age alone explains that as well: the rate is not clearly different just after such work.",
    "More failures, or that work at other intervals on some units, would settle it.",
)
CUT_OFF = Rival(
    "Leaving out the parts that outlived the column {!r} explains that as well: all have failed, and none after it.",
    "If so, give it as limit= (--limit); or add the parts that were still running.",
)
YEARS = Rival(
    "But the ages all lie between 1800 and 2100, so they look like the years of events, and not like lives.",
    "Times from each part's start would settle it; a record of events is read as a log.",
)
FOUND_AT_PMS = Rival(
    "Faults that are only found at PMs explain that as well: it does not show in the failures between PMs.",
    "The dates on which those faults began, or a mark on each one that a PM found, would settle it.",
)


class Rivals:
    """The checks on one fleet. They need none of the candidates' fits."""

    def __init__(self, data: Data) -> None:
        self.data = data
        self._scores = cache(self._scores)  # type: ignore[method-assign]

    @cached_property
    def at_pms(self) -> AtPMs | None:
        return failures_at_pms(self.data) if isinstance(self.data, Events) else None

    @cached_property
    def follow_ups(self) -> FollowUps | None:
        return follow_up_orders(self.data, self.at_pms) if isinstance(self.data, Events) else None

    @cached_property
    def _sample(self) -> Data:
        return sampled(self.data)

    @cached_property
    def _points(self) -> Exposure:
        """Without the failures at PMs, if those are suspect. Among lives, a lot stands for a unit."""
        data, edges = self._sample, calendar_edges(self.data)
        points = exposure(data, edges, dated=True, after_pm=self.at_pms.lag if self.at_pms else 0.0)
        if isinstance(data, Lifetimes):
            lot = np.searchsorted(edges, origins(data), side="right")[points.unit]
            return points._replace(unit=lot).take(np.argsort(lot, kind="stable"))
        if (suspect := self.at_pms if data is self.data else failures_at_pms(data)) is None:
            return points
        return points._replace(failures=points.failures * ~suspect.rows[points.row])

    def _scores(self, name: str, *given: str) -> dict[Rival, float]:
        """How clearly failures rise with this clock, given those others, once each rival has had its share."""
        points, lives = self._points, isinstance(self.data, Lifetimes)
        terms, variance = [clock(points, each) for each in (name, *given)], pooled_variance(self.data)
        if not points.failures.any():
            return {FOUND_AT_PMS: 0.0}
        if lives and not points.unit.any():  # one lot, or no dates
            return {}
        found = {}
        if self.at_pms is not None or given:
            found[AGE if self.at_pms is None else FOUND_AT_PMS] = score(points, terms, variance)
        # A level for each unit would bias a clock that failures set back, or PMs that wait for none to come.
        found[LOTS if lives else UNITS] = score(points, terms, UNRELATED if name == "age" else variance)
        if is_dated(self.data):
            found[CALENDAR] = score(points, [*terms, levels(points.period)], variance)
        return found

    def _after_stock(self, always: bool = False) -> float:
        """For lots that are counted from their shipping; or `always`."""
        data, month = self._sample, length_of(self.data, "months")
        unsold = data.labels.claims is not None and bool(np.isnan(data.labels.claims.sale).mean() > 0.5)
        if not (month and data.labels.reach is not None and (always or unsold or data.counts.max() > 1)):
            return 0.0 if always else np.inf
        points = exposure(data, np.array([IN_STOCK * month]), dated=False)
        points = points.take(np.flatnonzero(points.period))
        points = points._replace(time=points.time * -np.expm1(-points.clocks["age"] / (USUAL_LAG * month)))
        return score(points, [clock(points, "age")], ALIKE) if points.failures.any() else 0.0

    def _first(self, sign: int, name: str, *given: str) -> Rival | None:
        return next((rival for rival, each in self._scores(name, *given).items() if sign * each < CLEAR), None)

    def of_wear(self, rising: bool, topics: Sequence[str]) -> Rival | None:
        """The model's `topics` say which events may set a unit's age back."""
        if isinstance(self.data, Lifetimes) and are_years(self.data):
            return YEARS
        if isinstance(self.data, Lifetimes) and rising and (limit := upper_limit(self.data)) is not None:
            return Rival(CUT_OFF.explanation.format(limit), CUT_OFF.remedy)
        if isinstance(self.data, Lifetimes) and rising and self._after_stock() < BEYOND_LAGS:
            return STOCK
        clocks = [each for each in ("pm", "repair") if each in topics and isinstance(self.data, Events)]
        found = [self._first(1 if rising else -1, each) for each in [*clocks, "age"]]
        return None if None in found else found[0]

    def of_maintenance(self, topic: str, topics: Sequence[str], helps: bool = True) -> Rival | None:
        """To "pm" or "repair" changing the rate of failures, beside what else the model's `topics` allow for."""
        others = [each for each in ("pm", "repair") if each in topics and each != topic]
        return self._first(1 if helps else -1, topic, "age", *others)

    def of_causes(self) -> Rival | None:
        """Hidden causes make failures come in bunches; so do bad periods and bad units."""
        return self._first(-1, "repair")

    def cautions(self) -> Iterator[str]:
        if (at := self.at_pms) is not None:
            soon_after = f", or within {roughly(at.lag)}{unit_of(self.data)} after it" * bool(at.lag)
            other = "the PM may have caused them" if at.lag else "the PM may have been done with the repair"
            yield (
                f"{at.rows.sum():,} of the {failures_in(self.data):,.0f} failures are logged at the time of a "
                f"PM{soon_after}, where about {roughly(max(at.expected, 1))} would be usual. They may be faults that "
                f"the PM found, which began earlier; or {other}. The fitted figures take each at its logged time. The "
                "answers on wear and PMs are checked without them."
            )
        if isinstance(self.data, Events) and is_dated(self.data):
            yield from unusual_spell(self.data, self._points)
        if (soon := self.follow_ups) is not None:
            yield (
                f"{soon.orders:,} failures come within {soon.days} day{'s' * (soon.days > 1)} of the unit's last, "
                f"where about {roughly(max(soon.expected, 1))} would be usual. They may be follow-up orders for one "
                f"fault. To count each run once, give merge_within={soon.within:g} (--merge-within {soon.within:g})."
            )
