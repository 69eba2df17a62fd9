"""The result of `Fit.forecast`."""

import dataclasses
import functools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from ..core.findings import Interval, shown, with_range
from ..errors import InputError, check_choice, check_count, check_level, check_limit, printable
from ..forecasting.draws import METHODS, draws_of
from ..forecasting.group import Difference, GroupForecast
from ..forecasting.scenario import Scenario
from ..inference.bootstrap import check_replications
from .answers import Answers
from .display import as_html
from .estimates import PerGroup
from .summary import WORST, Grid, as_text, cautions, frame_grid

HOW = {
    "refits": "The range allows for the errors of the estimates, from refits of simulated data.",
    "normal": "The range allows for the errors of the estimates, from their normal law.",
}


class Forecast:
    """The failures to come in a fleet. With `by`, every number has a leading axis of groups, and every table a column
    of them. Where the data are too few the numbers are NaN, and `notes` says why.

    Where failures go unreported, the counts are of those that will be reported; `by_mode` has the silent ones too.
    """

    def __init__(self, fit: Answers, groups: list[GroupForecast], scenario: Scenario, level: float) -> None:
        self.fit, self._groups, self._scenario, self.level = fit, groups, scenario, level
        self.horizon = scenario.horizon
        self._counted = functools.cache(self._count_periods)

    @classmethod
    def _of(
        cls, fit: Answers, scenario: Scenario, level: float, uncertainty: str, refits: int, seed: int
    ) -> "Forecast":
        check_level(level)
        check_choice("uncertainty", uncertainty, METHODS)
        check_replications(refits, seed)
        groups = []
        for n, each in enumerate([fit] if fit.by is None else fit):
            own = _for_group(fit, scenario, n)
            groups.append(GroupForecast(each._fitted, draws_of(each._errors, uncertainty, refits, seed), own, seed))
        return cls(fit, groups, scenario, level)

    def _each(self, function: Callable[[GroupForecast], object]) -> Any:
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
        return self.fit._shaped([list(group.draws.notes) for group in self._groups])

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

    def _count_periods(self, periods: int, kinds: tuple[str, ...]) -> pl.DataFrame:
        check_count("periods", periods)
        check_limit("shipments or periods in a forecast", periods)
        times = np.linspace(0, self.horizon, periods + 1)[1:]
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
        kinds = self.fit._fitted.model.kinds()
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
        other, found = dataclasses.replace(self._scenario, **unplanned | changes), []
        for n, own in enumerate(self._groups):
            its = GroupForecast(own.fitted, own.draws, _for_group(self.fit, other, n), own.seed)
            found.append(own.versus(its, self.level))
        return Difference(*(self.fit._shaped(np.array(column)) for column in zip(*found, strict=True)))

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
        names = pl.Series(self.fit.groups or [self.fit.group], dtype=pl.String)
        return pl.DataFrame({"group": names} | {name: np.atleast_1d(values) for name, values in columns.items()})

    @property
    def _in_age(self) -> bool:
        """Whether the horizon is in the data's own unit."""
        return not isinstance(self._scenario.usage, str) and bool(np.all(np.equal(self._scenario.usage, 1)))

    def _sentences(self, service: float = 0.95) -> list[str]:
        unit = self.fit.data.labels.age_unit if self._in_age else None
        period = f"In the coming {shown(float(self.horizon))}{f' {unit}' * bool(unit)}"
        if self.fit.by is not None:
            return [
                f"{period}, the groups that have a forecast expect {np.nansum(self.expected):,.1f} failures in all."
            ]
        if not self._groups[0].known:
            return list(self._groups[0].draws.notes)
        if not self._groups[0].service.counts.any():
            return ["No part is still in service, so none can fail. For new ones, give shipments= (--shipments)."]
        what = "reported failures" if self.fit._fitted.model.hides_failures else "failures"
        said = [
            f"{period}, expect {shown(self.expected, 3)} {what}: from {self.lower:,.0f} to {self.upper:,.0f}, with a "
            f"chance of {self.level:.0%}.",
            f"A stock of {self.stock(service):,.0f} is enough with a chance of {service * 100:g}%.",
        ]
        if self._scenario.cost is not None:
            said.append(f"They will cost about {with_range(self.cost)}.")
        return said + [HOW[str(self.method)]] if self.method in HOW else said

    def _cautions(self) -> list[str]:
        own = dict.fromkeys(note for group in self._groups for note in group.draws.notes)
        return [*own, *cautions(self.fit)] if self.fit.by is not None or self._groups[0].known else cautions(self.fit)

    def _grids(self, service: float = 0.95, periods: int | None = None, most: int = WORST) -> list[Grid]:
        if not any(group.known for group in self._groups):
            return []
        tables = {"By group": self.to_frame(service) if self.fit.by is not None else None}
        tables["By period"] = self.by_period(periods) if periods else None
        tables["By mode"] = self.by_mode() if self.modes else None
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
        parts = ["\n".join(self._sentences(service)), *map(as_text, self._grids(service, periods))]
        return "\n\n".join(filter(None, [*parts, "\n".join(f"Note: {printable(note)}" for note in self._cautions())]))

    def _repr_html_(self) -> str:
        return as_html("Forecast", self._sentences(), self._grids(), self._cautions())

    def __repr__(self) -> str:
        return f"Forecast({self._sentences()[0]})"


def _for_group(fit: Answers, scenario: Scenario, group: int) -> Scenario:
    scenario.check(fit._fitted.model, fit._fitted.values[group][fit._space.estimated])
    return scenario.of_units(fit._fitted.groups.members(np.array([group])), fit.data.size)
