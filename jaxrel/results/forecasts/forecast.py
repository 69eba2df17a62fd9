"""The result of `Fit.forecast`."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from ...data import Data
from ...errors import InputError, check_choice, check_count, check_limit, printable
from ...forecasting.group import Difference, GroupForecast
from ...forecasting.recent import recent
from ...forecasting.scenario import Scenario
from ...models.base.narration import Interval
from ...wording import shown, with_range
from ..answers import Answers
from ..display import as_html
from ..estimates import PerGroup
from ..summary import WORST, Grid, as_text, cautions, frame_grid, notes_as_text
from . import assumptions as words

if TYPE_CHECKING:
    from .backtest import Backtest

HOW = {
    "refits": "The range allows for the errors of the estimates, from refits of simulated data.",
    "normal": "The range allows for the errors of the estimates, from their normal law.",
    "posterior": "The count and its range are averaged over the posterior.",
    "pooled": "The count and its range allow for the errors of each group's estimates, and of the fleet's law.",
}


class Forecast:
    """The failures to come in a fleet. With `by`, every number has a leading axis of groups, and every table a column
    of them. Where the data are too few the numbers are NaN, and `notes` says why.

    Where failures go unreported, the counts are of those that will be reported; `by_mode` has the silent ones too.
    """

    def __init__(
        self,
        fit: Answers,
        groups: list[GroupForecast],
        scenario: Scenario,
        level: float,
        newer: Data | None = None,
        backtest: "Backtest | None" = None,
        since: Sequence["Backtest | None"] = (),
    ) -> None:
        self.fit, self._groups, self._scenario, self.level = fit, groups, scenario, level
        self.horizon, self._newer, self._backtest, self._since = scenario.horizon, newer, backtest, list(since)
        self._counted = functools.cache(self._count_periods)

    def _each(self, function: Callable[[GroupForecast], np.ndarray | float | str]) -> Any:
        return self.fit._shaped(np.array([function(group) for group in self._groups]))

    def _tables(self, function: Callable[[GroupForecast], pl.DataFrame]) -> pl.DataFrame:
        if self.fit.groups is None:
            return function(self._groups[0])
        pairs = zip(self.fit.groups, self._groups, strict=True)
        return pl.concat(function(each).select(pl.lit(name).alias("group"), pl.all()) for name, each in pairs)

    @cached_property
    def _counts(self) -> np.ndarray:
        return self._each(lambda group: group.count(self.level)).T

    @property
    def expected(self) -> PerGroup:
        """The mean number of failures, at the estimates."""
        return self._counts[0]

    @property
    def lower(self) -> PerGroup:
        """The low end of the range that holds the count with a chance of at least `level`."""
        return self._counts[1]

    @property
    def upper(self) -> PerGroup:
        """Its high end."""
        return self._counts[2]

    @property
    def cost(self) -> Interval:
        """The expected cost of failures and PMs, with its range; NaN if no `cost` was given."""
        return Interval(*self._each(lambda group: group.priced(group.count(self.level))).T)

    @property
    def method(self) -> PerGroup:
        """How the estimates' errors were allowed for: "refits", "normal" or "none"."""
        return self._each(lambda group: group.draws.method)

    @property
    def failed(self) -> PerGroup:
        """The refits that had no estimate."""
        return self._each(lambda group: group.draws.failed)

    @property
    def notes(self) -> list[str] | list[list[str]]:
        """Cautions about the forecast itself: a list, or one list per group. The fit's own apply too."""
        return self.fit._shaped([list(each) for each in self._notes])

    @cached_property
    def _notes(self) -> list[tuple[str, ...]]:
        return [
            (*group.draws.notes, *(words.cautions(group, self.level) if group.known else ())) for group in self._groups
        ]

    @property
    def assumptions(self) -> list[str] | list[list[str]]:
        """In sentences: who is in service, which maintenance is done, and what is left out. A list for each group."""
        return self.fit._shaped([words.assumptions(group) for group in self._groups])

    @property
    def recent(self) -> PerGroup:
        """The actual count in the period just past, of the horizon's length; NaN for lives whose dates are unknown."""
        return self._each(lambda group: recent(group).failures)

    @property
    def backtest(self) -> "Backtest | None":
        """With `cuts`, the back-test that this forecast was corrected by, if the record allowed one."""
        return self._backtest

    @property
    def since(self) -> "Backtest | list[Backtest | None] | None":
        """With newer `data`, the fit's forecast of the time since its own data ended, beside what happened in it."""
        return self.fit._shaped(self._since) if self._since else None

    @property
    def _stated_cost(self) -> bool:
        return self._scenario.cost is not None

    @property
    def _data(self) -> Data:
        return self.fit.data if self._newer is None else self._newer

    def stock(self, service: float = 0.95) -> PerGroup:
        """How many spares to hold.

        Args:
            service: The chance that they suffice until the horizon.

        Returns:
            The least number that does.
        """
        if not 0 < service < 1:
            raise InputError(f"service must lie between 0 and 1, not {service!r}")
        return self._each(lambda group: float(group.law.quantile(service)) if group.known else np.nan)

    def reserve(self, confidence: float = 0.95) -> PerGroup:
        """How much money to set aside.

        Args:
            confidence: The chance that it suffices until the horizon.

        Returns:
            The least amount that does; NaN without a `cost`.
        """
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, not {confidence!r}")
        return self._each(lambda group: self._cost_quantile(group, confidence) if group.known else np.nan)

    def _cost_quantile(self, group: GroupForecast, share: float) -> float:
        return float(group.priced(np.array(group.law.quantile(share))))

    def chance(self, count: float) -> PerGroup:
        """The inverse of `stock`.

        Args:
            count: A number of failures.

        Returns:
            The chance of so many or fewer.
        """
        return self._each(lambda group: group.law.at_most(count) if group.known else np.nan)

    @cached_property
    def units(self) -> pl.DataFrame:
        """The units, or rows of working parts, with the most at risk first: the `chance` that one fails at all, and
        the failures `expected`."""
        return self._tables(GroupForecast.units)

    def _period_ends(self, periods: int) -> np.ndarray:
        check_count("periods", periods)
        check_limit("shipments or periods in a forecast", periods)
        return np.linspace(0, self.horizon, periods + 1)[1:]

    def _count_periods(self, periods: int, kinds: tuple[str, ...]) -> pl.DataFrame:
        times = self._period_ends(periods)
        return self._tables(lambda group: group.table(times, self.level, kinds))

    def by_period(self, periods: int) -> pl.DataFrame:
        """The failures in each period, and from now to its end.

        Args:
            periods: How many equal parts the horizon has.

        Returns:
            A row for each, with the expected counts and their ranges.
        """
        return self._counted(periods, ())

    @property
    def modes(self) -> tuple[str, ...]:
        """The kinds of failure that `by_mode` counts."""
        names = dict(enumerate(self.fit.data.labels.causes))
        kinds = self.fit._fitted.model.forecasting().kinds()
        return tuple(names.get(n, kind) if kind == f"cause {n}" else kind for n, kind in enumerate(kinds))

    def by_mode(self, periods: int = 1) -> pl.DataFrame:
        """The failures of each mode, cause or population; or those that will be reported, and those that will not.

        Args:
            periods: As for `by_period`.

        Returns:
            A row for each mode and period.
        """
        if not self.modes:
            raise InputError(f"{self.fit._description.name} has only one kind of failure")
        table = self._counted(periods, self.modes)
        return table if periods > 1 else table.select(pl.exclude("start", "end", "^cumulative_.*$"))

    def versus(self, **changes: Any) -> Difference:
        """Compare another plan with this one, on the same parameters and random numbers.

        Args:
            **changes: Arguments of `Fit.forecast` that the other plan has in place of these, such as `pm_every`.

        Returns:
            The other plan less this one, with a range.
        """
        for name in changes:
            check_choice("what a plan changes", name, tuple(vars(self._scenario)))
        unplanned: dict = {"pm_times": (), "pm_every": None} if changes.keys() & {"pm_times", "pm_every"} else {}
        if unplanned and changes.get("pm_every") is None:
            unplanned["pm_from"] = None
        found = []
        for n, own in enumerate(self._groups):
            other = dataclasses.replace(own.scenario, **unplanned | changes)
            other.check(own.fitted.model, own.fitted.values[0][self.fit._space.estimated])
            if "usage" in changes:
                other = other.of_units(self._members(n), self._data.size)
            found.append(own.versus(GroupForecast(own.basis, other), self.level))
        return Difference(*(self.fit._shaped(np.array(column)) for column in zip(*found, strict=True)))

    def _members(self, group: int) -> np.ndarray:
        """Its places in the data."""
        return np.arange(self._data.size) if self.fit.by is None else self.fit._fitted.groups.members(np.array([group]))

    def to_frame(self, service: float = 0.95) -> pl.DataFrame:
        """The forecast as a table.

        Args:
            service: Of the stock.

        Returns:
            A row for each group.
        """
        columns = {"expected": self.expected, "lower": self.lower, "upper": self.upper, "stock": self.stock(service)}
        if self._scenario.cost is not None:
            columns |= dict(zip(("cost", "cost_lower", "cost_upper"), self.cost, strict=True))
        columns |= {"method": self.method, "failed_refits": self.failed}
        columns |= {"in_service": self._each(lambda group: group.in_service), "recent": self.recent}
        columns = {name: np.atleast_1d(values) for name, values in columns.items()}
        return pl.DataFrame({"group": self.fit._group_column()} | columns)

    def _sentences(self, service: float = 0.95) -> list[str]:
        """The answer; then the period just past, and any trial on the past."""
        length = words.length_of(self.horizon, self._data) if self._scenario.in_age else shown(float(self.horizon))
        period, group = f"In the coming {length}", self._groups[0]
        if self.fit.by is not None:
            known = ~np.isnan(self.expected)
            total, past = self.expected[known].sum(), self.recent[known].sum()
            said = [f"{period}, the groups that have a forecast expect {total:,.1f} failures in all."]
            return said + [f"In the period just past they had {past:,.0f}."] * int(np.isfinite(past)) + self._trials()
        if not group.known:
            return list(group.draws.notes)
        if not group.service.counts.any():
            noun = group.basis.fleet.noun
            return [f"No {noun} is still in service, so none can fail. For new ones, give shipments= (--shipments)."]
        what = "reported failures" if self.fit._fitted.model.forecasting().hides_failures else "failures"
        said = [
            f"{period}, expect {shown(self.expected, 3)} {what}: from {self.lower:,.0f} to {self.upper:,.0f}, with a "
            f"chance of {self.level:.0%}.",
            f"A stock of {self.stock(service):,.0f} is enough with a chance of {service * 100:g}%.",
        ]
        if self._scenario.cost is not None:
            said.append(f"They will cost about {with_range(self.cost)}.")
        return [*said, self._beside_recent, *self._trials()]

    @cached_property
    def _beside_recent(self) -> str:
        return words.beside_recent(self._groups[0], recent(self._groups[0]))

    def _trials(self) -> list[str]:
        if self._newer is None:
            return []
        tried = [each for each in self._since if each is not None and not np.isnan(each.forecast.expected)]
        if not tried:
            return ["The newer data do not show a period since the fit, so it could not be checked against them."]
        if self.fit.by is not None:
            held = sum(each.held for each in tried)
            return [f"Since the fit, the count was within its range in {held} of {len(tried)} groups."]
        past, ahead = tried[0], tried[0].forecast
        return [
            f"In the {words.length_of(ahead.horizon, self._data)} since the fit, those that were then in service had "
            f"{past.actual:,.0f} failures, {'inside' if past.held else 'outside'} its {self.level:.0%} range of "
            f"{ahead.lower:,.0f} to {ahead.upper:,.0f}."
        ]

    def _assumed(self) -> list[str]:
        """For several groups, what they all assume."""
        each = [words.assumptions(group) for group in self._groups if group.known]
        said = [sentence for sentence in each[0] if all(sentence in other for other in each)] if each else []
        if self.fit.by is not None:
            said = [f"In each group: {sentence}" if re.search(r"\d", sentence) else sentence for sentence in said]
            return said + ["Each group's own assumptions are in `assumptions`, and in --json."] * bool(each)
        if self._newer is not None and each:
            said.append("The estimates are those of the fit; ages and histories are those of the newer data.")
        return said + [HOW[str(self.method)]] if each and self.method in HOW else said

    def _on_the_past(self) -> str:
        if self._backtest is None:
            return ""
        tried, group = self._backtest, self._groups[0]
        said = tried.summary()
        if tried.forecast.horizon < 0.99 * self.horizon:
            said += " The record is too short to try the whole horizon."
        if group.basis.correction is not None and group.known:
            lower, upper = group.uncorrected_law().range(self.level)
            if (lower, upper) != (self.lower, self.upper):
                said += f" Today's range allows for those errors; without them it would be {lower:,} to {upper:,}."
        return said

    def _cautions(self) -> list[str]:
        answered = self.fit.by is not None or self._groups[0].known
        own = [note for each in self._notes for note in each]
        inherited = cautions(self.fit)
        if self._newer is not None:  # what was doubted in the older file is no longer news
            inherited = [each for each in inherited if each not in self.fit.data.labels.cautions]
            inherited += self._newer.labels.cautions
        return list(dict.fromkeys([*own, *inherited] if answered else inherited))

    def _grids(self, service: float = 0.95, periods: int | None = None, most: int = WORST) -> list[Grid]:
        if not any(group.known for group in self._groups):
            return []
        tables = {"By group": self.to_frame(service) if self.fit.by is not None else None}
        tables["By period"] = None if periods is None else self.by_period(periods)
        tables["By mode"] = self.by_mode() if self.modes else None
        tables["Tried on the past"] = None if self._backtest is None else shown_cuts(self._backtest.table)
        grids = [frame_grid(title, table, max(most, 60)) for title, table in tables.items() if table is not None]
        ranked = self.units if self.fit.by is None else self.units.drop_nans().sort("chance", descending=True)
        ranked = ranked.with_columns(pl.col("chance", "expected").round_sig_figs(2))
        return [*grids, frame_grid("The most at risk", ranked, most)]

    def summary(self, service: float = 0.95, periods: int | None = None) -> str:
        """The forecast in sentences and tables.

        Args:
            service: Of the stock.
            periods: Adds the table of `by_period`.

        Returns:
            The text.
        """
        return "\n\n".join(filter(None, [self._text(service, periods), notes_as_text(self._cautions())]))

    def _text(self, service: float, periods: int | None, more: Sequence[str] = ()) -> str:
        said = "\n".join(filter(None, [*self._sentences(service), self._on_the_past(), *more]))
        assumed = "".join(f"\n- {printable(each)}" for each in self._assumed())
        grids = map(as_text, self._grids(service, periods))
        return "\n\n".join(filter(None, [said, f"It assumes:{assumed}" * bool(assumed), *grids]))

    def _repr_html_(self) -> str:
        sentences = [*self._sentences(), *filter(None, [self._on_the_past()]), *self._assumed()]
        return as_html("Forecast", sentences, self._grids(), self._cautions())

    def __repr__(self) -> str:
        return f"Forecast({self._sentences()[0]})"


def shown_cuts(table: pl.DataFrame) -> pl.DataFrame:
    """A back-test's table, for reading."""
    held = pl.col("held").replace_strict({True: "yes", False: "no"}, default=None, return_dtype=pl.String)
    return table.drop(["cut"] * ("date" in table.columns)).with_columns(pl.col("expected", "naive").round(1), held)
