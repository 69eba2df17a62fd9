"""`jaxrel decide`."""

import dataclasses
import textwrap
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import polars as pl
import typer

import jaxrel

from ..errors import InputError, check_choice, printable
from ..runtime.cache_folder import use_compilation_cache
from .covariates import Stated, Terms, stated
from .fitting import SAVED, show_notes
from .models import Structure
from .options import (
    By,
    Files,
    Level,
    Output,
    PlannedCost,
    Pool,
    Report,
    as_flag,
    command_line,
    flag,
    gathered,
    given_flags,
    numbers,
    pooled_names,
    refuse_flags,
)
from .reading import Reading
from .terminal import say

if TYPE_CHECKING:
    from ..decisions.inspection import InspectionPlan
    from ..decisions.repair import Decision

POLICIES = {"pm": "brown-proschan", "overhaul": "power-law", "replacement": "weibull", "inspection": "hidden-health"}


@dataclass
class RepairQuestion:
    now: float | None = flag("The age at the decision (default: where each record ends).")
    replacement: float | None = flag("The age of planned replacement.")
    replacement_cost: float | None = flag("The cost of a repair that stops all further failures.")
    exponent: float | None = flag("A repair that cuts failures by the share r costs replacement-cost * r ** exponent.")
    count_mean: float | None = flag("Prior: the mean number of failures by age 1.")
    shape_mean: float | None = flag("Prior: the mean of the shape.")
    shape_sd: float | None = flag("Prior: the standard deviation of the shape.")
    round_m: bool = flag("Prior: round the imagined failures to a whole number, as the paper does.", False)
    prior: str | None = flag("Prior: its hyperparameters.", metavar="M,Y,S")
    sister: str | None = flag("Prior: the log of a sister system.", metavar="FILE")
    ranges: str | None = flag(
        "Prior: an expert's ranges for the count by age 1, and by --now.", metavar="LOW,HIGH;LOW,HIGH"
    )

    def belief(self, reading: Reading) -> "jaxrel.PowerLawPrior":
        moments = {name: getattr(self, name) for name in ("count_mean", "shape_mean", "shape_sd")}
        ways = [any(value is not None for value in moments.values()), self.prior, self.sister, self.ranges]
        if sum(map(bool, ways)) != 1:
            raise InputError(
                "give one prior: --count-mean with --shape-mean and --shape-sd; or --prior; --sister; or --ranges"
            )
        if self.sister:
            return jaxrel.PowerLawPrior.from_history(
                dataclasses.replace(reading, register=None).read_log([self.sister])
            )
        if self.prior:
            if self.prior.count(",") != 2:
                raise InputError("--prior takes three numbers: M,Y,S")
            return jaxrel.PowerLawPrior(*numbers("--prior", self.prior))
        if self.ranges:
            if self.ranges.count(";") != 1 or self.now is None:
                raise InputError("--ranges takes LOW,HIGH;LOW,HIGH, and needs --now")
            return jaxrel.PowerLawPrior.from_ranges(*numbers("--ranges", self.ranges), age=self.now)  # type: ignore[misc]
        return jaxrel.PowerLawPrior.from_moments(**_required(**moments), round_m=self.round_m)


@dataclass
class Counting:
    discount: float | None = flag("A continuous rate of discount, per unit of the ages' time.")
    planned_downtime: float | None = flag("How long planned work takes. Without costs, availability is maximised.")
    failure_downtime: float | None = flag("How long a failure takes to mend.")
    averaged: bool = flag("Choose the least cost averaged over the fit's uncertainty.", False)


def _required(**flags: float | None) -> dict:
    if missing := [as_flag(name) for name, value in flags.items() if value is None]:
        raise InputError(f"this decision needs {', '.join(missing)}")
    return flags


def _advice(decision: "Decision") -> str:
    cut = f"repair so as to cut the rate of failures by {decision.reduction:.1%}"
    act = {0.0: "make a minimal repair", 1.0: "make the fullest repair"}.get(float(decision.reduction), cut)
    tie = " (a fuller one ties)" if decision.tie else ""
    loss = f"for an expected loss of {decision.loss:,.6g}"
    return f"expect {decision.expected_failures:.3g} more failures; {act}{tie}, {loss}."


def _repair(
    data: "jaxrel.Events",
    by: str | None,
    failure_cost: float,
    question: RepairQuestion,
    reading: Reading,
    output: Output,
    report: Path | None,
) -> None:
    if data.labels.time_unit and reading.time_unit is None:
        raise InputError("the log has dates, and a prior belongs to one time unit: state it with --time-unit")
    asked = _required(
        replacement=question.replacement, replacement_cost=question.replacement_cost, exponent=question.exponent
    )
    prior = question.belief(reading)
    with warnings.catch_warnings(record=True, action="always") as caught:
        posterior = prior.update(data, by)
    cautions = [str(each.message) for each in caught]
    after = posterior.decide(question.now, failure_cost=failure_cost, **asked)
    before = prior.decide(after.now, failure_cost=failure_cost, **asked)
    unit, pooled_ages = reading.time_unit or "the log's own unit", question.now is None and data.size > 1
    heading = [f"Ages and the prior are in {unit}. Replacement is planned at age {question.replacement:g}."]
    if by is None:
        heading[0] += f" The decision is for one unit, at age {float(after.now):.4g}"
        heading[0] += ", where the longest record ends; --by unit decides for each." if pooled_ages else "."
        heading += [f"Before the data: {_advice(before)}", f"After the data: {_advice(after)}"]
        stages = {"prior": before, "posterior": after}
        frames = [each.to_frame(risk=True).select(pl.lit(n).alias("evidence"), pl.all()) for n, each in stages.items()]
        frame = pl.concat(frames)
    else:
        frame = after.to_frame(risk=after.loss.size <= 1000)
        earlier = pl.DataFrame({"group": after.labels.units, "prior_reduction": before.reduction + 0 * after.loss})
        frame = frame.join(earlier, on="group", maintain_order="left")
        worth, first = frame["reduction"].gt(0).sum(), printable(frame["group"][0])
        heading += [f"More than a minimal repair pays for {worth:,} of {frame.height:,}; {first} saves most."]
    if report is not None:
        from ..report.page import MOST_ROWS, Finding, Page
        from ..results.summary import frame_grid

        drawings = [
            partial(jaxrel.plot.history, data, prior, posterior, until=question.replacement),
            partial(jaxrel.plot.loss, after, before),
            partial(jaxrel.plot.belief, prior, posterior),
        ]
        Page(
            "How thorough a repair to make",
            data,
            [Finding("What should we do?", "", " ".join([*heading[:0:-1], heading[0]]))],
            drawings=drawings * (by is None),
            cautions=[*cautions, *data.labels.cautions],
            tables=[frame_grid("Decisions", frame.with_columns(pl.col(pl.Float64).round(9)), MOST_ROWS)],
            method=[
                "The repair has the least expected loss under one power law for all the units of a group; jaxrel "
                f"analyze checks that. The prior has m = {prior.m:.4g}, y = {prior.y:.4g} and S = {prior.S:.4g}."
            ],
        ).write(report, command_line())
    output.table(
        frame, "decisions", "\n".join(heading), policy="repair", time_unit=reading.time_unit, cautions=cautions
    )
    for caution in cautions:
        say(f"Caution: {caution}")


def _plan(
    fit: "jaxrel.Fit",
    policy: str,
    planned_cost: float,
    failure_cost: float,
    level: float,
    output: Output,
    report: Path | None,
    covariates: dict,
    counting: Counting,
) -> None:
    from ..decisions.accounting import Accounting
    from ..decisions.advice import advise
    from ..decisions.maintenance import settings_in_turn
    from ..decisions.words import plan_in_words

    terms: dict = given_flags(vars(counting))
    steps, accounting = settings_in_turn(fit, covariates), Accounting(**terms)
    frames: list[pl.DataFrame] = []
    said: list[str] = []
    for start, setting in reversed((steps or {0.0: covariates}).items()):  # a report draws the first
        plan = (advice := advise(fit, (planned_cost, failure_cost), level, setting, accounting)).best
        columns: dict = {"from": start} if steps else {}
        columns |= {name: np.atleast_1d(values) for name, values in plan._asdict().items()} | advice.columns()
        frames.insert(0, fit.to_frame(stderr=False).select("group", "status").hstack(pl.DataFrame(columns)))
        said.insert(0, f"{f'From {start:g}: ' * bool(steps)}{plan_in_words(fit, advice, level)}\n{plan.note}".strip())
    frame, heading = pl.concat(frames), "\n".join(said)
    pooled = fit.by is None and fit.status == "converged"
    differ = fit._fitted.has_frailty or fit._description.covariates is not None
    if pooled and differ and isinstance(fit.data, jaxrel.Events) and not covariates and advice.followed[0]:
        own = jaxrel.best_interval(fit.unit_models(), planned_cost, failure_cost, **terms)
        units = pl.DataFrame({"unit": fit.data.units} | dict(zip(own._fields[:3], own[:3], strict=True)))  # type: ignore[union-attr]
        frame = pl.concat([frame, units.sort("interval")], how="diagonal").select("unit", pl.exclude("unit"))
        heading += "\nThat is one interval for the whole fleet. Below it is each unit's own, given its history"
        heading += "." if fit._description.covariates is None else ", if its covariates stay as they are today."
    if report is not None:
        from ..report.answers import plan_page

        page = plan_page(
            fit,
            advice,
            (planned_cost, failure_cost),
            level,
            heading.replace("\n", " "),
            frame,
            dict(setting),
            accounting,
        )
        page.write(report, command_line())
    output.table(frame, "decisions", heading, policy=policy, time_unit=fit.data.labels.time_unit, note=plan.note)
    show_notes(fit, fit.data.labels.cautions)


def _check_suits(policy: str, model: "jaxrel.Model", name: str) -> None:
    repairable, has_pm = model.reads is jaxrel.Events, "useless" in model.special_cases()
    usual = repairable != (policy == "replacement") and has_pm == (policy == "pm")
    if not (
        policy in ("inspection", "overhaul", "replacement")
        if model.describe().health
        else usual and policy != "inspection"
    ):
        raise InputError(f"--policy {policy} does not suit {name}")


def _fit_for(
    policy: str,
    files: list[str],
    model: str | None,
    by: str | None,
    pool: str | None,
    terms: Terms,
    structure: Structure,
    reading: Reading,
) -> "jaxrel.Fit":
    if len(files) == 1 and files[0].endswith(SAVED):
        given = vars(structure) | vars(reading) | vars(terms) | {"by": by, "pool": pool, "model": model}
        refuse_flags((name for name, value in given.items() if value), "a saved fit")
        fit = jaxrel.load(files[0])
        _check_suits(policy, fit._fitted.model, files[0])
        return fit
    if policy == "replacement" and not model:  # then --lifetime names the model itself
        built = dataclasses.replace(structure, lifetime=None).build(structure.lifetime or POLICIES[policy])
    else:
        built = structure.build(model or POLICIES[policy])
    _check_suits(policy, built, f"the model {model}")
    data = reading.read(files, built.reads is jaxrel.Events, [by, structure.shared, *terms.columns])
    return jaxrel.fit(built, data, by=by, **terms.keywords(), **pooled_names(pool))


def _inspection(fit: "jaxrel.Fit", plan: "InspectionPlan", level: float, output: Output, report: Path | None) -> None:
    from ..report.answers import inspection_page
    from ..results.summary import as_text, table_of_health

    if report is not None:
        inspection_page(fit, plan, level).write(report, command_line())
    record = {name: getattr(plan, name) for name in ("interval", "threshold", "worn_from", "cost_rate", "note")}
    record |= {"policy": "inspection", "time_unit": fit.data.labels.time_unit, "worth": plan.worth._asdict()}
    record |= {"by_age": {"interval": plan.by_age.interval, "cost_rate": plan.by_age.cost_rate}}
    units = table_of_health("With the median time to the next failure, and a 90% range", plan.units, 20)
    text = f"{textwrap.fill(printable(plan.summary()), 100)}\n\n{as_text(units)}"
    output.emit(lambda: plan.units, lambda: record | {"units": plan.units.to_dicts()}, lambda: text)
    show_notes(fit, fit.data.labels.cautions)


@gathered
def decide(
    files: Files,
    policy: Annotated[
        str,
        typer.Option(
            help="repair (how thorough?), pm or overhaul (how often?), replacement (at what age?), "
            "or inspection (how often, and whom to pull?)."
        ),
    ] = "repair",
    failure_cost: Annotated[float | None, typer.Option(help="The cost of one failure.")] = None,
    planned_cost: PlannedCost = None,
    inspection_cost: Annotated[float | None, typer.Option(help="The cost of one inspection.")] = None,
    inspect_every: Annotated[float | None, typer.Option(help="Keep to this interval of inspection.")] = None,
    model: Annotated[str | None, typer.Option(help="Another model than the policy's own, such as virtual-age.")] = None,
    by: By = None,
    pool: Pool = None,
    level: Level = 0.95,
    report: Report = None,
    covariate: Stated = None,
    *,
    terms: Terms,
    question: RepairQuestion,
    counting: Counting,
    structure: Structure,
    output: Output,
    reading: Reading,
) -> None:
    """Choose a repair from a prior and a log, or an interval for planned work from data or a saved fit."""
    check_choice("--policy", policy, ("repair", *POLICIES))
    output.check(report, sources=reading.paths(files))
    if policy == "repair" and (terms.covariates or terms.effect or covariate):
        raise InputError(
            "--policy repair rests on a prior for one kind of unit, so it takes no covariates. Decide for each kind "
            "with --by COLUMN or --where; or use --policy pm, overhaul or replacement, which take --covariates."
        )
    unused = (
        vars(structure) | {"planned_cost": planned_cost, "model": model, "pool": pool}
        if policy == "repair"
        else vars(question)
    )
    refuse_flags((name for name, value in unused.items() if value not in (None, False, [])), f"--policy {policy}")
    inspecting = {"inspection_cost": inspection_cost, "inspect_every": inspect_every}
    refuse_flags(given_flags(inspecting) if policy != "inspection" else (), f"--policy {policy}")
    refuse_flags(given_flags(vars(counting)) if policy in ("repair", "inspection") else (), f"--policy {policy}")
    use_compilation_cache()
    if policy == "repair":
        cost = _required(failure_cost=failure_cost)["failure_cost"]
        return _repair(reading.read_log(files, [by]), by, cost, question, reading, output, report)
    costs: dict = {"planned_cost": planned_cost, "failure_cost": failure_cost}
    if given_flags(costs) or counting.planned_downtime is counting.failure_downtime is None:
        _required(**costs)
    at = stated("covariate", covariate)
    if policy == "inspection":
        costs |= _required(inspection_cost=inspection_cost)
    fit = _fit_for(policy, files, model, by, pool, terms, structure, reading)
    if policy == "inspection":
        found = jaxrel.best_inspection(fit, **costs, level=level, interval=inspect_every, covariates=at)
        return _inspection(fit, found, level, output, report)
    return _plan(fit, policy, **costs, level=level, output=output, report=report, covariates=at, counting=counting)
