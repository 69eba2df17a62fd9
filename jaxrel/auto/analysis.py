"""The result of `analyze`."""

import os
import shlex
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from ..data import Data, Events, tallies
from ..data.calendar import without_inspections
from ..data.follow_ups import merged
from ..data.groups import group_by
from ..data.kinds import INSPECTION
from ..data.table import evolve, with_cautions
from ..decisions.maintenance import Plan
from ..errors import InputError, printable
from ..inference.early_warning import early_warning
from ..models.base.model import Model
from ..report import answers
from ..report.page import Finding, Page, scope_of
from ..results.display import as_html
from ..results.forecasts.forecast import Forecast
from ..results.pooled import PooledFit
from ..results.result import Fit
from ..results.summary import Grid, as_text, frame_grid, notes_as_text
from ..runtime.files import check_writable
from ..runtime.jobs import Progress
from . import health_findings, warranty
from .candidates import PRICE, Trial, proposals, run_trials, side_by_side
from .checks import data_checks
from .combinations import with_drivers, with_frailty
from .drivers import KEPT, Drivers, find_drivers
from .expecting import WHAT_NEXT, forecast_of, on_forecast
from .inspections import Inspections, inspections_in
from .merging import IF_MERGED, MERGED, reconciled
from .page import page_of
from .planning import Planning
from .rivals import Rivals
from .splitting import Parts, in_each_group, plan_for_each_group, tally, with_each_group
from .thin_groups import FROM_THE_POOL, Pooling, ThinGroup, on_all_groups, pooled_if_thin
from .trouble import on_drivers, on_pareto, with_worst_units
from .verdicts import COULD, WHICH_MODEL, Entry, Field, Verdicts
from .warranty import Laws

MOST_DETAILED = 20
LACKS_COLUMNS = "it lacks the columns that matter"
OUT_OF_THE_RUNNING = {
    "converged": "too few failures to choose it",
    "max_steps": "its search did not settle",
    "too_little_data": "too few failures",
    "unbounded": "its likelihood has no maximum",
    "non_finite": "it cannot explain these data",
}


class AnalysisRequest(NamedTuple):
    horizon: float | None
    costs: tuple[float, float] | None  # of planned work, and of a failure
    level: float
    seed: int
    cuts: int | None
    columns: Sequence[str] | None = None
    extra: Sequence[Model | type[Model]] = ()
    options: dict = {}  # for `fit`
    merged: bool = False  # whether follow-up orders already are
    source: str = "FILE"  # the data at the command line
    warranty: Laws | None = None  # the lags that all candidates share, if the data are claims that have any
    claim_cost: float | None = None


class Analysis:
    """The candidates, the best of them, and what it says. With `by`, `found[name]` is one group's own `Analysis`."""

    def __init__(
        self,
        data: Data,
        trials: list[Trial],
        asked: AnalysisRequest,
        by: str | None,
        group: int | None = None,
        drivers: Drivers | None = None,
        pooling: Pooling | None = None,
        inspections: Inspections | None = None,
    ) -> None:
        self._drivers, self._pooling, self._inspections = drivers or Drivers(), pooling, inspections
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
        return Analysis(
            self._whole, self._trials, asked, self._by, self._names.tolist().index(str(name)), pooling=self._pooling
        )

    @cached_property
    def _detailed(self) -> dict[str, "Analysis"]:
        """The groups, if they are few enough for each to be answered in full."""
        few = self._several and self._names is not None and len(self._names) <= MOST_DETAILED
        return {name: self[name] for name in self._names.tolist()} if few else {}  # type: ignore[union-attr]

    @cached_property
    def _verdicts(self) -> Verdicts:
        field, group, size = Field([], [], []), self._group or 0, self._groups.size
        best = self._measures[np.argmin(self._measures[:, 2, group]), :, group]
        for trial, found in zip(self._trials * (not self._several), self._measures[..., group], strict=False):
            if trial.fit is not None and np.isfinite(found[2]):
                own = trial.fit if self._group is None else trial.fit._one(group)
                field.entries.append(Entry(trial.proposal, own, *found))
            elif np.isinf(score := trial.measures(size, strict=False)[2][group]):
                field.unjudged.append(trial.proposal)
            elif trial.outdated:
                field.outdated.append(trial.proposal)
            elif found[1] > best[1] and score < best[2] + PRICE / 2:
                field.unjudged.append(trial.proposal)
        return Verdicts(self._rivals(), field, self._asked.level, self._asked.source)

    def _rivals(self) -> Rivals:
        if self._asked.warranty is None or self._several:
            return Rivals(self.data)
        fits = [each.fit for each in self._trials if each.fit is not None and "constant" in each.proposal.title]
        fits = [each if self._group is None else each._one(self._group) for each in fits]
        steady = min((each for each in fits if each.status == "converged"), key=lambda each: each.aic, default=None)
        return warranty.ClaimRivals(self.data, self._asked.warranty, steady)

    @cached_property
    def _merged(self) -> "Analysis | None":
        """Of the same log with its follow-up orders merged, if it seems to have any."""
        if self._asked.merged or not self._verdicts.entries or (soon := self._verdicts.checks.follow_ups) is None:
            return None
        source, lasting = (
            f"{self._asked.source} --merge-within {soon.within:g}",
            self._asked.options | {"executor": None},
        )
        asked = self._asked._replace(
            merged=True, source=source, options=lasting, columns=() if self._by else self._asked.columns
        )
        found = analysis_of(merged(cast(Events, self.data), soon.within), asked, None, None)
        return found if found._verdicts.entries else None

    @cached_property
    def _parts(self) -> Parts:
        """The groups that age in different ways, each by itself."""
        if (column := self._drivers.splitting) is None or not self._verdicts.entries:
            return {}
        asked = self._asked._replace(horizon=None, options=self._asked.options | {"executor": None})
        groups = analysis_of(self.data, asked, column, None, pools=False)._detailed
        return {f"{column} = {name}": each for name, each in groups.items() if each._verdicts.entries}

    @property
    def best(self) -> Fit:
        """The chosen fit."""
        if not self._verdicts.entries:
            raise InputError("choose a group with found[name]" if self._several else "no candidate has an estimate")
        return self._verdicts.best.fit

    @property
    def pooled(self) -> PooledFit | None:
        """With `by`, if some groups have under ten failures: the fit in which they borrow from one another."""
        if self._pooling is None:
            return None
        return self._pooling.fit if self._group is None else self._pooling.fit._one(self._group)

    @property
    def health(self) -> Fit | None:
        """For a log with inspections, and without `by`: the best fit of hidden health to its grades and failures."""
        return None if self._inspections is None else self._inspections.fit

    @cached_property
    def _grades_foretell(self) -> bool:
        known = self._inspections is not None and bool(self._verdicts.entries)
        return known and cast(Inspections, self._inspections).foretell(self._verdicts.best)

    @cached_property
    def _thin(self) -> ThinGroup | None:
        if self._pooling is None or self._group is None:
            return None
        found = ThinGroup(self._pooling, self._group, self._asked.level, self._asked.costs)
        return found if found.borrows else None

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
            reasons = [LACKS_COLUMNS if trial.outdated and status[0] == "converged" else each for each in reasons]
            columns |= {"flags": trial.proposal.flags, "note": [trial.note or each for each in reasons]}
            frames.append(pl.DataFrame(columns).with_columns(order=pl.int_range(pl.len())))
        table = pl.concat(frames).fill_nan(None).sort("order", "score", nulls_last=True, maintain_order=True)
        return (table if self._group is None else table.filter(order=self._group)).drop("order").cast({"df": int})

    @cached_property
    def forecast(self) -> Forecast | None:
        """The best model's, if a `horizon` was given. Maintenance goes on as before, and a back-test corrects it. A
        thin group's is from the `pooled` fit; and where inspections foretell failures, it is from `health`."""
        if self._asked.horizon is not None and self._thin is not None:
            return forecast_of(self._thin.fit, self._asked.horizon, None, self._asked.seed, self._asked.claim_cost)
        if self._asked.horizon is None or not self._verdicts.entries:
            return None
        source = cast(Fit, self.health) if self._grades_foretell else self.best
        return forecast_of(source, self._asked.horizon, self._asked.cuts, self._asked.seed, self._asked.claim_cost)

    @cached_property
    def _planning(self) -> Planning | None:
        if self._asked.costs is None or not self._verdicts.entries or self._thin is not None or self._grades_foretell:
            return None
        return (
            Planning(self._verdicts, self._drivers, self._asked.costs)
            if self._merged is None
            else self._merged._planning
        )

    @property
    def plan(self) -> Plan | None:
        """The interval that is advised for planned work, if costs were given and there is such work. It is today's
        where the best lies beyond the data, or rests on a verdict that is in doubt. A thin group has one only if the
        `pooled` fit shows that a change pays."""
        if self._thin is not None:
            return None if self._thin.advice is None else self._thin.advice.best
        return None if self._planning is None else self._planning.plan

    @property
    def plans(self) -> pl.DataFrame:
        """That `interval` beside `today`'s, with the `saving` as a share; then one for each `group` that differs."""
        if self._planning is None:
            return pl.DataFrame()
        return with_each_group(self._planning.table, self._parts) if self._parts else self._planning.table

    @cached_property
    def drivers(self) -> pl.DataFrame:
        """A row for each `column`, with its `verdict`; those that are "kept" are the covariates of `best`."""
        return self._drivers.to_frame()

    @cached_property
    def pareto(self) -> pl.DataFrame:
        """The `failures` of each recorded `cause`, with their `cost` if the log has that, and their `share`."""
        return tallies.pareto(self.data)

    @cached_property
    def worst_units(self) -> pl.DataFrame:
        """For a log: each `unit`'s `failures`, and those `expected` at the fleet's rate; the worst first."""
        kept = [each.column for each in self._drivers.those(KEPT)]
        return tallies.worst_units(self.data, kept) if isinstance(self.data, Events) else pl.DataFrame()

    @cached_property
    def lots(self) -> pl.DataFrame:
        """For warranty records or a chart: the table of `early_warning`."""
        known = self.data.labels.claims is not None and self.data.labels.reach is not None and not self._several
        return early_warning(self.data, 1 - self._asked.level) if known else pl.DataFrame()

    @cached_property
    def _topics(self) -> dict[str, Finding]:
        found = self._verdicts.topics()
        if "units" in found:
            found["units"] = with_worst_units(found["units"], self.worst_units, self._drivers, self._verdicts)
        if self._merged is not None:
            found = {topic: reconciled(topic, own, self._merged._topics[topic]) for topic, own in found.items()}
        elif self._parts:
            for topic in found.keys() & {"wear", "pm"}:
                found[topic] = in_each_group(topic, found[topic], self._parts)
        if self._grades_foretell:
            found |= health_findings.on_upkeep(cast(Inspections, self._inspections), self._asked.source)
        return found

    def _outlook(self) -> Iterator[Finding]:
        """The findings on the forecast and the plan, if they were asked for."""
        asked, planning = self._asked, self._planning
        if asked.horizon is not None and planning is not None:
            side_by_side([lambda: self.forecast, lambda: planning.advice], self.data, asked.options, None)
        if (ahead := self.forecast) is not None and self._thin is not None:
            yield Finding(WHAT_NEXT, "", " ".join([FROM_THE_POOL, *ahead._sentences()]))
        elif ahead is not None:
            own = (
                cast(Inspections, self._inspections).flags
                if self._grades_foretell
                else self._verdicts.best.proposal.flags
            )
            yield on_forecast(ahead, own, asked.source, asked.cuts, asked.seed)
        if self._thin is not None and asked.costs is not None:
            yield self._thin.on_the_plan
        if self._grades_foretell and asked.costs is not None:
            yield health_findings.on_what_to_do(cast(Inspections, self._inspections), asked.costs, asked.source)
        if planning is not None:
            found = planning.finding
            if self._parts:
                yield plan_for_each_group(found, self._parts)
            else:
                yield found if self._merged is None else found._replace(text=f"{MERGED} {found.text}")
        if ahead is not None:
            yield from answers.forecast_grounds(ahead)

    def _trouble(self) -> Iterator[Finding]:
        if self._drivers.columns:
            yield on_drivers(self._drivers, self._verdicts)
        if self.lots.height > 2:
            yield warranty.on_lots(self.lots, 1 - self._asked.level)
        if self.pareto.height > 1:
            yield on_pareto(self.pareto)
        if (other := self._merged) is not None:
            ahead = [] if other.forecast is None else other.forecast._sentences()[:1]
            said = [scope_of(other.data), f"The best model is then: {other._verdicts.best.proposal.title}.", *ahead]
            yield Finding(IF_MERGED, "", " ".join(said), f"jaxrel analyze {other._asked.source}")

    @cached_property
    def _chosen(self) -> pl.DataFrame:
        first = self.table.unique("group", keep="first", maintain_order=True)
        model = pl.when(pl.col("score").is_not_null()).then("model").otherwise(pl.lit("no estimate"))
        return first.select("group", model, pl.when(pl.col("score").is_not_null()).then("flags"))

    @cached_property
    def findings(self) -> list[Finding]:
        """Each has a `question`, an `answer` in a word or two, the `text` behind it, and a `command`."""
        pooling, level, source = self._pooling, self._asked.level, self._asked.source
        if self._several:
            compared = [] if pooling is None else [on_all_groups(pooling, level, source)]
            return [*compared, *tally(self._chosen, f"{source} --by {shlex.quote(self._by or '')}")]
        borrowed = [] if self._thin is None else [self._thin.finding]
        if self._inspections is not None:
            borrowed = [
                health_findings.on_inspections(
                    self._inspections, self._grades_foretell, self._asked.horizon, level, source
                )
            ]
        if not (verdicts := self._verdicts).entries:
            why = "No candidate could be estimated from these data. The cautions and the table of candidates say why."
            return [*borrowed, *self._outlook(), Finding(WHICH_MODEL, "None.", why)]
        said = [*borrowed, *self._topics.values(), *self._outlook(), *self._trouble()]
        if self._inspections is not None and self._grades_foretell:
            return [*said, *health_findings.on_the_form(self._inspections, verdicts.best.proposal.title, source)]
        rivals = verdicts.on_rivals(self._asked.horizon)
        if self._merged is not None:
            rivals = rivals._replace(answer=COULD, text=f"No candidate allows for follow-up orders. {rivals.text}")
        if self._parts:
            text = f"No candidate gives each group of {self._drivers.splitting} its own way of ageing. {rivals.text}"
            rivals = rivals._replace(answer=COULD, text=text)
        return [*said, verdicts.on_the_model(), rivals]

    @cached_property
    def cautions(self) -> list[str]:
        """About the data, and about the best fit."""
        ahead = () if self.forecast is None else self.forecast._notes[0]
        paperwork = [] if self._several else list(self._verdicts.checks.cautions())
        misfit = [self._verdicts.check[1]] if self._verdicts.misfits else []
        return list(dict.fromkeys([*misfit, *paperwork, *data_checks(self.data), *self._verdicts.cautions(), *ahead]))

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
        return page_of(self)

    def report(self, path: str | os.PathLike) -> None:
        """Write one self-contained page.

        Args:
            path: The HTML file.
        """
        check_writable(path)
        self._page().write(path)

    def _repr_html_(self) -> str:
        return as_html(scope_of(self.data), list(map(str, self.findings)), [self._candidates(40)], self.cautions)

    def __repr__(self) -> str:
        return f"Analysis({', '.join(self._chosen['model'].unique(maintain_order=True))})"


def analysis_of(
    data: Data, asked: AnalysisRequest, by: str | None, progress: Progress | None, pools: bool = True
) -> Analysis:
    options = asked.options | {"by": by, "seed": asked.seed}
    inspections = inspections_in(data, options) if by is None else None
    if by is not None and isinstance(data, Events) and data.holds(INSPECTION):
        data = with_cautions(data, "Inspections are not used with by= (--by); choose one group with where= (--where).")
    data = without_inspections(data)
    drivers = find_drivers(data, asked.columns) if by is None and not options.get("covariates") else Drivers()
    data = evolve(data, labels=data.labels.using(*(each.column for each in drivers.columns if each.term)))
    offered = (
        proposals(data, asked.extra)
        if asked.warranty is None
        else warranty.proposals(data, asked.warranty, asked.extra)
    )
    trials = run_trials(data, offered, progress, options)
    if by is None:
        trials = with_drivers(trials, drivers, data, options) if drivers.terms else trials
        trials = with_frailty(trials, Rivals(data), options)
    pooling = pooled_if_thin(data, trials, by, options) if by is not None and pools else None
    return Analysis(data, trials, asked, by, drivers=drivers, pooling=pooling, inspections=inspections)
