"""An analysis of warranty claims: candidates that share the lags, their rivals, and the lots that are worse."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np
import polars as pl

from ..data import Data, Lifetimes
from ..data.claims import claims_of, lots_of
from ..data.cuts import tick_of
from ..errors import InputError
from ..inference.claims import Compensator
from ..laws.families import Exponential, LogNormal, Weibull
from ..laws.law import Law
from ..models.base.model import Model
from ..models.base.narration import FOR_A_CONSTANT, Proposal
from ..models.lifetimes.competing_modes import CompetingModes
from ..models.lifetimes.masking import modes_in
from ..models.lifetimes.under_reporting import UnderReporting
from ..models.warranty.model import AUTO, Warranty
from ..models.warranty.shown import samples_in
from ..report.page import Finding
from ..results.result import Fit
from ..wording import listed, shown
from .candidates import PRICE
from .rivals import BEYOND_LAGS, CALENDAR, LOTS, STOCK, Rival, Rivals
from .screening import CLEAR

Laws = Mapping[str, Law | str | None]
FLAGS = {"usage": "--usage-rate"}
PERIODS = 24  # of the calendar, in which wear must also show
WORSE = "Is any lot worse than those before it?"
PAST_THE_MILEAGE = Rival(
    "Units that have passed the mileage at which cover ends explain that as well.",
    "The mileages at the claims, or the owners' usage (usage=, --usage-rate), would settle it.",
)
NOT_YET_REPORTED = Rival(
    "Recent failures that are not yet reported explain that as well.",
    "The dates of the reports, or their usual delay (reporting_delay=, --reporting-delay), would settle it.",
)
NO_RETIREMENT = (
    "No unit is taken to be scrapped unseen. If many are within the cover, wear is understated: give retirement= "
    "(--retirement)."
)


def with_lags(data: Data, stated: Laws) -> tuple[Data, Laws | None]:
    """The laws that all candidates share, with the data on the clock of the reports; or None, for other data."""
    given = {name: law for name, law in stated.items() if law != AUTO}
    if not isinstance(data, Lifetimes) or data.limit is not None:
        for name in (name for name, law in given.items() if law is not None):
            raise InputError(f"{name} applies to warranty records or a chart, and not to these data")
        return data, None
    if not given and not (data.labels.claims and data.labels.claims.tick):
        return data, None
    model, met = Warranty(Weibull(), **stated).meet(data)  # type: ignore[arg-type]
    return met if model.laws else data, model.laws | {name: None for name in given if name not in model.laws}


def _as_flags(laws: Laws) -> str:
    def flag(name: str, law: Law | None) -> str:
        held = {} if law is None else {key: value for key, value in law.values().items() if value is not None}
        text = ":".join(["none" if law is None else law.name, *(f"{key}={value:.10g}" for key, value in held.items())])
        return f" {FLAGS.get(name, '--' + name.replace('_', '-'))} {text}"

    return "".join(flag(name, cast(Law | None, law)) for name, law in laws.items())


def proposals(data: Data, laws: Laws, extra: Sequence[Model | type[Model]]) -> Iterator[Proposal]:
    def one(life: Model, title: str, flags: str, *more: object, **own: object) -> Proposal:
        model = Warranty(life, **laws, **own)  # type: ignore[arg-type]
        return Proposal(model, title, f"warranty{flags}{_as_flags(laws)}", *more)  # type: ignore[arg-type]

    wear = ("wear",)
    yield one(Exponential(), "a constant hazard", " --lifetime exponential", (), 0.0, FOR_A_CONSTANT)
    yield one(Weibull(), "a Weibull life", "", wear)
    yield one(LogNormal(), "a lognormal life", " --lifetime lognormal", wear, 2.0)
    title = "a Weibull life, with units that are dead on arrival"
    yield one(Weibull(), title, " --free dead_on_arrival", (*wear, "causes"), dead_on_arrival=None)
    title = "a Weibull life, with units that never fail or are never claimed"
    yield one(UnderReporting(causes=1), title, " --lifetime under-reporting --causes 1", wear, 2.0)
    if data.cause is not None and len(modes_in(cast(Lifetimes, data))) > 1:
        yield one(
            CompetingModes(), "a Weibull life for each recorded mode", " --lifetime competing-modes", (*wear, "causes")
        )
    if laws.get("usage") is not None:
        # Claims alone hardly tell the two scales apart: owners who drive more may fail sooner, or be more common.
        handicap = PRICE if cast(Law, laws["usage"]).space().size else 0.0
        yield one(Weibull(), "a Weibull life in mileage", " --wears-by mileage", wear, handicap, wears_by="mileage")
    for own in (each() if isinstance(each, type) else each for each in extra):
        if own.reads is Lifetimes:
            yield one(own, own.describe().title, f" --lifetime {own.name}")


def _score(strata: np.ndarray, seen: np.ndarray, expected: np.ndarray, clock: np.ndarray) -> float:
    """How clearly the claims rise with the clock beyond those expected, once each stratum has its own level."""

    def share(values: np.ndarray) -> np.ndarray:
        return (np.bincount(strata, values) / np.maximum(np.bincount(strata, expected), 1e-300))[strata]

    centred = clock - share(expected * clock)
    variance = (expected * share(seen)) @ centred**2
    return float(seen @ centred / np.sqrt(variance)) if variance > 0 else 0.0


class ClaimRivals(Rivals):
    """`steady` is the best fit with a constant hazard: wear is what the claims show beyond its lags."""

    def __init__(self, data: Data, laws: Laws, steady: Fit | None) -> None:
        super().__init__(data)
        self.claims, self.laws, self.steady = claims_of(cast(Lifetimes, data)), laws, steady

    def _within_strata(self) -> dict[Rival, float]:
        data = cast(Lifetimes, self.data)
        if (
            self.steady is None
            or data.labels.reach is None
            or not (record := Compensator(self.steady._fitted, cast(Lifetimes, self.steady.data))).known
        ):
            return {}
        if not (lot := lots_of(data).codes).any():
            return {}
        reach, cells = data.labels.reach, []
        tick = self.claims.tick or tick_of(reach) or reach.max() / PERIODS
        ago = np.unique(np.round(np.linspace(0, reach.max(), PERIODS + 1) / tick) * tick)[::-1]
        before = np.zeros((2, data.size))
        for period, (earlier, later) in enumerate(itertools.pairwise([np.inf, *ago[1:]])):
            now = np.array([record.seen_by(reach - later), record.expected_by(reach - later)])
            (seen, expected), before = now - before, now
            middle = np.maximum(reach - later, 0) / 2 + np.maximum(reach - earlier, 0) / 2 + tick / 2
            sums = [np.bincount(lot, each) for each in (seen, expected, expected * np.log(middle))]
            cells.append([np.arange(len(sums[0])), np.full(len(sums[0]), period), *sums])
        lots, periods, seen, expected, logs = np.concatenate(cells, axis=1)
        used = expected > 0
        counts = seen[used], expected[used], logs[used] / expected[used]
        return {LOTS: _score(lots[used].astype(int), *counts), CALENDAR: _score(periods[used].astype(int), *counts)}

    def _is_unknown(self, name: str) -> bool:
        """Whether no record shows this law, and it was not given in full."""
        law = cast(Law | None, self.laws.get(name))
        stated = name in self.laws if law is None else not law.space().size
        return not stated and name not in samples_in(self.claims)

    def of_wear(self, rising: bool, topics: Sequence[str]) -> Rival | None:
        claims = self.claims
        unsold, undated = (np.isnan(each[claims.claimed]).mean() > 0.5 for each in (claims.sale, claims.failure))
        lagging = (unsold and self._is_unknown("sales_lag")) or (undated and self._is_unknown("reporting_delay"))
        if rising and lagging and self._after_stock(always=True) < BEYOND_LAGS:
            return STOCK
        if not rising and claims.mileage_limit is not None and self._is_unknown("usage"):
            return PAST_THE_MILEAGE
        if not rising and not claims.has_reports and self._is_unknown("reporting_delay"):
            return NOT_YET_REPORTED
        scores = self._within_strata()
        return next((rival for rival, each in scores.items() if (each if rising else -each) < CLEAR), None)

    def cautions(self) -> Iterator[str]:
        yield from [NO_RETIREMENT] * ("retirement" not in self.laws)


def on_lots(table: pl.DataFrame, false_alarms: float) -> Finding:
    chance = (
        f"If all {table.height} lots were alike, the chance of any alarm at any look would be at most "
        f"{false_alarms:.0%}."
    )
    if not (bad := table.filter("alarm")).height:
        return Finding(
            WORSE,
            "No sign of it.",
            f"No lot has clearly more claims than the earlier ones had at the same ages. {chance}",
        )
    said = [
        f"{row['lot']} has {row['claims']:,.0f} claims where about {shown(row['expected'], 2)} were due, which was "
        f"clear {row['months']} month{'s' * (row['months'] != 1)} on"
        for row in bad.head(6).to_dicts()
    ]
    more = f" So do {bad.height - 6} more lots." * (bad.height > 6)
    return Finding(
        WORSE,
        "Yes.",
        f"Lot {listed(said, 'and lot')}.{more} The fit and the forecast take all lots to be alike. {chance}",
    )
