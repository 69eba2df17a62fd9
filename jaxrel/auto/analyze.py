"""`analyze`, and its result."""

import os
import shlex
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from ..data import Data, Events, Lifetimes
from ..data.groups import group_by, mode_by_mode
from ..data.table import evolve
from ..decisions.maintenance import Plan, best_interval
from ..decisions.words import plan_in_words, policy_of
from ..errors import InputError, check_count, check_level, check_limit, printable
from ..forecasting.scenario import AS_BEFORE, Scenario, one_amount
from ..models.base.model import Model
from ..models.base.narration import FOR_A_CONSTANT
from ..report import answers, fits
from ..report.page import MOST_ROWS, Finding, Page, scope_of
from ..results.display import as_html
from ..results.fit import check_host_call
from ..results.forecasts.forecast import Forecast
from ..results.result import Fit
from ..results.summary import Grid, as_text, cautions, first_names, frame_grid, notes_as_text
from ..runtime.jobs import Progress
from .candidates import FAILURES_EACH, PRICE, Trial, run_trials
from .checks import data_checks
from .verdicts import UNKNOWN, WHICH_MODEL, Entry, Verdicts, command_for

MOST_DETAILED = 20
OUT_OF_THE_RUNNING = {
    "converged": "too few failures to choose it",
    "max_steps": "its search did not settle",
    "too_little_data": "too few failures",
    "unbounded": "its likelihood has no maximum",
    "non_finite": "it cannot explain these data",
}
METHOD = (
    "Each candidate was fitted by maximum likelihood. Its score is twice the log-likelihood that it lacks, plus "
    f"{PRICE:g} for each parameter (or the log of the number of failures, if that is more), and 2 if it is the less "
    "usual of two like models, or 6 if it searches for a change point. The lowest is chosen, so the simpler wins "
    "unless the evidence is clear. A constant "
    f"hazard or rate needs {FOR_A_CONSTANT} failures, and a large model {FAILURES_EACH} for each parameter. Ranges in "
    "brackets are confidence intervals, and take the chosen model as given."
)


class AnalysisRequest(NamedTuple):
    horizon: float | None
    costs: tuple[float, float] | None  # of planned work, and of a failure
    level: float
    seed: int
    cuts: int | None
    source: str = "FILE"  # the data at the command line


class Analysis:
    """The candidates, the best of them, and what it says. With `by`, `found[name]` is one group's own `Analysis`."""

    def __init__(
        self, data: Data, trials: list[Trial], asked: AnalysisRequest, by: str | None, group: int | None = None
    ) -> None:
        self._whole, self._trials, self._asked, self._by, self._group = data, trials, asked, by, group
        self._groups, self._names = group_by(data, by)
        self._measures = np.array([each.measures(self._groups.size) for each in trials])

    @property
    def _several(self) -> bool:
        return self._by is not None and self._group is None

    @cached_property
    def data(self) -> Data:
        """The table that was analysed."""
        if self._group is None:
            return self._whole
        own = self._whole.take(self._groups.members(np.array([self._group])))
        return evolve(own, labels=evolve(own.labels, copies=1))

    def __getitem__(self, name: Hashable) -> "Analysis":
        if self._names is None or str(name) not in self._names:
            raise KeyError(f"there is no group {str(name)!r}")
        flags = ["--by", self._by or ""] if self._whole.labels.copies > 1 else ["--where", f"{self._by}={name}"]
        asked = self._asked._replace(source=f"{self._asked.source} {shlex.join(flags)}")
        return Analysis(self._whole, self._trials, asked, self._by, self._names.tolist().index(str(name)))

    @cached_property
    def _detailed(self) -> dict[str, "Analysis"]:
        """The groups, if they are few enough for each to be answered in full."""
        few = self._several and self._names is not None and len(self._names) <= MOST_DETAILED
        return {name: self[name] for name in self._names.tolist()} if few else {}  # type: ignore[union-attr]

    @cached_property
    def _verdicts(self) -> Verdicts:
        pairs = zip(self._trials, self._measures[..., self._group or 0], strict=True)
        entries = [
            Entry(trial.proposal, trial.fit if self._group is None else trial.fit._one(self._group), *found)
            for trial, found in pairs
            if trial.fit is not None and np.isfinite(found[2]) and not self._several
        ]
        return Verdicts(self.data, entries, self._asked.level, self._asked.source)

    @property
    def best(self) -> Fit:
        """The chosen fit."""
        if not self._verdicts.entries:
            raise InputError("choose a group with found[name]" if self._several else "no candidate has an estimate")
        return self._verdicts.best.fit

    @cached_property
    def table(self) -> pl.DataFrame:
        """A row for each group and candidate, the chosen one first. `score` is how far each is behind that."""
        frames, groups = [], pl.Series([None] if self._names is None else self._names.tolist(), dtype=pl.String)
        least = self._measures[:, 2].min(axis=0)
        for trial, (loglik, df, score) in zip(self._trials, self._measures, strict=True):
            status = np.full(len(df), "not fitted") if trial.fit is None else np.atleast_1d(trial.fit.status)
            columns = {"group": groups, "model": trial.proposal.title, "status": status, "df": df, "loglik": loglik}
            columns |= {"score": np.subtract(score, least, np.full(len(df), np.nan), where=np.isfinite(score))}
            reasons = [OUT_OF_THE_RUNNING.get(each, "") for each in np.where(np.isinf(score), status, "")]
            columns |= {"flags": trial.proposal.flags, "note": [trial.note or each for each in reasons]}
            frames.append(pl.DataFrame(columns).with_columns(order=pl.int_range(pl.len())))
        table = pl.concat(frames).fill_nan(None).sort("order", "score", nulls_last=True, maintain_order=True)
        return (table if self._group is None else table.filter(order=self._group)).drop("order").cast({"df": int})

    @cached_property
    def forecast(self) -> Forecast | None:
        """The best model's, if a `horizon` was given. Maintenance goes on as before, and a back-test corrects it."""
        if self._asked.horizon is None or not self._verdicts.entries:
            return None
        return self.best.forecast(self._asked.horizon, plan=AS_BEFORE, cuts=self._asked.cuts, seed=self._asked.seed)

    @cached_property
    def plan(self) -> Plan | None:
        """The best interval for planned work, if costs were given and the best model has such work."""
        if self._asked.costs is None or not self._verdicts.entries:
            return None
        try:
            self.best.model.policy()
        except InputError:
            return None
        return best_interval(self.best, *self._asked.costs, self._asked.level)

    def _outlook(self) -> Iterator[Finding]:
        """The findings on the forecast and the plan, if they were asked for."""
        verdicts, asked = self._verdicts, self._asked
        if (ahead := self.forecast) is not None:
            flags = f"--horizon {ahead.horizon:g} --plan {AS_BEFORE}"
            flags += f" --cuts {asked.cuts}" if asked.cuts else ""
            flags += f" --seed {asked.seed}" if asked.seed else ""
            command = verdicts.command(verdicts.best, "forecast", flags)
            yield Finding("What should we expect next?", "", " ".join(ahead._sentences()), command)
        if asked.costs is not None and self.plan is None:
            yield Finding("What should we do?", UNKNOWN, "In the best model no planned work changes what happens.")
        elif asked.costs is not None and self.plan is not None:
            flags = "--policy {} --planned-cost {:g} --failure-cost {:g}".format(policy_of(self.best), *asked.costs)
            command = f"jaxrel decide {asked.source} --model {verdicts.best.proposal.flags} {flags}"
            text = f"{plan_in_words(self.best, self.plan, asked.level)} {self.plan.note}"
            yield Finding("What should we do?", "", text.strip(), command)
        if ahead is not None:
            yield from answers.forecast_grounds(ahead)

    @cached_property
    def _chosen(self) -> pl.DataFrame:
        first = self.table.unique("group", keep="first", maintain_order=True)
        model = pl.when(pl.col("score").is_not_null()).then("model").otherwise(pl.lit("no estimate"))
        return first.select("group", model, "flags")

    @cached_property
    def findings(self) -> list[Finding]:
        """Each has a `question`, an `answer` in a word or two, the `text` behind it, and a `command`."""
        if self._several:
            return list(self._tally())
        if not (verdicts := self._verdicts).entries:
            why = "No candidate could be estimated from these data. The cautions and the table of candidates say why."
            return [Finding(WHICH_MODEL, "None.", why)]
        return [*verdicts.topics(), *self._outlook(), verdicts.on_the_model(), verdicts.on_rivals(self._asked.horizon)]

    def _tally(self) -> Iterator[Finding]:
        """For each model, the groups that chose it; the commonest first."""
        source = f"{self._asked.source} --by {shlex.quote(self._by or '')}"
        counts = self._chosen.group_by("model", maintain_order=True).agg(pl.len(), pl.first("flags"), "group")
        for title, count, flags, names in counts.sort("len", descending=True, maintain_order=True).rows():
            share = f"{count:,} of {self._groups.size:,} groups:"
            yield Finding(share, f"{title}.", first_names(names), command_for(flags, source))

    @cached_property
    def cautions(self) -> list[str]:
        """About the data, and about the best fit."""
        own = cautions(self.best) if self._verdicts.entries else []
        misfit = [self._verdicts.check[1]] if self._verdicts.misfits else []
        ahead = () if self.forecast is None else self.forecast._notes[0]
        # A model's advice to try another is answered by the table of candidates.
        own = [note.partition(" Compare it with")[0] for note in own]
        own = [note for note in own if not note.startswith(("A mixture always", "This model"))]
        return list(dict.fromkeys([*misfit, *data_checks(self.data), *own, *ahead]))

    def _candidates(self, most: int) -> Grid:
        brief = pl.col("note").str.replace(r"(?s)^(.{60,}?) .{10,}$", "${1} …").replace("", None)
        table = self.table.drop("flags").with_columns(brief)
        table = table.with_columns(pl.col("loglik", "score").map_elements("{:.1f}".format, pl.String))
        return frame_grid("The candidates", table.select(c.name for c in table if c.null_count() < len(c)), most)

    def summary(self, candidates: bool = True) -> str:
        """Returns the findings and the cautions as text, with or without the table of `candidates`."""
        wrap = partial(textwrap.fill, width=100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False)
        parts = [scope_of(self.data)]
        for question, answer, text, command in self.findings:
            lines = [printable(f"{question} {answer}".strip()), wrap(printable(text))]
            lines.append(f"  $ {printable(command)}" if command else "")
            parts.append("\n".join(filter(None, lines)))
        parts += [notes_as_text(self.cautions), as_text(self._candidates(40)) if candidates else ""]
        return "\n\n".join(filter(None, parts))

    def _page(self) -> Page:
        from .. import plot

        level, candidates = self._asked.level, self._candidates(MOST_ROWS)
        title = "What the maintenance log says" if isinstance(self.data, Events) else "What the parts' lives say"
        page = Page(title, self.data, self.findings, cautions=self.cautions, method=[METHOD], workings=[candidates])
        if self._several:
            found, said = list(self.findings), list(self.cautions)
            for name, group in self._detailed.items():
                found += [each._replace(question=f"{name}: {each.question}") for each in group.findings]
                said += [f"{name}: {each}" for each in group.cautions if each not in self.cautions]
            chosen = frame_grid("Each group's best model", self._chosen.drop("flags"), MOST_ROWS)
            return page._replace(findings=found, cautions=said, tables=[chosen])
        if not self._verdicts.entries:
            return page
        best, ahead, figures = self.best, self.forecast, list(fits.key_figures(self.best, level, "auto"))
        drawings, tables = list(fits.drawings(best, level, "auto", brief=True)), fits.unit_grids(best, level, "auto")
        if ahead is not None:
            figures, tables = figures[:3] + answers.forecast_figures(ahead)[:1], tables + ahead._grids(most=MOST_ROWS)
            drawings[1:1] = answers.forecast_drawings(ahead)
        elif isinstance(self.data, Events) and self.data.size > 1 and not best._fitted.has_frailty:
            columns = {"unit": self.data.units.tolist(), "age": self.data.unit_ends(), "failures": self.data.failures}
            units = pl.DataFrame(columns).sort("failures", descending=True, maintain_order=True)
            tables.append(frame_grid("The units", units, MOST_ROWS))
        if self.plan is not None and self._asked.costs is not None:
            figures += answers.plan_figures(best, self.plan)
            drawings.append(partial(plot.cost, best, *self._asked.costs, level))
        method = [METHOD, f"The chosen model is {best._description.title}. The level of intervals is {level * 100:g}%."]
        workings = [candidates, *fits.estimate_grids(best, level, "auto")]
        return page._replace(figures=figures, drawings=drawings, tables=tables, method=method, workings=workings)

    def report(self, path: str | os.PathLike) -> None:
        """Write one self-contained page.

        Args:
            path: The HTML file.
        """
        self._page().write(path)

    def _repr_html_(self) -> str:
        return as_html(scope_of(self.data), list(map(str, self.findings)), [self._candidates(40)], self.cautions)

    def __repr__(self) -> str:
        return f"Analysis({', '.join(self._chosen['model'].unique(maintain_order=True))})"


def analyze(
    data: Data,
    *,
    by: str | None = None,
    horizon: float | None = None,
    cuts: int = 8,
    planned_cost: float | None = None,
    failure_cost: float | None = None,
    extra: Sequence[Model | type[Model]] = (),
    level: float = 0.95,
    seed: int = 0,
    progress: Progress | None = None,
    **options: Any,
) -> Analysis:
    """Check the data, fit the models that suit them, choose one, check it, and answer in plain words.

    Args:
        data: `Events` or `Lifetimes`.
        by: A column, for an analysis of each of its groups.
        horizon: A coming period to forecast.
        cuts: The earlier dates at which that forecast is tried; 0 for none.
        planned_cost: The cost of one PM, overhaul or planned replacement, for a plan.
        failure_cost: The cost of one failure, likewise.
        extra: More candidates, such as your own models. A class offers its `proposals`, if it has any.
        level: Of the intervals.
        seed: Of the starts and of any simulation.
        progress: Called with the candidates done, and their total.
        **options: For `fit`.

    Returns:
        The `best` fit, the `table` of candidates, and the `findings`.
    """
    check_host_call("analyze")
    check_level(level)
    if not isinstance(data, Data):
        raise InputError(f"analyze takes the result of read_events or read_lifetimes, not {type(data).__name__}")
    if (planned_cost is None) != (failure_cost is None):
        raise InputError("a plan needs both planned_cost and failure_cost (--planned-cost, --failure-cost)")
    if horizon is not None:
        Scenario(horizon)
    check_count("cuts", cuts, least=0)
    check_limit("cuts", cuts)
    costs = None
    if planned_cost is not None:
        costs = one_amount("planned_cost", planned_cost), one_amount("failure_cost", failure_cost)
    data = evolve(data, labels=data.labels.using(by))
    data = mode_by_mode(data, by) if isinstance(data, Lifetimes) else data
    group_by(data, by)  # refuses a bad column before any fitting
    trials = run_trials(data, extra, progress, options | {"by": by, "seed": seed})
    return Analysis(data, trials, AnalysisRequest(horizon, costs, level, seed, cuts or None), by)
