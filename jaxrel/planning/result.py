"""The result of `plan`."""

import os
import textwrap
from functools import cached_property

import numpy as np
import polars as pl

from ..arrays import Numbers
from ..data.clock import DAY, TIME_UNITS
from ..data.table import checked_amount
from ..decisions.words import TRIAL
from ..errors import printable
from ..io.output import write_table
from ..models.base.narration import Interval
from ..results.display import as_html
from ..results.summary import Grid, as_text, frame_grid, notes_as_text
from ..runtime.files import check_writable
from ..wording import shown
from . import words
from .kinds import Kind
from .programme import Programme, Relaxation, Solution
from .totals import Totals, as_before, under_calendars

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0)  # of the budget, on its curve


class FleetPlan:
    """A calendar of jobs for a fleet, and what to expect of it."""

    def __init__(
        self,
        kinds: list[Kind],
        programme: Programme,
        limits: np.ndarray,
        relaxation: Relaxation,
        solution: Solution,
        left_out: list[str],
        kept_to_the_data: bool,
    ) -> None:
        self._kinds, self._programme, self._limits, self._relaxation = kinds, programme, limits, relaxation
        self._solution, self._left_out, self._kept_to_the_data = solution, left_out, kept_to_the_data
        self._question = kinds[0].question
        self.level = self._question.asked.level

    def _chosen(self, kind: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        row, option, count = (each[self._solution.kind == kind] for each in self._solution[1:4])
        return row, option, count

    @property
    def gap(self) -> float:
        """The share of the expected cost by which another choice of calendars could at most be cheaper."""
        return self._solution.gap

    def _work_of(self, number: int) -> pl.DataFrame:
        kind, (rows, options, counts) = self._kinds[number], self._chosen(number)
        chosen, period = np.nonzero(kind.options[1][options])
        rows, options, counts = rows[chosen], options[chosen], counts[chosen]
        units, job, start, labels = (
            kind.units[rows],
            kind.options[0][options],
            period * self._question.length,
            kind.fit.data.labels,
        )
        columns: dict = {"period": period + 1, "start": start}
        if labels.today is not None and labels.time_unit and kind.as_before.in_age:
            columns["date"] = (
                np.floor((labels.today + start * TIME_UNITS[labels.time_unit]) / DAY)
                .astype("datetime64[D]")
                .astype(str)
            )
        texts = {
            "kind": [kind.name] * len(units),
            "unit": kind.service.names[units].tolist(),
            "job": np.array(kind.jobs)[job].tolist(),
        }
        columns |= {name: pl.Series(each, dtype=pl.String) for name, each in texts.items()} | {
            "count": counts.astype(int)
        }
        columns |= dict(zip(("cost", "hours"), counts * kind.amounts[units, job].T, strict=True))
        columns |= {"age_today": kind.since[rows, 1], "failures_without": counts * kind.failures[0, rows, 0]}
        columns |= {"failures_with": counts * kind.failures[0, rows, options]}
        saving = kind.choices().cost[rows]
        columns |= {"saving": counts * (saving[:, 0] - saving[np.arange(len(rows)), options])}
        columns |= {"beyond_data": kind.spans[rows, options] > TRIAL * kind.covered[0]}
        return pl.DataFrame(columns | {"first": np.diff(chosen, prepend=-1) != 0})

    @cached_property
    def work(self) -> pl.DataFrame:
        """A row for each job, by `period`, with the greatest `saving` first. That, and the failures with and without,
        are of all the unit's jobs over the whole horizon, and stand only beside its first. A row of the data that
        stands for several parts has a `count`."""
        table = pl.concat(map(self._work_of, range(len(self._kinds))), how="diagonal_relaxed")
        table = table.drop(["kind"] * (self._kinds[0].name is None))
        table = table.sort("period", "saving", descending=[False, True], maintain_order=True)
        return table.with_columns(pl.when("first").then(pl.col("failures_without", "failures_with", "saving"))).drop(
            "first"
        )

    @property
    def _worth(self) -> np.ndarray:
        """Without the solver's noise."""
        prices, programme = self._relaxation.prices, self._programme
        return np.where(
            prices * programme.units * len(self._solution.row) > 1e-3 * programme.scale, prices, 0.0
        ).reshape(2, -1)

    @cached_property
    def by_period(self) -> pl.DataFrame:
        """What each period's jobs use, beside its limits; and about what one more unit of each limit is `worth`."""
        periods, work = self._question.periods, self.work
        jobs, spent, hours = (
            np.bincount(work["period"] - 1, work[name], periods) for name in ("count", "cost", "hours")
        )
        (budget, capacity), worth = (
            np.where(np.isinf(self._limits), np.nan, self._limits).reshape(2, -1),
            self._worth,
        )
        columns = {
            "period": np.arange(periods) + 1,
            "start": np.arange(periods) * self._question.length,
            "jobs": jobs.astype(int),
        }
        columns |= {"spent": spent, "budget": budget, "budget_worth": worth[0]}
        return pl.DataFrame(columns | {"hours": hours, "capacity": capacity, "capacity_worth": worth[1]}).fill_nan(None)

    @cached_property
    def _own(self) -> Totals:
        return Totals.of([under_calendars(kind, *self._chosen(n)) for n, kind in enumerate(self._kinds)], self.level)

    @cached_property
    def _totals(self) -> tuple[Totals, Totals | None, Totals]:
        """Of the plan; of today's practice, if that has any of the jobs; and of doing nothing."""
        rows = [np.arange(len(kind.units)) for kind in self._kinds]
        idle = [
            under_calendars(k, each, 0 * each, k.service.counts[k.units])
            for k, each in zip(self._kinds, rows, strict=True)
        ]
        before = list(map(as_before, self._kinds))
        both = [own or other for own, other in zip(before, idle, strict=True)]
        return self._own, Totals.of(both, self.level) if any(before) else None, Totals.of(idle, self.level)

    @property
    def cost(self) -> Interval:
        """Of the jobs and the failures, at their present value; with its range."""
        return self._own.cost

    @property
    def failures(self) -> Interval:
        """The number to expect, with its range."""
        return self._own.failures

    @cached_property
    def comparison(self) -> pl.DataFrame:
        """The jobs, failures and cost of the "plan", of going on "as before", and of doing "nothing"; with ranges."""
        own, before, nothing = self._totals
        ends = [f"{name}{end}" for name in ("failures", "cost") for end in ("", "_lower", "_upper")]
        rows = [
            (name, *np.array([*each[:2], *each.failures, *each.cost], float).tolist())
            for name, each in (("plan", own), ("as before", before or nothing), ("nothing", nothing))
        ]
        return pl.DataFrame(rows, ["way", "jobs", "planned_cost", *ends], orient="row")

    def cost_by_budget(self, shares: Numbers = SHARES) -> pl.DataFrame:
        """What other budgets would bring. It lets jobs be split, so each cost is a little below a real plan's.

        Args:
            shares: Of every period's budget; without one, of what the plan spends.

        Returns:
            For each total `budget`, the expected `cost` of jobs and failures; null if it is too small for what must be
            done.
        """
        budget, capacity = self._limits.reshape(2, -1)
        budget, shares = (
            np.where(np.isinf(budget), self.by_period["spent"], budget),
            checked_amount("shares", shares).reshape(-1),
        )
        found = [self._programme.relaxed(np.append(share * budget, capacity)) for share in shares]
        costs = pl.Series([None if each.lacking.any() else float(each.bound) for each in found], dtype=pl.Float64)
        return pl.DataFrame({"share": shares, "budget": shares * budget.sum(), "cost": costs})

    @cached_property
    def assumptions(self) -> list[str]:
        """In sentences: who is in service, which work is done, and what is left out."""
        return words.assumptions(self)

    @cached_property
    def notes(self) -> list[str]:
        """Cautions about the plan, and about its fits."""
        return words.notes(self)

    def _grids(self, most: int) -> list[Grid]:
        def grid(title: str, table: pl.DataFrame) -> Grid:
            found = frame_grid(title, table.select(c.name for c in table if c.null_count() < max(len(c), 1)), most)
            return found._replace(rows=[[shown(cell, 3) for cell in row] for row in found.rows])

        plain = [
            name
            for name, usual in (("count", 1), ("hours", 1), ("beyond_data", False))
            if (self.work[name] == usual).all()
        ]
        tables = {
            "The work list": self.work.drop(plain),
            "By period": self.by_period,
            "Beside other ways" + ", at present values" * bool(self._question.discount): self.comparison,
        }
        return [grid(title, table) for title, table in tables.items() if table.height]

    def summary(self, rows: int = 15) -> str:
        """Returns the plan as text, with so many `rows` of each table."""
        said = textwrap.fill(printable(" ".join(words.sentences(self))), 100, break_on_hyphens=False)
        assumed = "\n".join(["It assumes:", *(f"- {printable(each)}" for each in self.assumptions)])
        return "\n\n".join(filter(None, [said, *map(as_text, self._grids(rows)), assumed, notes_as_text(self.notes)]))

    def write(self, path: str | os.PathLike) -> None:
        """Write the `work` list for a spreadsheet. Names stay text, and are never run as formulas.

        Args:
            path: An .xlsx, .csv, .tsv, .parquet or .json file.
        """
        write_table(self.work, path)

    def report(self, path: str | os.PathLike) -> None:
        """Write one self-contained page.

        Args:
            path: The HTML file.
        """
        from .page import page_of

        check_writable(path)
        page_of(self).write(path)

    def _repr_html_(self) -> str:
        return as_html("A plan for the fleet", list(words.sentences(self)), self._grids(15), self.notes)

    def __repr__(self) -> str:
        return f"FleetPlan({self.work['count'].sum():,} jobs in {self._question.periods} periods, gap={self.gap:.2%})"
